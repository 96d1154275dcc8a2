"""The exact step: propose a Brownian or Bessel step, and accept it by Girsanov's weight.

A clock of rate ``Lam - phi(Z)`` may also end the step, which cancels the integral of phi in the
weight. A path that needs Python, for a table or a position, parks with a status and resumes later.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel
from stochproc.steppers.exact.boxes import try_box
from stochproc.steppers.exact.rungs import try_rung
from stochproc.steppers.exact.walker import (
    EXIT_LAW,
    READY,
    Record,
    Rule,
)
from stochproc.steppers.exact.walls import BAND, LAND, REBOUND, SINK
from stochproc.streams import Words, next_exponential, next_uniform
from stochproc.transforms.kernels import (
    TABLE,
    Model,
)

# The paths share this many turns, so that a block ends soon enough for Ctrl-C. A turn on a table
# may scan many cells.
_CLOSED_TURNS, _TABLE_TURNS = 2**19, 2**16
# An excursion is recorded after this many steps at most, so that max_steps notices them.
_MOST_MERGED = 256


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
        top = try_rung(rule, wall, tables, 2 * side, walker, streams, i)
    elif distance <= 0 and (wall.kind == LAND or wall.kind == SINK):
        walker.time = rule.horizon
        _write(record, i, walker, 0.0, 0)
        return
    elif is_near and distance < _escape_distance(rule, wall, walker.time):
        top = _escape_distance(rule, wall, walker.time)
        escapes = next_uniform(streams, i) < (distance / top) ** (2 - wall.dimension)
        walker.z = wall.z + wall.inward * top * escapes
    else:
        radius = try_box(model, rule, walls, tables[EXIT_LAW], walker, streams, i, record, is_near)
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
