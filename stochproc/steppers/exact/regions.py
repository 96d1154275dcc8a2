"""The radius of an exact step, and the bounds on Girsanov's weight that go with it."""

import math
from typing import Any

from stochproc._jit import greater, inlined, subroutine
from stochproc.passage.kernels import (
    N_LEADS,
)
from stochproc.steppers.exact.walker import (
    NEEDS_CELLS,
    PAD,
    READY,
    TOO_FINE,
    TOO_WIDE,
    Rule,
)
from stochproc.steppers.exact.walls import LAND
from stochproc.transforms.kernels import (
    Model,
    diffusion_at,
    diffusion_bound,
    drift_at,
    drift_bounds,
    state_at,
)

# Caps on |b| r and on |b'| r**2, which keep the share of rejected proposals moderate.
DRIFT_CAP, SLOPE_CAP = 0.8, 0.8
_WIDEST_SPAN = 64.0
_WIDEST_RADIUS = 1e145  # Beyond this, the time of a step may overflow.
# Planning a region costs about this many steps, and a path stays in it for span**2 of them.
_PLANNING_COST = 16.0


@inlined
def _tolerated_radius(
    rule: Rule, size: float, least_size: float, z: float, diffusion: float
) -> float:
    """Return the radius that keeps the state within the tolerance, with room for rounding."""
    allowed = (rule.tol + rule.rtol * least_size) * (1 - 1e-7)
    allowed -= 2.0**-48 * (size + abs(z) * diffusion)
    return greater(allowed / diffusion, 0.0)  # An overflow gives NaN, which must allow nothing.


@inlined
def drift_radius(drift: float, slope: float) -> float:
    """Return the greatest radius that a drift and a slope of these sizes allow."""
    return min(DRIFT_CAP / abs(drift), math.sqrt(SLOPE_CAP / abs(slope)))


@inlined
def _room(walls: Any, z: float) -> tuple[float, float]:
    """Return how far one step may reach, and how far a region of many may."""
    below, above = z - walls[0].z, walls[1].z - z
    one_step = min(
        below if walls[0].kind == LAND else below / 2, above if walls[1].kind == LAND else above / 2
    )
    return one_step, min(below, above) / 2


@subroutine
def plan_region(model: Model, rule: Rule, walls: Any, walker: Any, is_free: bool) -> int:
    """Choose a radius, and the region around the walker that keeps it. Return a status.

    `is_free` says that the tolerance sets no limit. The choice depends on nothing but the
    walker's place and time, so a path does not depend on where blocks are cut.
    """
    z = walker.z
    drift, slope = drift_at(model, z)
    if math.isnan(drift):
        walker.low = walker.high = z
        return NEEDS_CELLS
    room, clearance = _room(walls, z)
    farthest = min(3 * math.sqrt(rule.horizon), walker.reach)
    radius, clearance = min(room, drift_radius(drift, slope), farthest), min(clearance, farthest)
    size = 0.0
    if not is_free:
        size, diffusion = abs(state_at(model, z)), diffusion_at(model, z)
        radius = min(radius, _tolerated_radius(rule, size, size, z, diffusion))
    if radius > _WIDEST_RADIUS:
        return TOO_WIDE
    # A region is no wider than a quarter of the length over which the drift changes.
    span = 0.0 if is_free and radius * abs(drift) < DRIFT_CAP / 2 else _WIDEST_SPAN
    if span:
        span = min(span, 0.25 / (radius * math.sqrt(abs(slope))))
    was_too_bold = False
    while True:
        if not (radius > 2.0**-46 * abs(z) or radius == room > 0):
            return TOO_FINE
        span = min(span, clearance / radius - 1)
        span = span if span >= 1 else 0.0
        reach = (span + 1) * radius
        low, high = max(z - reach, walls[0].z), min(z + reach, walls[1].z)
        least, most, least_slope, most_slope = drift_bounds(model, low, high)
        if math.isnan(least):
            walker.low, walker.high = low, high
            return NEEDS_CELLS
        steepest = max(most, -least)
        fit = min(radius, 1.6 * drift_radius(steepest, max(most_slope, -least_slope)))
        if not is_free:
            diffusion = diffusion_bound(model, low, high)
            least_size = max(size - diffusion * span * radius, 0.0)
            fit = min(
                fit, _tolerated_radius(rule, size + diffusion * reach, least_size, z, diffusion)
            )
        loss = 1 - fit / radius
        if loss <= 0.5 and loss * span * span <= 2 * _PLANNING_COST:
            break
        was_too_bold |= loss > 0.5
        if span:
            span = (_PLANNING_COST * span / loss) ** (1 / 3) if loss <= 0.5 else span / 3
        else:
            radius /= 2
    # Narrowing down is dear on a table, so the next search starts near where this one ended.
    walker.reach = 3 * reach if was_too_bold or walker.n_retreats else 2 * walker.reach
    walker.radius, walker.n_retreats = fit, 0
    walker.low, walker.high = z - span * radius, z + span * radius
    rise = steepest * fit
    if not span:
        rise = min(rise, (abs(drift) + max(most_slope, 0.0) * fit / 2) * fit)
    _bound_weight(walker, rise, least * fit, most * fit, least_slope, most_slope)
    return READY


@inlined
def _bound_weight(
    walker: Any, rise: float, least: float, most: float, least_slope: float, most_slope: float
) -> None:
    """Set the clock and the ceiling. The drift's bounds come multiplied by the radius."""
    radius, steepest = walker.radius, max(most, -least)
    least_slope, most_slope = least_slope * radius * radius, most_slope * radius * radius
    pad = PAD * (steepest * steepest + max(most_slope, -least_slope))
    phi_most = (steepest * steepest + most_slope) / 2 + pad
    deficit = max(pad - (max(least, -most, 0.0) ** 2 + least_slope) / 2, 0.0)
    # A ring is dearer than a rejection, hence less than the root of the deficit.
    walker.clock = max(phi_most, 0.0) + 0.7 * math.sqrt(deficit)
    walker.ring_factor = 1 + deficit / walker.clock if deficit else 1.0
    walker.log_ceiling = rise * (1 + PAD)
    least_weight = (1 - walker.log_ceiling - steepest) / walker.ring_factor
    walker.sure_leads = int(N_LEADS * max(least_weight, 0.0))
