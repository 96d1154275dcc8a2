"""The numba grids with antithetic paths, extrapolation in the step, and textbook controls.

A sample is the mean of a pair of mirrored paths. Each is also run on half as many steps from the
same noise, so that Richardson's extrapolation adds little variance. The controls are martingales of
the grid itself, with slopes from a regression, so they add no bias to the grid's own.
"""

import math

import numba
import numpy as np

from tests.benchmarks.baseline import fill_normals
from tests.benchmarks.grids import ABREAST, FAR

BARRIER, MAXIMUM, BOND = range(3)

_compiled = numba.njit(fastmath={"contract"}, error_model="numpy")


def regressed(kernel, *parameters):
    """Return a drawing function for a kernel that writes a row of samples and rows of controls."""

    def draw(n_paths, n_steps, rng):
        state, batches = rng.integers(1, 2**64, 4, np.uint64), []
        for first in range(0, n_paths, ABREAST):
            batches.append(np.zeros((3, min(ABREAST, n_paths - first))))
            kernel(batches[-1], (n_steps + 1) // 2, state, rng, *parameters)
        samples, *controls = rows = np.hstack(batches)
        covariance = np.cov(rows[:, : 8 * ABREAST])
        return samples - np.linalg.pinv(covariance[1:, 1:]) @ covariance[1:, 0] @ controls

    return draw


@_compiled
def _step(path, normals, sign, dt, cir, job, level, weight, rng):
    """Take an Euler step. A path's rows are its state, quantity, sum of shocks and spare room."""
    (kappa, theta, sigma), x, quantity, shocks, after = cir, path[0], path[1], path[2], path[3]
    half_variance = sigma**2 * dt / 2
    for i in range(len(x)):
        positive = max(x[i], 0.0)
        shock = sign * sigma * math.sqrt(positive * dt) * normals[i]
        after[i] = x[i] + kappa * (theta - positive) * dt + shock
        shocks[i] += shock * (weight * quantity[i] if job == BARRIER else weight)
    if job == BOND:
        for i in range(len(x)):
            quantity[i] += (max(x[i], 0.0) + max(after[i], 0.0)) * dt / 2
    else:
        for i in range(len(x)):
            a, b, spread = x[i], after[i], half_variance * max(x[i], 0.0)
            top = level if job == BARRIER else quantity[i]
            gaps = max(top - a, 0.0) * max(top - b, 0.0)
            if gaps <= FAR * spread and job == BARRIER:
                quantity[i] *= 1 - math.exp(-gaps / spread) if gaps else 0.0
            elif gaps <= FAR * spread:
                reach = math.sqrt((b - a) ** 2 + 4 * spread * rng.standard_exponential())
                quantity[i] = max(top, (a + b + reach) / 2)
    for i in range(len(x)):
        x[i] = after[i]


@_compiled
def cir(out, n_coarse, state, rng, cir, x0, t_end, job, level):
    """Each shock is weighted by its effect on the mean of the integral, which is the control.

    A second control is the sum of the squared normals, less its mean.
    """
    n, dt, kappa = out.shape[1], t_end / n_coarse, cir[0]
    paths, normals = np.zeros((2, 2, 4, n)), np.empty((3, n))
    paths[:, :, 0], paths[:, :, 1] = x0, (1.0, x0, 0.0)[job]
    for step in range(n_coarse):
        fill_normals(normals[0], state, rng)
        fill_normals(normals[1], state, rng)
        weight = -math.expm1(-kappa * dt * (n_coarse - step - 0.5))
        for i in range(n):
            normals[2, i] = (normals[0, i] + normals[1, i]) * math.sqrt(0.5)
            out[2, i] += normals[2, i] ** 2 - 1
        for mirror in range(2):
            fine, coarse, sign = paths[mirror, 0], paths[mirror, 1], 1.0 - 2 * mirror
            _step(fine, normals[0], sign, dt / 2, cir, job, level, weight, rng)
            _step(fine, normals[1], sign, dt / 2, cir, job, level, weight, rng)
            if (
                job != BOND
            ):  # Its bias is of the second order already, and extrapolation adds to it.
                _step(coarse, normals[2], sign, dt, cir, job, level, weight, rng)
    for mirror in range(2):
        for i in range(n):
            a, b = paths[mirror, 0, 1, i], paths[mirror, 1, 1, i]
            if job == BOND:
                a = b = math.exp(-a)
            out[0, i] += (1 - 2 * a + b if job == BARRIER else 2 * a - b) / 2
            out[1, i] += paths[mirror, 0, 2, i]


@_compiled
def decision(out, half_steps, state, rng, drift, height, slope):
    """As `grids.decision`, whose bias needs no extrapolation.

    The controls are the martingales W and W**2 - t, stopped at the end of the last step.
    """
    n, n_steps = out.shape[1], 2 * half_steps
    dt, n_live = height / slope / n_steps, n
    w, normals, rows = np.zeros(n), np.empty(n), np.arange(n)
    is_live = np.ones((n, 2), np.bool_)
    for step in range(n_steps):
        t, n_kept = dt * step, 0
        old, new = height - slope * t, height - slope * (t + dt)
        fill_normals(normals[:n_live], state, rng)
        for k in range(n_live):
            i, later = rows[k], w[k] + math.sqrt(dt) * normals[k]
            for mirror in range(2):
                if is_live[i, mirror]:
                    sign = 1.0 - 2 * mirror
                    a, b = drift * t + sign * w[k], drift * (t + dt) + sign * later
                    up, down = 2 / dt * (old - a) * (new - b), 2 / dt * (old + a) * (new + b)
                    stays = abs(b) < new
                    if stays and min(up, down) < FAR:
                        far_side = math.exp(-max(up, down)) if max(up, down) < FAR else 0.0
                        stays = rng.random() > math.exp(-min(up, down)) + far_side
                    if not stays:
                        is_live[i, mirror] = False
                        out[0, i] += (t + dt / 2) / 2
                        out[1, i] += sign * later
                        out[2, i] += later * later - t - dt
            rows[n_kept], w[n_kept] = i, later
            n_kept += is_live[i, 0] or is_live[i, 1]
        n_live = n_kept
