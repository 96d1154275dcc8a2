"""The map ``z = integral of dx / diffusion``, from an anchor to the first obstacle on each side."""

import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.approach import Approach, approaches_to
from stochproc.transforms.tabulation.defects import bad_value, diagnose, out_of_range
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.panels import (
    PanelFitter,
    joined,
    lay_panels,
    panel_coordinate,
    without_slivers,
)
from stochproc.transforms.tabulation.polynomials import Mask, evaluate, trimmed
from stochproc.transforms.tabulation.refinement import Spans
from stochproc.transforms.tabulation.sampling import Sampled, is_usable
from stochproc.transforms.tabulation.seams import find_seams, with_knots_placed
from stochproc.transforms.tabulation.site import Site
from stochproc.transforms.tabulation.tails import Tail, fit_tail, last_tail

FARTHEST_ORIGIN = 2.0**12
"""z = 0 may be this many of a state's own lengths away from it. Further off, z loses digits."""


class UnitMap:
    """Panels between `edges`, and a tail from there to each end that lies at a finite z.

    It is built once, from the diffusion alone. On a side without a tail it stops at the last edge.
    That is a level of the site, or else that side's entry in `obstacles` says why.

    `length` is given for an anchor that was chosen for its starts, and is the range of their paths.
    """

    def __init__(
        self, diffusion: Sampled, site: Site, witnesses: Floats, anchor: float, length: float = 0.0
    ) -> None:
        self._diffusion, self.site, self.domain, self.anchor = diffusion, site, site.domain, anchor
        self.is_local = length > 0
        at_anchor = float(diffusion(anchor))
        if not is_usable(np.array(at_anchor)):
            defect = bad_value(diffusion, np.array([anchor]))
            raise defect or out_of_range(
                diffusion, anchor, "the diffusion is too near the limits of doubles"
            )
        first_step = length or min(at_anchor * min(math.sqrt(site.horizon), 1), 1)
        self.approaches = approaches_to(self.domain, anchor, first_step, site.homes)
        self.tails = [
            None if math.isfinite(level) else fit_tail(approach, diffusion, witnesses)
            for approach, level in zip(self.approaches, site.window, strict=True)
        ]
        fitter = PanelFitter(diffusion, witnesses, self.octave_width, self.is_ordinary)
        laid = [lay_panels(fitter, way, self._rungs(way, length)) for way in self.approaches]
        self.obstacles = [self._obstacle(side, span) for side, (_, span) in enumerate(laid)]
        panels = without_slivers(fitter, joined([part for part, _ in laid]))
        if not len(panels.spans):
            raise self.obstacles[laid[0][1] is None]
        panels = with_knots_placed(fitter, panels)
        self.edges = np.append(panels.spans["left"], panels.spans["right"][-1])
        is_ordinary = self.is_ordinary(self.edges[:-1])
        self.error = fitter.tolerance * float(panels.error[is_ordinary].max(initial=1))

        self._direct, reciprocal = (trimmed(c) for c in panels.coefficients)
        self._integral = polynomial.polyint(reciprocal, lbnd=-1) * (np.diff(self.edges) / 2)
        self.seams, self._slope = find_seams(panels)
        for side, (_, span) in enumerate(laid):
            self._close(side, is_blocked=span is not None)
        own_length = max(abs(anchor), float(self.octave_width(np.array(anchor)))) / at_anchor
        self._measure(FARTHEST_ORIGIN * max(own_length, site.spread))

    def forward(self, x: Floats) -> Floats:
        """Return z. It is NaN beyond an obstacle or a level."""
        return self._locate(x, self._z, self.end_z)

    def distance(self, side: int, x: Floats) -> Floats:
        """Return the distance in z from a finite end, with all its digits."""
        if self.end_z[side] == 0:
            return np.abs(self.forward(x))
        return np.abs(self._locate(x, self._z_from_top, (-self.end_z[1], 0.0)))

    def diffusion(self, x: Floats) -> Floats:
        """Return the diffusion. At a jump, this is its limit from above."""
        panel, t = self._find(x)
        values = evaluate(self._direct, t, panel)
        for tail in filter(None, self.tails):
            if (inside := tail.holds(x)).any():
                values[inside] = tail.diffusion(x[inside])
        return values

    def unit_drift(self, drift: Sampled, x: Floats) -> Floats:
        """Return the drift of Z at the states `x`, by Ito's formula."""
        panel, t = self._find(x)
        slope, diffusion = (evaluate(c, t, panel) for c in (self._slope, self._direct))
        for tail in filter(None, self.tails):
            if (inside := tail.holds(x)).any():
                slope[inside], diffusion[inside] = tail.slope(x[inside]), tail.diffusion(x[inside])
        is_mapped = ~np.isnan(slope) & (self.domain[0] < x) & (x < self.domain[1])
        return drift(np.where(is_mapped, x, np.nan)) / diffusion - slope / 2

    def is_cut(self, side: int) -> bool:
        """Whether the map runs as far as a level on this side."""
        return bool(self.edges[-side] == self.site.window[side])

    def is_ordinary(self, x: Floats) -> Mask:
        """Whether each state is of a size, or at a distance from an end, that models use."""
        return (self.approaches[0].ordinary_limit <= x) & (x <= self.approaches[1].ordinary_limit)

    def octave_width(self, x: Floats) -> Floats:
        """Return about how wide the octave around each state is: the local unit of length."""
        lower, upper = self.approaches
        if lower.origin == self.anchor:
            width = np.maximum(np.abs(x - self.anchor), lower.unit)
        else:
            width = np.minimum(lower.reach(x), upper.reach(x))
        return np.minimum(width, self.site.window[1] - self.site.window[0])

    def diagnose(self, coefficient: Sampled, span: Spans, heading: int) -> Defect:
        """Return what a path that is `heading` up or down meets in a span that has no fit."""
        is_ordinary = self.is_ordinary(span["left"]) | self.is_ordinary(span["right"])
        return diagnose(coefficient, self.domain, span, heading, is_ordinary=bool(is_ordinary))

    def _rungs(self, approach: Approach, length: float) -> Floats:
        """Return the edges of the octaves from the anchor to a level or a tail, or all of them."""
        ladder, tail, outward = approach.ladder(), self.tails[approach.side], approach.outward
        if approach.origin != self.anchor:
            steps = length * 2.0 ** np.arange(64 if length else 0)
            steps = steps[(steps < approach.unit / 3) & (steps > 1e-9 * abs(self.anchor))]
            ladder = np.append(self.anchor + outward * steps, ladder[1:])
        if tail is not None:
            ladder = ladder[~tail.holds(ladder)]
        if math.isfinite(level := self.site.window[approach.side]):
            ladder = np.append(ladder[outward * ladder < outward * level], level)
        return np.append(self.anchor, ladder[ladder != self.anchor])

    def _obstacle(self, side: int, span: Spans | None) -> Defect:
        approach = self.approaches[side]
        if span is not None:
            return self.diagnose(self._diffusion, span, approach.outward)
        cause = f"doubles give out on the way to {approach.end:g}"
        return out_of_range(self._diffusion, approach.ladder()[-1], cause)

    def _close(self, side: int, *, is_blocked: bool) -> None:
        """Drop a tail that the panels did not reach, or add one where they ran out of doubles."""
        approach, edge = self.approaches[side], self.edges[-side]
        tail: Tail | None = None if is_blocked else self.tails[side]
        is_open = math.isinf(self.site.window[side]) and edge != self.anchor
        if tail is None and is_open and self.obstacles[side].check == "resolution":
            slope = evaluate(self._slope[:, -side], approach.outward)
            tail = last_tail(approach, self._diffusion, edge, float(slope))
        self.tails[side] = tail

    def _measure(self, farthest: float) -> None:
        """Sum the panels' lengths from z = 0, which is where digits are needed most.

        That is at an end, or else at a level on the way to a finite end, or else at the anchor.
        """
        lengths = evaluate(self._integral, 1.0)
        middle = int(np.abs(self.edges - self.anchor).argmin())
        is_near = lengths[:middle].sum() <= farthest, lengths[middle:].sum() <= farthest
        if self.is_local:
            self.tails = [
                tail if near else None for tail, near in zip(self.tails, is_near, strict=True)
            ]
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
            for side in (1, 0):
                if self.is_cut(side) and math.isfinite(self.domain[side]) and is_near[side]:
                    middle = side * len(lengths)
            down, up = _sums(0, lengths[:middle][::-1]), _sums(0, lengths[middle:])
            self._z, self.end_z = np.append(-down[:0:-1], up), (-math.inf, math.inf)

    def _find(self, x: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Return the panel of each state and the place t in it, which is NaN outside them all."""
        panel = self.edges[1:-1].searchsorted(x, side="right")
        t = panel_coordinate(self.edges[panel], self.edges[panel + 1], x)
        return panel, np.where((self.edges[0] <= x) & (x <= self.edges[-1]), t, np.nan)

    def _locate(self, x: Floats, z_edges: Floats, z_ends: tuple[float, float]) -> Floats:
        panel, t = self._find(x)
        z = z_edges[panel] + np.where(t == -1, 0, evaluate(self._integral, t, panel))
        z[t == 1] = z_edges[panel[t == 1] + 1]
        for tail in filter(None, self.tails):
            if (inside := tail.holds(x)).any():
                side, outward = tail.approach.side, tail.approach.outward
                z[inside] = z_ends[side] - outward * tail.distance(x[inside])
        return z


def _sums(start: float, terms: Floats) -> Floats:
    """Return `start` and the running sums from it, without the rounding errors piling up."""
    sums = np.cumsum(np.append(start, terms))
    # Knuth's two-sum recovers exactly what each addition lost.
    added = sums[1:] - sums[:-1]
    lost = (sums[:-1] - (sums[1:] - added)) + (terms - added)
    return sums + np.append(0, np.cumsum(lost))
