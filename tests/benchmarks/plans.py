"""The cheapest run with which a method reaches a root-mean-square error."""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from tests.reference import scaled

# Each number of steps is studied for about this long, in rounds of `ROUND` paths.
STUDY_MILLISECONDS, ROUND = 1000, 2**15
# A long run is timed in part and scaled up. The part is long enough to hide the cost of a call.
TIMED_SECONDS, FEWEST_TIMED_PATHS, MOST_TIMED_STEPS = 0.2, 4096, 1024
# A correct method misses its reference value by this many standard errors once in 1.7 million runs.
ALARM = 5
N_SEEDS = 3


class Plan(NamedTuple):
    n_paths: int
    n_steps: int | None
    part: Callable
    """The run, or a part of it, to time."""
    scale: float
    """The whole run's time over the part's."""


class Study(NamedTuple):
    bias: float
    stderr: float
    variance: float
    seconds: float
    """For each path."""


def study(moments, truth):
    """Measure `moments(n_paths, rng)`, which returns a mean and a variance."""
    rng, rounds = np.random.default_rng(0), []
    moments(100, rng)
    began = time.process_time()
    while not rounds or time.process_time() - began < scaled(STUDY_MILLISECONDS) / 1000:
        rounds.append(moments(ROUND, rng))
    n_paths, (mean, variance) = ROUND * len(rounds), np.mean(rounds, axis=0)
    seconds = (time.process_time() - began) / n_paths
    return Study(mean - truth, math.sqrt(variance / n_paths), variance, seconds)


def _timed_paths(n_paths, seconds_each):
    return min(n_paths, max(FEWEST_TIMED_PATHS, round(TIMED_SECONDS / seconds_each)))


class Exact(NamedTuple):
    """A plain mean with no bias."""

    estimate: Callable
    """Takes `n_paths` and `rng`, and returns an `Estimate`."""

    def moments(self, n_paths, rng):
        estimate = self.estimate(n_paths=n_paths, rng=rng, controls=False)
        return estimate.value, estimate.stderr**2 * n_paths

    def plans(self, truth, errors):
        found = study(self.moments, truth)
        if abs(found.bias) > ALARM * found.stderr:
            raise AssertionError(f"An exact method misses the reference value {truth}: {found}")
        for error in errors:
            n_paths = math.ceil(found.variance / error**2)
            timed = _timed_paths(n_paths, found.seconds)
            yield Plan(n_paths, None, partial(self.moments, timed, 0), n_paths / timed)


class Controlled(NamedTuple):
    """`expect` as it comes, with its pilot. Its time depends on the seed, so several are run."""

    estimate: Callable

    def run(self, truth, error):
        limit = {"max_paths": 10**8}  # A control that fails is refused, and not waited for.
        estimates = [self.estimate(stderr=error, **limit, rng=seed) for seed in range(N_SEEDS)]
        if any(abs(each.value - truth) > ALARM * each.stderr for each in estimates):
            raise AssertionError(f"A control misses the reference value {truth}: {estimates}")
        return estimates

    def plans(self, truth, errors):
        for error in errors:
            yield Plan(0, None, partial(self.run, truth, error), 1 / N_SEEDS)


class Grid(NamedTuple):
    """A simulator whose bias falls with its number of steps."""

    draw: Callable
    """Takes the number of paths, the number of steps and a generator, and returns samples."""
    ladder: tuple[int, ...]
    """Numbers of steps that are few enough for the bias to be seen."""
    terms: Callable
    """The leading terms of the bias, up to their factors, for an array of numbers of steps."""

    def moments(self, n_steps, n_paths, rng):
        samples = self.draw(n_paths, n_steps, rng)
        return samples.mean(), samples.var()

    def plans(self, truth, errors):
        found = [study(partial(self.moments, n_steps), truth) for n_steps in self.ladder]
        biases, stderrs, variances, seconds = np.transpose(found)
        ladder = np.array(self.ladder, float)
        design = np.transpose(self.terms(ladder) / stderrs)
        factors = np.linalg.lstsq(design, biases / stderrs, rcond=None)[0]
        steps = np.unique(np.geomspace(ladder[0], 1e12, 1200).round())
        # Nobody could know where the bias changes sign, so it counts as the worst from there on.
        bias = np.maximum.accumulate(np.abs(factors @ self.terms(steps))[::-1])[::-1]
        cost = np.interp(steps, ladder, seconds) * np.maximum(steps / ladder[-1], 1)
        for error in errors:
            can = bias < error
            paths = np.interp(steps[can], ladder, variances) / (error**2 - bias[can] ** 2)
            best = np.argmin(paths * cost[can])
            n_paths, n_steps = math.ceil(paths[best]), int(steps[can][best])
            timed, timed_steps = (
                _timed_paths(n_paths, cost[can][best]),
                min(n_steps, MOST_TIMED_STEPS),
            )
            part = partial(self.moments, timed_steps, timed, np.random.default_rng(0))
            yield Plan(n_paths, n_steps, part, n_paths / timed * n_steps / timed_steps)


class Solver(NamedTuple):
    """A method with no noise. It gets the coarsest of its grids that is close enough, if any is."""

    solve: Callable
    ladder: tuple[int, ...]

    def plans(self, truth, errors):
        solve = cache(self.solve)
        for error in errors:
            n_steps = next((n for n in self.ladder if abs(solve(n) - truth) < error), None)
            yield n_steps and Plan(0, n_steps, partial(self.solve, n_steps), 1.0)
