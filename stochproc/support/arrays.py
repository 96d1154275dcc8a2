"""Names for the kinds of array, and small helpers for them."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Array = TypeVar("_Array", bound=np.ndarray)

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sides = NDArray[np.int8]
"""-1 for the lower side, +1 for the upper, and 0 for neither."""
Rows = slice | Indices | Mask
"""A choice among some paths."""


def some(truths: np.ndarray | np.bool_) -> bool:
    """Return ``truths.any()``. For a few entries this is five times as quick."""
    return bool(np.count_nonzero(truths))


def every(truths: np.ndarray | np.bool_) -> bool:
    """Return ``truths.all()`` likewise."""
    return bool(np.count_nonzero(truths) == truths.size)


def frozen(array: _Array) -> _Array:
    """Make an array read-only, so that a result cannot be changed by accident."""
    array.flags.writeable = False
    return array


def ragged(first: Indices, lengths: Indices) -> tuple[Indices, Indices]:
    """List some ranges end to end: which range each entry is of, and the entry."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) + (first - (np.cumsum(lengths) - lengths))[owners]


def quiet_underflow() -> contextlib.AbstractContextManager[object]:
    """Return a context in which underflow is ignored.

    Before NumPy 2, an errstate that changes nothing can cancel that of another thread.
    """
    is_quiet = np.geterr()["under"] == "ignore"
    return contextlib.nullcontext() if is_quiet else np.errstate(under="ignore")


def first_failure(attempt: Callable[[slice], object], n_rows: int) -> tuple[int, Exception | None]:
    """Find by halving the row on which a function fails, and its error if it fails alone."""

    def failure(first: int, stop: int) -> Exception | None:
        try:
            attempt(slice(first, stop))
        except Exception as error:
            return error
        return None

    first, stop = 0, n_rows
    while stop - first > 1:
        middle = (first + stop) // 2
        first, stop = (middle, stop) if failure(first, middle) is None else (first, middle)
    return first, failure(first, stop)
