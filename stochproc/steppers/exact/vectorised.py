"""The step of `step.py` for many paths at once, where the drift has a closed form.

One step is a long chain of operations that each wait for the last, with branches that no processor
can guess. So a tilted proposal is cut into its stages here, and each is a loop over paths, in
vector lanes where it can be. Whether a path takes part depends on nothing but its own state.
"""

import math

import numpy as np

from stochproc.compiled.arithmetic import chance_exp
from stochproc.compiled.jit import NEXT, Index, indices, inlined, on_stack, outlined
from stochproc.compiled.streams import Words, as_uniform, next_uniform, xoshiro
from stochproc.compiled.variates import (
    finish_exponential,
    finish_normal,
    quick_exponential,
    quick_normal,
)
from stochproc.passage.kernels import SOON, chance_to_stay, draw_exit
from stochproc.steppers.exact.boxes import (
    DEAREST,
    TILT_CAP,
    is_resolved,
    landing,
    may_move,
    radius_for_time,
    smooth_radius,
)
from stochproc.steppers.exact.drift import Timing, own_model
from stochproc.steppers.exact.end_steps import is_near
from stochproc.steppers.exact.levels import clear_of_levels, edge_of_room, has_moving_level
from stochproc.steppers.exact.recording import write_step
from stochproc.steppers.exact.state import (
    BOX,
    MOVING_BOX,
    TILTED,
    WRONG_BOUND,
    PathState,
    Rule,
    StepBuffer,
    has_box,
    move,
    rule_of,
)
from stochproc.steppers.exact.weights import (
    bound_weight,
    is_bounded,
    log_weight,
    phi_at,
    ring_share,
)
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model, closed_model, drift_at, drift_bounds, drift_integral

N_LANES = 128
# What is kept of each lane: its situation, its box, its random numbers, its proposal and its drift.
_Z, _BOTTOM, _TOP, _ROOM, _LEFT, _SWEEP, _VELOCITY = range(7)
_DRIFT, _RADIUS, _WINDOW, _LEAST_PHI, _CLOCK, _CEILING = range(7, 13)
_HAZARD, _NORMAL, _UNIFORM = range(13, 16)
_DURATION, _END, _RANG, _VERDICT = range(16, 20)
_POLE, _RATE, _CONSTANT = range(20, 23)
_N_FIELDS = 23


@outlined
def propose_together(
    model: Model,
    rules: np.ndarray,
    timing: Timing | None,
    exits: Floats,
    stops: Floats,
    batch: tuple[np.ndarray, Floats, Words],
    going: Words,
    left_out: Words,
    buffer: StepBuffer,
) -> int:
    """Make a proposal for each row in `going`, or list it in `left_out`. Count those."""
    paths, rates, streams = batch
    lanes = on_stack(0.0, _N_FIELDS, N_LANES)
    rows, listed = on_stack(NEXT, N_LANES), on_stack(NEXT, N_LANES)
    n = n_left_out = n_listed = np.uintp(0)
    for i in going:
        is_ordinary = _fill_lane(model, rule_of(rules, paths[i]), timing, paths[i], lanes, n)
        rows[n] = left_out[n_left_out] = i
        n, n_left_out = n + np.uintp(is_ordinary), n_left_out + np.uintp(not is_ordinary)
    for k in indices(n):
        _choose_box(model, lanes, k)
    for k in indices(n):
        i = rows[k]
        if lanes[_RADIUS, k]:
            _draw(lanes, k, streams, i)
        else:
            left_out[n_left_out], n_left_out = i, n_left_out + NEXT
    for k in indices(n):
        _propose_end(lanes, k)
    for k in indices(n):
        listed[n_listed], n_listed = k, n_listed + np.uintp(lanes[_VERDICT, k] > 0)
    for k in listed[:n_listed]:
        _propose_exit(exits, lanes, k, streams, rows[k])
    for k in indices(n):
        _accept(model, lanes, k)
    n_listed = np.uintp(0)
    for k in indices(n):
        listed[n_listed], n_listed = k, n_listed + np.uintp(lanes[_VERDICT, k] != 0)
    for k in listed[:n_listed]:
        i, path = rows[k], paths[rows[k]]
        if lanes[_VERDICT, k] < 0:
            path.status = WRONG_BOUND
        else:
            sweep = abs(lanes[_VELOCITY, k]) * lanes[_DURATION, k]
            step = lanes[_RADIUS, k] + sweep, 0, MOVING_BOX if sweep else BOX
            move(path, lanes[_DURATION, k], lanes[_END, k])
            write_step(rule_of(rules, paths[i]), stops, path, step, rates[i], streams, i, buffer)
    return int(n_left_out)


@inlined
def _fill_lane(
    model: Model, rule: Rule, timing: Timing | None, path: PathState, lanes: Floats, k: Index
) -> bool:
    """Note a path's situation in a lane, and return whether it calls for an ordinary step."""
    z, left = path.z, path.stop - path.time
    if (
        is_near(rule, rule.boundaries[0], path)
        or is_near(rule, rule.boundaries[1], path)
        or has_box(path)
    ):
        return False
    bottom, top = edge_of_room(rule.boundaries[0], z), edge_of_room(rule.boundaries[1], z)
    below, above, velocity, longest = z - bottom, top - z, 0.0, 0.0
    if has_moving_level(timing):
        model = own_model(model, rule, path)
        speed = abs(drift_at(model, z)[0])
        sight = radius_for_time(speed, left)
        below, above, longest, velocity = clear_of_levels(
            model, rule, timing, path, min(below, sight), min(above, sight), speed
        )
        left = min(left, longest)
        velocity = 0.0 if rule.needs_minimum or rule.needs_maximum else velocity
    lanes[_SWEEP, k], lanes[_VELOCITY, k] = abs(velocity) * longest, velocity
    lanes[_Z, k], lanes[_BOTTOM, k], lanes[_TOP, k] = z, bottom, top
    lanes[_ROOM, k], lanes[_LEFT, k] = min(below, above), left
    lanes[_POLE, k], lanes[_RATE, k], lanes[_CONSTANT, k] = rule.pole, rule.rate, rule.constant
    return not path.stopped


@inlined
def _choose_box(model: Model, lanes: Floats, k: Index) -> None:
    """Choose a box and bound its weight. The radius is 0 if the first choice does not serve.

    A box that moves with a level lands on it at once, where a standing one leaves a gap. The weight
    is the same for both, but its bounds must hold wherever the box goes.
    """
    z, left, room, sweep = lanes[_Z, k], lanes[_LEFT, k], lanes[_ROOM, k], lanes[_SWEEP, k]
    model = _model_of(model, lanes, k)
    drift, slope = drift_at(model, z)
    speed, slope = abs(drift), abs(slope)
    widest = min(smooth_radius(slope), radius_for_time(speed, left))
    is_swift = (speed * min(room, widest) > TILT_CAP) & may_move(speed, slope, left)
    widest = min(widest, TILT_CAP / speed)
    is_gentle = abs(lanes[_VELOCITY, k]) * (room + sweep) <= TILT_CAP
    sweep = sweep if is_gentle & (room + sweep <= widest) else 0.0
    radius = min(room + sweep, widest)
    extent = radius + sweep
    low, high = max(z - extent, lanes[_BOTTOM, k]), min(z + extent, lanes[_TOP, k])
    least, most, least_slope, most_slope = drift_bounds(model, low, high)
    step = TILTED, z, extent, min(left, SOON * radius * radius)
    weight = bound_weight(model, step, drift, (least, most, least_slope, most_slope, 0.0), False)
    lanes[_VELOCITY, k] = lanes[_VELOCITY, k] if sweep else 0.0
    serves = (
        is_resolved(z, radius) & (weight.cost <= DEAREST) & (weight.window > 0) & (not is_swift)
    )
    lanes[_DRIFT, k], lanes[_RADIUS, k] = drift, radius if serves else 0.0
    lanes[_WINDOW, k], lanes[_LEAST_PHI, k] = weight.window, weight.least_phi
    lanes[_CLOCK, k], lanes[_CEILING, k] = weight.clock, weight.ceiling


@inlined
def _draw(lanes: Floats, k: Index, streams: Words, i: Index) -> None:
    """Draw three words with the stream in registers, and then finish any rare draw."""
    first, s0, s1, s2, s3 = xoshiro(streams[0, i], streams[1, i], streams[2, i], streams[3, i])
    second, s0, s1, s2, s3 = xoshiro(s0, s1, s2, s3)
    third, streams[0, i], streams[1, i], streams[2, i], streams[3, i] = xoshiro(s0, s1, s2, s3)
    (hazard, is_hazard), (normal, is_normal) = quick_exponential(first), quick_normal(second)
    lanes[_HAZARD, k] = hazard if is_hazard else finish_exponential(first, streams, np.intp(i))
    lanes[_NORMAL, k] = normal if is_normal else finish_normal(second, streams, np.intp(i))
    lanes[_UNIFORM, k] = as_uniform(third)


@inlined
def _model_of(model: Model, lanes: Floats, k: Index) -> Model:
    return closed_model(model, lanes[_POLE, k], lanes[_RATE, k], lanes[_CONSTANT, k])


@inlined
def _tilt(lanes: Floats, k: Index) -> float:
    """Return the proposal's drift within its box, for a box of radius 1."""
    return (lanes[_DRIFT, k] - lanes[_VELOCITY, k]) * lanes[_RADIUS, k]


@inlined
def _propose_end(lanes: Floats, k: Index) -> None:
    """Run to the cut, in radii. The verdict is 1 if the bridge to that end left the box."""
    radius, window = lanes[_RADIUS, k], lanes[_WINDOW, k]
    ring = lanes[_HAZARD, k] / lanes[_CLOCK, k]
    cut = ring if ring < window else window
    time = cut / (radius * radius)
    end = _tilt(lanes, k) * time + math.sqrt(time) * lanes[_NORMAL, k]
    lanes[_DURATION, k], lanes[_END, k], lanes[_RANG, k] = cut, end, ring < window
    uniform = lanes[_UNIFORM, k] / max(chance_to_stay(end, time), 0.0)
    lanes[_UNIFORM, k], lanes[_VERDICT, k] = uniform, (uniform >= 1) & (radius > 0)


@inlined
def _propose_exit(exits: Floats, lanes: Floats, k: Index, streams: Words, i: Index) -> None:
    area, tilt = lanes[_RADIUS, k] * lanes[_RADIUS, k], _tilt(lanes, k)
    time, lanes[_END, k] = draw_exit(exits, lanes[_DURATION, k] / area, tilt, streams, i)
    lanes[_DURATION, k], lanes[_RANG, k] = area * time, False
    lanes[_UNIFORM, k] = next_uniform(streams, i)


@inlined
def _accept(model: Model, lanes: Floats, k: Index) -> None:
    """Place the end. The verdict is 1 if it is accepted, and -1 if its weight breaks its bound."""
    z, duration, drift = lanes[_Z, k], lanes[_DURATION, k], lanes[_DRIFT, k]
    jump = lanes[_RADIUS, k] * lanes[_END, k] + lanes[_VELOCITY, k] * duration
    lanes[_END, k] = stop = landing(z, jump, lanes[_BOTTOM, k], lanes[_TOP, k])
    model, least_phi = _model_of(model, lanes, k), lanes[_LEAST_PHI, k]
    exponent = log_weight(drift_integral(model, z, stop), drift, stop - z, least_phi, duration)
    exponent -= lanes[_CEILING, k]
    there, slope = drift_at(model, stop)
    share = ring_share(phi_at(there, slope, drift, drift), least_phi, lanes[_CLOCK, k])
    ring = share if lanes[_RANG, k] else 1.0
    is_accepted = lanes[_UNIFORM, k] < chance_exp(exponent) * ring
    verdict = 1.0 * is_accepted if is_bounded(exponent, ring) else -1.0
    lanes[_VERDICT, k] = verdict if lanes[_RADIUS, k] else 0.0
