"""Close in on the roughest point of a function, such as a jump or a kink, from samples alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stochproc.approximation.polynomials import EPSILON
from stochproc.support.arrays import Floats, Indices, Mask

Function = Callable[[Floats], Floats]

NOISIEST = 1e-8
"""The largest relative error that is put down to rounding in the user's formula."""
GAP = 8
"""Samples keep this many rounding errors away from a span's edges, where a jump may stand."""
# A fourth difference spans 4 of these 32 steps, so each look is 8 times closer than the last.
_GRID = np.linspace(0.0, 1.0, 33)[:, None]
# A fourth difference stands out if it is this many times the median one, and the rounding.
_PROMINENCE = 16
# If rounding x changes a function by more than this share, it is too steep there to be a kink.
_COARSEST = 1e-5


class Roughness(NamedTuple):
    """The roughest point in each of some intervals."""

    place: Floats
    """NaN where no point stands out."""
    doubt: Floats
    """About how far `place` may be off."""
    n_looks: Indices
    """In how many ever closer looks the point stood out."""
    is_break: Mask
    """Whether it did so until only rounding was left. A steep smooth function does not."""
    margin: Floats
    """How far from a break to sample, so as to be surely on one side of it."""


def roughest(function: Function, left: Floats, right: Floats, gap: Floats) -> Roughness:
    """Follow the largest fourth difference in each interval, down to a width of about `gap`.

    That finds a jump in the function or in one of its first three derivatives, and the edge of a
    stretch in which it has no value.
    """
    place, doubt, floor = np.full((3, len(left)), np.nan)
    n_looks, is_break = np.zeros(len(left), int), np.zeros(len(left), bool)
    live = np.flatnonzero(left < right)
    left, right, typical = left[live], right[live], None
    while len(live):
        x = left + (right - left) * _GRID
        values, step, column = function(x), (right - left) * _GRID[1], np.arange(len(live))
        is_lost = ~np.isfinite(values)
        values[is_lost] = 0
        size, rises = np.abs(values).max(axis=0), np.abs(np.diff(values, axis=0))
        if typical is None:  # The few largest values may lie beside a pole.
            typical = np.sort(np.abs(values), axis=0)[-4]
        is_border = is_lost[1:] != is_lost[:-1]
        has_border = is_border.any(axis=0)
        sharpest = np.where(has_border, is_border.argmax(axis=0), rises.argmax(axis=0))
        bends = np.abs(np.diff(values, 4, axis=0))
        first = np.where(has_border, np.clip(sharpest - 2, 0, len(bends) - 1), bends.argmax(axis=0))
        peak = bends[first, column]
        # Rounding x costs most on the steeper side. A jump may make two of the rises large.
        rounding = EPSILON * size + gap[live] / GAP * np.sort(rises, axis=0)[-3] / step
        stands_out = has_border | (peak > _PROMINENCE * np.maximum(_median(bends), rounding))
        is_last = stands_out & (right - left <= gap[live])

        weights = (bends / peak) ** 2
        centre = left + step * _total(weights * np.arange(2, 31)[:, None]) / _total(weights)
        edge = x[sharpest, column] / 2 + x[sharpest + 1, column] / 2
        seen = live[stands_out]
        place[seen] = np.where(is_last | has_border, edge, centre)[stands_out]
        doubt[seen] = np.where(is_last, step + EPSILON * np.abs(edge), step / 8)[stands_out]
        n_looks[seen] += 1
        is_faint = (n_looks[live] > 0) & ~stands_out & (rounding <= _COARSEST * typical)
        is_blurred = is_faint & (peak <= 4 * _PROMINENCE * rounding)
        is_break[live] = is_last | is_blurred | (is_faint & (peak <= NOISIEST * typical))
        floor[live[is_blurred]] = rounding[is_blurred]
        goes_on = stands_out & ~is_last
        left, right = x[first, column][goes_on], x[first + 4, column][goes_on]
        live, typical = live[goes_on], typical[goes_on]
    # The skirt of a smooth feature fades into rounding too, but not as a kink or a knot does.
    margin = np.zeros(len(place))
    if len(blurred := np.flatnonzero((floor > 0) & (n_looks > 1))):
        order, size = singularity(function, place[blurred], doubt[blurred])
        is_whole = (np.abs(order - 1) < 0.1) | (np.abs(order - 2) < 0.1)
        blurred = blurred[is_whole & (size < 16 * _PROMINENCE * floor[blurred])]
        margin[blurred] = 8 * doubt[blurred]
    for i in np.flatnonzero(is_break):  # People put their breaks at round numbers.
        place[i] = roundest(place[i] - doubt[i], place[i] + doubt[i])
    return Roughness(place, doubt, n_looks, is_break, margin)


def jumps(function: Function, x: Floats, values: Floats, least: float) -> Floats:
    """Return the jumps that stand out among samples, which have a column for each function.

    That takes far fewer calls than `roughest`. A jump by less than the share `least` is ignored.
    """
    change = np.abs(np.diff(values, axis=0))
    slope = np.full((len(x) + 1, values.shape[1]), np.inf)
    slope[1:-1] = change / np.diff(x)[:, None]
    is_steep = slope[1:-1] > 8 * np.minimum(slope[:-2], slope[2:])
    # Noise beside the start, as of (1 - exp(-x)) / x, is no jump.
    lasting = np.minimum((x[1:] - x[0]) / (x[-1] - x[0]) * 2**10, 1)[:, None]
    is_steep &= change * lasting > least * np.abs(values).max(axis=0)
    gap = np.flatnonzero(is_steep.any(axis=1))
    if not len(gap):
        return np.empty(0)
    column, rows = is_steep[gap].argmax(axis=1), np.arange(len(gap))
    before, after = values[gap, column], values[gap + 1, column]

    def is_after(at: Floats) -> Mask:
        here = function(at)[rows, column]
        return np.abs(here - after) < np.abs(here - before)

    left, right = bisect(x[gap], x[gap + 1], is_after)
    jump = np.abs(function(right) - function(left))[rows, column]
    return right[jump > change[gap, column] / 4]


def is_jagged(function: Function, left: Floats, right: Floats, least: Floats) -> Mask:
    """Whether the function jumps, or looks like noise, in each interval. A kink does neither.

    Fourth differences up to `least` do not count.
    """
    values = function(left + (right - left) * _GRID)
    rises, bends = np.diff(values, axis=0), np.abs(np.diff(values, 4, axis=0))
    # The fourth differences of a jump sum to 8 times its height, and those of noise to about 6.
    is_uneven = _total(bends) > 3 * _total(np.abs(rises - _median(rises)))
    return is_uneven & (bends.max(axis=0) > least)


def singularity(function: Function, place: Floats, width: Floats) -> tuple[Floats, Floats]:
    """Return the order p of a singularity ``|x - c|**p`` within `width` of `place`, and its size.

    A jump has order 0 and a kink order 1. The order is NaN where no one power holds over windows
    from 32 to 2,048 times the width.
    """
    steps = np.multiply.outer([32, 256, 2048], width)
    a, b, c, d, e = function(place + np.multiply.outer(np.arange(-2, 3), steps))
    # A fourth and a third difference: blind to a parabola, but not to an even or odd singularity.
    near, middle, far = np.abs(a - 4 * b + 6 * c - 4 * d + e) + np.abs(a - 2 * b + 2 * d - e)
    inner, outer = np.log2(middle / near) / 3, np.log2(far / middle) / 3
    order = np.where(np.abs(inner - outer) < 0.2, outer, np.nan)
    return order, near / 32**order / 8


def is_cusp(order: Floats) -> Mask:
    """Whether a singularity's order is clearly between a jump's and a kink's."""
    return (order > 0.1) & (order <= 0.95)


def roundest(low: float, high: float) -> float:
    """Return a number with the fewest digits from `low` to `high`."""
    if low <= 0 <= high:
        return 0.0
    middle = low / 2 + high / 2
    candidates = (float(f"{middle:.{digits}e}") for digits in range(17))
    return next((x for x in candidates if low <= x <= high), middle)


def _median(values: Floats) -> Floats:
    return np.sort(values, axis=0)[len(values) // 2]


def _total(values: Floats) -> Floats:
    """Sum each column term by term, so that it is rounded alike whatever stands beside it."""
    return np.cumsum(values, axis=0)[-1]


def bisect(
    left: Floats, right: Floats, is_after: Callable[[Floats], Mask]
) -> tuple[Floats, Floats]:
    """Narrow some brackets to neighbouring doubles, or by 64 bits."""
    for _ in range(64):
        middle = left + (right - left) / 2
        if np.all((middle == left) | (middle == right)):
            break
        after = is_after(middle)
        left, right = np.where(after, left, middle), np.where(after, middle, right)
    return left, right
