"""Chebyshev series on [-1, 1]. The first axis of an array of coefficients is the degree."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from stochproc.support.arrays import Floats


def nodes(count: int) -> Floats:
    """Return rising points that include both ends, so that neighbouring pieces meet."""
    return chebyshev.chebpts2(count)


def fit(values: Floats) -> Floats:
    """Return the series through `values`, whose first axis runs over the nodes."""
    count = len(values)
    mirrored = np.concatenate([values[::-1], values[1:-1]])
    coefficients = np.fft.rfft(mirrored, axis=0).real / (count - 1)
    coefficients[[0, -1]] /= 2
    return coefficients


def value(coefficients: Floats | Sequence[Floats], x: Floats) -> Floats:
    """Sum the series by Clenshaw's recurrence, which rounds alike for arrays of any length."""
    twice = 2 * x
    current, last = coefficients[-1], np.zeros_like(x)
    for coefficient in coefficients[-2:0:-1]:
        current, last = coefficient + twice * current - last, current
    return coefficients[0] + x * current - last


def value_and_slope(coefficients: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Sum the series and its derivative."""
    twice = 2 * x
    current = last = slope = last_slope = np.zeros_like(x)
    for coefficient in coefficients[:0:-1]:
        slope, last_slope = 2 * current + twice * slope - last_slope, slope
        current, last = coefficient + twice * current - last, current
    return coefficients[0] + x * current - last, current + x * slope - last_slope
