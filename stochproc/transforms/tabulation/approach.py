"""The way to one end, octave by octave: limits along it, and the length of its last part."""

import fractions
import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.polynomials import EPSILON, evaluate, interpolate, nodes
from stochproc.approximation.refinement import WITNESS_SLACK
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.tabulation.coefficients import Coefficient, is_usable

ORDINARY_OCTAVES = 26
"""A model is expected to be written with care within this many octaves of 1, and of its starts."""
_LAST_OCTAVE = 1010
# A model's scale is taken to be at most this many times the range of its paths.
_SCALE_OVER_RANGE = 64
NEAR_OCTAVES = 330
"""Limits are taken on this many octaves, or 100 decades. Further on, even a cube overflows."""
# Nearer to an end than this share of its size, a state keeps only 12 bits of its distance.
_FEWEST_DIGITS = 2.0**-40

_N_TERMS = 8
_TOLERANCE = 2e-14
_NEGLIGIBLE = 1e-7
# Where in each octave a tail is tested.
_PROBES = np.arange(4) / 4


@attrs.frozen(kw_only=True)
class Approach:
    """States measured by their reach, the distance from `origin`.

    The origin of a finite end is the end itself, and the reach shrinks on the way there. For an
    infinite end it is the other end, or 0, and the reach grows. The first octave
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

    def octaves(self) -> Floats:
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


def centre_of(domain: tuple[float, float]) -> float:
    """Return the fixed state from which the ways to both ends set out."""
    lower, upper = domain
    if math.isinf(lower):
        return 0.0 if math.isinf(upper) else upper - max(1, abs(upper))
    return lower + max(1, abs(lower)) if math.isinf(upper) else lower / 2 + upper / 2


def approaches_to(
    domain: tuple[float, float],
    centre: float,
    first_step: float,
    ranges: Sequence[tuple[float, float]],
) -> Sequence[Approach]:
    """Return the ways from `centre` to the lower and upper end.

    The real line has no length of its own, so there the first octave is about `first_step` wide.
    `ranges` are pairs of a start and the range of its paths.
    """
    approaches = []
    for side, end in enumerate(domain):
        origin = next((x for x in (end, domain[1 - side]) if math.isfinite(x)), centre)
        unit = abs(centre - origin) or 2.0 ** math.floor(math.log2(first_step))
        used = [max(abs(x - origin), length) for x, length in ranges]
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


@attrs.frozen(eq=False)
class Tail:
    """The diffusion between `edge` and an end, in a form that can be integrated exactly.

    With d running from 0 at the end to 1 at the edge, in proportion to the reach or to its
    reciprocal, ``reach / diffusion = d**exponent * polynomial(d)``. That is ``d du/dd``, for the
    unit distance u from the end.
    """

    approach: Approach
    edge: float
    exponent: float
    coefficients: Floats

    def holds(self, x: Floats) -> Mask:
        """Whether each state lies between the edge and the end."""
        return self.approach.outward * (x - self.edge) > 0

    def distance(self, x: Floats) -> Floats:
        """Return the unit distance from the end."""
        d = _nearness(self.approach, self.edge, x)
        powers = self.exponent + np.arange(len(self.coefficients))
        return d**self.exponent * evaluate(self.coefficients / powers, d)

    def diffusion(self, x: Floats) -> Floats:
        """Return the diffusion, without the digits that the user's formula may lose here."""
        d = _nearness(self.approach, self.edge, x)
        return self.approach.reach(x) / (d**self.exponent * evaluate(self.coefficients, d))

    def slope(self, x: Floats) -> Floats:
        """Return the derivative of the diffusion."""
        d = _nearness(self.approach, self.edge, x)
        derivative = self.coefficients[1:] * np.arange(1, len(self.coefficients))
        growth = evaluate(derivative, d) / evaluate(self.coefficients, d)
        elasticity = 1 - self.approach.sense * (self.exponent + d * growth)
        return elasticity * self.diffusion(x) / (x - self.approach.origin)


def fit_tail(approach: Approach, diffusion: Coefficient, witnesses: Floats) -> Tail | None:
    """Return a wide tail, if the diffusion near the end is a power times a smooth function."""
    octaves, lengths = _octave_lengths(approach, diffusion)
    if len(octaves) < 10:
        return None
    exponent = _limiting_exponent(lengths)
    if exponent < 1e-6:
        return None
    within = np.outer(approach.reach(octaves[:-1]), 2.0 ** (-approach.sense * _PROBES)).ravel()
    witnesses = witnesses[(witnesses - octaves[0]) * (witnesses - octaves[-1]) < 0]
    checks = []
    for x, slack in ((approach.state(within), 1), (witnesses, WITNESS_SLACK)):
        x = x[approach.rounding(x, octaves[0]) < 1e-3]
        checks.append((x, diffusion(x), slack))
    candidates = (_interpolated(approach, diffusion, edge, exponent) for edge in octaves[1:-5][:64])
    fitting = (tail for tail in candidates if all(_matches(tail, *check) for check in checks))
    # The widest tail that fits may only just do so. One octave in, its error is far smaller.
    widest = next(fitting, None)
    return next(fitting, widest)


def last_tail(approach: Approach, diffusion: Coefficient, edge: float, slope: float) -> Tail | None:
    """Return a pure power for what little is left beyond `edge`, or None if that is not little.

    This serves ends such as that of ``exp(x)``, where `fit_tail` finds nothing and the panels have
    run on as far as they can. `slope` is the diffusion's derivative at the edge.
    """
    value, lengths = float(diffusion(edge)), _octave_lengths(approach, diffusion)[1]
    exponent = approach.sense * (1 - slope * (edge - approach.origin) / value)
    if exponent < 0.01 or not is_summable(lengths):
        return None
    if abs(exponent - (limit := _limiting_exponent(lengths))) < 1e-3:
        exponent = limit  # where rounding stopped the panels, it has spoiled their last slope too
    tail = Tail(approach, edge, exponent, np.array([approach.reach(edge) / value]))
    octave_back = approach.state(approach.reach(edge) * 2.0**approach.sense)
    doubt = np.fmin(1, np.abs(tail.diffusion(octave_back) / diffusion(octave_back) - 1))
    return tail if doubt * tail.distance(np.array(edge)) < _NEGLIGIBLE * lengths.max() else None


def _limiting_exponent(lengths: Floats) -> float:
    return snapped(*limit_of(np.log2(lengths[:-1] / lengths[1:])))


def _interpolated(approach: Approach, diffusion: Coefficient, edge: float, exponent: float) -> Tail:
    fractions = np.delete(nodes(_N_TERMS + 1)[: _N_TERMS + 1, 0], 1)  # all but the end itself
    x = approach.state(approach.reach(edge) * fractions**approach.sense)
    d = _nearness(approach, edge, x)
    smooth = approach.reach(x) / diffusion(x) / d**exponent
    return Tail(approach, edge, exponent, interpolate(d, smooth, 4 * EPSILON * smooth[0]))


def _matches(tail: Tail, x: Floats, diffusion: Floats, slack: float) -> bool:
    inside = tail.holds(x)
    x, diffusion = x[inside], diffusion[inside]
    # An error in the exponent's last bit grows with the logarithm of d.
    octaves = 1 - np.log2(_nearness(tail.approach, tail.edge, x))
    allowed = _TOLERANCE * octaves + tail.approach.rounding(x, tail.edge)
    is_enough = len(x) > 4 or slack > 1
    return is_enough and bool(np.all(np.abs(tail.diffusion(x) / diffusion - 1) <= slack * allowed))


def _octave_lengths(approach: Approach, diffusion: Coefficient) -> tuple[Floats, Floats]:
    """Return the edges of the octaves, and about how long in z an octave is at each."""
    octaves = approach.octaves()[:NEAR_OCTAVES]
    values = diffusion(octaves)
    lengths = approach.reach(octaves) / values
    count = leading(is_usable(values) & is_usable(lengths))
    return octaves[:count], lengths[:count]


def _nearness(approach: Approach, edge: float, x: Floats) -> Floats:
    reach, full = approach.reach(x), approach.reach(edge)
    return reach / full if approach.sense > 0 else full / reach


def limit_of(sequence: Floats) -> tuple[float, float]:
    """Estimate the limit of values taken an octave apart, and the error of that estimate."""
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
    """Whether positive terms, an octave apart, fall off clearly faster than ``1 / k``."""
    n = len(terms)
    if n < 4:
        return False
    width = 1 + n // 16  # several terms at each place, in case they oscillate
    return bool(2.3 * terms[-width:].max() < terms[n // 2 - width : n // 2].min())


def leading(is_good: ArrayLike) -> int:
    """Count the entries before the first that is not good."""
    return int(np.logical_and.accumulate(np.asarray(is_good)).sum())
