"""The image of brackets under a function that its user says is monotone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stochproc.results.intervals import Bounds
from stochproc.support.arrays import Floats
from stochproc.support.checks import shown

# Where to look inside each bracket. Those beside the edges find a turn that is close to one.
_PROBES = (1e-4, 0.25, 0.5, 0.75, 1 - 1e-4)
_ROUNDING = 1e-13  # A turn this small, relative to the values, is the function's own rounding.


def monotone_image(f: Callable[[Floats], Any], x: Bounds) -> Bounds:
    """Bound `f` by its values at the ends. Refuse it if it is seen to turn."""
    if not callable(f):
        raise TypeError(f"f is {shown(f)}; pass a monotone function of an array.")
    value = _apply(f, x.value)
    if x.is_exact:
        return Bounds.exact(value)
    first = _apply(f, x.lower)
    lower, upper, before = np.minimum(value, first), np.maximum(value, first), first
    rise = fall = np.zeros_like(value)
    for share in (*_PROBES, 1.0):
        with np.errstate(invalid="ignore"):  # Infinite bounds have no inner points.
            inner = np.fmin(x.lower + share * (x.upper - x.lower), x.upper)
        now = _apply(f, inner if share < 1 else x.upper)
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
            f"f is not monotone on the bracket [{x.lower[where]:g}, {x.upper[where]:g}] "
            f"of path {where[0]}, so its values at the ends do not bound it. Write it as a sum "
            "or a product of monotone parts, and map each."
        )
    return Bounds(value, lower, upper)


def _apply(f: Callable[[Floats], Any], points: Floats) -> Floats:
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
