"""Tensor cubic B-splines f, the generator applied to them, and least squares on both.

The coordinates are the time, the state x and, with a running extreme, the gap ``g(extreme) -
g(x)``. The polynomial g is monotone, and flat at each wall so that a wall does not push the gap.
Beyond its outer edges a spline is constant along that axis.
"""

import math
from typing import NamedTuple

import numpy as np

from stochproc.compiled.jit import NEXT, Index, indices, inlined, kernel, multiply_add, on_stack
from stochproc.support.arrays import Floats, Indices

# The weight of the coefficients' second differences, in paths. It settles what no data do.
_SMOOTHING = 3e-3
_RIDGE = 1e-12


class Axis(NamedTuple):
    """The B-splines along one coordinate."""

    edges: Floats
    pieces: Floats
    """For each interval and each power of the share of it, a number for each of four splines."""


class Spline(NamedTuple):
    """A basis. Its coefficients run through time first, then the gap, and then the state."""

    state: Axis
    gap: Axis
    """It has no intervals if there is no extreme."""
    time: Axis
    gauge: Floats
    """The four coefficients of g, from the constant up."""
    offsets: Indices
    """How far each coefficient that counts at a point lies beyond the first that does."""


class Points(NamedTuple):
    """Places at which ``weight * (pace * df/dt + drift * f' + noise**2 / 2 * f'' - rate * f)`` is
    wanted. The primes are derivatives in the state, with the extreme held."""

    rows: Indices
    t: Floats
    x: Floats
    gap: Floats
    weight: Floats
    drift: Floats
    noise: Floats
    rate: Floats
    pace: float = 1.0


def values_at(t: Floats, x: Floats, gap: Floats, weight: Floats) -> Points:
    """Return points, a row for each, at which ``weight * f`` is wanted."""
    given, zeros = np.array([t, x, gap, weight]), np.zeros(len(t))
    return Points(np.arange(len(t)), *given, zeros, zeros, zeros - 1, 0.0)  # type: ignore[call-arg]


def axis_on(edges: Floats, is_flat: tuple[bool, bool]) -> Axis:
    """Return the splines on some intervals, by de Boor's recurrence, with no slope at flat ends."""
    n, knots, widths = len(edges) - 1, _knots(edges), np.diff(edges)[:, None, None]
    pieces = np.zeros((n, 4, 1))
    pieces[:, 0] = 1
    for degree in range(1, 4 if n else 0):
        first = np.arange(n)[:, None, None] + np.arange(4 - degree, 4)
        low, high = knots[first], knots[first + degree]
        rising = pieces * ((edges[:-1, None, None] - low) / (high - low))
        rising[:, 1:] += pieces[:, :-1] * (widths / (high - low))
        falling, pieces = pieces - rising, np.zeros((n, 4, degree + 1))
        pieces[..., 1:] = rising
        pieces[..., :-1] += falling
    for outer, inner, merges in (0, 1, is_flat[0]), (-1, -2, is_flat[1]):
        if merges and n:
            pieces[outer, :, inner] += pieces[outer, :, outer]
            pieces[outer, :, outer] = 0
    return Axis(edges, pieces)


def spline_on(state: Axis, gap: Axis, time: Axis, gauge: Floats) -> Spline:
    """Return the product of three axes."""
    shape = tuple(_n_splines(axis) for axis in (state, gap, time))
    offsets = np.arange(math.prod(shape)).reshape(shape)[:4, :4, :4].flatten()
    return Spline(state, gap, time, gauge, offsets)


def n_coefficients(spline: Spline) -> int:
    return math.prod(_n_splines(axis) for axis in spline[:3])


def sums(spline: Spline, coefficients: Floats, points: Points, n_rows: int) -> Floats:
    """Return the sum over each row's points, with a column for each row of `coefficients`."""
    totals = np.zeros((n_rows, len(coefficients)))
    add_sums(spline, coefficients, points, totals)
    return totals


def least_squares(spline: Spline, data: Points, targets: Floats, roots: Points) -> Floats:
    """Return coefficients for each column of `targets`: f meets those at `data`, and 0 at `roots`.

    The normal equations are banded. No BLAS solves them, as its last bits depend on its threads.
    """
    n, width = n_coefficients(spline), spline.offsets[-1] + 1
    band, sides = np.zeros((n + width, width)), np.zeros((targets.shape[1], n + width))
    _add_squares(spline, data, targets, band, sides)
    _add_squares(spline, roots, targets[:0], band, sides)
    stride, weight = n, _SMOOTHING * np.mean(data.weight**2)
    for axis in spline[:3]:
        stride //= (size := _n_splines(axis))
        if size > 1:
            knots = _knots(axis.edges)
            steps = knots[4:-1] - knots[1:-4]  # Between Greville's abscissae, but for a factor.
            share = steps[1:] / (steps[:-1] + steps[1:])
            bend = share[:, None], -np.ones((size - 2, 1)), 1 - share[:, None]
            along = band[:n].reshape(-1, size, stride, width)
            for p, q in (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2):
                along[:, p : size - 2 + p, :, (q - p) * stride] += weight * bend[p] * bend[q]
    band[:, 0] *= 1 + _RIDGE
    _solve(band, sides, n, np.empty(width))
    return sides[:, :n].copy()


def _knots(edges: Floats) -> Floats:
    return np.concatenate([edges[[0, 0, 0]], edges, edges[[-1, -1, -1]]])


def _n_splines(axis: Axis) -> int:
    return len(axis.pieces) + 3 if len(axis.pieces) else 1


@inlined
def _basis(axis: Axis, at: float, out: Floats) -> int:
    """Write the four splines that count at a point, and two derivatives. Return the first."""
    edges, pieces, k = axis.edges, axis.pieces, 0
    inside = min(max(at, edges[0]), edges[len(pieces)])
    for edge in indices(len(pieces)):
        k += edges[edge] <= inside
    j = np.uintp(k - 1)
    per_width = 1 / (edges[k] - edges[j])
    u, scale = (inside - edges[j]) * per_width, per_width if inside == at else 0.0
    for b in range(4):
        c0, c1, c2, c3 = pieces[j, 0, b], pieces[j, 1, b], pieces[j, 2, b], pieces[j, 3, b]
        out[0, b] = multiply_add(multiply_add(multiply_add(c3, u, c2), u, c1), u, c0)
        out[1, b] = multiply_add(multiply_add(3 * c3, u, 2 * c2), u, c1) * scale
        out[2, b] = multiply_add(6 * c3, u, 2 * c2) * scale * scale
    return k - 1


@inlined
def _terms(spline: Spline, points: Points, i: Index, terms: Floats) -> int:
    """Write what each coefficient adds at a point, in the order of `offsets`. Return the first."""
    in_t, in_x, in_gap = on_stack(0.0, 3, 4), on_stack(0.0, 3, 4), on_stack(0.0, 3, 4)
    x, weight, n_times = points.x[i], points.weight[i], len(spline.time.pieces) + 3
    drift, half = weight * points.drift[i], weight * points.noise[i] * points.noise[i] / 2
    pace, rate = weight * points.pace, weight * points.rate[i]
    first_t, first = _basis(spline.time, points.t[i], in_t), _basis(spline.state, x, in_x)
    if not len(spline.gap.pieces):
        for b in range(4):
            moved = drift * in_x[1, b] + half * in_x[2, b] - rate * in_x[0, b]
            for a in range(4):
                terms[4 * b + a] = moved * in_t[0, a] + pace * in_x[0, b] * in_t[1, a]
        return first * n_times + first_t
    g1, g2, g3 = spline.gauge[1], spline.gauge[2], spline.gauge[3]
    slope, bend = -(g1 + x * (2 * g2 + 3 * g3 * x)), -(2 * g2 + 6 * g3 * x)
    first = first * (len(spline.gap.pieces) + 3) + _basis(spline.gap, points.gap[i], in_gap)
    for k in range(4):
        level, rise = in_gap[0, k], slope * in_gap[1, k]
        own = drift * rise + half * (slope * slope * in_gap[2, k] + bend * in_gap[1, k])
        for b in range(4):
            moved = (own - rate * level) * in_x[0, b] + half * level * in_x[2, b]
            moved += (drift * level + 2 * half * rise) * in_x[1, b]
            value = pace * level * in_x[0, b]
            for a in range(4):
                terms[16 * b + 4 * k + a] = moved * in_t[0, a] + value * in_t[1, a]
    return first * n_times + first_t


@kernel
def add_sums(spline: Spline, coefficients: Floats, points: Points, totals: Floats) -> None:
    """Add each point, in order, to the first columns of its row of `totals`."""
    terms, one, two, three = on_stack(0.0, 64), np.uintp(1), np.uintp(2), np.uintp(3)
    for i in indices(len(points.rows)):
        first = _terms(spline, points, i, terms)
        for column in indices(len(coefficients)):
            s0 = s1 = s2 = s3 = 0.0
            for run in indices(len(spline.offsets) // 4):
                j = np.uintp(4) * run
                k = np.uintp(first + spline.offsets[j])
                s0 = multiply_add(terms[j], coefficients[column, k], s0)
                s1 = multiply_add(terms[j + one], coefficients[column, k + one], s1)
                s2 = multiply_add(terms[j + two], coefficients[column, k + two], s2)
                s3 = multiply_add(terms[j + three], coefficients[column, k + three], s3)
            totals[np.uintp(points.rows[i]), column] += (s0 + s1) + (s2 + s3)


@kernel
def _add_squares(
    spline: Spline, points: Points, targets: Floats, band: Floats, sides: Floats
) -> None:
    """Add to the normal equations, whose entry (k, k + j) is ``band[k, j]``."""
    terms, offsets = on_stack(0.0, 64), spline.offsets
    for i in indices(len(points.rows)):
        first = _terms(spline, points, i, terms)
        for p in indices(len(offsets)):
            term, offset = terms[p], offsets[p]
            if term:
                k = np.uintp(first + offset)
                for q in range(p, np.uintp(len(offsets))):
                    band[k, np.uintp(offsets[q] - offset)] += term * terms[q]
                for column in indices(len(sides) if len(targets) else 0):
                    sides[column, k] += term * targets[i, column]


@kernel
def _solve(band: Floats, sides: Floats, n: int, pivot: Floats) -> None:
    """Solve n equations in place by Gaussian elimination. The arrays have a band's room beyond."""
    width = np.uintp(len(pivot))
    for k in indices(n):
        for j in indices(width):
            pivot[j] = band[k, j]
        for j in range(NEXT, width):
            share = pivot[j] / pivot[0]
            for q in indices(width - j):
                band[k + j, q] -= share * pivot[j + q]
            for column in indices(len(sides)):
                sides[column, k + j] -= share * sides[column, k]
    for column in indices(len(sides)):
        for back in indices(n):
            row = np.uintp(n - 1) - back
            rest = sides[column, row]
            for j in range(NEXT, width):
                rest -= band[row, j] * sides[column, row + j]
            sides[column, row] = rest / band[row, 0]
