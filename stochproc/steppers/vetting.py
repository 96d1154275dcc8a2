"""The checks that the steps of every stepper pass, ours and a user's alike."""

import math
from typing import Any

import attrs
import numpy as np

from stochproc.steppers.base import Stepper, is_held
from stochproc.steppers.batch import Batch
from stochproc.steppers.course import Course, OwnCourse, is_over
from stochproc.steppers.step_kernels import StepArrays, step_arrays
from stochproc.steppers.steps import StepKind, Steps
from stochproc.steppers.vetting_kernels import (
    FAULTS,
    ROUNDING,
    faults_abreast,
    faults_in_turn,
    span,
)
from stochproc.support.arrays import Floats, Mask, some
from stochproc.transforms.kernels import TABLE

# Each field's type, and how many more entries than steps a row has. None is one for each row.
_FORMS: dict[str, tuple[type, int | None]] = {
    **dict.fromkeys(("times", "knots", "error"), (np.float64, 1)),
    **dict.fromkeys(("radius", "flowed", "noise"), (np.float64, 0)),
    **dict.fromkeys(("minimum", "maximum"), (np.float64, None)),
    **dict.fromkeys(("band", "kind"), (np.int8, 0)),
    "marked": (np.bool_, 0),
    "count": (np.intp, None),
    "stopped": (np.int8, None),
}
_MAY_BE_NUMBERS = "radius", "error", "band", "kind"


def first_memory(stepper: Stepper, batch: Batch) -> np.ndarray:
    """Start a batch."""
    memory = np.asarray(stepper.start(batch))
    if memory.shape[:1] != (batch.n_paths,):
        raise ValueError(
            f"{type(stepper).__name__}.start returned shape {memory.shape}; return an array with "
            "a row for each path."
        )
    return memory


def require(stepper: Stepper, holds: bool | np.bool_ | Mask, fault: str) -> None:
    """Refuse what a stepper returned, unless `holds` is true throughout."""
    if holds is not True and not np.all(holds):
        raise ValueError(
            f"{type(stepper).__name__} returned {fault}; see the contract in help(Stepper)."
        )


def next_steps(stepper: Stepper, batch: Batch) -> tuple[Steps, Floats]:
    """Advance a batch, and return what `vetted` does."""
    time, z, has_marks = batch.time, batch.z, some(batch.mark_rates)
    steps, lasts = vetted(stepper, batch.course, batch.own, time, z, stepper.advance(batch))
    require(stepper, steps.marked is not None or not has_marks, "no `marked`")
    return steps, lasts


def vetted(
    stepper: Stepper, course: Course, own: OwnCourse | None, time: Floats, z: Floats, steps: Steps
) -> tuple[Steps, Floats]:
    """Check steps from these times and points against the contract.

    Return them, counted, and the times and points of their last knots.
    """
    require(stepper, isinstance(steps, Steps), f"a {type(steps).__name__}, not Steps")
    steps, limits = _in_form(stepper, steps, len(z)), course if own is None else own
    is_moved = steps.flowed is not None
    require(stepper, is_moved != is_held(stepper), "flowed without a flow, or the reverse")
    has_advanced: bool | Mask = True
    if steps.count is None:
        is_going = ~is_over(limits, steps.times.T, steps.knots.T)[:-1]
        steps = attrs.evolve(steps, count=np.logical_and.accumulate(is_going).sum(axis=0))
        has_advanced = (steps.times[:, -1] != time) | (steps.knots[:, -1] != z)
    arrays = step_arrays(steps, steps.times, steps.flowed, np.array([course.setup.dimensions]))
    given_limits = *course.setup.domain, limits.lower, limits.upper, limits.horizon
    table = (
        np.array([given_limits])
        if own is None
        else np.column_stack(np.broadcast_arrays(*given_limits))
    )
    noise = 0.0 if steps.noise is None else steps.noise
    widest, lasts = float(steps.noise_radius or math.inf) * (1 + ROUNDING), np.array([time, z])
    given = arrays, lasts, course.stops, noise, table, widest
    if steps.times.flags.fnc and own is None:
        faults = faults_abreast(*given, np.zeros(len(z), np.int64))
    else:
        faults = faults_in_turn(*given)
    if faults:
        require(stepper, False, FAULTS[(faults & -faults).bit_length() - 1])
    is_paired = (steps.noise is None) == (steps.noise_radius is None)
    require(stepper, is_paired, "noise without noise_radius")
    require(stepper, has_advanced, "a path that did not advance")
    _check_extras(stepper, course, steps, lasts[1])
    if course.chart.model.shape == TABLE or course.period.check is not None:
        _check_span(stepper, course, arrays)
    return steps, lasts


def _in_form(stepper: Stepper, steps: Steps, n: int) -> Steps:
    """Check the shape of each field, and give it the type that kernels are compiled for."""
    shape = np.shape(steps.times)
    if not (len(shape) == 2 and shape[0] == n and shape[1] > 1):
        require(stepper, False, f"times of shape {shape}, not ({n}, K + 1)")
    changed: dict[str, Any] = {}
    for name, (dtype, more) in _FORMS.items():
        value, wanted = getattr(steps, name), (n,) if more is None else (n, shape[1] - 1 + more)
        if type(value) is np.ndarray and value.shape == wanted and value.dtype == dtype:
            if not value.flags.writeable:
                changed[name] = value.copy()
            continue
        if value is None and name not in ("knots", *_MAY_BE_NUMBERS):
            continue
        if type(value) is float and name in ("radius", "error"):
            continue
        if type(value) is int and name in ("band", "kind") and not value:
            continue
        array = np.array(value, float)
        is_number = array.ndim == 0 and name in _MAY_BE_NUMBERS
        if not (is_number or array.shape == wanted):
            require(stepper, False, f"{name} of shape {array.shape}, not {wanted}")
        if dtype is not np.float64:
            most = shape[1] if more is None else StepKind.INTERFACE if name == "kind" else 1
            is_whole = (array == np.rint(array)) & (abs(array) <= most)
            require(stepper, is_whole, f"{name} with an entry that is out of range")
        if dtype is np.int8 and is_number:
            changed[name] = np.full(wanted, array, dtype) if array else 0
        else:
            changed[name] = float(array) if is_number else array.astype(dtype)
    return attrs.evolve(steps, **changed) if changed else steps


def _check_extras(stepper: Stepper, course: Course, steps: Steps, last: Floats) -> None:
    """Check what only some courses ask for."""
    is_moving = course.moves
    if steps.stopped is not None:
        sides = -is_moving[0] <= steps.stopped.min() and steps.stopped.max() <= is_moving[1]
        require(stepper, sides, "a path stopped where no level moves")
    require(stepper, steps.stopped is not None or not any(is_moving), "no `stopped`")
    kinds = steps.kind
    if (
        isinstance(kinds, np.ndarray)
        and some(kinds)
        and kinds.view(np.uint8).max() > StepKind.INTERFACE
    ):
        is_real = np.arange(kinds.shape[1]) < np.asarray(steps.count)[:, None]
        is_known = kinds[is_real].view(np.uint8) <= StepKind.INTERFACE
        require(stepper, is_known, "kind with an entry that is out of range")
    for name, sign, is_needed in (
        ("minimum", -1, course.needs_minimum),
        ("maximum", 1, course.needs_maximum),
    ):
        if is_needed:
            record = getattr(steps, name)
            require(stepper, record is not None, f"no {name}")
            is_sound = np.isfinite(record) & (sign * (record - last) >= -ROUNDING * abs(last))
            require(stepper, is_sound, f"a {name} that is not finite, or that a knot passes")


def _check_span(stepper: Stepper, course: Course, arrays: StepArrays) -> None:
    """Make the tables known wherever the steps reach, and refuse what the stepper cannot cross."""
    chart = course.chart
    low, high, least, most = span(chart.model, arrays)
    if low > high:
        return
    low, high = max(low, course.lower, chart.ends[0].z), min(high, course.upper, chart.ends[1].z)
    if "interfaces" in stepper.supports:
        chart.grow(low, high)
    else:
        chart.cover(low, high)
        for z in chart.interfaces(low, high):
            raise ValueError(
                f"A path of {chart.name} comes to x = {float(chart.inverse(z)):g}, where the drift "
                f"jumps, or the diffusion jumps or has a kink. {type(stepper).__name__} does not "
                "support 'interfaces'; use ExactStepper."
            )
    if course.period.check is not None:
        course.period.verify(*course.states(np.array([least, most])).tolist())
