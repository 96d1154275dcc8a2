"""Transition densities over short times, from the Brownian bridge.

By Girsanov's theorem, with ``A' = b`` and ``phi = (b**2 + b') / 2``, the density from z to y is
the normal one times ``exp(A(y) - A(z)) E[exp(-integral of phi)]``, over a Brownian bridge between
them. The first factors carry the tails. For the last, the bridge is cut into n steps, in each of
which b is held at its middle time and phi has the trapezoid rule. That has an error in even powers
of 1 / n, which Romberg's rule removes.
"""

import functools
import math

import attrs
import numpy as np

from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats, Mask, Rows

_SPACING = 0.75
"""Of the grid, in a step's standard deviations. Sums then equal integrals to 1e-7."""
_REACH = 3.25
"""Of the grid on each side, in roots of the time: 6.5 of the bridge's standard deviations."""
_CELLS_IN_SPACING = 12  # Where a table has narrower cells, a feature may hide between two points.
_MOST_STRAIGHT, _MOST_CURVED = 32, 256
"""Steps, with the grid about a straight line and about the likeliest path."""
_STRONG = 4.0  # A drift that moves a path by so many deviations may pull it off a straight line.
_ROMBERG_ORDERS, _NEWTON_STEPS = 4, 12
_ROWS_AT_ONCE, _POINTS_AT_ONCE = 4096, 2**19
_TAIL = 22.0
"""Minus the log of a standardised density, beyond the quantiles 1e-6 with room to spare."""


def tolerance(log_density: Floats, duration: Floats) -> Floats:
    """Return by how much two estimates of the log of a density in unit coordinates may differ."""
    depth = -(log_density + np.log(duration) / 2)
    return np.where(depth < _TAIL, 5e-7, 1e-4 * np.maximum(depth / 60, 1) ** 2)


def log_bridge_density(unit: UnitProcess, z0: Floats, z: Floats, u0: Floats, u: Floats) -> Floats:
    """Return the log of the density in unit coordinates, or NaN where it is not accurate."""
    found, bridges = np.full(len(z), np.nan), _Bridges(unit, np.array([z0, z]).T, u0, u - u0)
    clear = np.flatnonzero(bridges.finest_cells() > 0)
    for first in range(0, len(clear), _ROWS_AT_ONCE):
        rows = clear[first : first + _ROWS_AT_ONCE]
        found[rows] = _extrapolated(bridges.take(rows), _MOST_STRAIGHT)
        if len(rows := rows[np.isnan(found[rows])]):
            drifts = np.abs(unit.drift(u0[rows], bridges.path[rows])).max(axis=1)
            rows = rows[drifts * np.sqrt(bridges.duration[rows]) > _STRONG]
            found[rows] = _extrapolated(bridges.take(rows), _MOST_CURVED)
    if unit.period.check is not None and np.any(is_found := np.isfinite(found)):
        low, high = bridges.take(is_found).windows()
        unit.require(low.min(), high.max())
    return found


def _extrapolated(bridges: "_Bridges", most_steps: int) -> Floats:
    """Halve the steps until each row agrees with itself, or leaves its grid."""
    found, rows = np.full(len(bridges.path), np.nan), np.arange(len(bridges.path))
    previous: list[Floats] = []
    while len(rows) and (n := bridges.n_steps) <= most_steps:
        if most_steps > _MOST_STRAIGHT and n > 1:
            bridges = bridges.likeliest()
        at_once = max(_POINTS_AT_ONCE // (n * len(_grid(n)[0])), 1)
        parts = (bridges.take(slice(i, i + at_once)) for i in range(0, len(rows), at_once))
        value, spill, is_convex = map(np.concatenate, zip(*map(_Bridges.sum, parts), strict=True))
        current = [value]
        for k, coarse in enumerate(previous[:_ROMBERG_ORDERS], start=1):
            current.append(current[-1] + (current[-1] - coarse) / (4**k - 1))
        allowed = tolerance(current[-1], bridges.duration)
        is_open = spill < allowed
        if n >= 4 and np.any(is_done := is_open & (np.abs(current[-1] - previous[-1]) < allowed)):
            is_done &= bridges.finest_cells() * _CELLS_IN_SPACING > _SPACING / math.sqrt(n)
            # An unlikely path may have a likelier rival far from the grid, unless phi is convex.
            is_sure = is_done & (is_convex | (allowed == tolerance(np.zeros(1), np.ones(1))))
            found[rows[is_sure]] = current[-1][is_sure]
            is_open &= ~is_done
        rows, previous = rows[is_open], [column[is_open] for column in current]
        bridges = bridges.take(is_open).halved()
    return found


@attrs.frozen(eq=False)
class _Bridges:
    unit: UnitProcess
    path: Floats
    """For each row, the centre of the grid at each step's ends."""
    start: Floats
    duration: Floats

    @property
    def n_steps(self) -> int:
        return self.path.shape[1] - 1

    def take(self, rows: Rows) -> "_Bridges":
        return _Bridges(self.unit, self.path[rows], self.start[rows], self.duration[rows])

    def halved(self) -> "_Bridges":
        path = np.repeat(self.path, 2, axis=1)
        return attrs.evolve(self, path=(path[:, 1:] + path[:, :-1]) / 2)

    def windows(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest point of each row's grid."""
        margin = (_REACH + _SPACING) * np.sqrt(self.duration)
        return self.path.min(axis=1) - margin, self.path.max(axis=1) + margin

    def finest_cells(self) -> Floats:
        """Return the narrowest cell in each window, in deviations; 0 for an end or a breakpoint."""
        (low, high), unit, finest = self.windows(), self.unit, np.zeros(len(self.path))
        if np.any(is_inside := (unit.ends[0].z < low) & (high < unit.ends[1].z)):
            windows = [low[is_inside], high[is_inside]]
            span = (low[is_inside].min(), high[is_inside].max())
            edges = np.concatenate([[-np.inf], unit.cells(*span), [np.inf]])
            cells = (edges.searchsorted(windows).T - np.array([1, 0])).ravel().astype(np.intp)
            widths = np.minimum.reduceat(np.append(np.diff(edges), np.inf), cells)[::2]
            before, after = unit.breakpoints(*span).searchsorted(windows)
            finest[is_inside] = np.where(before == after, widths, 0.0)
        return finest / np.sqrt(self.duration)

    def likeliest(self) -> "_Bridges":
        """Move the centres to the mode, by Newton's method."""
        from scipy.linalg import solve_banded  # SciPy takes longer to import than the package.

        bridges, root = self, np.sqrt(self.duration / self.n_steps)[:, None]
        for _ in range(_NEWTON_STEPS):
            logs = np.nan_to_num(bridges._logs(np.array([-0.1, 0.0, 0.1]))[0], posinf=0, neginf=0)
            band = np.full((3, *logs.shape[:2]), -1.0)
            band[1] = 2 + np.maximum(-np.diff(logs, 2)[..., 0] / 0.1**2, 0)
            band[0, :, 0] = band[2, :, -1] = 0
            slopes = (logs[..., 2] - logs[..., 0]) / 0.2
            moves = solve_banded((1, 1), band.reshape(3, -1), slopes.ravel()).reshape(slopes.shape)
            path = self.unit.chart.clip(bridges.path + np.pad(moves * root, ((0, 0), (1, 1))))
            bridges = attrs.evolve(self, path=path)
            if np.abs(moves).max() < 0.05:
                break
        return bridges

    def sum(self) -> tuple[Floats, Floats, Mask]:
        """Return the log of the density, the share of the grid's edge, and if phi is convex."""
        n = self.n_steps
        offsets, kernel, plain_sum = _grid(n)
        (logs, total), centre = self._logs(offsets), len(offsets) // 2
        factors = np.exp(logs - logs[..., centre, None])
        # The second of the two sums leaves out the outer points.
        masses = np.broadcast_to(kernel[centre], (2, len(total), len(offsets)))
        for k in range(n - 1):
            masses = masses * factors[:, k]
            masses[1][:, [0, -1]] = 0
            masses = masses @ kernel
        whole, inside = masses[:, :, centre]
        total += logs[..., centre].sum(axis=1) + np.log(whole / plain_sum)
        # The bridge's own stiffness makes up for this much concavity, twice over.
        is_convex = np.diff(logs, 2).max(axis=(1, 2), initial=0) < (np.pi * _SPACING / n) ** 2 / 2
        return total - np.log(2 * np.pi * self.duration) / 2, 1 - inside / whole, is_convex

    def _logs(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the log of the weight that each inner point adds to the kernel's, and the rest."""
        n, path, unit = self.n_steps, self.path, self.unit
        step = self.duration[:, None, None] / n
        inner = path[:, 1:-1, None] + np.sqrt(step) * offsets
        points = np.column_stack([path[:, 0], inner.reshape(len(path), -1), path[:, -1]])
        terms = unit.terms(points, anchors=path[:, 0])
        weights = unit.weights(self.start[:, None] + step[:, 0] * (np.arange(n) + 0.5))

        def exponents(terms: Floats, steps: slice, way: int) -> Floats:
            """What some steps owe to the points at which they start (-1) or end (+1)."""
            drift, slope, integral = np.einsum("srk,asrkp->arkp", weights[..., steps], terms)
            return way * integral - step * (drift * drift + slope) / 4

        moves = np.diff(path)[..., None] / np.sqrt(step)
        rest = exponents(terms[..., :1, None], slice(1), -1) - (moves**2).sum(1, keepdims=True) / 2
        rest += exponents(terms[..., -1:, None], slice(-1, None), 1)
        terms = terms[..., 1:-1].reshape(*terms.shape[:2], *inner.shape)
        logs = exponents(terms, slice(-1), 1) + exponents(terms, slice(1, None), -1)
        return logs + np.diff(moves, axis=1) * offsets, rest.ravel()


@functools.cache
def _grid(n: int) -> tuple[Floats, Floats, float]:
    """Return the offsets from the straight line, a step's kernel, and the sum with no drift."""
    half = math.ceil(_REACH * math.sqrt(n) / _SPACING)
    offsets = _SPACING * np.arange(-half, half + 1.0)
    kernel = np.exp(-((offsets[:, None] - offsets) ** 2) / 2)
    return offsets, kernel, float(np.linalg.matrix_power(kernel, n)[half, half])
