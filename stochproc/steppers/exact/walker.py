"""The state of one exact path, what it has to do, and the test that accepts its steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import PAD
from stochproc.compiled.jit import inlined
from stochproc.compiled.streams import Words, next_uniform
from stochproc.compiled.variates import next_exponential
from stochproc.support.arrays import Floats

# A walker's `law` indexes the tables: 2 * side + from_end for an end step, then the Brownian exit.
EXIT_LAW = 4

READY, HAS_POSITION, NEEDS_POSITION, NEEDS_CELLS, NEEDS_LAW, NEEDS_CROSSING = range(6)
TOO_FINE, TOO_WIDE, WRONG_BOUND, AT_FORBIDDEN_END = range(6, 10)

PLAIN, TILTED, HOP, TRAVELLING, CROSSING = range(5)
"""What is proposed: Brownian motion in a box; one with the drift of its start; the same for a time
too short to fill the box; the same in a box that moves with it; or a step from an interface."""

MARKED, OPAQUE = 1, 2
"""The notes on a step: it ends on a Poisson mark; its inside is not Brownian in a standing box."""

WALKER = np.dtype(
    [
        ("status", np.int8),
        ("stopped", np.int8),  # The side of the moving level that it has met.
        ("proposal", np.int8),
        ("law", np.int8),
        ("n_requests", np.int16),  # How often it has asked for cells since its last plan.
        ("n_merged", np.int16),  # The steps of the excursion that is not yet recorded.
        ("next_stop", np.int32),
        ("piece", np.int32),  # Of the functions of time.
        ("cell", np.intp),  # Of the table, at the last turn.
        ("time", float),
        ("z", float),
        ("hazard", float),  # A standard exponential that no decision has used yet.
        ("mark", float),  # The time of the next Poisson mark.
        ("stop", float),  # The next time at which there must be a knot.
        # The region in which the next fields hold. With NEEDS_CELLS, the stretch that is missing.
        ("low", float),
        ("high", float),
        ("expiry", float),
        ("radius", float),
        ("window", float),  # The longest step.
        ("lean", float),  # This and the next five are those of a `Weight`.
        ("lead", float),
        ("sway", float),
        ("least_phi", float),
        ("clock", float),  # The clock's rate: the greatest phi less the least.
        ("ceiling", float),  # On the logarithm of the weight.
        ("risk", float),  # A step that ends x away is surely accepted if the hazard that is left
        ("bend", float),  # exceeds risk + bend * x**2.
        ("bottom", float),  # The nearest points on which a step may land.
        ("top", float),
        ("reach", float),  # How far the next region may extend.
        ("farthest", float),  # From the end, in the excursion that is not yet recorded.
        # A proposal that waits for the `uniform`-quantile of its position at the time `position`.
        ("position", float),
        ("uniform", float),
        # The range that the path surely spans, and its exact range.
        ("lowest", float),
        ("highest", float),
        ("minimum", float),
        ("maximum", float),
        ("key", np.uint64),  # Of the uniforms from which extremes are drawn.
        ("n_drawn", np.int64),
    ],
    align=True,
)


class Rule(NamedTuple):
    """How long steps may be, and when a path is finished."""

    tol: float
    rtol: float
    is_free: bool
    """Whether no tolerance applies."""
    horizon: float
    lower: float
    upper: float
    stops: Floats
    """The times of the knots that every path has. The last is the horizon."""
    needs_minimum: bool
    needs_maximum: bool
    has_own_exits: bool
    """Whether the exit law is ours, so that kernels may use its other closed forms."""
    has_rungs: bool
    """Whether end steps are drawn from tables."""
    has_leaps: bool
    """Whether ordinary steps are taken by many paths abreast."""


class Track(NamedTuple):
    """Where steps are written, a row for each path."""

    times: Floats
    knots: Floats
    radius: Floats
    band: NDArray[np.int8]
    notes: NDArray[np.int8]
    count: NDArray[np.intp]  # type: ignore[assignment]


@inlined
def is_bounded(exponent: float, ring: float) -> bool:
    """Whether ``exp(exponent) * ring`` is a probability, as the bounds promise."""
    return (exponent <= PAD) & (ring >= -PAD) & (ring <= 1 + PAD)


@inlined
def accepts(walker: Any, hazard: float, exponent: float, ring: float) -> bool:
    """Accept with probability ``exp(exponent) * ring``."""
    if not is_bounded(exponent, ring):
        walker.status = WRONG_BOUND
        return False
    return hazard + exponent + (math.log(ring) if ring != 1 else 0.0) > 0


@inlined
def cut_time(walker: Any, window: float, clock: float) -> tuple[float, bool]:
    """Return the time at which a proposal is cut, and whether it is the clock that cuts it."""
    longest = min(window, walker.stop - walker.time)
    rings = walker.hazard < clock * longest
    return walker.hazard / clock if rings else longest, rings


@inlined
def move(walker: Any, duration: float, z: float) -> None:
    """Take an accepted step. One that was cut at a stop lands exactly on it."""
    is_short = duration < walker.stop - walker.time
    walker.time = min(walker.time + duration, walker.stop) if is_short else walker.stop
    walker.z = z


@inlined
def await_position(walker: Any, law: int, time: float, streams: Words, i: int) -> bool:
    """Return whether `walker.position` is the one wanted. If not, ask Python for it.

    The walker then takes its turn again, with the same random numbers.
    """
    walker.uniform = next_uniform(streams, i)
    if walker.status == HAS_POSITION:
        walker.status = READY
        return True
    walker.status, walker.law, walker.position = NEEDS_POSITION, law, time
    return False


@inlined
def is_over(rule: Rule, walker: Any) -> bool:
    is_beyond = (walker.z <= rule.lower) | (walker.z >= rule.upper)
    return (walker.time >= rule.horizon) | is_beyond | (walker.stopped != 0)


@inlined
def write_step(
    rule: Rule, walker: Any, step: Any, mark_rate: float, streams: Words, i: int, track: Track
) -> None:
    """Record a step, and look ahead to the next stop."""
    j, (radius, band, notes) = track.count[i], step
    if (walker.time >= walker.stop) & (walker.time < rule.horizon):
        if walker.time >= walker.mark:
            notes |= MARKED
            walker.mark += next_exponential(streams, i) / mark_rate  # Never, at the rate 0.
        walker.next_stop += walker.time >= rule.stops[walker.next_stop]
        walker.stop = min(rule.stops[walker.next_stop], walker.mark)
    track.times[i, j + 1], track.knots[i, j + 1], track.count[i] = walker.time, walker.z, j + 1
    track.radius[i, j], track.band[i, j], track.notes[i, j] = radius, band, notes
    walker.lowest, walker.highest = min(walker.lowest, walker.z), max(walker.highest, walker.z)


@inlined
def has_plan(walker: Any) -> bool:
    is_hopping = walker.proposal == HOP and walker.low < walker.high
    if is_hopping and walker.stop - walker.time > walker.window:
        return False
    return walker.low <= walker.z <= walker.high and walker.time <= walker.expiry
