"""Look for features of a function that are too brief for the samples of a fit to meet."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import recorded_steps
from stochproc.support.arrays import Floats, Mask

# Differences of this order vanish, to within this share, where samples are dense beside any wave.
_ORDER, _NEGLIGIBLE = 6, 1e-10
_PROMINENCE = 16
_MOST_STEPS = 2**15
# Its differences do not overflow.
_FOR_INFINITY = 1e300


def pulse_times(function: UserFunction, states: Floats, times: Floats) -> Floats | None:
    """Return those of many evenly spaced times around which the function is not smooth.

    That is None for a function of single numbers, which would take too long.
    """
    found = []
    for x in states:
        values = function.at_once(np.full(len(times), x) if function.reads_state else times, times)
        if values is None:
            return None
        size = max(values.max(), -values.min())
        if not np.isfinite(size):
            is_finite = np.isfinite(values)
            size = np.abs(values[is_finite]).max(initial=0)
            values[~is_finite] = _FOR_INFINITY
        bends = np.abs(np.diff(values, _ORDER))
        rough = np.flatnonzero(bends > _NEGLIGIBLE * size)
        if 2 * len(rough) > len(bends):
            rough = np.flatnonzero(bends > _PROMINENCE * np.median(bends))
        # The outermost times are at the middle of no difference.
        found += [times[rough + _ORDER // 2], times[:_ORDER], times[-_ORDER:]]
    return np.concatenate(found)


def steps_inside(function: UserFunction, states: Floats, times: Floats) -> Floats:
    """Return where, among some sorted times, any `Piecewise` that the function calls takes a step.

    The number of steps taken rises through a pulse, so bisection finds it however narrow it is,
    and whatever function of the time the `Piecewise` is given.
    """
    with recorded_steps() as calls:
        function.grid(states, times[:: 1 + len(times) // 16])
    if not calls:
        return np.empty(0)

    def count(x: ArrayLike, t: ArrayLike) -> ArrayLike:
        with recorded_steps() as calls:
            function.function(x, t)
        return sum(steps * np.sqrt(k + 1) for k, steps in enumerate(calls))

    counter = attrs.evolve(function, function=count)
    return _changes(lambda t: np.nansum(counter.grid(states, t), axis=1), times)


def _changes(label: Callable[[Floats], Floats], points: Floats) -> Floats:
    """Return the first point after each change of a step function between some points."""
    labels = label(points)
    left, right, before, after = points[:-1], points[1:], labels[:-1], labels[1:]
    for _ in range(64):
        left, right, before, after = np.array([left, right, before, after])[:, before != after]
        middle = left + (right - left) / 2
        if len(left) > _MOST_STEPS or np.all((middle == left) | (middle == right)):
            break
        here = label(middle)
        left, right = np.append(left, middle), np.append(middle, right)
        before, after = np.append(before, here), np.append(here, after)
    return np.sort(right[before != after])


def jumps_at(function: UserFunction, times: Floats, gap: Floats) -> Mask:
    """Whether a function of time jumps within `gap` of each time, if only for that instant."""
    values = function.along((times + np.outer(np.arange(-2, 3), gap)).ravel()).reshape(5, -1)
    outer_before, before, after, outer_after = np.abs(
        np.diff(np.clip(values, -_FOR_INFINITY, _FOR_INFINITY), axis=0)
    )
    rounding = 1e-13 * np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
    return np.asarray(np.maximum(before, after) > 8 * (outer_before + outer_after) + rounding)
