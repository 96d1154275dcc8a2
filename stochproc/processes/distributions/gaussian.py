"""The normal and lognormal laws."""

import math

import numpy as np
from scipy import special, stats

from stochproc.processes.distributions.frozen import (
    Law,
    Seed,
    Size,
    log_ratio,
    moment_from,
    quiet,
    scaled_exp,
)
from stochproc.processes.distributions.quadrature import Number
from stochproc.support.arrays import Floats

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_SAFE_EXPONENT, _FARTHEST_DRAW = 700.0, 10.0  # exp overflows at 709, and no normal draw passes 10.


class _Gaussian(Law):
    """A law whose standard variable is normal, with a mean `shift` away from `anchor`."""

    def _place(self, anchor: float, shift: float, spread: float) -> None:
        self._anchor, self._shift, self._spread = anchor, shift, spread
        self._travel = abs(shift) / spread

    def _log_standard_density(self, v: Floats) -> Floats:
        return -v * v / 2 - _LOG_ROOT_TWO_PI

    def _log_density(self, x: Floats) -> Floats:
        return self._log_standard_density(self._standard(x)) - math.log(self._spread)

    def _tail(self, x: Floats, is_upper: bool) -> Floats:
        return special.ndtr(self._standard(x) * (-1 if is_upper else 1))

    def _log_tail(self, x: Floats, is_upper: bool) -> Floats:
        return special.log_ndtr(self._standard(x) * (-1 if is_upper else 1))

    def _quantile(self, q: Floats, is_upper: bool) -> Floats:
        return self._state(special.ndtri(q) * (-1 if is_upper else 1))


class Normal(_Gaussian):
    def __init__(self, anchor: float, shift: float, spread: float) -> None:
        super().__init__(stats.norm, anchor + shift, spread)
        self._place(anchor, shift, spread)

    def _standard(self, x: Floats) -> Floats:
        return ((x - self._anchor) - self._shift) / self._spread

    def _state(self, v: Floats) -> Floats:
        return self._anchor + (self._shift + self._spread * v)

    def _summary(self) -> tuple[Number, ...]:
        return self._anchor + self._shift, self._spread, 0.0, 0.0

    def _moment(self, order: int) -> Number:
        cumulants = {1: self.mean(), 2: self.var()}
        return moment_from(lambda k: cumulants.get(k, 0.0), order)


class Lognormal(_Gaussian):
    """`shift` and `spread` are the logarithm's. The mean is ``anchor * exp(growth)``."""

    @quiet
    def __init__(self, anchor: float, growth: float, shift: float, spread: float) -> None:
        self._is_in_range = abs(shift) + _FARTHEST_DRAW * spread < _SAFE_EXPONENT
        median = anchor * math.exp(shift) if self._is_in_range else scaled_exp(anchor, shift)
        super().__init__(stats.lognorm, spread, scale=median)
        self._place(anchor, shift, spread)
        self._growth = growth

    def _standard(self, x: Floats) -> Floats:
        return (log_ratio(x, self._anchor) - self._shift) / self._spread

    def _state(self, v: Floats) -> Floats:
        return scaled_exp(self._anchor, self._shift + self._spread * v)

    def _log_density(self, x: Floats) -> Floats:
        return np.where(x > 0, super()._log_density(x) - np.log(x), -np.inf)

    def _summary(self) -> tuple[Number, ...]:
        square = self._spread**2
        excess, root = np.expm1(square), self._spread * np.sqrt(special.exprel(-square))
        return (
            self._moment(1),
            scaled_exp(self._anchor, self._growth + square / 2 + np.log(root)),
            (excess + 3) * root * np.exp(square / 2),
            excess * (16 + excess * (15 + excess * (6 + excess))),
        )

    def _moment(self, order: int) -> Number:
        return scaled_exp(self._anchor, self._growth + (order - 1) * self._spread**2 / 2) ** order

    def entropy(self) -> Number:
        log_median = math.log(self._anchor) + self._shift
        return np.float64(log_median + math.log(self._spread) + _LOG_ROOT_TWO_PI + 0.5)

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None) -> Number:
        if self._is_in_range and 0 < self.kwds["scale"] < np.inf:
            return super().rvs(size, random_state)
        source = self.random_state if random_state is None else random_state
        return self._state(stats.norm.rvs(size=size, random_state=source))
