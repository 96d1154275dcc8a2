"""Piecewise polynomials in x for the diffusion and its reciprocal, from the anchor outward."""

from typing import NamedTuple

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.tabulation.approach import Approach
from stochproc.transforms.tabulation.polynomials import (
    EPSILON,
    bend,
    evaluate,
    interpolate,
    least_slope,
    nodes,
    spread,
)
from stochproc.transforms.tabulation.refinement import (
    Fits,
    Mask,
    Spans,
    Verdict,
    halves,
    is_crowded,
    is_narrowest,
    is_usable,
    judge,
    spans_between,
)
from stochproc.transforms.tabulation.sampling import Sampled, points_within

N_TERMS = 22
# Each fit runs on past its panel's edges. So a kink cannot hide on an edge, and the derivative,
# which is worst at the ends of a fit, is good across the whole panel.
_OVERLAP = 1 / 16
# The points to fit at, and every other one of the points to test at.
_FRACTIONS = np.concatenate([nodes(N_TERMS)[:N_TERMS], nodes(N_TERMS)[N_TERMS::2]])
# The most panels that one octave may have open at once, among ordinary states and beyond them.
# A function that takes single numbers only is slower, and gets a quarter of the first.
_ORDINARY_CROWD, _FAR_CROWD = 1024, 16
# With more open panels than this, outer octaves wait, since an inner one may yet block the way.
_BUSIEST = 256


class Panels(NamedTuple):
    """Unbroken panels in increasing order, with t from -1 to 1 across each."""

    spans: Spans
    coefficients: Floats
    """Of the diffusion and of its reciprocal: shape ``(2, N_TERMS, len(spans))``."""
    error: float
    """The largest relative error among ordinary states, not counting the rounding of x."""
    obstacle: Spans | None
    """The span that stopped the panels short of where they were to go."""


@attrs.frozen(eq=False)
class _PanelFitter:
    function: Sampled
    witnesses: Floats
    is_ordinary: bool
    tolerance = 5e-14

    def fit(self, spans: Spans) -> Fits:
        left, right = spans["left"], spans["right"]
        width = right - left
        x = spread(left - _OVERLAP * width, right + _OVERLAP * width, _FRACTIONS)
        t, values = panel_coordinate(left, right, x), self.function(x)
        is_extreme = ((values > 0) & ~is_usable(values)).any(axis=0)
        values[~is_usable(values) | (width > 1e300 * values)] = np.nan
        least = values.min(axis=0)
        coefficients = np.array(
            [
                interpolate(t[:N_TERMS], f[:N_TERMS], 4 * EPSILON * f.max(axis=0))
                for f in (values, 1 / values)
            ]
        )
        error = _error(coefficients, t, values).max(axis=0)
        points, owner = points_within(self.witnesses, left, np.where(error < 1e-3, right, left))
        at = panel_coordinate(left[owner], right[owner], points)
        np.maximum.at(error, owner, _error(coefficients, at, self.function(points), owner))

        blur = EPSILON * np.abs(x).max(axis=0)
        allowed = self.tolerance + 4 * blur * least_slope(x, values) / least
        # Where a model goes wrong is worth finding exactly; where doubles give out is not.
        is_rough_enough = (not self.is_ordinary) | (is_extreme & (spans["depth"] >= 4))
        is_void = np.where(is_rough_enough, np.isnan(least), np.isnan(values).all(axis=0))
        is_hopeless = is_void | is_narrowest(width, blur)
        return Fits(coefficients, error / allowed, allowed * least, bend(t, values), is_hopeless)


def panel_coordinate(left: Floats, right: Floats, x: Floats) -> Floats:
    """Return t, which runs from -1 to 1 across a panel."""
    return 2 * (x - left) / (right - left) - 1


def lay_panels(approach: Approach, diffusion: Sampled, witnesses: Floats, rungs: Floats) -> Panels:
    """Cover the octaves between `rungs`, which lead to an end, up to the first that fails."""
    outward = approach.outward
    roots = spans_between(rungs[::outward])
    is_ordinary = outward * (roots["left"] - approach.ordinary_limit) <= 0
    frontier, obstacle, worst = np.inf, None, 1.0
    kept, coefficients = [roots[:0]], [np.zeros((2, N_TERMS, 0))]

    def progress(spans: Spans) -> Floats:
        return outward * spans["left" if outward > 0 else "right"]

    # Ordinary states come first: if the way is blocked there, the far octaves cost nothing.
    ordinary_crowd = _ORDINARY_CROWD if diffusion.takes_arrays else _ORDINARY_CROWD // 4
    for ordinary, crowd in ((True, ordinary_crowd), (False, _FAR_CROWD)):
        fitter = _PanelFitter(diffusion, witnesses, ordinary)
        spans = roots[is_ordinary == ordinary]
        while len(spans := spans[progress(spans) < frontier]):
            is_due = _in_nearest_roots(spans, outward)
            waiting, (spans, fits) = spans[~is_due], judge(fitter, spans[is_due])
            is_good, is_open = spans["verdict"] == Verdict.GOOD, spans["verdict"] == Verdict.OPEN
            kept.append(spans[is_good])
            coefficients.append(fits.coefficients[..., is_good])
            worst = fits.error[is_good & ordinary].max(initial=worst)
            is_open[is_open] = ~is_crowded(spans[is_open], np.full(len(roots), crowd))
            if len(failed := spans[~is_good & ~is_open]):
                first = progress(failed).argmin()
                frontier, obstacle = progress(failed)[first], failed[first]
            spans = np.concatenate([halves(spans[is_open]), waiting])
    spans = np.concatenate(kept)
    order = np.argsort(spans["left"])
    order = order[progress(spans[order]) < frontier]
    return Panels(
        spans[order],
        np.concatenate(coefficients, -1)[..., order],
        worst * fitter.tolerance,
        obstacle,
    )


def _in_nearest_roots(spans: Spans, outward: int) -> Mask:
    """Whether each span shares its root with one of the `_BUSIEST` that are nearest the anchor."""
    rank = outward * spans["root"]
    return rank <= np.sort(rank)[:_BUSIEST][-1]


def _error(
    coefficients: Floats, t: Floats, values: Floats, owner: np.ndarray | None = None
) -> Floats:
    """Return the larger relative error of the fits to the diffusion and to its reciprocal."""
    direct, reciprocal = (evaluate(c, t, owner) for c in coefficients)
    return np.maximum(np.abs(direct / values - 1), np.abs(reciprocal * values - 1))
