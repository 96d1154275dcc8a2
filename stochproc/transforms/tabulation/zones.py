"""Fit the zone beside an end at a finite z.

At the unit distance u from the end, the work is on the push ``u * b``, where b is the drift away
from the end. The push tends to the pole, and being a pure number it needs no scale.
"""

import bisect
import math

import attrs
import numpy as np

from stochproc.approximation.polynomials import (
    EPSILON,
    evaluate,
    interpolate,
    nodes,
)
from stochproc.approximation.refinement import WITNESS_SLACK
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.cells import (
    N_TERMS,
    zone_row,
)
from stochproc.transforms.tabulation.approach import (
    NEAR_OCTAVES,
    ORDINARY_OCTAVES,
    Tail,
    leading,
    limit_of,
    snapped,
)
from stochproc.transforms.tabulation.coefficients import Coefficient, bad_value, out_of_range
from stochproc.transforms.tabulation.unit_map import UnitMap

PUSH_TOLERANCE = 1e-11
_STEEP_POLE = 1e20
_NARROWEST = 1e-100
# Where in each octave a zone may end. None is a round number, at which an interface may stand.
_EDGES = (np.arange(8) + 1 / math.e) / 8

STATE_TOLERANCE = 1e-12
# The kernels square the drift.
LARGEST_DRIFT = 1e140
OVERWHELMING_DRIFT = 1e100
"""Where the drift is this strong, it does not matter just where it becomes too strong."""


@attrs.frozen(kw_only=True, eq=False)
class Zone:
    """The stretch from an end to the state `edge`, which is `width` away in z."""

    edge: float
    width: float
    dimension: float
    regular: tuple[float, ...]
    order: float
    """The power of u with which the regular part vanishes; -inf if it is steeper than a pole."""
    is_bessel_like: bool
    """Whether the regular part is O(u), in a zone that is wider than the narrowest."""
    row: Floats

    @property
    def is_wall(self) -> bool:
        """Whether the drift has no pole, and stays bounded."""
        return self.dimension == 1 and self.order > -0.01


def fit_zone(
    unit_map: UnitMap, drift: Coefficient, tail: Tail, witnesses: Floats, asked: str | None
) -> Zone:
    """Return the widest zone that fits, at an end whose entry in `boundaries` is `asked`.

    If the drift or the state has another form, the zone is so narrow that only their leading terms
    matter, or failing that, as narrow as doubles allow. Plain cells are graded down to it.
    """
    fitter = _ZoneFitter(unit_map, drift, tail, asked)
    if fitter.order == -math.inf:
        return fitter.narrowest_zone()
    # A narrow zone can fail for rounding where a wide one fits, so bisection is given a start.
    low, high = 0, len(fitter.u)
    for index in np.unique(np.searchsorted(fitter.u, fitter.u[-1] / 8.0 ** np.arange(8)))[::-1]:
        if fitter.fits(index):
            low = index + 1
            break
        high = index
    n_fitting = bisect.bisect_left(range(high), True, low, key=lambda i: not fitter.fits(i))
    if n_fitting and not fitter.fits(
        n_fitting - 1, seen := fitter.sample_within(n_fitting - 1, witnesses)
    ):
        n_fitting = bisect.bisect_left(
            range(n_fitting), True, key=lambda i: not fitter.fits(i, seen)
        )
    return fitter.zone(n_fitting - 1) if n_fitting else fitter.narrowest_zone()


class _ZoneFitter:
    """Holds the probes `x` at distances `u`, in order from the end, that a zone must match."""

    def __init__(
        self, unit_map: UnitMap, drift: Coefficient, tail: Tail, asked: str | None
    ) -> None:
        self._map, self._drift = unit_map, drift
        self._approach = approach = tail.approach
        self._end_z = unit_map.end_z[approach.side]
        self._power = snapped(approach.sense / tail.exponent, 4 * EPSILON / tail.exponent)

        octaves = approach.octaves()[:NEAR_OCTAVES]
        # A zone may reach back past the centre, but not past a breakpoint of the diffusion.
        reach = approach.unit * 2.0 ** (approach.sense * np.arange(ORDINARY_OCTAVES, 0, -1))
        within = np.outer(
            np.append(reach, approach.reach(octaves[:-1])), 2.0 ** (-approach.sense * _EDGES)
        )
        x = np.union1d(octaves, approach.state(within.ravel()))[:: -approach.outward]
        nearest_break = (approach.outward * unit_map.breakpoints.x).max(initial=-np.inf)
        x = x[approach.outward * x > nearest_break]
        u, push = self._sample(x)
        is_octave = np.isin(x, octaves) & (u >= _NARROWEST)
        is_usable = np.abs(push) < LARGEST_DRIFT * u
        self._check_octaves(x[is_octave], is_usable[is_octave])
        is_octave &= is_usable
        rounding = approach.rounding(x[is_octave], approach.end)
        self.dimension, self.order = _asymptotics(u[is_octave], push[is_octave], rounding, asked)
        self._pole = (self.dimension - 1) / 2

        # The edge must be told apart from the end in z, and leave room for the other end's zone.
        nearest = max(_NARROWEST, 2.0**-36 * abs(self._end_z), u[is_octave][0])
        furthest = 0.45 * (unit_map.end_z[1] - unit_map.end_z[0])
        is_probe = (nearest <= u) & (u <= furthest) & (approach.reach(x) > 0)
        is_probe &= ~is_octave | (u == u[is_octave][0])
        if not is_probe.any():
            raise out_of_range(drift, approach.end, "the unit coordinates have too few digits")
        self.x, self.u, self._push = x[is_probe], u[is_probe], push[is_probe]

    def sample_within(self, index: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return those of the states `x` in the zone that ends at a probe, with u and the push."""
        x = x[(min(self.x[0], self.x[index]) < x) & (x < max(self.x[0], self.x[index]))]
        return x, *self._sample(x)

    def fits(self, index: int, witnesses: tuple[Floats, Floats, Floats] | None = None) -> bool:
        """Whether the zone that ends at a probe matches the probes and any `witnesses` in it."""
        own = self._own_points(index)
        excess, state = self._polynomials(*own)
        groups = [own, (self.x[:index], self.u[:index], self._push[:index])]
        n_strict = len(own[0]) + index
        if witnesses is not None:
            x, u, push = (values[witnesses[1] < own[1][0]] for values in witnesses)
            groups.append((x, u, push))
        x, u, push = (np.concatenate(values) for values in zip(*groups, strict=True))
        slack = np.where(np.arange(len(x)) < n_strict, 1, WITNESS_SLACK)
        t, size = u / u[0], 1 + abs(self._pole) + np.abs(push)
        push_error = np.abs(self._pole + evaluate(excess, t) - push) / size
        state_error = np.abs(t**self._power * evaluate(state, t) / (x - self._approach.origin) - 1)
        allowed = PUSH_TOLERANCE + self._approach.rounding(x, x[0])
        return bool(
            np.all((push_error <= slack * allowed) & (state_error <= slack * STATE_TOLERANCE))
        )

    def zone(self, index: int) -> Zone:
        """Return the zone that ends at a probe."""
        return self._build(
            index, self.dimension, self._power, *self._polynomials(*self._own_points(index))
        )

    def narrowest_zone(self) -> Zone:
        """Return a zone of leading terms alone, which meets the plain cells at its edge."""
        index, dimension = 0, self.dimension
        if self.order == -math.inf:
            # No path gets far against such a push, so the cells need go no nearer.
            is_sheer = (np.abs(self._push) > _STEEP_POLE) & ~self._map.is_ordinary(self.x)
            index = max(0, leading(is_sheer) - 1)
            dimension = math.copysign(max(abs(2 * self._push[index] + 1), _STEEP_POLE), dimension)
        x, excess, state = self.x[index : index + 1], np.zeros(N_TERMS + 1), np.zeros(N_TERMS)
        if self.order > -math.inf:
            excess[2 if _is_linear(self.order) else 1] = self._push[index] - self._pole
        state[0] = x[0] - self._approach.origin
        power = self._approach.sense * self.u[index] * self._map.diffusion(x)[0] / abs(state[0])
        return self._build(index, dimension, power, excess, state)

    def _sample(self, x: Floats) -> tuple[Floats, Floats]:
        u = self._map.distance(self._approach.side, x)
        return u, -self._approach.outward * u * self._map.unit_drift(self._drift, x)

    def _check_octaves(self, x: Floats, is_usable: Mask) -> None:
        """Refuse a drift that has no value near the end, unless it merely overflows there."""
        lost = x[: leading(~is_usable)][::-1]
        defect = bad_value(self._drift, lost[self._map.is_ordinary(lost)])
        if defect is not None and defect.check != "resolution":
            raise defect
        if is_usable.sum() < 2:
            raise out_of_range(self._drift, self._map.centre, "its drift swamps its diffusion")

    def _own_points(self, index: int) -> tuple[Floats, Floats, Floats]:
        """Sample at about the Chebyshev points in u, the edge first and the end itself left out."""
        fractions = np.delete(nodes(N_TERMS + 1)[:, 0], [1, N_TERMS + 1])
        x = self._approach.state(self._approach.reach(self.x[index]) * fractions**self._power)
        x[0] = self.x[index]
        return x, *self._sample(x)

    def _polynomials(self, x: Floats, u: Floats, push: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients, in t, of the push less the pole and of the state."""
        x, t, push = x[:N_TERMS], u[:N_TERMS] / u[0], push[:N_TERMS]
        smooth = (x - self._approach.origin) / t**self._power
        state = interpolate(t, smooth, 16 * EPSILON * (1 + abs(self._power)) * abs(smooth[0]))
        # A known slope at the end takes the place of the node nearest to it.
        lowest = 2 if _is_linear(self.order) else 1
        used = np.sort(np.argsort(t)[lowest - 1 :])
        noise = 64 * EPSILON * (1 + abs(self._pole) + np.abs(push).max())
        return interpolate(t[used], push[used] - self._pole, noise, lowest), state

    def _build(
        self, index: int, dimension: float, power: float, excess: Floats, state: Floats
    ) -> Zone:
        edge_z = float(self._map.forward(self.x[index : index + 1])[0])
        width, inward = abs(edge_z - self._end_z), -self._approach.outward
        return Zone(
            edge=float(self.x[index]),
            width=width,
            dimension=dimension,
            regular=_in_powers_of_u(excess[1:] / width, width),
            order=self.order,
            is_bessel_like=index > 0 and _is_linear(self.order),
            row=zone_row(
                self._end_z,
                edge_z,
                (dimension - 1) / 2,
                inward * excess[1:] / width,
                self._approach.origin,
                power,
                state,
            ),
        )


def _asymptotics(
    u: Floats, push: Floats, rounding: Floats, asked: str | None
) -> tuple[float, float]:
    """Return the dimension and the regular part's order, from octaves in order from the end."""
    # A push that moves one way, by steps that are no accident and do not shrink, has no limit.
    steps = -np.diff(push[:9])
    noise = 1e-6 * abs(push[0]) + 1e-9 + 64 * rounding[0]
    is_one_way = len(steps) > 2 and np.all(steps / steps[0] > 0)
    if is_one_way and abs(steps[0]) > max(noise, 0.999 * abs(steps[-1])):
        return math.copysign(math.inf, steps[0]), -math.inf

    dimension, error = limit_of(2 * push[::-1] + 1)
    critical = min((0.0, 1.0, 2.0), key=lambda whole: abs(whole - dimension))
    # Snapping to 0 or 2 would rule out reflection, so an end that asks for it gets less of that.
    is_spared = asked == "reflecting" and critical != 1
    is_critical = abs(critical - dimension) <= max(error, 0 if is_spared else PUSH_TOLERANCE)
    dimension = critical if is_critical else snapped(dimension, error)

    # Read the order off the first octave at which the regular part stands clear of the errors.
    excess = np.abs(2 * push + 1 - dimension) / (1 + abs(dimension))
    clear = np.flatnonzero(excess > 1e-8 + 1e3 * rounding)
    if not len(clear):
        return dimension, math.inf
    i = max(clear[0], 1)
    return dimension, float(np.log(excess[i] / excess[i - 1]) / np.log(u[i] / u[i - 1])) - 1


def _is_linear(order: float) -> bool:
    return order > 0.97


def _in_powers_of_u(coefficients: Floats, width: float) -> tuple[float, ...]:
    """Rescale a polynomial in ``u / width``, leaving out the zeros that follow its second term."""
    count = np.flatnonzero(coefficients).max(initial=1) + 1
    return tuple((coefficients[:count] / width ** np.arange(count)).tolist())
