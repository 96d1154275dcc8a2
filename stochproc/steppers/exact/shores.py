"""Near an end: when an end step takes over, and when a path is all but there."""

import math
from typing import Any

from stochproc.compiled.jit import inlined, outlined
from stochproc.passage.kernels import NEAR_SHARE
from stochproc.steppers.exact.levels import clear_of_levels
from stochproc.steppers.exact.regions import HIDDEN_SHARE
from stochproc.steppers.exact.walker import Rule
from stochproc.steppers.exact.walls import BAND, SINK
from stochproc.transforms.kernels import Model

# An end step with no table is dearer than a hop or a leap. They take over this many standard
# deviations from the end, where one box, or a few, will do.
_HOP_DISTANCE, _LEAP_DISTANCE = 8.5, 2.5
# The square of this share of sqrt(time) is lost in the rounding of the time.
_LOST_IN_TIME = 2.0**-27
# Within this share of the zone's height, the drift is its pole alone, to the accuracy of a table.
_POLE_ALONE = 1e-5
# A distance below this share of the end's coordinate has too few digits left for a step.
_FEWEST_DIGITS = 2.0**-40
_LEAST_DISTANCE = 1e-140  # Its square does not underflow.


@inlined
def _band_height(rule: Rule, wall: Any, walker: Any) -> float:
    """An end step hides its extremes, so it must stay within the path's range so far."""
    is_lower = wall.inward > 0
    near, far = (walker.lowest, walker.highest) if is_lower else (walker.highest, walker.lowest)
    if (rule.needs_minimum if is_lower else rule.needs_maximum) and near != wall.z:
        return 0.0
    if rule.needs_maximum if is_lower else rule.needs_minimum:
        return min(wall.height, max(abs(far - wall.z), HIDDEN_SHARE * wall.height))
    return wall.height


@inlined
def is_near(rule: Rule, wall: Any, walker: Any) -> bool:
    """Whether an end step or an escape may be due. It is quick, and seldom true in vain."""
    distance = wall.inward * (walker.z - wall.z)
    if not distance <= wall.height / 2:
        return False
    is_due = wall.kind == BAND and _is_due(rule, walker, distance, _band_height(rule, wall, walker))
    return is_due or distance <= _farthest_escape(wall, math.inf)


@inlined
def _is_due(rule: Rule, walker: Any, distance: float, height: float) -> bool:
    """Whether an end step of this height is the better choice."""
    if rule.has_rungs:
        return distance < height / 2
    reach = _LEAP_DISTANCE if rule.has_leaps else _HOP_DISTANCE
    is_long = distance * distance < reach * reach * (walker.stop - walker.time)
    return (distance < NEAR_SHARE * height) & is_long


@outlined
def band_limits(
    model: Model, rule: Rule, wall: Any, timing: Any, walker: Any, distance: float
) -> tuple[float, float]:
    """Return the height and the longest time of an end step, or zeros if a box is due."""
    height, longest, is_lower = _band_height(rule, wall, walker), math.inf, wall.inward > 0
    if not (height and wall.kind == BAND):
        return 0.0, 0.0
    if timing is not None and (timing.moves[0] or timing.moves[1]):
        room = (0.0, height) if is_lower else (height, 0.0)
        below, above, longest, _ = clear_of_levels(model, rule, timing, walker, *room, 0.0)
        height = min(height, distance + below + above)
    is_due = _is_due(rule, walker, distance, height)
    if not is_due and distance < min(NEAR_SHARE * height, _farthest_escape(wall, math.inf)):
        is_due = distance < escape_distance(rule, wall, walker.time)
    return (height, longest) if is_due else (0.0, 0.0)


@inlined
def _farthest_escape(wall: Any, lost: float) -> float:
    """Return a bound on the escape distance, given the distance that is lost in time."""
    coarsest = _FEWEST_DIGITS * abs(wall.z) * max(wall.dimension / 8, 1.0)
    return max(min(lost, _POLE_ALONE * wall.height), coarsest, _LEAST_DISTANCE)


@outlined
def escape_distance(rule: Rule, wall: Any, time: float) -> float:
    """Below this distance from an end, the time to leave is lost in rounding, or z is."""
    if wall.kind != SINK:  # Such a path goes on, so its times will grow.
        time += HIDDEN_SHARE**2 * min(rule.horizon, wall.height * wall.height)
    farthest = _farthest_escape(wall, _LOST_IN_TIME * math.sqrt(time))
    # A power of two, so that a path put back at this distance is not rounded to just inside it.
    return math.ldexp(0.5, math.frexp(farthest)[1])


@outlined
def escape(rule: Rule, wall: Any, walker: Any, distance: float, uniform: float) -> float:
    """Go in no time to the end or to the escape distance, and return the latter.

    The scale function ``distance**(2 - dimension)`` says how near the end the path gets first.
    """
    top, power = escape_distance(rule, wall, walker.time), 2 - wall.dimension
    if power:
        scale = 1 - (1 - (distance / top) ** power) / uniform
        nearest = top * scale ** (1 / power) if scale > 0 else 0.0
    else:
        nearest = top * (distance / top) ** (1 / uniform)
    deepest = wall.z + wall.inward * nearest
    walker.lowest, walker.highest = min(walker.lowest, deepest), max(walker.highest, deepest)
    walker.z = wall.z + wall.inward * top if nearest or power <= 0 else wall.z
    return top
