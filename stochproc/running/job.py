"""What a worker is given: an itinerary, and a goal that says what to make of the steps."""

import abc
import math
from typing import Any

import attrs
import numpy as np

from stochproc.compiled.streams import WITH_TOLERANCE, WITHOUT_TOLERANCE, Words, stream_key
from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun
from stochproc.running.itinerary import Itinerary
from stochproc.running.options import Request
from stochproc.steppers.batch import Batch
from stochproc.support.arrays import Floats, Indices, every

# A block is long enough that Python's share is small, and its 8 megabytes or so stay in cache.
BLOCK_STEPS = 2**18
_SHORTEST_BLOCK, _USUAL_BLOCK, _LONGEST_BLOCK = 16, 1024, 2**16
# A block has room for this many times the steps that are expected.
_ROOM = 1.25
_GUESSED_STEPS, _MOST_STEPS = 1000.0, 1e18
BENEFIT_OF_DOUBT = 1.5
"""An estimate is rough, so a run within this factor of a limit goes ahead and finds out."""


class Consumer(abc.ABC):
    """Reads the blocks of one batch of paths."""

    @abc.abstractmethod
    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        """Read a block of the paths in `rows`. It may set their ``batch.mark_rates`` to 0."""

    @abc.abstractmethod
    def finish(self) -> Any:
        """Return the batch's part of the result."""


class Goal(abc.ABC):
    """What a run is for. It makes a consumer for each batch, and must pickle."""

    widest_batch: int = 2**13

    @abc.abstractmethod
    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> Consumer:
        """Return a consumer for these paths, of which the first has the index given."""


@attrs.frozen(kw_only=True, eq=False)
class Job:
    """Everything that a worker needs, apart from which paths are its own."""

    itinerary: Itinerary
    goal: Goal
    key: Words
    max_steps: float
    leg_steps: float
    """The steps that a path takes in the first leg; a guess if the stepper has no estimate."""
    estimate: float
    """The steps that it takes in all, or NaN."""

    @property
    def expected_steps(self) -> float:
        """The estimate, or else a guess."""
        return self.leg_steps if math.isnan(self.estimate) else min(self.estimate, _MOST_STEPS)

    @property
    def block_length(self) -> int:
        """The steps in a block while a batch is whole."""
        fitted = int(min(max(_ROOM * self.leg_steps, _SHORTEST_BLOCK), _USUAL_BLOCK))
        return self.itinerary.kit.stepper.block_length or fitted

    @property
    def batch_size(self) -> int:
        """How many paths advance together."""
        return max(1, min(BLOCK_STEPS // self.block_length, self.goal.widest_batch))

    def next_length(self, n_paths: int, n_taken: float) -> int:
        """Return the steps in a block of so many paths, which have taken so many in this leg."""
        useful = max(self.block_length, _ROOM * self.leg_steps, 4 * n_taken)
        longest = int(min(BLOCK_STEPS // n_paths, useful, _LONGEST_BLOCK))
        return self.itinerary.kit.stepper.block_length or max(longest, 1)

    def advice(self) -> str:
        """Say how to take fewer steps."""
        itinerary = self.itinerary
        return itinerary.kit.stepper.cost_advice(itinerary.first, itinerary.typical()[1])


def plan_job(itinerary: Itinerary, request: Request, goal: Goal) -> Job:
    """Return the job, unless a path would take far too many steps."""
    first, span, steps = itinerary.first, itinerary.span, 1.0
    sides, z0 = itinerary.typical()
    if not every(sides):
        steps = itinerary.kit.stepper.expected_steps(first, z0)
    # Later legs are taken to cost as the first does, unless a level may stop paths before them.
    n_legs = 1.0 if span.has_level else (span.t_end - span.t0) / (first.stop - first.start)
    n_marks = first.mark_rate * first.horizon if math.isfinite(first.horizon) else 0.0
    job = Job(
        itinerary=itinerary,
        goal=goal,
        key=stream_key(request.seed, WITHOUT_TOLERANCE if first.is_passage else WITH_TOLERANCE),
        max_steps=request.max_steps,
        leg_steps=_GUESSED_STEPS if math.isnan(steps) else min(steps + n_marks, _MOST_STEPS),
        estimate=steps + n_marks + max(steps + n_marks - _SHORTEST_BLOCK, 0.0) * (n_legs - 1),
    )
    if job.estimate > BENEFIT_OF_DOUBT * request.max_steps:
        raise ValueError(
            f"A path of {first.chart.name} would take about {job.estimate:.2g} steps, over the "
            f"limit max_steps={request.max_steps:.3g}. Either {job.advice()}, or raise max_steps."
        )
    return job


def start_run(itinerary: Itinerary, x0: Floats, n_paths: int) -> UnitRun:
    """Describe paths that have not yet moved from `x0`, which is one number or one for each."""
    first, span = itinerary.first, itinerary.span
    side, z0 = itinerary.placed(x0)
    numbers = np.empty((4 if first.is_passage else 6, n_paths))
    numbers[0], numbers[1], numbers[2:] = z0, span.t0, x0
    return UnitRun(
        x0=numbers[2],
        t0=span.t0,
        t_end=span.t_end,
        is_exact=first.is_passage,
        side=np.full(n_paths, side),
        last_times=numbers[1],
        z0=numbers[0],
        stepper=itinerary.kit.stepper,
        legs=[first],
        final=numbers[3:],
    )
