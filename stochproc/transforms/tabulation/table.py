"""A table of cells that is filled in on demand."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import attrs
import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.cells import (
    FAULTY,
    KIND,
    MISSING,
    UPWARD_SHARE,
    Cells,
    level_row,
    missing_row,
)
from stochproc.transforms.tabulation.distant import drift_beyond_doubles
from stochproc.transforms.tabulation.plain import CellFitter
from stochproc.transforms.tabulation.polynomials import Mask
from stochproc.transforms.tabulation.refinement import Spans, Verdict, judge, spans_between, split
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import Zone

# How many open spans on each side of a request are worked on with it.
_LOOKAHEAD = 4


@attrs.frozen(eq=False)
class Table:
    """Cells, and the span of x behind each. The first and last row stand beside the ends."""

    fitter: CellFitter
    brinks: tuple[float, float]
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
        spans, fits, cuts = judge(self.fitter, spans)
        verdict = spans["verdict"]
        verdict[(spans["right"] <= self.brinks[0]) | (spans["left"] >= self.brinks[1])] = (
            Verdict.SWEPT
        )
        if len(unsettled := np.flatnonzero(verdict == Verdict.OPEN)):
            verdict[unsettled[interfaces.is_crowded(spans[unsettled])]] = Verdict.CROWDED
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
    ladders = [
        tail.approach.ladder()[tail.holds(tail.approach.ladder())]
        for tail in filter(None, unit_map.tails)
    ]
    edges = np.unique(np.concatenate([unit_map.edges, *ladders]))
    for zone, approach in zip(zones, unit_map.approaches, strict=True):
        if zone is not None:
            edges = np.union1d(edges[approach.outward * (zone.edge - edges) > 0], [zone.edge])
    z = unit_map.forward(edges)
    is_distinct = z > np.fmax.accumulate(np.append(-np.inf, z[:-1]))
    return edges[is_distinct & (unit_map.end_z[0] < z) & (z < unit_map.end_z[1])]


def blank_table(
    fitter: CellFitter, zones: Sequence[Zone | None], brinks: tuple[float, float]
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
    return Table(fitter, brinks, spans, _cells(unit_map, spans, rows))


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
