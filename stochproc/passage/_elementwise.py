"""What the samplers' vectorised methods share: checks, limiting values and shapes.

Each function hands its formula flat, contiguous arrays of ordinary arguments. NumPy rounds some
functions differently on strided data, and a result must not depend on how it was asked for.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats, quiet_underflow
from stochproc.support.checks import reals

BELOW_ONE = 1 - 2.0**-53

OfOne = Callable[[Floats], Floats]
OfTwo = Callable[[Floats, Floats], Floats]


def over_times(formula: OfOne, t: ArrayLike, *, at_zero: float, at_infinity: float) -> Floats:
    """Apply `formula` to the positive, finite times."""
    times = reals("t", t, finite=False)
    result = np.where(times > 0, at_infinity, at_zero)
    return _fill(result, (times > 0) & (times < np.inf), formula, times)


def over_probabilities(formula: OfOne, name: str, p: ArrayLike, *, rising: bool) -> Floats:
    """Apply `formula` to the probabilities in (0, 1); the ends give the times 0 and infinity."""
    levels = _probabilities(name, p)
    result = np.where((levels > 0) == rising, np.inf, 0.0)
    return _fill(result, (levels > 0) & (levels < 1), formula, levels)


def over_positions(
    formula: OfTwo, x: ArrayLike, t: ArrayLike, *, floor: float, start: float
) -> Floats:
    """Apply a position's distribution function where ``floor < x < 1`` and ``t > 0``."""
    places, times = _with_times("x", reals("x", x, finite=False), t)
    result = np.where(times > 0, places >= 1, places >= start).astype(np.float64)
    return _fill(result, (times > 0) & (places > floor) & (places < 1), formula, places, times)


def over_position_levels(
    formula: OfTwo, u: ArrayLike, t: ArrayLike, *, floor: float, start: float
) -> Floats:
    """Apply a position's quantile function where ``0 < u < 1`` and ``t > 0``.

    No result lies on a barrier, since the process has not reached one.
    """
    levels, times = _with_times("u", _probabilities("u", u), t)
    result = np.where(times > 0, np.where(levels > 0, 1.0, floor), start)
    result = _fill(result, (times > 0) & (levels > 0) & (levels < 1), formula, levels, times)
    return np.minimum(np.maximum(result, max(floor, -BELOW_ONE)), BELOW_ONE)


def elapsed_times(t: ArrayLike) -> Floats:
    """Return `t` as an array, if no entry is negative."""
    times = reals("t", t, finite=False)
    if (times < 0).any():
        raise _outside("t", times, times < 0, "times that are at least 0")
    return times


def _probabilities(name: str, value: ArrayLike) -> Floats:
    levels = reals(name, value, finite=False)
    bad = (levels < 0) | (levels > 1)
    if bad.any():
        raise _outside(name, levels, bad, "probabilities from 0 to 1")
    return levels


def _outside(name: str, values: Floats, bad: np.ndarray, wanted: str) -> ValueError:
    verb = "holds" if values.ndim else "is"
    return ValueError(f"{name} {verb} {values[bad].flat[0]}; pass {wanted}.")


def _with_times(name: str, values: Floats, t: ArrayLike) -> tuple[Floats, Floats]:
    times = elapsed_times(t)
    try:
        values, times = np.broadcast_arrays(values, times)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape} and t has shape {times.shape}; "
            "pass shapes that broadcast together."
        ) from None
    return values, times


def _fill(
    result: Floats, ordinary: np.ndarray, formula: Callable[..., Floats], *arguments: Floats
) -> Floats:
    if ordinary.any():
        with quiet_underflow():  # Far tails underflow by design.
            result[ordinary] = formula(*(argument[ordinary] for argument in arguments))
    return result[()]
