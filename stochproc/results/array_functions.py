"""Functions other than ufuncs, on brackets: choices, joins, reductions of rows, and maps."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stochproc.results.intervals import (
    ROUNDING,
    USE_VALUE,
    Bounds,
    Formula,
    apply,
    kind_of,
    settled,
    truth,
    widest_kind,
)
from stochproc.results.operands import Operand, aligned, as_bounds
from stochproc.support.arrays import Floats
from stochproc.support.checks import reals, shown, unmasked, whole

# Where to look inside each bracket. Those beside the edges find a turn that is close to one.
_PROBES = (1e-4, 0.25, 0.5, 0.75, 1 - 1e-4)
_LEAST_TURN = 1e-13  # A smaller one, relative to the values, is the function's own rounding.


def elementwise(ufunc: np.ufunc, *operands: Operand) -> Bounds:
    return _dot(*operands) if ufunc is np.matmul else apply(ufunc, *aligned(*operands))


def _together(f: Formula, *operands: Bounds) -> Bounds:
    """Apply a function that picks among the operands' entries, and never falls as one rises."""
    value, kind = f(*(x.value for x in operands)), widest_kind(*(x.kind for x in operands))
    if all(x.is_exact for x in operands):
        return Bounds.exact(value, kind=kind)
    return Bounds(
        value, f(*(x.lower for x in operands)), f(*(x.upper for x in operands)), kind=kind
    )


def _where(condition: Operand, x: Operand, y: Operand) -> Bounds:
    return _choose(*aligned(condition, x, y))


def _choose(condition: Bounds, x: Bounds, y: Bounds) -> Bounds:
    holds = condition if condition.kind is bool else truth(condition)
    likely, *extremes = (part != 0 for part in (holds.value, holds.lower, holds.upper))
    if holds.is_exact:
        return _together(lambda a, b: np.asarray(np.where(likely, a, b)), x, y)
    lower = np.minimum(*(np.where(c, x.lower, y.lower) for c in extremes))
    upper = np.maximum(*(np.where(c, x.upper, y.upper) for c in extremes))
    kind = widest_kind(x.kind, y.kind)
    return Bounds(np.where(likely, x.value, y.value), lower, upper, kind=kind)


def _select(
    condlist: Iterable[Operand], choicelist: Iterable[Operand], default: Operand = 0
) -> Bounds:
    result, *pairs = aligned(default, *itertools.chain(*zip(condlist, choicelist, strict=True)))
    for choice, condition in zip(pairs[::-2], pairs[-2::-2], strict=True):
        result = _choose(condition, choice, result)
    return result


def _clip(
    a: Operand,
    a_min: Operand | None = None,
    a_max: Operand | None = None,
    min: Operand | None = None,
    max: Operand | None = None,
) -> Bounds:
    low = next(end for end in (a_min, min, -np.inf) if end is not None)
    high = next(end for end in (a_max, max, np.inf) if end is not None)
    kinds = (as_bounds(x).kind for x in (a, a_min, a_max, min, max) if x is not None)
    return _together(np.clip, *aligned(a, low, high)).of_kind(widest_kind(*kinds))


def _interp(
    x: Bounds, xp: ArrayLike, fp: ArrayLike, left: float | None = None, right: float | None = None
) -> Bounds:
    xp, fp = reals("xp", xp), reals("fp", fp)
    left, right = (end if end is None else float(np.asarray(end)) for end in (left, right))
    if (np.diff(xp) < 0).any():
        raise ValueError("xp falls somewhere; pass the points in rising order.")
    ends = x.each(lambda part: np.interp(part, xp, fp, left, right)).of_kind(float)
    if not x.is_exact:
        lower, upper = np.minimum(ends.lower, ends.upper), np.maximum(ends.lower, ends.upper)
        beyond = np.interp([-np.inf, np.inf], xp, fp, left, right)
        slopes = np.sign(np.diff(fp, prepend=beyond[0], append=beyond[1]))
        for k in np.flatnonzero(np.diff(slopes)):  # Only a knot where it turns can be an extreme.
            is_inside = (x.lower <= xp[k]) & (xp[k] <= x.upper)
            np.minimum(lower, fp[k], out=lower, where=is_inside)
            np.maximum(upper, fp[k], out=upper, where=is_inside)
        ends = Bounds(ends.value, lower, upper)
    return settled("interp", ends, x)


def _row_axis(name: str, n_axes: int, axis: object) -> int:
    """Return `axis`, counted from the front, if it runs along the rows."""
    if not isinstance(axis, int | np.integer) or not 0 < abs(int(axis)) < n_axes:
        raise ValueError(
            f"{name} with axis={axis} does not work within each path's row; pass axis=1, with an "
            f"enclosure that has columns. Across paths there are mean() and quantile(). {USE_VALUE}"
        )
    return int(axis) % n_axes


def _monotone(
    f: Formula, least_kind: type, a: Bounds, axis: int | None = None, *, keepdims: bool = False
) -> Bounds:
    """Apply a function of rows that never falls as an entry rises."""
    along = _row_axis(f.__name__, a.value.ndim, axis)
    options = {"keepdims": True} if keepdims else {}
    with np.errstate(invalid="ignore", under="ignore"):
        result = a.each(lambda part: f(part, axis=along, **options).astype(float, copy=False))
        return settled(f.__name__, result.of_kind(widest_kind(least_kind, a.kind)))


_sum = functools.partial(_monotone, np.sum, int)


def _logical(f: Formula, a: Bounds, axis: int | None = None, *, keepdims: bool = False) -> Bounds:
    return _monotone(f, bool, truth(a), axis, keepdims=keepdims)


def _part(a: Bounds, axis: int, index: int | slice) -> Bounds:
    return a.each(operator.itemgetter((*[slice(None)] * axis, index)))


def _cumprod(a: Bounds, axis: int | None = None) -> Bounds:
    along = _row_axis("A product", a.value.ndim, axis)
    a = a.of_kind(widest_kind(int, a.kind))
    factors = (_part(a, along, k) for k in range(a.value.shape[along]))
    return _stack(itertools.accumulate(factors, functools.partial(apply, np.multiply)), along)


def _prod(a: Bounds, axis: int | None = None, *, keepdims: bool = False) -> Bounds:
    along = _row_axis("A product", a.value.ndim, axis)
    return _part(_cumprod(a, along), along, slice(-1, None) if keepdims else -1)


def _diff(
    a: Operand,
    n: int = 1,
    axis: int = -1,
    prepend: Operand | None = None,
    append: Operand | None = None,
) -> Bounds:
    a, n = as_bounds(a), whole("n", n, at_least=0)
    along = _row_axis("diff", a.value.ndim, axis)
    if n and (prepend is not None or append is not None):
        edge = functools.partial(np.full, _part(a, along, slice(1)).value.shape)
        pieces = [as_bounds(x) for x in (prepend, a, append) if x is not None]
        a = _concatenate([x if x.value.ndim else x.each(edge) for x in pieces], along)
    difference = np.not_equal if a.kind is bool else np.subtract
    for _ in range(n):
        a = apply(difference, _part(a, along, slice(1, None)), _part(a, along, slice(-1)))
    return a


def _spread(
    f: Formula, a: Bounds, axis: int | None = None, *, ddof: int = 0, keepdims: bool = False
) -> Bounds:
    """The standard deviation is a seminorm, so errors move it by no more than their own norm."""
    along = _row_axis(f.__name__, a.value.ndim, axis)
    with np.errstate(invalid="ignore", divide="ignore", under="ignore"):
        value = f(a.value, axis=along, ddof=ddof, keepdims=keepdims)
        if a.is_exact:
            return settled(f.__name__, Bounds.exact(value))
        errors = np.maximum(a.upper - a.value, a.value - a.lower)
        errors += ROUNDING * (errors + np.abs(a.value))
        reach = np.hypot.reduce(errors, along).reshape(value.shape)
        reach /= np.sqrt(errors.shape[along] - ddof)
        power = 2 if f is np.var else 1
        centre = value ** (1 / power)
        ends = np.maximum(centre - reach, 0) ** power, (centre + reach) ** power
        return settled(f.__name__, Bounds(value, *ends))


def _dot(a: Operand, b: Operand) -> Bounds:
    a, b = as_bounds(a), as_bounds(b)
    shapes = a.value.shape, b.value.shape
    if b.has_paths or a.value.ndim != 2 or b.value.ndim > 2 or shapes[0][1:] != shapes[1][:1]:
        raise ValueError(
            f"The factors have shapes {shapes[0]} and {shapes[1]}; write enclosure @ weights, with "
            f"a plain weight, or a row of them, for each column. {USE_VALUE}"
        )
    if b.value.ndim == 2:
        return _stack([_dot(a, _part(b, 1, k)) for k in range(b.value.shape[1])], 1)
    products = apply(np.multiply, a, b)
    return _logical(np.any, products, 1) if products.kind is bool else _sum(products, 1)


def _average(
    a: Operand, axis: int | None = None, weights: Operand | None = None, *, keepdims: bool = False
) -> Bounds:
    a = as_bounds(a)
    if weights is None:
        return _monotone(np.mean, float, a, axis, keepdims=keepdims)
    along, weights = _row_axis("average", a.value.ndim, axis), as_bounds(weights)
    shape = a.value.shape
    if weights.value.shape == (shape[along],) and not weights.has_paths:
        weights = weights.each(
            lambda part: part.reshape([n if k == along else 1 for k, n in enumerate(shape)])
        )
    elif weights.value.shape != shape:
        raise ValueError(
            f"weights has shape {weights.value.shape}; pass a plain weight for each of the "
            f"{shape[along]} columns, or weights of shape {shape}."
        )
    sums = (_sum(x, along, keepdims=keepdims) for x in (apply(np.multiply, a, weights), weights))
    return apply(np.divide, *sums)


def _join(f: Formula, arrays: Bounds | Iterable[Operand]) -> Bounds:
    if isinstance(arrays, Bounds):  # NumPy takes its rows for the arrays.
        return arrays.each(f)
    return _together(lambda *each: f(each), *map(as_bounds, arrays))


def _stack(arrays: Bounds | Iterable[Operand], axis: int = 0) -> Bounds:
    stacked = _join(functools.partial(np.stack, axis=axis), arrays)
    if not isinstance(arrays, Bounds):
        _row_axis("stack", stacked.value.ndim, axis)
    return stacked


def _concatenate(arrays: Bounds | Iterable[Operand], axis: int | None = 0) -> Bounds:
    return _join(functools.partial(np.concatenate, axis=axis), arrays)


def quantiles(x: Bounds, q: ArrayLike) -> Bounds:
    """Bound quantiles over the paths, with a row for each level."""
    levels = np.atleast_1d(reals("q", q))
    if levels.ndim > 1 or not levels.size or levels.min() < 0 or levels.max() > 1:
        raise ValueError(f"q is {shown(q)}; pass a number from 0 to 1, or a list of them.")
    return settled("quantile", x.each(lambda part: _quantile(part, levels)).of_kind(float))


def _quantile(sample: Floats, levels: Floats) -> Floats:
    """NumPy's own interpolation gives NaN beside an infinite entry."""
    below, above = (np.quantile(sample, levels, 0, method=way) for way in ("lower", "higher"))
    with np.errstate(invalid="ignore", under="ignore"):
        between = np.quantile(sample, levels, 0)
        between = np.where(np.isfinite(between), between, below + above)
    return np.where(below == above, below, between)


def _full_like(a: Bounds, fill_value: ArrayLike, dtype: DTypeLike | None = None) -> Bounds:
    fill = as_bounds(np.asarray(fill_value).astype(a.kind if dtype is None else dtype))
    return Bounds.exact(np.full(a.value.shape, fill.value), kind=fill.kind)


def monotone_image(f: Callable[[Floats], ArrayLike], x: Bounds) -> Bounds:
    """Bound `f` by its values at the ends. Refuse it if it is seen to turn."""
    if not callable(f):
        raise TypeError(f"f is {shown(f)}; pass a monotone function of an array.")
    image = _image(f, x.value)
    if x.is_exact:
        return image
    value = image.value
    first = _image(f, x.lower).value
    lower, upper, before = np.minimum(value, first), np.maximum(value, first), first
    rise = fall = np.zeros_like(value)
    for share in (*_PROBES, 1.0):
        with np.errstate(invalid="ignore"):  # Infinite bounds have no inner points.
            inner = np.fmin(x.lower + share * (x.upper - x.lower), x.upper)
        now = _image(f, inner if share < 1 else x.upper).value
        with np.errstate(invalid="ignore"):
            rise, fall = np.fmax(rise, now - before), np.fmax(fall, before - now)
        lower, upper, before = np.minimum(lower, now), np.maximum(upper, now), now
    with np.errstate(invalid="ignore"):
        turn = np.fmax(np.minimum(rise, fall), value - np.maximum(first, before))
        turn = np.fmax(turn, np.minimum(first, before) - value)
    size = np.abs(value, where=np.isfinite(value), out=np.zeros_like(value))
    is_turning = turn > _LEAST_TURN * (size + size.mean(axis=0))
    if is_turning.any():
        where = tuple(np.argwhere(is_turning)[0])
        raise ValueError(
            f"f is not monotone on the bracket [{x.lower[where]:g}, {x.upper[where]:g}] "
            f"of path {where[0]}, so its values at the ends do not bound it. Write it as a sum "
            "or a product of monotone parts, and map each."
        )
    return Bounds(value, lower, upper, kind=image.kind)


def _image(f: Callable[[Floats], ArrayLike], points: Floats) -> Bounds:
    result = np.asarray(unmasked("The result of f", f(points.copy())))
    image = result.astype(float, copy=False)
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
    return Bounds.exact(image, kind=kind_of(result.dtype))


_MONOTONE: dict[type, tuple[Formula, ...]] = {
    bool: (
        np.max,
        np.min,
        np.amax,
        np.amin,
        np.maximum.reduce,
        np.minimum.reduce,
        np.maximum.accumulate,
        np.minimum.accumulate,
    ),
    int: (np.sum, np.cumsum, np.add.reduce, np.add.accumulate),
    float: (np.mean, np.median),
}
FUNCTIONS: dict[object, Callable[..., object]] = {
    **{f: functools.partial(_monotone, f, kind) for kind in _MONOTONE for f in _MONOTONE[kind]},
    **{f: functools.partial(_logical, f) for f in (np.any, np.all)},
    **{f: functools.partial(_spread, f) for f in (np.std, np.var)},
    np.column_stack: lambda tup: _join(np.column_stack, tup),
    np.hstack: lambda tup: _join(np.hstack, tup),
    np.sort: lambda a, axis=-1: _monotone(np.sort, bool, a, axis),
    np.prod: _prod,
    np.cumprod: _cumprod,
    np.diff: _diff,
    np.dot: _dot,
    np.average: _average,
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.round: lambda a, decimals=0: a.each(lambda part: np.round(part, decimals)).of_kind(
        float if a.kind is bool else a.kind
    ),
    np.stack: _stack,
    np.concatenate: _concatenate,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
    np.shape: lambda a: a.value.shape,
    np.ndim: lambda a: a.value.ndim,
    np.size: lambda a, axis=None: np.size(a.value, axis),
}
"""What stands in for each NumPy function. It takes `Bounds` where that was given an enclosure."""
