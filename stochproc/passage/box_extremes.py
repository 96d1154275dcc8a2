"""The extremes of a Brownian motion from 0 that stayed in (-1, 1), given its time and its end.

Let p(l, m) be the density at the end of the motion killed outside (l, m), a sum over images. The
maximum has the distribution function ``p(-1, m) / p(-1, 1)``. For a motion that left at the
bottom, the slope of p in the end takes the place of p. Given the maximum, the minimum has the
survival function ``dp/dm (l, m) / dp/dm (-1, m)``.

The images cancel at long times, but a motion lasts that long with a chance that is just as small.
"""

import math

import numpy as np

from stochproc.compiled.arithmetic import chance_exp
from stochproc.compiled.jit import indices, inlined, on_stack, outlined, subroutine

INSIDE, LEFT_AT_BOTTOM, GIVEN_MAXIMUM = range(3)
"""What is asked for: the maximum after either kind of end, or the depth of the minimum."""

# After this time, in squared widths, a motion is still between two barriers with chance exp(-39).
_LONGEST = 8.0
_NEGLIGIBLE = -40.0  # The logarithm of an image that is lost in rounding.
# Images are summed this many abreast: in pairs, of a shifted one and its mirror image.
_GROUP = 16
_PAIRS, _IS_MIRRORED = np.divmod(np.arange(float(_GROUP)), 2)
# A Newton step this short, in standard deviations, leaves an error of the order of its square.
_LAST_STEP = 1e-7
_MOST_STEPS = 100


@outlined
def _mass(case: int, time: float, end: float, top: float, unknown: float) -> tuple[float, float]:
    """Return a multiple of the chance that the extreme is within `unknown`, and its slope."""
    depth, top = (unknown, top) if case == GIVEN_MAXIMUM else (1.0, unknown)
    width, rate = top + depth, 1 / time
    if time > _LONGEST * width * width:
        return 0.0, 0.0
    sums = on_stack(0.0, 2, _GROUP)
    for n in indices(_GROUP):
        sums[0, n] = sums[1, n] = 0.0
    # Images beyond the k-th on either side weigh at most exp(-2 k (k - 1) width**2 / time).
    farthest = _GROUP / 4
    while 2 * farthest * (farthest - 1) * width * width * rate < -_NEGLIGIBLE:
        farthest += _GROUP / 4
    for first in range(-int(farthest), int(farthest), _GROUP // 2):
        for n in indices(_GROUP):
            k, is_mirrored = first + _PAIRS[n], _IS_MIRRORED[n]
            x, sign = end + 2 * (is_mirrored * (top - end) + k * width), 1 - 2 * is_mirrored
            exponent = (end - x) * (end + x) * rate / 2
            image = sign * chance_exp(exponent) if exponent > _NEGLIGIBLE else 0.0
            term, change = _term(case, x, rate, sign, k, k + is_mirrored)
            sums[0, n], sums[1, n] = sums[0, n] + image * term, sums[1, n] + image * change
    value = slope = 0.0
    for m in range(0, _GROUP, 4):
        value += (sums[0, m] + sums[0, m + 1]) + (sums[0, m + 2] + sums[0, m + 3])
        slope += (sums[1, m] + sums[1, m + 1]) + (sums[1, m + 2] + sums[1, m + 3])
    return value, slope


@inlined
def _term(
    case: int, x: float, rate: float, with_end: float, with_depth: float, with_top: float
) -> tuple[float, float]:
    """Return the derivatives of a normal density at x, over that density, that a case needs.

    x moves with the end at the rate `with_end`, and with each barrier at twice the rate given.
    """
    first, second = -x * rate, (x * x * rate - 1) * rate
    if case == INSIDE:
        return 1.0, 2 * with_top * first
    if case == LEFT_AT_BOTTOM:
        return with_end * first, 2 * with_top * with_end * second
    return with_top * first, 2 * with_depth * with_top * second


@subroutine
def draw_extreme(
    case: int, time: float, end: float, top: float, uniform: float, record: float
) -> float:
    """Return the `uniform`-quantile of an extreme, or minus infinity if it is within `record`.

    `top` is the maximum, for the case that is given it.
    """
    toward = -end if case == GIVEN_MAXIMUM else end
    low, high = max(toward, 0.0), 1.0
    target = uniform * _mass(case, time, end, top, high)[0]
    if record > low and _mass(case, time, end, top, record)[0] >= target:
        return -math.inf
    # Start from the extreme of a bridge that has only this barrier.
    beyond = math.exp(-2 * (1 - toward) / time)
    exponent = -2 * time * math.log(1 - uniform * (1 - beyond))
    x = min(max((toward + math.sqrt(toward * toward + exponent)) / 2, low), high)
    for _ in range(_MOST_STEPS):
        value, slope = _mass(case, time, end, top, x)
        low, high = (x, high) if value < target else (low, x)
        before, x = x, x + (target - value) / slope
        if not low <= x <= high:
            x = (low + high) / 2
        elif abs(x - before) ** 2 <= _LAST_STEP**2 * min(time, 1.0):
            break
    return x
