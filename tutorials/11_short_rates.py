r"""
Which short-rate model fits?
============================

Vasicek's model and CIR share a drift, and differ in how the noise grows with the rate. Both are
cases of the model of Chan, Karolyi, Longstaff and Sanders (CKLS),

.. math:: dr = \kappa(\theta - r)\,dt + \sigma r^\gamma\,dW,

with :math:`\gamma` 0 and 1/2. You will fit all three to 36 years of data by their exact
likelihoods, and simulate the best.
"""

# %%
# The data
# --------
# This is the effective federal funds rate, from release H.15 of the Federal Reserve Board.
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import stochproc as sp

data = Path(globals().get("__file__", ".")).parent / "data" / "fed_funds.csv"
rates = np.loadtxt(data, delimiter=",", skiprows=1, usecols=1) / 100
years = 1963 + np.arange(len(rates)) / 12
_, ax = plt.subplots(figsize=(6.4, 3.2), layout="constrained")
ax.plot(years, 100 * rates, "k", linewidth=1)
ax.set(ylabel="percent", title="The rate is wildest when it is high")


# %%
# A likelihood is one call
# ------------------------
# `log_density` gives a term for each month, from the month before. `fit` maximises their sum.
def monthly(model):
    return sp.log_density(model, rates[1:], x0=rates[:-1], t_end=1 / 12)


start = {"kappa": 0.5, "theta": 0.05, "sigma": 0.1}
vasicek = sp.fit(lambda **params: monthly(sp.OrnsteinUhlenbeck(**params)), start)
cir = sp.fit(lambda **params: monthly(sp.CIR(**params)), start)
print(cir)


# %%
# The usual shortcut takes each month as one Euler step, with a normal law. Even with monthly data,
# that changes the speed of reversion by a third.
def euler(kappa, theta, sigma):
    before = rates[:-1]
    mean, spread = before + kappa * (theta - before) / 12, sigma * np.sqrt(before / 12)
    return stats.norm.logpdf(rates[1:], mean, spread)


print(f"Euler's kappa is {sp.fit(euler, start).params['kappa']:.3f}.")


# %%
# A model with no formula
# -----------------------
# CKLS has no density in closed form, and needs none. As a check, it must agree with CIR's formula
# when :math:`\gamma` is 1/2.
def ckls(kappa, theta, sigma, gamma):
    return sp.Diffusion(
        drift=lambda r: kappa * (theta - r),
        diffusion=lambda r: sigma * r**gamma,
        domain=(0, np.inf),
    )


assert np.abs(monthly(ckls(**cir.params, gamma=0.5)) - monthly(sp.CIR(**cir.params))).max() < 1e-6
best = sp.fit(lambda **params: monthly(ckls(**params)), cir.params | {"gamma": 0.5})
print(best, end="\n\n")
for name, found in (("Vasicek", vasicek), ("CIR", cir), ("CKLS", best)):
    print(f"{name:8} AIC {found.aic:.0f}")
assert best.aic < cir.aic < vasicek.aic

# %%
# The data want :math:`\gamma` near 1.5, which is 14 standard errors from CIR's. They say little
# about the drift: :math:`\kappa` is within one standard error of zero.
#
# Simulate what was fitted
# ------------------------
# The same object draws exact states. Here are ten more years under each of two models.
_, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.plot(years, 100 * rates, "k", linewidth=1)
ahead = np.linspace(0, 10, 41)
for name, model in (("CIR", sp.CIR(**cir.params)), ("CKLS", ckls(**best.params))):
    draws = sp.sample(model, x0=rates[-1], times=ahead, n_paths=10_000, rng=0)
    low, high = 100 * np.quantile(draws, [0.025, 0.975], axis=0)
    ax.fill_between(years[-1] + ahead, low, high, alpha=0.4, label=name)
ax.set(ylabel="percent", title="Where 95% of the paths go")
ax.legend()

# %%
# Where the guarantee ends
# ------------------------
# A gap in the data is never passed over in silence.
with_gap = np.where(np.arange(len(rates)) == 100, np.nan, rates)
try:
    sp.log_density(ckls(**best.params), with_gap[1:], x0=with_gap[:-1], t_end=1 / 12)
except ValueError as error:
    print(error)

# %%
# Leave that month out, and give each step its own length.
kept, when = with_gap[np.isfinite(with_gap)], years[np.isfinite(with_gap)]
print(
    f"{sp.log_density(ckls(**best.params), kept[1:], x0=kept[:-1], t_end=np.diff(when)).sum():.2f}"
)
plt.show()

# %%
# Next: :doc:`12_fitting_decisions`
