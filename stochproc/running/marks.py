"""Choosing the rate of Poisson marks for a discount. Any rate is unbiased, but a low one is noisy.

A pilot with a fixed key decides, so the rate depends on no seed, number of paths or worker.
"""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from stochproc.compiled.streams import PILOT, stream_key
from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun
from stochproc.results.intervals import Bounds
from stochproc.running.averaging import Averaging, Reading, joined
from stochproc.running.discounting import AREA, N_MARKS, NOISE
from stochproc.running.itinerary import Itinerary
from stochproc.running.job import Consumer, Goal, plan_job
from stochproc.running.loop import run_paths
from stochproc.running.options import Request
from stochproc.running.progress import Monitor
from stochproc.steppers.batch import Batch
from stochproc.support.arrays import Floats, Indices

_N_PATHS = 1024
_FIRST_MARKS = 4.0
# The marks may add this share to the variance. It leaves room for the pilot's error under a tenth.
_ADDED_SHARE = 0.07
# A weight's square falls as exp(NOISE - 2 AREA), so its mean is safely finite below this ratio.
_NOISE_TO_AREA = 0.1
# A payoff that has next to no variance of its own is not worth more marks a path than the first.
# Beyond the second, the weights are given up.
_AMPLE_MARKS, _MOST_MARKS = 2**9, 2**15
_LEAST_RISE, _MOST_RISE, _MOST_TRIES = 1.15, 4.0, 64


def marked_itinerary(
    build: Callable[[float], Itinerary], request: Request, goal: Averaging, duration: float
) -> Itinerary:
    """Return ``build(rate)`` for about the least rate of marks that adds little variance."""
    request = attrs.evolve(request, rng=0, seeds=[])
    if math.isinf(duration):
        lives = np.concatenate(_pilot(build(0.0), request, _Lives()))
        duration = float(lives.mean()) or 1.0
    mark_rate = _FIRST_MARKS / duration
    for _ in range(_MOST_TRIES):
        itinerary = build(mark_rate)
        try:
            *columns, totals = joined(_pilot(itinerary, request, _Trial(goal)))
        except ValueError:  # The run will meet the fault too, and name a path of its own.
            return itinerary
        area, noise, n_marks = totals.value.T[[AREA, NOISE, N_MARKS]]
        with np.errstate(all="ignore"):
            excess = noise.mean() / (_NOISE_TO_AREA * (1 + np.maximum(area, 0).mean()))
            if n_marks.mean() < _AMPLE_MARKS:
                excess = max(excess, _added_share(goal, columns, noise) / _ADDED_SHARE)
        if excess <= 1:
            return itinerary
        if n_marks.mean() > _MOST_MARKS:
            break
        # For a smooth rate, the added variance falls as the square of the rate of marks.
        mark_rate *= min(_MOST_RISE, _LEAST_RISE * math.sqrt(excess))
    raise ValueError(
        f"The discount rate varies so much that {n_marks.mean():.3g} readings a path leave the "
        "weights too noisy. Bound the rate, or pass an earlier t_end, or a tol."
    )


def _added_share(goal: Averaging, columns: list[Bounds], noise: Floats) -> float:
    """Return the variance that the marks add over that of the rest, in the worst column."""
    try:
        worth = goal.worth(columns, 0).value.reshape(len(noise), -1)
    except (TypeError, ValueError):
        return 0.0
    added = (worth**2 * -np.expm1(-noise)[:, None]).mean(axis=0)
    shares = added / np.maximum(worth.var(axis=0) - added, 0)
    return float(shares.max(where=added > 0, initial=0.0))


def _pilot(itinerary: Itinerary, request: Request, goal: Goal) -> list[Any]:
    job = attrs.evolve(plan_job(itinerary, request, goal), key=stream_key(0, PILOT))
    return run_paths(job, np.resize(itinerary.starts, _N_PATHS), 0, _N_PATHS, Monitor())


class _Lives(Goal):
    """Gives how long each path moves."""

    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> Consumer:
        return _Timing(run)


@attrs.frozen
class _Timing(Consumer):
    run: UnitRun

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        pass

    def finish(self) -> Floats:
        return self.run.last_times - self.run.t0


@attrs.frozen
class _Trial(Goal):
    """Gives what `Averaging` does, and then the totals behind the weights."""

    goal: Averaging

    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> Consumer:
        reading = self.goal.consumer(run, first_path, expected_steps)
        return _Trying(reading.measuring, reading.weighing)


class _Trying(Reading):
    def finish(self) -> list[Bounds]:
        return [*super().finish(), Bounds.exact(self.weighing.totals)]
