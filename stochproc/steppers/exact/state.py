"""What the exact step knows of a path: what it has to do, where it is, and the box around it."""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import Index, Word, inlined
from stochproc.compiled.records import Record, Small
from stochproc.compiled.streams import Words, next_uniform
from stochproc.steppers.steps import StepKind
from stochproc.support.arrays import Floats, Indices, Mask, Sides
from stochproc.transforms.cells import N_TERMS

BOX, MOVING_BOX, END, INTERFACE = (kind.value for kind in list(StepKind)[:4])

# The kinds of boundary.
NATURAL = 0
"""An end that is never reached: steps shrink with the distance."""
ENTRANCE = 1
"""One that is never reached, but closely approached. A path that is all but there is put back."""
EXIT = 2
"""A singular absorbing end: steps shrink until their time is lost in rounding."""
BESSEL = 3
"""A square-root end, near which end steps take over."""
LEVEL = 4
"""A level, or an absorbing end with a finite drift: a step may finish exactly on it."""
WALL = 5
"""A reflecting end with a finite drift: a step may finish on it, as on an interface."""

# The kinds of proposal.
PLAIN = 0
"""Brownian motion in a box."""
TILTED = 1
"""The same with the drift of its start."""
TO_STOP = 2
"""A tilted one for a time too short to fill the box."""
MOVING = 3
"""Brownian motion in a box that moves with the drift."""
FROM_INTERFACE = 4
"""Reflected Brownian motion, on a side that is drawn."""

# A path that cannot go on without Python says why, and the kernel leaves it until it is called
# again.
READY, HAS_POSITION, NEEDS_POSITION, NEEDS_CELLS, NEEDS_LAW = range(5)
TOO_FINE, TOO_WIDE, WRONG_BOUND, AT_FORBIDDEN_END = range(5, 9)

EXIT_LAW = 4
"""The laws are numbered: ``2 * side + from_end`` for an end step, and then the Brownian exit."""


class Boundary(Record):
    """What a path may meet on one side: a level that stands still, or else an end of the domain."""

    kind: Small
    holds: bool  # Whether a path that is on it stays there.
    is_forbidden: bool  # Whether a path that comes to it is an error.
    moves: bool  # Whether there is also a level that moves on this side.
    z: float
    inward: float  # +1 on the lower side, and -1 on the upper.
    height: float  # Of the end zone. Steps within half of it are recorded as one excursion.
    dimension: float
    end: float  # The end of the domain, as a state.
    # In the zone, a change of clock takes the part -rate * u of the drift's regular part. For the
    # remainder, the potential changes by at most `rise`, and phi is within `phi` of 0.
    rate: float
    rise: float
    phi: float
    window: float  # The longest end step.
    remainder: Annotated[Floats, (float, N_TERMS)]


class Rule(Record):
    """How long a path's steps may be, and when it is finished. Paths that are alike share one."""

    is_exact: bool  # Whether no tolerance applies.
    needs_minimum: bool
    needs_maximum: bool
    has_own_exits: bool  # Whether the exit law is ours, so that its other closed forms may be used.
    has_hitting_laws: bool  # Whether end steps are drawn from tables.
    is_vectorised: bool  # Whether ordinary steps are proposed for many paths at once.
    tol: float
    rtol: float
    speed: float  # The kernels' time is the course's multiplied by this.
    horizon: float
    lower: float
    upper: float
    pole: float  # With `rate` and `constant`, a drift in closed form.
    rate: float
    constant: float
    boundaries: tuple[Boundary, Boundary]


class Box(Record):
    """The box for the next step, and the bounds on its weight, which `weights.py` explains."""

    proposal: Small
    radius: float
    window: float  # The longest step.
    bottom: float  # The nearest points on which a step may land.
    top: float
    least_phi: float
    clock: float  # The clock's rate: the greatest phi less the least.
    ceiling: float  # On the logarithm of the weight.
    lean: float
    speed_gain: float
    phi_per_drift: float
    sure_hazard: float  # A step that ends x away is surely accepted if the hazard that is left
    curvature: float  # exceeds sure_hazard + curvature * x**2.


class Region(Record):
    """The starts and times for which the box holds, so that it need not be chosen again."""

    low: float
    high: float
    expiry: float
    reach: float  # How far the next region may extend.


class Extremes(Record):
    """The range that a path surely spans, and its exact range."""

    lowest: float
    highest: float
    minimum: float
    maximum: float
    key: Word  # Of the uniforms from which extremes are drawn.
    n_drawn: int


class Request(Record):
    """What a path waits for."""

    law: Small
    n_asked: Small  # How often it has asked for cells since its last box.
    low: float  # The stretch of the table that is missing.
    high: float
    time: float  # When the position is wanted, and which quantile of it.
    uniform: float
    position: float


class PathState(Record):
    """One path between two steps."""

    status: Small
    stopped: Small  # The side of the level that moves, if it has met one.
    n_merged: Small  # The steps of the excursion that is not yet recorded,
    farthest: float  # and how far from the end they may have gone.
    time: float
    z: float
    hazard: float  # A standard exponential that no decision has used yet.
    stop: float  # The next time at which there must be a knot: a stop or a Poisson time.
    poisson_time: float
    next_stop: int
    next_gap: float  # Between that stop and the one after it.
    rule: int  # Which of the batch's rules is its own.
    piece: int  # Of the functions of time.
    cell: int  # Of the table, at the last step.
    region: Region
    box: Box
    extremes: Extremes
    request: Request


class StepBuffer(NamedTuple):
    """Where steps are written, a row for each path."""

    times: Floats
    knots: Floats
    radius: Floats
    band: Sides
    kind: NDArray[np.int8]
    marked: Mask
    n_steps: Indices


Stream = tuple[Word, Word, Word, Word]


@inlined
def rule_of(rules: np.ndarray, path: PathState) -> Rule:
    return rules[np.uintp(path.rule)]


@inlined
def is_over(rule: Rule, path: PathState) -> bool:
    is_beyond = (path.z <= rule.lower) | (path.z >= rule.upper)
    return (path.time >= rule.horizon) | is_beyond | (path.stopped != 0)


@inlined
def has_box(path: PathState) -> bool:
    """Whether the box that was last chosen serves for the next step too."""
    region = path.region
    is_between_stops = path.box.proposal == TO_STOP and region.low < region.high
    if is_between_stops and path.stop - path.time > path.box.window:
        return False
    return region.low <= path.z <= region.high and path.time <= region.expiry


@inlined
def stop_time(rule: Rule, stops: Floats, k: Index) -> float:
    """Return stop k on the path's own clock. The last of `stops` is the course's horizon."""
    return min(stops[k] * rule.speed, rule.horizon)


@inlined
def aim_at_stop(rule: Rule, stops: Floats, path: PathState) -> None:
    """Note when the path must next have a knot."""
    k = path.next_stop
    path.stop = min(stop_time(rule, stops, k), path.poisson_time)
    path.next_gap = (stops[k + 1] - stops[k]) * rule.speed if k + 1 < len(stops) else math.inf


@inlined
def cut_time(path: PathState, window: float, clock: float) -> tuple[float, bool]:
    """Return the time at which a proposal is cut, and whether it is the clock that cuts it."""
    longest = min(window, path.stop - path.time)
    rings = path.hazard < clock * longest
    return path.hazard / clock if rings else longest, rings


@inlined
def move(path: PathState, duration: float, z: float) -> None:
    """Take an accepted step. One that was cut at a stop lands exactly on it."""
    is_short = duration < path.stop - path.time
    path.time = min(path.time + duration, path.stop) if is_short else path.stop
    path.z = z


@inlined
def note_point(extremes: Extremes, z: float) -> None:
    extremes.lowest, extremes.highest = min(extremes.lowest, z), max(extremes.highest, z)


@inlined
def stream_of(streams: Words, i: Index) -> Stream:
    return streams[0, i], streams[1, i], streams[2, i], streams[3, i]


@inlined
def set_stream(streams: Words, i: Index, stream: Stream) -> None:
    streams[0, i], streams[1, i], streams[2, i], streams[3, i] = stream


@inlined
def has_position(
    path: PathState, law: int, time: float, streams: Words, i: Index, before: Stream
) -> bool:
    """Whether ``path.request.position`` is the one wanted. If not, ask Python for it.

    The stream is then put back to where it was `before` the proposal, which is made again.
    """
    path.request.uniform = next_uniform(streams, i)
    if path.status == HAS_POSITION:
        path.status = READY
        return True
    path.status, path.request.law, path.request.time = NEEDS_POSITION, law, time
    set_stream(streams, i, before)
    return False
