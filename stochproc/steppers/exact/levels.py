"""The room that a step has between the boundaries, and keeping it clear of levels that move."""

import math

from stochproc.compiled.arithmetic import FINEST_STEP
from stochproc.compiled.jit import inlined, outlined
from stochproc.steppers.exact.drift import Timing, curve_at, time_in_piece
from stochproc.steppers.exact.state import LEVEL, WALL, Boundary, PathState, Rule
from stochproc.transforms.kernels import Model, diffusion_at, diffusion_bound, state_at

# A path this near a level, as a share of its free range, misses it with about the same chance.
_TOUCH = 2.0**-34
# A step toward a level may last this many squared gaps. A longer one leaves a wider gap behind.
_LONGEST = 1.5


@inlined
def edge_of_room(boundary: Boundary, z: float) -> float:
    """Return the farthest point toward a boundary that a step may touch."""
    can_land = boundary.kind == LEVEL or boundary.kind == WALL
    return boundary.z if can_land else z + (boundary.z - z) / 2


@inlined
def has_moving_level(timing: Timing | None) -> bool:
    if timing is None:
        return False
    return timing.has_levels


@inlined
def clear_of_levels(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    path: PathState,
    below: float,
    above: float,
    speed: float,
) -> tuple[float, float, float, float]:
    """Cut the room on each side, and return it with the time for which it stays free.

    Last comes the velocity at which the nearer side closes in, if a box that moves with it has
    room to touch it throughout, or else 0. The room is NaN if the table is missing. A path that
    touches a level is stopped.
    """
    if timing is None:
        return below, above, math.inf, 0.0
    x, diffusion = state_at(model, path.z), diffusion_at(model, path.z)
    lower = _approach(model, rule, timing, path, 0, x, diffusion, below)
    upper = _approach(model, rule, timing, path, 1, x, diffusion, above)
    nearest = min(lower[0], upper[0])
    longest = min(time_in_piece(timing, path), _LONGEST * nearest * nearest)
    closing_below = max(lower[1] + lower[2] * longest, 0.0)
    closing_above = max(upper[1] + upper[2] * longest, 0.0)
    free_range = min(math.sqrt(rule.horizon), 1 / (speed + max(closing_below, closing_above)))
    if nearest <= max(_TOUCH * free_range, 4 * FINEST_STEP * abs(path.z)):
        path.stopped = -1 if lower[0] < upper[0] else 1
    longest = min(longest, lower[0] / (2 * closing_below), upper[0] / (2 * closing_above))
    if math.isnan(lower[0] + upper[0]):
        return math.nan, math.nan, math.nan, 0.0
    below = min(lower[3], lower[0] - closing_below * longest)
    above, velocity = min(upper[3], upper[0] - closing_above * longest), 0.0
    if lower[0] <= lower[3] and lower[0] + closing_below * longest <= above:
        velocity = closing_below
    elif upper[0] <= upper[3] and upper[0] + closing_above * longest <= below:
        velocity = -closing_above
    return below, above, longest, velocity


@inlined
def _approach(
    model: Model,
    rule: Rule,
    timing: Timing,
    path: PathState,
    side: int,
    x: float,
    diffusion: float,
    room: float,
) -> tuple[float, float, float, float]:
    """Return a level's gap, its speed and acceleration toward the path, and the room looked at.

    The level is known as a state, so the greatest diffusion on the way puts them in units of z.
    """
    boundary, way, z = rule.boundaries[side], 2 * side - 1, path.z
    if not boundary.moves:
        return math.inf, 0.0, 0.0, room
    level, slope = curve_at(timing, timing.coefficients[path.piece, side], path.piece, path.time)
    # A level's curve may be rounded to just outside the domain.
    gap = _gap(way, way * min(way * level, way * boundary.end), x)
    if not gap:
        return 0.0, 0.0, 0.0, 0.0
    room = min(room, gap / diffusion)
    while True:
        greatest = diffusion_bound(model, min(z, z + way * room), max(z, z + way * room))
        if not greatest * room > 2 * gap:  # Far beyond the level, it would make the gap seem tiny.
            break
        room /= 2
    per_state = 1 / greatest
    return (
        gap / greatest,
        -way * slope * per_state,
        timing.bends[path.piece, side] * per_state,
        room,
    )


@inlined
def _gap(way: int, level: float, x: float) -> float:
    """Return how far a level is from a state, or 0 if rounding may hide that it has been met."""
    gap = way * (level - x)
    return gap if gap > 4 * FINEST_STEP * abs(x) else 0.0


@outlined
def rest_until(
    model: Model, rule: Rule, timing: Timing | None, path: PathState, side: int
) -> float:
    """Return a time before which the level on one side does not come to a path that rests."""
    if timing is None:
        return path.stop
    if not rule.boundaries[side].moves:
        return path.stop
    way, piece, time = 2 * side - 1, path.piece, path.time
    level, slope = curve_at(timing, timing.coefficients[piece, side], piece, time)
    gap, closing = _gap(way, level, state_at(model, path.z)), -way * slope
    wait = 2 * gap / (closing + math.sqrt(closing * closing + 2 * timing.bends[piece, side] * gap))
    if not wait > FINEST_STEP * timing.spans[piece, 1]:
        path.stopped = way
        return time
    return min(time + wait, path.stop)
