"""Any process in unit coordinates, as a table of cells that grows where paths go."""

import functools
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochproc._checks import Floats
from stochproc.processes.base import Process
from stochproc.transforms.base import Transform
from stochproc.transforms.cells import Cells
from stochproc.transforms.ends import End
from stochproc.transforms.tabulation.approach import anchor_of, approaches_to
from stochproc.transforms.tabulation.classification import distant_end, near_end
from stochproc.transforms.tabulation.defects import diagnose
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.plain import STATE_TOLERANCE, CellFitter
from stochproc.transforms.tabulation.refinement import Verdict
from stochproc.transforms.tabulation.sampling import (
    Sampled,
    checked_boundaries,
    checked_domain,
    witnesses,
)
from stochproc.transforms.tabulation.supplied import SuppliedTransform
from stochproc.transforms.tabulation.table import MOST_CELLS, Table, blank_table, root_edges
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import PUSH_TOLERANCE, fit_zone


class Atlas:
    """The Lamperti transform of a process, found from samples of its drift and diffusion.

    Nothing here depends on a starting point or on what was asked before, so growing the table
    never changes a path. `sampling.witnesses` says how densely the functions are sampled. Every
    refusal is a `Defect`. Threads may share an atlas.

    z is 0 at the lower end if that is finite in z, else at the upper end if that is, else at a
    fixed anchor. A supplied `transform` is checked against the process and then gives the drift in
    the plain cells; its z differs from this one by a shift.

    Attributes
    ----------
    ends
        The lower and the upper end.
    accuracy
        The error of the map, as checked at ordinary states: relative to the distance from the
        nearer end (on the real line, from 0), and beyond what rounding x and z must cost.
    drift_accuracy
        The same for the drift b of Z, relative to ``|b| + sqrt(|b'|) + 1 / L``, with L the length
        in z of an octave of x. It needs the diffusion's derivative, so it suffers where that is
        not smooth. In the one cell at a kink, some 1e-8 wide, b is good to about 1e-8.
    """

    def __init__(self, process: Process, transform: Transform | None = None) -> None:
        self._process = process
        self._declared = checked_domain(process), checked_boundaries(process)
        self._lock = threading.Lock()
        # Probing goes to the edge of what doubles hold. Each NaN that this makes fails a fit.
        with np.errstate(all="ignore"):
            self._build(transform)

    @property
    def cells(self) -> Cells:
        """The table as it now stands."""
        return self._table.cells

    def forward(self, x: ArrayLike) -> Floats:
        """Return the unit coordinate of states in the closed domain."""
        states = np.array(x, dtype=np.float64).ravel()
        lower, upper = self._map.domain
        if (is_outside := ~((lower <= states) & (states <= upper))).any():
            raise ValueError(
                f"x is {states[is_outside][0]}; pass a state in the domain of "
                f"{type(self._process).__name__}, from {lower:g} to {upper:g}."
            )
        with np.errstate(all="ignore"):
            z = self._map.forward(states)
        for end in self.ends:
            z[states == end.x] = end.z
        if (is_unmapped := np.isnan(z)).any():
            raise self._obstacle(int(states[is_unmapped][0] > self._map.anchor))
        return z.reshape(np.shape(x))

    def cover(self, z_lo: float, z_hi: float) -> None:
        """Fill in every cell that meets the interval, or raise the defect that prevents it."""
        if self._table.is_complete(z_lo, z_hi):
            return
        with self._lock, np.errstate(all="ignore"):
            self._raise_fault(self._table, z_lo, z_hi)
            self._table = self._table.grown(z_lo, z_hi)
            self._raise_fault(self._table, z_lo, z_hi)

    def check(self, x_lo: float = -np.inf, x_hi: float = np.inf) -> None:
        """Raise the defect, nearest the anchor, that the survey found from `x_lo` to `x_hi`.

        The survey takes in distances from 1.5e-8 to 6.7e7 from an end (on the real line, all
        states up to that size). It leaves to `cover` the octaves in which the drift needs very
        many cells, and anything that comes of overflow or underflow.
        """
        for left, right, defect in self._findings:
            if left < x_hi and x_lo < right:
                raise Defect(*defect.args)

    def is_current(self) -> bool:
        """Whether the process still has the domain, boundaries and values that were tabulated."""
        declared = checked_domain(self._process), checked_boundaries(self._process)
        return declared == self._declared and self._fingerprint() == self._tabulated

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _build(self, transform: Transform | None) -> None:
        process, domain = self._process, self._declared[0]
        points = witnesses(domain)
        self._probes = _probes(domain)
        self._drift = drift = Sampled(process, "drift", self._probes[::8])
        self._diffusion = Sampled(process, "diffusion", self._probes[::8])
        self._tabulated = self._fingerprint()
        self._map = unit_map = UnitMap(self._diffusion, domain, points)

        zones = [tail and fit_zone(unit_map, drift, tail, points) for tail in unit_map.tails]
        lower, upper = (
            near_end(process, side, unit_map, zone)
            if zone
            else distant_end(process, side, unit_map, drift)
            for side, zone in enumerate(zones)
        )
        self.ends: tuple[End, End] = (lower, upper)

        unit_drift = (
            functools.partial(unit_map.unit_drift, drift)
            if transform is None
            else SuppliedTransform(transform, unit_map, drift, points).unit_drift
        )
        fitter = CellFitter(unit_map, unit_drift, points, root_edges(unit_map, zones))
        self._table = blank_table(fitter, zones).surveyed()
        self._findings = self._survey()
        self.accuracy = max(STATE_TOLERANCE, unit_map.error)
        self.drift_accuracy = max(
            PUSH_TOLERANCE, unit_map.slope_error, self._table.error * fitter.tolerance
        )

    def _survey(self) -> list[tuple[float, float, Defect]]:
        """Return the model's own defects, each with the stretch of x that it spoils."""
        spans = self._table.spans
        findings = []
        faulty = np.flatnonzero(spans["verdict"] == Verdict.FAULTY)
        for row in faulty:
            defect = self._defect(self._table, row)
            if defect.check != "resolution":
                findings.append((spans["left"][row], spans["right"][row], defect))
        anchor = self._map.anchor
        return sorted(findings, key=lambda found: max(found[0] - anchor, anchor - found[1]))

    def _raise_fault(self, table: Table, z_lo: float, z_hi: float) -> None:
        rows = table.meeting(z_lo, z_hi)
        spans = table.spans[rows]
        faulty = np.flatnonzero(spans["verdict"] == Verdict.FAULTY)
        if len(faulty):
            nearest = faulty[np.abs(spans["left"][faulty] - self._map.anchor).argmin()]
            raise self._defect(table, rows.start + nearest)
        if len(spans) > MOST_CELLS:
            raise Defect(
                "resolution",
                f"{self._drift.name} needs more than {MOST_CELLS} cells between x = "
                f"{spans['left'][0]:.12g} and {spans['right'][-1]:.12g}: it varies too fast there, or "
                "loses too many digits to rounding. Smooth it, or write it in a more stable form.",
            )

    def _defect(self, table: Table, row: int) -> Defect:
        if row in (0, len(table.spans) - 1):
            return self._obstacle(int(row > 0))
        return diagnose(
            self._drift, self._map.domain, table.spans["left"][row], table.spans["right"][row]
        )

    def _obstacle(self, side: int) -> Defect:
        # A copy, since raising one exception again and again lengthens its traceback.
        return Defect(*self._map.obstacles[side].args)

    def _fingerprint(self) -> bytes:
        return np.nan_to_num([self._drift(self._probes), self._diffusion(self._probes)]).tobytes()


def _probes(domain: tuple[float, float]) -> Floats:
    """Return some 200 states: most near the anchor, and the rest out to the ordinary limits."""
    octaves = np.concatenate([np.linspace(0.01, 6, 80), np.linspace(6.5, 26, 20)])
    x = [way.state(way.unit * 2 ** (-way.sense * octaves)) for way in approaches_to(domain, 1.0)]
    if np.isinf(domain).all():
        x += [2 ** -octaves[::2], -(2 ** -octaves[1::2])]
    states = np.concatenate([[anchor_of(domain)], *x])
    return states[(domain[0] < states) & (states < domain[1])]
