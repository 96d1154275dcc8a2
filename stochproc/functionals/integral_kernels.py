"""Adding up areas. Each path's steps are added in order, so the cut into blocks changes no bit.

A path's row holds its three totals, the number of dates that it has passed, and then the three
totals at each date. Dates are sorted, measured from the start of the course, and end with infinity.
"""

import numpy as np

from stochproc.compiled.jit import NEXT, Index, entry, has_entries, indices, inlined, kernel
from stochproc.steppers.step_kernels import StepArrays, end_side, end_step_value, flow_end, hull
from stochproc.support.arrays import Floats, Indices
from stochproc.transforms.kernels import LINE, SQUARE, TABLE, Model, StateReader, read_state

N_PASSED, RECORDS = 3, 4
# A step that lasts under this many squared radii, as under a strong drift, is about a line.
_BRIEF = 0.1

_Triple = tuple[float, float, float]


@kernel
def integrate_in_turn(
    model: Model, memo: Floats, steps: StepArrays, dates: Floats, state: Floats
) -> None:
    for i in indices(len(state)):
        if model.shape == SQUARE:
            _add_path((model, SQUARE, memo), steps, i, dates, state)
        elif model.shape == LINE:
            _add_path((model, LINE, memo), steps, i, dates, state)
        else:
            _add_path((model, TABLE, memo), steps, i, dates, state)


@inlined
def _add_path(
    reader: StateReader, steps: StepArrays, i: Index, dates: Floats, state: Floats
) -> None:
    totals, date = (state[i, 0], state[i, 1], state[i, 2]), dates[np.uintp(state[i, N_PASSED])]
    x = read_state(reader, steps.knots[i, 0])
    for j in indices(steps.n_steps[i]):
        heights, x = _step_heights(reader, steps, i, j, x)
        opening, closing = steps.times[i, j], steps.times[i, j + NEXT]
        while date <= closing:
            _record(state, i, totals, heights, date - opening)
            date = dates[np.uintp(state[i, N_PASSED])]
        totals = _added(totals, heights, closing - opening)
    state[i, 0], state[i, 1], state[i, 2] = totals


@inlined
def _added(totals: _Triple, heights: _Triple, duration: float) -> _Triple:
    value, lower, upper = totals
    mean, least, most = heights
    return value + duration * mean, lower + duration * least, upper + duration * most


@inlined
def _record(state: Floats, i: Index, totals: _Triple, heights: _Triple, elapsed: float) -> None:
    """Note the totals at the path's next date, which is `elapsed` into a step."""
    k = RECORDS + 3 * np.intp(state[i, N_PASSED])
    so_far = _added(totals, heights, elapsed) if elapsed > 0 else totals
    state[i, k], state[i, k + 1], state[i, k + 2] = so_far
    state[i, N_PASSED] += 1


@kernel
def integrate_abreast(
    model: Model, memo: Floats, steps: StepArrays, value: Floats, lower: Floats, upper: Floats
) -> None:
    for j in indices(steps.times.shape[1] - 1):
        if model.shape == SQUARE:
            _add_row((model, SQUARE, memo), steps, j, (value, lower, upper))
        else:
            _add_row((model, LINE, memo), steps, j, (value, lower, upper))


@inlined
def _add_row(reader: StateReader, steps: StepArrays, j: Index, totals: tuple[Floats, ...]) -> None:
    value, lower, upper = totals
    for i in indices(len(value)):
        heights = _step_heights(reader, steps, i, j, read_state(reader, steps.knots[i, j]))[0]
        duration = steps.times[i, j + NEXT] - steps.times[i, j]
        is_real = np.intp(j) < steps.n_steps[i]
        value[i] += duration * heights[0] if is_real else 0.0
        lower[i] += duration * heights[1] if is_real else 0.0
        upper[i] += duration * heights[2] if is_real else 0.0


@kernel
def list_steps(
    model: Model, memo: Floats, steps: StepArrays, rows: Indices, times: Floats, states: Floats
) -> None:
    """Lay some rows' steps end to end: when each opens and closes, and its three heights."""
    reader, k = (model, model.shape, memo), np.uintp(0)
    for row in rows:
        i = np.uintp(row)
        x = read_state(reader, steps.knots[i, 0])
        for j in indices(steps.n_steps[i]):
            heights, x = _step_heights(reader, steps, i, j, x)
            states[0, k], states[1, k], states[2, k] = heights
            times[0, k], times[1, k] = steps.times[i, j], steps.times[i, j + NEXT]
            k += NEXT


@kernel
def add_listed(
    rows: Indices, times: Floats, heights: tuple[Floats, ...], dates: Floats, state: Floats
) -> None:
    """Add listed steps, each to the path in `rows`."""
    for k in indices(len(rows)):
        i, opening, closing = np.uintp(rows[k]), times[0, k], times[1, k]
        totals = state[i, 0], state[i, 1], state[i, 2]
        height = heights[0][k], heights[1][k], heights[2][k]
        date = dates[np.uintp(state[i, N_PASSED])]
        while date <= closing:
            _record(state, i, totals, height, date - opening)
            date = dates[np.uintp(state[i, N_PASSED])]
        if closing > opening:  # A bound may be infinite.
            totals = _added(totals, height, closing - opening)
        state[i, 0], state[i, 1], state[i, 2] = totals


@inlined
def _step_heights(
    reader: StateReader, steps: StepArrays, i: Index, j: Index, opening: float
) -> tuple[_Triple, float]:
    """Return a step's estimated mean state, its least and its greatest, and its closing state."""
    model, closing = reader[0], read_state(reader, steps.knots[i, j + NEXT])
    # Before it exits, Brownian motion averages a sixth of the way out.
    if end_side(steps, i, j):
        mean = read_state(reader, end_step_value(model, steps, i, j))
    elif has_entries(steps.flowed):
        flowed = read_state(reader, flow_end(steps, i, j))
        mean = (opening + flowed) / 2 + (closing - flowed) * (1 / 6)
    else:
        duration = steps.times[i, j + NEXT] - steps.times[i, j]
        is_straight = duration < _BRIEF * entry(steps.radius, i, j) ** 2
        mean = opening + (closing - opening) * (1 / 2 if is_straight else 1 / 6)
    low, high = hull(model, steps, i, j)
    return (mean, read_state(reader, low), read_state(reader, high)), closing
