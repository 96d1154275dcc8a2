"""Values that differ between paths.

A column is a read-only array with a row for each path. Columns may sit in a `PerPath`, or in the
fields of an attrs class that are declared with `column_field`, to any depth.
"""

import functools
import inspect
import math
import numbers
import types
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, final

import attrs
import numpy as np

from stochproc.processes.base import Process
from stochproc.support.arrays import Floats, Indices, Mask, Rows, every, frozen
from stochproc.support.checks import real, shown

_Thing = TypeVar("_Thing")

_COMPARISONS = {
    "above": np.greater,
    "at_least": np.greater_equal,
    "below": np.less,
    "at_most": np.less_equal,
}
FOR_TIME = "For values that change in time, pass Piecewise(breaks, values)."


@final
class PerPath:
    """A function or a process with a value for each path, as `functools.partial` would bind it.

    It stands wherever a function or a process does. Path i sees ``f(..., v=v[i])``.

    Parameters
    ----------
    f
        A function, a subclass of `Process`, or a function that returns a process. It need not take
        arrays, and is quicker if it does.
    **values
        Keywords of `f`. A list, an array or a pandas column has an entry for each path, by
        position. Anything else, such as a number, a tuple or a function, is shared.

    Examples
    --------
    >>> drift = sp.PerPath(lambda x, v, leak: v - leak * x, v=[0.5, 1.0, 2.0], leak=0.25)
    >>> drift(2.0).tolist()
    [0.0, 0.5, 1.5]
    >>> leaky = sp.Diffusion(drift=drift, diffusion=1.0)
    """

    def __init__(self, f: Callable[..., Any], /, **values: Any) -> None:
        if not callable(f):
            raise TypeError(
                f"PerPath's f is {shown(f)}; pass a function or a Process class, and then its "
                "values by keyword, as in PerPath(lambda x, v: v - x, v=v)."
            )
        self._function = f
        self._values = {name: _bound_value(name, value) for name, value in values.items()}
        self.__signature__ = _open_signature(f, self._values)
        common_length(columns("PerPath", self))

    @property
    def function(self) -> Callable[..., Any]:
        """The function or class that was given as `f`."""
        return self._function

    @property
    def values(self) -> Mapping[str, Any]:
        """The keywords, with a read-only array for each that differs between paths."""
        return types.MappingProxyType(self._values)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Call the function with the values of all paths at once."""
        return self._function(*args, **self._values, **keywords)

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", None) or repr(self._function)
        values = (f"{keyword}={shown(value)}" for keyword, value in self._values.items())
        return f"PerPath({', '.join([name, *values])})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PerPath) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Callable[[], "PerPath"], tuple[()]]:
        return functools.partial(PerPath, self._function, **self._values), ()

    def _key(self) -> Hashable:
        values = sorted(self._values.items())
        return self._function, *((name, _comparable(value)) for name, value in values)


def number_or_column(name: str, value: Any, *, finite: bool = True, **limits: float) -> Any:
    """Return a float, or a column if `value` is a sequence. The limits are those of `real`."""
    if type(value) is float and not limits and math.isfinite(value):
        return value
    if not (isinstance(value, tuple) or _is_sequence(value)):
        return real(name, value, finite=finite, **limits)
    column = _as_floats(name, value)
    is_valid = np.isfinite(column) if finite else column == column
    if not every(is_valid := is_valid & is_within(column, limits) if limits else is_valid):
        row = int(np.argmin(is_valid))
        real(f"{name}[{row}]", column[row], finite=finite, **limits)
    return frozen(column)


def column_field(
    name: str, default: object = attrs.NOTHING, *, or_function: bool = False, **limits: float
) -> Any:
    """Declare an attrs field that holds a number or a column, or else a function if allowed."""

    def convert(value: Any) -> Any:
        if or_function and callable(value):
            return value
        warn_if_dated(name, value)
        return number_or_column(name, value, finite=True, **limits)

    metadata = {"limits": limits}
    return attrs.field(default=default, converter=convert, eq=_comparable, metadata=metadata)


def warn_if_dated(name: str, value: object) -> None:
    """Warn of a pandas Series that looks like a curve in time, since it is read by position."""
    index = type(getattr(value, "index", None)).__name__
    if index in ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex"):
        warnings.warn(
            f"{name} is a Series indexed by time, but is read as one value for each path. If that "
            f"is meant, pass its .to_numpy(). {FOR_TIME}",
            stacklevel=4,
        )


def is_within(values: Floats, limits: Mapping[str, float]) -> Mask:
    """Whether each value is within some limits, which are named as for `real`."""
    is_valid = np.ones(np.shape(values), dtype=bool)
    for word, limit in limits.items():
        is_valid &= _COMPARISONS[word](values, limit)
    return is_valid


def columns(name: str, thing: object) -> dict[str, Floats]:
    """Return the columns inside a thing, by the names that messages give them."""
    if thing is None or type(thing) is float:
        return {}
    if isinstance(thing, np.ndarray):
        return {name: thing} if thing.ndim else {}
    if name == "process" and not isinstance(thing, PerPath):
        name = type(thing).__name__
    found: dict[str, Floats] = {}
    for key, part in _parts(thing).items():
        found |= columns(f"{name}[{key}]" if isinstance(key, int) else f"{name}.{key}", part)
    return found


def take(thing: _Thing, rows: Rows) -> _Thing:
    """Return the same kind of thing with some rows only, and no reference to the others."""
    if isinstance(thing, np.ndarray):
        return frozen(thing[rows].copy()) if thing.ndim else thing  # type: ignore[return-value]
    return _rebuilt(thing, lambda part: take(part, rows))


def at_row(thing: object, row: int) -> Any:
    """Return the plain number, function or process of one path. No `PerPath` is left in it."""
    if isinstance(thing, np.ndarray):
        return float(thing[row] if thing.ndim else thing)
    if not isinstance(thing, PerPath):
        return _rebuilt(thing, lambda part: at_row(part, row))
    values = {name: at_row(value, row) for name, value in thing.values.items()}
    if not is_factory(thing):
        return functools.partial(thing.function, **values)
    try:
        return thing.function(**values)
    except Exception as error:
        error.add_note(f"It was raised for row {row} of {thing!r}.")
        raise


def is_factory(thing: PerPath) -> bool:
    """Whether its function makes the thing that a path sees, with no argument left to wait for."""
    if isinstance(thing.function, type) and issubclass(thing.function, Process):
        return True
    open_ = thing.__signature__.parameters.values()
    return all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in open_)


def common_length(columns: Mapping[str, Floats]) -> int | None:
    """Return the number of rows, or None if there is no column."""
    first = next(iter(columns), None)
    if first is None:
        return None
    for name, column in columns.items():
        if len(column) != len(columns[first]):
            raise ValueError(
                f"{first} has {len(columns[first])} entries and {name} has {len(column)}; pass one "
                f"for each path in both, or a single number. {FOR_TIME}"
            )
    return len(columns[first])


def distinct_rows(columns: Mapping[str, Floats]) -> tuple[Indices, Indices]:
    """Return the first row of each group of equal rows, in order, and the group of each row.

    With no column there is one row, which broadcasts.
    """
    n_rows = common_length(columns) or 1
    first, groups = np.zeros(1, dtype=np.intp), np.zeros(n_rows, dtype=np.intp)
    for column in (column for column in columns.values() if column.min() != column.max()):
        codes = groups * n_rows + np.unique(column, return_inverse=True)[1]
        _, first, groups = np.unique(codes, return_index=True, return_inverse=True)
        if len(first) == n_rows:
            return np.arange(n_rows), np.arange(n_rows)
    order = np.argsort(first)
    return first[order], np.argsort(order)[groups]


def telling_rows(columns: Mapping[str, Floats], n_spread: int) -> Indices:
    """Return the rows that hold the extremes of each column, and then some spread through all."""
    n_rows = common_length(columns) or 1
    extremes = [find(column) for column in columns.values() for find in (np.argmin, np.argmax)]
    spread = np.linspace(0, n_rows - 1, min(n_spread, n_rows)).astype(np.intp)
    return np.array(list(dict.fromkeys([*extremes, *spread])), np.intp)


def takes_arguments(f: object, n: int) -> bool:
    """Whether something can be called with so many arguments, as far as it tells."""
    if not callable(f):
        return False
    try:
        inspect.signature(f).bind(*range(n))
    except ValueError:  # A compiled function does not tell.
        return True
    except TypeError:
        return False
    return True


def _parts(thing: object) -> dict[Any, object]:
    """Return what may hold a column, by keyword or position.

    An array in a field of a user's own is the user's business, such as the knots of a spline.
    """
    if isinstance(thing, PerPath):
        return {k: v for k, v in thing.values.items() if isinstance(v, np.ndarray) or _nests(v)}
    if type(thing) is tuple:
        return dict(enumerate(thing)) if _nests(thing) else {}
    return {
        field.alias: value
        for field in getattr(type(thing), "__attrs_attrs__", ())
        if field.init
        and type(value := getattr(thing, field.name)) is not float
        and (_nests(value) or (isinstance(value, np.ndarray) and "limits" in field.metadata))
    }


def _nests(value: object) -> bool:
    if type(value) is tuple:
        return bool(value) and _nests(value[0])
    return isinstance(value, PerPath) or hasattr(type(value), "__attrs_attrs__")


def _rebuilt(thing: Any, change: Callable[[object], object]) -> Any:
    """Return a thing with each of its parts changed, or the thing itself if none changes."""
    changes = {k: new for k, old in _parts(thing).items() if (new := change(old)) is not old}
    if not changes:
        return thing
    if isinstance(thing, PerPath):
        return PerPath(thing.function, **{**thing.values, **changes})
    if isinstance(thing, tuple):
        return tuple(changes.get(i, part) for i, part in enumerate(thing))
    return attrs.evolve(thing, **changes)


def _open_signature(f: Callable[..., object], values: Mapping[str, object]) -> inspect.Signature:
    """Return the parameters that the values leave open."""
    try:
        inspect.signature(f)
    except (TypeError, ValueError):  # A compiled function does not tell.
        return inspect.Signature([inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)])
    try:
        signature = inspect.signature(functools.partial(f, **dict.fromkeys(values)))
    except ValueError:
        raise TypeError(
            f"PerPath has the values ({', '.join(values)}), but its function takes "
            f"({', '.join(inspect.signature(f).parameters)}); name each value after a parameter."
        ) from None
    return inspect.Signature([p for p in signature.parameters.values() if p.name not in values])


def _bound_value(name: str, value: object) -> object:
    if _is_sequence(value):
        return number_or_column(name, _flags_as_numbers(value), finite=False)
    if isinstance(value, np.ndarray) or (isinstance(value, numbers.Real) and math.isnan(value)):
        return real(name, value, finite=False)
    return value


def _flags_as_numbers(value: Any) -> Any:
    if isinstance(value, list):
        return [float(item) if isinstance(item, bool | np.bool_) else item for item in value]
    return np.asanyarray(value) * 1.0 if np.asarray(value).dtype == bool else value


def _is_sequence(value: object) -> bool:
    return isinstance(value, list | range) or (
        hasattr(value, "__array__") and not callable(value) and getattr(value, "ndim", 1) != 0
    )


def _as_floats(name: str, value: Any) -> Floats:
    """Return a copy of a flat sequence of numbers."""
    try:
        array = np.asarray(value)
    except ValueError:  # It is ragged, and its first row that is no number is named below.
        array = np.fromiter(value, dtype=object)
    if array.ndim != 1 or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}; pass a number, or a flat array with an entry for "
            "each path."
        )
    if np.ma.is_masked(value):
        row = np.argmax(np.ma.getmaskarray(value))
        raise ValueError(f"{name}[{row}] is masked; fill that row, or leave it out of every array.")
    if array.dtype.kind not in "iuf":
        return np.array([real(f"{name}[{i}]", item, finite=False) for i, item in enumerate(value)])
    return array.astype(np.float64)


def _comparable(value: object) -> object:
    # Adding zero gives -0.0 the bytes of 0.0.
    return (value + 0.0).tobytes() if isinstance(value, np.ndarray) else value
