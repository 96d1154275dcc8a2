"""Choosing the box for a step, and the region around the path in which that choice holds."""

import math

from stochproc.compiled.arithmetic import FINEST_STEP, less_margin_inlined
from stochproc.compiled.jit import greater, inlined, outlined, subroutine
from stochproc.steppers.exact.drift import (
    Timing,
    drift_now,
    drift_range,
    smooth_stretch,
    time_in_piece,
)
from stochproc.steppers.exact.levels import clear_of_levels, edge_of_room, has_moving_level
from stochproc.steppers.exact.state import (
    FROM_INTERFACE,
    MOVING,
    NEEDS_CELLS,
    PLAIN,
    TILTED,
    TO_STOP,
    TOO_FINE,
    TOO_WIDE,
    PathState,
    Rule,
)
from stochproc.steppers.exact.weights import MOST_GAIN, Weight, bound_weight
from stochproc.transforms.cell_kernels import find_cell
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.kernels import TABLE, Model, diffusion_at, diffusion_bound, state_at

# Caps on |b| r, on that for a tilted proposal, on |b'| r**2, and on |b b'| r**3 for a box that
# moves. Each is near the best trade of wide steps against rejected ones.
DRIFT_CAP, TILT_CAP, SLOPE_CAP, MOVING_CAP = 0.8, 1.3, 0.8, 0.25
# The radius for a step to a stop, in standard deviations. One in 8,000 leaves its box.
_DEVIATIONS = 4.0
# A tolerance may narrow that box, but to no less than the root of this many deviations.
_FEWEST_VARIANCES = 12.0
# The window of a step, in squared radii. One exit in 180,000 takes longer.
_WINDOW = 10.0
# A step in a moving box pays once it lasts this many times 1 / b**2, about as long as 3 standing
# ones.
_WORTH_MOVING = 3.0
# Where that is in doubt, the caps keep such a step shorter than this many times 1 / |b'|.
_LONGEST_MOVE = 0.6
# Of the room ahead, a moving box takes this share for its radius, and the rest to move.
_BOX_SHARE = 0.3
# The drift in a region may exceed that at its middle by this factor before the move is cut short.
_SPEED_MARGIN = 1.15
# The most rejections and rings that a step may be expected to take, as a logarithm.
DEAREST = 1.7
# A region's half width in steps. Choosing one costs about `_CHOOSING_COST` steps.
_WIDEST_SPAN, _CHOOSING_COST = 64.0, 24.0
_WIDEST_RADIUS = 1e145  # Beyond this, the time of a step may overflow.
# A step whose extremes stay hidden may go beyond the path's range by this share of its usual size.
# The path goes farther still before a step of the usual size is over, with all but certainty.
HIDDEN_SHARE = 2.0**-20
# A box that moves hides its extremes too. It may still set records if the drift keeps this share of
# b for a further time (130 + 8 b r) / b**2, and for a distance 27 / b behind the box. The path then
# goes beyond the box, but for a chance below exp(-45).
_STEADY_SHARE, _OVERTAKING, _SETBACK = 0.85, 130.0, 27.0

_Room = tuple[float, float, float]
"""The room below and above, and a limit on the distance that one step may cover."""
_Choice = tuple[int, float, float, float]
"""A kind of proposal, its radius and window, and the half width of a region for it. That is -1
for a moving box that sets records."""


@inlined
def _tolerated(rule: Rule, size: float, least_size: float, z: float, diffusion: float) -> float:
    """Return the distance that keeps the state within the tolerance."""
    allowed = less_margin_inlined(rule.tol + rule.rtol * least_size, size + abs(z) * diffusion)
    return greater(allowed / diffusion, 0.0)  # An overflow gives NaN, which must allow nothing.


@inlined
def upward_share(model: Model, rule: Rule, z: float) -> float:
    """Return the chance that an excursion from z goes up, or -1 if z is no interface."""
    if z == rule.boundaries[0].z or z == rule.boundaries[1].z:
        return 1.0 if z == rule.boundaries[0].z else 0.0
    if model.shape != TABLE:
        return -1.0
    cell = find_cell(model.edges, z, model.cell)
    share = model.rows[cell, UPWARD_SHARE]
    return share if share and model.edges[cell] == z else -1.0


@inlined
def landing(z: float, jump: float, bottom: float, top: float) -> float:
    """Return ``z + jump``, exactly on a level or an interface if the jump was sized to reach it."""
    stop = bottom if jump <= bottom - z else z + jump
    return top if jump >= top - z else stop


@inlined
def _within_range(rule: Rule, path: PathState, below: float, above: float) -> tuple[float, float]:
    """Cut the room to where a step cannot set a record that is wanted."""
    below = min(below, path.z - path.extremes.lowest) if rule.needs_minimum else below
    return below, min(above, path.extremes.highest - path.z) if rule.needs_maximum else above


@inlined
def _sets_records(rule: Rule, drift: float) -> bool:
    return rule.needs_maximum if drift > 0 else rule.needs_minimum


@inlined
def _time_to_overtake(speed: float, radius: float) -> float:
    return (_OVERTAKING + 8 * speed * radius) / (speed * speed)


@outlined
def _moving_box(
    drift: float, slope: float, below: float, above: float, limit: float, left: float
) -> tuple[float, float]:
    """Return the radius and the window of a box that moves."""
    speed = abs(drift)
    behind, ahead = (below, min(above, limit)) if drift > 0 else (above, min(below, limit))
    radius = min(behind, _BOX_SHARE * ahead, smooth_radius(slope) / 2)
    radius = min(radius, (MOVING_CAP / (speed * slope)) ** (1 / 3), _DEVIATIONS * math.sqrt(left))
    window = min(left, _WINDOW * radius * radius, MOVING_CAP / (speed * slope * radius))
    window = min(window, (ahead - radius) / (_SPEED_MARGIN * speed))
    return min(radius, _DEVIATIONS * math.sqrt(window)), window


@inlined
def may_move(speed: float, slope: float, left: float) -> bool:
    """Whether the drift is so strong and so steady that a box that moves might pay."""
    square = speed * speed
    return (square * left > _WORTH_MOVING) & (square * _LONGEST_MOVE > _WORTH_MOVING * slope)


@inlined
def smooth_radius(slope: float) -> float:
    """Return the widest radius that the drift's slope allows."""
    return math.sqrt(SLOPE_CAP / slope)


@inlined
def radius_for_time(speed: float, left: float) -> float:
    """Return a radius that a path seldom covers in the time that is left."""
    return _DEVIATIONS * math.sqrt(left) + speed * left


@inlined
def is_resolved(z: float, radius: float) -> bool:
    """Whether neither the rounding of z nor the range of times spoils a step."""
    return (radius > max(FINEST_STEP * abs(z), 1 / _WIDEST_RADIUS)) & (radius <= _WIDEST_RADIUS)


@inlined
def _choose(
    rule: Rule,
    path: PathState,
    local: tuple[float, float],
    room: _Room,
    left: float,
    is_exact: bool,
) -> _Choice:
    """Make a first choice from `local`, which is the drift and the size of its slope."""
    (drift, slope), (below, above, limit) = local, room
    speed, nearest = abs(drift), min(below, above)
    smooth, radius = smooth_radius(slope), radius_for_time(speed, left)
    is_brief = radius <= min(nearest, limit, smooth) and speed * speed * left <= _WORTH_MOVING
    if is_brief and rule.has_own_exits:
        has_more = path.next_gap < 1.01 * left
        width = min(nearest - radius, 0.75 * smooth, 4 * radius) if has_more else 0.0
        return TO_STOP, radius, 1.02 * left, width
    is_tilted = is_exact and rule.has_own_exits
    radius, cap = min(radius, nearest, limit, smooth), TILT_CAP if is_tilted else DRIFT_CAP
    if speed * radius > cap:
        radius = cap / speed
        if may_move(speed, slope, left):
            low, high = _within_range(rule, path, below, above)
            if not is_exact:  # The band around a step reaches as far back as forward.
                low = high = min(low, high)
            box, window = _moving_box(drift, slope, low, high, limit, left)
            if _sets_records(rule, drift) and not window * speed * speed > _OVERTAKING:
                behind = (low if drift > 0 else high) - _SETBACK / speed
                low, high = (behind, above) if drift > 0 else (below, behind)
                wide, longer = _moving_box(drift, slope, low, high, limit, left)
                wide = min(wide, speed * left / 32)  # Then most of the time left is its own.
                longer = min(longer, left - _time_to_overtake(speed, wide))
                if behind > 0 and longer * speed * speed > max(
                    2 * _WORTH_MOVING, 2 * window * speed * speed
                ):
                    return MOVING, wide, longer, -1.0
                low, high = _within_range(rule, path, below, above)
            if box > 0 and window * speed * speed > _WORTH_MOVING:
                extent = box + _SPEED_MARGIN * speed * window
                width = min(min(low, high) - extent, speed / slope / 10, _WIDEST_SPAN * extent)
                return MOVING, box, window, width if width > extent else 0.0
    if is_tilted:
        return TILTED, radius, min(left, _WINDOW * radius * radius), 0.0
    width = min(nearest / 2 - radius, smooth / 4, _WIDEST_SPAN * radius)
    return PLAIN, radius, _WINDOW * radius * radius, width if width >= radius else 0.0


@outlined
def _choose_at_interface(
    rule: Rule, path: PathState, local: tuple[float, float], room: _Room, left: float, share: float
) -> _Choice:
    """Do the same on an interface. The path stays within twice the radius."""
    below, above = room[0] if share < 1 else math.inf, room[1] if share > 0 else math.inf
    extent = min(below, above, room[2], 1.5 * DRIFT_CAP / abs(local[0]))
    extent = min(extent, smooth_radius(local[1]), 2 * _DEVIATIONS * math.sqrt(left))
    below, above = _within_range(rule, path, below, above)
    hidden = min(below if share < 1 else math.inf, above if share > 0 else math.inf)
    radius = min(extent, max(hidden, HIDDEN_SHARE * extent)) / 2
    return FROM_INTERFACE, radius, min(left, _WINDOW * radius * radius), 0.0


@subroutine
def choose_box(
    model: Model, rule: Rule, timing: Timing | None, path: PathState, is_exact: bool
) -> bool:
    """Choose a box, and bound its weight throughout a region. Return whether there is one.

    If not, the path has a status that says why, or has met a level. `is_exact` says that the
    tolerance sets no limit. The choice depends on nothing but the path, so not on where blocks are
    cut, or on how far the table has grown.
    """
    z, left, longest = path.z, path.stop - path.time, time_in_piece(timing, path)
    drift, slope, _ = drift_now(model, timing, path.piece, path.time, z)
    if math.isnan(drift):
        return _ask_for_cells(path, z, z)
    local, share = (drift, abs(slope)), upward_share(model, rule, z)
    bottom, top = edge_of_room(rule.boundaries[0], z), edge_of_room(rule.boundaries[1], z)
    below = z - bottom
    above = top - z
    limit = path.region.reach
    widest = path.region.reach
    size = 0.0
    if not is_exact:
        size = abs(state_at(model, z))
        limit = min(limit, _tolerated(rule, size, size, z, diffusion_at(model, z)))
    if has_moving_level(timing):
        sight = min(widest, _WIDEST_SPAN * limit, 2 * smooth_radius(local[1]))
        sight = min(sight, 2 * radius_for_time(abs(drift), longest))
        low, high = max(z - sight, bottom), min(z + sight, top)
        if model.shape == TABLE:
            lowest, highest = smooth_stretch(model, timing, z, low, high)
            if lowest == z > low:  # The path has come to a faulty cell.
                return _ask_for_cells(path, math.nextafter(z, low), math.nextafter(z, low))
            bottom, top = lowest if lowest > low else bottom, highest if highest < high else top
            below, above = min(below, z - lowest), min(above, highest - z)
        below, above, longest, _ = clear_of_levels(
            model, rule, timing, path, min(below, sight), min(above, sight), abs(drift)
        )
        if math.isnan(below):
            return _ask_for_cells(path, low, high)
        if path.stopped:
            return False
    # A box for a very short time is still wider than rounding, and one for all time is finite.
    left = min(max(min(left, longest), (FINEST_STEP * z) ** 2), _WIDEST_RADIUS**2)
    was_too_bold = False
    while True:
        room = below, above, limit
        if share < 0:
            proposal, radius, window, width = _choose(rule, path, local, room, left, is_exact)
        else:
            proposal, radius, window, width = _choose_at_interface(
                rule, path, local, room, left, share
            )
        if not (is_resolved(z, radius) or 0 < radius == min(z - bottom, top - z) <= _WIDEST_RADIUS):
            path.status = TOO_WIDE if radius > _WIDEST_RADIUS else TOO_FINE
            return False
        overtaking = _time_to_overtake(abs(drift), radius) if width < 0 else 0.0
        window = min(window, longest)
        width = min(max(width, 0.0), widest) if widest >= radius else 0.0
        sweep = _SPEED_MARGIN * abs(drift) * window if proposal == MOVING else 0.0
        box = 2 * radius if proposal == FROM_INTERFACE else radius
        back = sweep if width or not is_exact else _SETBACK / abs(drift) if overtaking else 0.0
        low = max(z - box - width - (sweep if drift < 0 else back), bottom)
        high = min(z + box + width + (sweep if drift > 0 else back), top)
        if model.shape == TABLE:
            lowest, highest = smooth_stretch(model, timing, z, low, high)
            if lowest > low or highest < high:
                bottom, top = lowest if lowest > low else bottom, highest if highest < high else top
                below, above = min(below, z - bottom), min(above, top - z)
                if lowest == z > low:  # The path has come to a faulty cell.
                    return _ask_for_cells(path, math.nextafter(z, low), math.nextafter(z, low))
                continue
        # The region lasts about as long as a path takes to cross it, if the drift depends on time.
        stay = min(width * width / (1 + abs(drift) * width), longest - window)
        bounds = drift_range(model, timing, path, stay + window + overtaking, low, high)
        if math.isnan(bounds[0]):
            return _ask_for_cells(path, low, high)
        extent = fit = box + sweep
        if not is_exact:
            diffusion = diffusion_bound(model, low, high)
            most_size = size + diffusion * (width + extent)
            least_size = max(size - diffusion * width, 0.0)
            fit = min(fit, _tolerated(rule, most_size, least_size, z, diffusion))
        loss, span = 1 - fit / extent, width / extent
        if width and (loss > 0.5 or loss * span * span > 2 * _CHOOSING_COST):
            widest = min((_CHOOSING_COST * span / loss) ** (1 / 3), span / 1.5) * extent
            was_too_bold |= loss > 0.5
            continue
        if loss <= 0.5:  # A narrower box needs no new bounds.
            radius = radius * (1 - loss) if loss else radius
            if proposal == TO_STOP:
                window = min(window, radius * radius / _FEWEST_VARIANCES)
            if proposal == MOVING:
                speed = max(bounds[1], -bounds[0]) if width else abs(drift)
                window = min(window, sweep * (1 - loss) / (speed * (1 + MOST_GAIN)))
            weight = bound_weight(model, (proposal, z, radius, window), drift, bounds, width > 0)
            is_steady = max(bounds[0], -bounds[1]) >= _STEADY_SHARE * abs(drift)
            if weight.cost <= DEAREST and (is_steady or not overtaking):
                _set_box(path, proposal, radius, weight, bounds[2])
                break
        was_too_bold = True
        if width:
            widest = width / 3
        else:
            limit = 0.6 * extent
    # Narrowing down is dear on a table, so the next search starts near where this one ended.
    if model.shape == TABLE:
        path.region.reach = 3 * (width + extent) if was_too_bold else 2 * path.region.reach
    path.region.low = z - width
    path.region.high = z + width
    path.box.bottom = bottom
    path.box.top = top
    path.region.expiry = path.time + stay if time_in_piece(timing, path) < math.inf else math.inf
    path.request.n_asked = 0
    return True


@inlined
def _set_box(
    path: PathState, proposal: int, radius: float, weight: Weight, least_slope: float
) -> None:
    box = path.box
    box.proposal, box.radius, box.window = proposal, radius, weight.window
    box.least_phi, box.clock, box.ceiling = weight.least_phi, weight.clock, weight.ceiling
    box.lean = weight.lean
    box.speed_gain = weight.speed_gain
    box.phi_per_drift = weight.phi_per_drift
    box.sure_hazard, box.curvature = weight.ceiling + weight.dip, max(-least_slope, 0.0) / 2


@inlined
def _ask_for_cells(path: PathState, low: float, high: float) -> bool:
    path.status, path.request.low, path.request.high = NEEDS_CELLS, low, high
    return False
