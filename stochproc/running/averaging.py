"""Reducing discounted payoffs where the paths are drawn, alike however a run is split.

Paths are taken in groups whose size does not depend on the workers. The payoff is called on each
group, and the groups' moments are merged in a fixed binary tree.
"""

import contextlib
import functools
import math
import operator
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun
from stochproc.results.estimate import Moments
from stochproc.results.intervals import Bounds, apply
from stochproc.running.discounting import Discount
from stochproc.running.job import Consumer, Goal, Job
from stochproc.running.loop import run_paths
from stochproc.running.measuring import Measuring
from stochproc.running.options import Request
from stochproc.running.payoffs import Payoff
from stochproc.running.progress import Bar, Monitor
from stochproc.running.workers import path_cost, share_out
from stochproc.steppers.batch import Batch
from stochproc.support.arrays import Floats, Indices

# The steps in a group: enough that Python's share is small, and few enough to share among workers.
_LEAST_STEPS, _MOST_STEPS, _FEWEST_GROUPS = 2**15, 2**20, 16
# A group holds at most this many of the payoff's arguments and results.
_MOST_NUMBERS = 2**17

_Tree = dict[tuple[int, int], Moments]
"""Merged groups, by the first of their paths and the number of paths that they have room for."""


@attrs.frozen(eq=False)
class Averaging(Goal):
    """Gives the payoff's arguments for each batch, and then any weights, as a list of `Bounds`."""

    payoff: Payoff
    discount: Discount | None
    of: Measuring

    @property
    def widest_batch(self) -> int:  # type: ignore[override]
        return self.of.widest_batch

    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> "Reading":
        weighing = None if self.discount is None else self.discount.consumer(run, first_path)
        return Reading(self.of.consumer(run, first_path, expected_steps), weighing)

    def worth(self, columns: list[Bounds], first_path: int) -> Bounds:
        """Return the discounted payoff of some paths."""
        if self.discount is None:
            return self.payoff(columns, first_path)
        *inputs, weights = columns
        paid = self.payoff(inputs, first_path)
        if paid.value.ndim > 1:
            weights = weights.each(lambda part: part[:, None])
        with np.errstate(all="ignore"):
            value = paid.value * weights.value
            if not np.isfinite(value).all():
                is_unknown = np.isinf(weights.value) & (paid.value != 0)
                is_unknown |= np.isinf(paid.value) & (weights.value <= 0)
                for row in np.argwhere(is_unknown)[:1, 0]:
                    path = self.payoff.describe(inputs, row, first_path)
                    raise ValueError(_unknown_worth(path, weights.value.flat[row]))
                value[paid.value == 0] = 0
            if paid.is_exact and weights.is_exact:
                return Bounds.exact(value)
            weights = attrs.evolve(weights, value=np.nan_to_num(weights.value, posinf=0))
            return apply(np.multiply, paid, weights)


def _unknown_worth(path: str, weight: float) -> str:
    cause = f"The payoff is infinite and the discount factor is {weight:g}"
    if math.isinf(weight):
        cause = "The discount factor overflows, or has no known limit as the path never stops,"
    return (
        f"{cause} for {path}. Pass an earlier t_end, or make the payoff 0 for such a path: one "
        "that meets no level has an infinite PassageTime()."
    )


@attrs.frozen
class Reading(Consumer):
    """Reads the functionals and the discount from the same blocks."""

    measuring: Consumer
    weighing: Any

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        self.measuring.add(rows, block, batch)
        if self.weighing is not None:
            self.weighing.add(rows, block, batch)

    def finish(self) -> list[Bounds]:
        columns = [Bounds(x.value, x.lower, x.upper) for x in self.measuring.finish()]
        return columns if self.weighing is None else [*columns, self.weighing.finish()]


def joined(parts: list[list[Bounds]]) -> list[Bounds]:
    """Put the rows of some batches together."""
    return parts[0] if len(parts) == 1 else [_stacked(each) for each in zip(*parts, strict=True)]


def _stacked(pieces: tuple[Bounds, ...]) -> Bounds:
    value = np.concatenate([x.value for x in pieces])
    if all(x.is_exact for x in pieces):
        return Bounds.exact(value)
    lower, upper = [x.lower for x in pieces], [x.upper for x in pieces]
    return Bounds(value, np.concatenate(lower), np.concatenate(upper))


def row_width(goal: Averaging, trial: UnitRun) -> int:
    """Return how many numbers the payoff takes and gives, as far as a path with no steps tells."""
    width = 1
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        inputs = Reading(goal.of.consumer(trial, 0, 0.0), None).finish()
        width = sum(x.value[0].size for x in inputs)
        width += goal.payoff(inputs, 0).value[0].size
    return width


def average(job: Job, request: Request, width: int, bar: Bar | None = None) -> Moments:
    """Return the moments of the discounted payoff over the paths of a request."""
    cost, tree = path_cost(job), _Tree()
    size = max(request.n_paths / _FEWEST_GROUPS, _LEAST_STEPS / cost)
    size = min(size, _MOST_STEPS / cost, _MOST_NUMBERS / width)
    size = 2 ** int(math.log2(max(size, 1)))

    def collect(first: int, branches: _Tree) -> None:
        for place, moments in branches.items():
            _graft(tree, *place, moments)

    work = functools.partial(_reduce, request.first_path, size)
    share_out(job, request, collect, work=work, grain=size, shared_bar=bar)
    return functools.reduce(_merged, (tree[place] for place in sorted(tree)))


def _reduce(
    origin: int, size: int, job: Any, x0: Floats, first_path: int, n_paths: int, monitor: Monitor
) -> _Tree:
    """Run a task in groups of `size`, which are counted from the path `origin`."""
    tree, stride = _Tree(), max(job.batch_size // size, 1) * size
    for first in range(0, n_paths, stride):
        n, path = min(stride, n_paths - first), first_path + first
        columns = joined(run_paths(job, x0[first : first + n] if x0.ndim else x0, path, n, monitor))
        for row in range(0, n, size):
            rows = operator.itemgetter(slice(row, row + size))
            worth = job.goal.worth([x.each(rows) for x in columns], path + row)
            with np.errstate(all="ignore"):
                moments = Moments.of(worth.value, worth.lower, worth.upper)
            _graft(tree, path + row - origin, size, moments)
    return tree


def _graft(tree: _Tree, first: int, size: int, moments: Moments) -> None:
    """Add a branch, and merge it with its sibling for as long as that is there."""
    while (sibling := tree.pop((first ^ size, size), None)) is not None:
        moments = _merged(sibling, moments) if first & size else _merged(moments, sibling)
        first, size = first & ~size, 2 * size
    tree[first, size] = moments


def _merged(first: Moments, second: Moments) -> Moments:
    try:
        return first.merged(second)
    except ValueError as error:
        raise ValueError(f"The payoff changes its shape. {error}") from None
