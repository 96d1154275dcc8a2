"""Interval arithmetic: the least and the greatest that each NumPy ufunc gives on brackets.

Bounds are rounded to the nearest float, as the values are.
"""

import functools
import math
import sys
from collections.abc import Callable
from typing import NoReturn

import attrs
import numpy as np

from stochproc.support.arrays import Floats, Mask, Rows, some

USE_VALUE = "Take the enclosure's .value to work with the point values, which have no bracket."
ROUNDING = 4 * np.finfo(float).eps
"""The relative error that a few operations on floats can make."""

Formula = Callable[..., Floats]


@attrs.define(eq=False)
class Bounds:
    """The arrays of an enclosure. Exact numbers are one array, three times over."""

    value: Floats
    lower: Floats
    upper: Floats
    has_paths: bool = True
    """False for a plain operand, whose first axis may be for columns."""
    kind: type = float
    """What NumPy would hold the true numbers as: bool, int or float. The arrays are floats."""

    @classmethod
    def exact(cls, value: Floats, has_paths: bool = True, kind: type = float) -> "Bounds":
        return cls(value, value, value, has_paths, kind)

    @property
    def is_exact(self) -> bool:
        return self.value is self.lower is self.upper

    def at(self, rows: Rows | list[int]) -> "Bounds":
        """Return some of the rows."""
        return self.each(lambda part: part[rows])

    def each(self, f: Callable[[Floats], Floats]) -> "Bounds":
        """Apply a function that never falls as an entry rises."""
        if self.is_exact:
            return Bounds.exact(f(self.value), self.has_paths, self.kind)
        return Bounds(f(self.value), f(self.lower), f(self.upper), kind=self.kind)

    def of_kind(self, kind: type) -> "Bounds":
        return Bounds(self.value, self.lower, self.upper, self.has_paths, kind)

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(f"An Enclosure stands where plain numbers, or a list, belong. {USE_VALUE}")

    __array__ = __index__ = __iter__ = __bool__ = _refuse


def kind_of(dtype: np.dtype) -> type:
    return {"b": bool, "i": int, "u": int}.get(dtype.kind, float)


def widest_kind(*kinds: type) -> type:
    return max(kinds, key=(bool, int, float).index)


# Below this size, a reduction's fixed cost outweighs that of a temporary array.
_SMALL = 2**14


def has_nan(array: Floats) -> bool:
    """Tell in one pass, with no large temporary array."""
    return some(np.isnan(array)) if array.size < _SMALL else math.isnan(array.min())


def settled(name: str, result: Bounds, *operands: Bounds) -> Bounds:
    """Refuse a NaN, and keep a function that rounds unevenly from leaving the value outside."""
    if not result.is_exact:
        lower = np.minimum(result.lower, result.value)
        upper = np.maximum(result.upper, result.value)
        result = Bounds(result.value, lower, upper, kind=result.kind)
    if has_nan(result.lower) or (not result.is_exact and has_nan(result.upper)):
        raise ValueError(
            f"{name} is not defined, or has no bound, "
            f"{_place(np.isnan(result.lower) | np.isnan(result.upper), *operands)}. Keep the "
            f"brackets within its domain, as np.maximum and np.clip do. {USE_VALUE}"
        )
    return result


def _place(is_wrong: Mask, *operands: Bounds) -> str:
    """Name the first path that is at fault, and the operands' brackets there."""
    is_wrong, *ends = np.broadcast_arrays(
        np.atleast_1d(is_wrong), *(end for x in operands for end in (x.lower, x.upper))
    )
    at = tuple(np.argwhere(is_wrong)[0])
    pairs = zip(ends[::2], ends[1::2], strict=True)
    brackets = " and ".join(f"[{low[at]:g}, {high[at]:g}]" for low, high in pairs)
    return f"on {brackets or 'the brackets'} of path {at[0]}"


def apply(ufunc: np.ufunc, *operands: Bounds) -> Bounds:
    """Bound a ufunc of operands whose shapes broadcast."""
    name = ufunc.__name__
    homes = (np, sys.modules.get("scipy.special"))
    if name not in _RULES or not any(getattr(home, name, None) is ufunc for home in homes):
        raise TypeError(
            f"{name} has no rule for brackets. If it is monotone, use the enclosure's map. "
            + USE_VALUE
        )
    kind = _result_kind(ufunc, *(x.kind for x in operands))
    if name == "multiply" and operands[0].lower is operands[1].lower:
        a, b = operands  # A product of a number with itself is never negative.
        if a.value is b.value and a.upper is b.upper:
            return apply(np.square, a).of_kind(kind)
    with np.errstate(invalid="ignore", divide="ignore", under="ignore"):
        f = _pointwise(ufunc, *operands)
        value = np.asarray(f(*(x.value for x in operands)), dtype=float)
        if all(x.is_exact for x in operands):
            return settled(name, Bounds.exact(value, kind=kind), *operands)
        lower, upper = _RULES[name](f, *operands)
        return settled(name, Bounds(value, lower, upper, kind=kind), *operands)


@functools.cache
def _result_kind(ufunc: np.ufunc, *kinds: type) -> type:
    if ufunc in (np.add, np.subtract, np.negative):  # These count truths, as 0 and 1.
        return widest_kind(int, *kinds)
    if (ufunc is np.invert and kinds == (int,)) or (ufunc is np.reciprocal and kinds != (float,)):
        raise TypeError(
            f"NumPy's {ufunc.__name__} of whole numbers has no rule for brackets; write a == 0 for "
            f"not a, and 1 / a for a reciprocal. {USE_VALUE}"
        )
    try:
        return kind_of(ufunc.resolve_dtypes((*map(np.dtype, kinds), None))[-1])
    except TypeError:
        return bool if ufunc in _BITWISE else float


def _pointwise(ufunc: np.ufunc, *operands: Bounds) -> Formula:
    """Return the function to apply to numbers, once the operands are found fit for it."""
    if ufunc is np.divide and not operands[1].value.all():
        raise ZeroDivisionError("The divisor holds 0; pass numbers that are not zero.")
    if ufunc in _BITWISE:
        if not all(is_indicator(x.lower).all() and is_indicator(x.upper).all() for x in operands):
            raise TypeError(
                "&, |, ^ and ~ take the results of comparisons; write (a > 0) & (b > 0), with "
                "the parentheses."
            )
        return _BITWISE[ufunc]
    return _times if ufunc is np.multiply else ufunc


def is_indicator(array: Floats) -> Mask:
    return (array == 0) | (array == 1)


def _times(x: Floats, y: Floats) -> Floats:
    """An infinite bound may stand for some finite number, so zero times it is zero."""
    product = x * y
    return np.where(np.isnan(product), 0.0, product) if has_nan(product) else product


_Ends = tuple[Floats, Floats]


def _rising(f: Formula, *operands: Bounds) -> _Ends:
    return f(*(x.lower for x in operands)), f(*(x.upper for x in operands))


def _falling(f: Formula, x: Bounds) -> _Ends:
    return f(x.upper), f(x.lower)


def _rising_then_falling(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    return f(a.lower, b.upper), f(a.upper, b.lower)


def _falling_then_rising(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    return f(a.upper, b.lower), f(a.lower, b.upper)


def _size(x: Bounds) -> Bounds:
    """Bound the absolute value. Only the ends of the result are of use."""
    least = np.maximum(np.maximum(x.lower, -x.upper), 0.0)
    return Bounds(least, least, np.maximum(-x.lower, x.upper))


def _rising_with_size(f: Formula, *operands: Bounds) -> _Ends:
    return _rising(f, *map(_size, operands))


def _corners(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    """For a function that is monotone in each operand. A corner such as inf / inf adds nothing."""
    xs, ys = ((x.lower,) if x.is_exact else (x.lower, x.upper) for x in (a, b))
    corners = [f(x, y) for x in xs for y in ys]
    return functools.reduce(np.fmin, corners), functools.reduce(np.fmax, corners)


def _signed_zeros(x: Bounds) -> Bounds:
    """Give an end at zero the sign of its bracket, so that its reciprocal is the right infinity."""
    if x.is_exact or (x.lower.all() and x.upper.all()):
        return x
    return Bounds(x.value, x.lower + 0.0, np.where(x.lower < 0, -(0.0 - x.upper), x.upper + 0.0))


def _quotient(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    if (has_pole := (b.lower < 0) & (b.upper > 0)).any():
        raise ZeroDivisionError(
            f"The divisor may be 0 {_place(has_pole, b)}, so the quotient has no bound. Pass a "
            f"smaller tolerance, or keep the divisor from 0 with np.maximum. {USE_VALUE}"
        )
    return _corners(f, a, _signed_zeros(b))


def _reciprocal(f: Formula, x: Bounds) -> _Ends:
    return _quotient(np.divide, Bounds.exact(np.ones(())), x)


def _power(f: Formula, base: Bounds, exponent: Bounds) -> _Ends:
    lower, upper = _corners(f, _signed_zeros(base), exponent)
    if base.lower.min() >= 0:
        return lower, upper
    p, spans_zero = exponent.lower, (base.lower < 0) & (base.upper > 0)
    is_whole = (p == exponent.upper) & (p == np.floor(p))
    lower = np.where(spans_zero & ((p > 0) & (p % 2 == 0)), 0.0, lower)
    return np.where(((base.lower < 0) & ~is_whole) | (spans_zero & (p < 0)), np.nan, lower), upper


def _wave(crest: float, f: Formula, x: Bounds) -> _Ends:
    """For a sine wave that is 1 at `crest`, which is counted in whole turns."""
    first, last = x.lower / (2 * np.pi) - crest, x.upper / (2 * np.pi) - crest
    slack = np.where(x.lower < x.upper, ROUNDING * (1 + np.maximum(-first, last)), 0.0)
    first, last, ends = first - slack, last + slack, (f(x.lower), f(x.upper))
    lower = np.where(np.floor(last - 0.5) >= first - 0.5, -1.0, np.minimum(*ends))
    return lower, np.where(np.floor(last) >= first, 1.0, np.maximum(*ends))


def _tangent(f: Formula, x: Bounds) -> _Ends:
    lower, upper = _rising(f, x)
    return np.where((x.upper - x.lower >= np.pi) | (lower > upper), np.nan, lower), upper


def _step(f: Formula, x: Bounds, at_zero: Bounds) -> _Ends:
    lower, upper = _rising(f, x, at_zero)
    is_uneven = (x.lower <= 0) & (x.upper >= 0) & ((at_zero.lower < 0) | (at_zero.upper > 1))
    return np.where(is_uneven, np.nan, lower), upper


def _equality(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    surely = (a.lower == b.upper) & (a.upper == b.lower)
    possibly = (a.lower <= b.upper) & (b.lower <= a.upper)
    lower, upper = (surely, possibly) if f is np.equal else (~possibly, ~surely)
    return lower.astype(float), upper.astype(float)


def _falling_with_size(f: Formula, x: Bounds) -> _Ends:
    return _falling(f, _size(x))


def _exclusive(f: Formula, a: Bounds, b: Bounds) -> _Ends:
    return _equality(np.not_equal, truth(a), truth(b))


def truth(x: Bounds) -> Bounds:
    """Return 0 or 1: whether the value is true, as not zero; whether surely; and possibly."""
    if x.is_exact:
        return Bounds.exact((x.value != 0).astype(float), kind=bool)
    surely, possibly = (x.lower > 0) | (x.upper < 0), (x.lower != 0) | (x.upper != 0)
    value, lower, upper = (each.astype(float) for each in (x.value != 0, surely, possibly))
    return Bounds(value, lower, upper, kind=bool)


_BITWISE: dict[np.ufunc, Formula] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_NAMES: dict[Callable[..., _Ends], str] = {
    _rising: """add maximum minimum fmax fmin logaddexp logaddexp2 positive conjugate exp exp2
        exp10 expm1 log log2 log10 log1p sqrt cbrt sinh tanh arcsin arctan arcsinh arccosh arctanh
        sign floor ceil trunc rint deg2rad rad2deg radians degrees isnan
        ndtr log_ndtr ndtri erf erfinv expit log_expit logit""",
    _falling: "negative arccos erfc erfcx erfcinv",
    _rising_then_falling: "subtract greater greater_equal",
    _falling_then_rising: "less less_equal",
    _rising_with_size: """absolute fabs square cosh hypot isinf
        logical_and logical_or bitwise_and bitwise_or""",
    _falling_with_size: "isfinite logical_not invert",
    _corners: "multiply",
    _quotient: "divide",
    _reciprocal: "reciprocal",
    _power: "power float_power",
    functools.partial(_wave, 0.25): "sin",
    functools.partial(_wave, 0.0): "cos",
    _tangent: "tan",
    _step: "heaviside",
    _equality: "equal not_equal",
    _exclusive: "logical_xor bitwise_xor",
}
_RULES = {name: rule for rule, names in _NAMES.items() for name in names.split()}
