"""Any process in unit coordinates, as a table of cells that grows where paths go."""

import functools
import math
import threading
from collections.abc import Callable

import numpy as np

from stochproc.approximation.refinement import Spans, Verdict, is_crowded
from stochproc.processes.base import Defect, Process, checked_boundaries
from stochproc.support.arrays import Floats, Indices, Mask
from stochproc.transforms.base import Scope, Transform
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.chart import Chart
from stochproc.transforms.kernels import TABLE, Model
from stochproc.transforms.tabulation.coefficients import Coefficient
from stochproc.transforms.tabulation.comparisons import Fingerprint, SuppliedTransform
from stochproc.transforms.tabulation.ends import Side, classify, point_of_no_return, swept_away
from stochproc.transforms.tabulation.interfaces import Interfaces
from stochproc.transforms.tabulation.sampling import probes, sampling_for
from stochproc.transforms.tabulation.table import (
    CellFitter,
    Table,
    blank_table,
    place_beyond_doubles,
    root_edges,
)
from stochproc.transforms.tabulation.unit_map import map_for, serves, usual_centre
from stochproc.transforms.tabulation.zones import STATE_TOLERANCE

# The search for defects gives up on an octave once it has this many open spans.
_MOST_OPEN = 256
# A state within this share of an octave of an obstacle counts as being at it.
_BESIDE = 2.0**-26


class _SharedTable:
    """The table as it now stands. Threads, and copies of a chart, see each other's growth."""

    def __init__(self, table: Table) -> None:
        self.table, self.lock = table, threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Table]]:
        return _SharedTable, (self.table,)


class TableChart(Chart):
    """The Lamperti transform of a process, found from samples of its drift and diffusion.

    Nothing here depends on what was asked before, so growing the table never changes a path.
    `sampling` says how densely the functions are sampled. Every refusal is a `Defect`. Threads may
    share a chart.

    z is 0 at the lower end if that is finite in z, else at the upper end if that is, else at a
    level or at the centre. A supplied `transform` is checked against the process and then gives the
    drift in the plain cells; its z differs from this one by a shift. Beyond a level of the scope,
    both coefficients keep the values that they have at the level.

    Attributes
    ----------
    ends
        The lower and the upper end. One that lies beyond a level counts as never reached.
    accuracy
        The error of the map, as checked at ordinary states: relative to the distance from the
        nearer end (on the real line, from the centre), and beyond what rounding x and z must cost.
        A state within 1e-12 of an end, relative to the end's size, may be given as the end.
    """

    def __init__(
        self, process: Process, transform: Transform | None = None, scope: Scope | None = None
    ) -> None:
        sampling, starts = sampling_for(process, scope)
        checked_boundaries(process)
        self._process = process
        self._drift, diffusion = (
            Coefficient(process, method, probes(sampling, starts), sampling.window)
            for method in ("drift", "diffusion")
        )
        # Probing goes to the edge of what doubles hold. Each NaN that this makes fails a fit.
        with np.errstate(all="ignore"):
            points = sampling.witnesses()
            for coefficient in (self._drift, diffusion):
                if len(more := coefficient.between_steps(points[::16])):
                    points = np.union1d(points, more)
            self._map = map_for(diffusion, sampling, points, starts)
            self._sides: tuple[Side, Side] = classify(process, self._map, self._drift, points)
            zones = [side.zone for side in self._sides]
            self._interfaces = Interfaces(self._map, self._drift)
            function = self._unit_drift(transform, points)
            edges = root_edges(self._map, zones)
            fitter = CellFitter(self._map, self._interfaces, function, points, edges)
            table = blank_table(
                fitter, zones, (self._sides[0].escape_point, self._sides[1].escape_point)
            )
        self._shared = _SharedTable(table)
        low, high = (side.end.x if side.zone else edges[-k] for k, side in enumerate(self._sides))
        mapped = points[points.searchsorted(low) : points.searchsorted(high)]
        self._fingerprint = Fingerprint(process, (self._drift, diffusion), mapped)
        self.name = self._drift.owner_name
        self.ends = self._sides[0].end, self._sides[1].end
        self.accuracy = max(STATE_TOLERANCE, self._map.error)

    @property
    def model(self) -> Model:
        return Model(TABLE, float(self.ends[0].z), float(self.ends[1].z), *self._table.cells)

    def _forward(self, x: Floats) -> Floats:
        states = x.ravel()
        low, high = (
            self._map.edges[-side] if self._map.is_cut(side) else end
            for side, end in enumerate(self._map.domain)
        )
        with np.errstate(all="ignore"):
            inside = np.clip(states, low, high)
            z = self._map.forward(self._on_interfaces(inside))
            if (is_past := inside != states).any():
                z[is_past] += (states - inside)[is_past] / self._map.diffusion(inside[is_past])
        for end in self.ends:
            z[states == end.x] = end.z
        if (is_unmapped := np.isnan(z)).any():
            raise self._obstacle(int(states[is_unmapped][0] > self._map.centre))
        return z.reshape(x.shape)

    def mark(self, x: float) -> float:
        """Return the z of a level or an edge, which may lie beyond where the map gives out."""
        try:
            return float(self.forward(x))
        except Defect:
            side = int(x > self._map.centre)
            if self._table.spans["verdict"][-side] >= Verdict.FAULTY:
                return (2 * side - 1) * math.inf
            with np.errstate(all="ignore"):
                if (z := place_beyond_doubles(self._table.fitter, side, x)) is None:
                    raise
            return z

    def grow(self, low: float, high: float) -> None:
        if self._table.is_complete(low, high):
            return
        table = self._refine(lambda table: table.grown(low, high))
        if not table.is_complete(low, high):
            spans = table.spans[table.meeting(low, high)]
            raise Defect(
                "resolution",
                f"{self._drift.name} needs more than {table.most_cells} cells between x = "
                f"{spans['left'][0]:.12g} and {spans['right'][-1]:.12g}: it varies too fast there, "
                "or loses too many digits to rounding. Smooth it, or use a more stable formula.",
            )

    def cover(self, low: float, high: float) -> None:
        self.grow(low, high)
        table = self._table
        rows = table.meeting(low, high)
        faulty = rows.start + np.flatnonzero(table.spans["verdict"][rows] >= Verdict.FAULTY)
        if len(faulty):
            raise self._defect(table, self._nearest_first(table, faulty)[0])

    def interfaces(self, low: float, high: float) -> Floats:
        """Return the interfaces in an interval: the diffusion's, and the drift's found so far."""
        edges, rows = self._table.cells
        with np.errstate(all="ignore"):
            z = np.union1d(
                edges[:-1][rows[:, UPWARD_SHARE] > 0], self._map.forward(self._map.breakpoints.x)
            )
        return z[(low <= z) & (z <= high)]

    def defects(self, x_lo: float = -math.inf, x_hi: float = math.inf) -> list[Defect]:
        """Return the model's own defects from `x_lo` to `x_hi`, the nearest to the starts first.

        The search takes in ordinary states, as far on each side as the first defect of the
        diffusion. It leaves out the octaves in which the drift needs very many cells, and anything
        that comes of overflow or underflow.
        """

        def choose(spans: Spans, _: Spans) -> Mask:
            chosen = self._map.is_ordinary(spans["left"]) | self._map.is_ordinary(spans["right"])
            return chosen & ~is_crowded(spans, _MOST_OPEN)

        table = self._refine(lambda table: table.refined(choose))
        spans = table.spans
        is_faulty = (spans["verdict"] >= Verdict.FAULTY) & (spans["verdict"] != Verdict.SWEPT)
        is_faulty &= (spans["left"] < x_hi) & (x_lo < spans["right"])
        # Of a run of faulty cells, only the one that a path would meet is of interest.
        is_above = spans["left"] >= self._start
        is_behind = np.where(is_above, np.roll(is_faulty, 1), np.roll(is_faulty, -1))
        is_behind &= is_above == np.where(is_above, np.roll(is_above, 1), np.roll(is_above, -1))
        is_behind[[0, -1]] = False
        rows = self._nearest_first(table, np.flatnonzero(is_faulty & ~is_behind))
        found = [side.undeclared for side in self._sides if side.undeclared]
        found += [self._defect(table, row) for row in rows[:_MOST_OPEN]]
        return list({str(d): d for d in found if d.check != "resolution"}.values())

    def point_of_no_return(self, level: float, direction: int) -> float:
        with np.errstate(all="ignore"):
            return point_of_no_return(self._table.fitter, level, direction)

    def is_current(self) -> bool:
        return self._fingerprint.matches()

    def is_shared_by(self, starts: Floats) -> bool:
        """Whether a new chart, for these starts and the same sampling, would equal this."""
        with np.errstate(all="ignore"):
            is_usual = not self._map.is_local and self._map.centre == usual_centre(
                self._map.sampling
            )
            return is_usual and serves(self._map, starts)

    @property
    def _table(self) -> Table:
        return self._shared.table

    @property
    def _start(self) -> float:
        ranges = self._map.sampling.ranges
        return ranges[len(ranges) // 2][0] if ranges else self._map.centre

    def _unit_drift(
        self, transform: Transform | None, points: Floats
    ) -> Callable[[Floats], Floats]:
        if transform is None:
            return functools.partial(self._map.unit_drift, self._drift)
        return SuppliedTransform(transform, self._map, self._drift, points).unit_drift

    def _refine(self, work: Callable[[Table], Table]) -> Table:
        with self._shared.lock, np.errstate(all="ignore"):
            table = work(self._table)
            self._fingerprint.watch(table.spans)
            self._shared.table = table
        return table

    def _on_interfaces(self, x: Floats) -> Floats:
        """Move each state that is within rounding of an interface onto it."""
        x, where = np.unique(x, return_inverse=True)
        gap, breakpoints = self._interfaces.gap(x), self._map.breakpoints
        for z in self._map.forward(x[self._interfaces.is_jump(x, gap)]).tolist():
            self.grow(z, z)
        table = self._table
        edges = table.spans["left"]
        moved = x.copy()
        for shift in (0, 1):
            edge = edges[np.clip(edges.searchsorted(x) - shift, 1, len(edges) - 1)]
            is_near = (edge != x) & (
                np.abs(edge - x) <= gap + breakpoints.at(edge, breakpoints.doubt)
            )
            if is_near.any():
                is_near[is_near] = self._interfaces.upward_share(edge[is_near]) > 0
                moved[is_near] = edge[is_near]
        return moved[where]

    def _nearest_first(self, table: Table, rows: Indices) -> list[int]:
        spans = table.spans[rows]
        distance = np.maximum(spans["left"] - self._start, self._start - spans["right"])
        return list(rows[np.argsort(distance, kind="stable")])

    def _defect(self, table: Table, row: int) -> Defect:
        span = table.spans[row]
        if row in (0, len(table.spans) - 1):
            return self._obstacle(int(row > 0))
        with np.errstate(all="ignore"):
            if span["verdict"] == Verdict.SWEPT:
                side = int(span["left"] >= table.escape_points[1])
                return Defect("explosion", swept_away(self._process, self._map, side))
            if span["verdict"] == Verdict.CRAMPED:
                return self._interfaces.cramped(span["left"])
            side = int(span["right"] > self._start)
            defect = self._map.diagnose(self._drift, span, 2 * side - 1)
            # Cells give out a little before the panels do, on the way to a defect of the diffusion.
            edge = self._map.edges[-side]
            is_beside = abs(edge - span["left"]) < _BESIDE * self._map.octave_width(edge)
        is_blocked = self._sides[side].obstacle.check != "resolution"
        return self._obstacle(side) if is_beside and is_blocked else defect

    def _obstacle(self, side: int) -> Defect:
        # A copy, since raising one exception again and again lengthens its traceback.
        return Defect(*self._sides[side].obstacle.args)
