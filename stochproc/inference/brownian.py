"""Passages of Brownian motion with drift through fixed levels, in closed form.

The noise is 1. The level that is met is `near` from the start, and the other `far`, which may be
infinite. Short times take the series of images, and long ones the series of sines.
"""

import math

import numpy as np

from stochproc.compiled.jit import inlined, kernel
from stochproc.support.arrays import Floats

_LONG = 0.25
"""A time over the square of the width. On each side of it, four terms give 1e-11."""
_SINES, _IMAGES = np.arange(1.0, 6.0)[:, None], np.arange(-2.0, 3.0)[:, None]


def log_brownian_passage(
    t: Floats, side: Floats, drift: Floats, below: Floats, above: Floats
) -> Floats:
    """Return the log of the density on each side, or for side 0 of the chance of no passage."""
    found = np.empty(len(t))
    _fill_densities(t, side, drift, below, above, found)
    if len(rows := np.flatnonzero((side == 0) & (t > 0) & (below > 0) & (above > 0))):
        found[rows] = _log_survival(t[rows], drift[rows], below[rows], above[rows])
    return found


@kernel
def _fill_densities(
    t: Floats, side: Floats, drift: Floats, below: Floats, above: Floats, out: Floats
) -> None:
    for i in range(len(t)):
        near, far = (above[i], below[i]) if side[i] > 0 else (below[i], above[i])
        if side[i] == 0:
            out[i] = 0.0 if t[i] < 0 or min(near, far) > 0 else -math.inf
        elif t[i] <= 0 or min(near, far) <= 0 or math.isinf(near) or math.isinf(t[i]):
            out[i] = -math.inf
        else:
            out[i] = _log_density(t[i], side[i] * drift[i], near, far)


@inlined
def _log_density(t: float, toward: float, near: float, far: float) -> float:
    width, least = near + far, min(near, far)
    if t > _LONG * width * width:
        # The sines are taken of the smaller angle, to keep the digits of a start beside a level.
        angle, rate = math.pi * least / width, (math.pi / width) ** 2 / 2
        twice_cosine = 2 * math.cos(angle) * (1 if near < far else -1)
        decay, before, sine, total = math.exp(-rate * t), 0.0, math.sin(angle), 0.0
        weight, ratio = 1.0, decay
        for k in range(1, 5):
            total += k * sine * weight
            before, sine = sine, twice_cosine * sine - before
            ratio *= decay * decay
            weight *= ratio
        tilt = toward * (near - toward * t / 2)
        return tilt - rate * t + math.log(math.pi * total / (width * width))
    # For the same reason, the images that nearly cancel are taken in pairs.
    total, sign, first = (near, -1, 2) if near < far else (0.0, 1, 1)
    for k in range(0 if math.isinf(far) else 2):
        centre = (first + 2 * k) * width
        exponent = (near - centre + least) * (near + centre - least) / (2 * t)
        pair = -(centre + least) * math.expm1(-2 * centre * least / t) - 2 * least
        total += sign * pair * math.exp(min(exponent, 0.0))
    return math.log(total / (t * math.sqrt(2 * math.pi * t))) - (near - toward * t) ** 2 / (2 * t)


def _log_survival(t: Floats, drift: Floats, below: Floats, above: Floats) -> Floats:
    from scipy import special  # It takes longer to import than the whole package.

    # Mirrored so that the lower level is the nearer, and so is finite if either is.
    drift = np.where(below <= above, drift, -drift)
    near, far = np.minimum(below, above), np.maximum(below, above)
    width, root = near + far, np.sqrt(t)

    rates = (drift**2 + (np.pi * _SINES / width) ** 2) / 2
    factors = np.pi * _SINES * np.sin(np.pi * _SINES * near / width) / (width**2 * rates)
    by_sines = special.logsumexp(
        np.vstack([-drift * near - rates * t, drift * far - rates * t]),
        b=np.vstack([factors, -((-1) ** _SINES) * factors]),
        axis=0,
    )

    shifts = np.where(_IMAGES == 0, 0.0, 2 * _IMAGES * width)
    sources = np.vstack([shifts, shifts - 2 * near])
    low, high = ((level - sources - drift * t) / root for level in (-near, far))
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    tails = special.log_ndtr([low, high])
    logs = drift * sources + tails[1] + np.log(-np.expm1(tails[0] - tails[1]))
    signs = np.repeat([1.0, -1.0], len(_IMAGES))[:, None]
    by_images = special.logsumexp(np.where(np.isfinite(sources), logs, -np.inf), b=signs, axis=0)

    escapes = np.isinf(far) & (drift > 0)
    for_ever = np.where(escapes, np.log(-np.expm1(-2 * drift * near)), -np.inf)
    cases = [np.isinf(near), np.isinf(t), t > _LONG * width**2]
    return np.minimum(np.select(cases, [0.0, for_ever, by_sines], by_images), 0.0)
