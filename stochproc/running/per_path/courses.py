"""Giving each path its own horizon, levels and drift, for a stepper that takes them."""

import math

import numpy as np

from stochproc.functionals.base import Needs
from stochproc.processes.parameters import limits_of
from stochproc.running import endless
from stochproc.running.levels import own_unit_levels
from stochproc.running.per_path.drifts import Combination
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats
from stochproc.transforms.closed import ClosedChart


def own_course(course: Course, inputs: PathInputs, combination: Combination | None) -> OwnCourse:
    """Return what each path has to do in a course, up to the user's own horizon and levels."""
    n = inputs.n_paths
    horizon = np.full(n, course.horizon)
    if isinstance(t_end := inputs.t_end, np.ndarray):
        is_early = t_end < course.stop
        horizon[is_early] = np.minimum(course.unit_times(t_end[is_early]), course.horizon)
    lower, upper = (
        own_unit_levels(course.period, side, level)
        if isinstance(level, np.ndarray)
        else np.full(n, course.unit_levels[side])
        for side, level in enumerate((inputs.lower, inputs.upper))
    )
    if combination is None:
        return OwnCourse(horizon, lower, upper, *_own_drifts(course, inputs))
    speed, weights = combination.weights(inputs.process, np.arange(n))
    return OwnCourse(horizon, lower, upper, speed if combination.has_own_clocks else None, weights)


def with_no_return(course: Course, own: OwnCourse, x0: Floats) -> OwnCourse:
    """Add the points beyond which paths with no horizon are let go."""
    if math.isfinite(course.horizon) or course.has_restarts:
        return own
    lower, upper = np.maximum(own.lower, course.lower), np.minimum(own.upper, course.upper)
    if own.weights is not None and isinstance(course.chart, ClosedChart):
        needs = Needs(minimum=course.needs_minimum, maximum=course.needs_maximum)
        lower, upper = map(
            np.asarray,
            endless.with_no_return(course.chart, (lower, upper), (x0, x0), needs, own.weights),
        )
    return own._replace(lower=lower, upper=upper)


def _own_drifts(course: Course, inputs: PathInputs) -> tuple[Floats | None, Floats | None]:
    """Return the paths' speeds and weights. A factor of the diffusion is a change of clock."""
    chart, process = course.chart, inputs.process
    if not (course.has_own_drifts and isinstance(chart, ClosedChart)):
        return None, None
    kind: type = type(process)
    values = {
        name: np.broadcast_to(getattr(process, name), inputs.n_paths) for name in limits_of(kind)
    }
    with np.errstate(all="ignore"):
        speed, weights = chart.speed(values), chart.weights(values)
    if isinstance(dimension := getattr(process, "dimension", None), np.ndarray):
        weights[:, 0] = (dimension - 1) / 2  # As rounded to 1 or 2, where the end changes its kind.
    is_sound = np.isfinite(weights).all(axis=1) & (speed > 0) & (speed < math.inf)
    if not is_sound.all():
        raise ValueError(
            f"The drift of {chart.name} overflows in unit coordinates on path "
            f"{inputs.index[is_sound.argmin()]}; rescale its parameters."
        )
    return speed if isinstance(getattr(process, "sigma", None), np.ndarray) else None, weights
