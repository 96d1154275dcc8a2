"""Runs that keep their knots."""

import attrs

from stochproc._checks import real
from stochproc.results.block import Block, Indices, Run
from stochproc.results.knots import KnotRecorder, KnotStore
from stochproc.results.path import Paths
from stochproc.running.job import Consumer, Goal
from stochproc.running.launch import BENEFIT_OF_DOUBT, plan_job, typical_starts
from stochproc.running.options import Request
from stochproc.running.workers import share_out
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Course

_BYTES_PER_KNOT = 25
_WAY_OUT = "Use measure, which keeps no knots, or store fewer paths, or raise max_bytes"


def store_paths(stepper: Stepper, course: Course, request: Request, max_bytes: float) -> Paths:
    """Simulate paths and keep them."""
    goal = _Storing(real("max_bytes", max_bytes, above=0, finite=False))
    job, expected = plan_job(stepper, course, request, goal)
    n_knots = (expected + 1) * request.n_paths
    if n_knots * _BYTES_PER_KNOT > BENEFIT_OF_DOUBT * goal.max_bytes:
        raise ValueError(
            f"The paths would have about {n_knots:.2g} knots, or {n_knots * _BYTES_PER_KNOT:.2g} "
            f"bytes, over the limit max_bytes={goal.max_bytes:.3g}. {_WAY_OUT}, or "
            f"{stepper.cost_advice(job.course, typical_starts(course, request))}."
        )
    stores: dict[int, list[KnotStore]] = {}
    n_bytes = 0

    def collect(first: int, parts: list[KnotStore]) -> None:
        nonlocal n_bytes
        n_bytes += sum(part.n_bytes for part in parts)
        goal.check(n_bytes)
        stores[first] = parts

    share_out(job, request, collect)
    in_order = [store for first in sorted(stores) for store in stores[first]]
    return Paths(in_order, range(request.n_paths), request.seed)


@attrs.frozen
class _Storing(Goal):
    max_bytes: float

    def consumer(self, run: Run, expected_steps: float) -> Consumer:
        return _Recording(self, KnotRecorder(run, expected_steps))

    def check(self, n_bytes: int) -> None:
        if n_bytes > self.max_bytes:
            raise RuntimeError(
                f"The stored knots passed the limit max_bytes={self.max_bytes:.3g}. {_WAY_OUT}."
            )


@attrs.frozen
class _Recording(Consumer):
    goal: _Storing
    recorder: KnotRecorder

    def add(self, rows: Indices, block: Block) -> None:
        self.recorder.add(rows, block._steps)
        self.goal.check(self.recorder.n_bytes)

    def finish(self) -> KnotStore:
        return self.recorder.finish()
