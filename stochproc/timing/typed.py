"""A period of a process that is known only through its two functions."""

import contextlib
import copy
import math

import attrs
import numpy as np

from stochproc.approximation.curves import TOLERANCE
from stochproc.support.arrays import Floats
from stochproc.timing.coefficients import (
    Coefficients,
    Draft,
    Shorten,
    Weighting,
    is_constant,
    limit_noise,
    steady_end,
)
from stochproc.timing.inputs import Inputs
from stochproc.timing.reach import Reach
from stochproc.timing.slices import (
    PRODUCT_TOLERANCE,
    Basis,
    Slice,
    SliceCheck,
    no_combination,
    no_product,
    pivots,
)
from stochproc.transforms.base import Scope
from stochproc.transforms.chart import Chart
from stochproc.transforms.lamperti import chart_for

_MOST_SLICES = 12
# A period is not halved to less than this share of the time since the last break.
_LEAST_SHARE = 2.0**-10
# The same, where it is halved to keep up with a level.
_LEAST_SWEEP = 2.0**-6
# Slices of an earlier period serve again, unless weights this large would magnify their errors.
_LARGEST_WEIGHT = 16.0
_WIDEST_LOG_SPEED = 4.0
_MOST_TIMES = 32
# After so many tables for constant periods, the rest are combined from a few slices if they can be.
_MOST_CONSTANT, _MOST_GROWN = 16, 3


class TypedCoefficients:
    """Builds the coefficients of one run in order, and uses its tables again where they serve."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._constant: dict[bytes | None, tuple[Basis, Scope]] = {}
        self._latest: tuple[Basis, Scope] | None = None
        self.n_tables = 0
        """How many tables have been made, leaving out replacements."""

    def coefficients(self, draft: Draft, reach: Reach) -> Coefficients:
        """Return the coefficients, or raise `Shorten` or a refusal."""
        samples = _Samples(self._inputs, draft, reach)
        key = samples.fingerprint()
        # New slices have the last word on any trouble, which may be that of another period.
        with contextlib.suppress(ValueError, Shorten):
            if key in self._constant and holds(self._constant[key][1], draft.scope):
                return samples.checked(samples.constant_coefficients(self._constant[key][0]))
            # A table of its own makes quicker steps than weights do, but takes long to make.
            may_combine = key is None or len(self._constant) >= _MOST_CONSTANT
            if may_combine and (found := self._from_latest(samples, draft, may_grow=bool(key))):
                return found
        basis = samples.new_basis()
        found = samples.coefficients(basis) if key is None else samples.constant_coefficients(basis)
        if key is not None:
            self._constant = {**self._constant, key: (basis, draft.scope)}
        self._latest, self.n_tables = (basis, draft.scope), self.n_tables + len(basis.slices)
        return found

    def _from_latest(
        self, samples: "_Samples", draft: Draft, *, may_grow: bool
    ) -> Coefficients | None:
        """Return coefficients from the latest slices, or from those and one of this period."""
        if self._latest is None or not holds(self._latest[1], draft.scope):
            return None
        old, scope = self._latest
        basis = samples.adapted(old, scope)
        is_grown = basis is None and may_grow and len(old.slices) < _MOST_GROWN
        if not (basis := samples.adapted(old, scope, adds_slice=True) if is_grown else basis):
            return None
        found = samples.checked(samples.coefficients(basis))
        if any(end.problem for end in found.chart.ends):
            return None
        self._latest, self.n_tables = (basis, scope), self.n_tables + is_grown
        return found


def holds(old: Scope, new: Scope) -> bool:
    """Whether a table that was made for one scope serves another."""
    return old.lower <= new.lower and new.upper <= old.upper


class _Samples:
    """The coefficients at a period's times, on the states in reach at which they have values."""

    def __init__(self, inputs: Inputs, draft: Draft, reach: Reach) -> None:
        self._inputs, self._draft = inputs, draft
        count = min(len(draft.times), _MOST_TIMES)
        # The outermost times are left out: beside a break, a formula may be mere noise.
        self._times = times = draft.times[np.linspace(1, len(draft.times) - 2, count, dtype=int)]
        self._keep_up_with_levels()
        x, is_likely, _ = reach
        noise, drift = inputs.diffusion.grid(x, times), inputs.drift.grid(x, times)
        is_used = (np.isfinite(drift) & np.isfinite(noise) & (noise > 0)).all(axis=0)
        if not is_used.any():
            state, time = x[is_likely][0], draft.middle
            raise ValueError(
                ", and ".join(f.describe(state, time) for f in (inputs.drift, inputs.diffusion))
                + "; make both finite, and the diffusion positive, wherever paths go."
            )
        central = np.flatnonzero(is_used & is_likely if np.any(is_used & is_likely) else is_used)
        self._usual = float(x[central[0]]), float(x[central[-1]])
        centre = central[len(central) // 2]
        self._centre = x[centre : centre + 1]
        shape = noise / noise[:, centre, None]
        warp = np.abs(shape / shape[0] - 1).max(axis=0)
        # Elsewhere a change of shape is refused only if a path gets there.
        if np.any((warp > PRODUCT_TOLERANCE) & is_used & is_likely):
            worst = x[central[warp[central].argmax()]]
            raise no_product(inputs, worst, draft.start, draft.stop)
        is_used &= warp <= PRODUCT_TOLERANCE
        self._x, self._noise, self._drift = x[is_used], noise[:, is_used], drift[:, is_used]
        self._sigma = noise[:, centre]
        if not is_constant(self._sigma):
            limit_noise(inputs.diffusion.name, self._sigma_at, draft)

    def _keep_up_with_levels(self) -> None:
        """Halve a period in which a level moves over states that have a value only at times."""
        inputs, draft = self._inputs, self._draft
        length, scope = draft.stop - draft.start, draft.scope
        if length < _LEAST_SWEEP * min(scope.horizon, draft.stop - draft.smooth_since):
            return
        # The slice of every moment needs a value at the farthest place of each level.
        x = np.array([scope.lower, scope.upper])[draft.moves]
        if len(x := x[np.isfinite(x)]):
            drift, noise = (f.grid(x, self._times) for f in (inputs.drift, inputs.diffusion))
            is_usable = np.isfinite(drift) & np.isfinite(noise) & (noise > 0)
            if np.any(is_usable.any(axis=0) & ~is_usable.all(axis=0)):
                raise Shorten(draft.start + length / 2)

    def fingerprint(self) -> bytes | None:
        """Return what tells this period's coefficients from others, if they are constant."""
        if is_constant(self._noise).all() and is_constant(self._drift).all():
            return np.concatenate([self._x, self._noise[0], self._drift[0]]).tobytes()
        return None

    def new_basis(self) -> Basis:
        """Choose slices, of which the first is the process at one time of the period."""
        draft, first = self._draft, len(self._times) // 2
        # A weak drift as the difference of two strong ones has poor bounds, and so short steps.
        strength = np.abs(self._drift / self._noise).max(axis=1)
        if strength[first] > _LARGEST_WEIGHT * (
            strength.min() + (draft.stop - draft.start) ** -0.5
        ):
            first = int(strength.argmin())
        speeds = (self._sigma / self._sigma[first]) ** 2
        drifts = self._drift / speeds[:, None]
        changes = (drifts - drifts[first]) / self._scales(drifts, self._noise[first])
        others = pivots(changes, TOLERANCE, _MOST_SLICES)
        if len(others) == _MOST_SLICES:
            half = (draft.stop - draft.start) / 2
            if half > _LEAST_SHARE * (draft.start - draft.smooth_since) and (
                half > _LEAST_SHARE**2 * min(draft.scope.horizon, 1.0)
            ):
                raise Shorten(draft.start + half)
            worst = self._x[np.abs(changes).max(axis=0).argmax()]
            raise no_combination(self._inputs, worst, draft.start, draft.stop)
        times = self._times.tolist()
        slices = tuple(
            Slice(self._inputs, times[i], times[first], float(speeds[i])) for i in (first, *others)
        )
        return Basis(slices, tuple(chart_for(part, None, draft.scope) for part in slices))

    def constant_coefficients(self, basis: Basis) -> Coefficients:
        """Return the coefficients of a period in which the process does not change."""
        ones = np.ones(len(self._times))
        check = self._check(basis, ones, ones[:, None])
        return Coefficients(process=basis.slices[0], chart=basis.charts[0], check=check)

    def checked(self, coefficients: Coefficients) -> Coefficients:
        """Raise unless old tables serve where paths surely go. A jump may have moved a little."""
        if coefficients.check is not None:
            coefficients.check(*self._usual)
        return coefficients

    def adapted(self, basis: Basis, scope: Scope, *, adds_slice: bool = False) -> Basis | None:
        """Return an earlier period's slices, if they span the drift, with few of them replaced."""
        shape, speeds = basis.noise(self._inputs, self._x), self._speed(basis, self._times)
        warp = np.abs(self._noise / (np.sqrt(speeds)[:, None] * shape) - 1).max()
        if not (warp <= PRODUCT_TOLERANCE and np.abs(np.log(speeds)).max() < _WIDEST_LOG_SPEED):
            return None
        if not np.isfinite(basis.drifts(self._inputs, self._x)).all():
            return None
        drifts = self._drift / speeds[:, None]
        slices, charts = list(basis.slices), list[Chart | None](basis.charts)
        noise_time = slices[0].noise_time
        if adds_slice:
            slices.append(Slice(self._inputs, float(self._times[0]), noise_time, float(speeds[0])))
            charts.append(None)
        for _ in range(len(slices) + 1):
            trial = Basis(tuple(slices), ())
            weights = self._weighting(trial)(self._times)
            error = np.abs(drifts - weights @ trial.drifts(self._inputs, self._x))
            if not np.all(error <= TOLERANCE * self._scales(drifts, shape)):
                return None
            if np.abs(weights).max() <= _LARGEST_WEIGHT:
                pairs = zip(slices, charts, strict=True)
                return Basis(trial.slices, tuple(c or chart_for(s, None, scope) for s, c in pairs))
            # This swap widens the simplex of the slices by the factor of that weight.
            i, k = np.unravel_index(np.abs(weights).argmax(), weights.shape)
            time = float(self._times[i])
            slices[k], charts[k] = Slice(self._inputs, time, noise_time, float(speeds[i])), None
        return None

    def coefficients(self, basis: Basis) -> Coefficients:
        """Return the coefficients of a period in which the process changes."""
        speeds, weighting = self._speed(basis, self._times), self._weighting(basis)
        coefficients = Coefficients(
            process=basis.slices[0],
            chart=basis.charts[0],
            speed=None if np.all(np.abs(speeds - 1) < 1e-14) else lambda t: self._speed(basis, t),
            check=self._check(basis, speeds, weighting(self._times)),
        )
        if len(basis.charts) == 1:
            return coefficients
        ends = []
        for side in range(2):
            own = [chart.ends[side] for chart in basis.charts]
            dimensions = np.array([end.dimension for end in own])

            def dimension(times: Floats, of: Floats = dimensions) -> Floats:
                return np.asarray(of[0] + weighting(times) @ (of - of[0]))

            ends.append(steady_end(basis.slices[0].name, side, own, dimension, self._draft))
        chart = copy.copy(coefficients.chart)  # It shares its table with the original.
        chart.ends = ends[0], ends[1]
        slices = (chart, *basis.charts[1:])
        return attrs.evolve(coefficients, chart=chart, weighting=weighting, slices=slices)

    def _weighting(self, basis: Basis) -> Weighting:
        """Return weights that add up to 1, and match the drift at as few states as tell them."""
        slices = basis.drifts(self._inputs, self._x)
        scales = self._scales(slices, basis.noise(self._inputs, self._x))
        changes = (slices[1:] - slices[0]) / scales
        chosen = pivots(np.linalg.qr(changes.T)[0], 0.0, len(changes))
        x, first = self._x[chosen], slices[0, chosen]

        def signal(times: Floats) -> Floats:
            return self._inputs.drift.grid(x, times) / self._speed(basis, times)[:, None] - first

        def linear(rows: Floats) -> Floats:
            # Slices are nearly dependent. Unlike an inverse, solving keeps their combination right.
            others = np.linalg.solve(changes[:, chosen].T, (rows / scales[chosen]).T).T
            return np.column_stack([-others.sum(axis=1), others])

        shift = np.eye(len(slices))[0]
        return Weighting(signal=signal, scales=scales[chosen], linear=linear, shift=shift)

    def _scales(self, drifts: Floats, noise: Floats) -> Floats:
        """Return the size against which an error in the drift counts, at each state."""
        length = self._draft.stop - self._draft.start
        size = np.abs(drifts).max(axis=0) + noise / math.sqrt(length)
        # Near a zero of the drift, the rounding of the state is what is left.
        slope = np.abs(np.diff(drifts[0]) / np.diff(self._x))
        gentler = np.minimum(np.append(slope, 0), np.append(0, slope))
        return np.asarray(size + 1e-3 * np.abs(self._x) * gentler)

    def _sigma_at(self, times: Floats) -> Floats:
        return self._inputs.diffusion.grid(self._centre, times)[:, 0]

    def _speed(self, basis: Basis, times: Floats) -> Floats:
        return (self._sigma_at(times) / basis.noise(self._inputs, self._centre)) ** 2

    def _check(self, basis: Basis, speeds: Floats, weights: Floats) -> SliceCheck:
        (low, high), scope = self._inputs.domain, self._draft.scope
        return SliceCheck(
            inputs=self._inputs,
            basis=basis,
            start=self._draft.start,
            stop=self._draft.stop,
            room=(max(low, scope.lower), min(high, scope.upper)),
            times=self._times,
            speeds=speeds,
            weights=weights,
        )
