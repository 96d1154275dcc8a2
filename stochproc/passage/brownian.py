"""Brownian motion in (-1, 1): the two laws of Milstein and Schoenmakers, section 4.1.

Each law has two series. The method of images converges fast at short times and the expansion in
eigenfunctions at long ones; each also keeps relative accuracy in the tail on its own side.
"""

import math
from collections.abc import Callable
from typing import final

import attrs
import numpy as np
import scipy  # loads scipy.special on first use
from numpy.typing import ArrayLike

from stochproc.passage.base import (
    PassageTimeSampler,
    newton,
    over_position_levels,
    over_positions,
    over_probabilities,
    over_times,
)
from stochproc.support.arrays import Floats, Indices

_DECAY_RATE = math.pi**2 / 8  # of the slowest eigenfunction

# On its own side of the switch, each series omits less than 1e-16 of its sum.
_SWITCH = 0.2
_IMAGES = ((1, 1), (3, -1))  # odd numbers, with alternating signs
_MODES = ((1, 1), (3, -1), (5, 1), (7, -1), (9, 1), (11, -1), (13, 1))

_EXIT_TIMES = (1e-4, 1e3)  # beyond these a tail underflows
_ONE_TERM_TAIL = 1e-3  # below this probability, a series equals its first term
_SHORTEST_FELT = 1e-4  # before this time, the barriers' effect on the position underflows


@final
@attrs.frozen
class BrownianExit(PassageTimeSampler):
    """The time at which a standard Brownian motion from 0 leaves (-1, 1), and its position before.

    Probabilities and exit-time quantiles have a relative error below 1e-12, far into both tails.

    >>> round(float(sp.BrownianExit().ppf(0.5)), 6)
    0.757496
    """

    law = "brownian_exit"

    def cdf(self, t: ArrayLike) -> Floats:
        """Return the probability of an exit by time `t`."""
        return over_times(lambda t: _exit_law(t)[0], t, at_zero=0.0, at_infinity=1.0)

    def sf(self, t: ArrayLike) -> Floats:
        """Return the probability of no exit by time `t`."""
        return over_times(lambda t: _exit_law(t)[1], t, at_zero=1.0, at_infinity=0.0)

    def pdf(self, t: ArrayLike) -> Floats:
        """Return the density of the exit time."""
        return over_times(lambda t: _exit_law(t)[2], t, at_zero=0.0, at_infinity=0.0)

    def ppf(self, p: ArrayLike) -> Floats:
        """Return the time by which the exit has come with probability `p`."""
        return over_probabilities(lambda p: _exit_time(p, 1 - p), "p", p, rising=True)

    def isf(self, q: ArrayLike) -> Floats:
        """Return the time after which the exit comes with probability `q`."""
        return over_probabilities(lambda q: _exit_time(1 - q, q), "q", q, rising=False)

    def position_cdf(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the probability of being at or below `x` at time `t`, given no exit by `t`."""
        return over_positions(_position_cdf, x, t, floor=-1.0, start=0.0)

    def position_ppf(self, u: ArrayLike, t: ArrayLike) -> Floats:
        """Return the `u`-quantile of the position at time `t`, given no exit by `t`."""
        return over_position_levels(_position_ppf, u, t, floor=-1.0, start=0.0)


def _by_series(
    short: Callable[..., Floats], long: Callable[..., Floats], t: Floats, *others: Floats
) -> Floats:
    """Give each time to the series that suits it."""
    early = t < _SWITCH
    if early.all():
        return short(t, *others)
    late_part = long(t[~early], *(other[~early] for other in others))
    result = np.empty(late_part.shape[:-1] + t.shape)
    result[..., ~early] = late_part
    if early.any():
        result[..., early] = short(t[early], *(other[early] for other in others))
    return result


def _normal_density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _exit_law(t: Floats) -> Floats:
    """Return the rows cdf, sf and pdf."""
    return _by_series(_exit_law_by_images, _exit_law_by_modes, np.clip(t, *_EXIT_TIMES))


def _exit_law_by_images(t: Floats) -> Floats:
    barrier = 1 / np.sqrt(t)
    cdf = 4 * sum(sign * scipy.special.ndtr(-n * barrier) for n, sign in _IMAGES)
    pdf = 2 * barrier / t * sum(sign * n * _normal_density(n * barrier) for n, sign in _IMAGES)
    return np.array([cdf, 1 - cdf, pdf])


def _exit_law_by_modes(t: Floats) -> Floats:
    weights = _mode_weights(t)
    slowest = 4 / math.pi * np.exp(-_DECAY_RATE * t)
    sf = slowest * sum(weights)
    pdf = slowest * _DECAY_RATE * sum(n * n * w for (n, _), w in zip(_MODES, weights, strict=True))
    return np.array([1 - sf, sf, pdf])


def _mode_weights(t: Floats) -> list[Floats]:
    """Return the terms of the survival probability, relative to the first."""
    t = np.minimum(t, 4.0)  # from then on, the first is alone to the last digit
    return [sign / n * np.exp((1 - n * n) * _DECAY_RATE * t) for n, sign in _MODES]


def _exit_time(p: Floats, q: Floats) -> Floats:
    """Invert the law at ``p = 1 - q``, trusting the smaller of the two."""
    early = p < q
    t = np.where(
        early,
        scipy.special.ndtri_exp(np.log(p) - math.log(4)) ** -2,
        (math.log(4 / math.pi) - np.log(q)) / _DECAY_RATE,
    )
    central = np.flatnonzero(np.minimum(p, q) > _ONE_TERM_TAIL)

    def excess_and_slope(t: Floats, among: Indices) -> tuple[Floats, Floats]:
        cdf, sf, pdf = _exit_law(t)
        at = central[among]
        return np.where(early[at], cdf - p[at], q[at] - sf), pdf

    t[central] = newton(excess_and_slope, t[central], *_EXIT_TIMES, last_step=1e-9)
    return t


def _position_cdf(x: Floats, t: Floats) -> Floats:
    tail = _by_series(_lower_tail_by_images, _lower_tail_by_modes, t, -np.abs(x))
    return np.where(x < 0, np.minimum(tail, 0.5), np.where(x > 0, 1 - np.minimum(tail, 0.5), 0.5))


def _position_ppf(u: Floats, t: Floats) -> Floats:
    x = _by_series(_lower_quantile_by_images, _lower_quantile_by_modes, t, np.minimum(u, 1 - u))
    return np.where(u == 0.5, 0.0, np.copysign(x, u - 0.5))


def _lower_tail_by_images(t: Floats, x: Floats) -> Floats:
    barrier, beyond, survival = _image_constants(t)
    z = np.maximum(x / np.sqrt(t), -barrier)
    mass = _image_mass(z, barrier, beyond)
    # Beside the barrier the images cancel. There the mass is a second difference of the normal
    # distribution function, and its Taylor series converges fast.
    depth = (1 + x) * barrier
    taylor = sum(sign * _second_difference(n * barrier, depth) for n, sign in _IMAGES)
    return np.where(depth * barrier < 0.5, taylor, mass) / survival


def _second_difference(z: Floats, step: Floats) -> Floats:
    """Sum the Taylor series of ``ndtr(step - z) - 2 * ndtr(-z) + ndtr(-step - z)``."""
    even, odd = np.ones_like(z), z  # Hermite polynomials
    power, total = step * step, np.zeros_like(z)
    for n in range(2, 16, 2):
        total += power * odd
        even = z * odd - (n - 1) * even
        odd = z * even - n * odd
        power = power * step * step / ((n + 1) * (n + 2))
    return _normal_density(z) * total


def _image_constants(t: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the barrier in standard deviations, half the exit probability, and the survival."""
    t = np.maximum(t, _SHORTEST_FELT)
    cdf, sf, _ = _exit_law_by_images(t)
    return 1 / np.sqrt(t), cdf / 2, sf


def _image_mass(z: Floats, barrier: Floats, beyond: Floats) -> Floats:
    """Return the probability of no exit and a position below ``z <= 0`` standard deviations."""
    ndtr = scipy.special.ndtr
    pairs = (
        sign * (ndtr(z - (n - 1) * barrier) + ndtr(-z - (n + 1) * barrier)) for n, sign in _IMAGES
    )
    return sum(pairs) + ndtr(z - 4 * barrier) - beyond


def _lower_quantile_by_images(t: Floats, u: Floats) -> Floats:
    barrier, beyond, survival = _image_constants(t)
    mass = u * survival

    def excess_and_slope(z: Floats, among: Indices) -> tuple[Floats, Floats]:
        wall = barrier[among]
        density = _normal_density(z) - _normal_density(z + 2 * wall) - _normal_density(z - 2 * wall)
        return _by_square_root(_image_mass(z, wall, beyond[among]), density, mass[among])

    guess = scipy.special.ndtri(mass + beyond)
    return np.sqrt(t) * newton(excess_and_slope, guess, -barrier, 0.0, last_step=1e-8)


def _mode_mass(angle: Floats, weights: list[Floats]) -> tuple[Floats, Floats]:
    """Return the unnormalised mass below ``x = 4 * angle / pi - 1``, and its slope in the angle."""
    sine, cosine = np.sin(angle), np.cos(angle)
    twice_double = 2 - 4 * sine * sine  # 2 cos(2 angle) steps from one odd multiple to the next
    last_sine, last_cosine = -sine, cosine
    mass, slope = np.zeros_like(angle), np.zeros_like(angle)
    for (n, _), weight in zip(_MODES, weights, strict=True):
        term = weight * sine
        mass += term * sine
        slope += 2 * n * term * cosine
        sine, last_sine = twice_double * sine - last_sine, sine
        cosine, last_cosine = twice_double * cosine - last_cosine, cosine
    return mass, slope


def _lower_tail_by_modes(t: Floats, x: Floats) -> Floats:
    weights = _mode_weights(t)
    return _mode_mass(math.pi / 4 * (1 + x), weights)[0] / sum(weights)


def _lower_quantile_by_modes(t: Floats, u: Floats) -> Floats:
    weights = _mode_weights(t)
    mass = u * sum(weights)

    def excess_and_slope(angle: Floats, among: Indices) -> tuple[Floats, Floats]:
        return _by_square_root(*_mode_mass(angle, [w[among] for w in weights]), mass[among])

    angle = newton(excess_and_slope, np.arcsin(np.sqrt(u)), 0.0, math.pi / 4, last_step=1e-8)
    return 4 / math.pi * angle - 1


def _by_square_root(mass: Floats, slope: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Scale Newton's step to that for ``sqrt(mass)``, which is straight beside the barrier."""
    root = np.sqrt(np.maximum(mass, 1e-300))
    return root - np.sqrt(target), slope / (2 * root)
