"""Find from samples where functions of time jump, have a kink, or change their kind."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from stochproc.approximation.curves import TOLERANCE, Fit, Signal, bisect, fit, inside, margin
from stochproc.support.arrays import Floats, Mask

Reading = Callable[[Floats], tuple[Floats, Mask]]
"""From some times to a row of finite values for each, and a row of flags that tell its kind."""

_GOLDEN = (math.sqrt(5) - 1) / 2


class _Change(Exception):
    """The flags at the time in `args` differ from those at the start."""


def smooth_stretches(read: Reading, start: float, stop: float, n_witnesses: int) -> list[Floats]:
    """Cut a window at its breaks, and return the edges of polynomial pieces between each two.

    The last stretch ends before `stop` if the flags change.
    """
    first = inside(np.array([start]), start, stop)
    kind = read(first)[1]

    def differs(times: Floats) -> Mask:
        return np.asarray((read(times)[1] != kind).any(axis=1))

    def signal(times: Floats) -> Floats:
        values, flags = read(times)
        if (is_other := (flags != kind).any(axis=1)).any():
            raise _Change(times[is_other].min())
        return values

    while not is_instant(start, stop):
        try:
            return _stretches(signal, start, stop, n_witnesses)
        except _Change as change:
            found = bisect(first, np.array(change.args), differs)
            stop = float(_tidy(found[1], found[1][0] - start)[0])
            first = inside(np.array([start]), start, stop)
            kind = read(first)[1]
    return [np.array([start, stop])]


def is_instant(start: float, stop: float) -> bool:
    """Whether a stretch holds too few doubles for anything to be told apart in it."""
    return stop - start <= 4096 * math.ulp(max(abs(start), abs(stop), 1e-280))


def _stretches(signal: Signal, start: float, stop: float, n_witnesses: int) -> list[Floats]:
    span = stop - start
    # The even ones avoid round times. The graded ones serve paths that live for a short while.
    even = (np.arange(n_witnesses) + _GOLDEN) / n_witnesses
    graded = 2.0 ** -(4 + 24 * even[:: max(1, n_witnesses // 192)])
    times = np.unique(inside(start + span * np.append(even, graded), start, stop))
    values = signal(times)
    window, breaks = np.array([start, stop]), _tidy(_jumps(signal, times, values), span)
    fitted = fit(signal, window, breaks=breaks, witnesses=(times, values))
    sizes = np.abs(values).max(axis=0) + np.finfo(float).tiny
    if len(more := _corners(signal, fitted, np.union1d(window, breaks), sizes)):
        breaks = np.union1d(breaks, _tidy(more, span))
        fitted = fit(signal, window, breaks=breaks, witnesses=(times, values))
    edges = fitted.curves.edges
    cuts = np.searchsorted(edges, np.union1d(window, breaks))
    return [edges[i : j + 1] for i, j in itertools.pairwise(cuts)]


def _jumps(signal: Signal, times: Floats, values: Floats) -> Floats:
    """Return the jumps that stand out among the samples. That takes far fewer calls than a fit."""
    change = np.abs(np.diff(values, axis=0))
    slope = np.pad(change / np.diff(times)[:, None], ((1, 1), (0, 0)), constant_values=np.inf)
    is_steep = slope[1:-1] > 8 * np.minimum(slope[:-2], slope[2:])
    # Noise beside the start, as of (1 - exp(-t)) / t, is no jump.
    lasting = np.minimum((times[1:] - times[0]) / (times[-1] - times[0]) * 2**10, 1)[:, None]
    is_steep &= change * lasting > 1e3 * TOLERANCE * np.abs(values).max(axis=0)
    gap = np.flatnonzero(is_steep.any(axis=1))
    if not len(gap):
        return np.empty(0)
    column, rows = is_steep[gap].argmax(axis=1), np.arange(len(gap))
    before, after = values[gap, column], values[gap + 1, column]

    def is_after(t: Floats) -> Mask:
        here = signal(t)[rows, column]
        return np.abs(here - after) < np.abs(here - before)

    left, right = bisect(times[gap], times[gap + 1], is_after)
    jump = np.abs(signal(right) - signal(left))[rows, column]
    return right[jump > change[gap, column] / 4]


def _corners(signal: Signal, fitted: Fit, ends: Floats, sizes: Floats) -> Floats:
    """Return, for each run of rough pieces, the time at which one smooth branch gives way."""
    edges, rough = fitted.curves.edges, np.flatnonzero(fitted.is_rough)
    if not len(rough):
        return np.empty(0)
    runs = np.split(rough, np.flatnonzero(np.diff(rough) > 1) + 1)
    piece = np.array([run[np.diff(edges)[run].argmin()] for run in runs])
    left, right = edges[piece], edges[piece + 1]
    room = 3 * (right - left) + margin(right, ends[-1] - ends[0])
    is_clear = np.searchsorted(ends, left - room) == np.searchsorted(ends, right + room)
    left, right = left[is_clear], right[is_clear]
    if not len(left):
        return left

    def branch(edge: Floats, step: Floats) -> Signal:
        """Continue the parabola through three points outside the piece."""
        here, near, far = (signal(edge + k * step) for k in range(3))

        def continued(t: Floats) -> Floats:
            s = ((t - edge) / step)[:, None]
            return here + s * (near - here + (s - 1) * (far - 2 * near + here) / 2)

        return continued

    earlier, later = branch(left, left - right), branch(right, right - left)

    def is_after(t: Floats) -> Mask:
        here = signal(t)
        gain = (np.abs(here - earlier(t)) - np.abs(here - later(t))) / sizes
        return np.asarray(gain.sum(axis=1) > 0)

    return bisect(left, right, is_after)[1]


def _tidy(times: Floats, span: float) -> Floats:
    """Round each time that is within half a margin of a short decimal, as users write them."""
    digits = 10 - math.floor(math.log10(max(span, np.abs(times).max(initial=0) / 100)))
    short = np.array([round(time, digits) + 0.0 for time in times.tolist()])
    return np.unique(np.where(np.abs(short - times) <= margin(times, span) / 2, short, times))
