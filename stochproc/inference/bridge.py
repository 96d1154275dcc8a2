"""Transition densities over short times, from the Brownian bridge.

By Girsanov's theorem, with ``A' = b`` and ``phi = (b**2 + b') / 2``, the density from z to y is
the normal one times ``exp(A(y) - A(z)) E[exp(-integral of phi)]``, over a Brownian bridge between
them. The first factors carry the tails. For the last, the bridge is cut into n steps, in each of
which b is held at its middle time and phi has the trapezoid rule. That has an error in even powers
of 1 / n, which Romberg's rule removes.
"""

import functools
import math

import numpy as np

from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats

_STEP_COUNTS = (1, 2, 4, 8, 16, 32)
_SPACING = 0.75
"""Of the grid, in a step's standard deviations. Sums then equal integrals to 1e-7."""
_REACH = 3.25
"""Of the grid on each side, in roots of the time: 6.5 of the bridge's standard deviations."""
_CELLS_IN_SPACING = 12  # Where a table has narrower cells, a feature may hide between two points.
_ROWS_AT_ONCE = 512


def tolerance(log_density: Floats, duration: Floats) -> Floats:
    """Return by how much two estimates of the log of a density in unit coordinates may differ."""
    depth = -(log_density + np.log(duration) / 2)
    return np.where(depth < 22, 5e-7, 1e-4 * np.maximum(depth / 60, 1) ** 2)


def log_bridge_density(unit: UnitProcess, z0: Floats, z: Floats, u0: Floats, u: Floats) -> Floats:
    """Return the log of the density in unit coordinates, or NaN where it is not accurate."""
    found, root = np.full(len(z), np.nan), np.sqrt(u - u0)
    margin = (_REACH + _SPACING) * root
    low, high = np.minimum(z0, z) - margin, np.maximum(z0, z) + margin
    rows = np.flatnonzero((unit.ends[0].z < low) & (high < unit.ends[1].z))
    if not len(rows):
        return found
    finest = _finest_cells(unit, low[rows], high[rows]) / root[rows]
    is_smooth = finest * _CELLS_IN_SPACING > _SPACING / math.sqrt(_STEP_COUNTS[-1])
    rows, finest = rows[is_smooth], finest[is_smooth]
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        chosen = rows[first : first + _ROWS_AT_ONCE]
        ends = np.array([z0[chosen], z[chosen], u0[chosen], u[chosen]])
        found[chosen] = _extrapolated(unit, ends, finest[first : first + _ROWS_AT_ONCE])
    if unit.period.check is not None and np.any(is_found := np.isfinite(found)):
        unit.require(low[is_found].min(), high[is_found].max())
    return found


def _finest_cells(unit: UnitProcess, low: Floats, high: Floats) -> Floats:
    """Return the width of the narrowest cell in each interval, or 0 if it holds a breakpoint."""
    span = low.min(), high.max()
    edges = np.concatenate([[-np.inf], unit.cells(*span), [np.inf]])
    first, last = edges.searchsorted([low, high]) - 1
    widths = np.append(np.diff(edges), np.inf)
    finest = np.minimum.reduceat(widths, np.column_stack([first, last + 1]).ravel())[::2]
    before, after = unit.breakpoints(*span).searchsorted([low, high])
    return np.where(before == after, finest, 0.0)


def _extrapolated(unit: UnitProcess, ends: Floats, finest: Floats) -> Floats:
    found, rows = np.full(len(finest), np.nan), np.arange(len(finest))
    previous: list[Floats] = []
    for n in _STEP_COUNTS:
        z0, z, u0, u = ends[:, rows]
        value, spill = _log_sum(unit, z0, z, u0, u, n)
        current = [value - (z - z0) ** 2 / (2 * (u - u0)) - np.log(2 * np.pi * (u - u0)) / 2]
        for k, coarse in enumerate(previous, start=1):
            current.append(current[-1] + (current[-1] - coarse) / (4**k - 1))
        allowed = tolerance(current[-1], u - u0)
        is_open = spill < allowed
        if n >= 4:
            is_done = is_open & (np.abs(current[-1] - previous[-1]) < allowed)
            is_done &= finest[rows] * _CELLS_IN_SPACING > _SPACING / math.sqrt(n)
            found[rows[is_done]] = current[-1][is_done]
            is_open &= ~is_done
        rows, previous = rows[is_open], [column[is_open] for column in current]
        if not len(rows):
            break
    return found


def _log_sum(
    unit: UnitProcess, z0: Floats, z: Floats, u0: Floats, u: Floats, n: int
) -> tuple[Floats, Floats]:
    """Return the log of Girsanov's factor in n steps, and the share of the grid's outer points."""
    offsets, kernel, plain_sum = _grid(n)
    step, centre = (u - u0) / n, len(offsets) // 2
    line = z0[:, None] + (z - z0)[:, None] * np.arange(1, n) / n
    inner = line[:, :, None] + np.sqrt(step)[:, None, None] * offsets
    terms = unit.terms(np.column_stack([z0, inner.reshape(len(z), -1), z]), anchors=z0)
    weights = unit.weights(u0[:, None] + step[:, None] * (np.arange(n) + 0.5))

    def exponent(points: slice, k: int, way: int) -> Floats:
        """What step k owes to some points at which it starts (-1) or ends (+1)."""
        drift, slope, integral = np.einsum("sr,asrp->arp", weights[:, :, k], terms[..., points])
        return way * integral - step[:, None] * (drift * drift + slope) / 4

    total = (exponent(slice(1), 0, -1) + exponent(slice(-1, None), n - 1, 1))[:, 0]
    # The second of the two sums leaves out the outer points.
    masses = np.broadcast_to(kernel[centre], (2, len(z), len(offsets)))
    for k in range(1, n):
        points = slice(1 + (k - 1) * len(offsets), 1 + k * len(offsets))
        logs = exponent(points, k - 1, 1) + exponent(points, k, -1)
        masses = masses * np.exp(logs - logs[:, centre, None])
        masses[1][:, [0, -1]] = 0
        masses, total = masses @ kernel, total + logs[:, centre]
    whole, inside = masses[:, :, centre]
    return total + np.log(whole / plain_sum), 1 - inside / whole


@functools.cache
def _grid(n: int) -> tuple[Floats, Floats, float]:
    """Return the offsets from the straight line, a step's kernel, and the sum with no drift."""
    half = math.ceil(_REACH * math.sqrt(n) / _SPACING)
    offsets = _SPACING * np.arange(-half, half + 1.0)
    kernel = np.exp(-((offsets[:, None] - offsets) ** 2) / 2)
    return offsets, kernel, float(np.linalg.matrix_power(kernel, n)[half, half])
