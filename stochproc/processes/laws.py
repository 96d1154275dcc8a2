"""The transition laws of the built-in processes.

Numbers give one law, which keeps its digits however narrow it is. Arrays give a frozen family of
SciPy's, with a law for each entry.
"""

import math

import numpy as np
from scipy import special, stats
from scipy.stats.distributions import rv_frozen

from stochproc.processes.distributions.chi import CHI_SQUARES, CHIS, Chi, ChiSquare
from stochproc.processes.distributions.frozen import quiet
from stochproc.processes.distributions.gaussian import Lognormal, Normal
from stochproc.processes.distributions.quadrature import Number

_LARGEST = 1e300  # Sums and small multiples of parameters must not overflow.
_FORGOTTEN = 5.0
"""After so many relaxation times, a mean is measured from its limit and not from its start."""


@quiet
def brownian(mu: Number, sigma: Number, x0: Number, t: Number) -> rv_frozen:
    return _normal(x0, _bounded("drift", mu * t), _width(sigma * np.sqrt(t)))


@quiet
def geometric(mu: Number, sigma: Number, x0: Number, t: Number) -> rv_frozen:
    shift, spread = _bounded("drift", (mu - sigma**2 / 2) * t), _width(sigma * np.sqrt(t))
    if _are_arrays(x0, shift):
        return stats.lognorm(spread, scale=_width(x0 * np.exp(shift)))
    return Lognormal(*map(float, (x0, mu * t, shift, spread)))


@quiet
def ornstein_uhlenbeck(
    kappa: Number, theta: Number, sigma: Number, x0: Number, t: Number
) -> rv_frozen:
    spread = _width(sigma * np.sqrt(_decayed(2 * kappa, t)))
    is_forgotten = kappa * t > _FORGOTTEN
    shift = (x0 - theta) * np.where(is_forgotten, np.exp(-kappa * t), np.expm1(-kappa * t))
    return _normal(np.where(is_forgotten, theta, x0), _bounded("drift", shift), spread)


@quiet
def cir(kappa: Number, dimension: Number, sigma: Number, x0: Number, t: Number) -> rv_frozen:
    scale, dimension = _width(sigma**2 * _decayed(kappa, t) / 4), _bounded("dimension", dimension)
    noncentrality = _bounded("noncentrality", x0 * np.exp(-kappa * t) / scale)
    if _are_arrays(dimension, noncentrality):
        return CHI_SQUARES(dimension, noncentrality, scale=scale)
    return ChiSquare(
        *map(float, (dimension, noncentrality, scale)),
        log_nc=math.log(x0) - float(kappa * t) - math.log(scale) if x0 else -math.inf,
        start=float(x0),
        rise=float(dimension + x0 * math.expm1(-kappa * t) / scale),
    )


@quiet
def bessel(dimension: Number, x0: Number, t: Number) -> rv_frozen:
    dimension = _bounded("dimension", dimension)
    noncentrality = _bounded("noncentrality", np.square(x0) / _width(t))
    if _are_arrays(dimension, noncentrality):
        return CHIS(dimension, noncentrality, scale=np.sqrt(t))
    df = float(dimension)
    return Chi(df, float(noncentrality), math.sqrt(t), start=float(x0), rise=df)


def _normal(anchor: Number, shift: Number, spread: Number) -> rv_frozen:
    if _are_arrays(anchor, shift, spread):
        return stats.norm(anchor + shift, spread)
    return Normal(float(anchor), float(shift), float(spread))


def _are_arrays(*values: Number) -> bool:
    return any(map(np.ndim, values))


def _decayed(rate: Number, t: Number) -> Number:
    """Return the integral of ``exp(-rate * s)`` from 0 to `t`."""
    return np.where(rate * t > 1, -np.expm1(-rate * t) / rate, t * special.exprel(-rate * t))


def _width(value: Number) -> Number:
    return _bounded("scale", value, least=1 / _LARGEST)


def _bounded(name: str, value: Number, least: float = 0.0) -> Number:
    for wrong in np.extract(~((least <= np.abs(value)) & (np.abs(value) <= _LARGEST)), value)[:1]:
        raise ValueError(
            f"The law's {name} is {wrong:g}, which is beyond the range of floats; pass a less "
            "extreme t, or change the units."
        )
    return value
