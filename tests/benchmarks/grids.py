"""Tuned grids in numba: the baseline's normals, paths in the inner loop, and a bridge correction.

Each returns one sample of its job's quantity for each path. `reduced` has the same jobs with the
textbook's ways to cut the variance.
"""

import math

import numba
import numpy as np

from tests.benchmarks.baseline import fill_normals

# A bridge crosses a level with chance exp(-exponent). Past this the chance is under 1e-6, far below
# the errors in question, and the exponential is not worth its time.
FAR = 14.0
# So many paths at once stay in the nearest cache.
ABREAST = 1024

_compiled = numba.njit(fastmath={"contract"}, error_model="numpy")


def in_batches(kernel, *parameters):
    """Return a kernel as a function of the number of paths, the number of steps and a generator."""

    def draw(n_paths, n_steps, rng):
        out, state = np.empty(n_paths), rng.integers(1, 2**64, 4, np.uint64)
        for first in range(0, n_paths, ABREAST):
            kernel(out[first : first + ABREAST], n_steps, state, rng, *parameters)
        return out

    return draw


@_compiled
def _euler_step(before, after, dt, cir, state, rng):
    """Take a step of full-truncation Euler."""
    kappa, theta, sigma = cir
    fill_normals(after, state, rng)
    for i in range(len(before)):
        positive = max(before[i], 0.0)
        noise = sigma * math.sqrt(positive * dt) * after[i]
        after[i] = before[i] + kappa * (theta - positive) * dt + noise


@_compiled
def barrier(out, n_steps, state, rng, cir, x0, t_end, level):
    """The chance of having reached the level, given the grid, which varies less than a 0 or 1."""
    dt, n_live = t_end / n_steps, len(out)
    before, after, survival = np.full(n_live, x0), np.empty(n_live), np.ones(n_live)
    half_variance = cir[2] ** 2 * dt / 2
    for _ in range(n_steps):
        _euler_step(before[:n_live], after[:n_live], dt, cir, state, rng)
        n_kept = 0
        for i in range(n_live):
            gaps, spread = (level - before[i]) * (level - after[i]), half_variance * before[i]
            weight = survival[i]
            if gaps < FAR * spread:
                weight *= 1 - math.exp(-gaps / spread)
            before[n_kept], survival[n_kept] = after[i], weight
            n_kept += after[i] < level
        n_live = n_kept
    out[:n_live], out[n_live:] = 1 - survival[:n_live], 1.0


@_compiled
def maximum(out, n_steps, state, rng, cir, x0, t_end):
    """The highest of the bridges' maxima, each drawn only if it could be a record."""
    dt = t_end / n_steps
    before, after = np.full(len(out), x0), np.empty(len(out))
    half_variance = cir[2] ** 2 * dt / 2
    out[:] = x0
    for _ in range(n_steps):
        _euler_step(before, after, dt, cir, state, rng)
        for i in range(len(out)):
            a, b, spread = before[i], after[i], half_variance * max(before[i], 0.0)
            if (out[i] - a) * (out[i] - b) <= FAR * spread:
                reach = math.sqrt((b - a) ** 2 + 4 * spread * rng.standard_exponential())
                out[i] = max(out[i], (a + b + reach) / 2)
        before, after = after, before


@_compiled
def bond(out, n_steps, state, rng, cir, x0, t_end):
    """The discount factor, by the trapezoidal rule."""
    dt = t_end / n_steps
    before, after = np.full(len(out), x0), np.empty(len(out))
    out[:] = x0 / 2
    for _ in range(n_steps):
        _euler_step(before, after, dt, cir, state, rng)
        for i in range(len(out)):
            out[i] += max(after[i], 0.0)
        before, after = after, before
    for i in range(len(out)):
        out[i] = math.exp(-dt * (out[i] - max(before[i], 0.0) / 2))


@_compiled
def decision(out, n_steps, state, rng, drift, height, slope):
    """The middle of the step in which a bridge leaves the bounds ±(height - slope t)."""
    dt, n_live = height / slope / n_steps, len(out)
    x, normals = np.zeros(n_live), np.empty(n_live)
    for step in range(n_steps):
        old, new = height - slope * dt * step, height - slope * dt * (step + 1)
        fill_normals(normals[:n_live], state, rng)
        n_kept = 0
        for i in range(n_live):
            a, b = x[i], x[i] + drift * dt + math.sqrt(dt) * normals[i]
            up, down = 2 / dt * (old - a) * (new - b), 2 / dt * (old + a) * (new + b)
            stays = abs(b) < new
            if stays and min(up, down) < FAR:
                far_side = math.exp(-max(up, down)) if max(up, down) < FAR else 0.0
                stays = rng.random() > math.exp(-min(up, down)) + far_side
            x[n_kept] = b
            n_kept += stays
        out[n_kept:n_live], n_live = (step + 0.5) * dt, n_kept
