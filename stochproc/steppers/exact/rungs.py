"""Proposing a rung of the band, and accepting it by the weight of the rest of the drift."""

import math
from typing import Any

from stochproc._checks import Floats
from stochproc._jit import inlined, subroutine
from stochproc.steppers.band_kernels import cut_rung, draw_rung, rung_top
from stochproc.steppers.exact.walker import (
    HAS_POSITION,
    NEEDS_LAW,
    NEEDS_POSITION,
    READY,
    Rule,
    accepts,
)
from stochproc.streams import Words, next_exponential, next_uniform


@subroutine
def try_rung(
    rule: Rule,
    wall: Any,
    tables: tuple[Floats, ...],
    first_law: int,
    walker: Any,
    streams: Words,
    i: int,
) -> float:
    """Propose a rung of the band. If it is accepted, move the walker and return the top."""
    distance = wall.inward * (walker.z - wall.z)
    top, from_end = rung_top(distance, wall.height)
    if walker.status == HAS_POSITION:
        walker.status, rang = READY, walker.rang
        stop, time = walker.position * walker.position_scale, rule.horizon
        if rang:
            time = min(walker.time + walker.duration, time)
    else:
        walker.law = first_law + from_end
        if not len(tables[walker.law]):
            walker.status = NEEDS_LAW
            return 0.0
        duration, stop = draw_rung(tables[walker.law], top, wall.rate, streams, i)
        ring_time = next_exponential(streams, i) / wall.clock if wall.clock else math.inf
        time, time_left, rang = walker.time + duration, rule.horizon - walker.time, False
        if ring_time < duration or time >= rule.horizon:
            walker.rang, walker.duration = ring_time < time_left, min(ring_time, time_left)
            walker.position, walker.position_scale = cut_rung(top, wall.rate, walker.duration)
            walker.status = NEEDS_POSITION
            return 0.0
    if wall.clock or wall.log_ceiling:
        rise = _horner(wall.potential, stop) - _horner(wall.potential, distance)
        exponent = rise - wall.log_ceiling
        ring = (1 - _horner(wall.phi, stop) / wall.clock if rang else 1.0) / wall.ring_factor
        if not accepts(walker, exponent, exponent, ring, next_uniform(streams, i)):
            return 0.0
    walker.time, walker.z = time, wall.z + wall.inward * stop
    return top


@inlined
def _horner(coefficients: Floats, u: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = value * u + coefficients[power]
    return value
