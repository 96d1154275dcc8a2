"""Checks on the steps of a stepper that we did not write."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course
from stochproc.steppers.steps import Steps

_ROUNDING = 1e-12


def first_memory(stepper: Stepper, batch: Batch) -> NDArray[Any]:
    """Start a batch."""
    memory = np.asarray(stepper.start(batch))
    if memory.shape[:1] != (batch.n_paths,):
        raise ValueError(
            f"{type(stepper).__name__}.start returned shape {memory.shape}; return an array with "
            "a row for each path."
        )
    return memory


def take_steps(stepper: Stepper, batch: Batch) -> Steps:
    """Advance a batch."""
    return _vetted(stepper, batch.course, batch.time, batch.z, stepper.advance(batch))


def follow_noise(stepper: Stepper, course: Course, z0: Floats, noise: BrownianSkeleton) -> Steps:
    """Return the steps of the one path that starts from `z0` and is driven by `noise`."""
    course = attrs.evolve(course, plan=stepper.prepare(course))
    steps = _vetted(stepper, course, np.zeros(1), z0, stepper.follow(course, float(z0[0]), noise))
    if steps.times[0, -1] != course.horizon:
        raise ValueError(f"{type(stepper).__name__}.follow stopped short; go to course.horizon.")
    return steps


def _vetted(stepper: Stepper, course: Course, time: Floats, z: Floats, steps: Any) -> Steps:
    """Check steps against the contract and count them, unless they count themselves as ours do."""
    if isinstance(steps, Steps) and steps._count is not None:
        return steps

    def require(holds: Any, fault: str) -> None:
        if not np.all(holds):
            raise ValueError(
                f"{type(stepper).__name__} returned {fault}; see the contract in help(Stepper)."
            )

    require(isinstance(steps, Steps), f"a {type(steps).__name__}, not Steps")
    times, n = np.asarray(steps.times, float), len(z)
    is_block = times.ndim == 2 and len(times) == n and times.shape[1] > 1
    require(is_block, f"times of shape {times.shape}, not ({n}, K + 1)")
    fields: dict[str, Any] = {"times": times}
    for name in ("knots", "radius", "error", "flowed", "noise"):
        if getattr(steps, name) is None:
            continue
        value = np.asarray(getattr(steps, name), float)
        shape = (n, times.shape[1] - (name not in ("knots", "error")))
        is_number = value.ndim == 0 and name in ("radius", "error")
        require(is_number or value.shape == shape, f"{name} of shape {value.shape}, not {shape}")
        fields[name] = float(value) if is_number else np.require(value, requirements="W")
    steps = attrs.evolve(steps, **fields)
    is_real = np.logical_and.accumulate(~course._is_over(times, steps.knots)[:, :-1], axis=1)

    def real(values: Floats) -> Floats:
        return values[is_real]

    knots, closing = real(steps.knots[:, 1:]), real(times[:, 1:])
    radius, error = real(steps._rows_of("radius")), real(steps._rows_of("error")[:, 1:])
    flowed = real(steps._rows_of("flowed"))
    require(times[:, 0] == time, "steps that do not start at batch.time")
    require(steps.knots[:, 0] == z, "steps that do not start at batch.z")
    require(closing >= real(times[:, :-1]), "times that decrease or are NaN")
    require(closing <= course.horizon, "a time beyond the horizon")
    require(np.isfinite(knots) & np.isfinite(flowed), "a knot or a flow that is not finite")
    require(np.isfinite(radius + error), "a radius or an error that is not finite")
    require((radius >= 0) & (error >= 0), "a negative radius or error")
    require(course.setup._chart.clip(knots) == knots, "a knot outside the domain")
    require((knots >= course.lower) & (knots <= course.upper), "a knot beyond a passage level")
    slack = _ROUNDING * (radius + np.abs(knots))
    require(np.abs(knots - flowed) <= radius + error + slack, "a jump wider than radius + error")
    require((steps.noise is None) == (steps.noise_radius is None), "noise without noise_radius")
    if steps.noise is not None and steps.noise_radius is not None:
        widest = steps.noise_radius * (1 + _ROUNDING)
        require(np.abs(real(steps.noise)) <= widest, "noise wider than noise_radius")
    is_moved = type(stepper).flow is not Stepper.flow
    require(is_moved == (steps.flowed is not None), "flowed without a flow, or the reverse")
    if len(knots):  # Kernels that read these steps need the transform wherever they reach.
        reached, reach = np.concatenate([knots, flowed, z]), (radius + error).max()
        course.setup._chart.cover(reached.min() - reach, reached.max() + reach)
    require((times[:, -1] > time) | (steps.knots[:, -1] != z), "a path that did not advance")
    return attrs.evolve(steps, count=is_real.sum(axis=1))
