"""A table of cells that is filled in on demand."""

from collections.abc import Sequence
from typing import ClassVar

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.cells import KIND, MISSING, Cells, level_row, missing_row
from stochproc.transforms.tabulation.distant import drift_beyond_doubles
from stochproc.transforms.tabulation.plain import CellFitter
from stochproc.transforms.tabulation.refinement import (
    Mask,
    Spans,
    Verdict,
    halves,
    is_crowded,
    judge,
    spans_between,
)
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import Zone

# How many open spans on each side of a request are worked on with it.
_LOOKAHEAD = 32
# The survey leaves an octave for later once it has this many open spans, among states of moderate
# size and among others.
_MODERATE_CROWD, _CROWD = 256, 16
# With more open spans than this in all, it keeps to the states of moderate size.
_MOST_SURVEYED = 1024


@attrs.frozen(eq=False)
class Table:
    """Cells, and the span of x behind each. The first and last row stand beside the ends."""

    fitter: CellFitter
    spans: Spans
    cells: Cells
    error: float = 1.0
    """The worst error of a cell with no kink, as a multiple of what the fitter aims for."""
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

    def finest_states(self) -> Floats:
        """Return up to 256 states from cells that had to be halved, where any narrow feature is."""
        halved = self.spans[self.spans["depth"] > 2]
        return (halved["left"] / 2 + halved["right"] / 2)[:: 1 + len(halved) // 256]

    def surveyed(self) -> "Table":
        """Return the table with the ordinary states filled in, where that is quick."""
        edges = self.fitter.root_edges
        is_moderate = (np.abs(edges[:-1]) <= 64) & (np.diff(edges) >= 2.0**-10)
        limits = np.where(is_moderate, _MODERATE_CROWD, _CROWD)
        is_ordinary = self.fitter.unit_map.is_ordinary
        work = _Work(self)
        while True:
            chosen = is_ordinary(work.open["left"]) | is_ordinary(work.open["right"])
            chosen &= ~is_crowded(work.open, limits)
            if chosen.sum() > _MOST_SURVEYED:
                chosen &= is_moderate[work.open["root"]]
            if not chosen.any():
                return work.table()
            work.advance(chosen)

    def grown(self, z_lo: float, z_hi: float) -> "Table":
        """Return the table with the interval filled in, up to a fault or to `most_cells`."""
        work, rows = _Work(self), self.meeting(z_lo, z_hi)
        count = rows.stop - rows.start
        while count <= self.most_cells:
            is_wanted = self._meets(work.open, z_lo, z_hi)
            if not is_wanted.any():
                break
            wanted = np.flatnonzero(is_wanted)
            chosen = np.zeros_like(is_wanted)
            chosen[max(wanted[0] - _LOOKAHEAD, 0) : wanted[-1] + _LOOKAHEAD + 1] = True
            settled = work.advance(chosen)
            is_met = self._meets(settled, z_lo, z_hi)
            if np.any(settled["verdict"][is_met] == Verdict.FAULTY):
                break
            count += is_met.sum() + self._meets(work.open, z_lo, z_hi).sum() - len(wanted)
        return work.table()

    def _meets(self, spans: Spans, z_lo: float, z_hi: float) -> Mask:
        left, right = self.fitter.unit_map.forward(np.array([spans["left"], spans["right"]]))
        return (left <= z_hi) & (right >= z_lo)


def root_edges(unit_map: UnitMap, zones: Sequence[Zone | None]) -> Floats:
    """Return the edges of the widest spans that cells may have: panels, and a tail's octaves."""
    ladders = [
        tail.approach.ladder()[tail.holds(tail.approach.ladder())]
        for tail in filter(None, unit_map.tails)
    ]
    edges = np.unique(np.concatenate([unit_map.edges, *ladders]))
    for zone, approach in zip(zones, unit_map.approaches, strict=True):
        if zone is not None:
            # The margin leaves no sliver between the zone and the next edge.
            is_clear = approach.outward * (zone.edge - edges) > 1e-6 * approach.reach(zone.edge)
            edges = np.union1d(edges[is_clear], [zone.edge])
    z = unit_map.forward(edges)
    is_distinct = z > np.maximum.accumulate(np.append(-np.inf, z[:-1]))
    return edges[is_distinct & np.isfinite(z)]


def blank_table(fitter: CellFitter, zones: Sequence[Zone | None]) -> Table:
    """Return the table that has only its two outermost rows, where it can have those."""
    unit_map = fitter.unit_map
    lower, upper = unit_map.domain
    spans = spans_between(np.concatenate([[lower], fitter.root_edges, [upper]]))
    spans["root"] -= 1
    rows = np.repeat(missing_row(), len(spans), axis=0)
    for side, zone in enumerate(zones):
        if zone is not None:
            rows[-side] = zone.row[0]
        elif (drift := drift_beyond_doubles(fitter, side)) is not None:
            rows[-side] = level_row(drift, unit_map.domain[side])[0]
        spans["verdict"][-side] = Verdict.FAULTY if rows[-side, KIND] == MISSING else Verdict.GOOD
    return Table(fitter, spans, _cells(unit_map, spans, rows))


class _Work:
    """A table in the making. Its `open` spans are kept in increasing order."""

    def __init__(self, table: Table) -> None:
        is_open = table.spans["verdict"] == Verdict.OPEN
        self.open, self._fitter, self._error = table.spans[is_open], table.fitter, table.error
        self._spans, self._rows = [table.spans[~is_open]], [table.cells.rows[~is_open]]

    def advance(self, chosen: Mask) -> Spans:
        """Try the chosen open spans, halve those that need it, and return the others."""
        spans, fits = judge(self._fitter, self.open[chosen])
        is_open, is_faulty = spans["verdict"] == Verdict.OPEN, spans["verdict"] == Verdict.FAULTY
        rows = np.repeat(missing_row(), len(spans), axis=0)
        if (is_fitted := ~is_open & ~is_faulty).any():
            rows[is_fitted] = self._fitter.rows(spans[is_fitted], fits.coefficients[..., is_fitted])
        overflows = ~np.isfinite(rows).all(axis=1)
        spans["verdict"][overflows], rows[overflows] = Verdict.FAULTY, missing_row()
        self._error = fits.error[spans["verdict"] == Verdict.GOOD].max(initial=self._error)
        self._spans.append(spans[~is_open])
        self._rows.append(rows[~is_open])
        unsorted = np.concatenate([self.open[~chosen], halves(spans[is_open])])
        self.open = unsorted[np.argsort(unsorted["left"])]
        return self._spans[-1]

    def table(self) -> Table:
        """Return the table as it now stands."""
        spans = np.concatenate([*self._spans, self.open])
        rows = np.concatenate([*self._rows, np.repeat(missing_row(), len(self.open), axis=0)])
        order = np.argsort(spans["left"])
        cells = _cells(self._fitter.unit_map, spans[order], rows[order])
        return Table(self._fitter, spans[order], cells, float(self._error))


def _cells(unit_map: UnitMap, spans: Spans, rows: Floats) -> Cells:
    lower, upper = unit_map.end_z
    return Cells(np.concatenate([[lower], unit_map.forward(spans["left"][1:]), [upper]]), rows)
