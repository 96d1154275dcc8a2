"""What an exact path may meet on either side: a level that stands, or an end of the domain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import PAD
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION
from stochproc.steppers.exact.timing import Timing
from stochproc.steppers.exact.walker import Rule
from stochproc.steppers.leg import Leg
from stochproc.support.arrays import Floats
from stochproc.transforms.cells import N_TERMS
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End

AVOID = 0
"""Never reached: steps shrink with the distance."""
LAND = 1
"""A level or a plain absorbing wall: a step may finish exactly on it."""
SINK = 2
"""A singular absorbing end: steps shrink until their time is lost in rounding."""
BAND = 3
"""End steps take over near it."""
REBOUND = 4
"""Never reached, but approached as a sink is. A path that is all but there is put back."""
MIRROR = 5
"""A reflecting wall with a drift: a step may finish on it, and it is left as an interface is."""

WALL = np.dtype(
    [
        ("kind", np.int64),
        ("holds", bool),  # Whether a path that is on it stays there.
        ("is_forbidden", bool),  # Whether a path that comes to it is an error.
        ("z", float),
        ("inward", float),
        # A path nearer than half the height is on an excursion, which is recorded as one step.
        ("height", float),
        ("dimension", float),
        # In a zone, the change of clock takes the part -rate * u of the drift's regular part. For
        # the remainder, the potential changes by at most `rise`, and phi is within `phi` of 0.
        ("rate", float),
        ("remainder", float, N_TERMS),
        ("rise", float),
        ("phi", float),
        ("window", float),
    ],
    align=True,
)

# Leaving an end takes about as many steps as its dimension for each doubling of the distance.
STRONGEST_REBOUND = 1e4
# A zone's height in standard deviations of the whole horizon. No path gets that far, and in a far
# higher zone a real start would count as 0.
_HIGHEST_RUNG, _HIGHEST_BAND = 4.0, 32.0
_HIGHEST = 1e100  # Its square does not overflow.
# Near an end that is not reached, ordinary steps say more than an excursion, so few are merged.
_REBOUND_SHARE = 1 / 64
# The most that the potential, or phi over a window, may take from the logarithm of the acceptance.
_MOST_LOSS = 0.25
# Almost no end step outlasts this many times its mean.
_LONGEST_STAY = 20.0
# Over this many times 1 / rate, the Bessel process's clock does not overflow.
_LONGEST_REVERSION = 100.0


def build_walls(
    leg: Leg, rule: Rule, timing: Timing | None, tolerated: Callable[[End, float], float]
) -> NDArray[Any]:
    """Describe both sides. `tolerated(end, inward)` is the greatest height that tol allows."""
    walls, levels, ends = np.zeros(2, WALL), (leg.lower, leg.upper), leg.period.ends
    is_timed = timing is not None and len(timing.forms) > 0
    for side, end in enumerate(ends):
        wall, inward = walls[side], 1.0 - 2 * side
        wall["inward"], wall["z"], wall["dimension"] = inward, end.z, end.dimension
        if inward * levels[side] > inward * end.z:
            wall["kind"], wall["z"] = LAND, levels[side]
            continue
        # A path that comes to an end has met a level that moves on that side.
        moves = timing is not None and timing.moves[side]
        if math.isinf(end.z) or (moves and end.behaviour is Behaviour.UNREACHED):
            continue
        is_level = moves or math.isfinite(levels[side])
        wall["is_forbidden"] = is_forbidden = not is_level and bool(end_problem(leg, side))
        absorbs = is_level or is_forbidden or end.behaviour is Behaviour.ABSORBING
        wall["holds"] = absorbs or leg.period.keeps[side]
        wall["kind"] = kind = _kind(end, absorbs, is_timed)
        if kind not in (SINK, BAND, REBOUND):
            continue
        height = min(table.ends[side].zone for table in leg.period.slices or [leg.chart])
        height = min(height, abs(levels[1 - side] - end.z), abs(ends[1 - side].z - end.z) / 2)
        if leg.setup.band is not None:
            height = min(height, leg.setup.band.height)
        spread = math.sqrt(max(4, end.dimension) * leg.horizon)
        height = min(
            height, (_HIGHEST_RUNG if rule.has_rungs else _HIGHEST_BAND) * spread, _HIGHEST
        )
        if not rule.is_free:
            height = min(height, tolerated(end, inward))
        wall["height"] = height * (_REBOUND_SHARE if kind == REBOUND else 1)
        if kind == BAND and height > 0:
            _fill_band(wall, end, *_regular_sizes(wall, end, timing if is_timed else None, side))
    return walls


def _has_band(end: End) -> bool:
    lowest, highest = SMALLEST_DIMENSION * (1 - PAD), LARGEST_DIMENSION * (1 + PAD)
    return end.is_bessel_like and lowest <= end.dimension <= highest


def _kind(end: End, absorbs: bool, is_timed: bool) -> int:
    if absorbs:
        return LAND if end.dimension == 1 else SINK
    if end.behaviour is Behaviour.UNREACHED and (is_timed or not _has_band(end)):
        return REBOUND if end.dimension <= STRONGEST_REBOUND else AVOID
    return MIRROR if end.dimension == 1 and (is_timed or not _has_band(end)) else BAND


def end_problem(leg: Leg, side: int) -> str:
    """Return why no path may come to an end, or nothing if one may."""
    end = leg.period.ends[side]
    if end.behaviour is not Behaviour.REFLECTING:
        return end.problem
    ends = [table.ends[side] for table in leg.period.slices] or [end]
    if end.dimension == 1 or all(map(_has_band, ends)):
        return ""
    place = f"{leg.chart.name} reflects at its {SIDE_NAMES[side]} end, x = {end.x:g},"
    if end.is_bessel_like and end.dimension < SMALLEST_DIMENSION:
        return (
            f"{place} with dimension {end.dimension:.3g}, and end steps need at least "
            f"{SMALLEST_DIMENSION}. Raise the drift there, or make the end absorbing."
        )
    way_out = "DossSussmann has one; or make" if end.dimension >= 1 else "Make"
    return (
        f"{place} where its drift in unit coordinates is not a/z + O(z), as it is at a square-root "
        f"end, nor finite, as at a wall. ExactStepper has no step for such a reflecting end. "
        f"{way_out} the end absorbing."
    )


def _regular_sizes(wall: Any, end: End, timing: Timing | None, side: int) -> tuple[Floats, Floats]:
    """Split the drift for the change of clock. Bound the remainder's terms and their growth."""
    if timing is not None:
        sizes, scale = np.abs(timing.regular[side]), 2 / np.diff(timing.edges)[:, None]
        return sizes.sum(axis=2).max(axis=0), (sizes @ np.arange(sizes.shape[2]) * scale).max(
            axis=0
        )
    remainder = wall["remainder"]
    remainder[: len(end.regular)] = end.regular
    wall["rate"] = rate = max(-remainder[1], 0.0)
    remainder[1] += rate
    return np.abs(remainder), np.zeros(N_TERMS)


def _fill_band(wall: Any, end: End, sizes: Floats, growths: Floats) -> None:
    """Lower the zone until Girsanov's weight for the remainder stays near 1."""
    wall["dimension"] = dimension = min(max(end.dimension, SMALLEST_DIMENSION), LARGEST_DIMENSION)
    height, rate = float(wall["height"]), float(wall["rate"])
    wall["window"] = _LONGEST_REVERSION / rate if rate else math.inf
    terms = [(j, float(sizes[j]), float(growths[j])) for j in range(1, N_TERMS) if sizes[j]]
    while terms:
        square = height * height
        per_distance = sum(size * height ** (j - 1) for j, size, _ in terms)
        slope = sum(j * size * height ** (j - 1) for j, size, _ in terms)
        rise = 2 * sum(size * height ** (j + 1) / (j + 1) for j, size, _ in terms)
        phi = sum(growth * height ** (j + 1) / (j + 1) for j, _, growth in terms)
        phi += (square * per_distance * per_distance + slope) / 2
        phi += (abs(end.pole) + rate * square) * per_distance
        if rise <= 2 * _MOST_LOSS and phi * square <= max(dimension / 2, 1.0):
            wall["height"], wall["rise"], wall["phi"] = height, rise * (1 + PAD), phi * (1 + PAD)
            stay = _LONGEST_STAY * square / min(dimension, 1.0)
            wall["window"] = min(wall["window"], _MOST_LOSS / phi, stay)
            return
        height *= 0.75
