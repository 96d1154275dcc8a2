"""Proposing a Brownian step in a box, and accepting it by Girsanov's weight."""

import math
from typing import Any

from stochproc.compiled.arithmetic import FEW_ULPS
from stochproc.compiled.jit import inlined, outlined, subroutine
from stochproc.compiled.streams import Words, next_bits, next_uniform
from stochproc.compiled.variates import next_exponential, next_normal
from stochproc.passage.box_extremes import INSIDE, LEFT_AT_BOTTOM, draw_extreme
from stochproc.passage.kernels import (
    SOON,
    brownian_position,
    chance_to_stay,
    draw_exit,
    leaning,
    passage_time,
)
from stochproc.steppers.exact.timing import drift_now, potential_now
from stochproc.steppers.exact.walker import (
    EXIT_LAW,
    NEEDS_POSITION,
    PLAIN,
    TRAVELLING,
    Rule,
    accepts,
    await_position,
    cut_time,
    move,
)
from stochproc.steppers.exact.weights import phi_at, ring_share
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model

# The drift beside an interface is read this share of a radius away, and extended back along its
# slope, since each slice of a drift that depends on time has its own rounding of the place.
_BESIDE = 2.0**-24
CLEARANCE, EXIT_RISK = 4.5, 2.5e-4
"""A bridge that ends more than 4.5 durations over the radius from the box's side left the box with
a chance of at most 2 exp(-9), whose hazard is below this risk."""


@subroutine
def _propose(
    rule: Rule, table: Floats, walker: Any, tilt: float, clock: float, streams: Words, i: int
) -> tuple[float, float, bool, float]:
    """Run a motion with the drift `tilt` until it leaves the box, or is cut.

    Return the duration, the end in radii, whether the clock rang, and a hazard for the acceptance.
    """
    radius = walker.radius
    area, drift = radius * radius, tilt * radius
    cut, rings = cut_time(walker, walker.window, clock)
    is_plain = walker.proposal == PLAIN
    if is_plain:  # `stride` has seen the next word as an exit, so it must serve as nothing else.
        bits = next_bits(streams, i)
        time, end = passage_time(table, bits), leaning(1.0, bits, walker.lean)
        if area * time < cut:
            return area * time, end, False, walker.hazard - clock * area * time
    hazard = next_exponential(streams, i) if rings else walker.hazard - clock * cut
    if cut <= SOON * area and rule.has_own_exits and not is_plain:
        time = cut / area  # Draw the end, and then whether the bridge to it left the box.
        end = drift * time + math.sqrt(time) * next_normal(streams, i)
        if abs(end) < 1 - CLEARANCE * time and hazard > EXIT_RISK:
            return cut, end, rings, hazard - EXIT_RISK
        if math.exp(-hazard) < chance_to_stay(end, time):
            return cut, end, rings, next_exponential(streams, i)
        time, end = draw_exit(table, time, drift, streams, i)
        return area * time, end, False, next_exponential(streams, i)
    if not is_plain:
        time, end = draw_exit(table, math.inf, drift, streams, i)
        if area * time < cut:  # That the cut is late tells of the old hazard.
            return area * time, end, False, next_exponential(streams, i)
    if rule.has_own_exits:
        end = brownian_position(cut / area, drift, streams, i)
    else:
        await_position(walker, EXIT_LAW, cut / area, streams, i)
        end = walker.position
    if walker.lean * end < 0 and next_uniform(streams, i) < -walker.lean * end:
        end = -end
    return cut, end, rings, hazard


@subroutine
def try_box(
    model: Model, rule: Rule, timing: Any, table: Floats, walker: Any, streams: Words, i: int
) -> float:
    """Propose a step. If it is accepted, move the walker and return how far it may have strayed."""
    z, piece, drift = walker.z, walker.piece, 0.0
    if walker.proposal != PLAIN:
        drift = drift_now(model, timing, piece, walker.time, z)[0]
    speed = 0.0
    if walker.proposal == TRAVELLING:
        speed = drift = drift * (1 + walker.lead)
    sway = abs(drift) * walker.sway
    least_phi, clock = walker.least_phi - sway, walker.clock + 2 * sway
    duration, end, rang, hazard = _propose(rule, table, walker, drift - speed, clock, streams, i)
    if walker.status == NEEDS_POSITION:
        return 0.0
    walker.hazard = next_exponential(streams, i)
    centre, jump, time = z + speed * duration, walker.radius * end, walker.time + duration
    stop = landing(centre, jump, walker.bottom, walker.top)
    growth = -least_phi * duration - sway * walker.window
    if rang or hazard <= walker.risk + walker.bend * jump * jump - growth:
        potential, change = potential_now(model, timing, piece, time, centre, stop)
        exponent, ring = potential - drift * (stop - centre) + growth - walker.ceiling, 1.0
        if rang:
            there, slope, _ = drift_now(model, timing, piece, time, stop)
            base = drift_now(model, timing, piece, time, centre)[0] if speed else drift
            phi = phi_at(there, slope, drift, base) + change
            ring = ring_share(phi, least_phi, clock)
        if walker.lean:
            exponent -= math.log1p(walker.lean * end)
        if not accepts(walker, hazard, exponent, ring):
            return 0.0
    move(walker, duration, stop)
    return walker.radius + abs(speed) * duration


@inlined
def landing(z: float, jump: float, bottom: float, top: float) -> float:
    """Return ``z + jump``, exactly on a level or an interface if the jump was sized to reach it."""
    stop = bottom if jump <= bottom - z else z + jump
    return top if jump >= top - z else stop


@inlined
def _beside(model: Model, timing: Any, walker: Any, time: float, way: float) -> tuple[float, float]:
    """Return the drift away from an interface on one side of it, and its slope in time."""
    z = walker.z + way * max(_BESIDE * walker.radius, FEW_ULPS * abs(walker.z))
    drift, slope, change = drift_now(model, timing, walker.piece, time, z)
    return way * (drift - slope * (z - walker.z)), way * change


@outlined
def try_crossing(
    model: Model,
    rule: Rule,
    timing: Any,
    table: Floats,
    walker: Any,
    share: float,
    streams: Words,
    i: int,
) -> float:
    """Do the same from an interface, from which an excursion goes up with the chance `share`.

    By Levy's theorem the distance from it is ``W + L``, where the local time L is ``-min W``.
    """
    duration, end, rang, hazard = _propose(rule, table, walker, 0.0, walker.clock, streams, i)
    if walker.status == NEEDS_POSITION:
        return 0.0
    walker.hazard = next_exponential(streams, i)
    z, radius, time, depth = walker.z, walker.radius, walker.time + duration, 1.0
    if end > -1:
        case, uniform = LEFT_AT_BOTTOM if end == 1 else INSIDE, next_uniform(streams, i)
        depth = draw_extreme(case, duration / radius / radius, -end, 0.0, uniform, 0.0)
    way = 1.0 if next_uniform(streams, i) < share else -1.0
    stop = landing(z, way * radius * (end + depth), walker.bottom, walker.top)
    opening = push = change = 0.0
    outward = -math.inf
    for side, weight in ((1.0, share), (-1.0, 1 - share)):
        if weight:
            before = after = _beside(model, timing, walker, walker.time, side)
            if timing is not None:
                after = _beside(model, timing, walker, time, side)
            opening, outward = opening + weight * before[0], max(outward, before[0])
            push, change = push + weight * after[0], change + weight * after[1]
    # The linear part of the exponent is greatest at a corner of the set of ends and local times.
    linear = radius * max(0.0, outward, 2 * outward - opening, -opening)
    potential, growth = potential_now(model, timing, walker.piece, time, z, stop)
    exponent = potential - push * radius * depth - walker.least_phi * duration
    ring = 1.0
    if rang:
        drift, slope, _ = drift_now(model, timing, walker.piece, time, stop)
        phi = phi_at(drift, slope, 0.0, 0.0) + growth - change * radius * depth
        ring = ring_share(phi, walker.least_phi, walker.clock)
    if not accepts(walker, hazard, exponent - walker.ceiling - linear, ring):
        return 0.0
    move(walker, duration, stop)
    return 2 * radius
