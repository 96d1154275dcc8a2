r"""
What is a bond worth, and a Heston call?
========================================

If the short rate :math:`X` is a CIR process, a bond that pays 1 at time :math:`T` is worth

.. math:: E \exp\left(-\int_0^T X\,dt\right).

You will put a sure bracket on that integral for each path, carry it through a formula, and then
price a call in the Heston model in the same way.
"""

# %%
# The integral of a path
# ----------------------
# The area under the true path lies between the areas under the two edges of its band.
import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import stochproc as sp

rate = sp.CIR(kappa=2.0, theta=0.04, sigma=0.2)
(path,) = sp.simulate(rate, x0=0.03, t_end=5.0, tol=0.008, rng=0)
path.plot().set(xlabel="years", ylabel="short rate", ylim=0)
area = sp.Integral()(path)
print(f"The integral is about {area.value[0]:.4f}, in [{area.lower[0]:.4f}, {area.upper[0]:.4f}]")

# %%
# The result is an `Enclosure`: a point value, with a bracket that is sure.
#
# A bond
# ------
# `measure` does this for many paths, without storing them. A monotone function maps
# brackets to brackets, and the mean keeps track of both the brackets and the sampling error.


def bond_price(tol):
    area = sp.measure(rate, sp.Integral(), x0=0.03, t_end=5.0, tol=tol, n_paths=5000, rng=1)
    return area.map(lambda a: np.exp(-a)).mean()


print(bond_price(tol=0.002))

# %%
# ``bracket`` surely holds the mean over these true paths. ``stderr`` says how far that mean may be
# from the expectation, and ``interval()`` covers both.
#
# The check, and the cost
# -----------------------
# This bond has a closed form. Compare with it as the tolerance shrinks.
root = np.sqrt(rate.kappa**2 + 2 * rate.sigma**2)
growth = np.expm1(5 * root)
scale = 2 * root + (rate.kappa + root) * growth
factor = (2 * root * np.exp(5 * (rate.kappa + root) / 2) / scale) ** (rate.dimension / 2)
exact = factor * np.exp(-0.03 * 2 * growth / scale)


def draw_estimates(estimates, reference, reference_name, y_label):
    tols, prices = list(estimates), list(estimates.values())
    _, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    ax.vlines(tols, *np.transpose([p.bracket for p in prices]), lw=14, alpha=0.3, label="bracket")
    values, errors = [p.value for p in prices], [2 * p.stderr for p in prices]
    ax.errorbar(tols, values, errors, fmt=".", capsize=4, label="value, with 2 standard errors")
    ax.axhline(reference, color="k", linewidth=0.8, label=reference_name)
    ax.set(xscale="log", xlabel="tol", ylabel=y_label)
    ax.set_xticks(tols, map(str, tols))
    ax.minorticks_off()
    ax.legend(loc="upper left")


bonds = {tol: bond_price(tol) for tol in (0.008, 0.004, 0.002, 0.001)}
for tol, price in bonds.items():
    paths = sp.simulate(rate, x0=0.03, t_end=5.0, tol=tol, n_paths=20, rng=1)
    steps = np.mean([path.n_steps for path in paths])
    print(f"tol {tol}: {price.value:.5f} +- {price.stderr:.5f}, {steps:6,.0f} steps a path")
print(f"Exact:     {exact:.5f}")
draw_estimates(bonds, exact, "closed form", "bond price")

# %%
# The bracket halves with the tolerance, for four times the steps. It allows for a path that hugs
# one edge of its band all the time, so the value is far more accurate than the bracket can promise.
#
# A Heston call
# -------------
# The Heston model has two dimensions: :math:`dS = \mu S\,dt + \sqrt{V} S\,dB`, where the variance
# :math:`V` is a CIR process whose noise has correlation :math:`\rho` with :math:`B`. But given the
# path of :math:`V`, with :math:`I = \int_0^T V\,dt`, the price :math:`S_T` is lognormal. Its
# logarithm has the variance :math:`(1 - \rho^2) I`, and the mean of :math:`S_T` is
#
# .. math::
#
#    F = S_0 \exp\left(\mu T + \frac{\rho}{\sigma}(V_T - V_0 - \kappa\theta T)
#        + \left(\frac{\rho\kappa}{\sigma} - \frac{\rho^2}{2}\right) I\right).
#
# So we need only :math:`V_T` and :math:`I`. Black's formula increases with both :math:`F` and the
# variance, so it turns their brackets into a bracket on the call.
#
# The parameters and the price are from Broadie and Kaya (2006), tables 1 and 4, as quoted in
# PyFENG's Heston benchmarks. This variance reaches zero.
variance = sp.CIR(kappa=6.21, theta=0.019, sigma=0.61)
v0, rho, interest, spot, strike = 0.010201, -0.7, 0.0319, 100.0, 100.0  # And T = 1
published = 6.80611331


def black(forward, log_variance):
    spread = np.sqrt(log_variance)
    d = np.log(forward / strike) / spread + spread / 2
    return np.exp(-interest) * (forward * special.ndtr(d) - strike * special.ndtr(d - spread))


def call_price(tol):
    wanted = [sp.Terminal(), sp.Integral()]
    end, area = sp.measure(variance, wanted, x0=v0, t_end=1.0, tol=tol, n_paths=10_000, rng=2)
    kappa, theta, sigma = variance.kappa, variance.theta, variance.sigma
    exponent = rho / sigma * (end - v0 - kappa * theta) + (rho * kappa / sigma - rho**2 / 2) * area
    forward, log_variance = spot * (interest + exponent).map(np.exp), (1 - rho**2) * area
    return sp.Enclosure(
        value=black(forward.value, log_variance.value),
        lower=black(forward.lower, log_variance.lower),
        upper=black(forward.upper, log_variance.upper),
    ).mean()


calls = {tol: call_price(tol) for tol in (0.004, 0.002, 0.001)}
for tol, price in calls.items():
    low, high = price.bracket
    print(f"tol {tol}: {price.value:.3f} +- {price.stderr:.3f}, bracket [{low:.3f}, {high:.3f}]")
print(f"Published: {published:.3f}")
draw_estimates(calls, published, "Broadie and Kaya (2006)", "call price")

# %%
# Each bracket holds the published price. For a plain call a Fourier integral is far quicker, but
# this route also serves a variance process of your own that has no such formula.
#
# Where the guarantee ends
# ------------------------
# ``map`` bounds a function by its values at the ends of each bracket, which fails if the function
# turns inside one.
area = sp.measure(rate, sp.Integral(), x0=0.03, t_end=5.0, tol=0.004, n_paths=1000, rng=3)
try:
    area.map(lambda a: np.abs(a - 0.2))
except ValueError as error:
    print(error)

# %%
# The mend is to split it into monotone parts.
over, under = area.map(lambda a: np.maximum(a - 0.2, 0)), area.map(lambda a: np.maximum(0.2 - a, 0))
print((over + under).mean())
plt.show()

# %%
# Next: :doc:`your_own_parts`
