"""Fit plain cells: the state and the drift of Z as polynomials in z, over spans of x."""

from collections.abc import Callable

import attrs
import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.cells import N_TERMS, UPWARD_SHARE, plain_rows
from stochproc.transforms.tabulation.breaks import NOISIEST
from stochproc.transforms.tabulation.interfaces import Interfaces
from stochproc.transforms.tabulation.polynomials import (
    EPSILON,
    evaluate,
    interpolate,
    least_size,
    least_slope,
    median_slope,
    nodes,
    spread,
    trimmed,
)
from stochproc.transforms.tabulation.refinement import WITNESS_SLACK, Fits, Spans, interior
from stochproc.transforms.tabulation.site import points_within
from stochproc.transforms.tabulation.unit_map import UnitMap

STATE_TOLERANCE = 1e-12
# The kernels square the drift.
LARGEST_DRIFT = 1e140
OVERWHELMING_DRIFT = 1e100
"""Where the drift is this strong, it does not matter just where it becomes too strong."""


@attrs.frozen(eq=False)
class CellFitter:
    """Fits cells within the spans between `root_edges`. `function` gives the drift of Z at x."""

    unit_map: UnitMap
    interfaces: Interfaces
    function: Callable[[Floats], Floats]
    witnesses: Floats
    root_edges: Floats
    tolerance = 2e-12

    def coefficient(self, x: Floats) -> Floats:
        """Return the process's drift. Within a root, the diffusion is smooth."""
        return self.interfaces.drift(x)

    def gap(self, x: Floats) -> Floats:
        """Return the distance within which a state is not told from each of `x`."""
        return self.interfaces.gap(x)

    def fit(self, spans: Spans) -> Fits:
        """Interpolate at points that all but include both edges, so that neighbours meet."""
        left, right = spans["left"], spans["right"]
        low, high, _, is_narrowest = inside = interior(self, spans)
        x = spread(low, high, nodes(N_TERMS))
        z, drift = self.unit_map.forward(np.vstack([left, right, x])), self.function(x)
        is_lost = ~(np.abs(drift) < OVERWHELMING_DRIFT)
        drift[~(np.abs(drift) < LARGEST_DRIFT)] = np.nan
        origin, scale = (z[0] + z[1]) / 2, 2 / (z[1] - z[0])
        z = z[2:]
        t = (z - origin) * scale

        # Rounding x or z moves a sample by this much in z, which no fit can undo. The map sums z
        # across a root, so it is no more precise than the root is long.
        diffusion = (right - left) * scale / 2
        root_width = np.diff(self.root_edges)[spans["root"]]
        blur = EPSILON * (np.abs(z[0]) + np.maximum(np.abs(right), root_width) / diffusion)
        slope = least_slope(nodes(N_TERMS), z, drift)
        # The drift is weighed where it is weakest in the cell, since paths gather there. At a zero
        # its slope sets the scale, and where that vanishes too, the length of the root does.
        size = least_size(nodes(N_TERMS), drift) + np.sqrt(slope) + diffusion / root_width
        # The least slope is 0 at a peak, but rounding still moves the samples beside it.
        beside_peak = 4 * blur * median_slope(nodes(N_TERMS), z, drift)
        beside_peak = np.minimum(beside_peak, NOISIEST * least_size(nodes(N_TERMS), drift))
        allowed = np.array(
            [
                self.tolerance * size + np.maximum(4 * blur * slope, beside_peak),
                STATE_TOLERANCE / 2 * root_width + 4 * blur * diffusion,
            ]
        )
        values = np.array([drift, x - left])
        rounding = 2 * EPSILON * np.abs(values).max(axis=1)
        noise = np.minimum(2 * rounding + blur * np.array([slope, diffusion]), allowed / 4)
        noise[0] = np.where(is_narrowest, allowed[0] / 2, noise[0])
        noise[1] = np.where(
            is_narrowest, np.minimum(4 * blur * diffusion, values[1, 0] / 4), noise[1]
        )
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

        # A span that fails by more than noise can excuse needs no witness.
        points, owner = points_within(self.witnesses, low, np.where(error < 1e4, high, low))
        at = (self.unit_map.forward(points) - origin[owner]) * scale[owner]
        misses = np.abs(evaluate(trimmed(coefficients[0]), at, owner) - self.function(points))
        np.maximum.at(error, owner, misses / (WITNESS_SLACK * allowed[0, owner]))

        is_void = is_lost.all(axis=0) & np.isnan(error) & ~self.unit_map.site.is_home(left, right)
        return Fits(coefficients, error, allowed[0], np.ptp(drift, axis=0) / size, inside, is_void)

    def rows(self, spans: Spans, coefficients: Floats) -> Floats:
        """Return the table's rows for spans that are good."""
        drift, state = coefficients
        left, right = self.unit_map.forward(np.array([spans["left"], spans["right"]]))
        rows = plain_rows(left, right, drift.T, spans["left"], state.T)
        rows[:, UPWARD_SHARE] = self.interfaces.upward_share(spans["left"])
        return rows
