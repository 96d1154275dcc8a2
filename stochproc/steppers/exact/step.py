"""The exact step: choose a box, propose a Brownian step in it, and accept by Girsanov's weight.

In unit coordinates ``dZ = b dt + dW``. Let ``A' = b`` and ``phi = (b**2 + b') / 2``. The diffusion
runs until it leaves the box, a stop comes, or a clock of rate ``most_phi - phi(Z)`` rings. In the
weight that clock cancels the integral of phi, so only the step's time and end need be drawn. The
proposal's own clock has the constant rate ``most_phi - least_phi``::

    repeat:
        run Brownian motion until it leaves the box, a stop comes, or its clock rings
        w = exp(A(end) - A(start) - least_phi * duration), times the rates' ratio if it rang
    until uniform < w / (a bound on w)

Chances are decided by a *hazard*, a standard exponential. The clock rings once its rate has used
the hazard up, and a proposal passes if the hazard exceeds ``-log(w / bound)``. An exponential has
no memory, so what is left after the one decision serves for the next.

A proposal may have a drift of its own, and its box may move; `state.py` lists the kinds. On a first
reading take ``drift``, ``velocity`` and ``lean`` to be 0, and ``timing`` to be None.

`boxes.py` chooses the box, and `weights.py` bounds the weight. Where no box fits, `end_steps.py`
does the same with a Bessel process.
"""

import math
from typing import NamedTuple

from stochproc.compiled.arithmetic import FEW_ULPS
from stochproc.compiled.jit import Index, inlined, outlined, subroutine
from stochproc.compiled.streams import Words, next_bits, next_uniform
from stochproc.compiled.variates import next_exponential, next_normal
from stochproc.passage.box_extremes import INSIDE, LEFT_AT_BOTTOM, draw_extreme
from stochproc.passage.kernels import (
    SOON,
    brownian_position,
    chance_to_stay,
    draw_exit,
    leaning,
    passage_time,
)
from stochproc.steppers.exact.boxes import choose_box, landing, upward_share
from stochproc.steppers.exact.drift import Timing, drift_now, potential_now
from stochproc.steppers.exact.state import (
    EXIT_LAW,
    FROM_INTERFACE,
    MOVING,
    PLAIN,
    READY,
    PathState,
    Rule,
    cut_time,
    has_box,
    has_position,
    move,
    stream_of,
)
from stochproc.steppers.exact.weights import (
    CLEARANCE,
    EXIT_HAZARD,
    accepts,
    log_weight,
    phi_at,
    ring_share,
)
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model

# The drift beside an interface is read this share of a radius away, and extended back along its
# slope, since each term of a drift that depends on time has its own rounding of the place.
_BESIDE = 2.0**-24


class Proposal(NamedTuple):
    """A step of Brownian motion."""

    duration: float
    end: float
    """Where it ends, in radii from the centre of its box."""
    rang: bool
    """Whether the clock ended it."""
    hazard: float
    """A standard exponential that is independent of it: minus the logarithm of the uniform."""


@subroutine
def step_in_box(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    interfaces: bool | None,
    exits: Floats,
    path: PathState,
    streams: Words,
    i: Index,
) -> float:
    """Take one step, and return how far the path may have strayed in it.

    That is 0 if it took none, since it waits for Python or has met a level that moves.
    """
    if not (has_box(path) or choose_box(model, rule, timing, path, rule.is_exact)):
        return 0.0
    box, drift, velocity = path.box, 0.0, 0.0
    if box.proposal != PLAIN and box.proposal != FROM_INTERFACE:
        drift = drift_now(model, timing, path.piece, path.time, path.z)[0]
    if box.proposal == MOVING:
        velocity = drift = drift * (1 + box.speed_gain)
    clock = box.clock + 2 * abs(drift) * box.phi_per_drift
    while True:
        proposal = _propose(rule, exits, path, drift - velocity, clock, streams, i)
        if path.status != READY:
            return 0.0
        path.hazard = next_exponential(streams, i)
        if interfaces is not None and box.proposal == FROM_INTERFACE:
            if _accept_from_interface(model, rule, timing, path, proposal, streams, i):
                return 2 * box.radius
        elif _accept(model, timing, path, proposal, drift, velocity, clock):
            return box.radius + abs(velocity) * proposal.duration
        if path.status != READY:
            return 0.0


@inlined
def _propose(
    rule: Rule, exits: Floats, path: PathState, tilt: float, clock: float, streams: Words, i: Index
) -> Proposal:
    """Run a Brownian motion with the drift `tilt` until it leaves the box, or is cut.

    The laws are those of the box (-1, 1), so `time`, `end` and `drift` are scaled to that.
    """
    box, before = path.box, stream_of(streams, i)
    area, drift = box.radius * box.radius, tilt * box.radius
    cut, rings = cut_time(path, box.window, clock)
    is_plain = box.proposal == PLAIN
    if is_plain:  # `exit_to_exit` has seen the next word as an exit, so it must serve as one.
        bits = next_bits(streams, i)
        time, end = passage_time(exits, bits), leaning(1.0, bits, box.lean)
        if area * time < cut:
            return Proposal(area * time, end, False, path.hazard - clock * area * time)
    hazard = next_exponential(streams, i) if rings else path.hazard - clock * cut
    if cut <= SOON * area and rule.has_own_exits and not is_plain:
        time = cut / area  # Draw the end, and then whether the bridge to it left the box.
        end = drift * time + math.sqrt(time) * next_normal(streams, i)
        if abs(end) < 1 - CLEARANCE * time and hazard > EXIT_HAZARD:
            return Proposal(cut, end, rings, hazard - EXIT_HAZARD)
        if math.exp(-hazard) < chance_to_stay(end, time):
            return Proposal(cut, end, rings, next_exponential(streams, i))
        time, end = draw_exit(exits, time, drift, streams, i)
        return Proposal(area * time, end, False, next_exponential(streams, i))
    if not is_plain:
        time, end = draw_exit(exits, math.inf, drift, streams, i)
        if area * time < cut:  # That the cut is late tells of the old hazard.
            return Proposal(area * time, end, False, next_exponential(streams, i))
    if rule.has_own_exits:  # It is still inside at the cut, so draw where.
        end = brownian_position(cut / area, drift, streams, i)
    elif has_position(path, EXIT_LAW, cut / area, streams, i, before):
        end = path.request.position
    else:  # Only Python can call a user's sampler. The proposal is then made again.
        return Proposal(cut, 0.0, rings, hazard)
    if box.lean * end < 0 and next_uniform(streams, i) < -box.lean * end:
        end = -end
    return Proposal(cut, end, rings, hazard)


@inlined
def _accept(
    model: Model,
    timing: Timing | None,
    path: PathState,
    proposal: Proposal,
    drift: float,
    velocity: float,
    clock: float,
) -> bool:
    """Weigh a proposal that has this drift, in a box of this velocity. If it passes, take it."""
    box, (duration, end, rang, hazard) = path.box, proposal
    centre, offset, time = path.z + velocity * duration, box.radius * end, path.time + duration
    arrival = landing(centre, offset, box.bottom, box.top)
    spread = abs(drift) * box.phi_per_drift  # A region's bounds leave out this start's own drift.
    least_phi, ceiling = box.least_phi - spread, box.ceiling + spread * box.window
    sure = box.sure_hazard + box.curvature * offset * offset + least_phi * duration
    # With more hazard than this, it passes even at the least weight that it could have.
    if rang or hazard <= sure + spread * box.window:
        potential, change = potential_now(model, timing, path.piece, time, centre, arrival)
        exponent = log_weight(potential, drift, arrival - centre, least_phi, duration) - ceiling
        ring = 1.0
        if rang:
            there, slope, _ = drift_now(model, timing, path.piece, time, arrival)
            base = drift_now(model, timing, path.piece, time, centre)[0] if velocity else drift
            ring = ring_share(phi_at(there, slope, drift, base) + change, least_phi, clock)
        if box.lean:
            exponent -= math.log1p(box.lean * end)
        if not accepts(path, hazard, exponent, ring):
            return False
    move(path, duration, arrival)
    return True


@outlined
def _accept_from_interface(
    model: Model,
    rule: Rule,
    timing: Timing | None,
    path: PathState,
    proposal: Proposal,
    streams: Words,
    i: Index,
) -> bool:
    """Do the same for a step that starts on an interface.

    By Levy's theorem the distance from it is ``W + L``, where the local time L is ``-min W``,
    here `depth` radii. The weight gains ``exp(-push * L)``, where `push` is the mean over the two
    sides of the drift away from the interface.
    """
    box, z, (duration, end, rang, hazard) = path.box, path.z, proposal
    radius, time, depth = box.radius, path.time + duration, 1.0
    if end > -1:
        case, uniform = LEFT_AT_BOTTOM if end == 1 else INSIDE, next_uniform(streams, i)
        depth = draw_extreme(case, duration / radius / radius, -end, 0.0, uniform, 0.0)
    share = upward_share(model, rule, z)
    way = 1.0 if next_uniform(streams, i) < share else -1.0
    arrival = landing(z, way * radius * (end + depth), box.bottom, box.top)
    opening = push = change = 0.0  # The push at the start, at the end, and its slope in time.
    outward = -math.inf
    for side, weight in ((1.0, share), (-1.0, 1 - share)):
        if weight:
            before = _beside(model, timing, path, path.time, side)
            after = _beside(model, timing, path, time, side)
            opening, outward = opening + weight * before[0], max(outward, before[0])
            push, change = push + weight * after[0], change + weight * after[1]
    # The linear part of the exponent is greatest at a corner of the set of ends and local times.
    linear = radius * max(0.0, outward, 2 * outward - opening, -opening)
    potential, growth = potential_now(model, timing, path.piece, time, z, arrival)
    exponent, ring = log_weight(potential, push, radius * depth, box.least_phi, duration), 1.0
    if rang:
        drift, slope, _ = drift_now(model, timing, path.piece, time, arrival)
        phi = phi_at(drift, slope, 0.0, 0.0) + growth - change * radius * depth
        ring = ring_share(phi, box.least_phi, box.clock)
    if not accepts(path, hazard, exponent - box.ceiling - linear, ring):
        return False
    move(path, duration, arrival)
    return True


@subroutine
def _beside(
    model: Model, timing: Timing | None, path: PathState, time: float, way: float
) -> tuple[float, float]:
    """Return the drift away from an interface on one side of it, and its slope in time."""
    z = path.z + way * max(_BESIDE * path.box.radius, FEW_ULPS * abs(path.z))
    drift, slope, change = drift_now(model, timing, path.piece, time, z)
    return way * (drift - slope * (z - path.z)), way * change
