"""Evaluating a user's function for many paths at once, when each path may have its own."""

import contextlib
import functools

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.signatures import Call, Formula
from stochproc.processes.per_path import PerPath, at_row, take
from stochproc.support.arrays import Floats, Indices, every

# Fewer points are evaluated one by one, which may round differently.
_FEWEST_POINTS = 8


def evaluate(function: UserFunction, rows: Indices, x: Floats, t: Floats) -> Floats:
    """Return the values at some points, whose last axis runs over the paths in `rows`.

    A value does not depend on which other points are asked for. It is NaN if there is none.
    """
    x, t = np.broadcast_arrays(x, t)
    if not isinstance(_given(function), PerPath) or not x.size:
        return _at_points(function, x, t)
    # Code for single numbers fails on arrays in many ways, and may mix up their entries.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        together = on_rows(function, rows).function(x.copy(), t.copy())
        values = np.broadcast_to(function.numbers(together), x.shape)
        checked = 0, len(rows) // 2, -1
        alone = (_at_points(of_row(function, rows[k]), x[..., k], t[..., k]) for k in checked)
        if all(agree(values[..., k], own) for k, own in zip(checked, alone, strict=True)):
            return values
    values = np.empty(x.shape)
    for k, row in enumerate(rows):
        values[..., k] = _at_points(of_row(function, row), x[..., k], t[..., k])
    return values


def of_row(function: UserFunction, row: int) -> UserFunction:
    """Return the function as one path sees it."""
    return _with(function, at_row(_given(function), row))


def on_rows(function: UserFunction, rows: Indices) -> UserFunction:
    """Return the function for arrays that have an entry for each of some paths."""
    given = _given(function)
    return _with(function, bound(given, rows)) if isinstance(given, PerPath) else function


def bound(function: PerPath, rows: Indices) -> Formula:
    """Return a function with the values of some rows, as arrays."""
    values = {name: take(value, rows) for name, value in function.values.items()}
    return functools.partial(function.function, **values)


def agree(together: Floats, alone: Floats) -> bool:
    """Whether values from a call on arrays are those of calls on single rows."""
    is_close = np.abs(together - alone) <= 1e-9 * np.abs(alone)
    return every(is_close | (together == alone) | (np.isnan(together) & np.isnan(alone)))


def _at_points(function: UserFunction, x: Floats, t: Floats) -> Floats:
    if not x.size:
        return np.empty(x.shape)
    flat = [p.ravel() if p.size >= _FEWEST_POINTS else np.resize(p, _FEWEST_POINTS) for p in (x, t)]
    return function.pairs(*flat)[: x.size].reshape(x.shape)


def _given(function: UserFunction) -> Formula:
    call = function.function
    return call.function if isinstance(call, Call) else call


def _with(function: UserFunction, given: Formula) -> UserFunction:
    call = function.function
    call = attrs.evolve(call, function=given) if isinstance(call, Call) else given
    return attrs.evolve(function, function=call)
