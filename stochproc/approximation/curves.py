"""Follow several functions of one variable with piecewise polynomials on common pieces."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from stochproc.approximation.polynomials import EPSILON, evaluate
from stochproc.support.arrays import Floats, Mask, quiet_underflow

N_TERMS = 10


Signal = Callable[[Floats], Floats]
"""From some times to a row of values for each."""

TOLERANCE = 1e-11
_MOST_OPEN, _MOST_PIECES = 600, 8192
# The most polynomials, of all columns together, that are tried at once. This bounds the memory.
_MOST_POLYNOMIALS = 2**15
# Off the middle, so that a kink at a round time does not hide on an edge.
_SPLIT = 0.4876543
# Where halving does not help, an error counts by the time it lasts, as a share of this much of
# the whole. So a singularity or a patch of noise takes few pieces.
_SHORT_SHARE = 2.0**-13
# Beside a pole, so must the change in the function, as a share of its usual size.
_POLE_SHARE = 2.0**-20
# An error counts less within this share of a piece from a break, where (1 - exp(-t)) / t is noise.
_END_SHARE = 2.0**-7
_END_DISTANCES = 2.0 ** -np.arange(11, 47, 4)
# A small value may be the difference of numbers of up to this size, and carry their rounding.
_CANCELLED = 1024.0

NODES, _TESTS = chebyshev.chebpts1(N_TERMS), chebyshev.chebpts2(N_TERMS + 1)
_POINTS = np.concatenate([NODES, _TESTS])
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, N_TERMS - 1))
_TO_POWERS = np.transpose(
    [np.pad(chebyshev.cheb2poly(np.eye(n + 1)[n]), (0, N_TERMS - 1 - n)) for n in range(N_TERMS)]
)
THROUGH_NODES = _TO_POWERS @ _TO_SERIES
"""From the values at the `NODES` to the coefficients of the powers."""


class Curves(NamedTuple):
    """Piecewise polynomials, with a column for each function.

    Piece i spans ``edges[i : i + 2]``, and ``coefficients[i, column]`` are its monomial
    coefficients in a variable that runs from -1 to 1 across it.
    """

    edges: Floats
    coefficients: Floats

    def at(self, points: ArrayLike, column: int = 0) -> Floats:
        """Return one column at some points. At an edge, the later piece counts."""
        x = np.asarray(points, dtype=np.float64)
        piece = np.searchsorted(self.edges[1:-1], x, "right")
        left, right = self.edges[piece], self.edges[piece + 1]
        with quiet_underflow():
            place = ((x - left) - (right - x)) / (right - left)
            return evaluate(self.coefficients[:, column].T, place, piece)


class Unresolved(Exception):
    """The functions need more pieces than one fit may have."""


class Fit(NamedTuple):
    """Curves, and which of their pieces hold something that no polynomial follows."""

    curves: Curves
    is_rough: Mask


def margin(at: ArrayLike, span: ArrayLike) -> Floats:
    """Return how far samples keep from a break, whose own value may be that of either side."""
    return np.maximum(8 * np.spacing(np.abs(at)), np.multiply(2.0**-46, span))


def inside(times: Floats, start: float, stop: float) -> Floats:
    """Move times to within the margins of a stretch."""
    first, last = (
        min(float(margin(end, stop - start)), (stop - start) / 2) for end in (start, stop)
    )
    return np.clip(times, start + first, stop - last)


def curves_through(edges: Floats, signal: Signal) -> Curves:
    """Return the polynomials through a signal's values on given pieces."""
    times = _spread(edges[:-1], edges[1:], NODES)
    return Curves(edges, _coefficients(signal(times.ravel()).reshape(*times.shape, -1)))


def fit(
    signal: Signal,
    edges: Floats,
    *,
    breaks: ArrayLike = (),
    witnesses: tuple[Floats, Floats] | None = None,
    scales: ArrayLike = 0.0,
    origin: float = 0.0,
    tolerance: float = TOLERANCE,
) -> Fit:
    """Split pieces until polynomials follow every column of a signal.

    The signal may jump at the `breaks`, and is not called within a margin of those or of the outer
    edges. `witnesses` are more times and values to agree with. An error counts against a column's
    size on the piece plus its entry in `scales`. The signal adds `origin` to each time, which
    costs digits.
    """
    ends, edges = np.union1d(edges[[0, -1]], breaks), np.union1d(edges, breaks)
    fitter = _PieceFitter(signal, ends, witnesses, np.asarray(scales), abs(origin), tolerance)
    left, right = edges[:-1], edges[1:]
    before = np.full(len(left), np.inf)
    most_open = min(_MOST_OPEN + 2 * len(left), _MOST_POLYNOMIALS // fitter.n_columns)
    done: list[tuple[Floats, Floats, Mask]] = []
    while len(left):
        if len(left) > most_open or sum(len(part[0]) for part in done) > _MOST_PIECES:
            raise Unresolved
        coefficients, error, swing = fitter.errors(left, right)
        width = right - left
        is_stuck = (error > before / 16) & (error * width <= _SHORT_SHARE * fitter.span)
        is_stuck &= swing * width <= _POLE_SHARE * fitter.span
        is_least = width <= 128 * margin(fitter.origin + np.abs(right), fitter.span / 8)
        is_done = (error <= 1) | is_stuck | is_least
        done.append((left[is_done], coefficients[is_done], ~(error <= 1)[is_done]))
        left, right, before = left[~is_done], right[~is_done], np.repeat(error[~is_done], 2)
        middle = left + _SPLIT * (right - left)
        left, right = np.ravel([left, middle], "F"), np.ravel([middle, right], "F")
    left, coefficients, is_rough = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(left)
    return Fit(Curves(np.append(left[order], edges[-1]), coefficients[order]), is_rough[order])


class _PieceFitter:
    """Fits pieces, and measures each one's error as a multiple of what is allowed."""

    def __init__(
        self,
        signal: Signal,
        ends: Floats,
        witnesses: tuple[Floats, Floats] | None,
        scales: Floats,
        origin: float,
        tolerance: float,
    ) -> None:
        self.span, self.origin = float(ends[-1] - ends[0]), origin
        self._signal, self._ends, self._tolerance = signal, ends, tolerance
        distances = np.concatenate([-_END_DISTANCES, _END_DISTANCES]) * self.span
        times = np.append(ends[:, None] + distances, ends[0] + _SPLIT * self.span)
        times = times[(ends[0] < times) & (times < ends[-1])]
        times = self._inside(times, times)
        values = signal(times)
        # Most of these times are near a break, where a pole may be, but the last is not.
        self._usual = np.abs(values[-1]) + scales + np.abs(values).min(axis=0)
        self._usual[self._usual == 0] = np.inf
        if witnesses is not None:
            is_clear = self._inside(witnesses[0], witnesses[0]) == witnesses[0]
            times = np.append(times, witnesses[0][is_clear])
            values = np.concatenate([values, witnesses[1][is_clear]])
        self._times, self._values, self.n_columns = times, values, values.shape[1]
        rounding = 16 * EPSILON * np.minimum(np.abs(values).max(axis=0), _CANCELLED)
        self._floor = tolerance * scales + rounding + np.finfo(float).tiny

    def errors(self, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients, the error and the relative change of some pieces, in order."""
        width, count = right - left, len(left)
        times = self._inside(_spread(left, right, _POINTS), left[:, None])
        values = self._signal(times.ravel()).reshape(*times.shape, -1)
        at_nodes = values[:, :N_TERMS]
        coefficients = _coefficients(at_nodes)
        spans = np.ptp(at_nodes, axis=1)
        grain = np.spacing(self.origin + np.maximum(np.abs(left), np.abs(right)))
        allowed = self._floor + self._tolerance * np.abs(at_nodes).max(axis=1)
        allowed += np.minimum(8 * grain / width, 1 / 64)[:, None] * spans

        holder = np.searchsorted(left, self._times, "right") - 1
        is_held = (holder >= 0) & (self._times < right[holder])
        piece = np.append(np.repeat(np.arange(count), len(_TESTS)), holder[is_held])
        at = np.append(times[:, N_TERMS:], self._times[is_held])
        wanted = np.concatenate([*values[:, N_TERMS:], self._values[is_held]])
        powers = np.vander(2 * (at - left[piece]) / width[piece] - 1, N_TERMS, increasing=True)
        found = np.einsum("pcn,pn->pc", coefficients[piece], powers)
        start, stop = self._stretch(left[piece])
        share = np.minimum(np.minimum(at - start, stop - at) / (_END_SHARE * width[piece]), 1)
        error = np.zeros(count)
        np.maximum.at(error, piece, share * (np.abs(found - wanted) / allowed[piece]).max(axis=1))
        return coefficients, error, (spans / self._usual).max(axis=1)

    def _stretch(self, times: Floats) -> tuple[Floats, Floats]:
        index = np.searchsorted(self._ends[1:-1], times, "right")
        return self._ends[index], self._ends[index + 1]

    def _inside(self, times: Floats, holders: Floats) -> Floats:
        start, stop = self._stretch(holders)
        first, last = (
            np.minimum(margin(self.origin + np.abs(end), self.span), (stop - start) / 2)
            for end in (start, stop)
        )
        return np.clip(times, start + first, stop - last)


def _spread(left: Floats, right: Floats, points: Floats) -> Floats:
    return left[:, None] + (right - left)[:, None] * (1 + points) / 2


def _coefficients(values: Floats) -> Floats:
    """Go from (piece, node, column) to (piece, column, power). A constant stays exact."""
    series = _TO_SERIES @ (values - values[:, :1])
    # Terms that are mere rounding would spoil the derivative of a line.
    series[np.abs(series) < 2 * EPSILON * np.abs(values).max(axis=1, keepdims=True)] = 0
    powers = _TO_POWERS @ series
    powers[:, 0] += values[:, 0]
    return np.ascontiguousarray(powers.transpose(0, 2, 1))
