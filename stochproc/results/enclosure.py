"""Numbers that are known to within sure brackets."""

import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn, final

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stochproc.compiled.streams import Seed
from stochproc.results import plots
from stochproc.results.array_functions import FUNCTIONS, elementwise, monotone_image, quantiles
from stochproc.results.estimate import PANDAS_PRIORITY, estimate_mean
from stochproc.results.intervals import USE_VALUE, Bounds, has_nan
from stochproc.results.operands import common_seed, warn
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import reals, shown, unmasked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_Method = Callable[..., "Enclosure"]


def _numbers(name: str, values: ArrayLike) -> Floats:
    is_ready = type(values) is np.ndarray and values.dtype == float and not has_nan(values)
    array = (
        values if isinstance(values, np.ndarray) and is_ready else reals(name, values, finite=False)
    )
    return array if array.ndim else array[None]


def _unary(ufunc: np.ufunc) -> _Method:
    return lambda self: _call(elementwise, ufunc, self)


def _binary(ufunc: np.ufunc) -> _Method:
    return lambda self, other: _call(elementwise, ufunc, self, other)


def _reflected(ufunc: np.ufunc) -> _Method:
    return lambda self, other: _call(elementwise, ufunc, other, self)


def _equality(ufunc: np.ufunc) -> Any:
    def compare(self: "Enclosure", other: ArrayLike) -> object:
        is_numeric = isinstance(other, Enclosure) or np.asarray(other).dtype.kind in "biuf"
        return _call(elementwise, ufunc, self, other) if is_numeric else NotImplemented

    return compare


def _of_rows(function: Callable[..., Any]) -> _Method:
    def method(self: "Enclosure", axis: int | None = None, **options: object) -> "Enclosure":
        return function(self, axis=axis, **options)

    method.__name__ = function.__name__
    method.__doc__ = f"Bound `numpy.{function.__name__}` of each path's row; pass ``axis=1``."
    return method


@final
@attrs.frozen(kw_only=True, eq=False, repr=False, init=False, slots=False)
class Enclosure:
    """A number for each path, with a bracket that surely contains the true one.

    Arithmetic, NumPy's elementary functions, `numpy.where` and reductions of each row give
    enclosures. A comparison gives one of 0 and 1, with the bracket [0, 1] where it is undecided.
    What cannot be bounded raises. Indexing works as it does on `value`, but one path stays a row.
    A plain array broadcasts as in NumPy, or else goes with the paths if it has an entry for each.

    Examples
    --------
    >>> area = sp.Enclosure(value=[1.0, 2.0], lower=[0.9, 1.8], upper=[1.1, 2.1])
    >>> (1 - area).lower
    array([-0.1, -1.1])
    >>> np.where(area > 1, area, 0).upper
    array([1.1, 2.1])
    """

    value: Floats
    """The best point estimates, a row for each path."""
    lower: Floats
    """Sure lower bounds."""
    upper: Floats
    """Sure upper bounds."""
    seed: Seed | None
    """Pass this as `rng` to repeat the run that measured them."""
    _kind: type

    def __init__(
        self, *, value: ArrayLike, lower: ArrayLike, upper: ArrayLike, seed: Seed | None = None
    ) -> None:
        is_exact = value is lower is upper
        value = _numbers("value", value)
        lower = value if is_exact else _numbers("lower", lower)
        upper = value if is_exact else _numbers("upper", upper)
        if not (value.shape == lower.shape == upper.shape and value.size):
            raise ValueError(
                f"value, lower and upper have shapes {value.shape}, {lower.shape} and "
                f"{upper.shape}; pass three arrays of one shape, with a row for each path."
            )
        if not is_exact and some(wrong := (lower > value) | (value > upper)):
            raise ValueError(
                f"value holds {value[wrong][0]}, where lower is {lower[wrong][0]} and "
                f"upper is {upper[wrong][0]}; pass lower <= value <= upper."
            )
        _fill(self, Bounds(value, lower, upper), seed)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `value`."""
        return self.value.shape

    @property
    def ndim(self) -> int:
        """The number of axes of `value`."""
        return self.value.ndim

    def mean(self, axis: int | None = None, *, keepdims: bool = False) -> Any:
        """Average over the paths, or within each row.

        Parameters
        ----------
        axis, keepdims
            As for `numpy.mean`, but no axis means the paths, as 0 does.

        Returns
        -------
        Estimate or Enclosure
            An estimate for the paths, and an enclosure for ``axis=1``.
        """
        if axis in (None, 0, -self.ndim) and not keepdims:
            return estimate_mean(self.value, self.lower, self.upper, self.seed)
        return _call(FUNCTIONS[np.mean], self, axis, keepdims=keepdims)

    def quantile(self, q: ArrayLike) -> "Enclosure":
        """Return quantiles over the paths.

        Parameters
        ----------
        q
            A level from 0 to 1, or several.

        Returns
        -------
        Enclosure
            A row for each level. The bracket holds `numpy.quantile` of the true paths' numbers. It
            leaves out the sampling error.

        Examples
        --------
        >>> sp.Enclosure(value=[1, 2, 6], lower=[0, 1, 5], upper=[2, 4, 7]).quantile(0.5).upper
        array([4.])
        """
        return _call(quantiles, self, q)

    def map(self, f: Callable[[Floats], ArrayLike]) -> "Enclosure":
        """Apply a function of arrays that rises, or falls, across each bracket.

        It is tried at five inner points of each bracket, and refused if it turns there.
        """
        return _call(monotone_image, f, self)

    def clip(
        self, min: "Enclosure | ArrayLike | None" = None, max: "Enclosure | ArrayLike | None" = None
    ) -> "Enclosure":
        """Bound `numpy.clip` of each number."""
        return _call(FUNCTIONS[np.clip], self, min, max)

    def astype(self, dtype: DTypeLike) -> "Enclosure":
        """Bound each number as a float, an integer or a bool. The arrays stay floats."""
        kind = np.dtype(dtype).kind
        if kind not in "bi" and np.dtype(dtype) != float:
            raise TypeError(f"dtype is {shown(dtype)}; pass float, int or bool. {USE_VALUE}")
        numbers = _call(Bounds.of_kind, self, float)
        if kind == "i":
            return _call(Bounds.of_kind, _unary(np.trunc)(numbers), int)
        return numbers != 0 if kind == "b" else numbers

    def to_frame(self) -> "DataFrame":
        """Return a pandas table of ``value``, ``lower`` and ``upper``, with a row for each path.

        If there are columns, it has a row for each entry, which ``path`` and ``column`` name.
        """
        names = ["path", "column", *(f"column_{k}" for k in range(2, self.ndim))]
        places = dict(zip(names, np.indices(self.shape), strict=True)) if self.ndim > 1 else {}
        parts = {**places, "value": self.value, "lower": self.lower, "upper": self.upper}
        return plots.frame({name: part.ravel() for name, part in parts.items()})

    def plot(self, ax: "Axes | None" = None, *, bins: ArrayLike = 40) -> "Axes":
        """Draw a histogram of each column, in a band from the sure share to the possible one.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.
        bins
            The number of bins, or their edges. An infinite value is in no bin.

        Returns
        -------
        matplotlib.axes.Axes
        """
        columns = (part.reshape(len(self), -1).T for part in (self.value, self.lower, self.upper))
        return plots.draw_histograms(np.stack(list(columns), axis=1), bins, ax)

    sum, prod, cumsum, cumprod = (_of_rows(f) for f in (np.sum, np.prod, np.cumsum, np.cumprod))
    max, min, any, all = (_of_rows(f) for f in (np.max, np.min, np.any, np.all))
    std, var = _of_rows(np.std), _of_rows(np.var)

    __neg__, __pos__ = _unary(np.negative), _unary(np.positive)
    __abs__, __invert__ = _unary(np.absolute), _unary(np.invert)
    __add__, __radd__ = _binary(np.add), _reflected(np.add)
    __sub__, __rsub__ = _binary(np.subtract), _reflected(np.subtract)
    __mul__, __rmul__ = _binary(np.multiply), _reflected(np.multiply)
    __truediv__, __rtruediv__ = _binary(np.divide), _reflected(np.divide)
    __pow__, __rpow__ = _binary(np.power), _reflected(np.power)
    __matmul__, __rmatmul__ = _binary(np.matmul), _reflected(np.matmul)
    __and__, __rand__ = _binary(np.bitwise_and), _reflected(np.bitwise_and)
    __or__, __ror__ = _binary(np.bitwise_or), _reflected(np.bitwise_or)
    __xor__, __rxor__ = _binary(np.bitwise_xor), _reflected(np.bitwise_xor)
    __lt__, __le__ = _binary(np.less), _binary(np.less_equal)
    __gt__, __ge__ = _binary(np.greater), _binary(np.greater_equal)
    __eq__, __ne__ = _equality(np.equal), _equality(np.not_equal)
    __hash__ = object.__hash__
    __pandas_priority__ = PANDAS_PRIORITY

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if method != "__call__":
            return self.__array_function__(getattr(ufunc, method), (), inputs, options)
        if options:
            raise TypeError(
                f"{ufunc.__name__} of an Enclosure takes no {' or '.join(options)}; write "
                f"a = a + b for a += b, and np.where for where=. {USE_VALUE}"
            )
        return _call(elementwise, ufunc, *inputs)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...],
        options: dict[str, object],
    ) -> object:
        if function not in FUNCTIONS:
            raise TypeError(f"{function.__name__} has no rule for brackets. {USE_VALUE}")
        try:
            given = inspect.signature(FUNCTIONS[function]).bind(*args, **options).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__} of an Enclosure: {error}. {USE_VALUE}") from None
        if function is np.mean:
            if given.get("axis") is None and self.value.size > len(self):
                warn(
                    "np.mean of an Enclosure keeps its columns apart; pass axis=0 to say so, or "
                    "write enclosure.mean(axis=1).mean() for the mean of all entries."
                )
            return self.mean(given.get("axis"), keepdims=given.get("keepdims", False))
        return _call(FUNCTIONS[function], *args, **options)

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "An Enclosure is three arrays; take its value, lower or upper, or use map, or "
            f"to_frame() for pandas. {USE_VALUE}"
        )

    def __bool__(self) -> NoReturn:
        raise TypeError(
            "An Enclosure is neither true nor false; write np.where for if, np.maximum for max, "
            f"and & and | for and and or. {USE_VALUE}"
        )

    def __float__(self) -> NoReturn:
        raise TypeError(f"An Enclosure is no single number; write np.exp for math.exp. {USE_VALUE}")

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Enclosure"]:
        # Without this, pandas takes an enclosure for one object, and puts it in every row.
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index: Any) -> "Enclosure":
        def select(part: Floats) -> Floats:
            chosen = part[index]
            if not chosen.size:
                raise IndexError("The index selects nothing; an Enclosure needs at least one path.")
            # One path's columns must not pass for paths.
            return chosen[None] if _is_one_path(index, self.ndim) else np.atleast_1d(chosen)

        return _call(Bounds.each, self, select)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"_kind": float} | state)  # An older pickle has none.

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


def _is_one_path(index: object, n_axes: int) -> bool:
    """Whether a valid index gives the first axis a whole number."""
    first, *rest = index if isinstance(index, tuple) and index else (index,)
    if first is Ellipsis and rest:
        entries = [np.asarray(entry) for entry in rest if entry is not None]
        if sum(entry.ndim if entry.dtype == bool else 1 for entry in entries) == n_axes:
            first = rest[0]
    return np.ndim(first) == 0 and np.asarray(first).dtype.kind in "iu"


def _fill(enclosure: Enclosure, x: Bounds, seed: Seed | None) -> Enclosure:
    vars(enclosure).update(value=x.value, lower=x.lower, upper=x.upper, seed=seed, _kind=x.kind)
    return enclosure


def _call(rule: Callable[..., object], *args: object, **options: object) -> Any:
    """Call a rule with `Bounds` for each enclosure. Its result needs none of a user's checks."""
    seeds = []

    def opened(argument: object) -> object:
        if isinstance(argument, Enclosure):
            seeds.append(argument.seed)
            return Bounds(argument.value, argument.lower, argument.upper, kind=argument._kind)  # noqa: SLF001
        if isinstance(argument, list | tuple) and Enclosure in map(type, argument):
            return [opened(item) for item in argument]
        return unmasked("The operand", argument)

    result = rule(*map(opened, args), **{name: opened(item) for name, item in options.items()})
    if not isinstance(result, Bounds):
        return result
    if not result.value.size:
        raise ValueError("The result has no columns; an Enclosure needs at least one.")
    return _fill(object.__new__(Enclosure), result, common_seed(seeds))
