"""Numbers that are known to within sure brackets."""

from collections.abc import Callable
from typing import Any, NoReturn, final

import attrs
import numpy as np

from stochproc._checks import Floats, reals, shown
from stochproc.results.estimate import Estimate, estimate_mean
from stochproc.streams import Seed

# Where `map` looks inside each bracket. Those beside the edges find a turn that is close to one.
_PROBES = (1e-4, 0.25, 0.5, 0.75, 1 - 1e-4)
_ROUNDING = 1e-13


def _multiply(x: Floats, y: Floats) -> Floats:
    """An infinite bound stands for some finite number, so zero times it is zero."""
    with np.errstate(invalid="ignore"):
        product = x * y
    return np.where(np.isnan(product), 0.0, product)


def _as_value(values: Any) -> Floats:
    return np.atleast_1d(reals("value", values, finite=False))


def _as_lower(values: Any) -> Floats:
    return np.atleast_1d(reals("lower", values, finite=False))


def _as_upper(values: Any) -> Floats:
    return np.atleast_1d(reals("upper", values, finite=False))


@final
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Enclosure:
    """A number for each path, with a bracket that surely contains the true one.

    ``+``, ``-`` and ``*`` work path by path with enclosures, arrays and numbers, and ``/`` with
    the last two. Indexing works as it does on `value`, but one path stays a row.

    >>> area = sp.Enclosure(value=[1.0, 2.0], lower=[0.9, 1.8], upper=[1.1, 2.1])
    >>> (1 - area).lower
    array([-0.1, -1.1])
    """

    value: Floats = attrs.field(converter=_as_value)
    """The best point estimates, a row for each path."""
    lower: Floats = attrs.field(converter=_as_lower)
    """Sure lower bounds."""
    upper: Floats = attrs.field(converter=_as_upper)
    """Sure upper bounds."""
    seed: Seed | None = None
    """Pass this as `rng` to repeat the run that measured them."""

    __array_ufunc__ = None  # So that ``array * enclosure`` comes to __rmul__.

    def __attrs_post_init__(self) -> None:
        if not (self.value.shape == self.lower.shape == self.upper.shape and self.value.size):
            raise ValueError(
                f"value, lower and upper have shapes {self.value.shape}, {self.lower.shape} and "
                f"{self.upper.shape}; pass three arrays of one shape, with a row for each path."
            )
        wrong = (self.lower > self.value) | (self.value > self.upper)
        if wrong.any():
            raise ValueError(
                f"value holds {self.value[wrong][0]}, where lower is {self.lower[wrong][0]} and "
                f"upper is {self.upper[wrong][0]}; pass lower <= value <= upper."
            )

    def mean(self) -> Estimate:
        """Average over the paths."""
        return estimate_mean(self.value, self.lower, self.upper)

    def map(self, f: Callable[[Floats], Any]) -> "Enclosure":
        """Apply a function of arrays that rises, or falls, across each bracket.

        It is tried at five inner points of each bracket, and refused if it turns there.
        """
        if not callable(f):
            raise TypeError(f"f is {shown(f)}; pass a monotone function of an array.")
        value, first = self._apply(f, self.value), self._apply(f, self.lower)
        lower, upper, before = np.minimum(value, first), np.maximum(value, first), first
        rise = fall = np.zeros_like(value)
        for share in (*_PROBES, 1.0):
            with np.errstate(invalid="ignore"):  # Infinite bounds have no inner points.
                inner = np.fmin(self.lower + share * (self.upper - self.lower), self.upper)
            now = self._apply(f, inner if share < 1 else self.upper)
            with np.errstate(invalid="ignore"):
                rise, fall = np.fmax(rise, now - before), np.fmax(fall, before - now)
            lower, upper, before = np.minimum(lower, now), np.maximum(upper, now), now
        with np.errstate(invalid="ignore"):
            turn = np.fmax(np.minimum(rise, fall), value - np.maximum(first, before))
            turn = np.fmax(turn, np.minimum(first, before) - value)
        size = np.abs(value, where=np.isfinite(value), out=np.zeros_like(value))
        is_turning = turn > _ROUNDING * (size + size.mean(axis=0))
        if is_turning.any():
            where = tuple(np.argwhere(is_turning)[0])
            raise ValueError(
                f"f is not monotone on the bracket [{self.lower[where]:g}, {self.upper[where]:g}] "
                f"of path {where[0]}, so its values at the ends do not bound it. Write it as a sum "
                "or a product of monotone parts, and map each."
            )
        return Enclosure(value=value, lower=lower, upper=upper, seed=self.seed)

    def _apply(self, f: Callable[[Floats], Any], points: Floats) -> Floats:
        image = np.asarray(f(points.copy()), dtype=float)
        if image.shape != points.shape:
            raise ValueError(
                f"f turned shape {points.shape} into {image.shape}; pass a function that works "
                "entry by entry."
            )
        if (is_nan := np.isnan(image)).any():
            raise ValueError(
                f"f is NaN at {points[is_nan][0]:g}; pass a function that is defined on the whole "
                "of each bracket."
            )
        return image

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Enclosure":
        value, lower, upper = self.value[index], self.lower[index], self.upper[index]
        paths = index[0] if isinstance(index, tuple) and index else index
        if isinstance(paths, int | np.integer):  # Its columns must not pass for paths.
            value, lower, upper = (np.expand_dims(part, 0) for part in (value, lower, upper))
        if not value.size:
            raise IndexError("The index selects nothing; an Enclosure needs at least one path.")
        return Enclosure(value=value, lower=lower, upper=upper, seed=self.seed)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("An Enclosure is three arrays; take its value, lower or upper, or use map.")

    def __neg__(self) -> "Enclosure":
        return Enclosure(value=-self.value, lower=-self.upper, upper=-self.lower, seed=self.seed)

    def __add__(self, other: Any) -> "Enclosure":
        return self._combine(np.add, other)

    def __sub__(self, other: Any) -> "Enclosure":
        return self._combine(np.subtract, other)

    def __rsub__(self, other: Any) -> "Enclosure":
        return -self + other

    def __mul__(self, other: Any) -> "Enclosure":
        return self._combine(_multiply, other)

    def __truediv__(self, other: Any) -> "Enclosure":
        if not np.all(divisor := reals("the divisor", other)):
            raise ZeroDivisionError("The divisor holds 0; pass numbers that are not zero.")
        return self._combine(np.divide, divisor)

    __radd__, __rmul__ = __add__, __mul__

    def _combine(self, operation: Callable[[Floats, Floats], Floats], other: Any) -> "Enclosure":
        """Each operation is monotone in each operand, so its extremes are at the corners."""
        mine, seed = (self.value, self.lower, self.upper), self.seed
        if isinstance(other, Enclosure):
            theirs = (other.value, other.lower, other.upper)
            seeds = {seed, other.seed} - {None}
            seed = seeds.pop() if len(seeds) == 1 else None
        else:
            theirs = (self._as_operand(other),) * 3
        n_axes = max(mine[0].ndim, theirs[0].ndim)
        a, b = (
            [x.reshape(x.shape + (1,) * (n_axes - x.ndim)) for x in xs] for xs in (mine, theirs)
        )
        is_shared = len(b[0]) == 1 and not isinstance(other, Enclosure)
        columns = range(1, n_axes)
        is_fit = all(a[0].shape[k] in (1, b[0].shape[k]) or b[0].shape[k] == 1 for k in columns)
        if not (is_fit and (is_shared or len(b[0]) == len(self))):
            raise ValueError(
                f"The operands have shapes {mine[0].shape} and {theirs[0].shape}; pass a number, "
                "or something with a row for each path."
            )
        corners = [operation(x, y) for x in a[1:] for y in b[1:]]
        lower, upper = np.minimum.reduce(corners), np.maximum.reduce(corners)
        return Enclosure(value=operation(a[0], b[0]), lower=lower, upper=upper, seed=seed)

    def _as_operand(self, other: Any) -> Floats:
        array = np.asarray(other)
        array = reals("the operand", array.astype(float) if array.dtype == bool else other)
        if array.ndim == 1 and self.value.ndim == 2 and 1 < len(array) == self.value.shape[1]:
            if len(array) == len(self):
                raise ValueError(
                    f"The operand's {len(array)} entries could be for paths or for columns; pass "
                    "array[:, None] for paths, or array[None, :] for columns."
                )
            return array[None, :]
        return array

    def __repr__(self) -> str:
        n_paths, *columns = self.value.shape
        with np.errstate(invalid="ignore"):
            widest = np.nan_to_num(self.upper - self.lower, posinf=np.inf).max()
        values = np.array2string(self.value.ravel(), precision=4, threshold=6, max_line_width=200)
        each = "".join(f" x {n}" for n in columns)
        return (
            f"Enclosure({n_paths:,} path{'s' * (n_paths != 1)}{each}, value={values}, "
            f"brackets at most {widest:.3g} wide)"
        )
