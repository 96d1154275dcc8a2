"""The kernel that advances a batch: it gives each path the kind of step that is due."""

import math

import numpy as np

from stochproc.compiled.jit import NEXT, Index, inlined, kernel, on_stack
from stochproc.compiled.streams import Words, next_bits
from stochproc.compiled.variates import next_exponential
from stochproc.steppers.exact.boxes import choose_box
from stochproc.steppers.exact.drift import Timing, enter_piece, own_model
from stochproc.steppers.exact.end_steps import (
    BOX_IS_DUE,
    distance_to,
    ends_excursion,
    nearest_side,
    rest,
    try_near_end,
)
from stochproc.steppers.exact.recording import write_step
from stochproc.steppers.exact.state import (
    BOX,
    END,
    EXIT_LAW,
    FROM_INTERFACE,
    HAS_POSITION,
    INTERFACE,
    MOVING,
    MOVING_BOX,
    PLAIN,
    READY,
    TO_STOP,
    PathState,
    Rule,
    StepBuffer,
    aim_at_stop,
    has_box,
    is_over,
    rule_of,
)
from stochproc.steppers.exact.step import step_in_box
from stochproc.steppers.exact.sure_steps import exit_to_exit, stop_to_stop
from stochproc.steppers.exact.vectorised import N_LANES, propose_together
from stochproc.steppers.step_kernels import first_after
from stochproc.support.arrays import Floats, Indices
from stochproc.transforms.kernels import TABLE, Model

# The paths share this many attempts, so that a block ends soon enough for Ctrl-C. One on a table
# may scan many cells.
_CLOSED_ATTEMPTS, _TABLE_ATTEMPTS = 2**21, 2**19
_NO_STEP = -1.0, 0, 0


@kernel
def start_paths(
    rules: np.ndarray,
    stops: Floats,
    paths: np.ndarray,
    time: Floats,
    z: Floats,
    rates: Floats,
    streams: Words,
) -> None:
    for i in range(len(z)):
        path = paths[i]
        path.rule = i if len(rules) > 1 else 0
        rule, extremes = rules[path.rule], path.extremes
        path.z = extremes.lowest = extremes.highest = extremes.minimum = extremes.maximum = z[i]
        path.hazard, extremes.key = next_exponential(streams, i), next_bits(streams, i)
        path.region.low = path.region.reach = path.poisson_time = math.inf
        if time[i]:
            path.time = min(time[i] * rule.speed, np.nextafter(rule.horizon, 0.0))
            path.next_stop = first_after(stops[:-1], time[i])
        if rates[i]:
            path.poisson_time = path.time + next_exponential(streams, i) * rule.speed / rates[i]
        aim_at_stop(rule, stops, path)


@kernel
def advance_paths(
    model: Model,
    rules: np.ndarray,
    timing: Timing | None,
    interfaces: bool | None,
    closed: bool | None,
    laws: tuple[Floats, ...],
    stops: Floats,
    batch: tuple[np.ndarray, Floats, Words],
    rows: Indices,
    buffer: StepBuffer,
) -> int:
    """Advance the paths in `rows` until each is finished, has filled its row, or waits for Python.

    Return how many wait. An argument that is None leaves code uncompiled: that for time, that for
    interfaces, or that which serves only a closed form with no time in it.
    """
    (paths, rates, streams), n_waiting = batch, 0
    n_attempts = (_TABLE_ATTEMPTS if model.shape == TABLE else _CLOSED_ATTEMPTS) // len(paths) + 1
    # Paths take an attempt each in turn if they are vectorised, and else all theirs at once.
    is_vectorised = rules[0].is_vectorised
    n_rounds, n_attempts = (n_attempts, 1) if is_vectorised else (1, n_attempts)
    going, left_out = on_stack(NEXT, N_LANES), on_stack(NEXT, N_LANES)
    for first in range(0, len(rows), N_LANES):
        n_going = min(N_LANES, len(rows) - first)
        for k in range(n_going):
            going[k] = rows[first + k]
        for _ in range(n_rounds):
            chosen, n_going = going[:n_going], 0
            for i in chosen:
                going[np.uintp(n_going)] = i
                n_going += _can_go(rule_of(rules, paths[i]), timing, paths[i], i, buffer)
            if not n_going:
                break
            chosen = going[:n_going]
            if closed is not None and is_vectorised:
                exits = laws[EXIT_LAW]
                n = propose_together(
                    model, rules, timing, exits, stops, batch, chosen, left_out, buffer
                )
                chosen = left_out[:n]
            for i in chosen:
                rule, path = rule_of(rules, paths[i]), paths[i]
                for _ in range(n_attempts):
                    if not _can_go(rule, timing, path, i, buffer):
                        break
                    local = own_model(model, rule, path)
                    step = _attempt(
                        local,
                        rule,
                        timing,
                        interfaces,
                        closed,
                        laws,
                        stops,
                        path,
                        streams,
                        i,
                        buffer,
                    )
                    if step[0] >= 0 and path.status == READY:
                        write_step(rule, stops, path, step, rates[i], streams, i, buffer)
    for i in rows:
        n_waiting += paths[i].status != READY
    return n_waiting


@inlined
def _can_go(
    rule: Rule, timing: Timing | None, path: PathState, i: Index, buffer: StepBuffer
) -> bool:
    has_room = buffer.n_steps[i] < buffer.radius.shape[1]
    can_go = has_room & (path.status <= HAS_POSITION) & (not is_over(rule, path))
    enter_piece(timing, path, can_go)
    return can_go


@inlined
def _attempt(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    interfaces: bool | None,
    closed: bool | None,
    laws: tuple[Floats, ...],
    stops: Floats,
    path: PathState,
    streams: Words,
    i: Index,
    buffer: StepBuffer,
) -> tuple[float, int, int]:
    """Try for a step. Return the radius, band and kind of one to record, or else `_NO_STEP`."""
    side, region, exits = nearest_side(rule, path), path.region, laws[EXIT_LAW]
    boundary = rule.boundaries[side]
    distance = distance_to(boundary, path)
    if distance <= 0 and boundary.holds:
        rest(model, rule, timing, side, path)
        return 0.0, 0, END
    # A run of sure steps goes on to the edge of its region, so one that a block cut must do so too.
    is_in_region = region.low < region.high and has_box(path)
    top = (
        BOX_IS_DUE
        if is_in_region
        else try_near_end(model, rule, timing, laws, side, path, streams, i)
    )
    if top == BOX_IS_DUE:
        # Deep in an end zone the zone is the bound, so a box need not keep to the tolerance.
        is_in_zone = distance < boundary.height / 2 and not (rule.is_exact or is_in_region)
        if has_box(path) or choose_box(model, rule, timing, path, rule.is_exact or is_in_zone):
            if is_in_zone:
                region.low = region.high = path.z
            if region.low < region.high and path.status == READY:
                if path.box.proposal == PLAIN and not exit_to_exit(exits, path, streams, i, buffer):
                    return _NO_STEP
                if path.box.proposal == TO_STOP and not stop_to_stop(
                    model, rule, timing, closed, stops, path, streams, i, buffer
                ):
                    return _NO_STEP
            radius = step_in_box(model, rule, timing, interfaces, exits, path, streams, i)
            if radius and region.low == region.high:
                region.low = math.inf
            if radius and not is_in_zone:
                return radius, 0, _kind_of(path.box.proposal)
            top = distance + radius if radius else 0.0
    if ends_excursion(rule, boundary, path, top):
        top, path.farthest, path.n_merged = path.farthest, 0.0, 0
        return top, 2 * side - 1, END
    return _NO_STEP


@inlined
def _kind_of(proposal: int) -> int:
    return MOVING_BOX if proposal == MOVING else INTERFACE if proposal == FROM_INTERFACE else BOX
