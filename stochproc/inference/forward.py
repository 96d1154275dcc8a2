"""Solve the forward equation from some starts, period by period, and read what is asked of it."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochproc.inference.grids import (
    Demands,
    Resolution,
    Segment,
    choose_mesh,
    choose_steps,
    segments,
)
from stochproc.inference.mesh import Boundary, Mesh
from stochproc.inference.radau import advance, interpolate, nearest_steps
from stochproc.inference.reach import Budget, reach
from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats, Indices
from stochproc.transforms.ends import Behaviour

_UNDERFLOW = 1e-290
SAME_TIME = 1e-13
"""Times with this relative difference are one: a break is found only to rounding."""


class Ask(enum.IntEnum):
    """What a row asks for. Adding 1 to the lower side of a pair gives the upper."""

    FLUX = 0
    RESTING = 2
    """The mass on an end."""
    DENSITY = 4
    SURVIVAL = 5


class Questions(NamedTuple):
    """Rows that share a model and the time of their start."""

    t: Floats
    x0: Floats
    ask: Indices
    x: Floats
    """The state of a density. Other rows repeat their start."""

    def take(self, rows: Indices) -> "Questions":
        return Questions(self.t[rows], self.x0[rows], self.ask[rows], self.x[rows])


def solve(
    units: Sequence[UnitProcess], t0: float, questions: Questions, resolution: Resolution
) -> Floats:
    """Return the log of each answer, or NaN if it underflows.

    A flux at a time when its level jumps is the mass that the level takes.
    """
    return _Solver(units, t0, questions, resolution).run()


class _Density(NamedTuple):
    """The paths that are still going, at the end of a segment."""

    unit: UnitProcess
    mesh: Mesh
    edges: Floats
    coefficients: Floats

    def masses(self, cuts: Floats) -> tuple[Floats, Floats]:
        """Return them as masses at some states, for integrals in another mesh."""
        chart = self.unit.chart
        low, high = chart.states(self.edges[[0, -1]])
        cuts = cuts[(low < cuts) & (cuts < high)]
        z, weights = self.mesh.quadrature(self.edges, chart.forward(cuts))
        places, values, logs = self.mesh.basis(z, self.edges, is_test=False)
        values *= (weights * np.exp(logs))[:, None]
        return chart.states(z), np.einsum("qi,qic->qc", values, self.coefficients[places])


class _Solver:
    def __init__(
        self, units: Sequence[UnitProcess], t0: float, questions: Questions, resolution: Resolution
    ) -> None:
        self._questions, self._resolution, self._t0 = questions, resolution, t0
        self._starts, self._columns = np.unique(questions.x0, return_inverse=True)
        self._slack = SAME_TIME * max(abs(t0), np.abs(questions.t).max())
        horizon = questions.t.max()
        self._all = [unit for unit in units if unit.period.stop > t0 + self._slack] or [units[-1]]
        self._units = [self._all[0]]
        self._units += [unit for unit in self._all[1:] if unit.period.start < horizon - self._slack]
        self._units = [unit for unit in self._units if not unit.period.lower >= unit.period.upper]
        self._bounds = np.array([t0, *(min(unit.period.stop, horizon) for unit in self._units)])
        self._periods = self._bounds[1:].searchsorted(questions.t - self._slack)
        self._times = [self._close_times(k) for k in range(len(self._units))]
        self._noises = np.array([self._noise(unit) for unit in self._units])
        self._variances = self._noises**2 * [u[-1] - u[0] for u in self._times]
        self._answers = np.full(len(questions.t), -np.inf)
        self._resting = np.zeros((2, len(self._starts)))
        self._density: _Density | None = None

    def run(self) -> Floats:
        extent = self._extent()
        for k, unit in enumerate(self._units):
            rows = np.flatnonzero(self._periods == k)
            u = np.clip(unit.unit_time(self._questions.t[rows]), *self._times[k][[0, -1]])
            for segment in segments(unit, self._times[k], *self._boundaries(unit, extent)):
                is_within = (segment.start < u) & (u <= segment.stop)
                self._cross(k, segment, rows[is_within], u[is_within] - segment.start)
            if (
                k + 1 < len(self._all)
                and self._all[k + 1].period.start <= self._bounds[k + 1] + self._slack
            ):
                self._stop_at_jumps(self._all[k + 1])
        return self._answers

    def _close_times(self, k: int) -> Floats:
        """Return unit times across a period, close enough to show what its curves do."""
        unit = self._units[k]
        start, stop = unit.unit_time(self._bounds[k : k + 2])
        if unit.period.curves is None:
            return np.array([start, stop])
        edges = np.unique(np.clip(np.append(unit.period.curves.edges, stop), start, stop))
        return np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges)

    def _noise(self, unit: UnitProcess) -> float:
        """Return a typical diffusion, by which the unit times of different periods compare."""
        if len(self._units) == 1:
            return 1.0
        x = np.clip(np.median(self._starts), *self._fixed_levels(unit))
        z = unit.chart.clip(unit.chart.forward(x) + np.array([-1e-3, 1e-3]))
        return float(np.nan_to_num(unit.diffusion(z), posinf=0.0).max())

    def _fixed_levels(self, unit: UnitProcess) -> Floats:
        levels = np.array([unit.period.lower, unit.period.upper])
        return np.where(unit.moves, [-np.inf, np.inf], levels)

    def _extent(self) -> Floats:
        """Return the least and the greatest state that matters in any period."""
        _, x0, ask, x = self._questions
        extent = np.array([min(x0.min(), x.min()), max(x0.max(), x.max())])
        shares = self._variances / self._variances.sum()
        for k, (unit, u) in enumerate(zip(self._units, self._times, strict=True)):
            levels, chart, fixed = unit.levels(u), unit.chart, self._fixed_levels(unit)
            z = chart.forward(np.clip(extent, *fixed))
            z = np.array([min(z[0], levels[:, 1].min()), max(z[1], levels[:, 0].max())])
            for side, (end, level) in enumerate(zip(unit.ends, levels.T, strict=True)):
                asked = ask[self._periods == k]
                farthest = level.max() if side else level.min()
                if unit.moves[side] or (math.isfinite(farthest) and Ask.FLUX + side in asked):
                    cut = farthest
                elif Ask.RESTING + side in asked and end.behaviour is Behaviour.ABSORBING:
                    cut = end.z
                else:
                    times = u[:1] if unit.is_steady else u[:: math.ceil(len(u) / 256)]
                    # A path matters only if it comes back, unless it may go on to stop.
                    returns = len(shares) == 1 and not (
                        math.isfinite(farthest) and Ask.SURVIVAL in ask
                    )
                    budget = Budget(shares[k], self._resolution.effort, returns)
                    cut = reach(unit, np.append(times, u[-1]), z[side], side, farthest, budget)
                state = end.x if cut == end.z else float(chart.states(np.array(cut)))
                state = fixed[side] if cut == farthest and not unit.moves[side] else state
                extent[side] = (min, max)[side](extent[side], state)
        return extent

    def _boundaries(
        self, unit: UnitProcess, extent: Floats
    ) -> tuple[Floats, tuple[Boundary, Boundary]]:
        """Return where the mesh ends in a period, unless a level moves there, and how."""
        fixed, levels = self._fixed_levels(unit), unit.levels(np.zeros(1))[0]
        limits, kinds = np.zeros(2), []
        for side, end in enumerate(unit.ends):
            way = 2 * side - 1
            is_level = math.isfinite(levels[side]) and way * fixed[side] <= way * extent[side]
            if not unit.moves[side]:
                limits[side] = levels[side] if is_level else unit.chart.forward(extent[side])
            if unit.moves[side] or limits[side] != end.z:
                kinds.append(Boundary(absorbs=is_level or unit.moves[side]))
            elif (
                math.isinf(end.z)
                or end.behaviour is Behaviour.UNSUPPORTED
                or (end.problem and not is_level)
            ):
                raise ValueError(
                    end.problem
                    or f"Paths of {unit.chart.name} reach the end x = {end.x:g}, which from t = "
                    f"{unit.period.start:g} on is infinitely far. Put a level on it."
                )
            else:
                kinds.append(
                    Boundary(is_level or end.behaviour is Behaviour.ABSORBING, end.dimension)
                )
        return limits, (kinds[0], kinds[1])

    def _cross(self, k: int, segment: Segment, rows: Indices, elapsed: Floats) -> None:
        """Carry the density across a segment, and answer the rows that fall in it."""
        unit, soonest = segment.unit, elapsed.min(initial=segment.stop - segment.start)
        mesh = choose_mesh(segment, self._demands(k, segment, soonest), self._resolution)
        steps, first = choose_steps(segment, soonest, self._resolution)
        coefficients, losses = advance(segment, mesh, steps, self._moments(segment, mesh))
        edges = mesh.edges(segment.start + steps)
        # What leaves by a level has stopped. What leaves by an end rests there.
        resting = self._resting + losses * ~unit.has_level[:, None]
        if len(rows):
            near = nearest_steps(steps, first, elapsed)
            logs = self._read(segment, mesh, edges, coefficients, resting, rows, near)
            self._answers[rows] = interpolate(steps[near], logs, elapsed)
        self._resting = resting[-1]
        self._density = _Density(unit, mesh, edges[-1], coefficients[-1].copy())

    def _demands(self, k: int, segment: Segment, soonest: float) -> Demands:
        """Expect, between each start and what is asked of it, the slopes of a normal density."""
        rows = np.flatnonzero(self._periods >= k)
        (t, x0, ask, x), unit = self._questions.take(rows), segment.unit
        outer = segment.anchors(np.array([segment.start]))[0, [0, -1]]
        states = np.clip([x0, x], *unit.chart.states(outer))
        z0, z = np.clip(unit.chart.forward(states), *outer)
        is_open = np.array([not boundary.absorbs for boundary in segment.boundaries])
        z = np.where((ask < Ask.DENSITY) & ~is_open[ask % 2], outer[ask % 2], z)
        variance = np.interp(t, self._bounds, np.append(0.0, self._variances.cumsum()))
        root = np.sqrt(variance) / self._noises[k]
        deviations = np.clip(np.abs(z - z0) / root, 4.5, 9 * self._resolution.effort**0.5)
        groups = np.unique(self._columns[rows] * len(Ask) * 2 + ask, return_inverse=True)[1]
        low, high, slope = np.array([[np.inf], [-np.inf], [0.0]]) * np.ones(groups.max() + 1)
        np.minimum.at(low, groups, np.minimum(z0, z))
        np.maximum.at(high, groups, np.maximum(z0, z))
        np.maximum.at(slope, groups, deviations / root)

        def nearest(points: Floats) -> Floats:
            gaps = np.abs(points[:, None] - outer)
            return np.where(gaps > 0, gaps, np.inf).min(axis=0, initial=np.inf)

        # The first losses from a start are summed rightly only if it is not in an outer element.
        is_first = self._density is None
        layer = math.inf if is_first else math.sqrt(soonest)
        outermost = nearest(z0) / 2 if is_first else np.where(unit.has_level, np.inf, 1e-4 * layer)
        outermost[is_open] = np.inf
        return Demands(low, high, slope, layer, outermost, nearest(z[ask == Ask.DENSITY]))

    def _masses(self, unit: UnitProcess, cuts: Floats) -> tuple[Floats, Floats]:
        """Return every path that has not stopped, as masses at some states."""
        if self._density is None:
            return self._starts, np.eye(len(self._starts))
        x, masses = self._density.masses(cuts)
        return np.append(x, [end.x for end in unit.ends]), np.vstack([masses, self._resting])

    def _moments(self, segment: Segment, mesh: Mesh) -> Floats:
        """Return the state at a segment's start, and set aside what rests on an end."""
        unit, edges = segment.unit, mesh.edges(np.array([segment.start]))[0]
        cuts = unit.chart.states(edges)
        x, masses = self._masses(unit, cuts)
        is_going = np.ones(len(x), dtype=bool)
        for side, end in enumerate(unit.ends):
            rests = (x == end.x) & (unit.period.keeps[side] or end.behaviour is Behaviour.ABSORBING)
            self._resting[side] = masses[rests].sum(axis=0) * (not unit.has_level[side])
            is_going &= ~rests
        z, masses = unit.chart.forward(np.clip(x[is_going], cuts[0], cuts[-1])), masses[is_going]
        for side, (boundary, (outer, inner)) in enumerate(
            zip(mesh.boundaries, (edges[:2], edges[:-3:-1]), strict=True)
        ):
            if boundary.absorbs and not unit.has_level[side]:
                # The outer element is then so small that paths leave it at once.
                escapes = np.minimum((z - outer) / (inner - outer), 1) ** boundary.test_power
                self._resting[side] += (1 - escapes) @ masses
                z, masses = np.where(escapes < 1, inner, z), masses * escapes[:, None]
        # A test function is 0 on a level, so what a level has jumped over is left out.
        places, values, logs = mesh.basis(z, edges, is_test=True)
        values *= np.exp(logs)[:, None]
        moments = np.zeros((mesh.size, masses.shape[1]))
        np.add.at(moments, places, values[:, :, None] * masses[:, None])
        return moments

    def _stop_at_jumps(self, unit: UnitProcess) -> None:
        """Answer the rows at the start of a period, if a level then jumps over some paths."""
        t, _, ask, _ = self._questions
        is_now = np.abs(t - unit.period.start) <= self._slack
        if not is_now.any() or self._density is None:
            return
        lower, upper = np.ravel(unit.period.levels(np.zeros(1)))
        if lower > upper:
            lower = upper = lower / 2 + upper / 2
        x, masses = self._masses(unit, np.array([lower, upper]))
        low, high = self._density.unit.chart.states(self._density.edges[[0, -1]])
        margin = 1e-8 * np.ptp(x[:-2])
        for kind, is_there, has_jumped in (
            (Ask.FLUX, x <= lower, lower > low + margin),
            (Ask.FLUX + 1, x >= upper, upper < high - margin),
            (
                Ask.SURVIVAL,
                (lower < x) & (x < upper),
                lower > low + margin or upper < high - margin,
            ),
        ):
            if has_jumped and len(rows := np.flatnonzero(is_now & (ask == kind))):
                self._answers[rows] = np.log(np.abs(masses[is_there].sum(axis=0)))[
                    self._columns[rows]
                ]

    def _read(
        self,
        segment: Segment,
        mesh: Mesh,
        edges: Floats,
        coefficients: Floats,
        resting: Floats,
        rows: Indices,
        steps: Indices,
    ) -> Floats:
        """Return the log of each row's answer at each of its `steps`."""
        (t, _, ask, x), unit = self._questions.take(rows), segment.unit
        columns, widths = self._columns[rows, None], np.diff(edges)
        values, logs = np.empty(steps.shape), np.zeros(len(rows))
        for kind in np.unique(ask):
            i, side = np.flatnonzero(ask == kind), kind % 2
            if kind == Ask.DENSITY:
                z = unit.chart.forward(x[i])
                places, basis, logs[i] = mesh.basis(z, edges[-1], is_test=False)
                local = coefficients[steps[i, :, None], places[:, None], columns[i, None]]
                values[i] = np.einsum("rki,ri->rk", local, basis)
                logs[i] -= np.log(unit.diffusion(z))
                continue
            if kind == Ask.SURVIVAL:
                series = mesh.integral(widths, coefficients) + resting.sum(axis=1)
            elif kind >= Ask.RESTING:
                series = resting[:, side]
                logs[i] = 0.0 if series.any() or mesh.boundaries[side].absorbs else -np.inf
            else:
                series = mesh.outflow(widths)[:, side, None] * coefficients[:, -side]
                logs[i] = np.log(unit.speed(t[i])) if unit.has_level[side] else -np.inf
            values[i] = series[steps[i], columns[i]]
        values = np.where(np.abs(values) > _UNDERFLOW, np.abs(values), np.nan)
        return np.where(np.isneginf(logs[:, None]), -np.inf, np.log(values) + logs[:, None])
