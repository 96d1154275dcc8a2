"""Proposing a Bessel step in an end zone, and accepting it by the rest of the drift."""

import math
from typing import Any

from stochproc.compiled.jit import inlined, outlined
from stochproc.compiled.streams import Words
from stochproc.compiled.variates import next_exponential
from stochproc.passage.kernels import bessel_step
from stochproc.steppers.band_kernels import bessel_time, cut_rung, draw_rung, from_bessel, rung_top
from stochproc.steppers.exact.timing import curve_at
from stochproc.steppers.exact.walker import (
    NEEDS_LAW,
    Rule,
    accepts,
    await_position,
    cut_time,
    move,
)
from stochproc.support.arrays import Floats


@outlined
def try_band(
    rule: Rule,
    walls: Any,
    timing: Any,
    tables: tuple[Floats, ...],
    walker: Any,
    limits: tuple[int, float, float],
    streams: Words,
    i: int,
) -> float:
    """Propose a step within `limits`: the side, the height and the longest time.

    If it is accepted, move the walker and return how far from the end it may have been.
    """
    side, top, longest = limits
    wall = walls[side]
    start, window = wall.inward * (walker.z - wall.z), min(wall.window, longest)
    cut, rang = cut_time(walker, window, 2 * wall.phi)
    if rule.has_rungs:
        top, from_end = rung_top(start, top)
        walker.law = 2 * side + from_end
        if not len(tables[walker.law]):
            walker.status = NEEDS_LAW
            return 0.0
        duration, stop = draw_rung(tables[walker.law], top, wall.rate, streams, i)
        if duration >= cut:
            time, scale = cut_rung(top, wall.rate, cut)
            if not await_position(walker, walker.law, time, streams, i):
                return 0.0
            duration, stop = cut, walker.position * scale
    else:
        latest = bessel_time(wall.rate, cut)
        time, position = bessel_step(wall.dimension, start, top, latest, streams, i)
        duration, stop = from_bessel(wall.rate, time, position)
        duration = min(duration, cut) if time < latest else cut
    if wall.phi:
        walker.hazard = next_exponential(streams, i)
        before = _remainder(wall, timing, side, walker.piece, walker.time, start)[0]
        after, phi = _remainder(wall, timing, side, walker.piece, walker.time + duration, stop)
        exponent = after - before - wall.rise - wall.phi * (window - duration)
        ring = (1 - phi / wall.phi) / 2 if rang and duration == cut else 1.0
        if not accepts(walker, next_exponential(streams, i), exponent, ring):
            return 0.0
    move(walker, duration, wall.z + wall.inward * stop)
    return top


@inlined
def _remainder(
    wall: Any, timing: Any, side: int, piece: int, time: float, u: float
) -> tuple[float, float]:
    """Return the potential and the phi of the part of the drift that the proposal leaves out."""
    per_distance = slope = potential = growth = 0.0
    for power in range(len(wall.remainder) - 1, 0, -1):
        term, change = wall.remainder[power], 0.0
        if timing is not None and len(timing.forms):
            term, change = _timed_term(timing, side, piece, power, time)
        per_distance, slope = per_distance * u + term, slope * u + power * term
        potential, growth = potential * u + term / (power + 1), growth * u + change / (power + 1)
    square, pole = u * u, (wall.dimension - 1) / 2
    phi = (square * per_distance**2 + slope) / 2 + (pole - wall.rate * square) * per_distance
    return square * potential, phi + square * growth


@inlined
def _timed_term(timing: Any, side: int, piece: int, power: int, time: float) -> tuple[float, float]:
    if timing is None:
        return math.nan, math.nan
    return curve_at(timing, timing.regular[side, piece, power], piece, time)
