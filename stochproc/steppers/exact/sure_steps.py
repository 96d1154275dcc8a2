"""The hot loops: runs of proposals that are accepted without their weights being worked out.

Each keeps everything in registers, and takes a step only if `step_in_box` would surely accept it.
It leaves the first doubtful one undrawn, so that `step_in_box` meets the same random numbers. What
is left of the hazard after a sure step is again exponential, so a sure step draws no other.
"""

import math

import numpy as np

from stochproc.compiled.jit import (
    NEXT,
    Index,
    greater,
    indices,
    inlined,
    multiply_add,
    on_stack,
    outlined,
)
from stochproc.compiled.polynomials import fill_polynomials
from stochproc.compiled.streams import Words, xoshiro
from stochproc.compiled.variates import quick_normal
from stochproc.passage.kernels import leaning, locate_quantile
from stochproc.steppers.exact.drift import Timing, drift_now
from stochproc.steppers.exact.state import (
    PathState,
    Rule,
    StepBuffer,
    Stream,
    aim_at_stop,
    note_point,
    set_stream,
    stop_time,
    stream_of,
)
from stochproc.steppers.exact.weights import CLEARANCE, EXIT_HAZARD
from stochproc.support.arrays import Floats
from stochproc.transforms.cell_kernels import cell_drift, find_cell
from stochproc.transforms.kernels import Model, closed_model, drift_at

# Exits drawn at once: enough to fill vector loops, and few to give back when a run ends early.
_AHEAD = 64


@outlined
def exit_to_exit(
    exits: Floats, path: PathState, streams: Words, i: Index, buffer: StepBuffer
) -> bool:
    """Go from exit to exit. Return whether a doubtful proposal is next.

    Exits are drawn some way ahead, in short loops, since one long chain would stall the core.
    """
    times, knots, radii = buffer.times[i], buffer.knots[i], buffer.radius[i]
    state = stream_of(streams, i)
    time, z, hazard, low, high = path.time, path.z, path.hazard, path.region.low, path.region.high
    radius, lean, sure_hazard = path.box.radius, path.box.lean, path.box.sure_hazard
    area, rate = radius * radius, path.box.clock + greater(path.box.least_phi, 0.0)
    window, latest = path.box.window, min(path.stop, path.region.expiry)
    j = np.uintp(buffer.n_steps[i])
    words, cells = on_stack(NEXT, _AHEAD), on_stack(NEXT, _AHEAD)
    unit_times, jumps = on_stack(0.0, _AHEAD), on_stack(0.0, _AHEAD)
    is_doubtful, likely = False, (high - low) * (high - low) / (8 * area)
    while j < len(radii) and low <= z <= high and not is_doubtful:
        # A multiple of four, so that the vector loops have no remainders.
        n = (np.uintp(min(hazard / sure_hazard, likely, _AHEAD - 1.0)) | np.uintp(3)) + NEXT
        before, opening = state, j
        for k in indices(n):
            words[k], s0, s1, s2, s3 = xoshiro(*state)
            state = s0, s1, s2, s3
        for k in indices(n):
            cells[k], unit_times[k] = locate_quantile(words[k])
            jumps[k] = leaning(radius, words[k], lean)
        fill_polynomials(exits, cells, unit_times, n)
        for k in indices(min(n, np.uintp(len(radii)) - j)):
            duration = area * unit_times[k]
            left, closing = hazard - multiply_add(rate, duration, sure_hazard), time + duration
            if left <= 0 or duration >= window or closing >= latest:
                is_doubtful = True
                break
            time, z, hazard, j = closing, z + jumps[k], left, j + NEXT
            times[j], knots[j], radii[j - NEXT] = time, z, radius
            if z < low or z > high:
                break
        if j - opening < n:  # Give back the words that were not used.
            state = before
            for _ in indices(j - opening):
                state = xoshiro(*state)[1:]
    _commit(path, streams, i, buffer, state, (time, z, hazard), j)
    return is_doubtful


@outlined
def stop_to_stop(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    closed: bool | None,
    all_stops: Floats,
    path: PathState,
    streams: Words,
    i: Index,
    buffer: StepBuffer,
) -> bool:
    """Go from stop to stop. Return whether a doubtful proposal is next."""
    state = stream_of(streams, i)
    time, z, hazard, low, high = path.time, path.z, path.hazard, path.region.low, path.region.high
    radius, window, first, cell = path.box.radius, path.box.window, buffer.n_steps[i], model.cell
    sure_hazard, rate = path.box.sure_hazard + EXIT_HAZARD, path.box.clock + path.box.least_phi
    curvature = path.box.curvature
    per_drift = 2 * path.box.phi_per_drift * window
    clear = radius - CLEARANCE * window / radius
    stops, knots = all_stops[path.next_stop :], buffer.knots[i, first + 1 :]
    poisson_time, expiry, n, is_doubtful = path.poisson_time, path.region.expiry, np.uintp(0), False
    speed, horizon = rule.speed, rule.horizon
    for k in indices(min(len(stops), len(knots))):
        stop = min(stops[k] * speed, horizon)
        duration = stop - time
        if duration > window or z < low or z > high or time > expiry or time >= horizon:
            break
        bits, s0, s1, s2, s3 = xoshiro(*state)
        normal, is_final = quick_normal(bits)
        noise = math.sqrt(duration) * normal
        if closed is not None:
            drift = drift_at(closed_model(model, model.pole, model.rate, model.constant), z)[0]
        elif timing is None:
            cell = find_cell(model.edges, z, cell)
            drift = cell_drift(model.rows, cell, z)[0]
        else:
            drift = drift_now(model, timing, path.piece, time, z)[0]
        jump = multiply_add(drift, duration, noise)
        spent = multiply_add(per_drift, abs(drift), multiply_add(rate, duration, sure_hazard))
        left = hazard - multiply_add(curvature * jump, jump, spent)
        if not is_final or stop >= poisson_time or abs(jump) >= clear or left <= 0:
            is_doubtful = True
            break
        state, time, hazard, n = (s0, s1, s2, s3), stop, left, k + NEXT
        knots[k] = z = multiply_add(drift, duration, z + noise)
    times, radii = buffer.times[i, first + 1 :], buffer.radius[i, first:]
    for k in indices(n):
        times[k], radii[k] = stop_time(rule, stops, k), radius
    for k in indices(n if rule.needs_minimum or rule.needs_maximum else np.uintp(0)):
        note_point(path.extremes, knots[k])
    path.next_stop = min(path.next_stop + int(np.intp(n)), len(all_stops) - 1)
    aim_at_stop(rule, all_stops, path)
    _commit(path, streams, i, buffer, state, (time, z, hazard), first + np.intp(n))
    return is_doubtful or not n  # With no step taken, the next is one that this loop does not make.


@inlined
def _commit(
    path: PathState,
    streams: Words,
    i: Index,
    buffer: StepBuffer,
    state: Stream,
    place: tuple[float, float, float],
    count: Index,
) -> None:
    set_stream(streams, i, state)
    path.time, path.z, path.hazard = place
    buffer.n_steps[i] = count
