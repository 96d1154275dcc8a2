"""A Bessel process below level 1: the laws of Milstein and Schoenmakers, section 6.1."""

import functools
from collections.abc import Callable
from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.passage.base import (
    PassageTimeSampler,
    over_position_levels,
    over_positions,
    over_probabilities,
    over_times,
)
from stochproc.passage.bessel_fits import HittingOdds, PositionLaw, locate
from stochproc.passage.bessel_series import KilledBessel
from stochproc.support.arrays import Floats
from stochproc.support.checks import real_field

SMALLEST_DIMENSION, LARGEST_DIMENSION = 0.01, 500.0
_BLOCK = 4096  # entries at a time, so that their polynomials stay in the processor's cache


@final
@attrs.frozen
class BesselHitting(PassageTimeSampler):
    """The time at which a Bessel process, reflecting at 0, hits 1, and its position before.

    The laws are Fourier-Bessel series. They are summed as contour integrals, which do not cancel,
    and kept as piecewise polynomials from their first use on. Probabilities err by less than
    1e-10. For the hitting time that error is relative, in both tails. So it is for a position
    near 0, in dimensions up to 20, once the process is likely enough to have got there.

    :param dimension: from 0.01 to 500.
    :param start: at least 0 and below 1.

    >>> round(float(sp.BesselHitting(dimension=3, start=0.5).cdf(0.15)), 6)
    0.393196
    """

    law = "bessel_hitting"

    dimension: float = real_field(
        "dimension", at_least=SMALLEST_DIMENSION, at_most=LARGEST_DIMENSION
    )
    start: float = real_field("start", at_least=0, below=1)

    def cdf(self, t: ArrayLike) -> Floats:
        """Return the probability of a hit by time `t`."""
        return over_times(
            lambda t: _probability(self._odds.at(t)[0]), t, at_zero=0.0, at_infinity=1.0
        )

    def sf(self, t: ArrayLike) -> Floats:
        """Return the probability of no hit by time `t`."""
        return over_times(
            lambda t: _probability(-self._odds.at(t)[0]), t, at_zero=1.0, at_infinity=0.0
        )

    def pdf(self, t: ArrayLike) -> Floats:
        """Return the density of the hitting time."""

        def density(t: Floats) -> Floats:
            log_odds, slope = self._odds.at(t)
            return _probability(log_odds) * _probability(-log_odds) * slope / t

        return over_times(density, t, at_zero=0.0, at_infinity=0.0)

    def ppf(self, p: ArrayLike) -> Floats:
        """Return the time by which the hit has come with probability `p`."""
        return over_probabilities(lambda p: self._odds.time_at(_log_odds(p)), "p", p, rising=True)

    def isf(self, q: ArrayLike) -> Floats:
        """Return the time after which the hit comes with probability `q`."""
        return over_probabilities(lambda q: self._odds.time_at(-_log_odds(q)), "q", q, rising=False)

    def position_cdf(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the probability of being at or below `x` at time `t`, given no hit by `t`."""
        formula = functools.partial(self._by_span, PositionLaw.cdf)
        return over_positions(formula, x, t, floor=0.0, start=self.start)

    def position_ppf(self, u: ArrayLike, t: ArrayLike) -> Floats:
        """Return the `u`-quantile of the position at time `t`, given no hit by `t`."""
        formula = functools.partial(self._by_span, PositionLaw.ppf)
        return over_position_levels(formula, u, t, floor=0.0, start=self.start)

    @property
    def _odds(self) -> HittingOdds:
        return _hitting_odds(self)

    def _by_span(
        self, method: Callable[[PositionLaw, Floats, Floats], Floats], values: Floats, t: Floats
    ) -> Floats:
        spans, when = locate(_process(self), t)
        result = np.empty_like(values)
        for span in np.unique(spans):
            law, members = _position_law(self, int(span)), np.flatnonzero(spans == span)
            for first in range(0, members.size, _BLOCK):
                block = members[first : first + _BLOCK]
                result[block] = method(law, values[block], when[block])
        return result


# The polynomials are cached outside the samplers, which so stay small to pickle and share them.
# Threads that race for an entry build the same one.
@functools.lru_cache(maxsize=256)
def _process(sampler: BesselHitting) -> KilledBessel:
    return KilledBessel(sampler.dimension, sampler.start)


@functools.lru_cache(maxsize=256)
def _hitting_odds(sampler: BesselHitting) -> HittingOdds:
    return HittingOdds(_process(sampler))


@functools.lru_cache(maxsize=1024)
def _position_law(sampler: BesselHitting, span: int) -> PositionLaw:
    return PositionLaw(_process(sampler), span)


def _log_odds(p: Floats) -> Floats:
    return np.log(p) - np.log1p(-p)


def _probability(log_odds: Floats) -> Floats:
    smaller = np.exp(-np.abs(log_odds))
    smaller /= 1 + smaller
    return np.where(log_odds < 0, smaller, 1 - smaller)
