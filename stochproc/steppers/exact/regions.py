"""Choosing an exact step, and the region around the walker in which that choice holds."""

import math
from typing import Any

from stochproc.compiled.arithmetic import FINEST_STEP, less_margin_inlined
from stochproc.compiled.jit import greater, inlined, outlined, subroutine
from stochproc.steppers.exact.levels import clear_of_levels
from stochproc.steppers.exact.timing import barriers, drift_now, survey
from stochproc.steppers.exact.walker import (
    CROSSING,
    HOP,
    NEEDS_CELLS,
    PLAIN,
    READY,
    TILTED,
    TOO_FINE,
    TOO_WIDE,
    TRAVELLING,
    Rule,
)
from stochproc.steppers.exact.walls import LAND, MIRROR
from stochproc.steppers.exact.weights import MOST_LEAD, bound_weight
from stochproc.transforms.cell_kernels import find_cell
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.kernels import TABLE, Model, diffusion_at, diffusion_bound, state_at

# Caps on |b| r, on that for a tilted proposal, on |b'| r**2, and on |b b'| r**3 for a box that
# travels. Each is near the best trade of wide steps against rejected ones.
DRIFT_CAP, TILT_CAP, SLOPE_CAP, TRAVEL_CAP = 0.8, 1.3, 0.8, 0.25
# A hop's radius in standard deviations. One hop in 8,000 leaves its box.
_HOP_RADIUS = 4.0
# A tolerance may narrow that box, but to no less than the root of this many deviations.
_HOP_SHRINKAGE = 12.0
# The window of a step, in squared radii. One exit in 180,000 takes longer.
_WINDOW = 10.0
# A travelling step pays once it lasts this many times 1 / b**2, about as long as 3 standing ones.
_WORTH_TRAVELLING = 3.0
# Where that is in doubt, the caps keep such a step shorter than this many times 1 / |b'|.
_LONGEST_TRAVEL = 0.6
# Of the room ahead, a travelling box takes this share for its radius, and the rest to travel.
_BOX_SHARE = 0.3
# The drift in a region may exceed that at its middle by this factor before travel is cut short.
_SPEED_MARGIN = 1.15
# The most rejections and rings that a step may be expected to take, as a logarithm.
DEAREST = 1.7
# A region's half width in steps. Planning one costs about `_PLANNING_COST` steps.
_WIDEST_SPAN, _PLANNING_COST = 64.0, 24.0
_WIDEST_RADIUS = 1e145  # Beyond this, the time of a step may overflow.
# A step whose extremes stay hidden may go beyond the path's range by this share of its usual size.
# The path goes farther still before a step of the usual size is over, with all but certainty.
HIDDEN_SHARE = 2.0**-20


@inlined
def _tolerated(rule: Rule, size: float, least_size: float, z: float, diffusion: float) -> float:
    """Return the distance that keeps the state within the tolerance."""
    allowed = less_margin_inlined(rule.tol + rule.rtol * least_size, size + abs(z) * diffusion)
    return greater(allowed / diffusion, 0.0)  # An overflow gives NaN, which must allow nothing.


@inlined
def upward_share(model: Model, walls: Any, z: float) -> float:
    """Return the chance that an excursion from z goes up, or -1 if z is no interface."""
    if z == walls[0].z or z == walls[1].z:
        return 1.0 if z == walls[0].z else 0.0
    if model.shape != TABLE:
        return -1.0
    cell = find_cell(model.edges, z, model.cell)
    share = model.rows[cell, UPWARD_SHARE]
    return share if share and model.edges[cell] == z else -1.0


@inlined
def edge_of_room(wall: Any, z: float) -> float:
    """Return the farthest point toward a wall that a step may touch."""
    return wall.z if wall.kind == LAND or wall.kind == MIRROR else z + (wall.z - z) / 2


@inlined
def _within_range(rule: Rule, walker: Any, below: float, above: float) -> tuple[float, float]:
    """Cut the room to where a step cannot set a record that is wanted."""
    below = min(below, walker.z - walker.lowest) if rule.needs_minimum else below
    return below, min(above, walker.highest - walker.z) if rule.needs_maximum else above


@outlined
def _travel(
    drift: float, slope: float, below: float, above: float, limit: float, left: float
) -> tuple[float, float]:
    """Return the radius and the window of a box that travels."""
    speed = abs(drift)
    behind, ahead = (below, min(above, limit)) if drift > 0 else (above, min(below, limit))
    radius = min(behind, _BOX_SHARE * ahead, smooth_radius(slope) / 2)
    radius = min(radius, (TRAVEL_CAP / (speed * slope)) ** (1 / 3), _HOP_RADIUS * math.sqrt(left))
    window = min(left, _WINDOW * radius * radius, TRAVEL_CAP / (speed * slope * radius))
    window = min(window, (ahead - radius) / (_SPEED_MARGIN * speed))
    return min(radius, _HOP_RADIUS * math.sqrt(window)), window


@inlined
def may_travel(speed: float, slope: float, left: float) -> bool:
    """Whether the drift is so strong and so steady that a box that travels might pay."""
    square = speed * speed
    return (square * left > _WORTH_TRAVELLING) & (
        square * _LONGEST_TRAVEL > _WORTH_TRAVELLING * slope
    )


@inlined
def smooth_radius(slope: float) -> float:
    """Return the widest radius that the drift's slope allows."""
    return math.sqrt(SLOPE_CAP / slope)


@inlined
def hop_radius(speed: float, left: float) -> float:
    """Return a radius that a path seldom covers in the time that is left."""
    return _HOP_RADIUS * math.sqrt(left) + speed * left


@inlined
def is_resolved(z: float, radius: float) -> bool:
    """Whether neither the rounding of z nor the range of times spoils a step."""
    return (radius > max(FINEST_STEP * abs(z), 1 / _WIDEST_RADIUS)) & (radius <= _WIDEST_RADIUS)


@inlined
def _choose(
    rule: Rule, walker: Any, local: Any, room: Any, left: float, is_free: bool
) -> tuple[int, float, float, float]:
    """Return a proposal, its radius and window, and the half width of a region for it.

    `local` is the drift and the size of its slope. `room` is the room below and above, and a limit
    on the distance that one step may cover.
    """
    (drift, slope), (below, above, limit) = local, room
    speed, nearest = abs(drift), min(below, above)
    smooth, radius = smooth_radius(slope), hop_radius(speed, left)
    is_brief = radius <= min(nearest, limit, smooth) and speed * speed * left <= _WORTH_TRAVELLING
    if is_brief and rule.has_own_exits:
        k = walker.next_stop
        has_more = k + 1 < len(rule.stops) and rule.stops[k + 1] - rule.stops[k] < 1.01 * left
        width = min(nearest - radius, 0.75 * smooth, 4 * radius) if has_more else 0.0
        return HOP, radius, 1.02 * left, width
    is_tilted = is_free and rule.has_own_exits
    radius, cap = min(radius, nearest, limit, smooth), TILT_CAP if is_tilted else DRIFT_CAP
    if speed * radius > cap:
        radius = cap / speed
        if may_travel(speed, slope, left):
            below, above = _within_range(rule, walker, below, above)
            if not is_free:  # The band around a step reaches as far back as forward.
                below = above = min(below, above)
            box, window = _travel(drift, slope, below, above, limit, left)
            if box > 0 and window * speed * speed > _WORTH_TRAVELLING:
                extent = box + _SPEED_MARGIN * speed * window
                width = min(min(below, above) - extent, speed / slope / 10, _WIDEST_SPAN * extent)
                return TRAVELLING, box, window, width if width > extent else 0.0
    if is_tilted:
        return TILTED, radius, min(left, _WINDOW * radius * radius), 0.0
    width = min(nearest / 2 - radius, smooth / 4, _WIDEST_SPAN * radius)
    return PLAIN, radius, _WINDOW * radius * radius, width if width >= radius else 0.0


@outlined
def _choose_crossing(
    rule: Rule, walker: Any, local: Any, room: Any, left: float, share: float
) -> tuple[int, float, float, float]:
    """Do the same on an interface. The path stays within twice the radius."""
    below, above = room[0] if share < 1 else math.inf, room[1] if share > 0 else math.inf
    extent = min(below, above, room[2], 1.5 * DRIFT_CAP / abs(local[0]))
    extent = min(extent, smooth_radius(local[1]), 2 * _HOP_RADIUS * math.sqrt(left))
    below, above = _within_range(rule, walker, below, above)
    hidden = min(below if share < 1 else math.inf, above if share > 0 else math.inf)
    radius = min(extent, max(hidden, HIDDEN_SHARE * extent)) / 2
    return CROSSING, radius, min(left, _WINDOW * radius * radius), 0.0


@subroutine
def plan_region(
    model: Model, rule: Rule, walls: Any, timing: Any, walker: Any, is_free: bool
) -> int:
    """Choose a step, and bound its weight throughout a region. Return a status.

    `is_free` says that the tolerance sets no limit. The choice depends on nothing but the
    walker, so a path does not depend on where blocks are cut, or on how far the table has grown.
    """
    z, left, longest = walker.z, walker.stop - walker.time, math.inf
    drift, slope, _ = drift_now(model, timing, walker.piece, walker.time, z)
    if math.isnan(drift):
        return _ask_for_cells(walker, z, z)
    local, share = (drift, abs(slope)), upward_share(model, walls, z)
    bottom, top = edge_of_room(walls[0], z), edge_of_room(walls[1], z)
    below, above, limit, widest, size = z - bottom, top - z, walker.reach, walker.reach, 0.0
    if not is_free:
        size = abs(state_at(model, z))
        limit = min(limit, _tolerated(rule, size, size, z, diffusion_at(model, z)))
    if timing is not None:
        longest = timing.edges[walker.piece + 1] - walker.time
        if timing.moves[0] or timing.moves[1]:
            sight = min(widest, _WIDEST_SPAN * limit, 2 * smooth_radius(local[1]))
            sight = min(sight, 2 * hop_radius(abs(drift), longest))
            if model.shape == TABLE:
                low, high = max(z - sight, bottom), min(z + sight, top)
                low, high = barriers(model, timing, z, low, high)
                below, above = min(below, z - low), min(above, high - z)
            below, above, longest, _ = clear_of_levels(
                model, rule, timing, walker, min(below, sight), min(above, sight), abs(drift)
            )
            if math.isnan(below):
                return _ask_for_cells(walker, max(z - sight, bottom), min(z + sight, top))
            if walker.stopped:
                return READY
    # A box for a very short time is still wider than rounding, and one for all time is finite.
    left = min(max(min(left, longest), (FINEST_STEP * z) ** 2), _WIDEST_RADIUS**2)
    was_too_bold = False
    while True:
        room = below, above, limit
        if share < 0:
            proposal, radius, window, width = _choose(rule, walker, local, room, left, is_free)
        else:
            proposal, radius, window, width = _choose_crossing(
                rule, walker, local, room, left, share
            )
        if radius > _WIDEST_RADIUS:
            return TOO_WIDE
        if not (is_resolved(z, radius) or 0 < radius == min(z - bottom, top - z)):
            return TOO_FINE
        window, width = min(window, longest), min(width, widest) if widest >= radius else 0.0
        sweep = _SPEED_MARGIN * abs(drift) * window if proposal == TRAVELLING else 0.0
        box = 2 * radius if proposal == CROSSING else radius
        back = sweep if width or not is_free else 0.0
        low = max(z - box - width - (sweep if drift < 0 else back), bottom)
        high = min(z + box + width + (sweep if drift > 0 else back), top)
        if model.shape == TABLE:
            lowest, highest = barriers(model, timing, z, low, high)
            if lowest > low or highest < high:
                bottom, top = lowest if lowest > low else bottom, highest if highest < high else top
                below, above = min(below, z - bottom), min(above, top - z)
                if lowest == z > low:  # The path has come to a faulty cell.
                    return _ask_for_cells(walker, math.nextafter(z, low), math.nextafter(z, low))
                continue
        stay = 0.0
        if timing is not None:
            stay = min(width * width / (1 + abs(drift) * width), longest - window)
        bounds = survey(model, timing, walker, stay + window, low, high)
        if math.isnan(bounds[0]):
            return _ask_for_cells(walker, low, high)
        extent = fit = box + sweep
        if not is_free:
            diffusion = diffusion_bound(model, low, high)
            most_size = size + diffusion * (width + extent)
            least_size = max(size - diffusion * width, 0.0)
            fit = min(fit, _tolerated(rule, most_size, least_size, z, diffusion))
        loss, span = 1 - fit / extent, width / extent
        if width and (loss > 0.5 or loss * span * span > 2 * _PLANNING_COST):
            widest = min((_PLANNING_COST * span / loss) ** (1 / 3), span / 1.5) * extent
            was_too_bold |= loss > 0.5
            continue
        if loss <= 0.5:  # A narrower box needs no new survey.
            radius = radius * (1 - loss) if loss else radius
            if proposal == HOP:
                window = min(window, radius * radius / _HOP_SHRINKAGE)
            if proposal == TRAVELLING:
                speed = max(bounds[1], -bounds[0]) if width else abs(drift)
                window = min(window, sweep * (1 - loss) / (speed * (1 + MOST_LEAD)))
            weight = bound_weight(model, (proposal, z, radius, window), drift, bounds, width > 0)
            if weight.cost <= DEAREST:
                walker.proposal, walker.radius, walker.window = proposal, radius, weight.window
                walker.least_phi, walker.clock = weight.least_phi, weight.clock
                walker.ceiling, walker.risk = weight.ceiling, weight.ceiling + weight.dip
                walker.lean, walker.lead, walker.sway = weight.lean, weight.lead, weight.sway
                walker.bend = max(-bounds[2], 0.0) / 2
                break
        was_too_bold = True
        if width:
            widest = width / 3
        else:
            limit = 0.6 * extent
    # Narrowing down is dear on a table, so the next search starts near where this one ended.
    if model.shape == TABLE:
        walker.reach = 3 * (width + extent) if was_too_bold else 2 * walker.reach
    walker.low, walker.high, walker.bottom, walker.top = z - width, z + width, bottom, top
    walker.expiry = math.inf if timing is None else walker.time + stay
    walker.n_requests = 0
    return READY


@inlined
def _ask_for_cells(walker: Any, low: float, high: float) -> int:
    walker.low, walker.high = low, high
    return NEEDS_CELLS
