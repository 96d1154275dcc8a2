"""Bounds on Girsanov's weight for a step in a box.

Let the proposal have the drift v, and the box's centre a move at the speed c, which is 0 or v.
With ``e = b - v``, and G the integral of e from the centre, the weight is ``exp(G - int phi)`` for

    phi = (e**2 + b') / 2 + v e(y) - c e(a) + dG/dt.

A clock of rate ``most_phi - phi`` may end the step. It is proposed at the constant rate
``most_phi - least_phi``, which leaves the weight ``exp(G - least_phi * duration)``, times the ratio
of the two rates if the clock rang. So the weight depends on nothing but the step's time and end.

A plain proposal has no drift, but leans: of the two ends x and -x, in radii, it takes x with the
chance ``(1 + lean * x) / 2``. The weight is divided by ``1 + lean * x``, which cancels most of G.
"""

import math
from typing import NamedTuple

from stochproc.compiled.arithmetic import FEW_ULPS, PAD
from stochproc.compiled.jit import inlined
from stochproc.passage.kernels import possible_lean
from stochproc.steppers.exact.state import (
    FROM_INTERFACE,
    MOVING,
    PLAIN,
    TO_STOP,
    WRONG_BOUND,
    PathState,
)
from stochproc.transforms.kernels import TABLE, Model

# A negative phi lets the weight grow with time. The window ends before its logarithm passes this.
_MOST_GROWTH = 0.5
# Beyond this, the curvature of the logarithm costs more than a further lean gains.
_MOST_LEAN = 0.3
MOST_GAIN = 0.02
"""A box moves faster than the drift at its start by at most this share."""
CLEARANCE, EXIT_HAZARD = 4.5, 2.5e-4
"""A bridge that ends more than 4.5 durations over the radius from the box's side left the box with
a chance of at most 2 exp(-9), whose hazard is below the second number."""

DriftRange = tuple[float, float, float, float, float]
"""The least and greatest drift, the least and greatest slope, and the size of the slope in time."""


class Weight(NamedTuple):
    """What is known of the weight of a step before it is proposed."""

    window: float
    least_phi: float
    clock: float
    ceiling: float
    dip: float
    """How far the part of the exponent that is linear in the step may lie below 0."""
    lean: float
    speed_gain: float
    """By what share a moving box is faster than the drift at its start."""
    phi_per_drift: float
    """The range of phi is wider by this times the size of that drift, on either side."""
    cost: float
    """About the logarithm of the number of proposals for each whole step."""


@inlined
def log_weight(
    potential: float, drift: float, distance: float, least_phi: float, duration: float
) -> float:
    """Return ``G - least_phi * duration``, where the integral of b is `potential`."""
    return potential - drift * distance - least_phi * duration


@inlined
def is_bounded(exponent: float, ring: float) -> bool:
    """Whether ``exp(exponent) * ring`` is a probability, as the bounds promise."""
    return (exponent <= PAD) & (ring >= -PAD) & (ring <= 1 + PAD)


@inlined
def accepts(path: PathState, hazard: float, exponent: float, ring: float) -> bool:
    """Accept with probability ``exp(exponent) * ring``."""
    if not is_bounded(exponent, ring):
        path.status = WRONG_BOUND
        return False
    return hazard + exponent + (math.log(ring) if ring != 1 else 0.0) > 0


@inlined
def phi_at(drift: float, slope: float, tilt: float, base: float) -> float:
    """Return phi, but for dG/dt. `base` is the drift at a centre that moves, or else `tilt`."""
    return ((drift - tilt) * (drift - tilt) + slope) / 2 + tilt * (drift - base)


@inlined
def ring_share(phi: float, least_phi: float, clock: float) -> float:
    """Return the ratio of the clock's true rate to that at which it is proposed."""
    return 1 - (phi - least_phi) / clock


@inlined
def bound_weight(
    model: Model,
    step: tuple[int, float, float, float],
    drift: float,
    bounds: DriftRange,
    is_region: bool,
) -> Weight:
    """Bound the weight from the drift's range. `step` is a proposal, its start, radius and window.

    `drift` is that at the start. In a region, steps start from other points too.
    """
    least, most, least_slope, most_slope, change = bounds
    proposal, z, box, window = step
    steepest, slope = max(most, -least), max(most_slope, -least_slope)
    # The end of a step is rounded, and may lie that much outside the box.
    radius = box + FEW_ULPS * abs(z)
    if model.shape == TABLE:
        blur = PAD * (steepest + 1 / radius)
    else:
        blur = FEW_ULPS * (steepest + slope * abs(z) + abs(model.constant))
    least, most, steepest = least - blur, most + blur, steepest + blur
    least_phi, most_phi = max(least, -most, 0.0) ** 2 / 2, steepest * steepest / 2
    shift = 2 * blur + change * window  # How far e may be from 0 at the centre.
    rise = dip = spare = lean = speed_gain = phi_per_drift = 0.0
    if proposal == PLAIN:
        lean = possible_lean(min(max((least + most) * box / 2, -_MOST_LEAN), _MOST_LEAN))
        dip = max(most * box - lean, lean - least * box) + steepest * (radius - box)
        rise = dip + lean * lean / (2 * (1 - abs(lean)))
    elif proposal == FROM_INTERFACE:  # The step itself adds the part of the ceiling that is linear.
        radius *= 3
        rise, spare = shift * radius + slope * radius * radius * (2 / 9), steepest * radius / 3
    else:
        speed = steepest if is_region else abs(drift)
        across = slope * radius + (2 * blur if proposal == MOVING else shift)
        if proposal == MOVING:
            # At the speed that the drift will have halfway, e strays half as far from 0.
            speed_gain = (least_slope + most_slope) * window / 4
            speed_gain = speed_gain if abs(speed_gain) <= MOST_GAIN else 0.0
            gains = least_slope * window * (1 + speed_gain), most_slope * window * (1 + speed_gain)
            shift += speed * max(
                abs(speed_gain), abs(gains[0] - speed_gain), abs(gains[1] - speed_gain)
            )
            speed *= 1 + abs(speed_gain)
        if is_region and proposal == TO_STOP:
            least_phi, most_phi, phi_per_drift = 0.0, (slope * radius + shift) ** 2 / 2, across
            spare = 1.5 * speed * across * window
        elif proposal == MOVING:
            least_phi = -speed * across
            most_phi = speed * across + (slope * radius + shift) ** 2 / 2
        else:
            least_phi, most_phi = least_phi - speed * speed / 2, most_phi - speed * speed / 2
        rise, dip = (shift + max(most_slope, 0.0) * radius / 2) * radius, shift * radius
    margin = change * radius + PAD * slope
    least_phi, most_phi = least_phi + least_slope / 2 - margin, most_phi + most_slope / 2 + margin
    deficit = max(-least_phi, 0.0)
    cost = rise + spare + (most_phi - least_phi + deficit) * min(window, box * box) / 2
    if proposal != TO_STOP:
        window = min(window, _MOST_GROWTH / abs(deficit))
    ceiling = rise + deficit * window
    return Weight(
        window, least_phi, most_phi - least_phi, ceiling, dip, lean, speed_gain, phi_per_drift, cost
    )
