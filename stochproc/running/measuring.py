"""Runs that keep only functionals."""

import contextlib
import warnings
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun, check_times
from stochproc.functionals.tally import Tally
from stochproc.results.enclosure import Enclosure
from stochproc.running.itinerary import Itinerary
from stochproc.running.job import Consumer, Goal, plan_job, start_run
from stochproc.running.options import Request, Span
from stochproc.running.workers import share_out
from stochproc.steppers.batch import Batch
from stochproc.support.arrays import Floats, Indices
from stochproc.support.checks import instance, shown

# The states of a batch's functionals stay within this size, unless the batch would be too narrow.
_STATE_BYTES, _NARROWEST_BATCH = 2**21, 16


def listed(name: str, functionals: Any) -> tuple[list[Functional], bool]:
    """Return a functional or several as a list, and whether several were given."""
    is_list = isinstance(functionals, Iterable) and not isinstance(functionals, str)
    chosen = list(functionals) if is_list else [functionals]
    if not chosen:
        raise ValueError(f"{name} is empty; pass at least one, such as Terminal().")
    return [instance("functional", functional, Functional) for functional in chosen], is_list


def needs_of(functionals: list[Functional], span: Span) -> Needs:
    """Return what some functionals need together, in a run with no tolerance."""
    each = []
    for functional in functionals:
        name, needs = type(functional).__name__, functional.exact_needs(span.t0, span.t_end)
        if needs is None:
            raise ValueError(
                f"{name} needs a tolerance, and there is none; pass tol or rtol. With none, a "
                "functional must be exact, as Terminal, ValuesAt, Maximum, Minimum and PassageTime "
                "are."
            )
        if not isinstance(needs, Needs):
            raise TypeError(f"{name}.exact_needs returned {shown(needs)}; return Needs or None.")
        check_times(f"{name}'s list of stops", needs.stops, span.t0, span.t_end)
        each.append(needs)
    return Needs(
        stops=np.concatenate([needs.stops for needs in each]),
        minimum=any(needs.minimum for needs in each),
        maximum=any(needs.maximum for needs in each),
    )


def measure_paths(
    itinerary: Itinerary, request: Request, functionals: list[Functional]
) -> list[list[Floats]]:
    """Simulate paths. Return each functional's values, with their two bounds unless exact."""
    n_paths = request.n_paths
    # A trial start finds a functional's mistakes at once, and tells how much room it takes.
    trial = start_run(itinerary, request.x0.ravel()[:1], 1)
    tallies = [Tally(functional, trial) for functional in functionals]
    n_bytes = n_paths * sum(_result_bytes(tally, trial) for tally in tallies)
    _check_size(request, n_bytes)
    job = plan_job(itinerary, request, Measuring(functionals, widest_batch(tallies)))
    tables: list[list[Floats]] = [[] for _ in functionals]

    def collect(first: int, parts: list[list[Enclosure]]) -> None:
        for part in parts:
            rows = slice(first, first := first + len(part[0]))
            for table, enclosure in zip(tables, part, strict=True):
                arrays = _distinct(enclosure)
                while len(table) < len(arrays):
                    n_held = sum(array.nbytes for arrays in tables for array in arrays)
                    _check_size(request, n_held + n_paths * arrays[0][:1].nbytes)
                    shape = n_paths, *arrays[0].shape[1:]
                    table.append(table[0].copy() if table else np.empty(shape))
                for k, array in enumerate(table):
                    array[rows] = arrays[k % len(arrays)]

    share_out(job, request, collect)
    return tables


def enclosure_of(table: list[Floats], request: Request) -> Enclosure:
    """Return one result of `measure_paths` as an enclosure."""
    value, lower, upper = table * (3 // len(table))
    return Enclosure(value=value, lower=lower, upper=upper, seed=request.seed)


def widest_batch(trials: list[Tally]) -> int:
    """Return how many paths may advance together, given the tallies of one."""
    n_bytes = max(sum(tally.n_bytes for tally in trials), 1)
    return min(Goal.widest_batch, max(_STATE_BYTES // n_bytes, _NARROWEST_BATCH))


def _distinct(enclosure: Enclosure) -> list[Floats]:
    is_exact = enclosure.value is enclosure.lower is enclosure.upper
    return [enclosure.value] if is_exact else [enclosure.value, enclosure.lower, enclosure.upper]


def _result_bytes(tally: Tally, trial: UnitRun) -> int:
    """Return the size of one path's result, as far as a path with no steps tells it."""
    if tally.n_bytes > _NARROWEST_BATCH * trial.final.itemsize:
        with contextlib.suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return sum(array.nbytes for array in _distinct(tally.enclosure()))
    return trial.final.nbytes


def _check_size(request: Request, n_bytes: int) -> None:
    if n_bytes > (limit := request.byte_limit(n_bytes)):
        raise ValueError(
            f"The results for {request.n_paths:,} paths would take {n_bytes:.3g} bytes, over the "
            f"limit max_bytes={limit:.3g}. Use expect, which keeps only averages; or cut the run "
            "into pieces with n_paths and first_path; or raise max_bytes."
        )


@attrs.frozen
class Measuring(Goal):
    """Gives a list of enclosures for each batch."""

    functionals: list[Functional]
    widest_batch: int = Goal.widest_batch

    def consumer(self, run: UnitRun, first_path: int, expected_steps: float) -> Consumer:
        return _Tallying([Tally(functional, run) for functional in self.functionals])


@attrs.frozen
class _Tallying(Consumer):
    tallies: list[Tally]

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        for tally in self.tallies:
            tally.add(rows, block)

    def finish(self) -> list[Enclosure]:
        return [tally.enclosure() for tally in self.tallies]
