"""Proposing a Brownian step in a box, and accepting it by Girsanov's weight."""

from typing import Any

import numpy as np

from stochproc._checks import Floats
from stochproc._jit import inlined, subroutine
from stochproc.passage.kernels import (
    N_LEADS,
    acceptance_lead,
    brownian_position,
    passage_time,
    signed,
)
from stochproc.steppers.exact.regions import plan_region
from stochproc.steppers.exact.walker import (
    EXIT_LAW,
    HAS_POSITION,
    NEEDS_POSITION,
    READY,
    Record,
    Rule,
    accepts,
)
from stochproc.streams import Words, next_bits, next_exponential, next_uniform, xoshiro
from stochproc.transforms.kernels import Model, drift_at, drift_integral


@inlined
def try_box(
    model: Model,
    rule: Rule,
    walls: Any,
    table: Floats,
    walker: Any,
    streams: Words,
    i: int,
    record: Record,
    is_near: bool,
) -> float:
    """Propose a Brownian step. If it is accepted, move the walker and return the radius."""
    if walker.status != HAS_POSITION:
        if not walker.low <= walker.z <= walker.high:
            walker.status = plan_region(model, rule, walls, walker, rule.is_passage or is_near)
            if walker.status != READY:
                return 0.0
        if walker.low < walker.high and not is_near:
            is_pending, bits = _stride(rule.horizon, table, walker, streams, i, record)
            if not is_pending:
                return 0.0
        else:
            bits = next_bits(streams, i)
        area, exit_time = walker.radius * walker.radius, passage_time(table, bits)
        if walker.clock * exit_time < walker.hazard and (
            walker.time + area * exit_time < rule.horizon
        ):
            walker.hazard -= walker.clock * exit_time
            stop = _landing(walls, walker.z, signed(walker.radius, bits))
            if acceptance_lead(bits) >= walker.sure_leads:
                uniform = (acceptance_lead(bits) + next_uniform(streams, i)) / N_LEADS
                if not _accepts_box(model, walker, stop, False, uniform):
                    return 0.0
            walker.time, walker.z = walker.time + area * exit_time, stop
            return walker.radius
        _cut_box(rule, walker, streams, i)
        if not rule.draws_positions:
            walker.status, walker.law = NEEDS_POSITION, EXIT_LAW
            return 0.0
        walker.position = brownian_position(walker.position, streams, i)
    walker.status = READY
    stop = walker.z + walker.radius * walker.position
    if not _accepts_box(model, walker, stop, walker.rang, next_uniform(streams, i)):
        return 0.0
    walker.time = min(walker.time + walker.duration, rule.horizon) if walker.rang else rule.horizon
    walker.z = stop
    return walker.radius


@subroutine
def _stride(
    horizon: float, table: Floats, walker: Any, streams: Words, i: int, record: Record
) -> tuple[bool, Any]:
    """Take the steps that need no thought. Return whether one that does is pending, and its bits.

    This is the hot loop, so it keeps everything in registers.
    """
    times, knots = record.times[i], record.knots[i]
    s0, s1, s2, s3 = streams[0, i], streams[1, i], streams[2, i], streams[3, i]
    time, z, hazard, low, high = walker.time, walker.z, walker.hazard, walker.low, walker.high
    radius, clock, sure_leads = walker.radius, walker.clock, walker.sure_leads
    first, last = np.uintp(record.n_steps[i]), np.uintp(len(times) - 1)
    j, area = first, radius * radius
    while True:
        bits, s0, s1, s2, s3 = xoshiro(s0, s1, s2, s3)
        exit_time = passage_time(table, bits)
        next_time, spent = time + area * exit_time, clock * exit_time
        is_pending = acceptance_lead(bits) >= sure_leads or spent >= hazard or next_time >= horizon
        if is_pending:
            break
        time, z, hazard = next_time, z + signed(radius, bits), hazard - spent
        j += np.uintp(1)
        times[j], knots[j] = time, z
        if j == last or z < low or z > high:
            break
    radii, bands = record.radius[i], record.band[i]
    for step in range(first, j):
        radii[step], bands[step] = radius, 0
    streams[0, i], streams[1, i], streams[2, i], streams[3, i] = s0, s1, s2, s3
    walker.time, walker.z, walker.hazard, record.n_steps[i] = time, z, hazard, j
    return is_pending, bits


@inlined
def _landing(walls: Any, z: float, jump: float) -> float:
    """Return ``z + jump``, exactly on a wall if the jump was sized to reach it."""
    if jump == walls[1].z - z:
        return walls[1].z
    return walls[0].z if jump == walls[0].z - z else z + jump


@inlined
def _cut_box(rule: Rule, walker: Any, streams: Words, i: int) -> None:
    """End a proposal at the ring or at the horizon. The clock runs down even if it is rejected."""
    area = walker.radius * walker.radius
    time_left = (rule.horizon - walker.time) / area
    walker.rang = walker.clock > 0 and walker.hazard <= walker.clock * time_left
    if walker.rang:
        walker.position = walker.hazard / walker.clock
        walker.hazard = next_exponential(streams, i)
    else:
        walker.position = time_left
        walker.hazard -= walker.clock * time_left
    walker.duration = walker.position * area


@subroutine
def _accepts_box(model: Model, walker: Any, stop: float, rang: bool, uniform: float) -> bool:
    exponent = drift_integral(model, walker.z, stop) - walker.log_ceiling
    # The stop is rounded, and may lie that much outside the box.
    exponent_slack = walker.log_ceiling * 2.0**-50 * abs(stop) / walker.radius
    ring = 1.0
    if rang:
        drift, slope = drift_at(model, stop)
        radius = walker.radius
        ring -= ((drift * radius) ** 2 + slope * radius * radius) / (2 * walker.clock)
    return accepts(walker, exponent - exponent_slack, exponent, ring / walker.ring_factor, uniform)
