"""The one loop that every run goes through: advance a batch, and hand each block to a consumer."""

import abc
from typing import Any

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.results.block import Block, Indices, Run
from stochproc.running.progress import Monitor
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course, Workspace
from stochproc.steppers.vetting import first_memory, take_steps
from stochproc.streams import Words, open_streams

# A block is long enough that Python's share is small, and takes only a few megabytes.
_BLOCK_STEPS = 2**18
_SHORTEST, _USUAL, _LONGEST = 16, 1024, 2**16


class Consumer(abc.ABC):
    """Reads the blocks of one cohort of paths."""

    @abc.abstractmethod
    def add(self, rows: Indices, block: Block) -> None:
        """Read a block of the cohort's paths in `rows`."""

    def retire(self, rows: Indices, kept: Indices, batch: Batch) -> None:  # noqa: B027
        """Learn that of the paths in `rows`, only those at the positions `kept` go on."""

    @abc.abstractmethod
    def finish(self) -> Any:
        """Return the cohort's part of the result."""


class Goal(abc.ABC):
    """What a run is for. It makes a consumer for each cohort, and must pickle."""

    widest_cohort: int = 2**13

    @abc.abstractmethod
    def consumer(self, run: Run, expected_steps: float) -> Consumer:
        """Return a consumer for these paths."""


@attrs.frozen(kw_only=True, eq=False)
class Job:
    """Everything that a worker needs, apart from which paths are its own."""

    stepper: Stepper
    course: Course
    goal: Goal
    key: Words
    t0: float
    t_end: float
    max_steps: float
    expected_steps: float
    """For a path; a guess if the stepper has no estimate."""

    @property
    def block_length(self) -> int:
        """The steps in a block while a cohort is whole."""
        fitted = int(min(max(1.25 * self.expected_steps, _SHORTEST), _USUAL))
        return self.stepper.block_length or fitted

    @property
    def cohort_size(self) -> int:
        """How many paths advance together."""
        return max(1, min(_BLOCK_STEPS // self.block_length, self.goal.widest_cohort))

    def start(self, x0: Floats, n_paths: int) -> Run:
        """Describe paths that start from `x0`, which is one number or one for each."""
        setup = self.course.setup
        z0 = np.full(n_paths, setup._chart.forward(x0))
        times = {"t0": self.t0, "t_end": self.t_end}
        return Run(x0=np.full(n_paths, x0), z0=z0, setup=setup, stepper=self.stepper, **times)


def run_paths(job: Job, x0: Floats, first_path: int, n_paths: int, monitor: Monitor) -> list[Any]:
    """Run consecutive paths, a cohort at a time, and return each cohort's part of the result."""
    everyone, parts = job.start(x0, n_paths), []
    with Workspace.borrowed() as workspace:
        for first in range(0, n_paths, job.cohort_size):
            run = everyone._select(slice(first, first + job.cohort_size))
            batch = Batch(
                course=job.course,
                time=np.zeros(run.n_paths),
                z=np.clip(run._z0, job.course.lower, job.course.upper),
                n_steps=job.block_length,
                streams=open_streams(job.key, first_path + first, run.n_paths),
                workspace=workspace,
            )
            parts.append(_run_cohort(job, run, batch, monitor))
    return parts


def _run_cohort(job: Job, run: Run, batch: Batch, monitor: Monitor) -> Any:
    consumer, course = job.goal.consumer(run, job.expected_steps), job.course
    batch.memory = first_memory(job.stepper, batch)
    n_paths, rows, taken = run.n_paths, np.arange(run.n_paths), np.zeros(run.n_paths, np.intp)
    reported = 0.0
    while True:
        is_over = course._is_over(batch.time, batch.z)
        if is_over.any():
            kept = np.flatnonzero(~is_over)
            consumer.retire(rows, kept, batch)
            if not len(kept):
                monitor.advance(n_paths - reported)
                return consumer.finish()
            rows, taken, run = rows[kept], taken[kept], run._select(kept)
            batch._keep(kept)
        reported += monitor.advance(
            n_paths - len(rows) + batch.time.sum() / course.horizon - reported
        )
        if job.stepper.block_length is None:
            useful = max(job.block_length, 1.25 * job.expected_steps, 4 * taken[0])
            batch.n_steps = int(min(_BLOCK_STEPS // len(rows), useful, _LONGEST))
        block = Block(run, take_steps(job.stepper, batch))
        taken += block._count
        if taken.max() > job.max_steps:
            raise RuntimeError(
                f"A path of {run._chart.name} took more than max_steps={job.max_steps:.3g} steps. "
                f"Raise max_steps, or {job.stepper.cost_advice(course, run._z0)}."
            )
        consumer.add(rows, block)
        batch.time, batch.z = block._last("times"), block._last("knots")
