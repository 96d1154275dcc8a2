"""A gamma law whose shape is raised by a Poisson count: half a noncentral chi-square variable.

Its density at y holds a Bessel function, of order ``shape - 1`` and argument ``2 sqrt(count y)``.
Where both are small the Poisson series is short. Elsewhere Debye's expansion gives the density
(DLMF 10.41), and a tail is its integral. All is in logarithms, so nothing underflows.
"""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import Polynomial, legendre
from scipy import special

from stochproc.support.arrays import Floats, Mask

_SERIES_REACH, _COUNTS = 60.0, np.arange(128.0)[:, None]
"""Up to this hypotenuse of order and argument, these terms sum the series to rounding."""
_DEBYE_TERMS = 8  # Beyond that reach, the next is below 1e-13.
_TAIL_PANELS, _PANEL_NODES = np.array([0.0, 3.0, 8.0, 18.0, 48.0]), 14
"""In units in which the density falls by a factor of about e."""
_GAMMA_UNDERFLOW = 600.0  # Beyond this the upper tail of a gamma law is asymptotic.
_POINTS_AT_ONCE = 512  # Each needs a row of terms or nodes.


@attrs.frozen
class GammaMixture:
    """Its methods take points as three rows: y, its logarithm, and y less the mean.

    The last two keep digits that y loses, near zero and in a narrow law. For the density alone, the
    fields may all be arrays, with an entry for each point.
    """

    shape: float | Floats
    count: float | Floats
    """The mean of the Poisson count."""
    log_count: float | Floats

    @property
    def mean(self) -> float | Floats:
        return self.shape + self.count

    def log_density_of_log(self, points: Floats) -> Floats:
        """Return the logarithm of y times the density."""
        is_near = self._hypotenuse(points[0]) < _SERIES_REACH
        result = np.full(is_near.shape, -np.inf)
        self._fill(result, is_near, GammaMixture._series_density, points)
        self._fill(result, ~is_near & (points[0] < np.inf), GammaMixture._debye_density, points)
        return result

    def log_density_at_zero(self, power: int) -> Floats:
        """Return the limit, from the series' first term, for the root of 2 y of some order."""
        shape = np.where(self.shape, self.shape, 1.0)
        weight = np.where(self.shape, 0.0, self.log_count) - self.count - special.gammaln(shape)
        limit = weight + np.log(power) - shape * np.log(2)
        return np.select([shape * power < 1, shape * power > 1], [np.inf, -np.inf], limit)

    def log_tail(self, points: Floats, is_upper: bool) -> Floats:
        """Find the smaller tail, and the other from it."""
        y, _, gap = points
        is_near = self._hypotenuse(y) < _SERIES_REACH
        smaller = np.full(y.shape, -np.inf)
        is_low = is_near & (y < np.maximum(self.mean, 1))
        self._fill(smaller, is_low, GammaMixture._series_below, points)
        is_above = np.where(is_near, ~is_low | (smaller > np.log(0.5)), gap > 0)
        self._fill(smaller, is_near & is_above, GammaMixture._series_above, points)
        self._fill(smaller, ~is_near & (y < np.inf), GammaMixture._integrated_tail, points)
        return np.where(is_above == is_upper, smaller, np.log1p(-np.exp(smaller)))

    def _hypotenuse(self, y: Floats) -> Floats:
        return np.hypot(self.shape - 1, 2 * np.sqrt(self.count) * np.sqrt(y))

    def _log_poisson(self) -> Floats:
        powers = np.where(_COUNTS > 0, _COUNTS * self.log_count, 0.0)
        return powers - self.count - special.gammaln(_COUNTS + 1)

    def _log_gamma_terms(self, points: Floats, lift: int) -> Floats:
        shapes = self.shape + _COUNTS
        return shapes * points[1] - points[0] - special.gammaln(shapes + lift)

    def _series_density(self, points: Floats) -> Floats:
        return _log_sum(self._log_poisson() + self._log_gamma_terms(points, 0))

    def _series_below(self, points: Floats) -> Floats:
        at_most = np.logaddexp.accumulate(self._log_poisson())
        return _log_sum(at_most + self._log_gamma_terms(points, 1))

    def _series_above(self, points: Floats) -> Floats:
        (y, log_y, _), shape = points, self.shape
        steps = self._log_gamma_terms(points, 1)
        series = 1 + np.cumprod((shape - 1 - _COUNTS) / y, axis=0).sum(axis=0)
        first = np.select(
            [y > _GAMMA_UNDERFLOW, y > np.finfo(float).tiny],
            [steps[0] + np.log(shape * series) - log_y, np.log(special.gammaincc(shape, y))],
            np.log(-np.expm1(shape * log_y - special.gammaln(shape + 1))),
        )
        tails = np.logaddexp.accumulate(np.vstack([first, steps[:-1]]))
        return _log_sum(self._log_poisson() + tails)

    def _debye_density(self, points: Floats) -> Floats:
        (y, log_y, gap), order = points, self.shape - 1
        radius = self._hypotenuse(y)
        # The saddle point w solves y = order w + count w^2. Written in w - 1, nothing cancels.
        half_sum = order / 2 + radius / 2
        tilt = (gap + 1) / (half_sum + self.count)
        excess = np.where(
            np.abs(tilt) < 0.1,
            tilt**2 * np.polyval(1 / np.arange(17.0, 1, -1), -tilt),
            tilt - (log_y - np.log(half_sum)),
        )
        correction = np.zeros_like(y)
        for polynomial in reversed(_debye_polynomials()):
            correction = correction / radius + np.polyval(polynomial, (order / radius) ** 2)
        exponent = -(self.count * tilt) * tilt - order * excess
        return exponent + log_y + np.log(correction / np.sqrt(2 * np.pi * radius))

    def _integrated_tail(self, points: Floats) -> Floats:
        """Integrate over log y, away from the mean."""
        y, log_y, gap = points
        radius = self._hypotenuse(y)
        half_sum = (self.shape - 1) / 2 + radius / 2
        slope = np.abs(gap) * (half_sum / (half_sum + self.count))
        unit = 1 / (slope + np.sqrt(y))  # The curvature is from y / 2 to y near the mean.
        nodes, weights = _tail_rule()
        moves = nodes * np.where(gap > 0, unit, -unit)
        moved = np.array([y * np.exp(moves), log_y + moves, gap + y * np.expm1(moves)])
        densities = self.log_density_of_log(moved.reshape(3, -1)).reshape(moves.shape)
        return _log_sum(densities + np.log(weights)) + np.log(unit)

    def _fill(
        self,
        result: Floats,
        chosen: Mask,
        f: Callable[["GammaMixture", Floats], Floats],
        points: Floats,
    ) -> None:
        places, fields = np.flatnonzero(chosen), np.array([self.shape, self.count, self.log_count])
        for first in range(0, len(places), _POINTS_AT_ONCE):
            some = places[first : first + _POINTS_AT_ONCE]
            part = GammaMixture(*fields[:, some]) if fields.ndim > 1 else self
            result[some] = f(part, points[:, some])


def _log_sum(terms: Floats) -> Floats:
    """SciPy's logsumexp takes longer to start than this takes in all."""
    top = np.maximum(terms.max(axis=0), np.finfo(float).min)
    return top + np.log(np.exp(terms - top).sum(axis=0))


@functools.cache
def _debye_polynomials() -> list[Floats]:
    """Return each ``U_k(p) / p^k`` of DLMF 10.41.9, in falling powers of ``p^2``."""
    p, terms = Polynomial([0, 1]), [Polynomial([1])]
    for _ in range(_DEBYE_TERMS):
        last = terms[-1]
        terms.append(p**2 * (1 - p**2) * last.deriv() / 2 + ((1 - 5 * p**2) * last).integ() / 8)
    return [term.coef[k::2][::-1].astype(float) for k, term in enumerate(terms)]


@functools.cache
def _tail_rule() -> tuple[Floats, Floats]:
    nodes, weights = legendre.leggauss(_PANEL_NODES)
    starts, halves = _TAIL_PANELS[:-1, None], np.diff(_TAIL_PANELS)[:, None] / 2
    return (starts + halves * (1 + nodes)).reshape(-1, 1), (halves * weights).reshape(-1, 1)
