"""Argument checks. Each error names the argument, its value and the fix."""

import math
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

from stochproc.support.arrays import Floats, every

_Instance = TypeVar("_Instance")


def shown(value: object) -> str:
    """Write a value as its user typed it, without NumPy's wrapper."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def _is_number(value: Any) -> bool:
    kind = type(value)
    return kind is float or kind is int or (kind is not bool and isinstance(value, numbers.Real))


def unmasked(name: str, value: _Instance) -> _Instance:
    """Return `value`, unless NumPy would drop a mask from it and use the numbers underneath."""
    if isinstance(value, list | tuple):
        for part in () if set(map(type, value)) <= {float, int} else value:
            unmasked(name, part)
    elif isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value):
        raise TypeError(
            f"{name} has masked entries; leave them out with .compressed(), or give them a value "
            "with .filled(value)."
        )
    return value


def real(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    finite: bool = True,
) -> float:
    """Return `value` as a float, if it is a real number within the given limits."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = unmasked(name, value).item()
    is_number = _is_number(value)
    number = float(value) if is_number else math.nan
    if (
        math.isnan(number)
        or (finite and math.isinf(number))
        or (above is not None and number <= above)
        or (at_least is not None and number < at_least)
        or (below is not None and number >= below)
        or (at_most is not None and number > at_most)
    ):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = " and ".join(f"{word} {at:g}" for word, at in limits.items() if at is not None)
        kind = "a finite number" if finite else "a number"
        raise (ValueError if is_number else TypeError)(
            f"{name} is {shown(value)}; pass {kind}{' that is ' if wanted else ''}{wanted}."
        )
    return number


def whole(name: str, value: Any, *, at_least: int) -> int:
    """Return `value` as an int. A float such as ``1e4`` is accepted."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = unmasked(name, value).item()
    is_number = _is_number(value)
    if not (is_number and math.isfinite(value) and at_least <= value == math.floor(value)):
        raise (ValueError if is_number else TypeError)(
            f"{name} is {shown(value)}; pass a whole number that is at least {at_least}."
        )
    return int(value)


def reals(name: str, value: Any, *, finite: bool = True) -> Floats:
    """Return `value` as an array of floats, none of them NaN."""
    unmasked(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} is {shown(value)}; pass a number or an array of numbers.")
    array = array.astype(np.float64, copy=False)
    if not every(good := np.isfinite(array) if finite else array == array):
        verb = "holds" if array.ndim else "is"
        kind = "finite numbers" if finite else "numbers"
        raise ValueError(f"{name} {verb} {array[~good].flat[0]}; pass {kind} only.")
    return array


def instance(name: str, value: Any, expected: type[_Instance] | Any) -> _Instance:
    """Return `value`, if it is an instance of `expected`."""
    if isinstance(value, expected):
        return value
    if isinstance(value, type) and issubclass(value, expected):
        raise TypeError(
            f"{name} is the class {value.__name__}, where an instance belongs; "
            f"call it: {value.__name__}(...)."
        )
    raise TypeError(f"{name} is {shown(value)}; pass an instance of {expected.__name__}.")


def seeded(make: Callable[[Any], _Instance], rng: Any) -> _Instance:
    """Return ``make(rng)``, naming the argument if NumPy refuses it."""
    try:
        return make(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng is {shown(rng)}; pass None, a whole number that is at least 0, a SeedSequence "
            "or a Generator."
        ) from None


def real_field(name: str, default: Any = attrs.NOTHING, **limits: Any) -> Any:
    """Declare an attrs field that `real` converts and checks."""

    def convert(value: float) -> float:
        return real(name, value, **limits)

    return attrs.field(default=default, converter=convert)
