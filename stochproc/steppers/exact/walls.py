"""What an exact path may meet on either side: a passage level, or an end of the domain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION
from stochproc.steppers.batch import Course
from stochproc.transforms.cells import N_TERMS
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End

AVOID = 0
"""Never reached: steps shrink with the distance."""
LAND = 1
"""A level or a plain absorbing wall: a step may finish exactly on it."""
SINK = 2
"""A singular absorbing end: steps shrink until their time is lost in rounding."""
BAND = 3
"""Band steps take over near it."""
REBOUND = 4
"""Never reached, but approached as a sink is. A path that is all but there is put back."""

WALL = np.dtype(
    [
        ("kind", np.int64),
        ("z", float),
        ("inward", float),
        # A path nearer than half the height is on an excursion, which is recorded as one step.
        ("height", float),
        ("dimension", float),
        # In a band, the change of clock takes the part -rate * u of the drift's regular part. The
        # remainder has the antiderivative `potential`, and `phi` is Girsanov's rate for it.
        ("rate", float),
        ("potential", float, N_TERMS + 1),
        ("phi", float, 2 * N_TERMS),
        ("clock", float),
        ("ring_factor", float),
        ("log_ceiling", float),
    ],
    align=True,
)

_PROBES = np.linspace(0.0, 1.0, 65)
# About how many rungs cost as much as one position, which is drawn outside the kernel.
_POSITION_COST = 100.0
# Leaving an end takes about as many steps as its dimension for each doubling of the distance.
STRONGEST_REBOUND = 1e4


def build_walls(course: Course, tolerated: Callable[[End, float], float]) -> NDArray[Any]:
    """Describe both sides. `tolerated(end, inward)` is the greatest height that tol allows."""
    walls = np.zeros(2, WALL)
    chart, levels = course.setup._chart, (course.lower, course.upper)
    for side, (wall, end) in enumerate(zip(walls, chart.ends, strict=True)):
        inward = 1.0 - 2 * side
        wall["inward"], wall["z"], wall["dimension"] = inward, end.z, end.dimension
        if inward * levels[side] > inward * end.z:
            wall["kind"], wall["z"] = LAND, levels[side]
            continue
        is_level = math.isfinite(levels[side])
        wall["kind"] = _kind(chart.name, side, end, is_level)
        if wall["kind"] not in (SINK, BAND, REBOUND):
            continue
        height = min(
            end.zone, abs(levels[1 - side] - end.z), abs(chart.ends[1 - side].z - end.z) / 2
        )
        if course.setup.band is not None:
            height = min(height, course.setup.band.height)
        # No path crosses more than this. In a far higher band, a real start would count as 0.
        height = min(height, 4 * math.sqrt(max(end.dimension, 4) * course.horizon), 1e100)
        if not course.is_passage:
            height = min(height, tolerated(end, inward))
        elif end.dimension < 20:
            # A path that ends in a band needs a dear position. A high band is worth that only
            # where paths linger at the end, or where a strong repulsion would make steps short.
            height = min(height, math.sqrt(course.horizon) / (4 if end.dimension < 2.5 else 16))
        if wall["kind"] == REBOUND:  # Ordinary steps say more, so few are merged.
            height /= 64
        wall["height"] = height
        if wall["kind"] == BAND and height > 0:
            _fill_band(wall, end)
    return walls


def _kind(name: str, side: int, end: End, is_level: bool) -> int:
    if end.behaviour is Behaviour.UNSUPPORTED:
        raise ValueError(end.problem)
    if is_level or end.behaviour is Behaviour.ABSORBING:
        return LAND if end.dimension == 1 else SINK
    if end.behaviour is Behaviour.UNDECIDED:
        raise ValueError(end.problem)
    is_in_range = SMALLEST_DIMENSION * (1 - 1e-9) <= end.dimension <= LARGEST_DIMENSION * (1 + 1e-9)
    if end.is_bessel_like and is_in_range:
        return BAND
    if end.behaviour is Behaviour.UNREACHED:
        return REBOUND if end.dimension <= STRONGEST_REBOUND else AVOID
    place = f"{name} reflects at its {SIDE_NAMES[side]} end, x = {end.x:g},"
    if end.is_bessel_like:
        raise ValueError(
            f"{place} with dimension {end.dimension:.3g}, and band steps need at least "
            f"{SMALLEST_DIMENSION}. Raise the drift there, or make the end absorbing."
        )
    way_out = "DossSussmann has one; or make" if end.dimension >= 1 else "Make"
    raise ValueError(
        f"{place} where its drift in unit coordinates is not a/z + O(z), as it is at a square-root "
        f"end or at a wall with no drift. ExactStepper has no step for such a reflecting end. "
        f"{way_out} the end absorbing."
    )


def _fill_band(wall: Any, end: End) -> None:
    """Split the drift for the change of clock, and bound Girsanov's weight for the rest."""
    wall["dimension"] = min(max(end.dimension, SMALLEST_DIMENSION), LARGEST_DIMENSION)
    regular = np.append(end.regular, [0.0, 0.0])
    wall["rate"] = rate = max(-regular[1], 0.0)
    regular[1] += rate
    wall["ring_factor"] = 1.0
    if not regular.any():
        return
    u, per_distance = Polynomial([0.0, 1.0]), Polynomial(regular[1:]).trim()
    rest = u * per_distance
    phi = (rest**2 + rest.deriv()) / 2 + (end.pole - rate * u**2) * per_distance
    potential = rest.integ()
    height = float(wall["height"])
    while True:
        (phi_least, phi_most), (least, most) = _range(phi, height), _range(potential, height)
        mean_time = height**2 / wall["dimension"]
        if most - least <= 0.25 and max(phi_most, -phi_least) * height**2 <= 1:
            break
        height *= 0.75
    deficit = max(-phi_least, 0.0)
    clock = max(phi_most, 0.0) + max(math.sqrt(deficit / (_POSITION_COST * mean_time)), deficit / 4)
    wall["height"], wall["clock"], wall["log_ceiling"] = height, clock, most - least
    wall["ring_factor"] = 1 + deficit / clock if deficit else 1.0
    wall["potential"][: len(potential.coef)] = potential.coef
    wall["phi"][: len(phi.coef)] = phi.coef


def _range(polynomial: Polynomial, height: float) -> tuple[float, float]:
    """Bound a polynomial on [0, height], with room for its sag between probes and for rounding."""
    values = polynomial(height * _PROBES)
    size = Polynomial(np.abs(polynomial.coef))
    margin = size.deriv(2)(height) * (height * _PROBES[1]) ** 2 / 8 + 1e-9 * size(height)
    return float(values.min() - margin), float(values.max() + margin)
