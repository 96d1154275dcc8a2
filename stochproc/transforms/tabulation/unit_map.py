"""The map ``z = integral of dx / diffusion``, from a centre to the first obstacle on each side."""

import contextlib
import math

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stochproc.approximation.polynomials import evaluate, trimmed
from stochproc.approximation.refinement import Spans
from stochproc.processes.base import Defect
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.tabulation.approach import (
    Approach,
    Tail,
    approaches_to,
    centre_of,
    fit_tail,
    last_tail,
    leading,
)
from stochproc.transforms.tabulation.coefficients import (
    Coefficient,
    bad_value,
    diagnose,
    is_usable,
    out_of_range,
)
from stochproc.transforms.tabulation.panels import (
    PanelFitter,
    find_breakpoints,
    fit_panels,
    joined,
    panel_coordinate,
    with_knots_placed,
    without_slivers,
)
from stochproc.transforms.tabulation.sampling import Sampling

FARTHEST_ORIGIN = 2.0**12
"""z = 0 may be this many of a state's own lengths away from it. Further off, z loses digits."""

# A centre that is chosen for some starts is within this many ranges of their paths, in z.
_NEAR = 64
# A start on an end stands in for a state at least this far inside, relative to its size.
_CLEARANCE = 2.0**-24
_WAY = np.linspace(0.0, 1.0, 33)


class UnitMap:
    """Panels between `edges`, and a tail from there to each end that lies at a finite z.

    It is built once, from the diffusion alone. On a side without a tail it stops at the last edge.
    That is a level, or else that side's entry in `obstacles` says why.

    `length` is given for a centre that was chosen for its starts, and is the range of their paths.
    """

    def __init__(
        self,
        diffusion: Coefficient,
        sampling: Sampling,
        witnesses: Floats,
        centre: float,
        length: float = 0.0,
    ) -> None:
        self._diffusion = diffusion
        self.sampling = sampling
        self.domain = sampling.domain
        self.centre = centre
        self.is_local = length > 0
        at_centre = float(diffusion(centre))
        if not is_usable(np.array(at_centre)):
            defect = bad_value(diffusion, np.array([centre]))
            raise defect or out_of_range(
                diffusion, centre, "the diffusion is too near the limits of doubles"
            )
        first_step = length or min(at_centre * min(math.sqrt(sampling.horizon), 1), 1)
        self.approaches = approaches_to(self.domain, centre, first_step, sampling.ranges)
        self.tails = [
            None if math.isfinite(level) else fit_tail(approach, diffusion, witnesses)
            for approach, level in zip(self.approaches, sampling.window, strict=True)
        ]
        fitter = PanelFitter(diffusion, witnesses, self.octave_width, self.is_ordinary)
        fitted = [
            fit_panels(fitter, way, self._octave_edges(way, length)) for way in self.approaches
        ]
        self.obstacles = [self._obstacle(side, span) for side, (_, span) in enumerate(fitted)]
        panels = without_slivers(fitter, joined([part for part, _ in fitted]))
        if not len(panels.spans):
            raise self.obstacles[fitted[0][1] is None]
        panels = with_knots_placed(fitter, panels)
        self.edges = np.append(panels.spans["left"], panels.spans["right"][-1])
        is_ordinary = self.is_ordinary(self.edges[:-1])
        self.error = fitter.tolerance * float(panels.error[is_ordinary].max(initial=1))

        self._direct, reciprocal = (trimmed(c) for c in panels.coefficients)
        self._integral = polynomial.polyint(reciprocal, lbnd=-1) * (np.diff(self.edges) / 2)
        self.breakpoints, self._slope = find_breakpoints(panels)
        for side, (_, span) in enumerate(fitted):
            self._close(side, is_blocked=span is not None)
        own_length = max(abs(centre), float(self.octave_width(np.array(centre)))) / at_centre
        self._measure(FARTHEST_ORIGIN * max(own_length, sampling.spread))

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

    def unit_drift(self, drift: Coefficient, x: Floats) -> Floats:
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
        return bool(self.edges[-side] == self.sampling.window[side])

    def is_ordinary(self, x: Floats) -> Mask:
        """Whether each state is of a size, or at a distance from an end, that models use."""
        return (self.approaches[0].ordinary_limit <= x) & (x <= self.approaches[1].ordinary_limit)

    def octave_width(self, x: Floats) -> Floats:
        """Return about how wide the octave around each state is: the local unit of length."""
        lower, upper = self.approaches
        if lower.origin == self.centre:
            width = np.maximum(np.abs(x - self.centre), lower.unit)
        else:
            width = np.minimum(lower.reach(x), upper.reach(x))
        return np.minimum(width, self.sampling.window[1] - self.sampling.window[0])

    def diagnose(self, coefficient: Coefficient, span: Spans, heading: int) -> Defect:
        """Return what a path that is `heading` up or down meets in a span that has no fit."""
        is_ordinary = self.is_ordinary(span["left"]) | self.is_ordinary(span["right"])
        return diagnose(coefficient, self.domain, span, heading, is_ordinary=bool(is_ordinary))

    def _octave_edges(self, approach: Approach, length: float) -> Floats:
        """Return the edges of the octaves from the centre to a level or a tail, or all of them."""
        octaves, tail, outward = approach.octaves(), self.tails[approach.side], approach.outward
        if approach.origin != self.centre:
            steps = length * 2.0 ** np.arange(64 if length else 0)
            steps = steps[(steps < approach.unit / 3) & (steps > 1e-9 * abs(self.centre))]
            octaves = np.append(self.centre + outward * steps, octaves[1:])
        if tail is not None:
            octaves = octaves[~tail.holds(octaves)]
        if math.isfinite(level := self.sampling.window[approach.side]):
            octaves = np.append(octaves[outward * octaves < outward * level], level)
        return np.append(self.centre, octaves[octaves != self.centre])

    def _obstacle(self, side: int, span: Spans | None) -> Defect:
        approach = self.approaches[side]
        if span is not None:
            return self.diagnose(self._diffusion, span, approach.outward)
        cause = f"doubles give out on the way to {approach.end:g}"
        return out_of_range(self._diffusion, approach.octaves()[-1], cause)

    def _close(self, side: int, *, is_blocked: bool) -> None:
        """Drop a tail that the panels did not reach, or add one where they ran out of doubles."""
        approach, edge = self.approaches[side], self.edges[-side]
        tail: Tail | None = None if is_blocked else self.tails[side]
        is_open = math.isinf(self.sampling.window[side]) and edge != self.centre
        if tail is None and is_open and self.obstacles[side].check == "resolution":
            slope = evaluate(self._slope[:, -side], approach.outward)
            tail = last_tail(approach, self._diffusion, edge, float(slope))
        self.tails[side] = tail

    def _measure(self, farthest: float) -> None:
        """Sum the panels' lengths from z = 0, which is where digits are needed most.

        That is at an end, or else at a level on the way to a finite end, or else at the centre.
        """
        lengths = evaluate(self._integral, 1.0)
        middle = int(np.abs(self.edges - self.centre).argmin())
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


def usual_centre(sampling: Sampling) -> float:
    """Return the centre that depends on no start."""
    return min(max(centre_of(sampling.domain), sampling.window[0]), sampling.window[1])


def map_for(
    diffusion: Coefficient, sampling: Sampling, witnesses: Floats, starts: Floats
) -> UnitMap:
    """Return a map that holds the starts if any does, or raise the defect at the first start."""
    usual = usual_centre(sampling)
    if not len(starts):
        if is_usable(diffusion(usual)) or not len(sound := _sound_stretch(diffusion, witnesses)):
            return UnitMap(diffusion, sampling, witnesses, usual)
        return UnitMap(diffusion, sampling, witnesses, float(sound[len(sound) // 2]))
    length = min(length for _, length in sampling.ranges) if sampling.ranges else 1.0
    start = float(starts[len(starts) // 2])
    inward = min(max(length, _CLEARANCE * abs(start)), sampling.bounds[1] - sampling.bounds[0]) / 4
    start += inward * ((start == sampling.domain[0]) - (start == sampling.domain[1]))
    if math.isfinite(_distances(diffusion, np.array([usual]), start)[0]):
        with contextlib.suppress(Defect):
            if serves(unit_map := UnitMap(diffusion, sampling, witnesses, usual), starts):
                return unit_map
    with contextlib.suppress(Defect):
        centre = _round_centre(diffusion, sampling, start, length)
        if serves(unit_map := UnitMap(diffusion, sampling, witnesses, centre, length), starts):
            return unit_map
    return UnitMap(diffusion, sampling, witnesses, start, length)


def serves(unit_map: UnitMap, starts: Floats) -> bool:
    """Whether the map holds the starts, and about as well as one that was fitted from them."""
    is_end = starts[:, None] == unit_map.domain
    for side, approach in enumerate(unit_map.approaches):
        is_reached = unit_map.tails[side] or approach.is_near(unit_map.edges[-side])
        if is_end[:, side].any() and not is_reached:
            return False
    x = starts[~is_end.any(axis=1)]
    z, z_centre = unit_map.forward(x), unit_map.forward(np.array([unit_map.centre]))
    own_length = np.maximum(np.abs(x) / unit_map.diffusion(x), unit_map.sampling.spread)
    is_served = np.abs(z) <= 2 * FARTHEST_ORIGIN * own_length
    for side, edge in enumerate(unit_map.forward(unit_map.edges[[0, -1]])):
        # Octaves widen away from the centre, until one holds too much. A new centre gets further.
        if unit_map.obstacles[side].check in ("resolution", "interfaces") and not (
            unit_map.tails[side] or unit_map.is_cut(side)
        ):
            is_served &= np.abs(edge - z) >= np.abs(z - z_centre) / 2
    return bool(is_served.all())


def _round_centre(diffusion: Coefficient, sampling: Sampling, start: float, length: float) -> float:
    """Return the roundest state, in binary, near a start. Starts near that one get it too."""
    grains = length * 2.0 ** np.arange(2 * math.log2(_NEAR), -8, -1)
    candidates = (grains[:, None] * (np.floor(start / grains)[:, None] + [0, 1])).ravel()
    candidates = candidates[(sampling.domain[0] < candidates) & (candidates < sampling.domain[1])]
    is_near = _distances(diffusion, candidates, start) <= _NEAR * sampling.spread
    return float(candidates[is_near.argmax()]) if is_near.any() else start


def _distances(diffusion: Coefficient, centres: Floats, start: float) -> Floats:
    """Return roughly how far each centre is from `start` in z, or NaN if the way is blocked."""
    values = diffusion(np.outer(centres, 1 - _WAY) + start * _WAY)
    slowness = np.where(is_usable(values), 1 / values, np.nan)
    return np.asarray(np.abs(start - centres) * np.median(slowness, axis=1))


def _sound_stretch(diffusion: Coefficient, witnesses: Floats) -> Floats:
    """Return the last unbroken run of witnesses at which the diffusion is usable."""
    x = witnesses[::-16]
    is_sound = is_usable(diffusion(x))
    first = leading(~is_sound)
    return x[first : first + leading(is_sound[first:])]
