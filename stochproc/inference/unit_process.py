"""One period of a process in unit coordinates, read on arrays."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from stochproc.compiled.jit import kernel
from stochproc.support.arrays import Floats, Mask
from stochproc.timing.period import FIRST_WEIGHT, Period
from stochproc.timing.timeline import Timeline
from stochproc.transforms.cell_kernels import find_cell
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.kernels import Model, drift_at, drift_integral, near_cell

_JUMP = 1e-6
"""A step of this relative size between two cells of a table is the process's own."""


class UnitProcess:
    """``dZ = b(u, Z) du + dW``, where b is a sum of terms in z, each with a weight in u.

    A term is NaN where the process has a defect.
    """

    def __init__(self, period: Period) -> None:
        self.period, self.chart, self.ends = period, period.chart, period.ends
        self._charts = period.slices or (period.chart,)
        self.is_steady = period.curves is None
        self.moves = math.isnan(period.lower), math.isnan(period.upper)

    @functools.cached_property
    def has_level(self) -> Mask:
        """Whether paths can meet a level on each side."""
        return np.isfinite(self.levels(np.zeros(1))[0])

    def unit_time(self, t: Floats) -> Floats:
        """Return the unit time at some of the user's times."""
        elapsed, clock = t - self.period.start, self.period.clock
        return elapsed if clock is None else clock.to_unit(elapsed)

    def speed(self, t: Floats) -> Floats:
        """Return the rate of unit time."""
        clock = self.period.clock
        return np.ones_like(t) if clock is None else clock.speed(t - self.period.start)

    def diffusion(self, z: Floats) -> Floats:
        """Return dx/dz."""
        return self.chart.diffusion_bounds(z, z)

    def levels(self, u: Floats) -> Floats:
        """Return a column for each level, with an infinity for one that no path can meet."""
        clock, (lowest, highest) = self.period.clock, self.ends
        states = self.period.levels(u if clock is None else clock.to_elapsed(u))
        z = np.empty((len(u), 2))
        for side, (x, end) in enumerate(zip(states, self.ends, strict=True)):
            if self.moves[side]:
                z[:, side] = self.chart.forward(x)
            elif math.isinf(x[0]) or (x[0] == end.x and end.behaviour is Behaviour.UNREACHED):
                z[:, side] = (2 * side - 1) * math.inf
            else:
                z[:, side] = self.chart.mark(min(max(x[0], lowest.x), highest.x))
        return z

    def weights(self, u: Floats) -> Floats:
        """Return the weights, along a new first axis."""
        curves = self.period.curves
        if curves is None or not self.period.has_weights:
            return np.ones((1, *u.shape))
        columns = range(FIRST_WEIGHT, curves.coefficients.shape[1])
        return np.array([curves.at(u, column) for column in columns])

    def terms(self, z: Floats, anchors: Floats | None = None) -> Floats:
        """Return each term, its slope, and its integral from the anchor of each row of `z`."""
        for chart in self._charts:
            chart.grow(z.min(), z.max())
        rows = np.array(z.reshape(len(z), -1), order="C")
        models = self._models()
        values = np.zeros((len(models), 3, *rows.shape))
        for model, out in zip(models, values, strict=True):
            _fill_terms(model, rows, np.empty(0) if anchors is None else anchors.copy(), out)
        return values.swapaxes(0, 1).reshape(3, len(models), *z.shape)

    def drift(self, u: Floats, z: Floats) -> Floats:
        """Return b, where the first axis of `z` has an entry for each time, or one for all."""
        weights = self.weights(u).reshape(-1, len(u), *[1] * (z.ndim - 1))
        return (weights * self.terms(z)[0]).sum(axis=0)

    def require(self, low: float, high: float) -> None:
        """Raise the defect that the process has between two unit coordinates, if it has one."""
        for chart in self._charts:
            chart.cover(low, high)
        if self.period.check is not None:
            self.period.verify(*self.chart.states(np.array([low, high])))

    def cells(self, low: float, high: float) -> Floats:
        """Return the edges of the tables' cells in an interval. They crowd at narrow features."""
        for chart in self._charts:
            chart.grow(low, high)
        edges = np.unique(np.concatenate([chart.model.edges for chart in self._charts]))
        return edges[(low < edges) & (edges < high)]

    def breakpoints(self, low: float, high: float) -> Floats:
        """Return the interfaces and the kinks of the drift in an interval."""
        edges = self.cells(low, high)
        if not len(edges):
            return edges
        z = np.array([np.nextafter(edges, -np.inf), edges])
        drift, slope, _ = self.terms(z)
        size = np.abs(drift).max(axis=1) + 1 / (high - low)
        is_rough = np.abs(drift[:, 0] - drift[:, 1]) > _JUMP * size
        is_rough |= np.abs(slope[:, 0] - slope[:, 1]) > 100 * _JUMP * (size**2 + abs(slope[:, 0]))
        return edges[is_rough.any(axis=0) | (self.density_jumps(edges) != 1)]

    def density_jumps(self, z: Floats) -> Floats:
        """Return the density of Z just above each point, over that just below it."""
        model = self.chart.model
        cells = model.edges.searchsorted(z).clip(max=len(model.rows) - 1)
        shares = np.where(model.edges[cells] == z, model.rows[cells, UPWARD_SHARE], 0.0)
        return np.where((shares > 0) & (np.abs(shares - 0.5) > 1e-10), shares / (1 - shares), 1.0)

    def log_speed_ratio(self, z0: Floats, z: Floats) -> Floats:
        """Return the log of the speed density at each `z` over that at its `z0`, if b is steady."""
        points = self.breakpoints(min(z0.min(), z.min()), max(z0.max(), z.max()))
        jumps = np.append(0.0, np.log(self.density_jumps(points)).cumsum())
        before, after = jumps[points.searchsorted([z0, z], "right")]
        return 2 * self.terms(z, anchors=z0)[2, 0] + after - before

    def _models(self) -> list[Model]:
        if self.period.slices or not self.period.has_weights:
            return [chart.model for chart in self._charts]
        model = self.chart.model._replace(pole=0.0, rate=0.0, constant=0.0)
        pole = float(math.isfinite(self.ends[0].z) or math.isfinite(self.ends[1].z))
        return [model._replace(pole=pole), model._replace(rate=1.0), model._replace(constant=1.0)]


def unit_processes(timeline: Timeline) -> Iterator[UnitProcess]:
    """Yield each period of a timeline that ends."""
    k = 0
    while k == 0 or timeline.period(k - 1).stop < timeline.t_end:
        yield UnitProcess(timeline.period(k))
        k += 1


@kernel
def _fill_terms(model: Model, z: Floats, anchors: Floats, out: Floats) -> None:
    cell = 0
    for i in range(z.shape[0]):
        for j in range(z.shape[1]):
            cell = find_cell(model.edges, z[i, j], cell)
            near = near_cell(model, cell)
            out[0, i, j], out[1, i, j] = drift_at(near, z[i, j])
            if len(anchors):
                last, total = (z[i, j - 1], out[2, i, j - 1]) if j else (anchors[i], 0.0)
                out[2, i, j] = total + drift_integral(near, last, z[i, j])
