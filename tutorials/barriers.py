r"""
Did the path cross the barrier?
===============================

A share price follows geometric Brownian motion,

.. math:: dS = \mu S\,dt + \sigma S\,dW,

from 50. Does it reach 65 within a year? You will see why a time grid gets this wrong, get the
answer with no bias, and price a barrier option.
"""

# %%
# What a grid misses
# ------------------
# Take the highest of some paths that a monthly grid finds below the barrier.
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, stats

import stochproc as sp

share, months = sp.GeometricBrownianMotion(mu=0.01, sigma=0.3), np.linspace(0, 1, 13)
paths = sp.simulate(share, x0=50, t_end=1, tol=1.0, n_paths=300, rng=0)
unseen = [path for path in paths if path.bounds(months)[1].max() < 65]
path = max(unseen, key=lambda path: path.values.max())
ax = path.plot()
ax.plot(months, path(months), "ko--", linewidth=0.8, label="monthly grid")
ax.axhline(65, color="C3", label="barrier")
ax.set(xlabel="years", ylabel="price")
ax.legend()

# %%
# The knots are on the true path, and some are above the barrier. No grid point saw the crossing.
#
# First passage
# -------------
# `first_passage` sizes each step so that the path can land on the barrier but not jump
# it. It needs no tolerance, and takes only a few steps a path. The reflection principle gives a
# closed form to check against.
drift, height = (0.01 - 0.3**2 / 2) / 0.3, np.log(65 / 50) / 0.3  # Of log(S / 50) / sigma
mirror = np.exp(2 * drift * height)


def hit_by(t):
    normal = stats.norm(drift * t, np.sqrt(t))
    return normal.sf(height) + mirror * normal.cdf(-height)


passages = sp.first_passage(share, x0=50, t_end=1, upper=65, n_paths=10**6, rng=1)
probability = passages.probability
print(f"Simulated:   {probability.value:.4f} +- {probability.stderr:.4f}")
print(f"Closed form: {hit_by(1):.4f}")

ax = passages.plot()
ax.lines[0].set_label("simulated")
ax.plot(months[1:], hit_by(months[1:]), "ko", label="closed form")
ax.set(xlabel="years")
ax.legend()

# %%
# The times have the right law too, and not just their total.
#
# The bias of a grid
# ------------------
# Give the grid every advantage: draw its points from the exact law, so that its only fault is what
# happens between them.
rng, n_paths, grids = np.random.default_rng(2), 100_000, 2 ** np.arange(2, 10)
position, crossed = np.zeros(n_paths), np.zeros((len(grids), n_paths), bool)
for step in range(1, 513):
    position += rng.normal(drift / 512, np.sqrt(1 / 512), n_paths)
    crossed[step % (512 // grids) == 0] |= position >= height

_, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.axhline(hit_by(1), color="k", linestyle="--", label="closed form")
ax.errorbar(grids, crossed.mean(axis=1), 2 * crossed.std(axis=1) / n_paths**0.5, label="grid")
ax.axhspan(*probability.interval(), color="C1", label="first_passage, 95% interval")
ax.set(xscale="log", xlabel="grid steps in the year", ylabel="probability of reaching 65")
ax.legend()

# %%
# A grid is always too low, and four times the steps only halve its bias.
#
# A barrier option
# ----------------
# An up-and-out call pays :math:`(S_1 - 50)^+` unless the price reached 65. For each path with no
# hit, ``passages.values`` holds the exact price at the end, so the same run prices it.
payoff = np.exp(-0.01) * np.where(passages.hit, 0, np.maximum(passages.values - 50, 0))
on_grid = np.exp(-0.01) * np.where(crossed[-1], 0, np.maximum(50 * np.exp(0.3 * position) - 50, 0))


def weighted_payoff(y):
    density = stats.norm.pdf(y - drift) - mirror * stats.norm.pdf(y - 2 * height - drift)
    return np.exp(-0.01) * (50 * np.exp(0.3 * y) - 50) * density


print(f"first_passage: {payoff.mean():.4f} +- {stats.sem(payoff):.4f}")
print(f"Closed form:   {integrate.quad(weighted_payoff, 0, height)[0]:.4f}")
print(f"512-step grid: {on_grid.mean():.4f} +- {stats.sem(on_grid):.4f}")

# %%
# The paths that the grid misses are those that pay most, so it overprices the option. For this one
# number a formula or a PDE solver is quicker than any simulation. Simulate when you need the paths'
# times and states themselves.
#
# The same question, asked of bands
# ---------------------------------
# With a tolerance, some paths surely cross, some surely do not, and a few are in doubt. That
# brackets the probability, at a cost that grows as the bracket closes.
for tol in (2.0, 1.0, 0.5):
    run = {"x0": 50, "t_end": 1, "tol": tol, "rng": 3}
    top = sp.measure(share, sp.Maximum(), **run, n_paths=40_000)
    surely, possibly = top.map(lambda price: price >= 65).mean().bracket
    steps = np.mean([path.n_steps for path in sp.simulate(share, **run, n_paths=50)])
    print(f"tol {tol:4}: surely {surely:.3f}, possibly {possibly:.3f}, {steps:5,.0f} steps a path")

# %%
# Both shares also have sampling error, so they bracket the closed form only to within that.
#
# Where the guarantee ends
# ------------------------
# Landing on the barrier needs knots that are on the true path. Those of
# `DossSussmann` are in general only near it.
try:
    sp.UniformScheme(share, sp.DossSussmann(radius=0.01)).first_passage(x0=50, t_end=1, upper=65)
except ValueError as error:
    print(error)
plt.show()

# %%
# The mend is ``sp.first_passage``, as above, which uses the exact stepper.
#
# Next: :doc:`bonds_and_heston`
