"""What the ends of the domain ask of a control.

Near an end, let the state's distance from it be u**p, where u is that in unit coordinates. With
p >= 2 the coefficients are all that moves a path, and f is free. With p < 2 a reflecting end
pushes the path by a local time, which Poisson times never see, and at any other end the drift may
be infinite. A flat f feels neither.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from stochproc.steppers.course import Course
from stochproc.support.arrays import Floats
from stochproc.transforms.ends import Behaviour

# The power p is read from two distances: this share of the end's zone, and half of that.
_NEAR, _SLACK = 2.0**-10, 0.01


class Bound(NamedTuple):
    """What limits the state on one side."""

    x: float
    is_closed: bool
    """Whether paths may come right up to it."""
    is_flat: bool = False
    """Whether f must have no slope there."""
    is_wild: bool = False
    """Whether the diffusion grows so fast toward it that f must be constant on the way."""


UNBOUNDED = Bound(-math.inf, is_closed=False), Bound(math.inf, is_closed=False)


def bound_of(courses: list[Course], side: int, level: float, may_change: bool) -> Bound:
    """Return the bound of a run with these courses. `level` is infinite unless one stands still.

    If the ends `may_change` in courses that no pilot has reached, any may become a wall.
    """
    x = courses[0].period.ends[side].x
    if (level <= x if side else level >= x) and level != x:
        return Bound(level, is_closed=True)
    is_near = [math.isfinite(course.period.ends[side].z) for course in courses]
    if math.isinf(x):
        return Bound(x, is_closed=False, is_wild=any(is_near))
    is_flat, is_wild = may_change, False
    for course in (course for course, near in zip(courses, is_near, strict=True) if near):
        end, power = course.period.ends[side], _power(course, side)
        has_no_pole = abs(power + end.dimension - 2) < _SLACK
        is_free = power > 2 - _SLACK or (has_no_pole and end.behaviour is Behaviour.ABSORBING)
        is_flat |= not (is_free or (has_no_pole and level == x))
        is_wild |= power < 1 - _SLACK
    return Bound(x, any(is_near), is_flat, is_wild)


def gauge_for(bounds: tuple[Bound, Bound], sign: int) -> Floats:
    """Return a cubic that rises toward the extreme, and is flat at each flat bound."""
    slope = Polynomial([float(sign)])
    for bound, inward in zip(bounds, (1, -1), strict=True):
        if bound.is_flat:
            slope *= inward * Polynomial([-bound.x, 1])
    return np.append(slope.integ().coef, np.zeros(4))[:4].astype(float)


def _power(course: Course, side: int) -> float:
    """Return p, or 1 if rounding hides it."""
    end, ends = course.chart.ends[side], course.chart.ends
    reach = min(1.0, end.zone or 1.0, ends[1].z - ends[0].z, math.sqrt(course.horizon))
    u = (1 - 2 * side) * _NEAR * reach * np.array([1, 0.5])
    far, near = np.abs(course.chart.states(end.z + u) - end.x)
    return math.log2(far / near) if near > 1e-12 * abs(end.x) else 1.0
