"""Calling a user's payoff on some paths, and saying where it fails."""

import contextlib
import copy
import inspect
from collections.abc import Callable
from typing import Any, NoReturn

import attrs
import numpy as np

from stochproc.processes.path_functions import agree
from stochproc.processes.per_path import PerPath, at_row, take
from stochproc.results.enclosure import Enclosure
from stochproc.results.intervals import Bounds, has_nan
from stochproc.results.operands import numpy_broadcasting
from stochproc.support.arrays import Floats, Indices, first_failure
from stochproc.support.checks import shown, unmasked

_SHAPES = "return a number or a row for each path, or one number for all"


@attrs.frozen(repr=False)
class Payoff:
    """A user's function of what some functionals give."""

    function: Callable[..., Any]
    names: list[str]
    """Those of the functionals."""
    is_exact: bool
    """Whether it takes plain arrays."""

    def __attrs_post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"payoff is {self}; pass a function, such as lambda x: x**2.")
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):  # A compiled function does not tell.
            return
        try:
            signature.bind(*self.names)
        except TypeError:
            raise TypeError(
                f"payoff takes {signature}, but of holds {', '.join(self.names)}; give the payoff "
                "one parameter for each functional."
            ) from None

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or shown(self.function)

    def __call__(self, inputs: list[Bounds], paths: range | Indices) -> Bounds:
        """Return a row for each path. Errors name the `paths`."""
        try:
            result = self._try(inputs)
        except Exception as error:
            self._raise_for_path(error, inputs, paths)
        paid, n_paths = self._as_bounds(result), len(inputs[0].value)
        if has_nan(paid.value):
            row = int(np.argwhere(np.isnan(np.atleast_1d(paid.value)))[0, 0]) % n_paths
            raise ValueError(
                f"The payoff {self} gives NaN for {self.describe(inputs, row, paths)}; make "
                "it return a number for every path."
            )
        if not paid.value.ndim:
            self._check_constant(paid.value, inputs)
            return Bounds.exact(np.full(n_paths, paid.value))
        if len(paid.value) != n_paths or paid.value.ndim > 2 or not paid.value.size:
            raise ValueError(
                f"The payoff {self} returned the shape {paid.value.shape} for {n_paths} paths; "
                f"{_SHAPES}. For a ladder, write x[:, None] - strikes."
            )
        if self.is_exact or isinstance(result, Enclosure):
            return paid
        if all(np.array_equal(x.lower, x.upper) for x in inputs):
            return paid
        unknown = np.full(paid.value.shape, np.inf)  # It has dropped the brackets.
        return Bounds(paid.value, -unknown, unknown)

    def describe(self, inputs: list[Bounds], row: int, paths: range | Indices) -> str:
        """Name a path, with what the payoff was given for it."""
        given = (
            f"{name} is {_written(x.value[row])}"
            + ("" if x.is_exact else f", from {_written(x.lower[row])} to {_written(x.upper[row])}")
            for name, x in zip(self.names, inputs, strict=True)
        )
        return f"path {paths[row]}, whose {' and '.join(given)}"

    def _try(self, inputs: list[Bounds], rows: slice = slice(None)) -> Any:
        # The payoff gets copies, which it may change.
        copies = [x.each(lambda part: part[rows].copy()) for x in inputs]
        arguments = [
            x.value if self.is_exact else Enclosure(value=x.value, lower=x.lower, upper=x.upper)
            for x in copies
        ]
        # A worker does not share the caller's NumPy settings, and must give the same answer.
        with numpy_broadcasting(), np.errstate(all="ignore"):
            if isinstance(self.function, PerPath):
                return _path_by_path(take(self.function, rows), arguments)
            return self.function(*arguments)

    def _as_bounds(self, result: Any) -> Bounds:
        if isinstance(result, Enclosure):
            return Bounds(result.value, result.lower, result.upper)
        unmasked("The payoff's result", result)
        is_pandas = hasattr(result, "iloc")  # NumPy makes objects of columns whose types differ.
        if is_pandas and all(dtype.kind in "biuf" for dtype in np.ravel(result.dtypes)):
            result = result.to_numpy(dtype=float, na_value=np.nan)
        if (
            isinstance(result, list | tuple)
            or (array := np.asarray(result)).dtype.kind not in "biuf"
        ):
            raise TypeError(
                f"The payoff {self} returned {shown(result)}; {_SHAPES}. Join several columns "
                "with np.column_stack."
            )
        return Bounds.exact(array.astype(float, copy=False))

    def _check_constant(self, number: Floats, inputs: list[Bounds]) -> None:
        """Refuse one number that comes of mixing the paths."""
        for rows in slice(1), slice(-1, None):
            try:
                is_constant = np.array_equal(self._try(inputs, rows), number)
            except Exception:
                is_constant = False
            if not is_constant:
                raise ValueError(
                    f"The payoff {self} returned one number, of shape (), that depends on the "
                    f"paths; {_SHAPES}. Write np.maximum for np.max, and axis=1 to reduce each row."
                )

    def _raise_for_path(
        self, error: Exception, inputs: list[Bounds], paths: range | Indices
    ) -> NoReturn:
        """Raise for the first path on which the payoff does."""
        first, alone = first_failure(lambda rows: self._try(inputs, rows), len(inputs[0].value))
        kind = TypeError if isinstance(error, TypeError) else ValueError
        if alone is None:
            raise kind(
                f"The payoff {self} raised {error!r} on {len(inputs[0].value)} paths from path "
                f"{paths[0]} on. It is given many paths at once; write np.maximum for max, "
                "np.where for if, and x[:, None] - strikes for a ladder. To give each path its own "
                "entry of an array, use PerPath."
            ) from error
        raise kind(
            f"The payoff {self} raised {alone!r} for {self.describe(inputs, first, paths)}; "
            "make it return a number for every path."
        ) from alone


def _path_by_path(function: PerPath, arguments: list[Any]) -> Any:
    """Call a payoff that has a value for each path: on all at once, if that comes out right."""
    n_paths = len(arguments[0])

    def alone(row: int) -> Any:
        paid = at_row(function, row)(*(x[row : row + 1] for x in arguments))
        return paid if isinstance(paid, Enclosure) else np.atleast_1d(paid)

    def values(paid: Any) -> Floats:
        return np.asarray(paid.value if isinstance(paid, Enclosure) else paid, float)

    with contextlib.suppress(Exception):
        together = function(*(copy.deepcopy(x) for x in arguments))
        pairs = [
            (values(together)[k : k + 1], values(alone(k))) for k in {0, n_paths // 2, n_paths - 1}
        ]
        if all(a.shape == b.shape and agree(a, b) for a, b in pairs):
            return together
    return np.concatenate([alone(row) for row in range(n_paths)])


def _written(numbers: Floats) -> str:
    if not np.ndim(numbers):
        return shown(numbers)
    return np.array2string(numbers, separator=", ", threshold=8, max_line_width=200)
