"""The unit distance to an end that lies at a finite z, where ``1 / diffusion`` may be singular."""

import attrs
import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.approach import (
    NEAR_RUNGS,
    Approach,
    is_summable,
    leading,
    limit_of,
    snapped,
)
from stochproc.transforms.tabulation.polynomials import EPSILON, Mask, evaluate, interpolate, nodes
from stochproc.transforms.tabulation.refinement import WITNESS_SLACK
from stochproc.transforms.tabulation.sampling import Sampled, is_usable

_N_TERMS = 8
_TOLERANCE = 2e-14
_NEGLIGIBLE = 1e-7
# Where in each octave a tail is tested.
_PROBES = np.arange(4) / 4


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


def fit_tail(approach: Approach, diffusion: Sampled, witnesses: Floats) -> Tail | None:
    """Return a wide tail, if the diffusion near the end is a power times a smooth function."""
    ladder, lengths = _octave_lengths(approach, diffusion)
    if len(ladder) < 10:
        return None
    exponent = _limiting_exponent(lengths)
    if exponent < 1e-6:
        return None
    octaves = np.outer(approach.reach(ladder[:-1]), 2.0 ** (-approach.sense * _PROBES)).ravel()
    witnesses = witnesses[(witnesses - ladder[0]) * (witnesses - ladder[-1]) < 0]
    checks = []
    for x, slack in ((approach.state(octaves), 1), (witnesses, WITNESS_SLACK)):
        x = x[approach.rounding(x, ladder[0]) < 1e-3]
        checks.append((x, diffusion(x), slack))
    candidates = (_interpolated(approach, diffusion, edge, exponent) for edge in ladder[1:-5][:64])
    fitting = (tail for tail in candidates if all(_matches(tail, *check) for check in checks))
    # The widest tail that fits may only just do so. One octave in, its error is far smaller.
    widest = next(fitting, None)
    return next(fitting, widest)


def last_tail(approach: Approach, diffusion: Sampled, edge: float, slope: float) -> Tail | None:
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


def _interpolated(approach: Approach, diffusion: Sampled, edge: float, exponent: float) -> Tail:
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


def _octave_lengths(approach: Approach, diffusion: Sampled) -> tuple[Floats, Floats]:
    """Return the rungs of the ladder, and about how long in z an octave is at each."""
    ladder = approach.ladder()[:NEAR_RUNGS]
    values = diffusion(ladder)
    lengths = approach.reach(ladder) / values
    count = leading(is_usable(values) & is_usable(lengths))
    return ladder[:count], lengths[:count]


def _nearness(approach: Approach, edge: float, x: Floats) -> Floats:
    reach, full = approach.reach(x), approach.reach(edge)
    return reach / full if approach.sense > 0 else full / reach
