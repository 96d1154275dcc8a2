"""The arguments that every run takes, and their checks."""

import math
import os
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from stochproc.compiled.streams import Seed, resolve_seed
from stochproc.functionals.run import check_times
from stochproc.running.memory import usable_bytes
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real, reals, shown, whole
from stochproc.timing.inputs import Level
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour

MAX_STEPS = 10**10
MAX_PASSAGE_STEPS = 10**8


@attrs.frozen(kw_only=True, eq=False)
class Span:
    """When and where paths run."""

    t0: float
    t_end: float
    lower: Level = -math.inf
    upper: Level = math.inf
    stops: Floats = attrs.field(factory=lambda: np.empty(0))

    @property
    def has_level(self) -> bool:
        return self.lower != -math.inf or self.upper != math.inf

    def sides_of(self, x: Floats) -> Any:
        """Return -1 or +1 for a state on or beyond a level that is a number, and otherwise 0."""
        lower = -math.inf if callable(self.lower) else self.lower
        return (x >= (math.inf if callable(self.upper) else self.upper)).astype(int) - (x <= lower)


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """Which paths are wanted, and how the work on them may be done."""

    x0: Floats
    """One number, or one for each path."""
    n_paths: int
    first_path: int
    rng: Any
    workers: int
    executor: Executor | None
    progress: bool | None
    max_steps: float
    max_bytes: float | None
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


def check_span(given: dict[str, Any]) -> Span:
    """Check a run's times and levels."""
    t0, t_end = real("t0", given["t0"]), real("t_end", given["t_end"], finite=False)
    if not t_end > t0:
        raise ValueError(f"t_end is {t_end}, and t0 is {t0}; pass a t_end later than t0.")
    lower, upper = (
        level if callable(level) else absent if level is None else real(name, level, finite=False)
        for name, absent in (("lower", -math.inf), ("upper", math.inf))
        for level in [given[name]]
    )
    if not (callable(lower) or callable(upper) or lower < upper):
        raise ValueError(
            f"lower is {given['lower']} and upper is {given['upper']}; pass lower < upper."
        )
    if math.isinf(t_end - t0) and given["lower"] is given["upper"] is None:
        raise ValueError(
            f"t_end is {t_end}; pass a finite time, or a level as lower or upper to stop the paths."
        )
    stops = np.empty(0) if given["stops"] is None else reals("stops", given["stops"])
    if stops.ndim > 1:
        raise ValueError(f"stops has shape {stops.shape}; pass a 1-D array of times.")
    check_times("stops", stops, t0, t_end)
    return Span(t0=t0, t_end=t_end, lower=lower, upper=upper, stops=stops.flatten())


def check_request(given: dict[str, Any]) -> Request:
    """Check the rest of a run's keywords."""
    starts = checked_starts(given["x0"])
    n_paths, workers, executor = given["n_paths"], given["workers"], given["executor"]
    progress, max_bytes = given["progress"], given["max_bytes"]
    n_paths = starts.size if n_paths is None else whole("n_paths", n_paths, at_least=1)
    if starts.ndim and n_paths != len(starts):
        raise ValueError(
            f"x0 has {len(starts)} entries, but n_paths is {n_paths}; pass one number, or one for "
            "each path."
        )
    first_path = whole("first_path", given["first_path"], at_least=0)
    if first_path + n_paths > 2**62:
        raise ValueError(
            f"first_path is {first_path} and n_paths is {n_paths}; keep their sum below 2**62."
        )
    if not (progress is None or isinstance(progress, bool | np.bool_)):
        raise TypeError(f"progress is {shown(progress)}; pass True, False or None.")
    if max_bytes is not None:
        max_bytes = real("max_bytes", max_bytes, above=0, finite=False)
    return Request(
        x0=starts,
        n_paths=n_paths,
        first_path=first_path,
        rng=given["rng"],
        workers=_count_cores() if workers is None else whole("workers", workers, at_least=1),
        executor=None if executor is None else _check_executor(executor),
        progress=None if progress is None else bool(progress),
        max_steps=real("max_steps", given["max_steps"], at_least=1, finite=False),
        max_bytes=max_bytes,
    )


def checked_starts(x0: Any) -> Floats:
    """Return `x0` as an array of at most one axis."""
    starts = reals("x0", x0)
    if starts.ndim > 1 or not starts.size:
        raise ValueError(f"x0 has shape {starts.shape}; pass a number, or one for each path.")
    return starts


def check_starts(chart: Chart, x0: Any) -> Floats:
    """Return `x0` as an array of at most one axis, if a path can start from each entry."""
    starts = checked_starts(x0)
    lower, upper = chart.ends
    for x in (float(starts.min()), float(starts.max())) if starts.ndim else (float(starts),):
        is_unreal = any(x == end.x and math.isinf(end.z) for end in chart.ends)
        if is_unreal or not lower.x <= x <= upper.x:
            raise ValueError(
                f"x0 {'holds' if starts.ndim else 'is'} {x}, outside the domain of {chart.name}; "
                f"pass a state between {lower.x:g} and {upper.x:g}."
            )
    for end in chart.ends:
        # Near dimension 2, a path gets away from even the least distance with a fair chance.
        is_delicate = 1.5 < end.dimension < 2 and end.behaviour is not Behaviour.REFLECTING
        if is_delicate and (inside := starts[starts != end.x]).size:
            nearest = inside[np.abs(inside - end.x).argmin()]
            if chart.forward(nearest) == end.z:
                raise ValueError(
                    f"x0 is {nearest}, which rounds onto the end of {chart.name} at {end.x:g}; "
                    "start farther from it."
                )
    return starts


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
