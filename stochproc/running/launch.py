"""From a checked request to a job, refusing one that would cost too much."""

import math

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.running.job import Goal, Job
from stochproc.running.options import Request
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Course
from stochproc.streams import stream_key

_GUESSED_STEPS = 1000.0
_N_TYPICAL = 16
# An estimate is rough, so a run that is near a limit goes ahead and finds out.
BENEFIT_OF_DOUBT = 1.5


def plan_job(stepper: Stepper, course: Course, request: Request, goal: Goal) -> tuple[Job, float]:
    """Return the job, and the stepper's estimate of the steps in a path, which may be NaN."""
    course = attrs.evolve(course, plan=stepper.prepare(course))
    z0 = typical_starts(course, request)
    expected = stepper.expected_steps(course, z0)
    if expected > BENEFIT_OF_DOUBT * request.max_steps:
        raise ValueError(
            f"A path of {course.setup._chart.name} would take about {expected:.2g} steps, over the "
            f"limit max_steps={request.max_steps:.3g}. Either {stepper.cost_advice(course, z0)}, "
            "or raise max_steps."
        )
    job = Job(
        stepper=stepper,
        course=course,
        goal=goal,
        key=stream_key(request.seed, family=int(course.is_passage)),
        t0=request.t0,
        t_end=request.t_end,
        max_steps=request.max_steps,
        expected_steps=_GUESSED_STEPS if math.isnan(expected) else min(expected, 1e18),
    )
    return job, expected


def typical_starts(course: Course, request: Request) -> Floats:
    """Return a few starts in unit coordinates, evenly ranked from the least to the greatest."""
    starts = np.sort(request.x0, axis=None)
    ranks = np.linspace(0, len(starts) - 1, min(len(starts), _N_TYPICAL)).round().astype(int)
    return np.clip(course.setup._chart.forward(starts[ranks]), course.lower, course.upper)
