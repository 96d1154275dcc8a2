r"""
How wrong is the Euler scheme?
==============================

The error of a scheme on one path is its distance from the true path *with the same noise*. For

.. math:: dX = \kappa(\theta - X)\,dt + \sigma\sqrt{X}\,dW

no formula gives that path, but a narrow band does. You will measure the Euler scheme against one,
and then drive two models with one noise to get a sensitivity.
"""

# %%
# A reference path
# ----------------
# A path of `DossSussmann` is a function of its noise, and keeps that noise. This one has
# a million knots.
import matplotlib.pyplot as plt
import numpy as np

import stochproc as sp

# sphinx_gallery_thumbnail_number = 3
cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
fine = sp.UniformScheme(cir, sp.DossSussmann(radius=0.001))
(path,) = fine.simulate(x0=1.0, t_end=1.0, rng=0)
print(path, path.noise, sep="\n")
path.plot().set_title("The band is thinner than the line")

# %%
# Euler on the same noise
# -----------------------
# The band holds the solution for every noise that has this skeleton, and the broken line through
# the skeleton is one of them. Feed its increments to the Euler scheme.


def euler(noise, n_steps):
    t, x = np.linspace(0, 1, n_steps + 1), [1.0]
    for dw in np.diff(np.interp(t, noise.times, noise.values)):
        positive = max(x[-1], 0.0)
        x.append(x[-1] + cir.drift(positive) / n_steps + cir.diffusion(positive) * dw)
    return t, np.array(x)


ax = path.plot()
ax.lines[0].set_label("true path")
ax.plot(*euler(path.noise, 16), "ko-", linewidth=1, markersize=4, label="Euler, 16 steps")
ax.legend()

# %%
# Euler is off at its own grid points, and further off between them.
#
# The true error
# --------------
# Its error at a time is at least its distance from the band, and at most its distance from the
# band's far edge. Take the worst over the grid, and over a much finer set of times, and average
# over some paths.
grids, times, n_paths = 4 ** np.arange(1, 6), np.linspace(0, 1, 2**15 + 1), 16
errors = np.zeros((2, len(grids), 2))
for index in range(n_paths):
    (one,) = fine.simulate(x0=1.0, t_end=1.0, rng=0, first_path=index)
    lower, upper = one.bounds(times)
    for j, n_steps in enumerate(grids):
        guess = np.interp(times, *euler(one.noise, n_steps))
        least = np.maximum(lower - guess, guess - upper)
        most = np.maximum(upper - guess, guess - lower)
        for i, chosen in enumerate((slice(None), slice(None, None, 2**15 // n_steps))):
            errors[i, j] += np.array([least[chosen].max(), most[chosen].max()]) / n_paths

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for error, label in zip(errors, ("at all times", "at grid points"), strict=True):
    ax.loglog(grids, error.mean(axis=1), "o-", label=label)
    ax.fill_between(grids, *error.T, alpha=0.3)
ax.loglog(grids, 0.25 / np.sqrt(grids), "k--", label="slope -1/2")
ax.set(xlabel="Euler steps", ylabel="mean of the largest error")
ax.legend()

# %%
# The shading is what the band leaves in doubt. Euler's error falls about as the square root of the
# step, so it too pays four times the steps for half the error. But it cannot say how large that
# error is.
#
# One noise, two models
# ---------------------
# `UniformScheme.solve` returns the path that a given noise drives.
low, high = (
    sp.UniformScheme(sp.CIR(kappa=0.75, theta=theta, sigma=1.0), sp.DossSussmann(radius=0.01))
    for theta in (0.8, 1.2)
)
(first,) = low.simulate(x0=1.0, t_end=1.0, rng=1)
ax = high.solve(first.noise, x0=1.0).plot(first.plot())
ax.legend(ax.lines, [r"$\theta = 0.8$", r"$\theta = 1.2$"])

# %%
# The two paths wiggle together, and their gap is the effect of :math:`\theta` alone.
#
# A sensitivity
# -------------
# That makes a difference quotient far less noisy. For many paths, give both schemes one seed: with
# one radius and no end zone, they draw the same noise. The mean end value is linear in
# :math:`\theta`, with the slope :math:`1 - e^{-\kappa T}`.
run = {"x0": 1.0, "t_end": 1.0, "n_paths": 2000}
base = low.measure(sp.Terminal(), **run, rng=2)
for name, seed in (("Same noise", 2), ("Other noise", 3)):
    slope = ((high.measure(sp.Terminal(), **run, rng=seed) - base) / 0.4).mean()
    print(f"{name + ':':12} {slope.value:.4f} +- {slope.stderr:.4f}")
    # The knots' bias is far below this error. The check fails for about one seed in a million.
    assert abs(slope.value - (1 - np.exp(-0.75))) < 5 * slope.stderr
print(f"Exact:       {1 - np.exp(-0.75):.4f}")

# %%
# The cost of a given accuracy goes as the square of the standard error, so common noise saves a
# factor of hundreds here. The bracket of a quotient is divided by the bump too, so a smaller bump
# needs a smaller radius.
#
# Where the guarantee ends
# ------------------------
# The exact stepper rejects proposals according to the model, so two models soon part ways even with
# one seed.
try:
    sp.UniformScheme(cir, sp.ExactStepper(tol=0.01)).solve(first.noise, x0=1.0)
except ValueError as error:
    print(error)
plt.show()

# %%
# For common noise, use `DossSussmann`, as above. :doc:`/choosing` compares the two steppers.
#
# Next: :doc:`11_short_rates`
