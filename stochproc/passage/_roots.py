"""Roots of many increasing functions at once. No root depends on the others in its array."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stochproc.support.arrays import Floats

Indices = NDArray[np.intp]

_MAX_NEWTON_STEPS = 100


def bisect(reached: Callable[[Floats], NDArray[np.bool_]], lower: Floats, upper: Floats) -> Floats:
    """Return the least double in ``(lower, upper]`` at which `reached` holds, or else `upper`.

    Halving the count of doubles between the ends, and not their distance, finds a root as
    small as 1e-300 to the last digit in 64 steps.
    """
    low, high = _rank(lower), _rank(upper)
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        above = reached(_unrank(middle))
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return _unrank(high)


def _rank(x: Floats) -> NDArray[np.int64]:
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def _unrank(rank: NDArray[np.int64]) -> Floats:
    return np.copysign(np.abs(rank).view(np.float64), rank)


def newton(
    excess_and_slope: Callable[[Floats, Indices], tuple[Floats, Floats]],
    guess: Floats,
    lower: Floats | float,
    upper: Floats | float,
    *,
    last_step: float,
) -> Floats:
    """Refine `guess` by Newton's method, halving the bracket when a step would leave it.

    The function is called with the unsettled points and their indices. A point is settled by a
    step shorter than `last_step`, which leaves an error of the order of its square.
    """
    roots = np.minimum(np.maximum(guess, lower), upper)
    x, unsettled = roots.copy(), np.arange(roots.size)
    for _ in range(_MAX_NEWTON_STEPS):
        excess, slope = excess_and_slope(x, unsettled)
        low, high = np.where(excess <= 0, x, lower), np.where(excess >= 0, x, upper)
        with np.errstate(all="ignore"):  # a flat spot gives a wild step, which is not taken
            proposal = x - excess / slope
        inside = (proposal >= low) & (proposal <= high)
        proposal = np.where(inside, proposal, (low + high) / 2)
        roots[unsettled] = proposal
        moving = np.abs(proposal - x) > np.where(inside, last_step, last_step**2)
        if not moving.any():
            break
        x, lower, upper, unsettled = proposal[moving], low[moving], high[moving], unsettled[moving]
    return roots
