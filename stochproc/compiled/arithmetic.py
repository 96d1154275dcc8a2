"""Floating point in kernels: room for rounding, and an exp and a log that vectorise."""

import math

import numpy as np

from stochproc.compiled.jit import as_float, as_word, greater, inlined, multiply_add

# Adding this rounds a number to a whole one, which is left in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The first part of log 2 has so few bits that its multiples are exact.
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_ARTANH = tuple(2 / power for power in range(21, 0, -2))
_EXPONENT_BITS = np.uint64(0x7FF << 52)
# A product of a dozen numbers this small is not yet subnormal, which some processors find slow.
_LEAST_EXPONENT = -55.0


@inlined
def chance_exp(x: float) -> float:
    """Return ``exp(x)`` for a chance or a weight. One far below rounding is given as 1e-24."""
    x = greater(x, _LEAST_EXPONENT)
    shifted = multiply_add(x, 1 / math.log(2), _ROUNDER)
    power = shifted - _ROUNDER
    rest = multiply_add(power, -_LOG_TWO_LOW, multiply_add(power, -_LOG_TWO_HIGH, x))
    total = 0.0
    for coefficient in _TAYLOR:
        total = multiply_add(total, rest, coefficient)
    return as_float(as_word(total) + (as_word(shifted) << np.uint64(52)))


@inlined
def log_ratio(a: float, b: float) -> float:
    """Return ``log(a / b)`` for numbers of one sign, to all its digits if they are close."""
    scale = as_word(a / b * math.sqrt(2)) & _EXPONENT_BITS
    near = b * as_float(scale)
    odd, total = (a - near) / (a + near), 0.0
    for coefficient in _ARTANH:
        total = multiply_add(total, odd * odd, coefficient)
    power = as_float(as_word(_ROUNDER) + (scale >> np.uint64(52))) - (_ROUNDER + 1023)
    return multiply_add(power, math.log(2), odd * total)


PAD = 1e-9
"""The share by which a bound on the drift is widened. It exceeds the error of any table."""
FEW_ULPS = 2.0**-48
"""The relative error of a number that took a dozen operations."""
FINEST_STEP = 2.0**-46
"""A step below this share of the coordinate would be mostly rounding."""
# The share of a tolerance that is kept back for the error of a tabulated map.
_TABLE_MARGIN = 1e-7


def less_margin(allowed: float, size: float) -> float:
    """Return what is left of an allowed error, in a number of this size, after rounding."""
    return allowed * (1 - _TABLE_MARGIN) - FEW_ULPS * size


less_margin_inlined = inlined(less_margin)
