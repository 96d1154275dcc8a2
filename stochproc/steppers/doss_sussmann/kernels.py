"""Doss-Sussmann steps, with the paths abreast so that each inner loop vectorises."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import indices, inlined, kernel, outlined, subroutine
from stochproc.compiled.polynomials import fill_polynomials
from stochproc.compiled.streams import Words, xoshiro
from stochproc.passage.kernels import locate_quantile, passage_time, signed
from stochproc.steppers.band_kernels import cut_rung, draw_rung, rung_top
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
from stochproc.steppers.doss_sussmann.track import Row, Track, path_row, step_row
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model, clip

# The kernel returns after this many substeps, so that the run can be interrupted.
_SUBSTEP_BUDGET = 2**22
_Form = tuple[bool, bool, bool]


class Drive(NamedTuple):
    """Where the noise comes from. With no exit table, the track already holds it."""

    radius: float
    horizon: float
    table: Floats
    streams: Words
    scratch: Words


class Ladder(NamedTuple):
    """The end zone at z = 0, if its height is not 0.

    Each column of `cut` is for a path whose horizon falls in the zone: whether its rung is from the
    end, the time at which to draw a position, and that position's scale.
    """

    height: float
    from_half: Floats
    from_end: Floats
    streams: Words
    cut: Floats


@inlined
def _write_exit(drive: Drive, row: Row, i: Any) -> None:
    """Place an exit whose time waits in `flowed`. If the horizon cuts it, it has no jump yet."""
    time, jump = row.opening[i] + drive.radius * drive.radius * row.flowed[i], row.noise[i]
    row.closing[i] = time if time < drive.horizon else drive.horizon
    row.noise[i] = jump if time < drive.horizon else 0.0


@outlined
def _draw_row(drive: Drive, row: Row) -> None:
    """Draw the next exit of every path."""
    s0, s1, s2, s3 = drive.streams[0], drive.streams[1], drive.streams[2], drive.streams[3]
    cells, pending = drive.scratch, row.flowed
    for i in indices(len(cells)):
        bits, s0[i], s1[i], s2[i], s3[i] = xoshiro(s0[i], s1[i], s2[i], s3[i])
        row.noise[i] = signed(drive.radius, bits)
        cells[i], pending[i] = locate_quantile(bits)
    fill_polynomials(drive.table, cells, pending, len(cells))


@inlined
def _move(
    model: Model, radius: float, row: Row, i: Any, z: float, form: _Form
) -> tuple[float, bool]:
    """Take a step by the closed flow. Return z, and whether it was too long for the short series.

    `form` says whether the flow is linear in z**2, whether the error changes, and whether to use
    the short series regardless. A caller that passes constants gets a loop with no branches.
    """
    is_squared, has_error, is_hasty = form
    elapsed = row.closing[i] - row.opening[i]
    flowed, damped_time, is_long = closed_flow(model, is_squared, z, elapsed, is_hasty)
    stop = clip(model, flowed + row.noise[i])
    row.flowed[i], row.stop[i] = flowed, stop
    if has_error:
        error = row.old_error[i]
        grown = closed_error(model, is_squared, radius, error, z, damped_time)
        row.new_error[i], row.radius[i] = grown, radius + (grown if grown > error else error)
    return stop, is_long


@inlined
def _move_row(model: Model, drive: Drive, row: Row, form: _Form, is_placed: bool) -> int:
    n_long = 0
    for i in indices(len(row.start)):
        if not is_placed:
            _write_exit(drive, row, i)
        n_long += _move(model, drive.radius, row, i, row.start[i], form)[1]
    return n_long


@outlined
def _move_hastily(model: Model, drive: Drive, row: Row, has_error: bool) -> int:
    """Place a row's exits and take its steps. Return more than 0 if they are yet to be taken."""
    if not has_end(model):
        return _move_row(model, drive, row, (False, True, True), False)
    if not has_error:
        return _move_row(model, drive, row, (True, False, True), False)
    for i in indices(len(row.start)):
        _write_exit(drive, row, i)
    return 1


@kernel
def run_abreast(model: Model, drive: Drive, ladder: Ladder, track: Track) -> None:
    """Fill the track by the closed flow, a step of every path at a time."""
    is_squared, has_error = has_end(model), track.error.size > 0
    for j in indices(len(track.noise)):
        row = step_row(track, j)
        _draw_row(drive, row)
        if _move_hastily(model, drive, row, has_error):
            _move_row(model, drive, row, (is_squared, has_error, False), True)
        if ladder.height:
            row.radius[:], row.band[:] = 2 * drive.radius, 0
            for i in indices(len(row.start)):
                _mind_band(model, drive, ladder, row, i, i)


@kernel
def run_in_turn(model: Model, drive: Drive, ladder: Ladder, track: Track) -> None:
    """Fill the track with the same bits, a path at a time. That is quicker for a few paths."""
    is_squared, has_error = has_end(model), track.error.size > 0
    for i in indices(track.noise.shape[1]):
        path = path_row(track, i)
        if len(drive.table):
            _draw_path(drive, path, i)
        if is_squared and not has_error and not ladder.height:
            _move_path(model, drive, ladder, path, i, (True, False, False), False)
        else:
            form = is_squared, has_error, False
            _move_path(model, drive, ladder, path, i, form, ladder.height > 0)


@inlined
def _draw_path(drive: Drive, path: Row, i: Any) -> None:
    """Draw ahead of the flow, as one long chain of dependent operations would stall the core."""
    streams = drive.streams
    s0, s1, s2, s3 = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    for j in indices(len(path.noise)):
        bits, s0, s1, s2, s3 = xoshiro(s0, s1, s2, s3)
        path.flowed[j], path.noise[j] = passage_time(drive.table, bits), signed(drive.radius, bits)
    streams[0, i], streams[1, i], streams[2, i], streams[3, i] = s0, s1, s2, s3


@inlined
def _move_path(
    model: Model, drive: Drive, ladder: Ladder, path: Row, i: Any, form: _Form, has_band: bool
) -> None:
    z = path.start[0]
    for j in indices(len(path.noise)):
        if len(drive.table):
            _write_exit(drive, path, j)
        z = _move(model, drive.radius, path, j, z, form)[0]
        if has_band:
            path.radius[j], path.band[j] = 2 * drive.radius, 0
            _mind_band(model, drive, ladder, path, j, i)
            z = path.stop[j]


@inlined
def _mind_band(model: Model, drive: Drive, ladder: Ladder, row: Row, k: Any, i: Any) -> None:
    """Replace entry `k`, a step of path `i`, by an end step if it starts below half the zone."""
    if row.start[k] < ladder.height / 2 and row.opening[k] < drive.horizon:
        time, z, top = _take_rungs(model.rate, drive, ladder, i, row.opening[k], row.start[k])
        row.closing[k], row.stop[k], row.radius[k], row.band[k] = time, z, top + drive.radius, -1


@subroutine
def _take_rungs(
    rate: float, drive: Drive, ladder: Ladder, i: Any, time: float, z: float
) -> tuple[float, float, float]:
    """Take rungs until z is above half the zone. Return the time, z and the highest top."""
    highest = 0.0
    while z < ladder.height / 2 and time < drive.horizon:
        top, from_end = rung_top(z, ladder.height)
        table = ladder.from_end if from_end else ladder.from_half
        duration, z = draw_rung(table, top, rate, ladder.streams, i)
        highest = max(highest, top)
        if time + duration >= drive.horizon:
            ladder.cut[0, i] = from_end
            ladder.cut[1, i], ladder.cut[2, i] = cut_rung(top, rate, drive.horizon - time)
        time = min(time + duration, drive.horizon)
    return time, z, highest


@kernel
def run_tabulated(
    model: Model, drive: Drive, track: Track, walkers: Any, step: int, path: int, missing: Floats
) -> tuple[int, Any, Any]:
    """Fill the track by Euler substeps, from a step of a path, or of -1 if that is not yet drawn.

    Return a status and the place to resume from.
    """
    reach, n_substeps = drive.radius * (1 + SUBSTEP_SHARE), 0
    for j in range(np.uintp(step), np.uintp(len(track.noise))):
        row = step_row(track, j)
        if path < 0 and len(drive.table):
            _draw_row(drive, row)
            for i in indices(len(walkers)):
                _write_exit(drive, row, i)
        for i in range(np.uintp(max(path, 0)), np.uintp(len(walkers))):
            walker, z, elapsed = walkers[i], row.start[i], row.closing[i] - row.opening[i]
            is_usual, flowed, error = quick_table_step(model, drive.radius, walker, z, elapsed)
            if is_usual:
                peak, walker.error = error if error > walker.error else walker.error, error
            else:
                if n_substeps > _SUBSTEP_BUDGET:
                    return PAUSED, np.intp(j), np.intp(i)
                region = walker.low, walker.high, walker.error_cap, walker.slope, walker.width
                status, flowed, peak, work = table_step(model, drive.radius, walker, z, elapsed)
                n_substeps += work
                if status != DONE:
                    missing[0], missing[1] = flowed, flowed
                    if status == NEEDS_CELLS:
                        missing[0], missing[1] = walker.low, walker.high
                    walker.low, walker.high, walker.error_cap, walker.slope, walker.width = region
                    return status, np.intp(j), np.intp(i)
            row.flowed[i], row.stop[i] = flowed, clip(model, flowed + row.noise[i])
            row.new_error[i], row.radius[i] = walker.error, peak + reach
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
