"""Tell at which edges between panels the diffusion jumps or has a kink, and smooth the others."""

from typing import NamedTuple

import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.panels import PanelFitter, Panels, joined
from stochproc.transforms.tabulation.polynomials import Mask, evaluate, trimmed

# Two panels meet if they differ by less than this many times their errors.
_MARGIN = 16
# At its edge, the slope of a panel may be off by this many times its error over its width.
_SLOPE_GAIN = 512
# No kink is taken to be further from its edge than this share of a panel.
_GREATEST_DOUBT = 1e-6


class Seams(NamedTuple):
    """The jumps and kinks of the diffusion, in increasing order."""

    x: Floats
    doubt: Floats
    """How far the true place may be from `x`."""
    upward_share: Floats
    """The chance that an excursion of Z from there goes up."""

    def at(self, x: Floats, values: Floats) -> Floats:
        """Return the entry of `values` for each state that is a seam, and 0 for the others."""
        if not len(self.x):
            return np.zeros(np.shape(x))
        index = np.minimum(np.searchsorted(self.x, x), len(self.x) - 1)
        return np.where(self.x[index] == x, values[index], 0.0)


class _Meeting(NamedTuple):
    """How the panels on the two sides of each inner edge compare."""

    below: Floats
    above: Floats
    error: Floats
    """The sum of their absolute errors."""
    turn: Floats
    """The rise in the slope, or 0 if the errors explain it."""
    bend: Floats
    """The rise in the second derivative."""
    margin: Floats


def with_knots_placed(fitter: PanelFitter, panels: Panels) -> Panels:
    """Move each knot of a spline to where the slopes meet. Values alone place it poorly."""
    meeting = _meeting(panels)
    shift = -meeting.turn / meeting.bend
    edges = np.flatnonzero((shift != 0) & (np.abs(shift) < meeting.margin))
    if not len(edges):
        return panels
    spans, is_moved = panels.spans.copy(), np.zeros(len(panels.spans), bool)
    for side, rows in (("right", edges), ("left", edges + 1)):
        spans[side][rows] += shift[edges]
        is_moved[rows] = True
    moved = Panels(spans[is_moved], *fitter.fit(spans[is_moved])[:3])
    is_as_good = np.all(moved.error <= 4 * np.maximum(panels.error[is_moved], 1))
    return joined([panels.take(~is_moved), moved]) if is_as_good else panels


def find_seams(panels: Panels) -> tuple[Seams, Floats]:
    """Return the seams, and each panel's slope as a polynomial.

    At an edge that is no seam the slopes are tilted to meet, so that the drift of Z is continuous.
    """
    inner, width = panels.spans["left"][1:], panels.spans["right"] - panels.spans["left"]
    narrower = np.minimum(width[:-1], width[1:])
    below, above, error, turn, bend, margin = _meeting(panels)
    turn, blur = np.abs(turn), 16 * np.spacing(np.maximum(np.abs(inner), narrower))
    is_jump = np.abs(above - below) > _MARGIN * (error + (margin + blur) * turn)
    # A spline's knot may be off by the root of the error, and the slopes then differ accordingly.
    is_seam = is_jump | (turn / error > 4 * _MARGIN * np.abs(bend) / turn)

    doubt = np.where(is_jump, 0, margin + np.minimum(2 * error / turn, _GREATEST_DOUBT * narrower))
    share = np.where(is_jump, below / (below + above), 0.5)
    slope = trimmed(_derivative(trimmed(panels.coefficients[0]), width))
    _tilt(slope, width, is_seam)
    return Seams(inner[is_seam], doubt[is_seam], share[is_seam]), slope


def _meeting(panels: Panels) -> _Meeting:
    spans, direct = panels.spans, trimmed(panels.coefficients[0])
    width = spans["right"] - spans["left"]
    slope = _derivative(direct, width)
    (below, above), (before, after) = _sides(direct), _sides(slope)
    bend_below, bend_above = _sides(_derivative(slope, width))
    # The errors are relative, and were weighed where each panel is least.
    least = np.minimum(evaluate(direct, -1.0), evaluate(direct, 1.0))
    share = panels.allowed * np.maximum(panels.error, 1) / least
    error_below, error_above = below * share[:-1], above * share[1:]
    slope_error = _SLOPE_GAIN * (error_below / width[:-1] + error_above / width[1:])
    turn = np.where(np.abs(after - before) > slope_error, after - before, 0)
    margin = np.maximum(spans["right_margin"][:-1], spans["left_margin"][1:])
    return _Meeting(below, above, error_below + error_above, turn, bend_above - bend_below, margin)


def _derivative(coefficients: Floats, width: Floats) -> Floats:
    """Differentiate each panel's polynomial in x, and keep its number of terms."""
    result = np.zeros_like(coefficients)
    result[:-1] = coefficients[1:] * np.arange(1, len(coefficients))[:, None] / (width / 2)
    return result


def _sides(coefficients: Floats) -> tuple[Floats, Floats]:
    """Return the limits from below and from above at each inner edge."""
    return evaluate(coefficients, 1.0)[:-1], evaluate(coefficients, -1.0)[1:]


def _tilt(slope: Floats, width: Floats, is_seam: Mask) -> None:
    """Make the slopes meet. At each edge the wider panel knows the slope better."""
    before, after = _sides(slope)
    agreed = np.where(width[:-1] >= width[1:], before, after)
    at_start = np.append(0, np.where(is_seam, 0, agreed - after))
    at_stop = np.append(np.where(is_seam, 0, agreed - before), 0)
    slope[0] += (at_stop + at_start) / 2
    slope[1] += (at_stop - at_start) / 2
