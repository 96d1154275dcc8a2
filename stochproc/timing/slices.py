"""A drift that varies in time, as a combination of its own snapshots."""

import math
from collections.abc import Hashable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.base import Snapshot, declared, name_of
from stochproc.support.arrays import Floats, Indices
from stochproc.timing.coefficients import BY_PERIODS
from stochproc.timing.inputs import Inputs
from stochproc.transforms.cells import KIND, MISSING
from stochproc.transforms.chart import Chart
from stochproc.transforms.kernels import fill_states

PRODUCT_TOLERANCE = 1e-10
# Looser than what slices are chosen for, as it must hold between and beyond those samples too.
_CHECK_TOLERANCE = 1e-9
_N_EVEN, _LARGEST = 96, 1e300
# The outer places show a jump that has moved off the edge of its cell.
_PLACES_IN_CELL = np.array([1e-7, 0.382, 1 - 1e-7])


class Slice(Snapshot):
    """The drift of one moment, on the clock and over the diffusion of another."""

    def __init__(self, inputs: Inputs, time: float, noise_time: float, speed: float) -> None:
        process = inputs.process
        self.name = name_of(process)
        self.domain, self.boundaries = process.domain, process.boundaries
        self.time, self.noise_time, self.speed = time, noise_time, speed
        self._drift, self._diffusion = inputs.drift.function, inputs.diffusion.function
        self._process = process

    @property
    def identity(self) -> Hashable:
        functions = self._process.drift, self._process.diffusion
        sources = self._process, *(getattr(f, "__func__", f) for f in functions)
        return *map(id, sources), declared(self._process), self.time, self.noise_time, self.speed

    def __repr__(self) -> str:
        return f"{self.name} at t = {self.time:.6g}"

    def drift(self, x: ArrayLike) -> ArrayLike:
        drift = self._drift(x, self.time)
        return drift if self.speed == 1 else np.divide(drift, self.speed)

    def diffusion(self, x: ArrayLike) -> ArrayLike:
        return self._diffusion(x, self.noise_time)


@attrs.frozen(eq=False)
class Basis:
    """Slices over one diffusion, with their charts."""

    slices: tuple[Slice, ...]
    charts: tuple[Chart, ...]

    def drifts(self, inputs: Inputs, x: Floats) -> Floats:
        """Return a row for each slice."""
        times, speeds = np.array([(part.time, part.speed) for part in self.slices]).T
        return inputs.drift.grid(x, times) / speeds[:, None]

    def noise(self, inputs: Inputs, x: Floats) -> Floats:
        """Return the diffusion that the slices share."""
        return inputs.diffusion.grid(x, np.array([self.slices[0].noise_time]))[0]


def pivots(rows: Floats, tolerance: float, most: int) -> Indices:
    """Return up to `most` rows whose span has every row to within `tolerance`, by pivoted QR."""
    rest, chosen = rows.copy(), list[int]()
    while len(chosen) < most and np.abs(rest).max(initial=0) > tolerance:
        chosen.append(int(np.einsum("ij,ij->i", rest, rest).argmax()))
        unit = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest -= np.outer(rest @ unit, unit)
    return np.array(chosen, dtype=np.intp)


def no_product(inputs: Inputs, x: float, start: float, stop: float) -> ValueError:
    """Return the error for a diffusion whose shape changes."""
    return ValueError(
        f"{inputs.diffusion.name} changes its shape near x = {x:.6g}, between t = {start:.6g} and "
        f"{stop:.6g}. Within a period it must be a product of a function of time and a function "
        "of the state. Hold it constant by periods instead, as many as you need:\n"
        "    edges = np.linspace(t0, t_end, 13)\n"
        "    middle = sp.Piecewise(edges[1:-1], (edges[:-1] + edges[1:]) / 2)\n"
        "    held = lambda x, t: diffusion(x, middle(t))\n"
        "and give the process diffusion=held and breaks=edges."
    )


def no_combination(inputs: Inputs, x: float, start: float, stop: float) -> ValueError:
    """Return the error for a drift that a few slices do not follow."""
    return ValueError(
        f"{inputs.drift.name} changes near x = {x:.6g}, between t = {start:.6g} and {stop:.6g}, in "
        "a way that no few of its snapshots follow. A jump or a kink in the state must keep its "
        f"place within a period, and a brief pulse must be listed in breaks. {BY_PERIODS}"
    )


@attrs.define(kw_only=True, eq=False)
class SliceCheck:
    """Compares a period's clock and weights with the process, on states that paths newly visit."""

    inputs: Inputs
    basis: Basis
    start: float
    stop: float
    room: tuple[float, float]
    """The states between which paths stay, by the domain and the levels."""
    times: Floats
    speeds: Floats
    weights: Floats
    _passed: tuple[float, float] = (math.inf, -math.inf)

    def __call__(self, x_lo: float, x_hi: float) -> None:
        # Threads need no lock: at worst they test a range twice.
        low, high = self._passed
        if low <= x_lo and x_hi <= high:
            return
        x_lo, x_hi = np.clip([min(low, x_lo), max(high, x_hi)], -_LARGEST, _LARGEST).tolist()
        with np.errstate(all="ignore"):
            # With some room to spare, a range that creeps outward is seldom tested.
            spare = (x_hi - x_lo) / 4
            try:
                self._extend(low, high, x_lo - spare * (x_lo < low), x_hi + spare * (x_hi > high))
            except ValueError:
                self._extend(low, high, x_lo, x_hi)

    def _extend(self, low: float, high: float, x_lo: float, x_hi: float) -> None:
        """Test what lies between `x_lo` and `x_hi`, but not between `low` and `high`."""
        parts = [(x_lo, x_hi)] if low > high else [(x_lo, low), (high, x_hi)]
        x = self._within(np.concatenate([np.linspace(*part, _N_EVEN) for part in parts]))
        x = self._within(np.concatenate([x, *self._cell_states(x)]))
        x = np.unique(x[(x_lo <= x) & (x <= x_hi) & ((x < low) | (high < x))])
        inputs, speeds = self.inputs, self.speeds[:, None]
        shape, slices = self.basis.noise(inputs, x), self.basis.drifts(inputs, x)
        # Where a slice has no value, its table says so.
        is_known = np.isfinite(slices).all(axis=0) & np.isfinite(shape) & (shape > 1e-290)
        x, shape, slices = x[is_known], shape[is_known], slices[:, is_known]
        noise, drift = inputs.diffusion.grid(x, self.times), inputs.drift.grid(x, self.times)
        size = np.abs(self.weights) @ np.abs(slices) + shape / math.sqrt(self.stop - self.start)
        noise_error = np.abs(noise / (np.sqrt(speeds) * shape) - 1) / PRODUCT_TOLERANCE
        drift_error = np.abs(drift / speeds - self.weights @ slices) / (_CHECK_TOLERANCE * size)
        for coefficient, values, error, refusal in (
            (inputs.diffusion, noise, noise_error, no_product),
            (inputs.drift, drift, drift_error, no_combination),
        ):
            for i, j in np.argwhere(~np.isfinite(values))[:1]:
                raise ValueError(
                    f"{coefficient.describe(x[j], self.times[i])}; make it return a finite number "
                    "at every state and time that paths reach."
                )
            if np.any(error > 1):
                raise refusal(inputs, x[error.max(axis=0).argmax()], self.start, self.stop)
        self._passed = x_lo, x_hi

    def _within(self, x: Floats) -> Floats:
        return x[(self.room[0] < x) & (x < self.room[1])]

    def _cell_states(self, x: Floats) -> list[Floats]:
        """Return states in the cells around `x`, which crowd where the coefficients need it."""
        states = []
        span = self.basis.charts[0].forward(np.array([x.min(), x.max()])) if len(x) else None
        for chart in self.basis.charts:
            if span is not None:
                chart.grow(*span)
            states.append(cell_states(chart))
        return states


def cell_states(chart: Chart) -> Floats:
    """Return a few states in each cell that a table has so far."""
    model = chart.model
    left, width = model.edges[:-1], np.diff(model.edges)
    is_made = (model.rows[:, KIND] > MISSING) & np.isfinite(width)
    z = (left[is_made, None] + width[is_made, None] * _PLACES_IN_CELL).ravel()
    states = np.empty(len(z))
    fill_states(model, z, states)
    return states
