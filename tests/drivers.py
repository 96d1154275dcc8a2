"""Drivers, and a fine solver that gives the true path on each, with no help from the package.

A driver is a broken line ``(t, w)``. On each of its pieces, ``dZ = b(Z) dt + dW`` is an ordinary
equation, and a sure bound must hold for it as it does for a Brownian path.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import attrs
import numpy as np

import stochproc as sp

SOLVER_ERROR = 3e-5
"""What `Equation.solve` may be off by, in unit coordinates."""
_MARGIN = 1e-5  # The solver reflects this far inside an end, where the drift is finite.
_NEARLY = 0.999


@attrs.frozen
class Equation:
    """A diffusion in unit coordinates, worked out by hand. `drift` takes one number."""

    drift: Callable
    forward: Callable
    inverse: Callable
    ends: tuple = (-math.inf, math.inf)
    max_move: float = 0.05
    """The longest move of the solver, which must be short beside the drift's features."""

    def solve(self, x0, t, w):
        """Return Z at the driver's corners, by the classical Runge-Kutta method."""
        z = [float(self.forward(x0))]
        for (t0, w0), (t1, w1) in pairwise(zip(t.tolist(), w.tolist(), strict=True)):
            z.append(self._cross(z[-1], t1 - t0, (w1 - w0) / (t1 - t0)))
        return np.array(z)

    def _cross(self, z, left, slope):
        b, (low, high) = self.drift, self.ends
        floor, ceiling = low + _MARGIN, high - _MARGIN
        z = min(max(z, floor), ceiling)
        while left > 0:
            k1 = b(z) + slope
            if abs(k1) * left < 1e-12 or (z == floor and k1 < 0) or (z == ceiling and k1 > 0):
                break
            move = min(self.max_move, 0.2 * (z - low), 0.2 * (high - z))
            h = min(left, 0.02, move / (abs(k1 - slope) + abs(slope)))
            k2 = b(z + h / 2 * k1) + slope
            k3 = b(z + h / 2 * k2) + slope
            k4 = b(z + h * k3) + slope
            z, left = min(max(z + h * (k1 + 2 * (k2 + k3) + k4) / 6, floor), ceiling), left - h
        return z


def additive(drift, sigma, ends=(-math.inf, math.inf), max_move=0.05):
    """The equation ``dX = drift(X) dt + sigma dW``."""
    return Equation(
        lambda z: float(drift(sigma * z)) / sigma,
        lambda x: x / sigma,
        lambda z: sigma * z,
        (ends[0] / sigma, ends[1] / sigma),
        max_move,
    )


def ou_equation(p):
    return additive(lambda x: p.kappa * (p.theta - x), p.sigma)


def gbm_equation(p):
    return Equation(
        lambda z: p.mu / p.sigma - p.sigma / 2,
        lambda x: np.log(x) / p.sigma,
        lambda z: np.exp(p.sigma * z),
    )


def cir_equation(p):
    pole, rate = max(2 * p.kappa * p.theta / p.sigma**2 - 0.5, 0.0), p.kappa / 2
    return Equation(
        lambda z: pole / z - rate * z,
        lambda x: 2 * np.sqrt(x) / p.sigma,
        lambda z: (p.sigma * z / 2) ** 2,
        (0.0, math.inf),
    )


def cev_equation(p):
    """For beta above 1, where Z is negative and ``Z = 0`` is the infinite state."""
    scale = p.sigma * (1 - p.beta)

    def inverse(z):
        return (scale * z) ** (1 / (1 - p.beta))

    def drift(z):
        x = inverse(z)
        return p.mu * x ** (1 - p.beta) / p.sigma - p.sigma * p.beta * x ** (p.beta - 1) / 2

    return Equation(drift, lambda x: x ** (1 - p.beta) / scale, inverse, (-math.inf, 0.0))


def jacobi_equation(p):
    def drift(z):
        x, root = math.sin(p.sigma * z / 2) ** 2, math.sin(p.sigma * z) / 2
        return (p.kappa * (p.theta - x) / p.sigma - p.sigma * (1 - 2 * x) / 4) / root

    return Equation(
        drift,
        lambda x: 2 * np.arctan2(np.sqrt(x), np.sqrt(1 - x)) / p.sigma,
        lambda z: np.sin(p.sigma * z / 2) ** 2,
        (0.0, math.pi / p.sigma),
    )


def brownian(t_end, radius, seed, points_per_step=8):
    """A Brownian path on a grid."""
    n = math.ceil(points_per_step * t_end / radius**2)
    moves = np.random.default_rng(seed).normal(0, math.sqrt(t_end / n), n)
    return np.linspace(0, t_end, n + 1), np.append(0.0, np.cumsum(moves))


def loitering(times, values, radius, walls):
    """A driver with this skeleton that spends each step just inside the wall ``walls[j]``.

    It then crosses to the other wall before it leaves, which is the worst moment for the error.
    """
    shares = np.array([0, 1e-4, 0.25, 0.5, 0.75, 1 - 2e-4, 1 - 1e-4])
    offsets = _NEARLY * radius * np.array([0, 1, 1, 1, 1, 1, -1])
    t = times[:-1, None] + np.diff(times)[:, None] * shares
    w = values[:-1, None] + np.outer(np.broadcast_to(walls, len(t)), offsets)
    return np.append(t, times[-1]), np.append(w, values[-1])


def scripted(exits, durations, radius, walls):
    """A loitering driver that leaves by the sides `exits` after these `durations`."""
    times, multiples = (np.append(0, np.cumsum(part)) for part in (durations, exits))
    return loitering(times, multiples * radius, radius, walls)


def hostile(t_end, radius, n_steps=60):
    """Drivers that no Brownian path resembles, each as bad as it can be in its own way."""
    rng, turn = np.random.default_rng(0), np.arange(n_steps)
    even = np.full(n_steps, t_end / n_steps)
    uneven = 10 ** rng.uniform(-5, 0, n_steps)
    uneven *= t_end / uneven.sum()
    zigzag, down_and_up = (-1) ** turn, np.where(turn < 2 * n_steps // 3, -1, 1)
    signs = rng.choice([-1, 1], (2, n_steps))
    scripts = [
        ([-1], [t_end], 1),
        ([1], [t_end], -1),
        (zigzag, even, 1),
        (zigzag, even, -1),
        (down_and_up, even, 1),
        (down_and_up, uneven, -1),
        (-down_and_up, uneven, 1),
        (signs[0], uneven, signs[1]),
    ]
    return [scripted(exits, durations, radius, walls) for exits, durations, walls in scripts]


def with_corners(driver, times):
    """The same driver, with corners at these times too."""
    t = np.union1d(driver[0], times)
    return t, np.interp(t, *driver)


def assert_encloses(path, equation, t, truth, slack=SOLVER_ERROR):
    """Check every promise of a path against the true Z at the times `t`.

    Return the worst error in Z, as a share of the distance from the path to its bound.
    """
    # The path jumps at a knot, so it is read on both sides. The truth is continuous.
    t, truth = np.append(t, np.nextafter(t[1:], -np.inf)), np.append(truth, truth[1:])
    line, joined, (lower, upper) = path(t), path(t, interpolate=True), path.bounds(t)
    z, low, high = map(equation.forward, (line, lower, upper))
    outside = np.maximum(low - truth, truth - high)
    worst = outside.argmax()
    assert outside[worst] <= slack, (
        f"at t = {t[worst]} the true Z is {truth[worst]}, outside [{low[worst]}, {high[worst]}]"
    )
    least, most = (equation.inverse(np.clip(truth + s, *equation.ends)) for s in (-slack, slack))
    assert np.maximum(least - line, line - most).max() <= path.error_bound
    assert np.maximum(least - joined, joined - most).max() <= 2 * path.error_bound
    assert ((lower <= line) & (line <= upper) & (lower <= joined) & (joined <= upper)).all()
    return (np.abs(truth - z) / np.maximum(np.maximum(high - z, z - low), slack)).max()


def driven(process, x0, radius, driver):
    """Return the package's path on a driver."""
    scheme = sp.UniformScheme(process, sp.DossSussmann(radius))
    return scheme.solve(sp.BrownianSkeleton.from_path(*driver, radius), x0=x0)


def worst_share(process, equation, x0, radius, drivers):
    """Check the path on each driver, and return the worst error as a share of the bound."""
    shares = []
    for driver in drivers:
        path = driven(process, x0, radius, driver)
        t, w = with_corners(driver, path.times)
        shares.append(assert_encloses(path, equation, t, equation.solve(x0, t, w)))
    return max(shares)


def cir_of(dimension, kappa=1.0, sigma=0.8):
    return sp.CIR(kappa=kappa, theta=dimension * sigma**2 / (4 * kappa), sigma=sigma)
