"""Tell which states are interfaces, and where there are more of them than paths can cross."""

import attrs
import numpy as np

from stochproc.approximation.breaks import GAP, NOISIEST, is_jagged, roughest
from stochproc.approximation.polynomials import EPSILON
from stochproc.approximation.refinement import Spans, windows
from stochproc.processes.base import Defect
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.tabulation.coefficients import Coefficient
from stochproc.transforms.tabulation.unit_map import UnitMap

CLOSEST = 1e-6
"""The least distance between interfaces, as a share of the range of the paths. No step can span
two, so a path that crosses such a pair takes about a million steps."""
# A span within the range of the paths has thousands of jumps if most of these windows hold one.
_WINDOW, _WINDOW_STARTS = 2.0**-12, (np.arange(1, 17) * (np.sqrt(5) - 1) / 2) % 1
_MOST_HITS = 11
_FEWEST_GAPS = 2**10


@attrs.frozen(eq=False)
class Interfaces:
    """Finds the jumps of the drift from samples, and has the diffusion's from the map.

    Each answer depends only on the states that it is asked about.
    """

    unit_map: UnitMap
    drift: Coefficient

    def gap(self, x: Floats) -> Floats:
        """Return the distance within which a state is not told from each of `x`."""
        unit_map, breakpoints = self.unit_map, self.unit_map.breakpoints
        blur = np.abs(x) + unit_map.octave_width(x)
        blur += np.abs(unit_map.forward(x)) * unit_map.diffusion(x)
        return GAP * EPSILON * blur + breakpoints.at(x, breakpoints.doubt)

    def upward_share(self, x: Floats) -> Floats:
        """Return the chance that an excursion from each interface goes up, and 0 elsewhere."""
        share = self.unit_map.breakpoints.at(x, self.unit_map.breakpoints.upward_share)
        return np.where(share > 0, share, 0.5 * self.is_jump(x, self.gap(x)))

    def is_jump(self, x: Floats, gap: Floats) -> Mask:
        """Whether the drift jumps within `gap` of each state, by more than rounding explains."""
        lower, upper = self.unit_map.domain
        near = x + np.outer([-3, -1, 1, 3], gap)
        values = self.drift(np.where((lower < near) & (near < upper), near, np.nan))
        before, across, after = np.abs(np.diff(values, axis=0))
        size = np.abs(values).max(axis=0) + self._size(x)
        return (across > 4 * (before + after)) & (across > NOISIEST * size)

    def next_if_too_near(self, x: Floats) -> Floats:
        """Return an interface that is too near above each of the interfaces `x`, or else NaN."""
        reach, breakpoints = x + CLOSEST * self._range(x), self.unit_map.breakpoints.x
        nearest = np.append(breakpoints, np.inf)[np.searchsorted(breakpoints, x, "right")]
        jump = self._jumps(x + 4 * self.gap(x), np.minimum(reach, self.unit_map.sampling.bounds[1]))
        return np.where(nearest <= reach, nearest, jump)

    def is_crowded(self, spans: Spans, noise: Floats) -> Mask:
        """Whether each span is within the range of the paths, and has thousands of jumps.

        `noise` is the most that any fit in the span can excuse in the drift of Z, if it is known.
        """
        z = self.unit_map.forward(np.array([spans["left"], spans["right"]]))
        found = z[1] - z[0] <= 4 * self.unit_map.sampling.spread
        # In a narrower window, the rounding of x itself makes a steep drift look jagged.
        found &= _WINDOW * (spans["right"] - spans["left"]) > _FEWEST_GAPS * self.gap(spans["left"])
        for starts, most in ((_WINDOW_STARTS[:1], 0), (_WINDOW_STARTS, _MOST_HITS)):
            if found.any():
                parts = windows(spans[found], starts, _WINDOW)
                x = parts["left"]
                least = np.fmin(
                    16 * NOISIEST * (self._size(x) + np.abs(self.drift(x))),
                    4 * np.tile(noise[found], len(starts)) * self.unit_map.diffusion(x),
                )
                hits = is_jagged(self.drift, x, parts["right"], least)
                found[found] = hits.reshape(len(starts), -1).sum(axis=0) > most
        return found

    def cramped(self, x: float) -> Defect:
        """Return the error for an interface that is too near the next."""
        (other,) = self.next_if_too_near(np.array([x]))
        return Defect(
            "interfaces",
            f"{self.drift.owner_name} has jumps or kinks at x = {x:.15g} and x = {other:.15g}, "
            f"which are closer than {CLOSEST:g} of the range of its paths. No step can span both, "
            "so a path would take millions. Move them apart, or make them one.",
        )

    def _range(self, x: Floats) -> Floats:
        """Return the range in x of the paths near each state, or the octave's width if less."""
        unit_map = self.unit_map
        return np.minimum(
            unit_map.octave_width(x), unit_map.sampling.spread * unit_map.diffusion(x)
        )

    def _size(self, x: Floats) -> Floats:
        """Return the drift that matters as much as the noise does, over the range of the paths."""
        diffusion = self.unit_map.diffusion(x)
        return diffusion / self._range(x) * diffusion

    def _jumps(self, left: Floats, right: Floats) -> Floats:
        """Return a jump of the drift in each interval, or else NaN."""
        gap = self.gap(left)
        rough = roughest(self.drift, left, right, gap)
        found = rough.is_break
        if found.any():
            found[found] = self.is_jump(rough.place[found], gap[found])
        return np.where(found, rough.place, np.nan)
