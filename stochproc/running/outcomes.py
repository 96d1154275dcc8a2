"""The record of each path in a `Run`: how it starts, and how it leaves each course."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochproc.functionals.run import ALL, Run
from stochproc.running import endless
from stochproc.running.levels import levels_at, sides_of
from stochproc.running.schedule import Schedule
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import Numbers, PathInputs, greatest, in_rows, least
from stochproc.support.arrays import Floats, Indices, Sides, every, some

# A path that a level has met by degrees is far nearer to it than this share of its range.
_NEAR_LEVEL = 2.0**-20


class LastKnots(NamedTuple):
    """Where some paths are in a course."""

    time: Floats
    z: Floats
    error: Floats
    stopped: Sides
    """The side of the level that moves, for a path that has met one."""


def start_run(schedule: Schedule, inputs: PathInputs) -> Run:
    """Describe paths that have not yet moved."""
    first, n = schedule.first, inputs.n_paths
    numbers = np.empty((4 if first.is_passage else 6, n))
    side, numbers[0] = schedule.placed(inputs)
    numbers[1], numbers[2:] = inputs.t0, inputs.x0
    return Run(
        inputs=inputs,
        x0=numbers[2],
        t0=least(inputs.t0),
        t_end=greatest(inputs.t_end),
        is_exact=first.is_passage,
        side=np.full(n, side),
        last_times=numbers[1],
        final=numbers[3:],
        z0=numbers[0],
        stepper=schedule.parts.stepper,
        courses=[first],
    )


def leave(
    run: Run,
    course: Course,
    rows: Indices,
    lasts: LastKnots,
    limits: OwnCourse | None = None,
    own: OwnCourse | None = None,
) -> None:
    """Note in `run` how some paths left a course.

    `limits` has their own horizons and levels, and `own` any points of no return as well.
    """
    (time, z, error, stopped), inputs = lasts, run.inputs
    chosen = ALL if len(rows) == run.n_paths else rows
    lower, upper = course.unit_levels if limits is None else (limits.lower, limits.upper)
    side = stopped + (z >= upper) - (z <= lower)
    bounds = (z - error, z + error) if some(error) else (z, z)
    final = np.array(run.enclose(course, z, *bounds, chosen)[: len(run.final)])
    times = course.user_times(time)
    if limits is not None:
        t0, t_end = in_rows(inputs.t0, chosen), in_rows(inputs.t_end, chosen)
        times = np.clip(np.where(time >= limits.horizon, course.stop, times), t0, t_end)
        for sign, level in (-1, inputs.lower), (1, inputs.upper):
            if isinstance(level, np.ndarray):
                np.copyto(final, level[chosen], where=side == sign)
    if len(met := stopped.nonzero()[0]):
        _put_on_levels(course, final, lasts, met, _met_levels(run, course, rows[met], time[met]))
    if math.isinf(course.horizon):
        endless.note_escapes(run, course, course if own is None else own, z, side, final)
    elif (callable(inputs.lower) or callable(inputs.upper)) and not every(side):
        (late,), at = np.nonzero(side == 0), times if "t_end" in inputs.varying else None
        closing = min(course.stop, run.t_end) if at is None else at[late]
        side[late] = sides_of(final[0, late], *levels_at(inputs, rows[late], closing))
    run.side[chosen], run.final[:, chosen], run.last_times[chosen] = side, final, times


def _met_levels(run: Run, course: Course, rows: Indices, time: Floats) -> Sequence[Numbers]:
    if course.has_own_curves:
        return levels_at(run.inputs, rows, course.user_times(time))
    return course.period.levels(course.elapsed(time))


def _put_on_levels(
    course: Course, final: Floats, lasts: LastKnots, met: Indices, both: Sequence[Numbers]
) -> None:
    """Give the paths that have met a level that moves exactly its state."""
    time, z, stopped = lasts.time[met], lasts.z[met], lasts.stopped[met]
    levels = np.where(stopped < 0, both[0], both[1])
    # A level that has swept past a path faster than time is resolved has jumped past it.
    reach = (
        _NEAR_LEVEL
        * (np.sqrt(course.horizon if course.horizon < math.inf else time) + np.abs(z))
        * course.chart.diffusion_bounds(z, z)
    )
    final[:, met] = np.where(np.abs(levels - final[0, met]) > reach, final[0, met], levels)
