"""Near an end, where no box fits: Bessel steps, and paths that are all but there.

A Bessel step is proposed with the pole of the drift, and accepted by Girsanov's weight for the
rest.
"""

import math

from stochproc.compiled.jit import Index, inlined, outlined
from stochproc.compiled.streams import Words, next_uniform
from stochproc.compiled.variates import next_exponential
from stochproc.passage.kernels import NEAR_SHARE, bessel_step
from stochproc.steppers.end_zone import (
    bessel_time,
    cut_hitting,
    draw_hitting,
    from_bessel,
    hitting_level,
)
from stochproc.steppers.exact.boxes import HIDDEN_SHARE
from stochproc.steppers.exact.drift import Timing, regular_term
from stochproc.steppers.exact.levels import clear_of_levels, has_moving_level, rest_until
from stochproc.steppers.exact.state import (
    AT_FORBIDDEN_END,
    BESSEL,
    EXIT,
    NEEDS_LAW,
    Boundary,
    PathState,
    Rule,
    cut_time,
    has_position,
    is_over,
    move,
    note_point,
    stream_of,
)
from stochproc.steppers.exact.weights import accepts
from stochproc.support.arrays import Floats
from stochproc.transforms.cells import N_TERMS
from stochproc.transforms.kernels import Model

BOX_IS_DUE = -1.0

# A Bessel step with no table is dearer than a step in a box. Boxes take over this many standard
# deviations from the end, where one will do, or a few that are vectorised.
_ONE_BOX, _FEW_BOXES = 8.5, 2.5
# The square of this share of sqrt(time) is lost in the rounding of the time.
_LOST_IN_TIME = 2.0**-27
# Within this share of the zone's height, the drift is its pole alone, to the accuracy of a table.
_POLE_ALONE = 1e-5
# A distance below this share of the end's coordinate has too few digits left for a step.
_FEWEST_DIGITS = 2.0**-40
_LEAST_DISTANCE = 1e-140  # Its square does not underflow.
# An excursion is recorded after this many steps at most, so that max_steps notices them.
_MOST_MERGED = 256


@inlined
def distance_to(boundary: Boundary, path: PathState) -> float:
    return boundary.inward * (path.z - boundary.z)


@inlined
def nearest_side(rule: Rule, path: PathState) -> int:
    """Return 0 or 1. An end zone comes before a nearer level that stands just beyond it."""
    side = int(rule.boundaries[1].z - path.z < path.z - rule.boundaries[0].z)
    other = rule.boundaries[1 - side]
    return 1 - side if distance_to(other, path) < other.height / 2 else side


@inlined
def rest(model: Model, rule: Rule, timing: Timing | None, side: int, path: PathState) -> None:
    """Hold a path on an end, until its next stop or a level that moves toward it."""
    if rule.boundaries[side].is_forbidden:
        path.status = AT_FORBIDDEN_END
    elif rule.boundaries[side].moves:
        path.stopped = 2 * side - 1
    else:
        path.time = rest_until(model, rule, timing, path, 1 - side)


@inlined
def is_near(rule: Rule, boundary: Boundary, path: PathState) -> bool:
    """Whether a Bessel step or an escape may be due. It is quick, and seldom true in vain."""
    distance = distance_to(boundary, path)
    if not distance <= boundary.height / 2:
        return False
    if boundary.kind == BESSEL and _is_due(rule, path, distance, _highest(rule, boundary, path)):
        return True
    return distance <= _farthest_escape(boundary, math.inf)


@inlined
def try_near_end(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    laws: tuple[Floats, ...],
    side: int,
    path: PathState,
    streams: Words,
    i: Index,
) -> float:
    """Try for a step near an end, unless `BOX_IS_DUE`.

    Return how far from the end the path may have been in it, or 0 if it took none.
    """
    if not is_near(rule, rule.boundaries[side], path):
        return BOX_IS_DUE
    top = _try_near_end(model, rule, timing, laws, side, path, streams, i)
    if top > 0:
        path.region.low = math.inf
    return top


@outlined
def _try_near_end(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    laws: tuple[Floats, ...],
    side: int,
    path: PathState,
    streams: Words,
    i: Index,
) -> float:
    boundary, longest = rule.boundaries[side], math.inf
    distance, top = distance_to(boundary, path), _highest(rule, boundary, path)
    is_lost = distance < _escape_distance(rule, boundary, path.time)
    if top and boundary.kind == BESSEL:
        if has_moving_level(timing):
            room = (top, 0.0) if side else (0.0, top)
            below, above, longest, _ = clear_of_levels(model, rule, timing, path, *room, 0.0)
            top = min(top, distance + below + above)
        if path.stopped:
            return 0.0
        if _is_due(rule, path, distance, top) or (is_lost and distance < NEAR_SHARE * top):
            window = min(boundary.window, longest)
            return _try_bessel(rule, timing, laws, side, path, top, window, streams, i)
    if is_lost and distance < boundary.height / 2:
        return _escape(rule, boundary, path, next_uniform(streams, i))
    return BOX_IS_DUE


@inlined
def _highest(rule: Rule, boundary: Boundary, path: PathState) -> float:
    """A Bessel step hides its extremes, so it must stay within the path's range so far."""
    is_lower, lowest, highest = boundary.inward > 0, path.extremes.lowest, path.extremes.highest
    near, far = (lowest, highest) if is_lower else (highest, lowest)
    if (rule.needs_minimum if is_lower else rule.needs_maximum) and near != boundary.z:
        return 0.0
    if rule.needs_maximum if is_lower else rule.needs_minimum:
        return min(boundary.height, max(abs(far - boundary.z), HIDDEN_SHARE * boundary.height))
    return boundary.height


@inlined
def _is_due(rule: Rule, path: PathState, distance: float, top: float) -> bool:
    """Whether a Bessel step that stays below this top is the better choice."""
    if rule.has_hitting_laws:
        return distance < top / 2
    reach = _FEW_BOXES if rule.is_vectorised else _ONE_BOX
    is_long = distance * distance < reach * reach * (path.stop - path.time)
    return (distance < NEAR_SHARE * top) & is_long


@inlined
def _try_bessel(
    rule: Rule,
    timing: Timing | None,
    laws: tuple[Floats, ...],
    side: int,
    path: PathState,
    top: float,
    window: float,
    streams: Words,
    i: Index,
) -> float:
    """Propose a step that stays below `top`, and accept it by the remainder of the drift."""
    boundary, before = rule.boundaries[side], stream_of(streams, i)
    start, rate = distance_to(boundary, path), boundary.rate
    cut, rang = cut_time(path, window, 2 * boundary.phi)
    if rule.has_hitting_laws:
        top, from_end = hitting_level(start, top)
        path.request.law = law = 2 * side + from_end
        if not len(laws[law]):
            path.status = NEEDS_LAW
            return 0.0
        duration, stop = draw_hitting(laws[law], top, rate, streams, i)
        if duration >= cut:
            time, scale = cut_hitting(top, rate, cut)
            if not has_position(path, law, time, streams, i, before):
                return 0.0
            duration, stop = cut, path.request.position * scale
    else:
        latest = bessel_time(rate, cut)
        time, position = bessel_step(boundary.dimension, start, top, latest, streams, i)
        duration, stop = from_bessel(rate, time, position)
        duration = min(duration, cut) if time < latest else cut
    if boundary.phi:
        path.hazard = next_exponential(streams, i)
        opening = _remainder(boundary, timing, side, path.piece, path.time, start)[0]
        closing, phi = _remainder(boundary, timing, side, path.piece, path.time + duration, stop)
        exponent = closing - opening - boundary.rise - boundary.phi * (window - duration)
        ring = (1 - phi / boundary.phi) / 2 if rang and duration == cut else 1.0
        if not accepts(path, next_exponential(streams, i), exponent, ring):
            return 0.0
    move(path, duration, boundary.z + boundary.inward * stop)
    return top


@inlined
def _remainder(
    boundary: Boundary, timing: Timing | None, side: int, piece: int, time: float, u: float
) -> tuple[float, float]:
    """Return the potential and the phi of the part of the drift that the proposal leaves out."""
    per_distance = slope = potential = growth = 0.0
    for power in range(N_TERMS - 1, 0, -1):
        term, change = regular_term(timing, side, piece, power, time, boundary.remainder[power])
        per_distance, slope = per_distance * u + term, slope * u + power * term
        potential, growth = potential * u + term / (power + 1), growth * u + change / (power + 1)
    square, pole = u * u, (boundary.dimension - 1) / 2
    phi = (square * per_distance**2 + slope) / 2 + (pole - boundary.rate * square) * per_distance
    return square * potential, phi + square * growth


@inlined
def _farthest_escape(boundary: Boundary, lost: float) -> float:
    """Return a bound on the escape distance, given the distance that is lost in time."""
    coarsest = _FEWEST_DIGITS * abs(boundary.z) * max(boundary.dimension / 8, 1.0)
    return max(min(lost, _POLE_ALONE * boundary.height), coarsest, _LEAST_DISTANCE)


@inlined
def _escape_distance(rule: Rule, boundary: Boundary, time: float) -> float:
    """Below this distance from an end, the time to leave is lost in rounding, or z is."""
    if boundary.kind != EXIT:  # Such a path goes on, so its times will grow.
        time += HIDDEN_SHARE**2 * min(rule.horizon, boundary.height * boundary.height)
    farthest = _farthest_escape(boundary, _LOST_IN_TIME * math.sqrt(time))
    # A power of two, so that a path put back at this distance is not rounded to just inside it.
    return math.ldexp(0.5, math.frexp(farthest)[1])


@inlined
def _escape(rule: Rule, boundary: Boundary, path: PathState, uniform: float) -> float:
    """Go in no time to the end or to the escape distance, and return the latter.

    The scale function ``distance**(2 - dimension)`` says how near the end the path gets first.
    """
    top, power = _escape_distance(rule, boundary, path.time), 2 - boundary.dimension
    share = distance_to(boundary, path) / top
    if power:
        scale = 1 - (1 - share**power) / uniform
        nearest = top * scale ** (1 / power) if scale > 0 else 0.0
    else:
        nearest = top * share ** (1 / uniform)
    note_point(path.extremes, boundary.z + boundary.inward * nearest)
    path.z = boundary.z + boundary.inward * top if nearest or power <= 0 else boundary.z
    return top


@inlined
def ends_excursion(rule: Rule, boundary: Boundary, path: PathState, top: float) -> bool:
    """Add any step near an end to the excursion, and say whether that is now to be recorded.

    Many such steps are too short for their times to be told apart.
    """
    if not top > 0:
        return path.stopped != 0 and path.n_merged > 0
    path.farthest, path.n_merged = max(path.farthest, top), path.n_merged + 1
    distance = distance_to(boundary, path)
    has_left = distance >= boundary.height / 2 or (distance <= 0 and boundary.holds)
    is_due = rule.is_exact or path.time >= path.stop or path.n_merged == _MOST_MERGED
    return has_left or is_due or is_over(rule, path)
