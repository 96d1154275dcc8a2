"""The hot loops: runs of proposals that are accepted at sight.

Each keeps everything in registers, and takes a step only if `try_box` would surely accept it. It
leaves the first doubtful one undrawn, so that `try_box` meets the same random numbers. What is
left of the hazard after a sure step is again exponential, so a sure step draws no other.
"""

import math
from typing import Any

import numpy as np

from stochproc.compiled.jit import NEXT, greater, indices, inlined, multiply_add, on_stack, outlined
from stochproc.compiled.polynomials import fill_polynomials
from stochproc.compiled.streams import Words, xoshiro
from stochproc.compiled.variates import quick_normal
from stochproc.passage.kernels import leaning, locate_quantile
from stochproc.steppers.exact.boxes import CLEARANCE, EXIT_RISK
from stochproc.steppers.exact.timing import drift_now
from stochproc.steppers.exact.walker import Rule, Track
from stochproc.support.arrays import Floats
from stochproc.transforms.cell_kernels import cell_drift, find_cell
from stochproc.transforms.kernels import Model, drift_at, without_table

# Exits drawn at once: enough to fill vector loops, and few to give back when a stride ends early.
_AHEAD = 64


@outlined
def stride(table: Floats, walker: Any, streams: Words, i: int, track: Track) -> bool:
    """Go from exit to exit. Return whether a doubtful proposal is next.

    Exits are drawn some way ahead, in short loops, since one long chain would stall the core.
    """
    times, knots, radii = track.times[i], track.knots[i], track.radius[i]
    state = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    time, z, hazard, low, high = walker.time, walker.z, walker.hazard, walker.low, walker.high
    radius, lean, risk = walker.radius, walker.lean, walker.risk
    area, rate = radius * radius, walker.clock + greater(walker.least_phi, 0.0)
    window, latest = walker.window, min(walker.stop, walker.expiry)
    j = np.uintp(track.count[i])
    words, cells = on_stack(NEXT, _AHEAD), on_stack(NEXT, _AHEAD)
    exits, jumps = on_stack(0.0, _AHEAD), on_stack(0.0, _AHEAD)
    is_doubtful, likely = False, (high - low) * (high - low) / (8 * area)
    while j < len(radii) and low <= z <= high and not is_doubtful:
        # A multiple of four, so that the vector loops have no remainders.
        n = (np.uintp(min(hazard / risk, likely, _AHEAD - 1.0)) | np.uintp(3)) + NEXT
        before, opening = state, j
        for k in indices(n):
            words[k], s0, s1, s2, s3 = xoshiro(*state)
            state = s0, s1, s2, s3
        for k in indices(n):
            cells[k], exits[k] = locate_quantile(words[k])
            jumps[k] = leaning(radius, words[k], lean)
        fill_polynomials(table, cells, exits, n)
        for k in indices(min(n, np.uintp(len(radii)) - j)):
            duration = area * exits[k]
            left, closing = hazard - multiply_add(rate, duration, risk), time + duration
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
    _commit(walker, streams, i, track, state, (time, z, hazard), j)
    return is_doubtful


@outlined
def hop(
    model: Model,
    rule: Rule,
    timing: Any,
    closed: Any,
    walker: Any,
    streams: Words,
    i: int,
    track: Track,
) -> bool:
    """Go from stop to stop. Return whether a doubtful proposal is next."""
    state = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    time, z, hazard, low, high = walker.time, walker.z, walker.hazard, walker.low, walker.high
    radius, window, first, cell = walker.radius, walker.window, track.count[i], model.cell
    risk, rate = walker.risk + EXIT_RISK, walker.clock + walker.least_phi
    bend, sway, clear = walker.bend, 2 * walker.sway * window, radius - CLEARANCE * window / radius
    stops, knots = rule.stops[walker.next_stop :], track.knots[i, first + 1 :]
    mark, expiry, n, is_doubtful = walker.mark, walker.expiry, np.uintp(0), False
    for k in indices(min(len(stops), len(knots))):
        duration = stops[k] - time
        if duration > window or z < low or z > high or (timing is not None and time > expiry):
            break
        bits, s0, s1, s2, s3 = xoshiro(*state)
        normal, is_final = quick_normal(bits)
        noise = math.sqrt(duration) * normal
        if closed is not None:
            drift = drift_at(without_table(model), z)[0]
        elif timing is None:
            cell = find_cell(model.edges, z, cell)
            drift = cell_drift(model.rows, cell, z)[0]
        else:
            drift = drift_now(model, timing, walker.piece, time, z)[0]
        jump = multiply_add(drift, duration, noise)
        spent = multiply_add(sway, abs(drift), multiply_add(rate, duration, risk))
        left = hazard - multiply_add(bend * jump, jump, spent)
        if not is_final or stops[k] >= mark or abs(jump) >= clear or left <= 0:
            is_doubtful = True
            break
        state, time, hazard, n = (s0, s1, s2, s3), stops[k], left, k + NEXT
        knots[k] = z = multiply_add(drift, duration, z + noise)
    times, radii = track.times[i, first + 1 :], track.radius[i, first:]
    for k in indices(n):
        times[k], radii[k] = stops[k], radius
    for k in indices(n if rule.needs_minimum or rule.needs_maximum else np.uintp(0)):
        walker.lowest, walker.highest = min(walker.lowest, knots[k]), max(walker.highest, knots[k])
    walker.next_stop = min(walker.next_stop + np.intp(n), len(rule.stops) - 1)
    walker.stop = min(rule.stops[walker.next_stop], mark)
    _commit(walker, streams, i, track, state, (time, z, hazard), first + np.intp(n))
    return is_doubtful or not n  # With no step taken, the next is one that this loop does not make.


@inlined
def _commit(
    walker: Any, streams: Words, i: int, track: Track, state: Any, place: Any, count: Any
) -> None:
    streams[0, i], streams[1, i], streams[2, i], streams[3, i] = state
    walker.time, walker.z, walker.hazard = place
    track.count[i] = count
