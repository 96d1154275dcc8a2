"""Runs that keep their knots."""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from stochproc.functionals.block import Block, at_last_knot
from stochproc.functionals.run import Run
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.knots import KnotRecorder
from stochproc.paths.path import Path, Paths
from stochproc.paths.store import CourseKnots, Store
from stochproc.running.arguments import Options
from stochproc.running.jobs import BENEFIT_OF_DOUBT, Groups, Job, job_for
from stochproc.running.loop import run_batches
from stochproc.running.memory import usable_bytes
from stochproc.running.outcomes import LastKnots, leave, start_run
from stochproc.running.parts import Parts
from stochproc.running.progress import Monitor
from stochproc.running.schedule import Schedule
from stochproc.running.workers import Task, share_out
from stochproc.steppers.inputs import PathInputs
from stochproc.steppers.vetting import vetted

_BYTES_PER_KNOT = 25
_WAY_OUT = "Use measure, which keeps no knots, or store fewer paths, or raise max_bytes"


@attrs.define
class _Limit:
    max_bytes: float | None
    """By default it is found once the knots are many, and before they take much of it."""

    def allows(self, n_bytes: float) -> bool:
        if self.max_bytes is None and math.isfinite(limit := usable_bytes(n_bytes)):
            self.max_bytes = limit
        return self.max_bytes is None or n_bytes <= self.max_bytes

    def check(self, n_bytes: int) -> None:
        if not self.allows(n_bytes):
            raise RuntimeError(
                f"The stored knots passed the limit max_bytes={self.max_bytes:.3g}. {_WAY_OUT}."
            )

    def check_estimate(self, job: Job, n_paths: int) -> None:
        n_knots = (1 + (0 if math.isnan(job.estimate) else job.estimate)) * n_paths
        if not self.allows((n_bytes := n_knots * _BYTES_PER_KNOT) / BENEFIT_OF_DOUBT):
            raise ValueError(
                f"The paths would have about {n_knots:.2g} knots, or {n_bytes:.2g} bytes, over the "
                f"limit max_bytes={self.max_bytes:.3g}. {_WAY_OUT}, or "
                f"{job.schedule.cost_advice()}."
            )


def store_paths(parts: Parts, inputs: PathInputs, options: Options) -> Paths:
    """Simulate paths and keep them."""
    limit, found, n_bytes = _Limit(options.max_bytes), dict[tuple[int, int], list[Store]](), 0

    def jobs() -> Iterator[tuple[Job, PathInputs]]:
        for schedule, entries in Groups(parts, inputs, is_exact=False)(inputs):
            limit.check_estimate(job := job_for(schedule, entries, options), entries.n_paths)
            yield job, entries

    def collect(task: Task, stores: list[Store]) -> None:
        nonlocal n_bytes
        limit.check(n_bytes := n_bytes + sum(store.n_bytes for store in stores))
        found[task.number, task.first] = stores

    share_out(jobs(), inputs.n_paths, options, functools.partial(_store_task, limit), collect)
    stores = [store for place in sorted(found) for store in found[place]]
    numbers = np.concatenate([store.run.inputs.index for store in stores])
    return Paths(stores, options.seed, np.argsort(numbers, kind="stable"))


def _store_task(limit: _Limit, task: Task, monitor: Monitor) -> list[Store]:
    record = functools.partial(_record, limit, task.job.course_steps)
    return run_batches(task.job, task.inputs, monitor, record)


def _record(limit: _Limit, expected_steps: float, run: Run, blocks: Iterator[Block]) -> Store:
    finished: list[CourseKnots] = []
    recorder, n_bytes = None, 0
    for block in blocks:
        if recorder is None or recorder.course is not block.course:
            if recorder is not None:
                n_bytes += recorder.n_bytes
                finished.append(recorder.finish())
            recorder = KnotRecorder(run, block.course, expected_steps)
        recorder.add(block.rows, block.steps)
        limit.check(n_bytes + recorder.n_bytes)
    finished += [] if recorder is None else [recorder.finish()]
    return Store(run, [knots for knots in finished if len(knots.rows)])


def follow_noise(parts: Parts, inputs: PathInputs, noise: BrownianSkeleton) -> Path:
    """Return the one path that is driven by `noise`."""
    schedule, rows = Schedule(parts, inputs, None), np.zeros(1, np.intp)
    run, course = start_run(schedule, inputs), schedule.first
    steps = run.stepper.follow(course, float(run.z0[0]), noise)
    steps, (time, z) = vetted(run.stepper, course, None, np.zeros(1), run.z0, steps)
    if time[0] != course.horizon:
        raise ValueError(
            f"{type(run.stepper).__name__}.follow stopped short; go to course.horizon."
        )
    store = _record(
        _Limit(math.inf), len(noise.times), run, iter([Block(run, rows, course, steps)])
    )
    leave(run, course, rows, LastKnots(time, z, at_last_knot(steps, "error"), np.zeros(1, np.int8)))
    return Path(store, noise)
