"""The arguments that every run takes, checked and sorted into its inputs and its options."""

import contextlib
import itertools
import math
import os
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.signatures import Formula
from stochproc.compiled.streams import Seed, resolve_seed
from stochproc.functionals.run import check_times
from stochproc.processes.base import Process
from stochproc.processes.jumps import JumpDiffusion
from stochproc.processes.parameters import limits_of
from stochproc.processes.per_path import (
    FOR_TIME,
    PerPath,
    at_row,
    columns,
    common_length,
    is_factory,
    number_or_column,
    warn_if_dated,
)
from stochproc.running.memory import usable_bytes
from stochproc.steppers.inputs import Level, Numbers, PathInputs, greatest, least
from stochproc.support.arrays import Indices, Mask, some
from stochproc.support.checks import instance, real, reals, shown, whole
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour

MAX_STEPS = 10**10
MAX_PASSAGE_STEPS = 10**8
MOST_PATHS = 2**62

NumbersOrFunction = ArrayLike | Formula | None
"""What a user may pass as a level or a discount."""

Given = dict[str, Any]
"""The arguments of a call by name, as its user passed them."""


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """How the work on some paths may be done."""

    rng: object = 0
    workers: int = 1
    executor: Executor | None = None
    progress: bool | None = False
    max_steps: float = MAX_STEPS
    max_bytes: float | None = None
    _seeds: list[Seed] = attrs.field(factory=list)

    @property
    def seed(self) -> Seed:
        """A generator is advanced when this is first read, so a mistake does not use it up."""
        if not self._seeds:
            self._seeds.append(resolve_seed(self.rng))
        return self._seeds[0]

    def byte_limit(self, n_bytes: float) -> float:
        """Return the limit that a result of about this size is held to."""
        return usable_bytes(n_bytes) if self.max_bytes is None else self.max_bytes


def checked_model(process: object) -> dict[str, Any]:
    """Check the argument `process`, and return the members of `PathInputs` that it gives."""
    if isinstance(process, JumpDiffusion):
        return checked_model(process.process) | {"jumps": process.jumps}
    if isinstance(process, PerPath) and is_factory(process):
        kind = process.function
        is_builtin = isinstance(kind, type) and limits_of(kind) and "stochproc." in kind.__module__
        if is_builtin or not columns("process", process):  # It takes the arrays itself.
            return checked_model(process())
        instance("What the PerPath makes", at_row(process, 0), Process)
        return {"process": process}
    return {"process": instance("process", process, Process)}


def checked_inputs(given: Given, *, goes_round: bool = False, **members: Any) -> PathInputs:
    """Check a call's starts, times, levels and number of paths. Other `members` are sound.

    If it `goes_round` the rows, the number of paths may be a multiple of theirs.
    """
    members["x0"] = checked_starts(given["x0"])
    members["t0"] = number_or_column("t0", given["t0"])
    members["t_end"] = number_or_column("t_end", given["t_end"], finite=False)
    members["lower"] = _level("lower", given["lower"], -math.inf)
    members["upper"] = _level("upper", given["upper"], math.inf)
    found = {name: inside for name, value in members.items() if (inside := columns(name, value))}
    named = {key: column for inside in found.values() for key, column in inside.items()}
    n_rows = (common_length(named) or 1) if named else 1
    _check_span(members, given)
    stops = np.empty(0) if given["stops"] is None else reals("stops", given["stops"])
    if stops.ndim > 1:
        raise ValueError(f"stops has shape {stops.shape}; pass a 1-D array of times.")
    check_times("stops", stops, least(members["t0"]), greatest(members["t_end"]))
    n_paths = n_rows if given["n_paths"] is None else whole("n_paths", given["n_paths"], at_least=1)
    if found and (n_paths % n_rows if goes_round else n_paths != n_rows):
        fix = ", or a multiple of that as n_paths" if goes_round else ", as np.repeat can"
        raise ValueError(
            f"{next(iter(named))} has {n_rows} entries, but n_paths is {n_paths}; pass one number, "
            f"or one for each path{fix}. {FOR_TIME}"
        )
    first = whole("first_path", given["first_path"], at_least=0)
    if first + n_paths > MOST_PATHS:
        raise ValueError(
            f"first_path is {first} and n_paths is {n_paths}; keep their sum below 2**62."
        )
    paths = range(first, first + n_paths)
    return PathInputs(
        paths=paths, stops=stops.flatten(), varying=tuple(found), n_rows=n_rows, **members
    )


def checked_options(given: Given) -> Options:
    """Check the rest of a call's keywords."""
    workers, executor, progress = given["workers"], given["executor"], given["progress"]
    if not (progress is None or isinstance(progress, bool | np.bool_)):
        raise TypeError(f"progress is {shown(progress)}; pass True, False or None.")
    if (max_bytes := given["max_bytes"]) is not None:
        max_bytes = real("max_bytes", max_bytes, above=0, finite=False)
    return Options(
        rng=given["rng"],
        workers=_count_cores() if workers is None else whole("workers", workers, at_least=1),
        executor=None if executor is None else _check_executor(executor),
        progress=None if progress is None else bool(progress),
        max_steps=real("max_steps", given["max_steps"], at_least=1, finite=False),
        max_bytes=max_bytes,
    )


def _level(name: str, level: Any, absent: float) -> Level:
    if level is None or callable(level):
        return absent if level is None else level
    warn_if_dated(name, level)
    return number_or_column(name, level, finite=False)


def _check_span(members: dict[str, Any], given: Given) -> None:
    t0, t_end, lower, upper = (members[name] for name in ("t0", "t_end", "lower", "upper"))
    if fault := _first_fault(t_end <= t0):
        row, place = fault
        raise ValueError(
            f"t_end is {at_row(t_end, row)}, and t0 is {at_row(t0, row)}{place}; pass a t_end "
            "later than t0."
        )
    is_fixed = not (callable(lower) or callable(upper))
    if is_fixed and (fault := _first_fault(lower >= upper)):
        row, place = fault
        low, high = (at_row(members[n], row) if place else given[n] for n in ("lower", "upper"))
        raise ValueError(f"lower is {low} and upper is {high}{place}; pass lower < upper.")
    has_none = given["lower"] is None and given["upper"] is None
    if has_none and (fault := _first_fault(t_end - t0 == math.inf)):
        row, place = fault
        raise ValueError(
            f"t_end is {at_row(t_end, row)}{place}; pass a finite time, or a level as lower or "
            "upper to stop the paths."
        )


def _first_fault(is_faulty: Mask | bool) -> tuple[int, str] | None:
    """Return the first row that is at fault, if any, and the words that name it."""
    if isinstance(is_faulty, bool):
        return (0, "") if is_faulty else None
    return (int(is_faulty.argmax()), f" in row {is_faulty.argmax()}") if some(is_faulty) else None


def checked_starts(x0: object) -> Numbers:
    """Return `x0` as a number, or as an array with one for each path."""
    if type(x0) is not float:
        with contextlib.suppress(ValueError):  # A bad entry is named below, with its row.
            reals("x0", x0)
    return number_or_column("x0", x0)


def check_starts(chart: Chart, x0: Numbers, rows: Indices | None = None) -> None:
    """Refuse a start from which no path can go. `rows` are those of the entries in the call."""
    lower, upper = chart.ends
    # Near dimension 2, a path gets away from even the least distance with a fair chance.
    is_delicate = [
        1.5 < e.dimension < 2 and e.behaviour is not Behaviour.REFLECTING for e in chart.ends
    ]
    if lower.x < least(x0) and greatest(x0) < upper.x and not any(is_delicate):
        return
    starts = np.atleast_1d(x0)

    def refusal(is_faulty: Mask, words: str) -> ValueError:
        k = int(is_faulty.argmax())
        if not np.ndim(x0):
            return ValueError(f"x0 is {starts[k]}, {words}.")
        row = k if rows is None else rows[k]
        return ValueError(f"x0 holds {starts[k]}, {words}. This is in row {row}.")

    is_outside = (starts < lower.x) | (starts > upper.x)
    for end in chart.ends:
        if math.isinf(end.z) and math.isfinite(end.x):
            is_outside |= starts == end.x
    if some(is_outside):
        fix = f"pass a state between {lower.x:g} and {upper.x:g}"
        raise refusal(is_outside, f"outside the domain of {chart.name}; {fix}")
    for end in itertools.compress(chart.ends, is_delicate):
        if (inside := starts[starts != end.x]).size:
            nearest = inside[np.abs(inside - end.x).argmin()]
            if chart.forward(nearest) == end.z:
                cause = f"which rounds onto the end of {chart.name} at {end.x:g}"
                raise refusal(starts == nearest, f"{cause}; start farther from it")


def _check_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor") and not isinstance(executor, type):  # A Dask client.
        executor = executor.get_executor()
    if not isinstance(executor, Executor | type):
        raise TypeError(
            f"executor is {shown(executor)}; pass a concurrent.futures.Executor or a Dask Client. "
            "For threads, pass workers instead."
        )
    return instance("executor", executor, Executor)


def _count_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
