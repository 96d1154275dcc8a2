r"""
Will the insurer be ruined, and how badly?
==========================================

An insurer starts with a reserve of 2. Premiums come in steadily, investments add noise, and claims
arrive about once a year:

.. math:: dX = 1.2\,dt + 0.5\,dW - dC.

Each claim is exponential, with mean 1. Ruin is the first time that the reserve is at or below
zero. You will find its chance, and the size of the debt, with no bias.
"""

# %%
# Paths that jump
# ---------------
# `Jumps` takes a rate, a law for the size, and the state to which a jump leads.
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stochproc as sp

business = sp.BrownianMotion(mu=1.2, sigma=0.5)
claims = sp.Jumps(rate=1.0, size=stats.expon(), to=lambda x, size: x - size)
reserve = sp.JumpDiffusion(business, claims)

decade = {"x0": 2.0, "t_end": 10.0, "lower": 0.0}
paths = sp.simulate(reserve, **decade, tol=0.15, n_paths=3, rng=3)
ax = paths.plot()
for k, path in enumerate(paths):
    ax.plot(path.times[-1], path.values[-1], "o", color=f"C{k}")
ax.axhline(0, color="k")
ax.set(xlabel="years", ylabel="reserve", title="Gaps are claims, and dots are where paths end")

# %%
# The band holds on both sides of each claim. A path that jumps past the level stops where it lands.
#
# The chance of ruin in ten years
# -------------------------------
# `first_passage` needs no tolerance. The known value comes from inverting a Laplace transform. By
# chance, the checks on this page fail for under one seed in 100,000.
ruin = sp.first_passage(reserve, **decade, n_paths=100_000, rng=1)
chance, KNOWN = ruin.probability, 0.451568
print(f"Chance of ruin: {chance.value:.4f} +- {chance.stderr:.4f}, known {KNOWN:.4f}")
assert abs(chance.value - KNOWN) < 5 * chance.stderr

# %%
# How deep it goes
# ----------------
# ``values`` holds the state in which each path stopped. Ruin by the noise creeps up to zero, and
# leaves no debt. Ruin by a claim overshoots. An exponential claim has no memory, so the debt that
# it leaves is exponential too, with mean 1.
debts = -ruin.values[ruin.side < 0]
print(f"{np.mean(debts == 0):.0%} of ruins leave no debt. The rest: {debts[debts > 0].mean():.2f}")
assert stats.kstest(debts[debts > 0], stats.expon().cdf).pvalue > 1e-6

# %%
# Real claims have heavier tails, and any SciPy law will do. This one has the same mean.
heavy_claims = sp.Jumps(rate=1.0, size=stats.lomax(2.5, scale=1.5), to=claims.to)
heavy = sp.first_passage(sp.JumpDiffusion(business, heavy_claims), **decade, n_paths=100_000, rng=2)

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
depths = np.linspace(0, 7, 15)
for each, label in ((ruin, "exponential claims"), (heavy, "Pareto claims")):
    ax.semilogy(depths, np.mean(each.values[:, None] < -depths, axis=0), "o", label=label)
ax.plot(depths, np.mean(ruin.values < 0) * np.exp(-depths), "k", linewidth=0.8, label="theory")
ax.set(xlabel="debt", ylabel="chance of a greater debt", title="As often, but far deeper")
ax.legend()

# %%
# The two insurers fail about as often. A debt above 7 is nearly 100 times as likely for the second.
#
# How much capital is enough?
# ---------------------------
# Now wait until the reserve is lost or has grown to 10, however long that takes. Each path gets its
# own start, so one call serves five amounts of capital.
capitals, n_each = np.array([0.1, 0.5, 1.0, 3.0, 6.0]), 10_000
starts = np.repeat(capitals, n_each)
fate = sp.first_passage(reserve, x0=starts, t_end=np.inf, lower=0.0, upper=10.0, rng=4)
by_noise = (fate.values == 0).reshape(-1, n_each).mean(axis=1)
by_claim = (fate.values < 0).reshape(-1, n_each).mean(axis=1)

# %%
# This has a closed form (Kou and Wang, 2003). Let :math:`R` be 0, or a root of
# :math:`(1.2 - R/8)(1 - R) = 1`. Then the chances of the three fates satisfy
#
# .. math:: p_\text{noise} + \frac{p_\text{claim}}{1 - R} + p_\text{grown}\,e^{-10R} = e^{-R x_0}.
R = np.append(0, np.roots([1 / 8, -1.2 - 1 / 8, 0.2]).real)
fates = np.column_stack([np.ones(3), 1 / (1 - R), np.exp(-10 * R)])

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
x = np.linspace(0, 10, 500)
for k, (found, label) in enumerate(((by_noise, "by the noise"), (by_claim, "by a claim"))):
    known = np.linalg.solve(fates, np.exp(-np.outer(R, capitals)))[k]
    assert np.all(abs(found - known) < 5.2 * np.sqrt(known * (1 - known) / n_each))
    ax.plot(x, np.linalg.solve(fates, np.exp(-np.outer(R, x)))[k], "k", linewidth=0.8)
    ax.plot(capitals, found, "o", label=label)
ax.set(xlabel="capital", ylabel="chance of ruin", title="Claims need more capital than noise does")
ax.legend()

# %%
# The lines are the closed form, and the dots are simulated.
#
# Where the guarantee ends
# ------------------------
# The rate may depend on the state and the time, but it must be a rate wherever paths go. Here a
# rich insurer gives up its worst customers, and the formula turns negative above 5.
choosy = sp.Jumps(rate=lambda x: 1.25 - x / 4, size=claims.size, to=claims.to)
try:
    sp.first_passage(sp.JumpDiffusion(business, choosy), **decade, n_paths=10_000, rng=5)
except ValueError as error:
    print(error)

# %%
# The fix is a floor.
choosy = sp.Jumps(rate=lambda x: np.maximum(1.25 - x / 4, 0.5), size=claims.size, to=claims.to)
print(sp.first_passage(sp.JumpDiffusion(business, choosy), **decade, n_paths=10_000, rng=5))
plt.show()

# %%
# Next: :doc:`9_your_own_parts`
