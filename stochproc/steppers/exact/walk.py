"""The exact step: propose a Brownian or Bessel step, and accept it by Girsanov's weight.

A path that needs Python, for a table or a position, parks with a status and resumes later.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import NEXT, inlined, kernel, on_stack
from stochproc.compiled.streams import Words, next_bits, next_uniform
from stochproc.compiled.variates import next_exponential
from stochproc.steppers.exact.bands import try_band
from stochproc.steppers.exact.boxes import try_box, try_crossing
from stochproc.steppers.exact.leaps import N_LANES, leap
from stochproc.steppers.exact.levels import rest_until
from stochproc.steppers.exact.regions import plan_region, upward_share
from stochproc.steppers.exact.shores import band_limits, escape, escape_distance, is_near
from stochproc.steppers.exact.strides import hop, stride
from stochproc.steppers.exact.walker import (
    AT_FORBIDDEN_END,
    CROSSING,
    EXIT_LAW,
    HAS_POSITION,
    HOP,
    NEEDS_CROSSING,
    NEEDS_POSITION,
    OPAQUE,
    PLAIN,
    READY,
    TRAVELLING,
    Rule,
    Track,
    has_plan,
    is_over,
    write_step,
)
from stochproc.support.arrays import Floats
from stochproc.transforms.cell_kernels import find_cell
from stochproc.transforms.kernels import TABLE, Model, near_cell

# The paths share this many turns, so that a block ends soon enough for Ctrl-C. A turn on a table
# may scan many cells.
_CLOSED_TURNS, _TABLE_TURNS = 2**21, 2**19
# An excursion is recorded after this many steps at most, so that max_steps notices them.
_MOST_MERGED = 256


@kernel
def start_walkers(rule: Rule, walkers: Any, z: Floats, mark_rates: Floats, streams: Words) -> None:
    for i in range(len(z)):
        walker = walkers[i]
        walker.z = walker.lowest = walker.highest = walker.minimum = walker.maximum = z[i]
        walker.hazard, walker.key = next_exponential(streams, i), next_bits(streams, i)
        walker.low = walker.reach = walker.mark = math.inf
        if mark_rates[i]:
            walker.mark = next_exponential(streams, i) / mark_rates[i]
        walker.stop = min(rule.stops[0], walker.mark)


@kernel
def walk(
    model: Model,
    rule: Rule,
    walls: Any,
    timing: Any,
    crossings: Any,
    closed: Any,
    tables: tuple[Floats, ...],
    paths: tuple[Any, Floats, Words],
    rows: NDArray[np.intp],
    track: Track,
) -> int:
    """Advance the paths in `rows` until each is finished, has filled its row, or parks.

    Return how many parked. With None for `crossings`, no step from an interface is compiled. With
    None for `closed`, nothing is that serves only a closed form that does not change with time.
    """
    (walkers, mark_rates, streams), length, n_parked = paths, track.radius.shape[1], 0
    n_turns = (_TABLE_TURNS if model.shape == TABLE else _CLOSED_TURNS) // len(walkers) + 1
    n_rounds, n_turns = (n_turns, 1) if rule.has_leaps else (1, n_turns)
    going, declined = on_stack(NEXT, N_LANES), on_stack(NEXT, N_LANES)
    for first in range(0, len(rows), N_LANES):
        n_going = min(N_LANES, len(rows) - first)
        for k in range(n_going):
            going[k] = rows[first + k]
        for _ in range(n_rounds):
            n_going = _keep_going(rule, timing, walkers, going, n_going, track)
            if not n_going:
                break
            chosen = going[:n_going]
            if closed is not None and rule.has_leaps:
                table = tables[EXIT_LAW]
                n = leap(model, rule, walls, timing, table, paths, chosen, declined, track)
                chosen = declined[:n]
            for i in chosen:
                walker = walkers[i]
                for _ in range(n_turns):
                    if not _can_go(rule, timing, walker, track.count[i] < length):
                        break
                    step = _take_turn(
                        model,
                        rule,
                        walls,
                        timing,
                        crossings,
                        closed,
                        tables,
                        walker,
                        streams,
                        i,
                        track,
                    )
                    if step[0] >= 0 and walker.status == READY:
                        write_step(rule, walker, step, mark_rates[i], streams, i, track)
    for i in rows:
        n_parked += walkers[i].status != READY
    return n_parked


@inlined
def _can_go(rule: Rule, timing: Any, walker: Any, has_room: bool) -> bool:
    """Tell whether a path has a turn to take. If so, bring it to its piece of time."""
    can_go = has_room & (walker.status <= HAS_POSITION) & (not is_over(rule, walker))
    if timing is not None:
        while walker.time >= timing.edges[walker.piece + 1] and can_go:
            walker.piece, walker.low = walker.piece + 1, math.inf
    return can_go


@inlined
def _keep_going(rule: Rule, timing: Any, walkers: Any, rows: Any, n: int, track: Track) -> int:
    """Move those of the first n rows that have a turn to take to the front, and count them."""
    n_kept = 0
    for i in rows[:n]:
        rows[np.uintp(n_kept)] = i
        n_kept += _can_go(rule, timing, walkers[i], track.count[i] < track.radius.shape[1])
    return n_kept


@inlined
def _take_turn(
    whole: Model,
    rule: Rule,
    walls: Any,
    timing: Any,
    crossings: Any,
    closed: Any,
    tables: tuple[Floats, ...],
    walker: Any,
    streams: Words,
    i: int,
    track: Track,
) -> tuple[float, int, int]:
    """Make a proposal. Return the radius, band and notes of a step to record, or a radius of -1."""
    if whole.shape == TABLE:
        walker.cell = find_cell(whole.edges, walker.z, min(walker.cell, len(whole.rows) - 1))
    model = near_cell(whole, walker.cell)
    side = int(walls[1].z - walker.z < walker.z - walls[0].z)
    if walls[1 - side].inward * (walker.z - walls[1 - side].z) < walls[1 - side].height / 2:
        side = 1 - side  # The nearer wall may be a level that stands just above an end zone.
    wall = walls[side]
    distance = wall.inward * (walker.z - wall.z)
    if distance <= 0 and wall.holds:
        if wall.is_forbidden:
            walker.status = AT_FORBIDDEN_END
        elif timing is None:
            walker.time = walker.stop
        elif timing.moves[1] if side else timing.moves[0]:
            walker.stopped = 2 * side - 1
        else:
            walker.time = rest_until(model, timing, walker, 1 - 2 * side)
        return 0.0, 0, OPAQUE
    height, longest, is_lost = 0.0, 0.0, False
    # A hot loop goes on to the edge of its region, so a path whose block ended must do so too.
    is_in_region = walker.low < walker.high and has_plan(walker)
    is_merged = distance < wall.height / 2 and not (rule.is_free or is_in_region)
    if not is_in_region and is_near(rule, wall, walker):
        height, longest = band_limits(model, rule, wall, timing, walker, distance)
        if not height and distance < wall.height / 2:
            is_lost = distance < escape_distance(rule, wall, walker.time)
    if not (height or is_lost or walker.stopped):
        if not has_plan(walker):
            walker.status = plan_region(
                model, rule, walls, timing, walker, rule.is_free or is_merged
            )
            if walker.status != READY:
                return -1.0, 0, 0
        if is_merged:  # Its plan ignores the tolerance, so it serves for this step alone.
            walker.low = walker.high = walker.z
        if walker.low < walker.high and walker.status != HAS_POSITION:
            if walker.proposal == PLAIN and not stride(tables[EXIT_LAW], walker, streams, i, track):
                return -1.0, 0, 0
            if walker.proposal == HOP and not hop(
                model, rule, timing, closed, walker, streams, i, track
            ):
                return -1.0, 0, 0
    before = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    radius, notes = 0.0, OPAQUE
    if walker.stopped:
        return (walker.farthest, 2 * side - 1, notes) if walker.n_merged else (-1.0, 0, 0)
    if height:
        radius = try_band(rule, walls, timing, tables, walker, (side, height, longest), streams, i)
    elif is_lost:
        radius = escape(rule, wall, walker, distance, next_uniform(streams, i))
    elif walker.proposal != CROSSING:
        while True:
            radius = try_box(model, rule, timing, tables[EXIT_LAW], walker, streams, i)
            if radius or walker.status != READY or not rule.has_own_exits:
                break
        notes = OPAQUE if walker.proposal == TRAVELLING else 0
    elif crossings is None:
        walker.status = NEEDS_CROSSING
    else:
        share = upward_share(model, walls, walker.z)
        radius = try_crossing(model, rule, timing, tables[EXIT_LAW], walker, share, streams, i)
    if walker.status == NEEDS_POSITION:
        streams[0, i], streams[1, i], streams[2, i], streams[3, i] = before
    if not radius:
        return -1.0, 0, 0
    if height or is_lost or walker.low == walker.high:
        walker.low = math.inf
    if height or is_lost:
        return _merge(rule, wall, walker, radius)
    if is_merged:
        return _merge(rule, wall, walker, distance + radius)
    return radius, 0, notes


@inlined
def _merge(rule: Rule, wall: Any, walker: Any, top: float) -> tuple[float, int, int]:
    """Note an accepted step near an end. Many are too short for the times to tell apart."""
    walker.farthest, walker.n_merged = max(walker.farthest, top), walker.n_merged + 1
    distance = wall.inward * (walker.z - wall.z)
    has_left = distance >= wall.height / 2 or (distance <= 0 and wall.holds)
    is_due = rule.is_free or walker.time >= walker.stop or walker.n_merged == _MOST_MERGED
    if not (has_left or is_due or is_over(rule, walker)):
        return -1.0, 0, 0
    radius, walker.farthest, walker.n_merged = walker.farthest, 0.0, 0
    return radius, -int(wall.inward), OPAQUE
