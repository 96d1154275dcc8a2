"""Any process in unit coordinates, as a table of cells that grows where paths go."""

import functools
import threading
from collections.abc import Callable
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
from stochproc.transforms.tabulation.distant import point_of_no_return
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
from stochproc.transforms.tabulation.table import Table, blank_table, root_edges
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import PUSH_TOLERANCE, Zone, fit_zone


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
        nearer end (on the real line, from 0), and beyond what rounding x and z must cost. A state
        that differs from an end by less than 1e-12 of the end's size may be given as the end.
    drift_accuracy
        The same for the drift b of Z, relative to ``|b| + sqrt(|b'|) + 1 / L``, with L the length
        in z of an octave of x. It needs the diffusion's derivative, so it suffers where that is
        not smooth. In the one cell at a kink, some 1e-7 wide, b is good to about 3e-8.
    """

    def __init__(self, process: Process, transform: Transform | None = None) -> None:
        self._process = process
        self._declared = checked_domain(process), checked_boundaries(process)
        self._lock = threading.Lock()
        domain = self._declared[0]
        probes = _probes(domain)
        self._drift = Sampled(process, "drift", probes[::8])
        self._diffusion = Sampled(process, "diffusion", probes[::8])
        points = witnesses(domain)
        # Probing goes to the edge of what doubles hold. Each NaN that this makes fails a fit.
        with np.errstate(all="ignore"):
            self._map = UnitMap(self._diffusion, domain, points)
            zones = [
                fit_zone(self._map, self._drift, tail, points, asked) if tail else None
                for tail, asked in zip(self._map.tails, self._declared[1], strict=True)
            ]
            self.ends: tuple[End, End] = (self._end(0, zones[0]), self._end(1, zones[1]))
            fitter = CellFitter(
                self._map, self._unit_drift(transform, points), points, root_edges(self._map, zones)
            )
            self._table: Table = blank_table(fitter, zones).surveyed()
            self._findings = self._survey()
        self._few_probes = np.append(probes, self._table.finest_states())
        self._many_probes = np.append(self._few_probes, points[::8])
        self._tabulated = self._fingerprint()
        self.accuracy = max(STATE_TOLERANCE, self._map.error)
        self.drift_accuracy = max(
            PUSH_TOLERANCE, self._map.slope_error, self._table.error * fitter.tolerance
        )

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

    def point_of_no_return(self, level: float, direction: int) -> float:
        """Return a z beyond which a path never comes back to `level`, or else an infinity."""
        with np.errstate(all="ignore"):
            return point_of_no_return(self._table.fitter, level, direction)

    def is_current(self) -> bool:
        """Whether the process still has the domain, boundaries and values that were tabulated."""
        declared = checked_domain(self._process), checked_boundaries(self._process)
        return declared == self._declared and self._fingerprint() == self._tabulated

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _end(self, side: int, zone: Zone | None) -> End:
        if zone is None:
            return distant_end(self._process, side, self._map, self._drift)
        return near_end(self._process, side, self._map, zone)

    def _unit_drift(
        self, transform: Transform | None, points: Floats
    ) -> Callable[[Floats], Floats]:
        if transform is None:
            return functools.partial(self._map.unit_drift, self._drift)
        return SuppliedTransform(transform, self._map, self._drift, points).unit_drift

    def _survey(self) -> list[tuple[float, float, Defect]]:
        """Return the model's own defects, each with the stretch of x that it spoils."""
        spans = self._table.spans
        findings = []
        for row in np.flatnonzero(spans["verdict"] == Verdict.FAULTY).tolist():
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
        if len(spans) > table.most_cells:
            raise Defect(
                "resolution",
                f"{self._drift.name} needs more than {table.most_cells} cells between x = "
                f"{spans['left'][0]:.12g} and {spans['right'][-1]:.12g}: it varies too fast there, "
                "or loses too many digits to rounding. Smooth it, or use a more stable formula.",
            )

    def _defect(self, table: Table, row: int) -> Defect:
        if row in (0, len(table.spans) - 1):
            return self._obstacle(int(row > 0))
        return self._map.diagnose(self._drift, table.spans[row])

    def _obstacle(self, side: int) -> Defect:
        # A copy, since raising one exception again and again lengthens its traceback.
        return Defect(*self._map.obstacles[side].args)

    def _fingerprint(self) -> tuple[bytes, dict[str, str]]:
        """Return samples, as many as are cheap, and the numbers that the process holds.

        The numbers give away a change to a feature that is too narrow for the samples.
        """
        samples = [
            f(self._many_probes if f.takes_arrays else self._few_probes)
            for f in (self._drift, self._diffusion)
        ]
        held = getattr(self._process, "__dict__", {}).items()
        numbers = {name: repr(value) for name, value in held if isinstance(value, float)}
        return np.nan_to_num(np.concatenate(samples)).tobytes(), numbers


def _probes(domain: tuple[float, float]) -> Floats:
    """Return some 200 states: most near the anchor, and the rest out to the ordinary limits."""
    octaves = np.concatenate([np.linspace(0.01, 6, 80), np.linspace(6.5, 26, 20)])
    x = [way.state(way.unit * 2 ** (-way.sense * octaves)) for way in approaches_to(domain, 1.0)]
    if np.isinf(domain).all():
        x += [2 ** -octaves[::2], -(2 ** -octaves[1::2])]
    states = np.concatenate([[anchor_of(domain)], *x])
    return states[(domain[0] < states) & (states < domain[1])]
