"""Parameters of the built-in processes, each a number, a column or a function of time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.signatures import Formula, takes_time
from stochproc.processes.base import Process, name_of
from stochproc.processes.per_path import column_field, columns, common_length, is_within
from stochproc.support.arrays import Floats, Mask

Parameter = Any
"""A float, an array with one for each path, or a function of time that returns one."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def parameter(name: str, default: Any = attrs.NOTHING, **limits: Any) -> Any:
    """Declare a field that holds a function of time, or numbers within the limits of `real`."""
    return column_field(name, default, or_function=True, **limits)


def follows_parameters(method: _Method) -> _Method:
    """Mark a coefficient that reads its `t` only if a parameter is a function of time."""
    method.reads_time_if = varying  # type: ignore[attr-defined]
    return method


class Parametric(Process):
    """A process whose fields are declared with `parameter`."""

    def __attrs_post_init__(self) -> None:
        common_length(columns("process", self))


@functools.lru_cache(maxsize=64)
def limits_of(kind: type) -> dict[str, dict[str, float]]:
    """Return the limits of each parameter of a class of processes."""
    fields = attrs.fields(kind) if Parametric in kind.__mro__ else ()
    return {field.name: field.metadata["limits"] for field in fields if "limits" in field.metadata}


def varying(process: Process) -> dict[str, Formula]:
    """Return the parameters that are functions of time, by name."""
    kind: type = type(process)
    return {
        name: value for name in limits_of(kind) if callable(value := getattr(process, name, None))
    }


def depends_on_time(process: Process) -> bool:
    """Whether a parameter of the process is a function, or a coefficient takes the time."""
    if varying(process):
        return True
    name = name_of(process)
    # Both are asked, so that a fault in either signature is reported.
    drift = takes_time(process.drift, f"{name}.drift")
    return takes_time(process.diffusion, f"{name}.diffusion") or drift


def within_limits(process: Process, values: dict[str, Floats]) -> Mask:
    """Whether each of some sets of parameters is finite, and within the declared limits."""
    kind: type = type(process)
    tests = [np.isfinite(column) for column in values.values()]
    tests += [is_within(values[name], limits) for name, limits in limits_of(kind).items()]
    return np.asarray(np.all(tests, axis=0))


def require_numbers(process: Process, lack: str, fix: str) -> None:
    """Refuse, saying what the process then lacks, if a parameter depends on time."""
    for name in varying(process):
        owner = type(process).__name__
        raise ValueError(f"{owner}.{name} depends on time, so {owner} {lack}; {fix}.")


def values_at(process: Process, t: ArrayLike | None, *names: str) -> list[Any]:
    """Return some parameters at the time `t`, which may be None if they are all numbers."""
    values = [getattr(process, name) for name in names]
    for i, value in enumerate(values):
        if callable(value):
            if t is None:
                raise TypeError(
                    f"{type(process).__name__}.{names[i]} depends on time, but a coefficient was "
                    "called with the state alone; pass the time too, as in drift(x, t)."
                )
            values[i] = value(t)
    return values
