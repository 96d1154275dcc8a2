"""Piecewise polynomials in x for the diffusion and its reciprocal, and its jumps and kinks."""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from stochproc.approximation.breaks import GAP
from stochproc.approximation.polynomials import (
    EPSILON,
    evaluate,
    interpolate,
    least_slope,
    nodes,
    points_within,
    spread,
    trimmed,
)
from stochproc.approximation.refinement import (
    MOST_FEATURES,
    WITNESS_SLACK,
    Fits,
    Spans,
    Verdict,
    interior,
    is_crowded,
    spans_between,
    split,
    try_spans,
)
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.tabulation.approach import Approach
from stochproc.transforms.tabulation.coefficients import Coefficient, is_usable

N_TERMS = 22
# The points to fit at, and every other one of the points to test at.
_FRACTIONS = np.concatenate([nodes(N_TERMS)[:N_TERMS], nodes(N_TERMS)[N_TERMS::2]])
# The most panels that an octave may have open at once, beyond the ordinary states.
_FAR_CROWD = 16
# With more open panels than this, outer octaves wait, since an inner one may yet block the way.
_BUSIEST = 256
# A panel that is this many times narrower than its neighbour knows its slope too poorly.
_SLIVER = 32
# After this many octaves, a power with an exponent in quarters repeats its digits.
_PERIOD = 4
# The most that the diffusion may change, as a share, between an edge and the nearest sample.
_GREATEST_CHANGE = 0.01

# Two panels meet if they differ by less than this many times their errors.
_MARGIN = 16
# At its edge, the slope of a panel may be off by this many times its error over its width.
_SLOPE_GAIN = 512
# No kink is taken to be further from its edge than this share of a panel.
_GREATEST_DOUBT = 1e-6


class Panels(NamedTuple):
    """Unbroken panels in increasing order, with t from -1 to 1 across each."""

    spans: Spans
    coefficients: Floats
    """Of the diffusion and of its reciprocal: shape ``(2, N_TERMS, len(spans))``."""
    error: Floats
    """A multiple of the error that is allowed."""
    allowed: Floats
    """The absolute error that is allowed in the diffusion."""

    def take(self, chosen: np.ndarray) -> "Panels":
        """Return some of the panels."""
        return Panels(*(field[..., chosen] for field in self))


def joined(parts: list[Panels]) -> Panels:
    """Return all the panels of several sets, in order."""
    panels = Panels(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))
    return panels.take(np.argsort(panels.spans["left"]))


@attrs.frozen(eq=False)
class PanelFitter:
    """Fits the diffusion. `octave_width` gives the local unit of length."""

    diffusion: Coefficient
    witnesses: Floats
    octave_width: Callable[[Floats], Floats]
    is_ordinary: Callable[[Floats], Mask]
    tolerance = 5e-14

    def coefficient(self, x: Floats) -> Floats:
        """Return the diffusion, or NaN where it is of no use."""
        values = self.diffusion(x)
        return np.where(is_usable(values), values, np.nan)

    def gap(self, x: Floats) -> Floats:
        """Return a few times the rounding error of each state."""
        return GAP * EPSILON * (np.abs(x) + self.octave_width(x))

    def fit(self, spans: Spans) -> Fits:
        """Interpolate at points that all but include both edges."""
        left, right = spans["left"], spans["right"]
        low, high, _, is_narrowest = inside = interior(self, spans)
        x = spread(low, high, _FRACTIONS)
        t, values = panel_coordinate(left, right, x), self.diffusion(x)
        is_extreme = ((values > 0) & ~is_usable(values)).any(axis=0)
        values[~is_usable(values) | (right - left > 1e300 * values)] = np.nan
        least, most = values.min(axis=0), values.max(axis=0)
        blur = EPSILON * np.maximum(np.abs(left), np.abs(right))
        rounding = 4 * blur * least_slope(_FRACTIONS, x, values) / least
        allowed = self.tolerance + rounding
        noise = np.where(is_narrowest, allowed / 2, 4 * EPSILON)
        coefficients, error = _interpolated(t, values, noise)
        # Rounding must not excuse a zero or a pole on an edge, just beyond the outermost sample.
        if len(parts := np.flatnonzero(spans["depth"])):
            beyond = (
                evaluate(coefficients[0][:, parts], np.array([[1.0], [-1.0]])) / values[:2, parts]
            )
            error[parts[np.abs(beyond - 1).max(axis=0) > _GREATEST_CHANGE]] = np.inf
        points, owner = points_within(self.witnesses, low, np.where(error < 1e-3, high, low))
        at = panel_coordinate(left[owner], right[owner], points)
        misses = np.abs(evaluate(trimmed(coefficients[0]), at, owner) / self.diffusion(points) - 1)
        np.maximum.at(error, owner, misses / WITNESS_SLACK)

        # Where a model goes wrong is worth finding exactly; where doubles give out is not.
        is_rough_enough = ~self.is_ordinary(left) | (is_extreme & (spans["depth"] >= 4))
        is_void = np.where(is_rough_enough, np.isnan(least), np.isnan(values).all(axis=0))
        return Fits(
            coefficients, error / allowed, allowed * least, most / least - 1, inside, is_void
        )


def panel_coordinate(left: Floats, right: Floats, x: Floats) -> Floats:
    """Return t, which runs from -1 to 1 across a panel."""
    return 2 * (x - left) / (right - left) - 1


def fit_panels(
    fitter: PanelFitter, approach: Approach, edges: Floats
) -> tuple[Panels, Spans | None]:
    """Cover the octaves between `edges`. Return the panels, and any span that stopped them."""
    outward = approach.outward
    roots = spans_between(edges[::outward])
    is_ordinary = fitter.is_ordinary(roots["left"])
    frontier, obstacle = np.inf, None
    kept = [Panels(roots[:0], np.zeros((2, N_TERMS, 0)), np.zeros(0), np.zeros(0))]

    def progress(spans: Spans) -> Floats:
        return outward * spans["left" if outward > 0 else "right"]

    # Ordinary states come first: if the way is blocked there, the far octaves cost nothing.
    for spans, crowd in ((roots[is_ordinary], MOST_FEATURES), (roots[~is_ordinary], _FAR_CROWD)):
        while len(spans := spans[progress(spans) < frontier]):
            is_due = _in_nearest_roots(spans, outward)
            waiting, (spans, fits, cuts) = spans[~is_due], try_spans(fitter, spans[is_due])
            verdict = spans["verdict"]
            kept.append(Panels(spans, *fits[:3]).take(verdict == Verdict.GOOD))
            is_open = verdict == Verdict.OPEN
            verdict[np.flatnonzero(is_open)[is_crowded(spans[is_open], crowd)]] = Verdict.CROWDED
            if len(failed := spans[verdict >= Verdict.FAULTY]):
                first = progress(failed).argmin()
                frontier, obstacle = progress(failed)[first], failed[first]
            spans = np.concatenate([split(spans, cuts), waiting])
    panels = joined(kept)
    return panels.take(progress(panels.spans) < frontier), obstacle


def without_slivers(fitter: PanelFitter, panels: Panels) -> Panels:
    """Join each sliver, which a break beside an edge leaves, to the neighbour that it continues."""
    while True:
        spans = panels.spans
        ratio = np.diff(np.log2(spans["right"] - spans["left"]))
        pairs = np.flatnonzero(np.abs(ratio) > np.log2(_SLIVER))
        if not len(pairs):
            return panels
        unions = spans[pairs]
        for field in ("right", "right_margin"):
            unions[field] = spans[field][pairs + 1]
        fits = fitter.fit(unions)
        excess = fits.error / np.maximum(panels.error[pairs + (ratio[pairs] > 0)], 1)
        is_kept, chosen = np.ones(len(spans), bool), []
        for k in np.argsort(excess, kind="stable")[: np.sum(excess <= 2)]:
            if is_kept[pairs[k]] and is_kept[pairs[k] + 1]:
                is_kept[pairs[k] : pairs[k] + 2] = False
                chosen.append(k)
        if not chosen:
            return panels
        panels = joined([panels.take(is_kept), Panels(unions, *fits[:3]).take(np.array(chosen))])


def _in_nearest_roots(spans: Spans, outward: int) -> Mask:
    """Whether each span is a root, or shares one with one of the `_BUSIEST` nearest the centre."""
    rank = outward * spans["root"]
    return (rank <= np.sort(rank)[:_BUSIEST][-1]) | (spans["depth"] == 0)


def _interpolated(t: Floats, values: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Fit the diffusion and its reciprocal. Return the coefficients and the larger relative error.

    Far out, most diffusions are a power. Their octaves then repeat, up to a power of two that
    changes no digit of a fit. Only the first of each kind is fitted.
    """
    exponent = np.frexp(values[0])[1]
    values = np.ldexp(values, -exponent)
    is_new = np.ones(len(noise), bool)
    is_new[_PERIOD:] = noise[_PERIOD:] != noise[:-_PERIOD]
    for samples in (t, values):
        is_new[_PERIOD:] |= (samples[:, _PERIOD:] != samples[:, :-_PERIOD]).any(axis=0)
    source = np.where(is_new, np.cumsum(is_new) - 1, 0)
    for phase in range(_PERIOD):
        source[phase::_PERIOD] = np.maximum.accumulate(source[phase::_PERIOD])

    t, values, noise = t[:, is_new], values[:, is_new], noise[is_new]
    direct, reciprocal = (
        interpolate(t[:N_TERMS], f[:N_TERMS], noise * f.max(axis=0)) for f in (values, 1 / values)
    )
    misfits = (
        evaluate(trimmed(direct), t) / values - 1,
        evaluate(trimmed(reciprocal), t) * values - 1,
    )
    coefficients = np.ldexp(direct[:, source], exponent), np.ldexp(reciprocal[:, source], -exponent)
    return np.array(coefficients), np.abs(misfits).max(axis=(0, 1))[source]


class Breakpoints(NamedTuple):
    """The jumps and kinks of the diffusion, in increasing order."""

    x: Floats
    doubt: Floats
    """How far the true place may be from `x`."""
    upward_share: Floats
    """The chance that an excursion of Z from there goes up."""

    def at(self, x: Floats, values: Floats) -> Floats:
        """Return the entry of `values` for each state that is a breakpoint, and else 0."""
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


def find_breakpoints(panels: Panels) -> tuple[Breakpoints, Floats]:
    """Return the breakpoints, and each panel's slope as a polynomial.

    At other edges the slopes are tilted to meet, so that the drift of Z is continuous.
    """
    inner, width = panels.spans["left"][1:], panels.spans["right"] - panels.spans["left"]
    narrower = np.minimum(width[:-1], width[1:])
    below, above, error, turn, bend, margin = _meeting(panels)
    turn, blur = np.abs(turn), 16 * np.spacing(np.maximum(np.abs(inner), narrower))
    is_jump = np.abs(above - below) > _MARGIN * (error + (margin + blur) * turn)
    # A spline's knot may be off by the root of the error, and the slopes then differ accordingly.
    is_breakpoint = is_jump | (turn / error > 4 * _MARGIN * np.abs(bend) / turn)

    doubt = np.where(is_jump, 0, margin + np.minimum(2 * error / turn, _GREATEST_DOUBT * narrower))
    share = np.where(is_jump, below / (below + above), 0.5)
    slope = trimmed(_derivative(trimmed(panels.coefficients[0]), width))
    _tilt(slope, width, is_breakpoint)
    return Breakpoints(inner[is_breakpoint], doubt[is_breakpoint], share[is_breakpoint]), slope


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


def _tilt(slope: Floats, width: Floats, is_breakpoint: Mask) -> None:
    """Make the slopes meet. At each edge the wider panel knows the slope better."""
    before, after = _sides(slope)
    agreed = np.where(width[:-1] >= width[1:], before, after)
    at_start = np.append(0, np.where(is_breakpoint, 0, agreed - after))
    at_stop = np.append(np.where(is_breakpoint, 0, agreed - before), 0)
    slope[0] += (at_stop + at_start) / 2
    slope[1] += (at_stop - at_start) / 2
