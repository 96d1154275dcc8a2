r"""
Can I replace a part?
=====================

A run is made of a process, a stepper, a sampler and some functionals. You will write one of each
in plain NumPy, and keep the guarantee. :doc:`/extending` lists every part that can be replaced.
"""

# %%
# Your own process
# ----------------
# `Diffusion` takes two functions. A class suits a model that has parameters, such as logistic
# growth with noise, :math:`dX = X(1 - X)\,dt + \sigma X\,dW`. `check_process` tests what the
# guarantee assumes of it.
import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import stochproc as sp


class Logistic(sp.Process):
    domain = (0.0, np.inf)

    def __init__(self, sigma):
        self.sigma = sigma

    def drift(self, x):
        return x * (1 - x)

    def diffusion(self, x):
        return self.sigma * x


print(sp.check_process(Logistic(0.3), x0=0.1))
(path,) = sp.simulate(Logistic(0.3), x0=0.1, t_end=12.0, tol=0.02, rng=0)

t = np.linspace(0, 12, 2001)
peak = np.maximum.accumulate(path(t))
worst = np.argmax(peak - path(t))
ax = path.plot()
ax.fill_between(t, path(t), peak, color="C3", alpha=0.2, linewidth=0, label="below the peak so far")
ax.vlines(t[worst], path(t[worst]), peak[worst], "C3", linewidth=3, label="drawdown")
ax.set(title="A population, and its greatest fall")
ax.legend(loc="lower right")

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


def report(name, estimate, exact):
    """Print an estimate, and check it. By chance, that fails for under one seed in a million."""
    low, high = estimate.bracket
    print(f"{name}: {estimate.value:.3f} +- {estimate.stderr:.3f}, bracket [{low:.3f}, {high:.3f}]")
    low, high = estimate.interval(1 - 1e-6)
    assert low < exact < high


print("Of the path above:", Drawdown()(path))

brownian, run = sp.BrownianMotion(), {"x0": 0.0, "t_end": 1.0, "n_paths": 4000, "rng": 2}
exact = np.sqrt(np.pi / 2)
for tol in (0.1, 0.05, 0.025):
    report(f"tol {tol:5}", sp.measure(brownian, Drawdown(), tol=tol, **run).mean(), exact)
print(f"Exact:     {exact:.3f}")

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
report("Mean end value", growing.expect(lambda x: x, x0=1, t_end=1, n_paths=4000, rng=3), np.e)
print(f"Exact: {np.e:.3f}")

# %%
# Plots, bounds, functionals, means, seeds and threads all came with it. The lines are straight in
# the logarithm of the state.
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
gap = np.abs(Images().cdf(t) - sp.BrownianExit().cdf(t)).max()
print(f"Largest difference from ours: {gap:.0e}")
scheme = sp.UniformScheme(brownian, sp.ExactStepper(tol=0.05), exit_sampler=Images())
report("Drawdown", scheme.measure(Drawdown(), **run).mean(), exact)

# %%
# The scheme made a table from it, and ran that in its compiled loop.
#
# Where the guarantee ends
# ------------------------
# The bound is only as good as each part's promise, so a part is never asked for more than it has
# declared. Our stepper has not said that it can land on a level.
try:
    growing.simulate(x0=1.0, t_end=1.0, upper=2.0)
except ValueError as error:
    print(error)
plt.show()

# %%
# The fix is `ExactStepper`, or a stepper that declares more, as :doc:`/extending` describes.
#
# Next: :doc:`10_same_noise`
