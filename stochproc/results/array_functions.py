"""NumPy's functions other than ufuncs, on brackets: choices, joins, and reductions of rows."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from stochproc.results.intervals import ROUNDING, USE_VALUE, Bounds, apply, settled, truth
from stochproc.results.operands import aligned, as_bounds
from stochproc.support.arrays import Floats
from stochproc.support.checks import reals, whole


def elementwise(ufunc: Any, *operands: Any) -> Bounds:
    return _dot(*operands) if ufunc is np.matmul else apply(ufunc, *aligned(*operands))


def _together(f: Callable[..., Any], *operands: Bounds) -> Bounds:
    """Apply a function that never falls as an entry of any operand rises."""
    value = f(*(x.value for x in operands))
    if all(x.is_exact for x in operands):
        return Bounds.exact(value)
    return Bounds(value, f(*(x.lower for x in operands)), f(*(x.upper for x in operands)))


def _where(condition: Any, x: Any, y: Any) -> Bounds:
    condition, x, y = aligned(condition, x, y)
    holds = truth(condition)
    if holds.is_exact:
        return _together(functools.partial(np.where, holds.value), x, y)
    lower = np.minimum(*(np.where(c, x.lower, y.lower) for c in (holds.lower, holds.upper)))
    upper = np.maximum(*(np.where(c, x.upper, y.upper) for c in (holds.lower, holds.upper)))
    return Bounds(np.where(holds.value, x.value, y.value), lower, upper)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Bounds:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        is_plain = not any(isinstance(x, Bounds) for x in (condition, choice, default))
        default = (np.where if is_plain else _where)(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Bounds:
    low = next(end for end in (a_min, min, -np.inf) if end is not None)
    high = next(end for end in (a_max, max, np.inf) if end is not None)
    return _together(np.clip, *aligned(a, low, high))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Bounds:
    xp, fp = reals("xp", xp), reals("fp", fp)
    if (np.diff(xp) < 0).any():
        raise ValueError("xp falls somewhere; pass the points in rising order.")
    ends = x.each(lambda part: np.interp(part, xp, fp, left, right))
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


def _row_axis(name: str, n_axes: int, axis: Any) -> int:
    """Return `axis`, counted from the front, if it runs along the rows."""
    if not isinstance(axis, int | np.integer) or not 0 < abs(int(axis)) < n_axes:
        raise ValueError(
            f"{name} with axis={axis} does not work within each path's row; pass axis=1, with an "
            f"enclosure that has columns. Across paths there are mean() and quantile(). {USE_VALUE}"
        )
    return int(axis) % n_axes


def _monotone(f: Any, a: Bounds, axis: Any = None, *, keepdims: bool = False) -> Bounds:
    along = _row_axis(f.__name__, a.value.ndim, axis)
    options = {"keepdims": True} if keepdims else {}
    with np.errstate(invalid="ignore", under="ignore"):
        return settled(f.__name__, a.each(lambda part: f(part, axis=along, **options)))


def _logical(f: Any, a: Bounds, axis: Any = None, *, keepdims: bool = False) -> Bounds:
    return _monotone(f, truth(a), axis, keepdims=keepdims).each(lambda part: part.astype(float))


def _part(a: Bounds, axis: int, index: Any) -> Bounds:
    return a.each(operator.itemgetter((*[slice(None)] * axis, index)))


def _cumprod(a: Bounds, axis: Any = None) -> Bounds:
    along = _row_axis("A product", a.value.ndim, axis)
    factors = (_part(a, along, k) for k in range(a.value.shape[along]))
    return _stack(itertools.accumulate(factors, functools.partial(apply, np.multiply)), along)


def _prod(a: Bounds, axis: Any = None, *, keepdims: bool = False) -> Bounds:
    return _part(_cumprod(a, axis), axis % a.value.ndim, slice(-1, None) if keepdims else -1)


def _diff(a: Bounds, n: int = 1, axis: Any = -1, prepend: Any = None, append: Any = None) -> Bounds:
    along = _row_axis("diff", a.value.ndim, axis)
    if prepend is not None or append is not None:
        edge = _part(a, along, slice(1)).value.shape
        pieces = [as_bounds(x) for x in (prepend, a, append) if x is not None]
        a = _concatenate(
            [x if x.value.ndim else Bounds.exact(np.full(edge, x.value)) for x in pieces], along
        )
    for _ in range(whole("n", n, at_least=0)):
        a = apply(np.subtract, _part(a, along, slice(1, None)), _part(a, along, slice(-1)))
    return a


def _spread(
    f: Any, a: Bounds, axis: Any = None, *, ddof: int = 0, keepdims: bool = False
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


def _dot(a: Any, b: Any) -> Bounds:
    a, b = as_bounds(a), as_bounds(b)
    shapes = a.value.shape, b.value.shape
    if b.has_paths or a.value.ndim != 2 or b.value.ndim > 2 or shapes[0][1:] != shapes[1][:1]:
        raise ValueError(
            f"The factors have shapes {shapes[0]} and {shapes[1]}; write enclosure @ weights, with "
            f"a plain weight, or a row of them, for each column. {USE_VALUE}"
        )
    if b.value.ndim == 2:
        return _stack([_dot(a, weights) for weights in b.value.T], 1)
    return _monotone(np.sum, apply(np.multiply, a, b), 1)


def _average(a: Bounds, axis: Any = None, weights: Any = None) -> Bounds:
    if weights is None:
        return _monotone(np.mean, a, axis)
    _row_axis("average", a.value.ndim, axis)
    weights = reals("weights", weights)
    return elementwise(np.divide, _dot(a, weights), weights.sum())


def _stack(arrays: Any, axis: Any = 0) -> Bounds:
    parts = [as_bounds(x) for x in arrays]
    along = _row_axis("stack", parts[0].value.ndim + 1, axis)
    return _together(lambda *each: np.stack(each, along), *parts)


def _concatenate(arrays: Any, axis: Any = 0) -> Bounds:
    return _together(lambda *each: np.concatenate(each, axis), *map(as_bounds, arrays))


def _join(f: Any, tup: Any) -> Bounds:
    return _together(lambda *each: f(each), *map(as_bounds, tup))


def _full_like(a: Bounds, fill_value: Any, dtype: Any = float) -> Bounds:
    fill: Floats = as_bounds(np.asarray(fill_value, dtype)).value
    return Bounds.exact(np.full(a.value.shape, fill))


_MONOTONE = (np.sum, np.mean, np.max, np.min, np.amax, np.amin, np.median, np.cumsum)
FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{f: functools.partial(_monotone, f) for f in _MONOTONE},
    **{f: functools.partial(_logical, f) for f in (np.any, np.all)},
    **{f: functools.partial(_spread, f) for f in (np.std, np.var)},
    **{f: functools.partial(_join, f) for f in (np.column_stack, np.hstack)},
    np.sort: lambda a, axis=-1: _monotone(np.sort, a, axis),
    np.prod: _prod,
    np.cumprod: _cumprod,
    np.diff: _diff,
    np.dot: _dot,
    np.average: _average,
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.interp: _interp,
    np.round: lambda a, decimals=0: a.each(lambda part: np.round(part, decimals)),
    np.stack: _stack,
    np.concatenate: _concatenate,
    np.full_like: _full_like,
    np.zeros_like: lambda a, dtype=float: _full_like(a, 0),
    np.ones_like: lambda a, dtype=float: _full_like(a, 1),
    np.shape: lambda a: a.value.shape,
    np.ndim: lambda a: a.value.ndim,
    np.size: lambda a, axis=None: np.size(a.value, axis),
    **{
        method: functools.partial(_monotone, method)
        for ufunc in (np.add, np.maximum, np.minimum)
        for method in (ufunc.reduce, ufunc.accumulate)
    },
}
"""What stands in for each NumPy function. It takes `Bounds` where that was given an enclosure."""
