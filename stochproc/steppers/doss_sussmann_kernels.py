"""Doss-Sussmann steps, with the paths abreast so that each inner loop vectorises."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel, subroutine
from stochproc.passage.kernels import passage_time, signed
from stochproc.steppers.band_kernels import cut_rung, draw_rung, rung_top
from stochproc.steppers.flows import (
    DONE,
    NEEDS_CELLS,
    PAUSED,
    SMALL_EXPONENT,
    SUBSTEP_SHARE,
    any_closed_flow,
    closed_error,
    closed_flow,
    flow_exponent,
    has_end,
    quick_table_step,
    small_exprel,
    table_step,
)
from stochproc.streams import Words, xoshiro
from stochproc.transforms.kernels import Model, clip

# The kernel returns after this many substeps, so that the run can be interrupted.
_SUBSTEP_BUDGET = 2**22


class Track(NamedTuple):
    """Where steps are written: a row for each step, a column for each path."""

    times: Floats
    knots: Floats
    flowed: Floats
    noise: Floats
    error: Floats
    radius: Floats
    band: NDArray[np.int8]


class Drive(NamedTuple):
    """Where the noise comes from. With no exit table, the track already holds it."""

    radius: float
    horizon: float
    table: Floats
    streams: Words
    bits: Words


class Ladder(NamedTuple):
    """The band at z = 0, if its height is not 0.

    Each column of `cut` is for a path whose horizon falls in the band: whether its rung is from the
    end, the time at which to draw a position, and that position's scale.
    """

    height: float
    from_half: Floats
    from_end: Floats
    cut: Floats


@inlined
def _draw_row(drive: Drive, track: Track, j: int) -> None:
    """Draw the next exit of every path. One that the horizon cuts short gets no jump as yet."""
    before, after, noise, bits = track.times[j], track.times[j + 1], track.noise[j], drive.bits
    s0, s1, s2, s3 = drive.streams[0], drive.streams[1], drive.streams[2], drive.streams[3]
    radius, horizon, area = drive.radius, drive.horizon, drive.radius * drive.radius
    for i in range(len(bits)):
        bits[i], n0, n1, n2, n3 = xoshiro(s0[i], s1[i], s2[i], s3[i])
        # A finished path's stream stands still, so its last draw does not depend on the block.
        if before[i] < horizon:
            s0[i], s1[i], s2[i], s3[i] = n0, n1, n2, n3
    for i in range(len(bits)):
        after[i] = passage_time(drive.table, bits[i])
    for i in range(len(bits)):
        time = before[i] + area * after[i]
        noise[i] = signed(radius, bits[i]) if time < horizon else 0.0
        after[i] = time if time < horizon else horizon


@inlined
def _flow_row(model: Model, squared: bool, track: Track, j: int) -> None:
    before, after, noise = track.times[j], track.times[j + 1], track.noise[j]
    start, flowed, stop = track.knots[j], track.flowed[j], track.knots[j + 1]
    n_long = 0
    for i in range(len(start)):
        elapsed = after[i] - before[i]
        exponent = flow_exponent(model, squared, elapsed)
        n_long += abs(exponent) >= SMALL_EXPONENT
        flowed[i] = closed_flow(model, squared, start[i], elapsed * small_exprel(exponent))
        stop[i] = clip(model, flowed[i] + noise[i])
    if n_long:
        _redo_flow_row(model, track, j)


@subroutine
def _redo_flow_row(model: Model, track: Track, j: int) -> None:
    for i in range(track.times.shape[1]):
        elapsed = track.times[j + 1, i] - track.times[j, i]
        track.flowed[j, i] = any_closed_flow(model, track.knots[j, i], elapsed)
        track.knots[j + 1, i] = clip(model, track.flowed[j, i] + track.noise[j, i])


@kernel
def run_closed(model: Model, drive: Drive, ladder: Ladder, track: Track) -> None:
    """Fill the track by the closed flow. An error that cannot change has no rows."""
    for j in range(len(track.noise)):
        if len(drive.table):
            _draw_row(drive, track, j)
        if has_end(model):
            _flow_row(model, True, track, j)
        else:
            _flow_row(model, False, track, j)
        if len(track.error):
            _bound_row(model, drive.radius, track, j)
        if ladder.height:
            _band_row(model.rate, drive, ladder, track, j)


@subroutine
def _bound_row(model: Model, radius: float, track: Track, j: int) -> None:
    before, after, knots = track.times[j], track.times[j + 1], track.knots[j]
    old, new, radii = track.error[j], track.error[j + 1], track.radius[j]
    for i in range(len(knots)):
        new[i] = closed_error(model, radius, old[i], knots[i], after[i] - before[i])
        radii[i] = max(old[i], new[i]) + radius


@subroutine
def _band_row(rate: float, drive: Drive, ladder: Ladder, track: Track, j: int) -> None:
    """Replace by a band step the step of each path that starts below half the band."""
    for i in range(track.times.shape[1]):
        time, z, highest = track.times[j, i], track.knots[j, i], 0.0
        track.band[j, i] = 0
        while z < ladder.height / 2 and time < drive.horizon:
            top, from_end = rung_top(z, ladder.height)
            table = ladder.from_end if from_end else ladder.from_half
            duration, z = draw_rung(table, top, rate, drive.streams, i)
            highest = max(highest, top)
            if time + duration >= drive.horizon:
                ladder.cut[0, i] = from_end
                ladder.cut[1, i], ladder.cut[2, i] = cut_rung(top, rate, drive.horizon - time)
            time = min(time + duration, drive.horizon)
        if highest:
            track.times[j + 1, i], track.knots[j + 1, i] = time, z
            track.radius[j, i], track.band[j, i] = highest + track.error[j, i], -1


@kernel
def run_tabulated(
    model: Model, drive: Drive, track: Track, lanes: Any, j: int, i: int, missing: Floats
) -> tuple[int, int, int]:
    """Fill the track by Euler substeps, from step `j` of path `i`, or -1 if `j` is not yet drawn.

    Return a status and the place to resume from.
    """
    reach, n_substeps = drive.radius * (1 + SUBSTEP_SHARE), 0
    while j < len(track.noise):
        if i < 0 and len(drive.table):
            _draw_row(drive, track, j)
        before, after, noise = track.times[j], track.times[j + 1], track.noise[j]
        start, flows, stop = track.knots[j], track.flowed[j], track.knots[j + 1]
        errors, radii = track.error[j + 1], track.radius[j]
        for path in range(np.uintp(max(i, 0)), np.uintp(len(lanes))):
            lane, elapsed = lanes[path], after[path] - before[path]
            is_usual, flowed, error = quick_table_step(
                model, drive.radius, lane, start[path], elapsed
            )
            if is_usual:
                peak, lane.error = max(lane.error, error), error
            else:
                if n_substeps > _SUBSTEP_BUDGET:
                    return PAUSED, j, np.intp(path)
                region = lane.low, lane.high, lane.error_cap, lane.slope, lane.width
                status, flowed, peak, work = table_step(
                    model, drive.radius, lane, start[path], elapsed
                )
                n_substeps += work
                if status != DONE:
                    missing[0], missing[1] = flowed, flowed
                    if status == NEEDS_CELLS:
                        missing[0], missing[1] = lane.low, lane.high
                    lane.low, lane.high, lane.error_cap, lane.slope, lane.width = region
                    return status, j, np.intp(path)
            flows[path], stop[path] = flowed, clip(model, flowed + noise[path])
            errors[path], radii[path] = lane.error, peak + reach
        j, i = j + 1, -1
    return DONE, j, i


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
