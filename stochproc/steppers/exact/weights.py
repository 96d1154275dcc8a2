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

from typing import Any, NamedTuple

from stochproc.compiled.arithmetic import FEW_ULPS, PAD
from stochproc.compiled.jit import inlined
from stochproc.passage.kernels import possible_lean
from stochproc.steppers.exact.walker import CROSSING, HOP, PLAIN, TRAVELLING
from stochproc.transforms.kernels import TABLE, Model

# A negative phi lets the weight grow with time. The window ends before its logarithm passes this.
_MOST_GROWTH = 0.5
# Beyond this, the curvature of the logarithm costs more than a further lean gains.
_MOST_LEAN = 0.3
MOST_LEAD = 0.02
"""A box travels faster than the drift at its start by at most this share."""


class Weight(NamedTuple):
    """What is known of the weight of a step before it is proposed."""

    window: float
    least_phi: float
    clock: float
    ceiling: float
    dip: float
    """How far the part of the exponent that is linear in the step may lie below 0."""
    lean: float
    lead: float
    """By what share a box that travels is faster than the drift at its start."""
    sway: float
    """The range of phi is wider by this times the size of that drift, on either side."""
    cost: float
    """About the logarithm of the number of proposals for each whole step."""


@inlined
def phi_at(drift: float, slope: float, tilt: float, base: float) -> float:
    """Return phi, but for dG/dt. `base` is the drift at a centre that moves, or else `tilt`."""
    return ((drift - tilt) * (drift - tilt) + slope) / 2 + tilt * (drift - base)


@inlined
def ring_share(phi: float, least_phi: float, clock: float) -> float:
    """Return the ratio of the clock's true rate to that at which it is proposed."""
    return 1 - (phi - least_phi) / clock


@inlined
def bound_weight(model: Model, step: Any, drift: float, bounds: Any, is_region: bool) -> Weight:
    """Bound the weight from a survey. `step` is a proposal, its start, radius and window.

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
    rise = dip = spare = lean = lead = sway = 0.0
    if proposal == PLAIN:
        lean = possible_lean(min(max((least + most) * box / 2, -_MOST_LEAN), _MOST_LEAN))
        dip = max(most * box - lean, lean - least * box) + steepest * (radius - box)
        rise = dip + lean * lean / (2 * (1 - abs(lean)))
    elif proposal == CROSSING:  # The step itself adds the part of the ceiling that is linear.
        radius *= 3
        rise, spare = shift * radius + slope * radius * radius * (2 / 9), steepest * radius / 3
    else:
        speed = steepest if is_region else abs(drift)
        across = slope * radius + (2 * blur if proposal == TRAVELLING else shift)
        if proposal == TRAVELLING:
            # At the speed that the drift will have halfway, e strays half as far from 0.
            lead = (least_slope + most_slope) * window / 4
            lead = lead if abs(lead) <= MOST_LEAD else 0.0
            gains = least_slope * window * (1 + lead), most_slope * window * (1 + lead)
            shift += speed * max(abs(lead), abs(gains[0] - lead), abs(gains[1] - lead))
            speed *= 1 + abs(lead)
        if is_region and proposal == HOP:
            least_phi, most_phi, sway = 0.0, (slope * radius + shift) ** 2 / 2, across
            spare = 1.5 * speed * across * window
        elif proposal == TRAVELLING:
            least_phi = -speed * across
            most_phi = speed * across + (slope * radius + shift) ** 2 / 2
        else:
            least_phi, most_phi = least_phi - speed * speed / 2, most_phi - speed * speed / 2
        rise, dip = (shift + max(most_slope, 0.0) * radius / 2) * radius, shift * radius
    margin = change * radius + PAD * slope
    least_phi, most_phi = least_phi + least_slope / 2 - margin, most_phi + most_slope / 2 + margin
    deficit = max(-least_phi, 0.0)
    cost = rise + spare + (most_phi - least_phi + deficit) * min(window, box * box) / 2
    if proposal != HOP:
        window = min(window, _MOST_GROWTH / abs(deficit))
    ceiling = rise + deficit * window
    return Weight(window, least_phi, most_phi - least_phi, ceiling, dip, lean, lead, sway, cost)
