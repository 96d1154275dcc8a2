"""Pointwise laws of a Bessel process that reflects at 0 and is killed at 1.

The Fourier-Bessel series of Milstein and Schoenmakers, section 6.1, sums the residues of a Laplace
transform at ``s = -j**2 / 2``, where ``j`` runs over the zeros of J. It needs ``3 / sqrt(t)``
terms, and in high dimensions they cancel. So the same transform is integrated along a parabola
around those poles, by the midpoint rule. The parabola passes near the saddle point, where the
integrand is no larger than the result, and some 40 nodes serve at every time.

Throughout, ``z = sqrt(2 s)``, and the parabola with focus ``-m**2 / 2`` is ``z**2 = w**2 - m**2``
for ``w`` on a vertical line.
"""

import math

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.typing import NDArray

from stochproc.passage.base import bisect
from stochproc.support.arrays import Floats

# Lengths along w are in units of 1 / sqrt(t). The midpoint rule errs by about
# exp(-2 pi clearance / step), and the integrand exceeds the result by exp(clearance**2 / 2).
_CLEARANCE = 2.0
_STEP = 0.32
_REACH = 12.0
_NEGLIGIBLE_POLE = 10.0
_TAYLOR_TERMS = 40
Complexes = NDArray[np.complexfloating]
_FAR = 1e7  # SciPy gives up soon after; Hankel's series needs few terms from here on
_HANKEL_TERMS = 6
_POWER_TERMS = 20


class KilledBessel:
    """The process of a given dimension, from a start in [0, 1)."""

    def __init__(self, dimension: float, start: float) -> None:
        self.dimension, self.start = dimension, start
        self.order, self.gap = dimension / 2 - 1, 1 - start
        first, second = zeros_of_j(self.order, up_to=1.1 * self.order + 12)[:2]
        self.first_zero = float(first)
        self.decay_rate = self.first_zero**2 / 2
        # From this time on, the first term of the series is all of it.
        lead = 40 + dimension * math.log(second / first)
        self.settled_time = float(2 * lead / (second**2 - first**2))

    def log_odds(self, t: Floats) -> Floats:
        """Return ``log(cdf / sf)`` of the hitting time, which holds the digits of both tails."""
        capped = np.minimum(t, self.settled_time)
        near = self._starts_near_level(capped)
        log_tail, is_cdf = np.empty_like(t), np.zeros(t.shape, dtype=bool)
        log_tail[near] = self._log_sf_from_near_level(capped[near])
        log_tail[~near], is_cdf[~near] = self._log_tail(capped[~near])
        log_sf = np.where(is_cdf, _log_complement(log_tail), log_tail)
        log_sf -= self.decay_rate * (t - capped)
        return np.where(is_cdf & (t == capped), log_tail, _log_complement(log_sf)) - log_sf

    def free_density(self, y: Floats, rise: Floats, log_weight: Floats, t: Floats) -> Floats:
        """Return the density at ``y = start + rise`` if nothing is killed, a column for each time.

        It is taken with respect to the speed measure ``y**(dimension - 1) dy``, and multiplied by
        ``exp(log_weight)`` before it can overflow.
        """
        y, rise, log_weight = y[:, None], rise[:, None], log_weight[:, None]
        log_bessel = log_i(self.order, self.start * y / t).real
        return np.exp(log_weight + log_bessel - rise**2 / (2 * t) - self.dimension / 2 * np.log(t))

    def killed_density(self, y: Floats, rise: Floats, log_weight: Floats, t: Floats) -> Floats:
        """Like `free_density`, for the survivors and times ``exp(decay_rate * t)``.

        The times must rise, by a factor of 2 at most, since they share their nodes.
        """
        # With both points near 0, the transform is singular but the series does not cancel.
        central = (np.maximum(y, self.start) < 3 * math.sqrt(t[0])) & (self.start <= 0.5)
        density = np.empty((y.size, t.size))
        for chosen, modes in (central, self._series_modes), (~central, self._contour_modes):
            if chosen.any():
                z, log_terms = modes(y[chosen, None], rise[chosen, None], t)
                exponents = (z * z / 2 + self.decay_rate) * t[:, None]
                middle = exponents[t.size // 2]  # moved across, to keep both factors in range
                terms = np.exp(log_terms + log_weight[chosen, None] + middle)
                density[chosen] = np.einsum("yk,tk->yt", terms, np.exp(exponents - middle)).real
        return density

    def _log_tail(self, t: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Return the logarithm of the tail on the saddle's side, and whether that is the cdf."""
        vertex, z, log_terms = self._time_contour(t)
        log_terms += self._log_regular_ratio(z, self.start, self.gap) + np.log(2 / (z * z))
        # The transform of the cdf has a pole at s = 0. To its left, the integral is -sf. Close to
        # it the midpoint rule errs by a known amount, which is added back.
        is_cdf = vertex > self.first_zero
        distance = np.abs(vertex - self.first_zero) * np.sqrt(t)
        log_pole = scipy.special.log_expit(-2 * math.pi * distance / _STEP)
        log_pole[distance > _NEGLIGIBLE_POLE] = -np.inf
        log_terms[~is_cdf] += 1j * math.pi
        return _log_real_sum(np.column_stack([log_terms, log_pole])), is_cdf

    def _log_sf_from_near_level(self, t: Floats) -> Floats:
        _, z, log_terms = self._time_contour(t)
        log_terms += log_i(self.order + 1, z) - log_i(self.order, z)
        return _log_real_sum(log_terms + np.log(2 * self._vanishing_solution(z)))

    def _time_contour(self, t: Floats) -> tuple[Floats, Complexes, Complexes]:
        """Return each time's vertex in w, its row of nodes, and the logs of weight * exp(s t)."""
        unit = 1 / np.sqrt(t)
        vertex = np.maximum(self._saddle(t), _CLEARANCE * unit)
        z, log_weights = _parabola(
            self.first_zero, vertex[:, None], _STEP * unit[:, None], math.ceil(_REACH / _STEP)
        )
        return vertex, z, log_weights + z * z * t[:, None] / 2

    def _saddle(self, t: Floats) -> Floats:
        """Locate the hitting time's saddle point in w, from Debye's approximation of I."""
        drifted = self.dimension / 2 * t
        shortfall = self.gap - drifted**2 / (np.hypot(self.start, drifted) + self.start)
        return np.maximum(shortfall, 0) / t

    def _series_modes(self, y: Floats, rise: Floats, t: Floats) -> tuple[Complexes, Complexes]:
        """Return z and the logs of the terms that ``exp(z**2 t / 2)`` multiplies in the density."""
        largest_term = max(self.first_zero, math.sqrt(self.dimension / t[0]))
        zeros = zeros_of_j(self.order, up_to=largest_term + 10 / math.sqrt(t[0]))
        log_norm = 2 * np.log(np.abs(scipy.special.jv(self.order + 1, zeros))) - math.log(2)
        log_ends = log_j(self.order, zeros * self.start) + log_j(self.order, zeros * y)
        return 1j * zeros, log_ends + 2 * self.order * np.log(zeros) - log_norm

    def _contour_modes(self, y: Floats, rise: Floats, t: Floats) -> tuple[Complexes, Complexes]:
        """Like `_series_modes`, on one parabola that suits the probability of survival."""
        unit = 1 / math.sqrt(t[-1])
        # The stronger the drift where the process has got to, the flatter the parabola must be.
        reached = math.sqrt(self.start**2 + self.dimension * t[0])
        focus = max(self.first_zero, self.order / reached)
        first_pole = math.sqrt(focus**2 - self.first_zero**2)
        saddle = min(self._saddle(t)[t.size // 2], self.first_zero)
        vertex = math.hypot(first_pole, saddle, _CLEARANCE * unit)
        step = _STEP * min(unit, (vertex - first_pole) / _CLEARANCE)
        z, log_weights = _parabola(focus, vertex, step, math.ceil(_REACH / math.sqrt(t[0]) / step))
        return z, log_weights + math.log(2) + self._log_green(z, y, rise, t[0])

    def _log_green(self, z: Complexes, y: Floats, rise: Floats, t: float) -> Complexes:
        """Return the log of the regular solution below, times the one vanishing at 1 above.

        Swapping the points adds an entire function of s, which has no inverse transform. So a
        start near the level may always play the upper point.
        """
        depth = self.gap - rise
        if self._starts_near_level(t):
            return self._log_regular_ratio(z, y, depth) + np.log(self._vanishing_solution(z))
        order, above = self.order, rise > 0
        upper = np.where(above, y, self.start)
        at_start, at_y = log_i(order, z * self.start), log_i(order, z * y)
        direct = log_k(order, z * upper) - 2 * order * np.log(upper)
        mirrored = log_k(order, z) - log_i(order, z) + np.where(above, at_y, at_start)
        mirrored -= 2 * z * np.minimum(depth, self.gap)
        with np.errstate(divide="ignore"):  # at the level itself the two cancel exactly
            killing = np.log(1 - np.exp(mirrored - direct))
        return np.where(above, at_start, at_y) - z * np.abs(rise) + direct + killing

    def _log_regular_ratio(
        self, z: Complexes, y: Floats | float, depth: Floats | float
    ) -> Complexes:
        """Return the log of ``E exp(-s T)`` for the hitting time T from ``y = 1 - depth``."""
        return log_i(self.order, z * y) - log_i(self.order, z) - z * depth

    def _starts_near_level(self, t: Floats | float) -> NDArray[np.bool_]:
        """Tell where the closed forms would cancel, and `_vanishing_solution` converges fast."""
        return self.gap < np.minimum(0.2 * np.sqrt(t), min(0.2, 2 / self.first_zero))

    def _vanishing_solution(self, z: Complexes) -> Complexes:
        """Sum, at the start, the Taylor series of the solution with value 0 and slope -1 at 1."""
        gap = self.gap
        growth = (z * gap) ** 2
        older, old, term = np.zeros_like(z), np.zeros_like(z), np.full_like(z, gap)
        total = term
        for n in range(1, _TAYLOR_TERMS):
            forced = (n + self.dimension - 2) * gap * term + growth * (old - gap * older) / n
            older, old, term = old, term, forced / (n + 1)
            total = total + term
        return total


def _parabola(
    focus: float, vertex: Floats | float, step: Floats | float, count: int
) -> tuple[Complexes, Complexes]:
    """Return the nodes z of the upper half, and the logs of their weights in a real part."""
    w = vertex + 1j * step * (np.arange(count) + 0.5)
    return np.sqrt((w - focus) * (w + focus)), np.log(w * step / math.pi)


def _log_real_sum(log_terms: Complexes) -> Floats:
    largest = log_terms.real.max(axis=1)
    return largest + np.log(np.exp(log_terms - largest[:, None]).real.sum(axis=1))


def _log_complement(log_p: Floats) -> Floats:
    """Return ``log(1 - p)``, to an absolute error of rounding; it is -inf where p rounds to 1."""
    with np.errstate(divide="ignore"):
        return np.log(-np.expm1(log_p))


# Bessel functions of order above -1, scaled and in logarithms so that none overflows.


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
