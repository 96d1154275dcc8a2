"""Where a run's levels are, and which states have met them.

A level counts at every instant. Between the ends of a period its curve stands for it. At `t0` and
at the end of each period, the horizon included, the user's own function is read.
"""

import math

import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.processes.path_functions import evaluate
from stochproc.steppers.course import Course
from stochproc.steppers.inputs import Numbers, PathInputs, in_rows
from stochproc.support.arrays import Floats, Indices, Mask, Sides, every, some
from stochproc.timing.period import Period
from stochproc.transforms.ends import SIDE_NAMES, Behaviour

# Beyond this unit coordinate, a gap that states resolve may be lost.
_COARSE_COORDINATE = 2.0**30


def levels_at(inputs: PathInputs, rows: Indices, t: Numbers) -> list[Numbers]:
    """Return the lower and the upper level of some paths, at one time or at one for each."""
    levels: list[Numbers] = []
    for name in SIDE_NAMES:
        if not callable(level := getattr(inputs, name)):
            levels.append(in_rows(level, rows))
            continue
        times = np.broadcast_to(t, len(rows) if np.ndim(t) or name in inputs.varying else 1)
        levels.append(evaluate(UserFunction.of_time(level, name), rows[: len(times)], times, times))
    return levels


def sides_of(x: Floats, lower: Numbers, upper: Numbers) -> Sides:
    """Return -1 or +1 for a state that is on or beyond a level, and otherwise 0."""
    is_above = x >= upper
    if np.count_nonzero(
        have_crossed := lower >= upper
    ):  # The nearer one has then swept over the path.
        with np.errstate(invalid="ignore"):
            is_above = np.where(have_crossed, x >= lower / 2 + upper / 2, is_above)
    return np.where(is_above, np.int8(1), -(x <= lower).astype(np.int8))


def is_reachable(period: Period, side: int, level: Numbers | None = None) -> Mask:
    """Whether a level that stands still lies where the ends of the domain let paths go."""
    level = (period.lower, period.upper)[side] if level is None else level
    end, outward = period.ends[side], 2 * side - 1
    is_short = np.less if end.behaviour is Behaviour.UNREACHED else np.less_equal
    return np.isfinite(level) & is_short(outward * level, outward * end.x)


def unit_level(period: Period, side: int) -> float:
    """Return a level that stands still in unit coordinates, or an infinity if no path meets it."""
    level, (lowest, highest) = (period.lower, period.upper)[side], period.ends
    if math.isfinite(level) and is_reachable(period, side) and period.lower != period.upper:
        return period.chart.mark(min(max(level, lowest.x), highest.x))
    return (2 * side - 1) * math.inf


def own_unit_levels(period: Period, side: int, levels: Floats) -> Floats:
    """Do the same for a level of each path."""
    z, is_met = np.full(len(levels), (2 * side - 1) * math.inf), is_reachable(period, side, levels)
    if some(is_met):
        x, chart = np.clip(levels[is_met], period.ends[0].x, period.ends[1].x), period.chart
        is_clear = math.isfinite(chart.mark(float(x.min())) + chart.mark(float(x.max())))
        z[is_met] = chart.forward(x) if is_clear else [chart.mark(level) for level in x.tolist()]
    return z


def place(course: Course, x: Floats, sides: Sides) -> Floats:
    """Return states in unit coordinates. One with a side is never looked up, and is put at 0."""
    z = np.zeros(x.shape)
    if not some(sides):
        z = np.asarray(course.chart.forward(x))
    elif some(is_going := sides == 0):
        z[is_going] = course.chart.forward(x[is_going])
    if course.index and not every(np.isfinite(z)):
        raise ValueError(
            f"At t = {course.start:g} a path of {course.chart.name} is on the end x = "
            f"{x[~np.isfinite(z)][0]:g}, which from then on is infinitely far in unit coordinates. "
            "Put a level on that end, to stop such paths."
        )
    return np.minimum(np.maximum(z, course.lower), course.upper)


def check_resolution(course: Course, x0: Floats) -> None:
    """Refuse gaps that the states resolve and the unit coordinates do not, where they matter."""
    (bottom, top), (lower, upper) = (course.period.lower, course.period.upper), course.unit_levels
    if math.isinf(lower) and math.isinf(upper):
        return
    x0 = x0[(x0 > bottom) & (x0 < top)]
    share = (top - bottom) / (max(abs(bottom), abs(top)) or 1.0)  # A level that moves is NaN.
    is_blurred = upper - lower < min(1 / _COARSE_COORDINATE, share / 1000) * abs(upper)
    for z in course.unit_levels:
        if _COARSE_COORDINATE < abs(z) < math.inf:
            is_blurred |= some(course.chart.forward(x0) == z)
    if is_blurred and x0.size:
        raise ValueError(
            f"The gaps between x0 and the levels ({bottom:g}, {top:g}) are lost in the rounding of "
            f"the unit coordinates of {course.chart.name}; rescale the model, or move the levels."
        )
