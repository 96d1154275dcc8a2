"""Reducing discounted payoffs where the paths are drawn, alike however a run is split.

Paths are taken in groups whose size does not depend on the workers. The payoff is called on each
group, and the groups' moments are merged in a fixed binary tree.
"""

import contextlib
import functools
import math
import operator
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from stochproc.controls.control import Control
from stochproc.functionals.applying import apply as apply_functionals
from stochproc.functionals.run import Run
from stochproc.results.estimate import Moments
from stochproc.results.intervals import Bounds, apply
from stochproc.running.arguments import Options
from stochproc.running.jobs import Job
from stochproc.running.loop import run_batches
from stochproc.running.measuring import read_functionals
from stochproc.running.payoffs import Payoff
from stochproc.running.progress import Bar, Monitor
from stochproc.running.workers import Task, share_out
from stochproc.steppers.inputs import PathInputs, select

# The steps in a group: enough that Python's share is small, and few enough to share among workers.
_LEAST_STEPS, _MOST_STEPS, _FEWEST_GROUPS = 2**15, 2**20, 16
# A group holds at most this many of the payoff's arguments and results.
_MOST_NUMBERS = 2**17

_Tree = dict[tuple[int, int], Moments]
"""Merged groups, by the first of their paths and the number of paths that they have room for."""


def read_columns(job: Job, inputs: PathInputs, monitor: Monitor) -> list[Bounds]:
    """Run some paths. Return their discount factors, if any, and then the payoff's arguments."""
    batches = run_batches(job, inputs, monitor, read_functionals)
    columns = [[Bounds(x.value, x.lower, x.upper) for x in batch] for batch in batches]
    return columns[0] if len(columns) == 1 else [_stacked(x) for x in zip(*columns, strict=True)]


def _stacked(pieces: tuple[Bounds, ...]) -> Bounds:
    value = np.concatenate([x.value for x in pieces])
    if all(x.is_exact for x in pieces):
        return Bounds.exact(value)
    lower, upper = [x.lower for x in pieces], [x.upper for x in pieces]
    return Bounds(value, np.concatenate(lower), np.concatenate(upper))


def payoff_of(inputs: PathInputs, is_exact: bool) -> Payoff:
    """Return the payoff of some paths."""
    return Payoff(inputs.payoff, [type(f).__name__ for f in inputs.functionals], is_exact)


def worth(inputs: PathInputs, columns: list[Bounds], is_exact: bool) -> Bounds:
    """Return the discounted payoff of some paths, from what `read_columns` gave."""
    payoff = payoff_of(inputs, is_exact)
    if inputs.discount is None:
        return payoff(columns, inputs.paths)
    weights, *arguments = columns
    paid = payoff(arguments, inputs.paths)
    if paid.value.ndim > 1:
        weights = weights.each(lambda part: part[:, None])
    with np.errstate(all="ignore"):
        value = paid.value * weights.value
        if not np.isfinite(value).all():
            is_unknown = np.isinf(weights.value) & (paid.value != 0)
            is_unknown |= np.isinf(paid.value) & (weights.value <= 0)
            for row in np.argwhere(is_unknown)[:1, 0]:
                path = payoff.describe(arguments, row, inputs.paths)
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


def row_width(trial: Run) -> int:
    """Return how many numbers the payoff takes and gives, as far as a path with no steps tells."""
    width = 1
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        read = apply_functionals(trial.inputs.functionals, trial, ())
        arguments = [Bounds(x.value, x.lower, x.upper) for x in read]
        width = sum(x.value[0].size for x in arguments)
        width += payoff_of(trial.inputs, trial.is_exact)(arguments, range(1)).value[0].size
    return width


def average(
    jobs: Iterable[tuple[Job, PathInputs]],
    n_paths: int,
    options: Options,
    width: int,
    bar: Bar | None = None,
) -> Moments:
    """Return the moments of the discounted payoff over the paths of some jobs."""
    trees: dict[int, _Tree] = {}
    most_numbers = min(_MOST_NUMBERS, (options.max_bytes or math.inf) / 8)
    if options.max_bytes is not None and width > options.max_bytes / 8:
        raise ValueError(
            f"The payoff takes and gives {8 * width:.3g} bytes for one path, over the limit "
            f"max_bytes={options.max_bytes:.3g}. Pass fewer times or columns, or raise max_bytes."
        )

    def grained() -> Iterator[tuple[Job, PathInputs]]:
        for job, inputs in jobs:
            size = max(inputs.n_paths / _FEWEST_GROUPS, _LEAST_STEPS / job.path_cost)
            size = min(size, _MOST_STEPS / job.path_cost, most_numbers / width)
            yield attrs.evolve(job, grain=2 ** int(math.log2(max(size, 1)))), inputs

    def collect(task: Task, branches: _Tree) -> None:
        for place, moments in branches.items():
            _graft(trees.setdefault(task.number, {}), *place, moments)

    share_out(grained(), n_paths, options, _reduce, collect, bar)
    in_order = (trees[k][place] for k in sorted(trees) for place in sorted(trees[k]))
    return functools.reduce(_merged, in_order)


def _reduce(task: Task, monitor: Monitor) -> _Tree:
    """Run a task in groups of the job's grain."""
    job, size, is_exact = task.job, task.job.grain, task.job.schedule.first.is_passage
    tree, stride = _Tree(), max(job.batch_size // size, 1) * size
    for first in range(0, task.inputs.n_paths, stride):
        inputs = select(task.inputs, slice(first, first + stride))
        columns = read_columns(job, inputs, monitor)
        for row in range(0, inputs.n_paths, size):
            rows = slice(row, row + size)
            group = [x.each(operator.itemgetter(rows)) for x in columns]
            paid = _averaged(select(inputs, rows), group, is_exact)
            with np.errstate(all="ignore"):
                moments = Moments.of(paid.value, paid.lower, paid.upper)
            _graft(tree, task.first + first + row, size, moments)
    return tree


def _averaged(inputs: PathInputs, columns: list[Bounds], is_exact: bool) -> Bounds:
    """Return the discounted payoff. With a control, each path has a row with it and one without."""
    if not isinstance(inputs.functionals[-1], Control):
        return worth(inputs, columns, is_exact)
    plain = attrs.evolve(inputs, functionals=inputs.functionals[:-1])
    paid, control = worth(plain, columns[:-1], is_exact).value, columns[-1].value
    if paid.size != control.size:
        raise ValueError("The payoff changes its shape; give every path a row of one shape.")
    return Bounds.exact(np.stack([paid - control.reshape(paid.shape), paid], axis=1))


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
