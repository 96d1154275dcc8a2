"""Numbers that are known to within sure brackets."""

import inspect
from collections.abc import Callable
from typing import Any, NoReturn, final

import attrs
import numpy as np

from stochproc.compiled.streams import Seed
from stochproc.results import plots
from stochproc.results.array_functions import FUNCTIONS, elementwise
from stochproc.results.estimate import PANDAS_PRIORITY, estimate_mean
from stochproc.results.frames import frame
from stochproc.results.intervals import USE_VALUE, Bounds, has_nan, settled
from stochproc.results.monotone import monotone_image
from stochproc.results.operands import common_seed
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import reals, shown

_Method = Callable[..., "Enclosure"]


def _numbers(name: str, values: Any) -> Floats:
    is_ready = type(values) is np.ndarray and values.dtype == float and not has_nan(values)
    return np.atleast_1d(values if is_ready else reals(name, values, finite=False))


def _unary(ufunc: Any) -> _Method:
    return lambda self: _call(elementwise, ufunc, self)


def _binary(ufunc: Any) -> _Method:
    return lambda self, other: _call(elementwise, ufunc, self, other)


def _reflected(ufunc: Any) -> _Method:
    return lambda self, other: _call(elementwise, ufunc, other, self)


def _equality(ufunc: Any) -> Any:
    def compare(self: "Enclosure", other: Any) -> Any:
        is_numeric = isinstance(other, Enclosure) or np.asarray(other).dtype.kind in "biuf"
        return _call(elementwise, ufunc, self, other) if is_numeric else NotImplemented

    return compare


def _of_rows(function: Any) -> _Method:
    def method(self: "Enclosure", axis: int | None = None, **options: Any) -> Any:
        return function(self, axis=axis, **options)

    method.__name__ = function.__name__
    method.__doc__ = f"Bound `numpy.{function.__name__}` of each path's row; pass ``axis=1``."
    return method


@final
@attrs.frozen(kw_only=True, eq=False, repr=False, init=False)
class Enclosure:
    """A number for each path, with a bracket that surely contains the true one.

    Arithmetic, NumPy's elementary functions, `numpy.where` and reductions of each row give
    enclosures. A comparison gives one of 0 and 1, with the bracket [0, 1] where it is undecided.
    What cannot be bounded raises. Indexing works as it does on `value`, but one path stays a row.
    A plain array with an entry for each path goes with the paths, and any other with the columns.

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

    def __init__(self, *, value: Any, lower: Any, upper: Any, seed: Seed | None = None) -> None:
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
            return estimate_mean(self.value, self.lower, self.upper)
        return _call(FUNCTIONS[np.mean], self, axis, keepdims=keepdims)

    def quantile(self, q: Any) -> "Enclosure":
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
        levels = np.atleast_1d(reals("q", q))
        if levels.ndim > 1 or not levels.size or levels.min() < 0 or levels.max() > 1:
            raise ValueError(f"q is {shown(q)}; pass a number from 0 to 1, or a list of them.")
        return _call(lambda x: settled("quantile", x.each(lambda a: _quantile(a, levels))), self)

    def map(self, f: Callable[[Floats], Any]) -> "Enclosure":
        """Apply a function of arrays that rises, or falls, across each bracket.

        It is tried at five inner points of each bracket, and refused if it turns there.
        """
        return _call(monotone_image, f, self)

    def clip(self, min: Any = None, max: Any = None) -> "Enclosure":
        """Bound `numpy.clip` of each number."""
        return _call(FUNCTIONS[np.clip], self, min, max)

    def astype(self, dtype: Any) -> "Enclosure":
        """Bound each number as a float, an integer or a bool. The arrays stay floats."""
        kind = np.dtype(dtype).kind
        if kind not in "bi" and np.dtype(dtype) != float:
            raise TypeError(f"dtype is {shown(dtype)}; pass float, int or bool. {USE_VALUE}")
        return self != 0 if kind == "b" else _unary(np.trunc)(self) if kind == "i" else self

    def to_frame(self) -> Any:
        """Return a pandas table of ``value``, ``lower`` and ``upper``, with a row for each path.

        If there are columns, it has a row for each entry, which ``path`` and ``column`` name.
        """
        names = ["path", "column", *(f"column_{k}" for k in range(2, self.ndim))]
        places = dict(zip(names, np.indices(self.shape), strict=True)) if self.ndim > 1 else {}
        parts = {**places, "value": self.value, "lower": self.lower, "upper": self.upper}
        return frame({name: part.ravel() for name, part in parts.items()})

    def plot(self, ax: Any = None, *, bins: Any = 40) -> Any:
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

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return self.__array_function__(getattr(ufunc, method), (), inputs, options)
        if options:
            raise TypeError(
                f"{ufunc.__name__} of an Enclosure takes no {' or '.join(options)}; write "
                f"a = a + b for a += b, and np.where for where=. {USE_VALUE}"
            )
        return _call(elementwise, ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function not in FUNCTIONS:
            raise TypeError(f"{function.__name__} has no rule for brackets. {USE_VALUE}")
        try:
            inspect.signature(FUNCTIONS[function]).bind(*args, **options)
        except TypeError as error:
            raise TypeError(f"{function.__name__} of an Enclosure: {error}. {USE_VALUE}") from None
        if function is np.mean:
            return self.mean(*args[1:], **options)
        return _call(FUNCTIONS[function], *args, **options)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"An Enclosure is three arrays; take its value, lower or upper, or use map. {USE_VALUE}"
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

    def __getitem__(self, index: Any) -> "Enclosure":
        paths = index[0] if isinstance(index, tuple) and index else index

        def select(part: Floats) -> Floats:
            chosen = part[index]
            if not chosen.size:
                raise IndexError("The index selects nothing; an Enclosure needs at least one path.")
            # One path's columns must not pass for paths.
            return chosen[None] if isinstance(paths, int | np.integer) else np.atleast_1d(chosen)

        return _call(Bounds.each, self, select)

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


def _fill(enclosure: Any, bounds: Bounds, seed: Seed | None) -> Enclosure:
    enclosure.__attrs_init__(value=bounds.value, lower=bounds.lower, upper=bounds.upper, seed=seed)
    return enclosure


def _call(rule: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call a rule with `Bounds` for each enclosure. Its result needs none of a user's checks."""
    seeds = []

    def opened(argument: Any) -> Any:
        if isinstance(argument, Enclosure):
            seeds.append(argument.seed)
            return Bounds(argument.value, argument.lower, argument.upper)
        is_nest = type(argument) in (list, tuple) and Enclosure in map(type, argument)
        return [opened(item) for item in argument] if is_nest else argument

    result = rule(*map(opened, args), **{name: opened(item) for name, item in options.items()})
    if not isinstance(result, Bounds):
        return result
    if not result.value.size:
        raise ValueError("The result has no columns; an Enclosure needs at least one.")
    return _fill(object.__new__(Enclosure), result, common_seed(seeds))


def _quantile(sample: Floats, levels: Floats) -> Floats:
    """NumPy's own interpolation gives NaN beside an infinite entry."""
    below, above = (np.quantile(sample, levels, 0, method=way) for way in ("lower", "higher"))
    with np.errstate(invalid="ignore", under="ignore"):
        between = np.quantile(sample, levels, 0)
        between = np.where(np.isfinite(between), between, below + above)
    return np.where(below == above, below, between)
