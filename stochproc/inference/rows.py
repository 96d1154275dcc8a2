"""The arguments of a density, as flat arrays with a row for each observation."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from stochproc.processes.base import Process, name_of
from stochproc.processes.per_path import PerPath, at_row, columns, common_length, distinct_rows
from stochproc.support.arrays import Floats, Indices, Mask, every, some
from stochproc.support.checks import instance, shown


def checked_process(call: str, process: Any) -> Process | PerPath:
    """Return a process or a `PerPath`, and refuse any other model by the name of its class."""
    if isinstance(process, Process | PerPath):
        return process
    if type(process).__module__.startswith("stochproc."):
        raise TypeError(
            f"{call} does not take {type(process).__name__}: it needs a diffusion in one "
            "dimension, with no jumps. Pass a Process."
        )
    return instance("process", process, Process)


def numbers(name: str, value: Any, *, finite: bool = True) -> Floats:
    """Return an array of floats, or name the first row that is missing."""
    array = np.asarray(value)
    if array.dtype == object:  # None marks a gap in a list.
        array = np.asarray(np.where(np.equal(array, np.array(None)), np.nan, array).tolist())
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {shown(value)}; pass a number or an array of numbers.")
    array = array.astype(np.float64, copy=False)
    if isinstance(value, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    is_valid = np.isfinite(array) if finite else array == array
    require(is_valid, name, array, "fill that row, or leave it out of every array")
    return array


def require(is_valid: Mask, name: str, values: Floats, fix: str) -> None:
    """Raise unless every entry is valid, and name the first that is not."""
    if not every(is_valid):
        where = np.unravel_index(np.argmin(is_valid), is_valid.shape)
        index = f"[{', '.join(map(str, where))}]" if is_valid.ndim else ""
        value = np.broadcast_to(values, is_valid.shape)[where]
        raise ValueError(f"{name}{index} is {value}; {fix}.")


class Table:
    """Some arrays, broadcast against each other and against the values for each path in a model."""

    def __init__(self, arrays: Mapping[str, Floats], model: Mapping[str, object]) -> None:
        self._model = model
        self._columns = {
            k: v for name, part in model.items() for k, v in columns(name, part).items()
        }
        common_length(self._columns)
        shapes = {name: array.shape for name, array in {**arrays, **self._columns}.items()}
        try:
            self.shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            listed = ", ".join(f"{name} has shape {s}" for name, s in shapes.items() if s)
            raise ValueError(
                f"The arguments do not broadcast: {listed}. Pass an entry for each observation in "
                "each, or a single number."
            ) from None

    def flat(self, values: float | Floats | Indices) -> Floats:
        """Return a row for each observation."""
        rows = np.empty(self.shape)
        rows[...] = values
        return rows.ravel()

    def models(self, call: str) -> Iterator[tuple[Indices, list[Any]]]:
        """Yield the rows of each distinct model, and its parts with plain numbers in them."""
        firsts, groups = distinct_rows(self._columns)
        for first, rows in zip(firsts, grouped(self.flat(groups)), strict=False):
            process, *levels = (at_row(part, int(first)) for part in self._model.values())
            yield rows, [instance("process", checked_process(call, process), Process), *levels]


def grouped(keys: Floats | Indices) -> list[Indices]:
    """Return the rows that have each value, from the least value up."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def check_starts(process: Process, x0: Floats, rows: Indices | None = None) -> None:
    """Refuse a start outside the domain."""
    low, high = process.domain
    if some(is_outside := (x0 < low) | (x0 > high)):
        first = int(np.argmax(is_outside))
        raise ValueError(
            f"x0 is {x0[first]} in row {first if rows is None else rows[first]}, outside the "
            f"domain of {name_of(process)}; pass a state between {low:g} and {high:g}."
        )


def typical(x: Floats) -> tuple[float, ...]:
    """Return a few states, evenly ranked from the least to the greatest."""
    states = np.unique(x)
    return tuple(states[:-1][:: math.ceil(len(states) / 15)].tolist() + states[-1:].tolist())
