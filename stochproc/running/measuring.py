"""Runs that keep only functionals. Dates and first passages are such runs."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator

import attrs
import numpy as np

from stochproc.functionals.applying import apply, first_state, readers
from stochproc.functionals.base import Functional
from stochproc.functionals.block import Block
from stochproc.functionals.discount import poisson_weights
from stochproc.functionals.points import Outcome, PassageTime, Terminal
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.passages import Passages
from stochproc.running import endless
from stochproc.running.arguments import Options
from stochproc.running.jobs import WIDEST_BATCH, Groups, Job, job_for
from stochproc.running.loop import run_batches
from stochproc.running.outcomes import start_run
from stochproc.running.parts import Parts
from stochproc.running.progress import Monitor
from stochproc.running.schedule import Schedule
from stochproc.running.workers import Task, share_out
from stochproc.steppers.inputs import PathInputs, greatest, least, select
from stochproc.support.arrays import Floats, every
from stochproc.support.checks import instance

# The states of a batch's functionals stay within this size, unless the batch would be too narrow.
_STATE_BYTES, _NARROWEST_BATCH = 2**21, 16


def listed(name: str, functionals: object) -> tuple[tuple[Functional, ...], bool]:
    """Return a functional or several as a tuple, and whether several were given."""
    is_list = isinstance(functionals, Iterable) and not isinstance(functionals, str)
    chosen = list(functionals) if isinstance(functionals, Iterable) and is_list else [functionals]
    if not chosen:
        raise ValueError(f"{name} is empty; pass at least one, such as Terminal().")
    return tuple(instance("functional", each, Functional) for each in chosen), is_list


def measure_paths(groups: Groups, inputs: PathInputs, options: Options) -> list[list[Floats]]:
    """Simulate paths. Return each functional's values, with their two bounds unless exact."""
    n_paths, origin = inputs.n_paths, inputs.paths[0]
    if groups.is_exact and any(map(poisson_weights, inputs.functionals)):
        raise ValueError(
            "With no tolerance, the DiscountFactor of a function is right only in the mean, so "
            "only expect takes it. Use that, or pass tol or rtol for each path's own factor."
        )
    sizes = [0] * len(inputs.functionals)
    if n_paths > _NARROWEST_BATCH or options.max_bytes is not None or options.executor is not None:
        sizes = state_bytes(trial := trial_run(*groups.group(0, inputs)))
        results = zip(trial.inputs.functionals, sizes, strict=True)
        _check_size(options, n_paths, n_paths * sum(_result_bytes(*x, trial) for x in results))
    tables: list[list[Floats]] = [[] for _ in sizes]

    def collect(task: Task, batches: list[list[Enclosure]]) -> None:
        first = 0
        for batch in batches:
            paths = task.inputs.paths[first : (first := first + len(batch[0]))]
            is_range = isinstance(paths, range)
            rows = (
                slice(paths[0] - origin, paths[-1] + 1 - origin)
                if is_range
                else np.subtract(paths, origin)
            )
            for table, enclosure in zip(tables, batch, strict=True):
                arrays = _distinct(enclosure)
                while len(table) < len(arrays):
                    n_held = sum(array.nbytes for arrays in tables for array in arrays)
                    _check_size(options, n_paths, n_held + n_paths * arrays[0][:1].nbytes)
                    shape = n_paths, *arrays[0].shape[1:]
                    table.append(table[0].copy() if table else np.empty(shape))
                for k, array in enumerate(table):
                    array[rows] = arrays[k % len(arrays)]

    jobs = narrow_jobs(groups(inputs), options, sum(sizes))
    share_out(jobs, n_paths, options, _measure_task, collect)
    return tables


def read_functionals(run: Run, blocks: Iterator[Block]) -> list[Enclosure]:
    """Return a batch's discount factors, if it has any, and then its functionals."""
    return apply(readers(run.inputs), run, blocks)


def _measure_task(task: Task, monitor: Monitor) -> list[list[Enclosure]]:
    return run_batches(task.job, task.inputs, monitor, read_functionals)


def trial_run(schedule: Schedule, inputs: PathInputs) -> Run:
    """Return one path that has not moved. It finds mistakes at once, and tells how much room a
    path takes."""
    return start_run(schedule, select(inputs, slice(1)))


def state_bytes(trial: Run) -> list[int]:
    """Return the size of one path's state, for each functional."""
    return [first_state(functional, trial).nbytes for functional in readers(trial.inputs)]


def narrow_jobs(
    groups: Iterable[tuple[Schedule, PathInputs]], options: Options, n_bytes: int
) -> Iterator[tuple[Job, PathInputs]]:
    """Yield jobs whose batches hold few enough states of this size."""
    widest = min(WIDEST_BATCH, max(_STATE_BYTES // max(n_bytes, 1), _NARROWEST_BATCH))
    if options.max_bytes is not None:
        widest = int(max(min(widest, options.max_bytes / max(n_bytes, 1)), 1))
    for schedule, inputs in groups:
        job = job_for(schedule, inputs, options)
        yield job if widest == job.widest_batch else attrs.evolve(job, widest_batch=widest), inputs


def enclosure_of(table: list[Floats], options: Options) -> Enclosure:
    """Return one result of `measure_paths` as an enclosure."""
    value, lower, upper = table * (3 // len(table))
    return Enclosure(value=value, lower=lower, upper=upper, seed=options.seed)


@attrs.frozen
class _Side(Outcome):
    def finish(self, state: Floats, run: Run) -> Enclosure:
        side = run.side.astype(float)
        return Enclosure(value=side, lower=side, upper=side)


def find_passages(parts: Parts, inputs: PathInputs, options: Options) -> Passages:
    """Run each path to a level or to the horizon."""
    inputs = attrs.evolve(inputs, functionals=(_Side(), PassageTime(), Terminal()))
    groups, span = Groups(parts, inputs, is_exact=True), (least(inputs.t0), greatest(inputs.t_end))
    schedule, entries = groups.group(0, inputs)
    if len(groups) == 1 and not endless.can_stop(schedule.first):
        side = start_run(schedule, entries).side.astype(np.int64)
        if not every(side):
            times = np.where(side != 0, inputs.t0, math.inf)
            return Passages(side=side, times=times, seed=options.seed, values=None, span=span)
    (sides,), (times,), (values,) = measure_paths(groups, inputs, options)
    side = sides.view(np.int64)
    side[:] = sides  # In place, so that memory stays that of the results.
    return Passages(side=side, times=times, seed=options.seed, values=values, span=span)


def _distinct(enclosure: Enclosure) -> list[Floats]:
    is_exact = enclosure.value is enclosure.lower is enclosure.upper
    return [enclosure.value] if is_exact else [enclosure.value, enclosure.lower, enclosure.upper]


def _result_bytes(functional: Functional, n_bytes: int, trial: Run) -> int:
    """Return the size of one path's result, as far as a path with no steps tells it."""
    if n_bytes > _NARROWEST_BATCH * trial.final.itemsize:
        with contextlib.suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return sum(array.nbytes for array in _distinct(apply([functional], trial, ())[0]))
    return trial.final.nbytes


def _check_size(options: Options, n_paths: int, n_bytes: int) -> None:
    if n_bytes > (limit := options.byte_limit(n_bytes)):
        raise ValueError(
            f"The results for {n_paths:,} paths would take {n_bytes:.3g} bytes, over the limit "
            f"max_bytes={limit:.3g}. Use expect, which keeps only averages; or cut the run into "
            "pieces with n_paths and first_path; or raise max_bytes."
        )
