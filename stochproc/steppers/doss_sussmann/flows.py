"""The flow of ``z' = b(z)`` between the knots of a Doss-Sussmann path, and the error it carries."""

import math
from typing import Annotated

import numpy as np

from stochproc.compiled.jit import inlined, kernel, multiply_add, subroutine
from stochproc.compiled.records import Record
from stochproc.compiled.streams import Words
from stochproc.support.arrays import Floats
from stochproc.transforms.cell_kernels import cell_drift, find_cell, table_drift_bounds
from stochproc.transforms.kernels import TABLE, Model, clip

DONE, NEEDS_CELLS, PAUSED, TOO_MANY_SUBSTEPS, UNBOUNDED = range(5)

_SMALL_EXPONENT = 2.0**-5
_EXPREL_SERIES = tuple(1 / math.factorial(n + 1) for n in range(8))

SUBSTEP_SHARE = 1 / 16
"""An Euler substep moves z by at most this share of the radius, and widens the bound as much."""
_MOST_SUBSTEPS = 2**20


class PathState(Record):
    """One path between two steps."""

    error: float
    cell: int
    # While z is in [low, high] and the error is at most `error_cap`, the true path meets no slope
    # above `slope`. With NEEDS_CELLS, [low, high] is the stretch that is missing.
    low: float
    high: float
    error_cap: float
    slope: float
    width: float
    # For end steps and the last, partial step. The main stream runs ahead to the end of the block,
    # so what it would give depends on where blocks are cut.
    side_stream: Annotated[Words, (np.uint64, 4)]


@inlined
def _small_exprel(x: float) -> float:
    """Return ``expm1(x) / x`` for ``|x| < _SMALL_EXPONENT``."""
    c, square = _EXPREL_SERIES, x * x
    low = multiply_add(multiply_add(c[3], x, c[2]), square, c[1] * x)
    high = multiply_add(multiply_add(c[7], x, c[6]), square, multiply_add(c[5], x, c[4]))
    return c[0] + multiply_add(high, square * square, low)


@inlined
def has_end(model: Model) -> bool:
    """Whether a closed form has an end at z = 0, so that its flow is linear in z**2, not z."""
    return model.lowest == 0 or model.highest == 0


@inlined
def closed_flow(
    model: Model, squared: bool, z: float, elapsed: float, by_series: bool
) -> tuple[float, float, bool]:
    """Return the flow, the time damped by its rate, and whether that time is long.

    With `by_series` there is no branch, so a loop vectorises, but a long time comes out wrong.
    """
    exponent = (-2 * model.rate if squared else -model.rate) * elapsed
    damped_time, is_long = elapsed * _small_exprel(exponent), abs(exponent) >= _SMALL_EXPONENT
    decay = multiply_add(-2 * model.rate, damped_time, 1.0)
    if is_long and not by_series:
        damped_time, decay = elapsed * (math.expm1(exponent) / exponent), math.exp(exponent)
    if not squared:
        return z + (model.constant - model.rate * z) * damped_time, damped_time, is_long
    root = math.sqrt(multiply_add(z * z, decay, 2 * model.pole * damped_time))
    return math.copysign(root, model.lowest + model.highest), damped_time, is_long


@inlined
def closed_error(
    model: Model, squared: bool, radius: float, error: float, z: float, damped_time: float
) -> float:
    """Solve ``e' = |rate| radius - rate e``, the growth of the knot error in a closed form.

    If `squared`, the error changes only for a negative rate, and then `damped_time` overstates it.
    """
    grown = error + (abs(model.rate) * radius - model.rate * error) * damped_time
    # A linear drift may leave no error at all, and then the rounding of the knots would show.
    return grown if squared else grown + 2.0**-51 * (abs(z) + radius)


@inlined
def _substep(
    model: Model, cell: int, z: float, time_left: float, most: float
) -> tuple[float, float, int]:
    """Return the next z, the time taken and the cell. The time is NaN if the cell is missing."""
    cell = find_cell(model.edges, z, cell)
    drift = cell_drift(model.rows, cell, z)[0]
    move = drift * time_left
    if abs(move) <= most:
        return clip(model, z + move), time_left, cell
    # Where the drift is infinite, this moves inward in no time.
    return clip(model, z + math.copysign(most, drift)), min(most / abs(drift), time_left), cell


@inlined
def _grown(error: float, reach: float, exponent: float) -> float:
    """Carry the error through a time h, given ``exponent = slope * h``, with bounds on exp."""
    if exponent > 0:
        return error + (error + reach) * exponent * (1 + exponent)
    exponent = exponent if exponent > -1 else -1.0
    return error + (error - reach) * exponent * (1 + exponent / 2)


@inlined
def quick_table_step(
    model: Model, radius: float, state: PathState, z: float, elapsed: float
) -> tuple[bool, float, float]:
    """Take the usual step, one substep inside the state's region. Return success, z and error."""
    most = SUBSTEP_SHARE * radius
    flowed, taken, cell = _substep(model, state.cell, z, elapsed, most)
    error = _grown(state.error, radius + most, state.slope * elapsed)
    state.cell = cell
    is_usual = taken == elapsed and state.low <= z <= state.high and error <= state.error_cap
    return is_usual, flowed, error


@subroutine
def table_step(
    model: Model, radius: float, state: PathState, z: float, elapsed: float
) -> tuple[int, float, float, int]:
    """Take any step. Return a status, z, the greatest error on the way, and the substeps taken.

    On success the state holds the new error. Otherwise the caller must restore its region,
    so that the path does not depend on when the table grew.
    """
    most = SUBSTEP_SHARE * radius
    reach, error, peak = radius + most, state.error, state.error
    for n_substeps in range(_MOST_SUBSTEPS):
        flowed, taken, state.cell = _substep(model, state.cell, z, elapsed, most)
        left = taken
        while True:
            exponent = state.slope * left
            part = left if exponent <= 0.125 else 0.125 / state.slope
            grown = _grown(error, reach, min(exponent, 0.125))
            if state.low <= z <= state.high and grown <= state.error_cap:
                error, peak, left = grown, max(peak, grown), left - part
                if left <= 0:
                    break
            else:
                status = _bound_slope(model, state, z, error, reach)
                if status != DONE:
                    return status, z, error, n_substeps
        z, elapsed = flowed, elapsed - taken
        if elapsed <= 0:
            state.error = error
            return DONE, z, peak, n_substeps
    return TOO_MANY_SUBSTEPS, z, error, _MOST_SUBSTEPS


@subroutine
def _bound_slope(model: Model, state: PathState, z: float, error: float, reach: float) -> int:
    """Bound the slope wherever the true path can be, for z and the error near what they are."""
    if error > 2.0**12 * reach + abs(z) / 4:
        return UNBOUNDED
    width, cap = max(state.width, reach / 2), 1.25 * (error + reach) - reach
    low, high = clip(model, z - width - cap - reach), clip(model, z + width + cap + reach)
    _, _, least_slope, slope = table_drift_bounds(model.edges, model.rows, state.cell, low, high)
    if math.isnan(slope):
        state.low, state.high = low, high
        return NEEDS_CELLS
    if slope > 0 and error > 4 * reach:
        if _push(model, z, error, error, width + reach) <= 0:
            slope, cap = 0.0, error
        else:
            slope = min(slope, _push(model, z, error, cap, width + reach) / (error + reach))
    state.low, state.high, state.error_cap, state.slope = z - width, z + width, cap, slope
    # A path stays for a time of about width**2, and a wide region overstates the slope meanwhile.
    waste = 0.0 if slope <= 0 and error <= reach else (slope - least_slope) * width * width
    state.width = min(width * (2.0 if waste < 1e-3 else 0.5 if waste > 1e-2 else 1.0), 32 * reach)
    return DONE


@subroutine
def _push(model: Model, z: float, error: float, cap: float, slack: float) -> float:
    """Bound how fast a true path at the edge of the bound, from `error` to `cap` away, moves off.

    By the slope alone, a bound that spans a hilltop or a spike would grow for ever.
    """
    least, most = _drift_between(model, z - slack, z + slack)
    above = _drift_between(model, z + error - slack, z + cap + slack)[1]
    below = _drift_between(model, z - cap - slack, z - error + slack)[0]
    return max(above - least, most - below)


@inlined
def _drift_between(model: Model, low: float, high: float) -> tuple[float, float]:
    bounds = table_drift_bounds(model.edges, model.rows, 0, clip(model, low), clip(model, high))
    return bounds[0], bounds[1]


@kernel
def fill_flows(model: Model, radius: float, z: Floats, elapsed: Floats, out: Floats) -> None:
    """Retrace steps that were already taken, so every cell is there."""
    cell = 0
    for i in range(len(z)):
        point, left = z[i], elapsed[i]
        if model.shape != TABLE:
            out[i] = closed_flow(model, has_end(model), point, left, False)[0]
            continue
        while left > 0:
            point, taken, cell = _substep(model, cell, point, left, SUBSTEP_SHARE * radius)
            left -= taken
        out[i] = point
