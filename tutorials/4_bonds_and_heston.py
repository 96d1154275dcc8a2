r"""
What is a bond worth, and an option?
====================================

If the short rate is :math:`X`, a bond that pays 1 at time :math:`T` is worth

.. math:: E \exp\left(-\int_0^T X\,dt\right).

You will price it with no bias, draw a yield curve for a model that depends on time, find the Greeks
of a barrier option, and then price calls in the Heston model.
"""

# %%
# A bond
# ------
# Give `expect` a payoff of 1, and the rate to discount at. It needs no tolerance: it reads the rate
# at random times, and weights each path so that the mean is exact.
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, optimize, special

import stochproc as sp

# sphinx_gallery_thumbnail_number = 2
rate = sp.CIR(kappa=0.5, theta=0.05, sigma=0.15)


def bond(process, maturity, **options):
    return sp.expect(process, lambda r: 1, discount=lambda r: r, x0=0.02, t_end=maturity, **options)


five_years = bond(rate, 5.0, stderr=1e-6, rng=0)
print(five_years)
print(f"The variance was divided by {five_years.variance_ratio:,.0f}.")

# %%
# Six digits took so few paths because `expect` subtracted a control, which it learnt from a pilot.
# A control has a mean of exactly zero, so it adds no bias.
#
# ``discount`` means paid at the end. For coupons, ask for the factor at each date.
factors = sp.DiscountFactor(lambda r: r, times=[1, 2, 3, 4, 5])
payments = [0.04, 0.04, 0.04, 0.04, 1.04]
print(sp.expect(rate, lambda d: d @ payments, of=factors, x0=0.02, t_end=5, stderr=2e-4, rng=0))

# %%
# A yield curve
# -------------
# Any parameter may be a function of time. Let the level to which the rate returns fall after three
# years, and price bonds of several maturities in both models.
cut = sp.CIR(kappa=0.5, theta=sp.Piecewise(breaks=[3.0], values=[0.05, 0.02]), sigma=0.15)

# %%
# For a check, the price is :math:`\exp(-B(T)\,x_0 - \kappa\int_0^T \theta(t)\,B(T - t)\,dt)`, with
# a known function :math:`B`. By chance, each check fails for one seed in a million.


def formula(later_theta, maturity):
    def b(t):
        root = np.sqrt(0.5**2 + 2 * 0.15**2)
        return 2 / (0.5 + root / np.tanh(root * t / 2))

    def pull(t):
        return 0.5 * (0.05 if t < 3 else later_theta) * b(maturity - t)

    return np.exp(-0.02 * b(maturity) - integrate.quad(pull, 0, maturity, points=[3])[0])


maturities, t = np.array([0.5, 1, 2, 3, 5, 7, 10]), np.linspace(0.05, 10, 100)
_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for process, later_theta, label in ((rate, 0.05, "constant level"), (cut, 0.02, "level cut at 3")):
    prices = [bond(process, maturity, n_paths=10_000, rng=1) for maturity in maturities]
    for price, maturity in zip(prices, maturities, strict=True):
        low, high = price.interval(1 - 1e-6)
        assert low < formula(later_theta, maturity) < high
    ax.plot(t, -100 * np.log([formula(later_theta, each) for each in t]) / t, "k", linewidth=0.8)
    ax.plot(maturities, -100 * np.log([p.value for p in prices]) / maturities, "o", label=label)
ax.set(xlabel="maturity, years", ylabel="yield, %", title="Simulated yields, and the formula")
ax.legend()

# %%
# The integral itself
# -------------------
# Those weights are right only on average. For the integral along each path, give a tolerance.
# `Integral` then has a sure bracket, at as many dates as you like, and NumPy carries it on.
running = sp.Integral(times=[1, 5])
areas = sp.measure(rate, running, x0=0.02, t_end=5, tol=0.004, n_paths=5000, rng=2)
print(np.exp(-areas).mean())
print(f"Formula: {formula(0.05, 1):.6f} {formula(0.05, 5):.6f}")

# %%
# ``bracket`` surely holds the mean over these true paths. ``stderr`` says how far that mean may be
# from the expectation, and ``interval()`` covers both.
#
# Greeks
# ------
# Estimates from different seeds subtract, and their errors add in quadrature. Prices are now so
# precise that a Greek can be a plain difference. This call is knocked out if the share falls to 45.
interest = np.log(1.1)


def down_and_out(spot=50.0, volatility=0.5, *, stderr, rng):
    return sp.expect(
        sp.GeometricBrownianMotion(mu=interest, sigma=volatility),
        lambda end: np.maximum(end - 50, 0),  # A path that stops at 45 pays nothing.
        x0=spot,
        t_end=1.0,
        lower=45.0,
        discount=interest,
        stderr=stderr,
        rng=rng,
    )


value = down_and_out(stderr=2e-3, rng=0)
delta = down_and_out(50.5, stderr=2e-3, rng=1) - down_and_out(49.5, stderr=2e-3, rng=2)
higher, lower = (down_and_out(50, v, stderr=1e-3, rng=k) for k, v in ((3, 0.52), (4, 0.48)))
vega = (higher - lower) / 0.04

# %%
# The closed form gives the values to compare with. A difference has an error of its own from the
# size of the bump, which is here far below the standard error. Vega is negative, since more noise
# knocks more paths out.
greeks = {"value": (value, 5.476827), "delta": (delta, 1.06154), "vega": (vega, -0.51347)}
for name, (estimate, exact) in greeks.items():
    print(f"{name:5} {estimate.value:7.4f} +- {estimate.stderr:.4f}, formula {exact:7.4f}")
    assert abs(estimate.value - exact) < 5 * estimate.stderr

# %%
# Heston
# ------
# In Heston's model, :math:`dS = \mu S\,dt + \sqrt{V} S\,dB`, the variance :math:`V` is a CIR
# process whose noise has the correlation :math:`\rho` with :math:`B`. Given :math:`V` at the dates
# and its integral between them, the log price is normal. So `Heston` gives the exact variance, and
# a sure bracket on the price.
#
# This case is hard for a time grid, since the variance spends most of its time very near zero.
heston = sp.Heston(mu=0.0, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9)
price, variance = heston.sample(s0=100, v0=0.04, times=10.0, tol=0.03, n_paths=50_000, rng=3)
strikes = np.arange(60.0, 151.0, 10.0)
calls = np.maximum(price[:, None] - strikes, 0).mean()

# %%
# Three of these calls have been found from the model's Fourier integral, to more digits than are
# shown. The point values are checked, which is far stricter than checking the brackets. By chance,
# each check fails for about one seed in a million.
known = {70: 35.84977, 100: 13.08467, 140: 0.29577}
for strike, value in known.items():
    k = strikes.searchsorted(strike)
    print(f"K = {strike:3}: {calls.value[k]:6.3f} +- {calls.stderr[k]:.3f}, Fourier {value:6.3f}")
    assert abs(calls.value[k] - value) < 5 * calls.stderr[k]


def implied_volatility(call, strike):
    def excess(spread):
        d = np.log(100 / strike) / spread + spread / 2
        return 100 * special.ndtr(d) - strike * special.ndtr(d - spread) - call

    return 100 * optimize.brentq(excess, 1e-3, 3) / np.sqrt(10)


smile = np.vectorize(implied_volatility)
_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
ax.plot(strikes, smile(calls.value, strikes), "o-", color="C4", linewidth=3, label="simulated")
ax.plot(list(known), smile(list(known.values()), list(known)), "kx", markersize=14, label="Fourier")
ax.set(xlabel="strike", ylabel="implied volatility, %", title="Heston's skew at ten years")
ax.legend()

# %%
# The variance rises when the price falls, so low strikes have the higher volatility.
#
# Where the guarantee ends
# ------------------------
# The price is known only at the dates, so it cannot stop at a barrier between them.
try:
    heston.sample(s0=100, v0=0.04, times=10.0, tol=0.03, upper=130)
except ValueError as error:
    print(error)
plt.show()

# %%
# A barrier that is watched on given dates needs no more than the prices at those dates.
#
# Next: :doc:`5_near_zero`
