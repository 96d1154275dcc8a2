"""The way from the middle of the domain to one of its ends, and limits taken along it."""

import fractions
import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.polynomials import EPSILON

ORDINARY_OCTAVES = 26
"""A model is expected to be written with care within this many octaves of 1, and of its starts."""
_LAST_OCTAVE = 1010
# A model's scale is taken to be at most this many times the range of its paths.
_SCALE_OVER_RANGE = 64
NEAR_RUNGS = 330
"""Limits are taken on this many rungs, or 100 decades. Further on, even a cube overflows."""
# Nearer to an end than this share of its size, a state keeps only 12 bits of its distance.
_FEWEST_DIGITS = 2.0**-40


@attrs.frozen(kw_only=True)
class Approach:
    """States measured by their reach, the distance from `origin`.

    The origin of a finite end is the end itself, and the reach shrinks on the way there. For an
    infinite end it is the other end, or 0, and the reach grows. The first rung of the ladder
    has a reach of `unit`.
    """

    side: int
    end: float
    origin: float
    unit: float
    ordinary_reach: float
    scale: float
    """A reach that is no smaller than those at which the model has its features."""

    @property
    def outward(self) -> int:
        """The sign of a move toward this end."""
        return 2 * self.side - 1

    @property
    def sense(self) -> int:
        """+1 if the reach vanishes at the end, and -1 if its reciprocal does."""
        return 1 if math.isfinite(self.end) else -1

    @property
    def bearing(self) -> int:
        """The sign of ``x - origin``."""
        return -self.sense * self.outward

    @property
    def ordinary_limit(self) -> float:
        """The state beyond which a model is not expected to be written with care."""
        return float(self.state(self.ordinary_reach))

    def is_near(self, x: float) -> bool:
        """Whether a state is so near a finite end that few digits are left, or few are meant."""
        return bool(self.reach(x) <= max(self.ordinary_reach, 4 * _FEWEST_DIGITS * abs(self.end)))

    def state(self, reach: ArrayLike) -> Floats:
        """Return the state at a reach."""
        return self.origin + self.bearing * np.asarray(reach)

    def reach(self, x: ArrayLike) -> Floats:
        """Return the reach of a state, which is negative on the far side of the origin."""
        return self.bearing * (np.asarray(x) - self.origin) + 0.0

    def ladder(self) -> Floats:
        """Return states an octave of reach apart, as far toward the end as doubles serve."""
        count = int(_LAST_OCTAVE + self.sense * math.log2(self.unit))
        reach = np.ldexp(self.unit, -self.sense * np.arange(count))
        return self.state(reach[reach >= _FEWEST_DIGITS * min(abs(self.origin), 2**36 * self.unit)])

    def rounding(self, x: Floats, edge: float) -> Floats:
        """Return the relative error to forgive a formula at `x`, in a fit from the end to `edge`.

        ``1 - x**2`` loses digits near 1, and ``1 - exp(-x)`` near 0. Near 0 doubles lose none by
        themselves, so there only the inner part of the fit is forgiven.
        """
        if self.sense < 0:
            return np.zeros_like(x)
        size = max(abs(self.end), 256 * min(float(self.reach(edge)), self.scale))
        return 4 * EPSILON * size / self.reach(x)


def anchor_of(domain: tuple[float, float]) -> float:
    """Return the fixed state from which the ways to both ends set out."""
    lower, upper = domain
    if math.isinf(lower):
        return 0.0 if math.isinf(upper) else upper - max(1, abs(upper))
    return lower + max(1, abs(lower)) if math.isinf(upper) else lower / 2 + upper / 2


def approaches_to(
    domain: tuple[float, float],
    anchor: float,
    first_step: float,
    homes: Sequence[tuple[float, float]],
) -> Sequence[Approach]:
    """Return the ways from `anchor` to the lower and upper end.

    The real line has no length of its own, so there the first octave is about `first_step` wide.
    `homes` are pairs of a start and the range of its paths.
    """
    approaches = []
    for side, end in enumerate(domain):
        origin = next((x for x in (end, domain[1 - side]) if math.isfinite(x)), anchor)
        unit = abs(anchor - origin) or 2.0 ** math.floor(math.log2(first_step))
        used = [max(abs(x - origin), length) for x, length in homes]
        sizes, spare = [1.0, unit, *used], 2.0**ORDINARY_OCTAVES
        approaches.append(
            Approach(
                side=side,
                end=end,
                origin=origin,
                unit=unit,
                ordinary_reach=min(sizes) / spare if origin == end else max(sizes) * spare,
                scale=min(1.0, _SCALE_OVER_RANGE * min(used, default=1.0)),
            )
        )
    return tuple(approaches)


def limit_of(sequence: Floats) -> tuple[float, float]:
    """Estimate the limit of values taken along a ladder, and the error of that estimate."""
    if len(sequence) >= 8:
        # Aitken's extrapolation removes one geometric term, where the steps shrink like one.
        steps = np.diff(sequence)
        ratio = steps[1:] / steps[:-1]
        ahead = np.where((ratio > 0) & (ratio < 0.99), steps[1:] * ratio / (1 - ratio), 0)
        estimates = sequence[2:] + ahead
        windows = np.lib.stride_tricks.sliding_window_view(estimates, 4)
        errors = np.maximum(np.ptp(windows, axis=1) / (1 + np.abs(windows[:, -1])), 1e-14)
        # The deepest of the steadiest stretches: rounding may spoil what lies beyond it.
        best = np.flatnonzero(errors <= 2 * errors.min())[-1]
        if errors[best] < 1e-8:
            value = float(windows[best, -1])
            return value, 8 * float(errors[best]) * (1 + abs(value))
    return float(sequence[-1]), 2 * abs(float(sequence[-1] - sequence[(len(sequence) - 1) // 2]))


def snapped(value: float, error: float) -> float:
    """Return the simple fraction within `error` of `value`, unless chance could put one there."""
    simple = float(fractions.Fraction(value).limit_denominator(1000))
    return simple if abs(simple - value) <= min(error, 1e-8) else value


def is_summable(terms: Floats) -> bool:
    """Whether positive terms along a ladder fall off clearly faster than ``1 / k``."""
    n = len(terms)
    if n < 4:
        return False
    width = 1 + n // 16  # several terms at each place, in case they oscillate
    return bool(2.3 * terms[-width:].max() < terms[n // 2 - width : n // 2].min())


def leading(is_good: ArrayLike) -> int:
    """Count the entries before the first that is not good."""
    return int(np.logical_and.accumulate(np.asarray(is_good)).sum())
