r"""
Quickstart: where is the true path?
===================================

A scheme on a time grid cannot say what a path did between its grid points. Here you simulate the
Cox-Ingersoll-Ross process,

.. math:: dX = \kappa(\theta - X)\,dt + \sigma\sqrt{X}\,dW,

and get bands that surely contain the true paths at all times.
"""

# %%
# Paths inside their bands
# ------------------------
# You choose the error, ``tol``, in the units of the process. There is no time step to choose.
# Here are three paths, from three starts.
import matplotlib.pyplot as plt
import numpy as np

import stochproc as sp

cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
paths = sp.simulate(cir, x0=[0.3, 1.0, 2.0], t_end=0.5, tol=0.1, rng=0)
print(f"Each true path is within {paths.error_bound:.4f} of the simulated one, at all times.")

paths.plot().set_title("Each true path lies inside its band")
plt.savefig("quickstart.png", dpi=150)
print("Saved the figure as quickstart.png.")

# %%
# Each line is a simulated path, and the true path never leaves the band around it. The first run
# after installing also compiles the inner loops, which later runs load from disk.
#
# Reading a path
# --------------
# A path is a function of time. Read it, and its bounds, wherever you like.
path = paths[1]
for t in (0.1, 0.25, 0.5):
    lower, upper = path.bounds(t)
    print(f"t = {t:4}: path {path(t):.4f}, true path in [{lower:.4f}, {upper:.4f}]")

# %%
# At the last time the bounds close. The points at which steps end, the *knots*, lie on the true
# path, and the last knot is at ``t_end``.
#
# A check against the known law
# -----------------------------
# So the end values should have the exact law, even with a coarse tolerance. For this process that
# law is known, with the mean :math:`\theta + (x_0 - \theta)\,e^{-\kappa t}`.
ends = sp.simulate(cir, x0=2.0, t_end=1.0, tol=0.5, n_paths=2000, rng=1)(1.0)
print(f"Mean end value: {ends.mean():.3f} +- {ends.std() / np.sqrt(len(ends)):.3f}")
print(f"Exact mean:     {1 + np.exp(-0.75):.3f}")

# %%
# They differ only by sampling error.
#
# What it costs
# -------------
# A step lasts until the path has moved by about ``tol``, which takes a time of order ``tol**2``.
for tol in (0.1, 0.01, 0.001):
    some = sp.simulate(cir, x0=1.0, t_end=1.0, tol=tol, n_paths=4, rng=2)
    print(f"tol {tol:5}: {np.mean([path.n_steps for path in some]):9,.0f} steps a path")

# %%
# One more digit costs about a hundred times the steps.
#
# Where the guarantee ends
# ------------------------
# A run that would cost too much is refused before it starts.
try:
    sp.simulate(cir, x0=1.0, t_end=1.0, tol=1e-7)
except ValueError as error:
    print(f"A tolerance of 1e-7 is refused, as it should be:\n  {error}")

# %%
# The mend is a larger tolerance. Many questions need none at all, as :doc:`barriers` shows.
#
# Next: :doc:`how_it_works`
