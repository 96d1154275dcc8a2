"""Giving parked walkers what they wait for, or raising the fault that stopped them."""

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import PAD
from stochproc.passage.table import NO_TABLE, TabulatedLaw
from stochproc.steppers.exact.timing import Timing
from stochproc.steppers.exact.walker import (
    EXIT_LAW,
    HAS_POSITION,
    NEEDS_CELLS,
    NEEDS_CROSSING,
    NEEDS_LAW,
    NEEDS_POSITION,
    READY,
    TOO_FINE,
    TOO_WIDE,
    WRONG_BOUND,
    Rule,
)
from stochproc.steppers.exact.walls import end_problem
from stochproc.steppers.leg import Leg, parts_of
from stochproc.support.arrays import Floats

# A walker that has asked for cells so often, with no step between, is held up by a fault.
_MOST_REQUESTS = 32
_NEAR_OVERFLOW = 1e300


@attrs.define(eq=False)
class Plan:
    """What the walkers of one leg share."""

    rule: Rule
    walls: NDArray[Any]
    timing: Timing | None
    is_closed: bool
    """Whether the drift has a closed form, with no time in it."""
    has_interfaces: bool
    """Whether a path has met one. Until then, the kernel in use has no step for them."""


def tables_of(leg: Leg) -> tuple[Floats, ...]:
    """Return the tables that a walker's `law` indexes."""
    parts, dimensions = parts_of(leg.setup), leg.plan.walls["dimension"].tolist()
    laws = [parts.band_laws.built(d, from_end) for d in dimensions for from_end in (False, True)]
    return *(law.table if law else NO_TABLE for law in laws), parts.exit_law.table


def serve(leg: Leg, walkers: NDArray[Any], rows: NDArray[np.intp]) -> None:
    """Make the walkers in `rows` ready to go on."""
    status, laws = walkers["status"][rows], walkers["law"][rows]
    for row in rows[status >= TOO_FINE]:
        raise _failure(leg, walkers[row])
    walkers["status"][rows] = READY
    if (status == NEEDS_CROSSING).any():
        leg.plan.has_interfaces = True
    if len(short := rows[status == NEEDS_CELLS]):
        _grow(leg, walkers, short)
    for index in np.unique(laws[(status == NEEDS_LAW) | (status == NEEDS_POSITION)]):
        law = _law(leg, int(index))
        if len(waiting := rows[(status == NEEDS_POSITION) & (laws == index)]):
            uniforms, times = walkers["uniform"][waiting], walkers["position"][waiting]
            walkers["position"][waiting] = law.positions(uniforms, times)
            walkers["status"][waiting] = HAS_POSITION


def _law(leg: Leg, index: int) -> TabulatedLaw:
    if index == EXIT_LAW:
        return parts_of(leg.setup).exit_law
    side, from_end = divmod(index, 2)
    dimension = float(leg.plan.walls["dimension"][side])
    return parts_of(leg.setup).band_laws.law(dimension, bool(from_end))


def _grow(leg: Leg, walkers: NDArray[Any], rows: NDArray[np.intp]) -> None:
    """Grow the tables under some regions. A fault is raised only for a path that stands on it."""
    lows, highs = walkers["low"][rows], walkers["high"][rows]
    walkers["low"][rows] = math.inf
    walkers["n_requests"][rows] += 1
    is_stuck = (lows == highs) | (walkers["n_requests"][rows] > _MOST_REQUESTS)
    for chart in leg.period.slices or [leg.chart]:
        chart.grow(float(lows.min()), float(highs.max()))
        if not is_stuck.any():
            continue
        try:
            chart.cover(float(lows[is_stuck].min()), float(highs[is_stuck].max()))
        except ValueError:  # There is a fault among them, but perhaps under no path.
            for low, high in np.unique(np.column_stack([lows, highs])[is_stuck], axis=0):
                chart.cover(low, high)


def _failure(leg: Leg, walker: Any) -> Exception:
    chart, rule, z = leg.chart, leg.plan.rule, float(walker["z"])
    for side, wall in enumerate(leg.plan.walls):
        if wall["is_forbidden"] and abs(z - wall["z"]) <= PAD * abs(z):
            return ValueError(end_problem(leg, side))
    x = float(chart.inverse(z))
    if walker["status"] == WRONG_BOUND and leg.period.has_weights:
        t = float(leg.user_times(np.array(walker["time"])))
        return ValueError(
            f"A bound on the drift of {chart.name} failed near t = {t:g}, so the step would not "
            "have been exact. If the drift has a pole there, end the run before it; if not, please "
            "report this."
        )
    if walker["status"] == WRONG_BOUND:
        return RuntimeError(
            f"A bound on the drift of {chart.name} failed near x = {x:g}, so the step would "
            "not have been exact. Run check_process; if that passes, please report this."
        )
    if walker["status"] == TOO_WIDE:
        return OverflowError(
            f"The time of a step of {chart.name} from x = {x:g} would overflow; pass an "
            "earlier t_end or a nearer level."
        )
    if not abs(x) < _NEAR_OVERFLOW:
        return OverflowError(f"A path of {chart.name} overflowed; pass an earlier t_end.")
    fix = f"raise tol from {rule.tol:g} or rtol from {rule.rtol:g}, or use DossSussmann"
    return ValueError(
        f"At x = {x:g} a step of {chart.name} would be lost in the rounding of the state; "
        f"{'put a level short of that state' if rule.is_free else fix}."
    )
