"""The exact step: propose a Brownian or Bessel step, and accept it by Girsanov's weight.

A clock of rate ``Lam - phi(Z)`` may also end the step, which cancels the integral of phi in the
weight. A path that needs Python, for a table or a position, parks with a status and resumes later.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel, subroutine
from stochproc.passage.kernels import (
    N_LEADS,
    acceptance_lead,
    brownian_position,
    passage_time,
    signed,
)
from stochproc.steppers.band_kernels import cut_rung, draw_rung, rung_top
from stochproc.steppers.boxes import (
    HAS_POSITION,
    NEEDS_LAW,
    NEEDS_POSITION,
    PAD,
    READY,
    WRONG_BOUND,
    Rule,
    plan_region,
)
from stochproc.steppers.walls import BAND, LAND, REBOUND, SINK
from stochproc.streams import Words, next_bits, next_exponential, next_uniform, xoshiro
from stochproc.transforms.kernels import TABLE, Model, drift_at, drift_integral

# A walker's `law` indexes the tables: 2 * side + from_end for a band, then the Brownian exit.
EXIT_LAW = 4
# The paths share this many turns, so that a block ends soon enough for Ctrl-C. A turn on a table
# may scan many cells.
_CLOSED_TURNS, _TABLE_TURNS = 2**19, 2**16
# An excursion is recorded after this many steps at most, so that max_steps notices them.
_MOST_MERGED = 256


class Record(NamedTuple):
    """Where steps are written, a row for each path."""

    times: Floats
    knots: Floats
    radius: Floats
    band: NDArray[np.int8]
    n_steps: NDArray[np.intp]


@kernel
def start_walkers(walkers: Any, z: Floats, streams: Words) -> None:
    for i in range(len(z)):
        walkers[i].z, walkers[i].hazard = z[i], next_exponential(streams, i)
        walkers[i].low = walkers[i].reach = math.inf


@kernel
def walk(
    model: Model,
    rule: Rule,
    walls: Any,
    tables: tuple[Floats, ...],
    walkers: Any,
    streams: Words,
    rows: NDArray[np.intp],
    record: Record,
) -> None:
    """Advance the paths in `rows` until each is finished, has filled its row, or parks."""
    length = record.radius.shape[1]
    n_turns = (_TABLE_TURNS if model.shape == TABLE else _CLOSED_TURNS) // len(walkers) + 1
    for i in rows:
        walker = walkers[i]
        for _ in range(n_turns):
            if record.n_steps[i] == length or _is_over(rule, walker):
                break
            _take_turn(model, rule, walls, tables, walker, streams, i, record)
            if walker.status != READY:
                break


@inlined
def _is_over(rule: Rule, walker: Any) -> bool:
    return walker.time >= rule.horizon or walker.z <= rule.lower or walker.z >= rule.upper


@inlined
def _take_turn(
    model: Model,
    rule: Rule,
    walls: Any,
    tables: tuple[Floats, ...],
    walker: Any,
    streams: Words,
    i: int,
    record: Record,
) -> None:
    """Make one proposal, or a run of proposals that are accepted at sight."""
    side = int(walls[1].z - walker.z < walker.z - walls[0].z)
    if walls[1 - side].inward * (walker.z - walls[1 - side].z) < walls[1 - side].height / 2:
        side = 1 - side  # The nearer wall may be a level that stands just above a band.
    wall = walls[side]
    distance = wall.inward * (walker.z - wall.z)
    is_near = distance < wall.height / 2
    if is_near and wall.kind == BAND:
        top = _try_rung(rule, wall, tables, 2 * side, walker, streams, i)
    elif distance <= 0 and (wall.kind == LAND or wall.kind == SINK):
        walker.time = rule.horizon
        _write(record, i, walker, 0.0, 0)
        return
    elif is_near and distance < _escape_distance(rule, wall, walker.time):
        top = _escape_distance(rule, wall, walker.time)
        escapes = next_uniform(streams, i) < (distance / top) ** (2 - wall.dimension)
        walker.z = wall.z + wall.inward * top * escapes
    else:
        radius = _try_box(model, rule, walls, tables[EXIT_LAW], walker, streams, i, record, is_near)
        if not radius:
            return
        if not is_near:
            _write(record, i, walker, radius, 0)
            return
        top = distance + radius
    if top:
        _extend_excursion(rule, wall, walker, top, i, record)


@inlined
def _write(record: Record, i: int, walker: Any, radius: float, band: int) -> None:
    j = record.n_steps[i]
    record.times[i, j + 1], record.knots[i, j + 1] = walker.time, walker.z
    record.radius[i, j], record.band[i, j] = radius, band
    record.n_steps[i] = j + 1


@inlined
def _extend_excursion(
    rule: Rule, wall: Any, walker: Any, top: float, i: int, record: Record
) -> None:
    """Note an accepted step near an end. Many are too short for the times to tell apart."""
    walker.top, walker.n_merged = max(walker.top, top), walker.n_merged + 1
    walker.low = math.inf
    distance = wall.inward * (walker.z - wall.z)
    has_left = distance >= wall.height / 2 or (distance <= 0 and wall.kind == SINK)
    if has_left or walker.n_merged == _MOST_MERGED or rule.is_passage or _is_over(rule, walker):
        _write(record, i, walker, walker.top, -int(wall.inward))
        walker.top, walker.n_merged = 0.0, 0


@inlined
def _escape_distance(rule: Rule, wall: Any, time: float) -> float:
    """Below this distance from an end, the time to leave is lost in rounding, or z is."""
    if wall.kind == REBOUND:  # Such a path goes on, so its times will grow.
        time += 1e-12 * min(rule.horizon, wall.height * wall.height)
    lost = min(2.0**-27 * math.sqrt(time), 1e-5 * wall.height)
    coarsest = 2.0**-40 * abs(wall.z) * max(wall.dimension / 8, 1.0)
    # A power of two, so that a path put back at this distance is not rounded to just inside it.
    return math.ldexp(0.5, math.frexp(max(lost, coarsest, 1e-140))[1])


@inlined
def _try_box(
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
    return _accepts(walker, exponent - exponent_slack, exponent, ring / walker.ring_factor, uniform)


@inlined
def _accepts(walker: Any, least: float, exponent: float, ring: float, uniform: float) -> bool:
    """Accept with probability ``exp(exponent) * ring``, which the bounds promise is at most 1."""
    if not (least <= PAD and -PAD <= ring <= 1 + PAD):
        walker.status = WRONG_BOUND
        return False
    return uniform < (1 + exponent) * ring or uniform < math.exp(exponent) * ring


@subroutine
def _try_rung(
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
        if not _accepts(walker, exponent, exponent, ring, next_uniform(streams, i)):
            return 0.0
    walker.time, walker.z = time, wall.z + wall.inward * stop
    return top


@inlined
def _horner(coefficients: Floats, u: float) -> float:
    value = 0.0
    for power in range(len(coefficients) - 1, -1, -1):
        value = value * u + coefficients[power]
    return value
