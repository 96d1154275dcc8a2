"""Runs that keep their knots."""

import math

import attrs
import numpy as np

from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.knots import KnotRecorder
from stochproc.paths.path import Path, Paths
from stochproc.paths.store import Shelf, Store
from stochproc.running.itinerary import Itinerary
from stochproc.running.job import BENEFIT_OF_DOUBT, Consumer, Goal, plan_job, start_run
from stochproc.running.loop import finish_leg
from stochproc.running.memory import usable_bytes
from stochproc.running.options import Request
from stochproc.running.workers import share_out
from stochproc.steppers.batch import Batch
from stochproc.steppers.vetting import vetted
from stochproc.support.arrays import Floats, Indices

_BYTES_PER_KNOT = 25
_WAY_OUT = "Use measure, which keeps no knots, or store fewer paths, or raise max_bytes"


def store_paths(itinerary: Itinerary, request: Request) -> Paths:
    """Simulate paths and keep them."""
    goal = _Storing(request.max_bytes)
    job = plan_job(itinerary, request, goal)
    n_knots = (1 + (0 if math.isnan(job.estimate) else job.estimate)) * request.n_paths
    if not goal.allows(n_knots * _BYTES_PER_KNOT / BENEFIT_OF_DOUBT):
        raise ValueError(
            f"The paths would have about {n_knots:.2g} knots, or {n_knots * _BYTES_PER_KNOT:.2g} "
            f"bytes, over the limit max_bytes={goal.max_bytes:.3g}. {_WAY_OUT}, or {job.advice()}."
        )
    stores: dict[int, list[Store]] = {}
    n_bytes = 0

    def collect(first: int, parts: list[Store]) -> None:
        nonlocal n_bytes
        n_bytes += sum(part.n_bytes for part in parts)
        goal.check(n_bytes)
        stores[first] = parts

    share_out(job, request, collect)
    return Paths([store for first in sorted(stores) for store in stores[first]], request.seed)


def follow_noise(itinerary: Itinerary, x0: Floats, noise: BrownianSkeleton) -> Path:
    """Return the one path that starts from `x0` and is driven by `noise`."""
    run, leg, rows = start_run(itinerary, x0, 1), itinerary.first, np.zeros(1, np.intp)
    steps = run.stepper.follow(leg, float(run.z0[0]), noise)
    block = UnitBlock(run, leg, *vetted(run.stepper, leg, np.zeros(1), run.z0, steps))
    if block.last("times")[0] != leg.horizon:
        raise ValueError(
            f"{type(run.stepper).__name__}.follow stopped short; go to course.horizon."
        )
    recorder = KnotRecorder(run, leg, len(noise.times))
    recorder.add(rows, block.steps)
    lasts = (block.last(name) for name in ("times", "knots", "error"))
    finish_leg(run, leg, rows, next(lasts), next(lasts), next(lasts), np.zeros(1, np.int8))
    return Path(Store(run, [recorder.finish()]), noise)


@attrs.define
class _Storing(Goal):
    max_bytes: float | None
    """By default it is found once the knots are many, and before they take much of it."""

    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> Consumer:
        return _Recording(self, run, expected_steps)

    def allows(self, n_bytes: float) -> bool:
        if self.max_bytes is None and math.isfinite(limit := usable_bytes(n_bytes)):
            self.max_bytes = limit
        return self.max_bytes is None or n_bytes <= self.max_bytes

    def check(self, n_bytes: int) -> None:
        if not self.allows(n_bytes):
            raise RuntimeError(
                f"The stored knots passed the limit max_bytes={self.max_bytes:.3g}. {_WAY_OUT}."
            )


@attrs.define
class _Recording(Consumer):
    goal: _Storing
    run: UnitRun
    expected_steps: float
    shelves: list[Shelf] = attrs.field(factory=list)
    recorder: KnotRecorder | None = None
    n_shelved_bytes: int = 0

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        if self.recorder is None or self.recorder.leg is not block.leg:
            self._shelve()
            self.recorder = KnotRecorder(self.run, block.leg, self.expected_steps)
        self.recorder.add(rows, block.steps)
        self.goal.check(self.n_shelved_bytes + self.recorder.n_bytes)

    def _shelve(self) -> None:
        if self.recorder is not None:
            self.n_shelved_bytes += self.recorder.n_bytes
            if len((shelf := self.recorder.finish()).rows):
                self.shelves.append(shelf)

    def finish(self) -> Store:
        self._shelve()
        return Store(self.run, self.shelves)
