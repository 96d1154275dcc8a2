"""Bessel functions of order above -1, scaled and in logarithms so that none overflows."""

import math

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.typing import NDArray

from stochproc.passage._roots import bisect
from stochproc.support.arrays import Floats

Complexes = NDArray[np.complexfloating]

_FAR = 1e7  # SciPy gives up soon after; Hankel's series needs few terms from here on
_HANKEL_TERMS = 6
_POWER_TERMS = 20


def log_i(order: float, argument: Complexes | Floats) -> Complexes:
    """Return ``log(z**-order * exp(-z) * I(z))`` in the right half plane, 0 included."""
    z = np.asarray(argument, dtype=np.complex128)
    small, far = np.abs(z) < _series_radius(order), np.abs(z) > _FAR
    between = ~(small | far)
    result = np.empty_like(z)
    at_zero = -order * math.log(2) - math.lgamma(order + 1)
    result[small] = at_zero + np.log(_power_series(order, z[small])) - z[small]
    result[far] = np.log(_hankel_series(order, -z[far]) / math.sqrt(2 * math.pi))
    result[far] -= (order + 0.5) * np.log(z[far])
    z = z[between]
    result[between] = np.log(scipy.special.ive(order, z) * np.exp(-1j * z.imag)) - order * np.log(z)
    return result


def log_k(order: float, z: Complexes) -> Complexes:
    """Return ``log(z**order * exp(z) * K(z))`` in the right half plane, away from 0."""
    scaled = scipy.special.kve(order, z)
    far = np.abs(z) > _FAR
    scaled[far] = _hankel_series(order, z[far]) * np.sqrt(math.pi / 2 / z[far])
    overflowed = ~np.isfinite(scaled)
    result = np.log(z)
    result *= order
    result[~overflowed] += np.log(scaled[~overflowed])
    if overflowed.any():  # only at a high order, where the singular part of K is all of it
        at_zero = (order - 1) * math.log(2) + math.lgamma(order)
        result[overflowed] = at_zero + np.log(_power_series(-order, z[overflowed])) + z[overflowed]
    return result


def log_j(order: float, x: Floats) -> Complexes:
    """Return ``log(x**-order * J(x))`` for x >= 0; the imaginary part holds the sign."""
    small = x < _series_radius(order)
    result = np.empty(x.shape, dtype=np.complex128)
    result[small] = log_i(order, 1j * x[small]) + 1j * x[small]
    x = x[~small]
    with np.errstate(divide="ignore"):  # x may be a zero of J
        result[~small] = np.log(scipy.special.jv(order, x) + 0j) - order * np.log(x)
    return result


def zeros_of_j(order: float, up_to: float) -> Floats:
    """Return the positive zeros of J below `up_to`, for an order of at least -0.9999."""
    grid = np.arange(max(order, 0.01), up_to + 1)  # zeros exceed the order, and lie about pi apart
    positive = scipy.special.jv(order, grid) > 0
    cells = np.flatnonzero(positive[:-1] != positive[1:])
    return bisect(
        lambda z: (scipy.special.jv(order, z) > 0) != positive[cells], grid[cells], grid[cells + 1]
    )


def _series_radius(order: float) -> float:
    """Within this, term n of the power series is below 1 / n!; beyond it, nothing underflows."""
    return 2 * math.sqrt(order + 1)


def _power_series(order: float, z: Complexes) -> Complexes:
    total, quarter_square = np.ones_like(z), z * z / 4
    for n in range(_POWER_TERMS, 0, -1):
        total = 1 + total * quarter_square / (n * (order + n))
    return total


def _hankel_series(order: float, z: Complexes) -> Complexes:
    total = np.ones_like(z)
    for n in range(_HANKEL_TERMS, 0, -1):
        total = 1 + total * (4 * order**2 - (2 * n - 1) ** 2) / (8 * n) / z
    return total
