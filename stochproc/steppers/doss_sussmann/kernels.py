"""Doss-Sussmann steps, with the paths abreast so that each inner loop vectorises."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import NEXT, Index, indices, inlined, kernel, outlined, subroutine
from stochproc.compiled.polynomials import fill_polynomials
from stochproc.compiled.streams import Words, xoshiro
from stochproc.passage.kernels import locate_quantile, passage_time, signed
from stochproc.steppers.doss_sussmann.flows import (
    DONE,
    NEEDS_CELLS,
    PAUSED,
    SUBSTEP_SHARE,
    closed_error,
    closed_flow,
    has_end,
    quick_table_step,
    table_step,
)
from stochproc.steppers.end_zone import cut_hitting, draw_hitting, hitting_level
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model, clip

# The kernel returns after this many substeps, so that the run can be interrupted.
_SUBSTEP_BUDGET = 2**22
_Form = tuple[bool, bool, bool]


class Noise(NamedTuple):
    """Where the noise comes from. With no exit table, the buffer already holds it."""

    radius: float
    horizon: float
    table: Floats
    streams: Words
    scratch: Words


class EndZone(NamedTuple):
    """The end zone at z = 0, if its height is not 0.

    Each column of `cut` is for a path whose horizon falls in the zone: whether its step is from the
    end, the time at which to draw a position, and that position's scale.
    """

    height: float
    from_half: Floats
    from_end: Floats
    streams: Words
    cut: Floats


class StepBuffer(NamedTuple):
    """Where steps are written: a row for each step, a column for each path.

    An error, a radius or a band that is the same for every step has no columns.
    """

    times: Floats
    knots: Floats
    flowed: Floats
    noise: Floats
    error: Floats
    radius: Floats
    band: NDArray[np.int8]


class StepViews(NamedTuple):
    """One step of every path. Loops over such views vectorise; those over a buffer do not."""

    opening: Floats
    closing: Floats
    start: Floats
    flowed: Floats
    noise: Floats
    stop: Floats
    old_error: Floats
    new_error: Floats
    radius: Floats
    band: NDArray[np.int8]


@inlined
def step_row(buffer: StepBuffer, j: Index) -> StepViews:
    return StepViews(
        buffer.times[j],
        buffer.times[j + NEXT],
        buffer.knots[j],
        buffer.flowed[j],
        buffer.noise[j],
        buffer.knots[j + NEXT],
        buffer.error[j],
        buffer.error[j + NEXT],
        buffer.radius[j],
        buffer.band[j],
    )


@inlined
def path_row(buffer: StepBuffer, i: Index) -> StepViews:
    """Return every step of one path, in the same form."""
    band = buffer.band[:, i] if buffer.band.size else buffer.band[0, :0]
    return StepViews(
        buffer.times[:-1, i],
        buffer.times[1:, i],
        buffer.knots[:-1, i],
        buffer.flowed[:, i],
        buffer.noise[:, i],
        buffer.knots[1:, i],
        buffer.error[:-1, i] if buffer.error.size else buffer.noise[:0, i],
        buffer.error[1:, i] if buffer.error.size else buffer.noise[:0, i],
        buffer.radius[:, i] if buffer.radius.size else buffer.noise[:0, i],
        band,
    )


@inlined
def _write_exit(noise: Noise, row: StepViews, i: Index) -> None:
    """Place an exit whose time waits in `flowed`. If the horizon cuts it, it has no jump yet."""
    time, jump = row.opening[i] + noise.radius * noise.radius * row.flowed[i], row.noise[i]
    row.closing[i] = time if time < noise.horizon else noise.horizon
    row.noise[i] = jump if time < noise.horizon else 0.0


@outlined
def _draw_row(noise: Noise, row: StepViews) -> None:
    """Draw the next exit of every path."""
    s0, s1, s2, s3 = noise.streams[0], noise.streams[1], noise.streams[2], noise.streams[3]
    cells, pending = noise.scratch, row.flowed
    for i in indices(len(cells)):
        bits, s0[i], s1[i], s2[i], s3[i] = xoshiro(s0[i], s1[i], s2[i], s3[i])
        row.noise[i] = signed(noise.radius, bits)
        cells[i], pending[i] = locate_quantile(bits)
    fill_polynomials(noise.table, cells, pending, len(cells))


@inlined
def _move(
    model: Model, radius: float, row: StepViews, i: Index, z: float, form: _Form
) -> tuple[float, bool]:
    """Take a step by the closed flow. Return z, and whether it was too long for the short series.

    `form` says whether the flow is linear in z**2, whether the error changes, and whether to use
    the short series regardless. A caller that passes constants gets a loop with no branches.
    """
    is_squared, has_error, by_series = form
    elapsed = row.closing[i] - row.opening[i]
    flowed, damped_time, is_long = closed_flow(model, is_squared, z, elapsed, by_series)
    stop = clip(model, flowed + row.noise[i])
    row.flowed[i], row.stop[i] = flowed, stop
    if has_error:
        error = row.old_error[i]
        grown = closed_error(model, is_squared, radius, error, z, damped_time)
        row.new_error[i], row.radius[i] = grown, radius + (grown if grown > error else error)
    return stop, is_long


@inlined
def _move_row(model: Model, noise: Noise, row: StepViews, form: _Form, is_placed: bool) -> int:
    n_long = 0
    for i in indices(len(row.start)):
        if not is_placed:
            _write_exit(noise, row, i)
        n_long += _move(model, noise.radius, row, i, row.start[i], form)[1]
    return n_long


@outlined
def _move_by_series(model: Model, noise: Noise, row: StepViews, has_error: bool) -> int:
    """Place a row's exits and take its steps. Return more than 0 if they are yet to be taken."""
    if not has_end(model):
        return _move_row(model, noise, row, (False, True, True), False)
    if not has_error:
        return _move_row(model, noise, row, (True, False, True), False)
    for i in indices(len(row.start)):
        _write_exit(noise, row, i)
    return 1


@kernel
def run_abreast(model: Model, noise: Noise, zone: EndZone, buffer: StepBuffer) -> None:
    """Fill the buffer by the closed flow, a step of every path at a time."""
    is_squared, has_error = has_end(model), buffer.error.size > 0
    for j in indices(len(buffer.noise)):
        row = step_row(buffer, j)
        _draw_row(noise, row)
        if _move_by_series(model, noise, row, has_error):
            _move_row(model, noise, row, (is_squared, has_error, False), True)
        if zone.height:
            row.radius[:], row.band[:] = 2 * noise.radius, 0
            for i in indices(len(row.start)):
                _step_in_zone(model, noise, zone, row, i, i)


@kernel
def run_in_turn(model: Model, noise: Noise, zone: EndZone, buffer: StepBuffer) -> None:
    """Fill the buffer with the same bits, a path at a time. That is quicker for a few paths."""
    is_squared, has_error = has_end(model), buffer.error.size > 0
    for i in indices(buffer.noise.shape[1]):
        path = path_row(buffer, i)
        if len(noise.table):
            _draw_path(noise, path, i)
        if is_squared and not has_error and not zone.height:
            _move_path(model, noise, zone, path, i, (True, False, False), False)
        else:
            form = is_squared, has_error, False
            _move_path(model, noise, zone, path, i, form, zone.height > 0)


@inlined
def _draw_path(noise: Noise, path: StepViews, i: Index) -> None:
    """Draw ahead of the flow, as one long chain of dependent operations would stall the core."""
    streams = noise.streams
    s0, s1, s2, s3 = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    for j in indices(len(path.noise)):
        bits, s0, s1, s2, s3 = xoshiro(s0, s1, s2, s3)
        path.flowed[j], path.noise[j] = passage_time(noise.table, bits), signed(noise.radius, bits)
    streams[0, i], streams[1, i], streams[2, i], streams[3, i] = s0, s1, s2, s3


@inlined
def _move_path(
    model: Model,
    noise: Noise,
    zone: EndZone,
    path: StepViews,
    i: Index,
    form: _Form,
    has_band: bool,
) -> None:
    z = path.start[0]
    for j in indices(len(path.noise)):
        if len(noise.table):
            _write_exit(noise, path, j)
        z = _move(model, noise.radius, path, j, z, form)[0]
        if has_band:
            path.radius[j], path.band[j] = 2 * noise.radius, 0
            _step_in_zone(model, noise, zone, path, j, i)
            z = path.stop[j]


@inlined
def _step_in_zone(
    model: Model, noise: Noise, zone: EndZone, row: StepViews, k: Index, i: Index
) -> None:
    """Replace entry `k`, a step of path `i`, by an end step if it starts below half the zone."""
    if row.start[k] < zone.height / 2 and row.opening[k] < noise.horizon:
        time, z, top = _leave_zone(model.rate, noise, zone, i, row.opening[k], row.start[k])
        row.closing[k], row.stop[k], row.radius[k], row.band[k] = time, z, top + noise.radius, -1


@subroutine
def _leave_zone(
    rate: float, noise: Noise, zone: EndZone, i: Index, time: float, z: float
) -> tuple[float, float, float]:
    """Take hitting steps until z is above half the zone. Return the time, z and the highest top."""
    highest = 0.0
    while z < zone.height / 2 and time < noise.horizon:
        top, from_end = hitting_level(z, zone.height)
        table = zone.from_end if from_end else zone.from_half
        duration, z = draw_hitting(table, top, rate, zone.streams, i)
        highest = max(highest, top)
        if time + duration >= noise.horizon:
            zone.cut[0, i] = from_end
            zone.cut[1, i], zone.cut[2, i] = cut_hitting(top, rate, noise.horizon - time)
        time = min(time + duration, noise.horizon)
    return time, z, highest


@kernel
def run_tabulated(
    model: Model,
    noise: Noise,
    buffer: StepBuffer,
    states: np.ndarray,
    step: int,
    path: int,
    missing: Floats,
) -> tuple[int, int, int]:
    """Fill the buffer by Euler substeps, from a step of a path, or of -1 if that is not yet drawn.

    Return a status and the place to resume from.
    """
    reach, n_substeps = noise.radius * (1 + SUBSTEP_SHARE), 0
    for j in range(np.uintp(step), np.uintp(len(buffer.noise))):
        row = step_row(buffer, j)
        if path < 0 and len(noise.table):
            _draw_row(noise, row)
            for i in indices(len(states)):
                _write_exit(noise, row, i)
        for i in range(np.uintp(max(path, 0)), np.uintp(len(states))):
            state, z, elapsed = states[i], row.start[i], row.closing[i] - row.opening[i]
            is_usual, flowed, error = quick_table_step(model, noise.radius, state, z, elapsed)
            if is_usual:
                peak, state.error = error if error > state.error else state.error, error
            else:
                if n_substeps > _SUBSTEP_BUDGET:
                    return PAUSED, int(np.intp(j)), int(np.intp(i))
                region = state.low, state.high, state.error_cap, state.slope, state.width
                status, flowed, peak, work = table_step(model, noise.radius, state, z, elapsed)
                n_substeps += work
                if status != DONE:
                    missing[0], missing[1] = flowed, flowed
                    if status == NEEDS_CELLS:
                        missing[0], missing[1] = state.low, state.high
                    state.low, state.high, state.error_cap, state.slope, state.width = region
                    return status, int(np.intp(j)), int(np.intp(i))
            row.flowed[i], row.stop[i] = flowed, clip(model, flowed + row.noise[i])
            row.new_error[i], row.radius[i] = state.error, peak + reach
        path = -1
    return DONE, step, path


@kernel
def count_steps(times: Floats, horizon: float, count: NDArray[np.intp]) -> None:
    """Count each path's steps up to the first that ends on the horizon."""
    for i in range(len(count)):
        low, high = 0, len(times) - 1
        if times[high, i] >= horizon:
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if times[middle, i] < horizon else (low, middle)
        count[i] = high
