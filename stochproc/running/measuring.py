"""Runs that keep only functionals."""

from typing import Any

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.functionals.base import Functional, Tally
from stochproc.results.block import Block, Indices, Run
from stochproc.results.enclosure import Enclosure
from stochproc.running.job import Consumer, Goal
from stochproc.running.launch import plan_job
from stochproc.running.options import Request
from stochproc.running.workers import share_out
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course

_COHORT_STATE_BYTES = 2**19


def measure_paths(
    stepper: Stepper, course: Course, request: Request, functionals: list[Functional]
) -> list[Enclosure]:
    """Simulate paths, and return an enclosure for each functional."""
    job, _ = plan_job(stepper, course, request, _Measuring(functionals))
    # A trial start finds a functional's mistakes at once, and tells how much state it keeps.
    trial = job.start(request.x0.ravel()[0], 1)
    n_bytes = sum(Tally.begin(functional, trial).running.nbytes for functional in functionals)
    widest = min(Goal.widest_cohort, max(_COHORT_STATE_BYTES // max(n_bytes, 1), 16))
    job = attrs.evolve(job, goal=_Measuring(functionals, widest))
    tables: list[Floats] = []

    def collect(first: int, parts: list[list[Enclosure]]) -> None:
        for part in parts:
            if not tables:
                tables.extend(np.empty((3, request.n_paths, *e.value.shape[1:])) for e in part)
            for table, enclosure in zip(tables, part, strict=True):
                rows = table[:, first : first + len(enclosure)]
                rows[0], rows[1], rows[2] = enclosure.value, enclosure.lower, enclosure.upper
            first += len(part[0])

    share_out(job, request, collect)
    return [Enclosure(value=t[0], lower=t[1], upper=t[2], seed=request.seed) for t in tables]


@attrs.frozen
class _Measuring(Goal):
    functionals: list[Functional]
    widest_cohort: int = Goal.widest_cohort

    def consumer(self, run: Run, expected_steps: float) -> Consumer:
        return _Tallying(run, [Tally.begin(functional, run) for functional in self.functionals])


@attrs.frozen
class _Tallying(Consumer):
    run: Run
    tallies: list[Tally]

    def add(self, rows: Indices, block: Block) -> None:
        for tally in self.tallies:
            tally.add(block)

    def retire(self, rows: Indices, kept: Indices, batch: Batch) -> None:
        for tally in self.tallies:
            tally.retire(rows, kept)

    def finish(self) -> Any:
        return [tally.enclosure(self.run) for tally in self.tallies]
