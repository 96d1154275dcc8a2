r"""
Can I use my own model?
=======================

You will simulate a particle in a double well,

.. math:: dX = (X - X^3)\,dt + 0.7\,dW,

with the same guarantee as a built-in process. Then you will write a functional, a stepper and a
sampler, in plain NumPy. :doc:`/extending` lists every part that can be replaced.
"""

# %%
# Your own diffusion
# ------------------
# Write the two coefficients. The library samples them, and works out the rest.
import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate, special

import stochproc as sp


class DoubleWell(sp.Process):
    def drift(self, x):
        return x - x**3

    def diffusion(self, x):
        return 0.7


paths = sp.simulate(DoubleWell(), x0=-1.0, t_end=15.0, tol=0.25, n_paths=20, rng=0)
path = max(paths, key=lambda path: path(15.0))  # One that ends in the other well
path.plot().set_title("A particle in a double well")

# %%
# The particle lingers near -1 or +1, and now and then crosses between them.
#
# Check it
# --------
# `check_process` tests what the guarantee assumes of your functions.
print(sp.check_process(DoubleWell(), x0=-1.0))

# %%
# After a long time, the state has a density proportional to :math:`\exp((x^2 - x^4/2)/0.7^2)`. End
# values are exact, so a coarse tolerance will do to compare with it.
ends = sp.measure(DoubleWell(), sp.Terminal(), x0=0.0, t_end=10.0, tol=0.5, n_paths=20_000, rng=1)
x = np.linspace(-2.2, 2.2, 400)
density = np.exp((x**2 - x**4 / 2) / 0.7**2)
_, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.hist(ends.value, bins=50, density=True, alpha=0.4, label="end values")
ax.plot(x, density / integrate.trapezoid(density, x), "k", label="stationary density")
ax.set(xlabel="state", ylabel="density")
ax.margins(y=0.25)
ax.legend(loc="upper center", ncols=2)

# %%
# Your own functional
# -------------------
# The *drawdown* is the greatest fall from an earlier peak. A functional sees a block of steps at a
# time, with a row for each path, and keeps what it needs in a state. The fall is surely as large as
# the knots show, and possibly as large as the steps' bounds allow.


def deepen(peak, fall, highs, lows):
    peaks = np.maximum(peak[:, None], np.maximum.accumulate(highs, axis=1))
    return peaks[:, -1], np.maximum(fall, (peaks - lows).max(axis=1))


class Drawdown(sp.Functional):
    def start(self, run):
        """Keep a sure peak and fall, and a possible peak and fall."""
        no_fall = np.zeros(run.n_paths)
        return np.column_stack([run.x0, no_fall, run.x0, no_fall])

    def update(self, state, block):
        surely = deepen(state[:, 0], state[:, 1], block.knot_lower, block.knot_upper)
        possibly = deepen(state[:, 2], state[:, 3], block.upper, block.lower)
        return np.column_stack([*surely, *possibly])

    def finish(self, state, run):
        lower, upper = state[:, 1], state[:, 3]
        return sp.Enclosure(value=(lower + upper) / 2, lower=lower, upper=upper)


def report(name, estimate):
    low, high = estimate.bracket
    print(f"{name}: {estimate.value:.3f} +- {estimate.stderr:.3f}, bracket [{low:.3f}, {high:.3f}]")


brownian, run = sp.BrownianMotion(), {"x0": 0.0, "t_end": 1.0, "n_paths": 4000, "rng": 2}
for tol in (0.1, 0.05, 0.025):
    steps = sp.simulate(brownian, x0=0.0, t_end=1.0, tol=tol, rng=2)[0].n_steps
    report(f"tol {tol:5}, {steps:4} steps", sp.measure(brownian, Drawdown(), tol=tol, **run).mean())
print(f"Exact: {np.sqrt(np.pi / 2):.3f}")

# %%
# For Brownian motion the mean drawdown is :math:`\sqrt{\pi/2}`, and the brackets close in on it.
#
# Your own stepper
# ----------------
# A stepper works in unit coordinates, where :math:`dZ = b(Z)\,dt + dW`. If :math:`b` is constant,
# then :math:`Z` stays within :math:`r` of a straight line until the noise has moved by :math:`r`.
# The stepper promises that through ``radius``, and refuses a process for which it would be false.


class StraightLines(sp.Stepper):
    block_length = 64

    def __init__(self, radius):
        self.radius = radius

    def check(self, setup):
        if not isinstance(setup.process, sp.BrownianMotion | sp.GeometricBrownianMotion):
            raise ValueError("StraightLines needs a constant drift in unit coordinates.")

    def flow(self, setup, z, elapsed):
        return z + setup.transform.drift(z) * elapsed

    def advance(self, batch):
        setup, horizon, r = batch.course.setup, batch.course.horizon, self.radius
        waits = r**2 * setup.exit_sampler.ppf(batch.uniforms(batch.n_steps))
        times = np.minimum(np.column_stack([batch.time, waits]).cumsum(axis=1), horizon)
        durations, coins = np.diff(times), batch.uniforms(batch.n_steps)
        jumps = np.where(coins < 0.5, -r, r) * (durations > 0)
        cut = (times[:, 1:] == horizon) & (durations > 0)  # The horizon came before the exit.
        jumps[cut] = r * setup.exit_sampler.position_ppf(coins[cut], durations[cut] / r**2)
        slides = setup.transform.drift(batch.z)[:, None] * durations
        knots = np.column_stack([batch.z, slides + jumps]).cumsum(axis=1)
        return sp.Steps(times=times, knots=knots, flowed=knots[:, :-1] + slides, radius=r)


growing = sp.UniformScheme(sp.GeometricBrownianMotion(mu=1.0, sigma=0.4), StraightLines(0.2))
growing.simulate(x0=1.0, t_end=1.0, rng=3).plot().set_title("A path from StraightLines")
report("Mean end value", growing.measure(sp.Terminal(), x0=1, t_end=1, n_paths=4000, rng=3).mean())
print(f"Exact: {np.e:.3f}")

# %%
# Plots, bounds, functionals, seeds and threads all came with it. The lines are straight in the
# logarithm of the state.
#
# Your own sampler
# ----------------
# The laws of the exit time and of the position before it are a part too. Give their two
# distribution functions, here by the method of images, and the quantiles are derived for you.


class Images(sp.PassageTimeSampler):
    law = "brownian_exit"

    def cdf(self, t):
        return 2 * sum((-1) ** k * special.erfc((2 * k + 1) / np.sqrt(2 * t)) for k in range(40))

    def position_cdf(self, x, t):
        def mass_below(x):
            return sum((-1) ** k * special.ndtr((x - 2 * k) / np.sqrt(t)) for k in range(-20, 21))

        return (mass_below(x) - mass_below(-1)) / (mass_below(1) - mass_below(-1))


t = np.linspace(0.05, 5, 100)
print(
    f"Largest difference from ours: {np.abs(Images().cdf(t) - sp.BrownianExit().cdf(t)).max():.0e}"
)
scheme = sp.UniformScheme(brownian, sp.ExactStepper(tol=0.05), exit_sampler=Images())
report("Drawdown", scheme.measure(Drawdown(), **run).mean())

# %%
# The scheme made a table from it, and ran that in its compiled loop.
#
# Where the guarantee ends
# ------------------------
# The bound needs continuous coefficients. Dry friction, whose force flips at zero, breaks that.


class Friction(sp.Process):
    def drift(self, x):
        return -np.sign(x)

    def diffusion(self, x):
        return 1.0


try:
    sp.simulate(Friction(), x0=1.0, t_end=1.0, tol=0.05)
except ValueError as error:
    print(error)

# %%
# Mend it as the message says. The guarantee then holds for the smoothed model.


class SmoothFriction(Friction):
    def drift(self, x):
        return -np.tanh(x / 0.01)


print(sp.simulate(SmoothFriction(), x0=1.0, t_end=1.0, tol=0.05, rng=4)[0])
plt.show()

# %%
# Next: :doc:`same_noise`
