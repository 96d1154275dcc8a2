"""Reading paths at given times, from a block or from storage."""

from typing import NamedTuple

import attrs
import numpy as np

from stochproc.compiled.jit import kernel
from stochproc.functionals.block import end_dimensions
from stochproc.functionals.run import Run
from stochproc.steppers.course import Course
from stochproc.steppers.step_kernels import fill_end_steps, step_arrays
from stochproc.steppers.steps import Steps, in_full
from stochproc.support.arrays import Floats, Indices, Mask

# In this share of radius**2, the chance that the noise moves by half a radius is below 1e-50.
_INSTANT = 1e-3


class Spans(NamedTuple):
    """Where the steps of some paths lie in an array of steps."""

    steps: Steps
    paths: Indices
    """The paths, as rows of their run."""
    rows: Indices
    """The row of `steps` that holds each."""
    first: Indices
    """The knot that it starts from there."""
    n_steps: Indices


def within_steps(
    run: Run,
    course: Course,
    steps: Steps,
    place: tuple[Indices, Indices, Indices],
    elapsed: Floats,
    interpolate: bool = False,
) -> tuple[Floats, Floats, Floats]:
    """Return the path and its bounds in unit coordinates, `elapsed` into some steps.

    `place` says of each step which path of the run it is of, and its row and column in `steps`.
    """
    (paths, rows, j), stepper = place, run.stepper
    start, stop = steps.knots[rows, j], steps.knots[rows, j + 1]
    radius, band = in_full(steps, "radius")[rows, j], in_full(steps, "band")[rows, j]
    centre = np.asarray(stepper.flow(course.setup, start, np.where(band == 0, elapsed, 0.0)), float)
    low, high = centre - radius, centre + radius
    if band.any():
        knots, error = np.column_stack([start, stop]), in_full(steps, "error")[rows, j + 1]
        alone = attrs.evolve(
            steps,
            knots=knots,
            radius=radius[:, None],
            error=np.column_stack([error, error]),
            band=band[:, None],
            count=np.ones_like(j),
        )
        arrays = step_arrays(alone, knots, None, end_dimensions(run, course, paths))
        centre = centre.copy()
        fill_end_steps(course.chart.model, arrays, centre, low, high)
    if interpolate:
        duration = steps.times[rows, j + 1] - steps.times[rows, j]
        share = np.divide(elapsed, duration, out=np.zeros_like(elapsed), where=duration > 0)
        jump = stop - stepper.flow(course.setup, start, np.where(band == 0, duration, 0.0))
        centre = np.clip(np.where(band == 0, centre, start) + share * jump, low, high)
    return centre, low, high


def read(
    run: Run, course: Course, spans: Spans, chosen: Indices, t: Floats, interpolate: bool = False
) -> tuple[Mask, tuple[Floats, Floats, Floats]]:
    """Read some of the spans, each at one of the user's times in the course.

    Return which of the times these steps hold, and for those the state and its bounds. A time on a
    stop is read from its knot, and so has that knot's error alone.
    """
    steps, time = spans.steps, course.unit_times(t)
    is_stop = time >= course.horizon
    if len(course.stops):
        is_stop |= (
            course.stops[np.minimum(course.stops.searchsorted(time), len(course.stops) - 1)] == time
        )
    origin, t = (course.start, t) if course.period.clock is None else (0.0, time)
    rows, j = spans.rows[chosen], np.empty(len(t), np.intp)
    places = rows, spans.first[chosen], spans.n_steps[chosen]
    _find_steps(steps.times, in_full(steps, "radius"), *places, origin, t, time, is_stop, j)
    is_here = j >= 0
    rows, j, is_stop = rows[is_here], j[is_here], is_stop[is_here]
    t, time, paths = t[is_here], time[is_here], spans.paths[chosen[is_here]]
    opening, closing = steps.times[rows, j], steps.times[rows, j + 1]
    elapsed = np.clip(time - opening, 0.0, closing - opening)
    z, low, high = within_steps(run, course, steps, (paths, rows, j), elapsed, interpolate)
    is_instant = elapsed <= _INSTANT * in_full(steps, "radius")[rows, j] ** 2
    z = np.where((t == origin + opening) & is_instant, steps.knots[rows, j], z)
    if is_stop.any():
        knot, error = steps.knots[rows, j + 1], in_full(steps, "error")[rows, j + 1]
        z, low = np.where(is_stop, knot, z), np.where(is_stop, knot - error, low)
        high = np.where(is_stop, knot + error, high)
    return is_here, run.enclose(course, z, low, high, paths)


@kernel
def _find_steps(
    times: Floats,
    radius: Floats,
    rows: Indices,
    first: Indices,
    count: Indices,
    origin: float,
    t: Floats,
    time: Floats,
    is_stop: Mask,
    out: Indices,
) -> None:
    """Find the step that ends on each stop, or else the last to start by `t`, or -1 for none.

    A large `origin` may round whole steps away, so go back from one that truly starts much later.
    """
    for k in range(len(t)):
        i, j, beyond = rows[k], first[k], first[k] + count[k]
        while beyond - j > 1:
            middle = (j + beyond) // 2
            opening = times[i, middle]
            has_begun = opening < time[k] if is_stop[k] else origin + opening <= t[k]
            j, beyond = (middle, beyond) if has_begun else (j, middle)
        while j >= first[k] and times[i, j] - time[k] > _INSTANT * radius[i, j] ** 2:
            j -= 1
        is_here = count[k] and j >= first[k]
        if is_here and is_stop[k]:
            is_here = times[i, j] < time[k] <= times[i, j + 1]
        out[k] = j if is_here else -1
