"""The rule for a course: its limits, and what an exact path may meet on either side."""

import math

import numpy as np

from stochproc.compiled.arithmetic import PAD, less_margin
from stochproc.compiled.jit import kernel
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION
from stochproc.steppers.course import Course
from stochproc.steppers.exact.drift import Timing
from stochproc.steppers.exact.state import BESSEL, ENTRANCE, EXIT, LEVEL, NATURAL, WALL
from stochproc.support.arrays import Floats
from stochproc.transforms.cells import N_TERMS
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End

# Leaving an end takes about as many steps as its dimension for each doubling of the distance.
STRONGEST_ENTRANCE = 1e4
# A zone's height in standard deviations of the whole horizon. No path gets that far, and in a far
# higher zone a real start would count as 0.
_HIGHEST_HITTING, _HIGHEST_ZONE = 4.0, 32.0
_HIGHEST = 1e100  # Its square does not overflow.
# Near an end that is not reached, ordinary steps say more than an excursion, so few are merged.
_ENTRANCE_SHARE = 1 / 64
# The most that the potential, or phi over a window, may take from the logarithm of the acceptance.
_MOST_LOSS = 0.25
# Almost no end step outlasts this many times its mean.
_LONGEST_STAY = 20.0
# Over this many times 1 / rate, the Bessel process's clock does not overflow.
_LONGEST_REVERSION = 100.0


def fill_boundaries(rule: np.void, course: Course, timing: Timing | None) -> None:
    """Describe both sides, in a rule that has its other fields."""
    levels, ends = (course.lower, course.upper), course.period.ends
    is_timed = bool(course.period.has_weights or course.period.slices)
    boundaries = rule["boundaries"]
    for side, end in enumerate(ends):
        boundary, inward = boundaries[side], 1.0 - 2 * side
        boundary["inward"], boundary["z"], boundary["dimension"] = inward, end.z, end.dimension
        boundary["end"], boundary["moves"] = end.x, (moves := course.moves[side])
        if inward * levels[side] > inward * end.z:
            boundary["kind"], boundary["z"] = LEVEL, levels[side]
            continue
        # A path that comes to an end has met a level that moves on that side.
        if math.isinf(end.z) or (moves and end.behaviour is Behaviour.UNREACHED):
            continue
        is_level = moves or math.isfinite(levels[side])
        boundary["is_forbidden"] = is_forbidden = not is_level and bool(end_problem(course, side))
        absorbs = is_level or is_forbidden or end.behaviour is Behaviour.ABSORBING
        boundary["holds"] = absorbs or course.period.keeps[side]
        boundary["kind"] = kind = _kind(end, absorbs, is_timed)
        if kind not in (EXIT, BESSEL, ENTRANCE):
            continue
        height = min(table.ends[side].zone for table in course.period.slices or [course.chart])
        height = min(height, abs(levels[1 - side] - end.z), abs(ends[1 - side].z - end.z) / 2)
        if course.setup.band is not None:
            height = min(height, course.setup.band.height)
        spread = math.sqrt(max(4, end.dimension) * course.horizon)
        height = min(
            height,
            (_HIGHEST_HITTING if rule["has_hitting_laws"] else _HIGHEST_ZONE) * spread,
            _HIGHEST,
        )
        if not course.is_passage:
            height = min(height, _tolerated(rule, course.chart, end, inward))
        boundary["height"] = height * (_ENTRANCE_SHARE if kind == ENTRANCE else 1)
        if kind == BESSEL and height > 0:
            _fill_zone(
                boundary, end, *_regular_sizes(boundary, end, timing if is_timed else None, side)
            )


@kernel
def fill_own_rules(
    shared: np.ndarray, limits: Floats, speed: Floats, forms: Floats, rules: np.ndarray
) -> None:
    """Give each path the shared rule with its own horizon and levels, and any speed and form."""
    for i in range(len(rules)):
        rules[i] = shared[0]
        rule = rules[i]
        rule.speed = speed[i] if len(speed) else 1.0
        rule.horizon, rule.lower, rule.upper = limits[0, i] * rule.speed, limits[1, i], limits[2, i]
        if len(forms):
            rule.pole, rule.rate, rule.constant = forms[i, 0], forms[i, 1], forms[i, 2]
        for side in range(2):
            boundary, level, other = rule.boundaries[side], limits[1 + side, i], limits[2 - side, i]
            if boundary.inward * level > boundary.inward * boundary.z:
                boundary.kind, boundary.z, boundary.height = LEVEL, level, 0.0
                boundary.holds = boundary.is_forbidden = False
            elif boundary.height:
                boundary.height = min(boundary.height, abs(other - boundary.z))
                if len(forms) and not boundary.phi:
                    boundary.dimension, boundary.rate = 2 * rule.pole + 1, max(rule.rate, 0.0)
                    boundary.window = _LONGEST_REVERSION / abs(boundary.rate)


def _tolerated(rule: np.void, chart: Chart, end: End, inward: float) -> float:
    """Return the height of a zone whose every state is within the tolerance of every other."""
    if math.isinf(end.x):
        return 0.0
    allowed = (rule["tol"] + rule["rtol"] * abs(end.x)) / (1 + rule["rtol"])
    width = max(less_margin(min(allowed, (chart.ends[1].x - chart.ends[0].x) / 2), abs(end.x)), 0.0)
    return abs(float(chart.forward(end.x + inward * width)) - end.z)


def _has_bessel_step(end: End) -> bool:
    lowest, highest = SMALLEST_DIMENSION * (1 - PAD), LARGEST_DIMENSION * (1 + PAD)
    return end.is_bessel_like and lowest <= end.dimension <= highest


def _kind(end: End, absorbs: bool, is_timed: bool) -> int:
    if absorbs:
        return LEVEL if end.dimension == 1 else EXIT
    if end.behaviour is Behaviour.UNREACHED and (is_timed or not _has_bessel_step(end)):
        return ENTRANCE if end.dimension <= STRONGEST_ENTRANCE else NATURAL
    return WALL if end.dimension == 1 and (is_timed or not _has_bessel_step(end)) else BESSEL


def end_problem(course: Course, side: int) -> str:
    """Return why no path may come to an end, or nothing if one may."""
    end = course.period.ends[side]
    if end.behaviour is not Behaviour.REFLECTING:
        return end.problem
    ends = [table.ends[side] for table in course.period.slices] or [end]
    if end.dimension == 1 or all(map(_has_bessel_step, ends)):
        return ""
    place = f"{course.chart.name} reflects at its {SIDE_NAMES[side]} end, x = {end.x:g},"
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


def _regular_sizes(
    boundary: np.void, end: End, timing: Timing | None, side: int
) -> tuple[Floats, Floats]:
    """Split the drift for the change of clock. Bound the remainder's terms and their growth."""
    if timing is not None:
        sizes, scale = np.abs(timing.regular[side]), 2 / np.diff(timing.spans)
        return sizes.sum(axis=2).max(axis=0), (sizes @ np.arange(sizes.shape[2]) * scale).max(
            axis=0
        )
    remainder = boundary["remainder"]
    remainder[: len(end.regular)] = end.regular
    boundary["rate"] = rate = max(-remainder[1], 0.0)
    remainder[1] += rate
    return np.abs(remainder), np.zeros(N_TERMS)


def _fill_zone(boundary: np.void, end: End, sizes: Floats, growths: Floats) -> None:
    """Lower the zone until Girsanov's weight for the remainder stays near 1."""
    boundary["dimension"] = dimension = min(
        max(end.dimension, SMALLEST_DIMENSION), LARGEST_DIMENSION
    )
    height, rate = float(boundary["height"]), float(boundary["rate"])
    boundary["window"] = _LONGEST_REVERSION / rate if rate else math.inf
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
            boundary["height"] = height
            boundary["rise"] = rise * (1 + PAD)
            boundary["phi"] = phi * (1 + PAD)
            stay = _LONGEST_STAY * square / min(dimension, 1.0)
            boundary["window"] = min(boundary["window"], _MOST_LOSS / phi, stay)
            return
        height *= 0.75
