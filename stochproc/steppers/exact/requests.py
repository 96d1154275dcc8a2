"""Giving paths what they wait for, or raising the fault that stopped them."""

import numpy as np

from stochproc.compiled.arithmetic import PAD
from stochproc.passage.table import NO_TABLE, TabulatedLaw
from stochproc.steppers.course import Course
from stochproc.steppers.exact.boundaries import end_problem
from stochproc.steppers.exact.state import (
    EXIT_LAW,
    HAS_POSITION,
    NEEDS_CELLS,
    NEEDS_LAW,
    NEEDS_POSITION,
    READY,
    TOO_FINE,
    TOO_WIDE,
    WRONG_BOUND,
)
from stochproc.support.arrays import Floats, Indices

# A path that has asked for cells so often, with no step between, is held up by a fault.
_MOST_REQUESTS = 32
_NEAR_OVERFLOW = 1e300


def laws_of(course: Course) -> tuple[Floats, ...]:
    """Return the tables of the laws, in their order. One that no path has asked for is empty."""
    hitting, dimensions = course.setup.hitting_laws, _boundaries(course)["dimension"].tolist()
    laws = [hitting.built(d, from_end) for d in dimensions for from_end in (False, True)]
    return *(law.table if law else NO_TABLE for law in laws), course.setup.exit_law.table


def _boundaries(course: Course) -> np.ndarray:
    return course.plan.rules[0]["boundaries"]


def serve(course: Course, paths: np.ndarray, rows: Indices) -> None:
    """Make the paths in `rows` ready to go on."""
    status, laws = paths["status"][rows], paths["request"]["law"][rows]
    for row in rows[status >= TOO_FINE]:
        raise _failure(course, paths[row])
    paths["status"][rows] = READY
    if len(short := rows[status == NEEDS_CELLS]):
        _grow(course, paths, short)
    for index in np.unique(laws[(status == NEEDS_LAW) | (status == NEEDS_POSITION)]):
        law = _law(course, int(index))
        if len(waiting := rows[(status == NEEDS_POSITION) & (laws == index)]):
            uniforms = paths["request"]["uniform"][waiting]
            times = paths["request"]["time"][waiting]
            paths["request"]["position"][waiting] = law.positions(uniforms, times)
            paths["status"][waiting] = HAS_POSITION


def _law(course: Course, index: int) -> TabulatedLaw:
    if index == EXIT_LAW:
        return course.setup.exit_law
    side, from_end = divmod(index, 2)
    dimension = float(_boundaries(course)["dimension"][side])
    return course.setup.hitting_laws.law(dimension, bool(from_end))


def _grow(course: Course, paths: np.ndarray, rows: Indices) -> None:
    """Grow the tables that paths ask for. A fault is raised only for a path that stands on it."""
    lows, highs = paths["request"]["low"][rows], paths["request"]["high"][rows]
    paths["request"]["n_asked"][rows] += 1
    is_stuck = (lows == highs) | (paths["request"]["n_asked"][rows] > _MOST_REQUESTS)
    for chart in course.period.slices or [course.chart]:
        chart.grow(float(lows.min()), float(highs.max()))
        if not is_stuck.any():
            continue
        try:
            chart.cover(float(lows[is_stuck].min()), float(highs[is_stuck].max()))
        except ValueError:  # There is a fault among them, but perhaps under no path.
            for low, high in np.unique(np.column_stack([lows, highs])[is_stuck], axis=0):
                chart.cover(low, high)


def _failure(course: Course, path: np.void) -> Exception:
    chart, rule, z = course.chart, course.plan.rules[0], float(path["z"])
    for side, boundary in enumerate(_boundaries(course)):
        if boundary["is_forbidden"] and abs(z - boundary["z"]) <= PAD * abs(z):
            return ValueError(end_problem(course, side))
    x = float(chart.inverse(z))
    if path["status"] == WRONG_BOUND and course.period.has_weights:
        t = float(course.user_times(np.array(path["time"])))
        return ValueError(
            f"A bound on the drift of {chart.name} failed near t = {t:g}, so the step would not "
            "have been exact. If the drift has a pole there, end the run before it; if not, please "
            "report this."
        )
    if path["status"] == WRONG_BOUND:
        return RuntimeError(
            f"A bound on the drift of {chart.name} failed near x = {x:g}, so the step would "
            "not have been exact. Run check_process; if that passes, please report this."
        )
    if path["status"] == TOO_WIDE:
        return OverflowError(
            f"The time of a step of {chart.name} from x = {x:g} would overflow; pass an "
            "earlier t_end or a nearer level."
        )
    if not abs(x) < _NEAR_OVERFLOW:
        return OverflowError(f"A path of {chart.name} overflowed; pass an earlier t_end.")
    fix = f"raise tol from {rule['tol']:g} or rtol from {rule['rtol']:g}, or use DossSussmann"
    return ValueError(
        f"At x = {x:g} a step of {chart.name} would be lost in the rounding of the state; "
        f"{'put a level short of that state' if course.is_passage else fix}."
    )
