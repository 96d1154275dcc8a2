"""Runs with no horizon: how a path ends that never meets a level.

It comes to rest on an absorbing end, or passes a point from which no path comes back. Either way it
is finished, with the side 0 and that end as its state. Where jumps or levels that move could
bring it back, there is no such point, and the limit on steps ends the run.
"""

import math

import attrs
import numpy as np

from stochproc.functionals.base import Needs
from stochproc.functionals.run import Run
from stochproc.running.levels import is_reachable
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import Numbers
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, Mask, Sides, some
from stochproc.transforms.chart import Chart
from stochproc.transforms.closed import points_of_no_return


def can_stop(course: Course) -> bool:
    """Whether a horizon or a level can end a path in this course."""
    if math.isfinite(course.horizon) or course.has_restarts:
        return True
    return any(is_reachable(course.period, side) for side in (0, 1))


def check_can_stop(course: Course) -> None:
    if not can_stop(course):
        raise ValueError(
            f"From t = {course.start:g} on, no path of {course.chart.name} can reach a level, and "
            "t_end is infinite; pass a finite t_end."
        )


def with_no_return(
    chart: Chart,
    levels: tuple[Numbers, Numbers],
    starts: tuple[Numbers, Numbers],
    needs: Needs,
    weights: Floats | None = None,
) -> tuple[Numbers, Numbers]:
    """Give a lone level a partner, beyond which a path will meet no level and set no record.

    `starts` are the least and the greatest. With `weights`, each path has its own drift and point.
    """
    lower, upper = levels
    if np.isinf(lower).all() == np.isinf(upper).all():
        return levels
    way = 1 if np.isinf(upper).all() else -1
    edge = lower if way > 0 else upper
    if needs.minimum if way > 0 else needs.maximum:
        farthest = chart.forward(np.clip(starts[way > 0], chart.ends[0].x, chart.ends[1].x))
        edge = way * np.maximum(way * edge, way * farthest)
    beyond: Numbers
    if weights is None:
        beyond = chart.point_of_no_return(float(way * np.max(way * edge)), way)
    else:
        beyond = points_of_no_return(weights, chart.ends, edge, way)
    return (lower, beyond) if way > 0 else (beyond, upper)


def resting_places(course: Course) -> list[float]:
    """Return the ends, as states, on which a path stays for good."""
    return [end.x for end, keeps in zip(course.period.ends, course.keeps, strict=True) if keeps]


def until_rest(course: Course, horizon: Numbers, steps: Steps) -> tuple[Steps, Mask | None]:
    """Cut the steps of each path with no horizon where it is absorbed, and say which paths are.

    What follows is an endless step, which would spoil sums, or Poisson times without end.
    """
    if not (holding := [end.z for end in course.holding_ends]):
        return steps, None
    is_there = np.isin(steps.knots, holding)
    arrival = is_there.argmax(axis=1)
    rests = is_there.any(axis=1) & (arrival <= steps.count) & np.isinf(horizon)
    return attrs.evolve(steps, count=np.where(rests, arrival, np.asarray(steps.count))), rests


def note_escapes(
    run: Run, course: Course, limits: Course | OwnCourse, z: Floats, side: Sides, final: Floats
) -> None:
    """Give each path that has passed a point of no return the end toward which it went."""
    for end, has_escaped in zip(
        course.chart.ends, (z <= limits.lower, z >= limits.upper), strict=True
    ):
        has_escaped &= side == 0
        if not run.is_exact and some(has_escaped):
            raise ValueError(
                f"A path of {run.name} drifts away and never meets a level, so no tolerance "
                "can hold until t_end = inf. Pass a finite t_end, or a second level."
            )
        final[:, has_escaped] = end.x
