"""Fit plain cells: the state and the drift of Z as polynomials in z, over spans of x."""

from collections.abc import Callable

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.cells import N_TERMS, plain_rows
from stochproc.transforms.tabulation.polynomials import (
    EPSILON,
    bend,
    evaluate,
    interpolate,
    least_size,
    least_slope,
    nodes,
    spread,
)
from stochproc.transforms.tabulation.refinement import Fits, Spans, Verdict, is_narrowest
from stochproc.transforms.tabulation.sampling import points_within
from stochproc.transforms.tabulation.unit_map import UnitMap

STATE_TOLERANCE = 1e-12
# The kernels square the drift.
LARGEST_DRIFT = 1e140


@attrs.frozen(eq=False)
class CellFitter:
    """Fits cells within the spans between `root_edges`. `function` gives the drift of Z at x."""

    unit_map: UnitMap
    function: Callable[[Floats], Floats]
    witnesses: Floats
    root_edges: Floats
    tolerance = 2e-12

    def fit(self, spans: Spans) -> Fits:
        """Interpolate at points that include both edges, so that neighbouring cells meet."""
        left, right = spans["left"], spans["right"]
        x = spread(left, right, nodes(N_TERMS))
        z, drift = self.unit_map.forward(x), self.function(x)
        drift[~(np.abs(drift) < LARGEST_DRIFT)] = np.nan
        origin, scale = (z[1] + z[0]) / 2, 2 / (z[0] - z[1])
        t = (z - origin) * scale

        # Rounding x or z moves a sample by this much in z, which no fit can undo. The map sums z
        # across a root, so it is no more precise than the root is long.
        diffusion = (right - left) * scale / 2
        root_width = np.diff(self.root_edges)[spans["root"]]
        blur = EPSILON * (np.abs(z[0]) + np.maximum(np.abs(right), root_width) / diffusion)
        slope = least_slope(z, drift)
        # The drift is weighed where it is weakest in the cell, since paths gather there. At a zero
        # its slope sets the scale, and where that vanishes too, the length of the root does.
        size = least_size(z, drift) + np.sqrt(slope) + diffusion / root_width
        allowed = np.array(
            [
                self.tolerance * size + 4 * blur * slope,
                STATE_TOLERANCE / 2 * root_width + 4 * blur * diffusion,
            ]
        )
        values = np.array([drift, x - left])
        rounding = 2 * EPSILON * np.abs(values).max(axis=1)
        noise = np.minimum(2 * rounding + blur * np.array([slope, diffusion]), allowed / 4)
        coefficients = np.array(
            [
                interpolate(t[:N_TERMS], f[:N_TERMS], level)
                for f, level in zip(values, noise, strict=True)
            ]
        )
        misfit = np.array(
            [
                np.abs(evaluate(c, t) - f).max(axis=0)
                for c, f in zip(coefficients, values, strict=True)
            ]
        )
        error = (np.maximum(misfit, rounding) / allowed).max(axis=0)

        points, owner = points_within(self.witnesses, left, np.where(error < 1e6, right, left))
        at = (self.unit_map.forward(points) - origin[owner]) * scale[owner]
        misses = np.abs(evaluate(coefficients[0], at, owner) - self.function(points))
        np.maximum.at(error, owner, misses / allowed[0, owner])

        is_nan, is_ordinary = np.isnan(drift), self.unit_map.is_ordinary(left)
        is_void = np.where(is_ordinary, is_nan.all(axis=0), is_nan.any(axis=0))
        is_hopeless = is_void | is_narrowest(z[0] - z[1], blur)
        return Fits(coefficients, error, allowed[0], bend(t, drift), is_hopeless)

    def rows(self, spans: Spans, coefficients: Floats) -> Floats:
        """Return the table's rows for spans that are good, or hold a kink."""
        drift, state = coefficients
        is_kink = spans["verdict"] == Verdict.KINK
        if is_kink.any():
            top, bottom = (self.function(spans[edge][is_kink]) for edge in ("right", "left"))
            drift[:, is_kink] = 0
            drift[:2, is_kink] = (top + bottom) / 2, (top - bottom) / 2
        left, right = self.unit_map.forward(np.array([spans["left"], spans["right"]]))
        return plain_rows(left, right, drift.T, spans["left"], state.T)
