"""Learning a payoff's value f(t, x) from a pilot. A poor f costs time, and never truth.

By least squares, f meets the payoff where the pilot's paths end, and solves the backward equation
at Gauss points, each weighted by what it would add to the variance as a Poisson time. The intervals
that hold most of the error are then cut up.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from stochproc.controls.bounds import Bound
from stochproc.controls.control import Reader
from stochproc.controls.splines import (
    Points,
    Spline,
    axis_on,
    least_squares,
    n_coefficients,
    spline_on,
    sums,
)
from stochproc.functionals.discount import rates_at
from stochproc.steppers.inputs import Numbers, PathInputs, least
from stochproc.support.arrays import Floats, Indices, Mask

# The first edges, as quantiles of the state and of the gap, and as shares of a time that ends.
_QUANTILES = np.array([0.0, 0.02, 0.15, 0.5, 0.85, 0.98, 1.0])
_SHARES = np.array([0.0, 0.4, 0.75, 0.93, 1.0])
_GAUSS = {2: (0.5 + np.array([-0.5, 0.5]) / 3**0.5), 3: 0.5 + np.array([-0.5, 0, 0.5]) * 0.6**0.5}
# A density is read from at least this many Poisson times, and widened by these two shares.
_WINDOW, _BLUR, _EVERYWHERE = 1024, 0.05, 1e-4
# Beyond a level that moves, the equation has this share of its weight, to keep f tame.
_PAST_LEVEL = 0.01
# The equation's misses add to the variance as noise, and about as much again through their sum.
_EQUATION = 2.0


class Ends(NamedTuple):
    """Where some paths ended, and their discounted payoffs in a row for each."""

    points: Points
    paid: Floats


@attrs.frozen(eq=False)
class Problem:
    """What every fit for one call shares."""

    reader: Reader
    bounds: tuple[Bound, Bound]
    inputs: PathInputs
    levels: Callable[[Indices, Floats], list[Numbers]]
    """The lower and the upper level of some paths at some times."""

    def first_edges(self, ends: Points, visits: Points) -> list[Floats]:
        """Return the edges of the state, the gap and the time, for a small spline."""
        x, gap, _ = np.hstack([_coordinates(ends), _coordinates(visits)])
        t0, t_end = least(self.inputs.t0), least(self.inputs.t_end)
        state = _quantiles(x, _QUANTILES)
        state = np.hstack([_beyond(state, self.bounds[0]), state[1:-1], _beyond(state[::-1], self.bounds[1])])
        gap = np.append(_quantiles(gap, np.array([0.3, 0.7, 0.95, 1.0])), [0, 2 * gap.max()])
        last = min(t_end, t0 + 2 * (ends.t.max() - t0))
        time = t0 + (last - t0) * _SHARES
        if np.mean(ends.t == t_end) < 0.1:
            time = np.append(_quantiles(ends.t, np.array([0.2, 0.6, 0.9, 0.99])), [t0, last])
        return [np.unique(state), np.unique(gap) if self.reader.sign else np.zeros(1), np.unique(time)]

    def spline(self, edges: list[Floats]) -> Spline:
        """Return the basis on some edges. It is flat wherever a path may go beyond them."""
        low, high = (b.is_flat or x != b.x for b, x in zip(self.bounds, edges[0][[0, -1]], strict=True))
        axes = map(axis_on, edges, [(low, high), (True, True), (False, False)])
        return spline_on(*axes, self.reader.gauge)

    def fit(self, spline: Spline, ends: Ends, visits: Points, is_wanted: Mask) -> tuple[Floats, list[Floats]]:
        """Return the coefficients for each column, and finer edges for those that are wanted.

        The `visits` are some paths' Poisson times, in order of time.
        """
        grid = self._grid(spline, _masses(spline, visits, ends.points.t))
        # With no discount, a constant in f adds nothing to the control but its rounding.
        paid = ends.paid - (ends.paid.mean(axis=0) if self.inputs.discount is None else 0)
        scale = np.where(is_wanted, paid.std(axis=0), 1.0)
        paid = np.ascontiguousarray(np.where(is_wanted, paid / scale, 0.0))
        coefficients = least_squares(spline, ends.points, paid, grid)
        misses = sums(spline, coefficients, ends.points, len(paid)) - paid
        errors = np.vstack([misses, sums(spline, coefficients, grid, len(grid.t))])
        errors = np.einsum("ij,ij->i", errors, errors)
        places = np.hstack([_coordinates(ends.points), _coordinates(grid)])
        return coefficients * scale[:, None], [_cut(axis.edges, at, errors) for axis, at in zip(spline, places, strict=False)]

    def _grid(self, spline: Spline, masses: Floats) -> Points:
        """Return the Gauss points of cells with these masses."""
        orders = 3, 2 if self.reader.sign else 1, 2
        nodes = [_nodes(axis.edges, n) for axis, n in zip(spline, orders, strict=False)]
        mass = masses * (_EQUATION * least(self.inputs.poisson_rate) / math.prod(orders))
        for k, n in enumerate(orders):
            mass = mass.repeat(n, axis=k)
        lower, upper = self.levels(np.arange(len(nodes[2])), nodes[2])
        at = nodes[0][:, None, None]
        mass = (mass * np.where((lower < at) & (at < upper), 1, _PAST_LEVEL)).ravel()
        x, gap, t = np.array(np.meshgrid(*nodes, indexing="ij")).reshape(3, -1)
        grid = self.reader.points(np.arange(len(t)), t, x, gap, np.sqrt(mass), rates_at(self.inputs.discount, x, t))
        is_sound = np.isfinite(grid.drift + grid.noise + grid.rate)
        for part in grid.weight, grid.drift, grid.noise, grid.rate:
            part[~is_sound] = 0
        return grid


def _masses(spline: Spline, visits: Points, lasts: Floats) -> Floats:
    """Return the time that paths which end at `lasts` spend in each cell, times its squared weight."""
    (x, gap, t), times = _coordinates(visits), spline.time.edges
    shape = len(spline.state.pieces), max(len(spline.gap.pieces), 1)
    cells = _interval(spline.state.edges, x) * shape[1] + _interval(spline.gap.edges, gap)
    squares, firsts = visits.weight**2, t.searchsorted(times)
    masses = np.empty((*shape, len(times) - 1))
    for k in range(len(times) - 1):
        more = max(_WINDOW - (firsts[k + 1] - firsts[k]), 0) // 2
        near = slice(max(firsts[k] - more, 0), firsts[k + 1] + more)
        found = np.bincount(cells[near], squares[near], math.prod(shape)).reshape(shape)
        masses[..., k] = found / len(cells[near])
    for along in masses, masses.swapaxes(0, 1):
        spread = _BLUR * along
        along[1:] += spread[:-1]
        along[:-1] += spread[1:]
    masses += _EVERYWHERE * masses.mean(axis=(0, 1))
    lived = np.diff([np.minimum(lasts, time).sum() for time in times]) + np.diff(times) / 2
    return masses * lived


def fit_cost(spline: Spline, n_paths: int, n_columns: int) -> float:
    """Return about how many baseline steps a fit takes."""
    n, n_terms = n_coefficients(spline), len(spline.offsets)
    return n * spline.offsets[-1] ** 2 / 8 + (n_paths + 6 * n) * n_terms * (n_terms / 2 + 2 * n_columns)


def _coordinates(points: Points) -> tuple[Floats, Floats, Floats]:
    return points.x, points.gap, points.t


def _quantiles(values: Floats, levels: Floats) -> Floats:
    return np.sort(values)[(levels * (len(values) - 1)).astype(np.intp)]


def _beyond(quantiles: Floats, bound: Bound) -> Floats:
    """Return the outer edges on the side of the first quantile: its bound, or well beyond it."""
    outer = quantiles[0] + (quantiles[0] - quantiles[2]) * np.array([0, 0.5, 2])
    if abs(outer[-1] - quantiles[0]) < abs(bound.x - quantiles[0]):
        return outer
    return np.array([bound.x if bound.is_closed else bound.x + (quantiles[0] - bound.x) / 4])


def _nodes(edges: Floats, n: int) -> Floats:
    return (edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS[n]).ravel() if n > 1 else edges


def _interval(edges: Floats, at: Floats) -> Indices:
    return edges[1:-1].searchsorted(at)


def _cut(edges: Floats, at: Floats, errors: Floats) -> Floats:
    """Cut up the intervals that hold more than their share of the errors at some places."""
    if len(edges) < 2:
        return edges
    held = np.bincount(_interval(edges, at), errors, len(edges) - 1)
    counts = np.clip(np.sqrt(held / held.mean()) + 1.0, 1, 3).astype(np.intp)
    cuts = (np.linspace(a, b, n + 1) for a, b, n in zip(edges, edges[1:], counts, strict=False) if n > 1)
    return np.unique(np.concatenate([edges, *cuts]))
