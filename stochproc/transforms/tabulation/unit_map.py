"""The map ``z = integral of dx / diffusion``, over as much of the domain as doubles allow."""

import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc.transforms.tabulation.approach import Approach, anchor_of, approaches_to
from stochproc.transforms.tabulation.defects import bad_value, diagnose, out_of_range
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.panels import Panels, lay_panels, panel_coordinate
from stochproc.transforms.tabulation.polynomials import evaluate
from stochproc.transforms.tabulation.refinement import Mask, Spans, is_usable
from stochproc.transforms.tabulation.sampling import Sampled
from stochproc.transforms.tabulation.tails import Tail, fit_tail, last_tail


class UnitMap:
    """Panels between `edges`, and a tail from there to each end that lies at a finite z.

    It is built once, from the diffusion alone, outward from a fixed anchor. On a side without a
    tail it stops at the last edge, and that side's entry in `obstacles` says why.
    """

    def __init__(self, diffusion: Sampled, domain: tuple[float, float], witnesses: Floats) -> None:
        self._diffusion, self.domain, self.anchor = diffusion, domain, anchor_of(domain)
        at_anchor = diffusion(self.anchor)
        if not is_usable(at_anchor):
            defect = bad_value(diffusion, domain, np.array([self.anchor]))
            raise defect or out_of_range(
                diffusion, self.anchor, "the diffusion is too near the limits of doubles"
            )
        self.approaches = approaches_to(domain, float(at_anchor))
        self.tails = [fit_tail(approach, diffusion, witnesses) for approach in self.approaches]
        lower, upper = (
            lay_panels(approach, diffusion, witnesses, self._rungs(approach))
            for approach in self.approaches
        )
        self.obstacles = [self._obstacle(0, lower), self._obstacle(1, upper)]
        spans = np.concatenate([lower.spans, upper.spans])
        if not len(spans):
            raise self.obstacles[1]
        self.edges = np.append(spans["left"], spans["right"][-1])
        self.error = max(lower.error, upper.error)

        direct, reciprocal = np.concatenate([lower.coefficients, upper.coefficients], axis=-1)
        half_width = np.diff(self.edges) / 2
        self._integral = _trimmed(polynomial.polyint(reciprocal, lbnd=-1) * half_width)
        self._slope = _trimmed(polynomial.polyder(direct) / half_width)
        self.slope_error = self._join_slopes()
        for side, panels in enumerate((lower, upper)):
            self._close(side, panels)
        self._measure(anchor_index=len(lower.spans))

    def forward(self, x: Floats) -> Floats:
        """Return z. It is NaN beyond an obstacle."""
        return self._locate(x, self._z, self.end_z)

    def distance(self, side: int, x: Floats) -> Floats:
        """Return the distance in z from a finite end, with all its digits."""
        if side == 0 or math.isinf(self.end_z[0]):
            return np.abs(self.forward(x))
        return np.abs(self._locate(x, self._z_from_top, (-self.end_z[1], 0.0)))

    def diffusion(self, x: Floats) -> Floats:
        """Return the diffusion."""
        values = self._diffusion(x)
        for tail in filter(None, self.tails):
            inside = tail.holds(x)
            values[inside] = tail.diffusion(x[inside])
        return values

    def unit_drift(self, drift: Sampled, x: Floats) -> Floats:
        """Return the drift of Z at the states `x`, by Ito's formula."""
        panel, t = self._find(x)
        slope = evaluate(self._slope, t, panel)
        for tail in filter(None, self.tails):
            inside = tail.holds(x)
            slope[inside] = tail.slope(x[inside])
        is_mapped = ~np.isnan(slope) & (self.domain[0] < x) & (x < self.domain[1])
        x, result = x[is_mapped], np.full(x.shape, np.nan)
        result[is_mapped] = drift(x) / self.diffusion(x) - slope[is_mapped] / 2
        return result

    def is_ordinary(self, x: Floats) -> Mask:
        """Whether each state is of a size, or at a distance from an end, that models use."""
        return (self.approaches[0].ordinary_limit <= x) & (x <= self.approaches[1].ordinary_limit)

    def octave_width(self, x: Floats) -> Floats:
        """Return about how wide the octave around each state is: the local unit of length."""
        lower, upper = self.approaches
        if lower.origin == self.anchor:
            return np.maximum(np.abs(x), lower.unit)
        return np.minimum(lower.reach(x), upper.reach(x))

    def diagnose(self, coefficient: Sampled, span: Spans) -> Defect:
        """Return what is wrong with a coefficient in a span that could not be fitted."""
        is_ordinary = self.is_ordinary(span["left"]) & self.is_ordinary(span["right"])
        return diagnose(coefficient, self.domain, span, is_ordinary=bool(is_ordinary))

    def _rungs(self, approach: Approach) -> Floats:
        """Return the edges of the octaves from the anchor to the tail, or as far as they go."""
        ladder, tail = approach.ladder(), self.tails[approach.side]
        if tail is not None:
            ladder = ladder[~tail.holds(ladder)]
        return np.append(self.anchor, ladder if approach.origin == self.anchor else ladder[1:])

    def _obstacle(self, side: int, panels: Panels) -> Defect:
        if panels.obstacle is not None:
            return self.diagnose(self._diffusion, panels.obstacle)
        approach = self.approaches[side]
        cause = f"doubles give out on the way to {approach.end:g}"
        return out_of_range(self._diffusion, approach.ladder()[-1], cause)

    def _join_slopes(self) -> float:
        """Tilt the panels' slopes to meet, so that no cell mistakes an edge for a jump.

        At each edge the wider panel knows the slope better. Returns the largest gap closed among
        ordinary states, relative to the slope plus the diffusion over an octave's width.
        """
        start, stop = evaluate(self._slope, -1.0), evaluate(self._slope, 1.0)
        width, inner = np.diff(self.edges), self.edges[1:-1]
        agreed = np.where(width[:-1] >= width[1:], stop[:-1], start[1:])
        at_start, at_stop = np.append(0, agreed - start[1:]), np.append(agreed - stop[:-1], 0)
        self._slope[0] += (at_stop + at_start) / 2
        self._slope[1] += (at_stop - at_start) / 2
        diffusion = self._diffusion(inner)
        gaps = np.abs(start[1:] - stop[:-1]) / (
            np.abs(agreed) + diffusion / self.octave_width(inner)
        )
        return float(gaps[self.is_ordinary(inner)].max(initial=0))

    def _close(self, side: int, panels: Panels) -> None:
        """Drop a tail that the panels did not reach, or add one where they ran out of doubles."""
        approach, edge = self.approaches[side], self.edges[-side]
        tail: Tail | None = self.tails[side] if panels.obstacle is None else None
        if tail is None and self.obstacles[side].check == "resolution" and edge != self.anchor:
            slope = evaluate(self._slope[:, -side], approach.outward)
            tail = last_tail(approach, self._diffusion, edge, float(slope))
        self.tails[side] = tail

    def _measure(self, anchor_index: int) -> None:
        """Sum the panels' lengths, starting from wherever z is to be 0."""
        lengths = evaluate(self._integral, 1.0)
        below, above = (
            math.inf if tail is None else float(tail.distance(np.array(tail.edge)))
            for tail in self.tails
        )
        self._z_from_top = -_sums(above, lengths[::-1])[::-1]
        if math.isfinite(below):
            self._z = _sums(below, lengths)
            self.end_z = (0.0, float(self._z[-1]) + above)
        elif math.isfinite(above):
            self._z, self.end_z = self._z_from_top, (-math.inf, 0.0)
        else:
            down, up = _sums(0, lengths[:anchor_index][::-1]), _sums(0, lengths[anchor_index:])
            self._z, self.end_z = np.append(-down[:0:-1], up), (-math.inf, math.inf)

    def _find(self, x: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Return the panel of each state and the place t in it, which is NaN outside them all."""
        panel = np.clip(np.searchsorted(self.edges, x, side="right") - 1, 0, len(self.edges) - 2)
        t = panel_coordinate(self.edges[panel], self.edges[panel + 1], x)
        return panel, np.where((self.edges[0] <= x) & (x <= self.edges[-1]), t, np.nan)

    def _locate(self, x: Floats, z_edges: Floats, z_ends: tuple[float, float]) -> Floats:
        panel, t = self._find(x)
        z = z_edges[panel] + np.where(t == -1, 0, evaluate(self._integral, t, panel))
        for tail in filter(None, self.tails):
            inside, approach = tail.holds(x), tail.approach
            z[inside] = z_ends[approach.side] - approach.outward * tail.distance(x[inside])
        return z


def _sums(start: float, terms: Floats) -> Floats:
    """Return `start` and the running sums from it, without the rounding errors piling up."""
    sums = np.cumsum(np.append(start, terms))
    # Knuth's two-sum recovers exactly what each addition lost.
    added = sums[1:] - sums[:-1]
    lost = (sums[:-1] - (sums[1:] - added)) + (terms - added)
    return sums + np.append(0, np.cumsum(lost))


def _trimmed(coefficients: Floats) -> Floats:
    """Drop the powers above the first that no panel uses."""
    return coefficients[: np.flatnonzero(coefficients.any(axis=1)).max(initial=1) + 1]
