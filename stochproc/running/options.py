"""The arguments that every run takes, and their checks."""

import math
import os
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from stochproc._checks import Floats, instance, real, reals, shown, whole
from stochproc.streams import Seed, resolve_seed
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour

MAX_STEPS = 10**10
MAX_PASSAGE_STEPS = 10**8
MAX_BYTES = 4 * 2**30


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """A run's arguments, checked."""

    x0: Floats
    """One number, or one for each path."""
    t0: float
    t_end: float
    n_paths: int
    seed: Seed
    first_path: int
    workers: int
    executor: Executor | None
    progress: bool | None
    max_steps: float


def check_request(chart: Chart, given: dict[str, Any], *, is_passage: bool = False) -> Request:
    """Check a run's keywords. A generator is advanced last, so a mistake does not use it up."""
    starts, t0 = check_starts(chart, given["x0"]), real("t0", given["t0"])
    n_paths, workers, executor = given["n_paths"], given["workers"], given["executor"]
    progress = given["progress"]
    t_end = real("t_end", given["t_end"], finite=False)
    if not t_end > t0:
        raise ValueError(f"t_end is {t_end}, and t0 is {t0}; pass a t_end later than t0.")
    if math.isinf(t_end - t0) and not is_passage:
        raise ValueError(
            f"t_end is {t_end}; pass a finite time. Only first_passage can do without."
        )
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
    return Request(
        x0=starts,
        t0=t0,
        t_end=t_end,
        n_paths=n_paths,
        first_path=first_path,
        workers=_count_cores() if workers is None else whole("workers", workers, at_least=1),
        executor=None if executor is None else _check_executor(executor),
        progress=None if progress is None else bool(progress),
        max_steps=real("max_steps", given["max_steps"], at_least=1, finite=False),
        seed=resolve_seed(given["rng"]),
    )


def check_starts(chart: Chart, x0: Any) -> Floats:
    """Return `x0` as an array of at most one axis, if a path can start from each entry."""
    starts = reals("x0", x0)
    if starts.ndim > 1 or not starts.size:
        raise ValueError(f"x0 has shape {starts.shape}; pass a number, or one for each path.")
    lower, upper = chart.ends
    for x in (float(starts.min()), float(starts.max())):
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
