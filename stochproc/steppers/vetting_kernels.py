"""The rules for a step, compiled without branches, since they run on every step of every path."""

import math

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import (
    NEXT,
    Index,
    as_word,
    entry,
    finite_max,
    greater,
    has_entries,
    indices,
    inlined,
    kernel,
    subroutine,
)
from stochproc.steppers.step_kernels import (
    StepArrays,
    end_side,
    first_after,
    flow_end,
    hull,
    on_stops,
    own_row,
)
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model

ROUNDING = 1e-12
FAULTS = (
    "a count that is negative or over K",
    "steps that do not start at batch.time",
    "steps that do not start at batch.z",
    "a step across one of course.stops",
    "times that decrease or are NaN",
    "a time beyond the horizon",
    "a knot or a flow that is not finite",
    "a radius or an error that is not finite",
    "a negative radius or error",
    "a knot outside the domain",
    "a knot beyond a passage level",
    "a step from a knot at which the path had stopped",
    "a jump wider than radius + error, or an end step with a knot outside its zone",
    "noise wider than noise_radius",
)
"""What each bit of a kernel's result stands for."""
_FIRST_OF_STEP = 4
# Added to the bits of a positive number, this carries into the sign if the number is not finite.
_EXPONENT_UNIT = np.uint64(2**52)
_Limits = tuple[float, float, float, float, float]


@inlined
def _limits_of(all_limits: Floats, i: Index) -> _Limits:
    """Return a path's two ends, its two levels and its horizon."""
    row = all_limits[own_row(all_limits, i)]
    return row[0], row[1], row[2], row[3], row[4]


@inlined
def _faults_of_row(steps: StepArrays, ends: Floats, stops: Floats, i: Index) -> int:
    """Check where a row starts, and that it misses no stop. Move `ends` to its last knot."""
    if not 0 <= steps.n_steps[i] < steps.times.shape[1]:
        return 1
    time, last = ends[0, i], np.uintp(steps.n_steps[i])
    faults = (steps.times[i, 0] != time) << 1 | (steps.knots[i, 0] != ends[1, i]) << 2
    ends[0, i], ends[1, i] = steps.times[i, last], steps.knots[i, last]
    j, k = NEXT, first_after(stops, time)
    while k < len(stops):
        j, n = on_stops(steps, i, j, stops, k)
        if not n:
            return faults | (j <= last and steps.times[i, j] > stops[k]) << 3
        j, k = j + n, k + n
    return faults


@inlined
def _rules(
    steps: StepArrays,
    noise: Floats | float,
    limits: _Limits,
    widest: float,
    side: int,
    i: Index,
    j: Index,
) -> tuple[bool, ...]:
    """Tell whether a step keeps each rule, in the order of `FAULTS`. `side` is its `band`."""
    lowest, highest, lower, upper, horizon = limits
    opening, closing = steps.times[i, j], steps.times[i, j + NEXT]
    start, stop, flowed = steps.knots[i, j], steps.knots[i, j + NEXT], flow_end(steps, i, j)
    radius, error = entry(steps.radius, i, j), entry(steps.error, i, j + NEXT)
    jump = stop - flowed
    if side:
        jump = greater(start, stop) - lowest if side < 0 else highest + greater(-start, -stop)
    return (
        closing >= opening,
        closing <= horizon,
        abs(stop) + (abs(flowed) if has_entries(steps.flowed) else 0.0) < math.inf,
        abs(radius + error) < math.inf,
        (radius >= 0) & (error >= 0),
        (stop >= lowest) & (stop <= highest),
        (stop >= lower) & (stop <= upper),
        (start > lower) & (start < upper) & (opening < horizon),
        abs(jump) <= _widest_jump(radius, error, stop),
        abs(entry(noise, i, j)) <= widest if has_entries(noise) else True,
    )


@inlined
def _widest_jump(radius: float, error: float, stop: float) -> float:
    return radius + error + ROUNDING * (radius + abs(stop))


@inlined
def _doubt(
    steps: StepArrays, noise: Floats | float, limits: _Limits, widest: float, i: Index, j: Index
) -> np.int64:
    """Return a negative number unless a step surely keeps the rules, as no end step and no last.

    Its start is the end of such a step, or else is one from which the loop let it go on. Its time
    is before that of the last. Signs of margins are far quicker to join than comparisons are.
    """
    lowest, highest, lower, upper, _ = limits
    stop, duration = steps.knots[i, j + NEXT], steps.times[i, j + NEXT] - steps.times[i, j]
    radius, error = entry(steps.radius, i, j), entry(steps.error, i, j + NEXT)
    spare = _widest_jump(radius, error, stop) - abs(stop - flow_end(steps, i, j))
    signs = as_word(duration) | as_word(radius) | as_word(error) | as_word(spare)
    floor, depth = 0.0 + max(lowest, lower), 0.0 - min(highest, upper)  # Neither is then -0.0.
    signs |= ~(as_word(floor - stop) & as_word(depth + stop))
    if has_entries(noise):
        signs |= as_word(widest - abs(entry(noise, i, j)))
        spare += entry(noise, i, j)
    return np.int64(signs | (as_word(abs(duration + spare)) + _EXPONENT_UNIT))


@subroutine
def _faults_of_steps(
    steps: StepArrays,
    noise: Floats | float,
    limits: _Limits,
    widest: float,
    i: Index,
    is_sound: bool | np.bool_,
) -> int:
    """Check one row. If its inner steps are sound, only its last step and end steps are left."""
    faults, n_steps = 0, np.uintp(steps.n_steps[i])
    first = n_steps - NEXT if is_sound and n_steps else np.uintp(0)
    sides = np.int8(0)
    for j in indices(first):
        sides |= np.int8(end_side(steps, i, j))
    for j in range(np.uintp(0) if sides else first, n_steps):
        side = end_side(steps, i, j)
        if side or j >= first:
            kept = _rules(steps, noise, limits, widest, side, i, j)
            is_kept = kept[0] & kept[1] & kept[2] & kept[3] & kept[4]
            if not is_kept & kept[5] & kept[6] & kept[7] & kept[8] & kept[9]:
                for rule, is_kept in enumerate(kept):
                    faults |= (not is_kept) << (_FIRST_OF_STEP + rule)
    return faults


@kernel
def faults_in_turn(
    steps: StepArrays,
    ends: Floats,
    stops: Floats,
    noise: Floats | float,
    all_limits: Floats,
    widest: float,
) -> int:
    faults = 0
    for i in indices(len(steps.n_steps)):
        fault, limits = _faults_of_row(steps, ends, stops, i), _limits_of(all_limits, i)
        if fault:
            return fault
        doubt = np.int64(0)
        for j in indices(max(steps.n_steps[i] - 1, 0)):
            doubt |= _doubt(steps, noise, limits, widest, i, j)
        faults |= _faults_of_steps(steps, noise, limits, widest, i, doubt >= 0)
    return faults


@kernel
def faults_abreast(
    steps: StepArrays,
    ends: Floats,
    stops: Floats,
    noise: Floats | float,
    all_limits: Floats,
    widest: float,
    doubts: NDArray[np.int64],
) -> int:
    faults, limits = 0, _limits_of(all_limits, 0)
    for j in indices(steps.times.shape[1] - 2):
        for i in indices(len(doubts)):
            past_inner = np.intp(j) + 1 - steps.n_steps[i]
            doubts[i] |= past_inner & _doubt(steps, noise, limits, widest, i, j)
    for i in indices(len(doubts)):
        fault = _faults_of_row(steps, ends, stops, i)
        if fault:
            return fault
        faults |= _faults_of_steps(steps, noise, limits, widest, i, doubts[i] >= 0)
    return faults


@kernel
def span(model: Model, steps: StepArrays) -> tuple[float, float, float, float]:
    """Return the least and the greatest point that the steps may reach, and then that knots do."""
    depth = high = least = most = -math.inf
    for i in indices(len(steps.n_steps)):
        for j in indices(steps.n_steps[i]):
            (bottom, top), knot = hull(model, steps, i, j), steps.knots[i, j + NEXT]
            depth, high = finite_max(-bottom, depth), finite_max(top, high)
            least, most = finite_max(-knot, least), finite_max(knot, most)
    return -greater(depth, least), greater(high, most), -least, most
