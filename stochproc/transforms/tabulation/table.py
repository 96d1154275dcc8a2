"""Fit the state and the drift of Z as polynomials in z, cell by cell, as paths need them."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from stochproc.approximation.breaks import NOISIEST
from stochproc.approximation.polynomials import (
    EPSILON,
    evaluate,
    interpolate,
    least_size,
    least_slope,
    median_slope,
    nodes,
    points_within,
    spread,
    trimmed,
)
from stochproc.approximation.refinement import (
    WITNESS_SLACK,
    Fits,
    Spans,
    Verdict,
    interior,
    spans_between,
    split,
    try_spans,
)
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.cells import (
    FAULTY,
    KIND,
    MISSING,
    N_TERMS,
    UPWARD_SHARE,
    Cells,
    level_row,
    missing_row,
    plain_rows,
)
from stochproc.transforms.tabulation.approach import limit_of
from stochproc.transforms.tabulation.interfaces import Interfaces
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import (
    LARGEST_DRIFT,
    OVERWHELMING_DRIFT,
    STATE_TOLERANCE,
    Zone,
)

# Against a drift this strong, in units of an octave's length, no path crosses the octave.
_SHEER = 1e6
# Two ratios of a diffusion to the distance from an end that differ by less are one.
_SAME_RATE = 1e-9

# How many open spans on each side of a request are worked on with it.
_LOOKAHEAD = 4


@attrs.frozen(eq=False)
class CellFitter:
    """Fits cells within the spans between `root_edges`. `function` gives the drift of Z at x."""

    unit_map: UnitMap
    interfaces: Interfaces
    function: Callable[[Floats], Floats]
    witnesses: Floats
    root_edges: Floats
    tolerance = 2e-12

    def coefficient(self, x: Floats) -> Floats:
        """Return the process's drift. Within a root, the diffusion is smooth."""
        return self.interfaces.drift(x)

    def gap(self, x: Floats) -> Floats:
        """Return the distance within which a state is not told from each of `x`."""
        return self.interfaces.gap(x)

    def fit(self, spans: Spans) -> Fits:
        """Interpolate at points that all but include both edges, so that neighbours meet."""
        left, right = spans["left"], spans["right"]
        low, high, _, is_narrowest = inside = interior(self, spans)
        x = spread(low, high, nodes(N_TERMS))
        z, drift = self.unit_map.forward(np.vstack([left, right, x])), self.function(x)
        is_lost = ~(np.abs(drift) < OVERWHELMING_DRIFT)
        drift[~(np.abs(drift) < LARGEST_DRIFT)] = np.nan
        origin, scale = (z[0] + z[1]) / 2, 2 / (z[1] - z[0])
        z = z[2:]
        t = (z - origin) * scale

        # Rounding x or z moves a sample by this much in z, which no fit can undo. The map sums z
        # across a root, so it is no more precise than the root is long.
        diffusion = (right - left) * scale / 2
        root_width = np.diff(self.root_edges)[spans["root"]]
        blur = EPSILON * (np.abs(z[0]) + np.maximum(np.abs(right), root_width) / diffusion)
        slope = least_slope(nodes(N_TERMS), z, drift)
        # The drift is weighed where it is weakest in the cell, since paths gather there. At a zero
        # its slope sets the scale, and where that vanishes too, the length of the root does.
        size = least_size(nodes(N_TERMS), drift) + np.sqrt(slope) + diffusion / root_width
        # The least slope is 0 at a peak, but rounding still moves the samples beside it.
        beside_peak = 4 * blur * median_slope(nodes(N_TERMS), z, drift)
        beside_peak = np.minimum(beside_peak, NOISIEST * least_size(nodes(N_TERMS), drift))
        allowed = np.array(
            [
                self.tolerance * size + np.maximum(4 * blur * slope, beside_peak),
                STATE_TOLERANCE / 2 * root_width + 4 * blur * diffusion,
            ]
        )
        values = np.array([drift, x - left])
        rounding = 2 * EPSILON * np.abs(values).max(axis=1)
        noise = np.minimum(2 * rounding + blur * np.array([slope, diffusion]), allowed / 4)
        noise[0] = np.where(is_narrowest, allowed[0] / 2, noise[0])
        noise[1] = np.where(
            is_narrowest, np.minimum(4 * blur * diffusion, values[1, 0] / 4), noise[1]
        )
        coefficients = np.array(
            [
                interpolate(t[:N_TERMS], f[:N_TERMS], level)
                for f, level in zip(values, noise, strict=True)
            ]
        )
        misfit = np.array(
            [
                np.abs(evaluate(c, t) - f).max(axis=0)
                for c, f in zip(coefficients, values, strict=True)
            ]
        )
        error = (np.maximum(misfit, rounding) / allowed).max(axis=0)

        # A span that fails by more than noise can excuse needs no witness.
        points, owner = points_within(self.witnesses, low, np.where(error < 1e4, high, low))
        at = (self.unit_map.forward(points) - origin[owner]) * scale[owner]
        misses = np.abs(evaluate(trimmed(coefficients[0]), at, owner) - self.function(points))
        np.maximum.at(error, owner, misses / (WITNESS_SLACK * allowed[0, owner]))

        is_void = (
            is_lost.all(axis=0) & np.isnan(error) & ~self.unit_map.sampling.holds_start(left, right)
        )
        return Fits(coefficients, error, allowed[0], np.ptp(drift, axis=0) / size, inside, is_void)

    def rows(self, spans: Spans, coefficients: Floats) -> Floats:
        """Return the table's rows for spans that are good."""
        drift, state = coefficients
        left, right = self.unit_map.forward(np.array([spans["left"], spans["right"]]))
        rows = plain_rows(left, right, drift.T, spans["left"], state.T)
        rows[:, UPWARD_SHARE] = self.interfaces.upward_share(spans["left"])
        return rows


def drift_beyond_doubles(fitter: CellFitter, side: int) -> float | None:
    """Return the drift of Z at states that are all but equal to a finite end, if it is known.

    With a diffusion such as ``x * (1 - x)``, a path soon comes nearer to 1 than doubles can tell,
    and may come back. The drift of Z has settled to a constant by then, so Z can go on. Where
    the drift repels steeply instead, no path gets there, but a step's bounds may look that far.
    """
    unit_map, edge = fitter.unit_map, fitter.root_edges[-side]
    approach = unit_map.approaches[side]
    if (
        math.isinf(approach.end)
        or unit_map.tails[side]
        or unit_map.obstacles[side].check != "resolution"
    ):
        return None
    if approach.reach(edge) > max(2.0**-39 * abs(approach.end), 1e-100):
        return None
    octaves = approach.octaves()
    x = np.append(octaves[approach.reach(octaves) > approach.reach(edge)], edge)
    drift = fitter.function(x)
    if not np.isfinite(drift).all():
        return None
    (limit, error), last = limit_of(drift), float(drift[-1])
    rate = float(unit_map.diffusion(x[-1:])[0] / approach.reach(edge))
    size = abs(limit) + rate
    rounding = 4 * float(np.spacing(abs(approach.end)) / approach.reach(edge))
    is_settled = error < 1e-7 * size and abs(last - limit) <= (1e-9 + rounding) * size
    is_repelled = -approach.outward * last > _SHEER * rate
    return last if is_settled or is_repelled else None


def place_beyond_doubles(fitter: CellFitter, side: int, x: float) -> float | None:
    """Return the z of such a state, if the diffusion is in proportion to its distance there."""
    unit_map, last = fitter.unit_map, fitter.root_edges[[-side, 1 - 3 * side]]
    approach = unit_map.approaches[side]
    rates = unit_map.diffusion(last) / approach.reach(last)
    if not abs(rates[1] / rates[0] - 1) < _SAME_RATE:
        return None
    further = np.log(approach.reach(last[0])) - np.log(abs(x - approach.end))
    return float(unit_map.forward(last)[0] + approach.outward * further / rates[0])


@attrs.frozen(eq=False)
class Table:
    """Cells, and the span of x behind each. The first and last row stand beside the ends."""

    fitter: CellFitter
    escape_points: tuple[float, float]
    """The states beyond which the drift carries a path to an end in next to no time."""
    spans: Spans
    cells: Cells
    error: float = 1.0
    """The worst error of a cell, as a multiple of what the fitter aims for."""
    most_cells: ClassVar[int] = 2**16
    """The most cells that one request may span. A noisy drift would be halved for ever."""

    def meeting(self, z_lo: float, z_hi: float) -> slice:
        """Return the rows whose cells meet the closed interval."""
        inner = self.cells.edges[1:-1]
        return slice(int(inner.searchsorted(z_lo)), int(inner.searchsorted(z_hi, "right")) + 1)

    def is_complete(self, z_lo: float, z_hi: float) -> bool:
        """Whether the interval meets no missing cell, and not too many cells."""
        kinds = self.cells.rows[self.meeting(z_lo, z_hi), KIND]
        return len(kinds) <= self.most_cells and not np.any(kinds == MISSING)

    def grown(self, z_lo: float, z_hi: float) -> "Table":
        """Return the table with the interval filled in, or with over `most_cells` cells in it."""
        rows = self.meeting(z_lo, z_hi)
        n_before = rows.stop - rows.start - np.sum(self.cells.rows[rows, KIND] == MISSING)

        def meets(spans: Spans) -> Mask:
            left, right = self.fitter.unit_map.forward(np.array([spans["left"], spans["right"]]))
            return (left <= z_hi) & (right >= z_lo)

        def choose(unsettled: Spans, settled: Spans) -> Mask:
            wanted, chosen = np.flatnonzero(meets(unsettled)), np.zeros(len(unsettled), bool)
            room = self.most_cells - n_before - len(wanted)
            if len(wanted) and (len(settled) <= room or meets(settled).sum() <= room):
                chosen[max(wanted[0] - _LOOKAHEAD, 0) : wanted[-1] + _LOOKAHEAD + 1] = True
            return chosen

        return self.refined(choose)

    def refined(self, choose: Callable[[Spans, Spans], Mask]) -> "Table":
        """Work on the open spans that `choose` picks, given those newly settled, until it stops."""
        is_open = self.spans["verdict"] == Verdict.OPEN
        unsettled, settled, error = self.spans[is_open], self.spans[:0], self.error
        rows = [self.cells.rows[~is_open]]
        while (chosen := choose(unsettled, settled)).any():
            spans, new_rows, errors, parts = self._try(unsettled[chosen])
            settled, error = np.concatenate([settled, spans]), errors.max(initial=error)
            rows.append(new_rows)
            unsettled = np.concatenate([unsettled[~chosen], parts])
            unsettled = unsettled[np.argsort(unsettled["left"])]
        spans = np.concatenate([self.spans[~is_open], settled, unsettled])
        rows.append(np.repeat(missing_row(), len(unsettled), axis=0))
        order = np.lexsort((spans["right"], spans["left"]))
        cells = _cells(self.fitter.unit_map, spans[order], np.concatenate(rows)[order])
        return attrs.evolve(self, spans=spans[order], cells=cells, error=float(error))

    def _try(self, spans: Spans) -> tuple[Spans, Floats, Floats, Spans]:
        """Return the spans that settle, their rows and errors, and the parts of the others."""
        interfaces = self.fitter.interfaces
        spans, fits, cuts = try_spans(self.fitter, spans)
        verdict = spans["verdict"]
        verdict[
            (spans["right"] <= self.escape_points[0]) | (spans["left"] >= self.escape_points[1])
        ] = Verdict.SWEPT
        if len(unsettled := np.flatnonzero(verdict == Verdict.OPEN)):
            excused = NOISIEST * fits.allowed / self.fitter.tolerance
            noise = np.where(fits.variation < 0.25, excused, np.nan)[unsettled]
            verdict[unsettled[interfaces.is_crowded(spans[unsettled], noise)]] = Verdict.CROWDED
        rows = np.repeat(missing_row(), len(spans), axis=0)
        if (is_good := verdict == Verdict.GOOD).any():
            rows[is_good] = self.fitter.rows(spans[is_good], fits.coefficients[..., is_good])
        if len(above := np.flatnonzero(rows[:, UPWARD_SHARE])):
            is_cramped = np.isfinite(interfaces.next_if_too_near(spans["left"][above]))
            verdict[above[is_cramped]] = Verdict.CRAMPED
        verdict[~np.isfinite(rows).all(axis=1)] = Verdict.FAULTY
        rows[verdict >= Verdict.FAULTY] = missing_row(FAULTY)
        is_open = verdict == Verdict.OPEN
        parts = split(spans, cuts)
        return spans[~is_open], rows[~is_open], fits.error[verdict == Verdict.GOOD], parts


def root_edges(unit_map: UnitMap, zones: Sequence[Zone | None]) -> Floats:
    """Return the edges of the widest spans that cells may have: panels, and a tail's octaves."""
    in_tails = [
        tail.approach.octaves()[tail.holds(tail.approach.octaves())]
        for tail in filter(None, unit_map.tails)
    ]
    edges = np.unique(np.concatenate([unit_map.edges, *in_tails]))
    for zone, approach in zip(zones, unit_map.approaches, strict=True):
        if zone is not None:
            edges = np.union1d(edges[approach.outward * (zone.edge - edges) > 0], [zone.edge])
    z = unit_map.forward(edges)
    is_distinct = z > np.fmax.accumulate(np.append(-np.inf, z[:-1]))
    return edges[is_distinct & (unit_map.end_z[0] < z) & (z < unit_map.end_z[1])]


def blank_table(
    fitter: CellFitter, zones: Sequence[Zone | None], escape_points: tuple[float, float]
) -> Table:
    """Return the table that has only its two outermost rows."""
    unit_map = fitter.unit_map
    lower, upper = unit_map.domain
    spans = spans_between(np.concatenate([[lower], fitter.root_edges, [upper]]))
    spans["root"] -= 1
    rows = np.repeat(missing_row(), len(spans), axis=0)
    for side, zone in enumerate(zones):
        rows[-side] = _outermost_row(fitter, side) if zone is None else zone.row
        spans["verdict"][-side] = Verdict.FAULTY if rows[-side, KIND] == FAULTY else Verdict.GOOD
    return Table(fitter, escape_points, spans, _cells(unit_map, spans, rows))


def _outermost_row(fitter: CellFitter, side: int) -> Floats:
    unit_map = fitter.unit_map
    if unit_map.is_cut(side):
        # No path goes past a level. Frozen coefficients beyond it let a kernel read the level.
        x = unit_map.edges[[-side]]
        drift = float(fitter.function(x - (2 * side - 1) * fitter.gap(x))[0])
        z, diffusion = unit_map.forward(x)[0], unit_map.diffusion(x)[0]
        return level_row(drift if np.isfinite(drift) else 0.0, x[0], z, diffusion)
    settled = drift_beyond_doubles(fitter, side)
    return missing_row(FAULTY) if settled is None else level_row(settled, unit_map.domain[side])


def _cells(unit_map: UnitMap, spans: Spans, rows: Floats) -> Cells:
    lower, upper = unit_map.end_z
    return Cells(np.concatenate([[lower], unit_map.forward(spans["left"][1:]), [upper]]), rows)
