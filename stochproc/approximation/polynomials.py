"""Many small polynomials at once, one for each column of an array.

Only elementwise arithmetic is used. A matrix product may round a column differently according to
its neighbours, and a cell must come out the same whichever cells are built with it.
"""

import functools

import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats, Indices

EPSILON = float(np.finfo(np.float64).eps)


@functools.cache
def nodes(n: int) -> Floats:
    """Return a column of ``2 n - 1`` Chebyshev points in [0, 1]: `n` to fit at, the rest to test.

    The first `n` start with 1 and 0, and each is as far as can be from those before (Leja's
    order). That keeps `interpolate` stable, and makes any leading few of them good nodes too.
    """
    points = np.sin(np.linspace(0, np.pi / 2, 2 * n - 1)) ** 2
    ordered = [1.0]
    for _ in range(n - 1):
        distances = np.abs(points[::2, None] - ordered).prod(axis=1)
        ordered.append(points[2 * distances.argmax()])
    return np.concatenate([ordered, points[1::2]])[:, None]


def spread(left: Floats, right: Floats, fractions: Floats) -> Floats:
    """Return points at `fractions` of the way across each interval, with 0 and 1 on its edges."""
    return np.where(fractions == 1, right, left + (right - left) * fractions)


def interpolate(t: Floats, values: Floats, noise: ArrayLike, lowest_power: int = 0) -> Floats:
    """Return monomial coefficients, from `lowest_power` up, through the points of each column.

    Newton's form takes the points in turn, and stops once all are matched to within `noise`:
    terms that fit only rounding errors would spoil the derivatives.
    """
    n = len(t)
    residual = np.array(values, dtype=np.float64)
    product = t**lowest_power
    coefficients, basis = np.zeros((2, n + 1, *t.shape[1:]))
    basis[0] = 1
    for j in range(n):
        is_done = np.abs(residual[j:]).max(axis=0) <= noise
        if is_done.all():
            break
        weight = np.where(is_done, 0.0, residual[j] / product[j])
        coefficients[: j + 1] += weight * basis[: j + 1]
        residual[j:] -= weight * product[j:]
        product[j:] *= t[j:] - t[j]
        basis[1 : j + 2] = basis[: j + 1] - t[j] * basis[1 : j + 2]
        basis[0] *= -t[j]
    return np.concatenate([np.zeros((lowest_power, *t.shape[1:])), coefficients[:n]])


def evaluate(coefficients: Floats, t: Floats | float, columns: Indices | None = None) -> Floats:
    """Evaluate each column's polynomial at its own `t`, or that of ``columns[i]`` at ``t[i]``."""
    shape = coefficients.shape[1:] if columns is None else ()
    total = np.zeros(np.broadcast_shapes(np.shape(t), shape))
    for coefficient in coefficients[::-1]:
        total *= t
        total += coefficient if columns is None else coefficient[columns]
    return total


def least_size(fractions: Floats, values: Floats) -> Floats:
    """Estimate from below the least absolute value of each column of samples at `fractions`."""
    return _least(values[np.argsort(fractions[:, 0])])


def least_slope(fractions: Floats, x: Floats, values: Floats) -> Floats:
    """Estimate from below each column's least absolute slope. A jump does not inflate it."""
    order = np.argsort(fractions[:, 0])
    return _least(np.diff(values[order], axis=0) / np.diff(x[order], axis=0))


def median_slope(fractions: Floats, x: Floats, values: Floats) -> Floats:
    """Return each column's typical absolute slope. Neither a jump nor a peak changes it much."""
    order = np.argsort(fractions[:, 0])
    slopes = np.abs(np.diff(values[order], axis=0) / np.diff(x[order], axis=0))
    return np.sort(np.nan_to_num(slopes, nan=0.0, posinf=0.0), axis=0)[len(slopes) // 2]


def trimmed(coefficients: Floats) -> Floats:
    """Drop the powers above the first that no column uses."""
    return coefficients[: np.flatnonzero(coefficients.any(axis=1)).max(initial=1) + 1]


def _least(ordered: Floats) -> Floats:
    nearer = np.minimum(np.abs(ordered[1:]), np.abs(ordered[:-1]))
    return np.fmax(nearer - np.abs(np.diff(ordered, axis=0)), 0).min(axis=0)


def points_within(points: Floats, left: Floats, right: Floats) -> tuple[Floats, Indices]:
    """Return the sorted `points` that lie in each interval, and the index of that interval."""
    first = np.searchsorted(points, left)
    counts = np.maximum(np.searchsorted(points, right) - first, 0)
    owner = np.repeat(np.arange(len(left)), counts)
    return points[np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]], owner
