r"""
Quickstart: what does my model do?
==================================

Here is a particle in a double well,

.. math:: dX = (X - X^3)\,dt + 0.7\,dW.

No formula gives its paths. You will get exact answers about it, and then a band that surely holds
a true path at all times. There is no time step to choose.
"""

# %%
# Exact values at dates
# ---------------------
# Write the two coefficients. `sample` returns a plain array, with a row for each path and a column
# for each date.
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import stochproc as sp

well = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7)
dates = [0.25, 1.0, 10.0]
states = sp.sample(well, x0=0.0, times=dates, n_paths=20_000, rng=0)

# %%
# The first run after installing also compiles the inner loops, which later runs load from disk.
#
# The values have the exact law, however far apart the dates are. After a long time that law is
# known: its density is proportional to :math:`\exp((x^2 - x^4/2)/0.7^2)`.
x = np.linspace(-2.5, 2.5, 1001)
density = np.exp((x**2 - x**4 / 2) / 0.7**2)
density /= integrate.trapezoid(density, x)

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for date, column in zip(dates, states.T, strict=True):
    ax.hist(column, bins=x[::20], density=True, alpha=0.5, label=f"t = {date:g}")
ax.plot(x, density, "k", label="long-run density")
ax.set(xlabel="state", ylabel="density", title="From the hilltop into the two wells")
ax.legend()

# %%
# Means
# -----
# `expect` averages a function of the end value, and runs until it has the standard error that you
# ask for. It has no bias, so the check below fails by chance for one seed in a million.
square = sp.expect(well, lambda x: x**2, x0=0.0, t_end=10.0, stderr=0.01, rng=1)
long_run = integrate.trapezoid(x**2 * density, x)
print(f"Mean square: {square.value:.3f} +- {square.stderr:.3f}, from {square.n_paths:,} paths")
print(f"Long run:    {long_run:.3f}")

low, high = square.interval(1 - 1e-6)
assert low < long_run < high

# %%
# Extremes and passages
# ---------------------
# What happens between dates is exact too. How high does a path from the left well get by time 5,
# and how often does it reach the right well?
run = {"x0": -1.0, "t_end": 5.0, "n_paths": 10_000}
top = sp.measure(well, sp.Maximum(), **run, rng=2)
crossing = sp.first_passage(well, upper=1.0, **run, rng=3).probability
print(f"Mean maximum:         {top.mean().value:.3f} +- {top.mean().stderr:.3f}")
print(f"Chance of reaching 1: {crossing.value:.3f} +- {crossing.stderr:.3f}")

# %%
# A path inside its band
# ----------------------
# A whole path cannot be stored exactly, so you choose its error, ``tol``, in the units of the
# state. Here are three paths, from three starts.
paths = sp.simulate(well, x0=[-1.5, 0.0, 1.5], t_end=1.0, tol=0.15, rng=4)
print(f"Each true path is within {paths.error_bound:.3f} of the simulated one, at all times.")

paths.plot().set_title("Each true path lies inside its band")
plt.savefig("quickstart.png", dpi=150)
print("Saved the figure as quickstart.png.")

# %%
# Each line is a simulated path, and the true path never leaves the band around it. Read a path,
# and its bounds, wherever you like.
path = paths[1]
for t in (0.25, 0.5, 1.0):
    lower, upper = path.bounds(t)
    print(f"t = {t:4}: path {path(t):.3f}, true path in [{lower:.3f}, {upper:.3f}]")

# %%
# At the last time the bounds close. The points at which steps end, the *knots*, lie on the true
# path, and the last knot is at ``t_end``.
#
# What a band costs
# -----------------
# A step lasts until the path has moved by about ``tol``, which takes a time of order ``tol**2``.
for tol in (0.1, 0.01, 0.001):
    (path,) = sp.simulate(well, x0=0.0, t_end=1.0, tol=tol, rng=5)
    print(f"tol {tol:5}: {path.n_steps:7,} steps")

# %%
# One more digit costs about a hundred times the steps. A run that would cost too much is refused
# before it starts.
try:
    sp.simulate(well, x0=0.0, t_end=1.0, tol=1e-7)
except ValueError as error:
    print(f"A tolerance of 1e-7 is refused, as it should be:\n  {error}")

# %%
# The fix is a larger tolerance, or none: dates, extremes and passages do not need one.
#
# Next: :doc:`2_how_it_works`
