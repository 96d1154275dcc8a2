"""What one step says of the true path, in unit coordinates."""

import math
from typing import NamedTuple

import numpy as np

from stochproc.compiled.jit import (
    NEXT,
    Index,
    as_word,
    entry,
    has_entries,
    indices,
    inlined,
    kernel,
)
from stochproc.steppers.end_zone import typical_distance
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, Indices, Sides
from stochproc.transforms.kernels import Model

_AT_ONCE = np.uintp(8)


class StepArrays(NamedTuple):
    """`Steps` as kernels read them. A field that is one number is compiled as a constant."""

    times: Floats
    knots: Floats
    flowed: Floats | float
    """One number, of no meaning, if the path is held between knots."""
    radius: Floats | float
    error: Floats | float
    band: Sides | int
    n_steps: Indices
    dimensions: Floats
    """Those of the two ends: in one row, or in one for each path."""


def step_arrays(steps: Steps, times: Floats, flowed: Floats | None, ends: Floats) -> StepArrays:
    """Return counted steps as they were written, but with these times, flows and dimensions."""
    fields = steps.knots, 0.0 if flowed is None else flowed, steps.radius, steps.error, steps.band
    return StepArrays(times, *fields, np.asarray(steps.count), ends)


@inlined
def own_row(table: Floats, i: Index) -> Index:
    """Return the row for path i, in a table that has one for each path or one for all."""
    return np.uintp(i) * np.uintp(len(table) > 1)


@inlined
def end_side(steps: StepArrays, i: Index, j: Index) -> int:
    """Return -1 or +1 for an end step at the lower or upper end, and otherwise 0."""
    return entry(steps.band, i, j) if has_entries(steps.band) else 0


@inlined
def flow_end(steps: StepArrays, i: Index, j: Index) -> float:
    return entry(steps.flowed, i, j) if has_entries(steps.flowed) else steps.knots[i, j]


@inlined
def own_radius(steps: StepArrays, i: Index, j: Index) -> float:
    """Return a step's radius less the error that it inherits."""
    return entry(steps.radius, i, j) - entry(steps.error, i, j + NEXT)


@inlined
def first_after(stops: Floats, time: float) -> np.uintp:
    """Return the index of the first stop that is later than a time."""
    k, beyond = np.uintp(0), np.uintp(len(stops))
    while k < beyond:
        middle = (k + beyond) >> NEXT
        k, beyond = (middle + NEXT, beyond) if stops[middle] <= time else (k, middle)
    return k


@inlined
def on_stops(
    steps: StepArrays, i: Index, j: np.uintp, stops: Floats, k: np.uintp
) -> tuple[np.uintp, np.uintp]:
    """Find the first knot from j on that is not before stop k.

    Return it, and how many knots from there on lie each on the next stop.
    """
    times, beyond, n = steps.times, np.uintp(steps.n_steps[i]) + NEXT, np.uintp(0)
    while j < beyond and times[i, j] < stops[k]:
        j += NEXT
    most = min(beyond - j, np.uintp(len(stops)) - k)
    while n + _AT_ONCE <= most:
        unlike = np.uint64(0)
        for m in indices(_AT_ONCE):
            unlike |= as_word(times[i, j + n + m]) ^ as_word(stops[k + n + m])
        if unlike:
            break
        n += _AT_ONCE
    while n < most and times[i, j + n] == stops[k + n]:
        n += NEXT
    return j, n


@inlined
def hull(model: Model, steps: StepArrays, i: Index, j: Index) -> tuple[float, float]:
    """Return bounds that hold throughout a step. They may reach outside the domain."""
    radius, side = entry(steps.radius, i, j), end_side(steps, i, j)
    if side:
        if side < 0:
            return model.lowest, model.lowest + radius
        return model.highest - radius, model.highest
    start, flowed = steps.knots[i, j], flow_end(steps, i, j)
    low, high = start if start < flowed else flowed, start if start > flowed else flowed
    return low - radius, high + radius


@inlined
def end_step(
    model: Model, steps: StepArrays, i: Index, j: Index
) -> tuple[float, float, float, float]:
    """Return an end step's end, its dimension, and the distances of its start and its top."""
    is_lower = end_side(steps, i, j) < 0
    end = model.lowest if is_lower else model.highest
    dimension = steps.dimensions[own_row(steps.dimensions, i), 0 if is_lower else 1]
    return end, dimension, abs(steps.knots[i, j] - end), own_radius(steps, i, j)


@inlined
def end_step_value(model: Model, steps: StepArrays, i: Index, j: Index) -> float:
    """Return the one value that best stands for an end step."""
    end, dimension, start, top = end_step(model, steps, i, j)
    # Mean reversion lowers the top as a step goes on, from where it began to where the step ends.
    stop = abs(steps.knots[i, j + NEXT] - end)
    top = math.sqrt(top) * math.sqrt(stop) if start < stop < top else top
    distance = typical_distance(dimension, start, top) if dimension > 0 else start
    return end - end_side(steps, i, j) * distance


@kernel
def fill_hulls(model: Model, steps: StepArrays, low: Floats, high: Floats) -> None:
    for i in indices(low.shape[0]):
        last = steps.n_steps[i]
        for j in indices(last):
            low[i, j], high[i, j] = hull(model, steps, i, j)
        knot, error = steps.knots[i, last], entry(steps.error, i, last)
        low[i, last:], high[i, last:] = knot - error, knot + error


@kernel
def fill_end_steps(
    model: Model, steps: StepArrays, centre: Floats, low: Floats, high: Floats
) -> None:
    """Overwrite the entries for the rows whose first step is an end step."""
    first = np.uintp(0)
    for i in indices(len(centre)):
        if end_side(steps, i, first):
            centre[i] = end_step_value(model, steps, i, first)
            low[i], high[i] = hull(model, steps, i, first)
