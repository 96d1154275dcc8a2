"""Learning a payoff's value f(t, x) from a pilot. A poor f costs time, and never truth.

By least squares, f meets the payoff where the pilot's paths end, and solves the backward equation
at Gauss points, each weighted by what it would add to the variance as a Poisson time. The intervals
that hold most of the error are then cut up. Edges come as a list: the state's, the gap's, time's.
"""

import itertools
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

# The first edges: quantiles of the state, the gap and the last time, and shares of a fixed horizon.
_STATES, _GAPS, _LIVES = (
    (0, 0.02, 0.15, 0.5, 0.85, 0.98, 1),
    (0.3, 0.7, 0.95, 1),
    (0.2, 0.6, 0.9, 0.99),
)
_SHARES = np.array([0.0, 0.4, 0.75, 0.93, 1.0])
# The narrowest intervals, at first and at last, as shares of a range. Thinner ones lose digits.
_FEWEST_SEEN = 8
_NARROW, _NARROWEST = 1e-3, 2e-5
# Three edges this close let f have a kink in time, as it does where a period ends.
_KINK, _MOST_KINKS = 1e-4 * np.array([-1, 0, 1]), 6
_GAUSS = {2: 0.5 + np.array([-0.5, 0.5]) / 3**0.5, 3: 0.5 + np.array([-0.5, 0, 0.5]) * 0.6**0.5}
# A density is read from at least so many Poisson times. Wherever it is too low f is wild, so these
# shares of it are spread: over the first spline's cells, to the next cells, and everywhere.
_WINDOW, _EVEN, _BLUR, _EVERYWHERE = 1024, 0.3, 0.05, 1e-4
# Beyond a level that moves, the equation has this share of its weight.
_PAST_LEVEL = 0.01
# The equation's misses add to the variance as noise, and about as much again through their sum.
_EQUATION = 2.0


class Ends(NamedTuple):
    """Where some paths ended, and their discounted payoffs in a row for each."""

    points: Points
    paid: Floats


class Fitted(NamedTuple):
    """A spline's coefficients, in a row for each column of the payoff."""

    coefficients: Floats
    noise: Floats
    """The variance that Poisson times add, by quadrature. That sees cells which no pilot does."""
    finer: list[Floats]
    """The edges to try next."""


def first_edges(
    bounds: tuple[Bound, Bound],
    ends: Points,
    visits: Points,
    inputs: PathInputs,
    breaks: Floats,
) -> list[Floats]:
    """Return the edges of a small spline, from a pilot's ends and Poisson times."""
    x, gap, _ = np.hstack([_coordinates(ends), _coordinates(visits)])
    state, t0, t_end = _quantiles(x, _STATES), least(inputs.t0), least(inputs.t_end)
    below, above = np.maximum([state[2] - state[0], state[-1] - state[-3]], x.std())
    outer = _beyond(state[0], -below, bounds[0]), _beyond(state[-1], above, bounds[1])
    state = np.hstack([*outer, state[1:-1]])
    last = min(t_end, t0 + 2 * (ends.t.max() - t0))
    time = t0 + (last - t0) * _SHARES
    if np.mean(ends.t == t_end) < 0.1:
        time = np.append(_quantiles(ends.t, _LIVES), [t0, last])
    time = _thinned(time, last - t0)
    kinks = np.add.outer(breaks if len(breaks) <= _MOST_KINKS else [], (last - t0) * _KINK)
    time = np.union1d(time, kinks[(t0 < kinks) & (kinks < last)])
    gaps = np.append(_quantiles(gap, _GAPS), [0, 2 * gap.max()])
    return [_thinned(state, 10 * x.std()), _thinned(gaps, 10 * gap.std()), time]


@attrs.frozen(eq=False)
class Problem:
    """What every fit for one call shares."""

    reader: Reader
    bounds: tuple[Bound, Bound]
    inputs: PathInputs
    levels: Callable[[Indices, Floats], list[Numbers]]
    """The lower and the upper level of some paths at some times."""
    first: list[Floats]
    """The first edges."""
    breaks: Floats
    """Where a coefficient jumps in time. The quadrature must not step over a short pulse."""

    def spline(self, edges: list[Floats]) -> Spline:
        """Return the basis on some edges. It is flat wherever a path may go beyond them."""
        outer = zip(self.bounds, edges[0][[0, -1]], strict=True)
        low, high = (bound.is_flat or x != bound.x for bound, x in outer)
        state, gap, time = map(axis_on, edges, [(low, high), (True, True), (False, False)])
        return spline_on(state, gap, time, self.reader.gauge)

    def fit(self, spline: Spline, ends: Ends, visits: Points, is_wanted: Mask) -> Fitted:
        """Fit the columns that are wanted. The `visits` are Poisson times, in order of time."""
        edges = [axis.edges for axis in spline[:3]]
        cells = [*edges[:2], np.union1d(edges[2], self.breaks[self.breaks < edges[2][-1]])]
        # On an absorbing end f has an equation of its own, which the visits there stand for.
        rests, n_visitors = visits.noise == 0, visits.rows.max() + 1
        resting = visits._replace(
            weight=visits.weight * math.sqrt(_EQUATION * len(ends.paid) / n_visitors)
        )
        moving = visits._replace(weight=np.where(rests, 0.0, visits.weight))
        grid = self._grid(cells, self._masses(cells, moving, ends.points.t))
        _, *joined = (np.append(a, b[rests]) for a, b in zip(grid[:-1], resting[:-1], strict=True))
        grid = Points._make([np.arange(len(joined[0])), *joined, 1.0])
        # With no discount, a constant in f adds nothing to the control but its rounding.
        paid = ends.paid - (ends.paid.mean(axis=0) if self.inputs.discount is None else 0)
        scale = np.where(is_wanted, paid.std(axis=0), 1.0)
        paid = np.ascontiguousarray(np.where(is_wanted, paid / scale, 0.0))
        coefficients = least_squares(spline, ends.points, paid, grid)
        at_ends = (sums(spline, coefficients, ends.points, len(paid)) - paid) ** 2
        at_grid = sums(spline, coefficients, grid, len(grid.t)) ** 2
        errors = np.append(at_ends.sum(axis=1), at_grid.sum(axis=1))
        places = np.hstack([_coordinates(ends.points), _coordinates(grid)])
        noise = at_grid.sum(axis=0) * scale**2 / (_EQUATION * len(paid))
        seen = np.hstack([_coordinates(ends.points), np.array(_coordinates(visits))[:, ::4]])
        finer = [_cut(*axis, errors) for axis in zip(edges, seen, places, strict=True)]
        return Fitted(coefficients * scale[:, None], noise, finer)

    def _masses(self, edges: list[Floats], visits: Points, lasts: Floats) -> Floats:
        """Return the sum of squared weights that Poisson times would have in each cell.

        That is for paths that end at the times `lasts`.
        """
        masses, even = _shares(edges, visits), _shares([*self.first[:2], edges[2]], visits)
        for k in range(2 if self.reader.sign else 1):
            within = _interval(self.first[k], edges[k][1:])
            shares = np.diff(edges[k]) / np.diff(self.first[k])[within]
            even = even.take(within, axis=k) * shares.reshape(-1, *[1] * (2 - k))
        masses = (1 - _EVEN) * masses + _EVEN * even
        for along in masses, masses.swapaxes(0, 1):
            spread = _BLUR * along
            along[1:] += spread[:-1]
            along[:-1] += spread[1:]
        masses += _EVERYWHERE * masses.mean(axis=(0, 1))
        lived = np.diff([np.minimum(lasts, time).sum() + time / 2 for time in edges[2]])
        return np.asarray(masses * lived * least(self.inputs.poisson_rate))

    def _grid(self, edges: list[Floats], masses: Floats) -> Points:
        """Return the Gauss points of cells with these masses."""
        orders = 3, 2 if self.reader.sign else 1, 2
        nodes = list(map(_nodes, edges, orders))
        for k, order in enumerate(orders):
            masses = masses.repeat(order, axis=k) / order
        lower, upper = self.levels(np.arange(len(nodes[2])), nodes[2])
        is_within = (lower < nodes[0][:, None, None]) & (nodes[0][:, None, None] < upper)
        weights = np.sqrt(_EQUATION * masses * np.where(is_within, 1, _PAST_LEVEL)).ravel()
        x, gap, t = np.array(np.meshgrid(*nodes, indexing="ij")).reshape(3, -1)
        rates = rates_at(self.inputs.discount, x, t)
        grid = self.reader.points(np.arange(len(t)), t, x, gap, weights, rates)
        is_faulty = ~np.isfinite(grid.drift + grid.noise + grid.rate)  # No path need go there.
        for part in grid.weight, grid.drift, grid.noise, grid.rate:
            part[is_faulty] = 0
        return grid


def fit_cost(spline: Spline, n_paths: int, n_columns: int) -> float:
    """Return about how many baseline steps a fit takes."""
    n, n_terms = n_coefficients(spline), len(spline.offsets)
    squares = (n_paths + 6 * n) * n_terms * (n_terms / 3 + 2 * n_columns)
    return float(squares + n * spline.offsets[-1] * (spline.offsets[-1] / 16 + n_columns))


def _shares(edges: list[Floats], visits: Points) -> Floats:
    """Share out the mean squared weight of each interval of time among its cells."""
    shape = len(edges[0]) - 1, max(len(edges[1]) - 1, 1)
    cells = _interval(edges[0], visits.x) * shape[1] + _interval(edges[1], visits.gap)
    squares, firsts, shares = visits.weight**2, visits.t.searchsorted(edges[2]), []
    for first, stop in itertools.pairwise(firsts):
        more = max(_WINDOW - (stop - first), 0) // 2
        near = slice(max(first - more, 0), stop + more)
        shares.append(np.bincount(cells[near], squares[near], math.prod(shape)) / len(cells[near]))
    return np.transpose(shares).reshape(*shape, -1)


def _coordinates(points: Points) -> tuple[Floats, Floats, Floats]:
    return points.x, points.gap, points.t


def _quantiles(values: Floats, levels: tuple[float, ...]) -> Floats:
    return np.sort(values)[np.multiply(levels, len(values) - 1).astype(np.intp)]


def _beyond(last: float, spread: float, bound: Bound) -> list[float]:
    """Return the outer edges on one side of a pilot's states: the bound, or well beyond them."""
    if 2.5 * abs(spread) < abs(bound.x - last):
        return [last, last + spread / 2, last + 2 * spread]
    return [bound.x if bound.is_closed else bound.x + (last - bound.x) / 4]


def _thinned(edges: Floats, scale: float) -> Floats:
    """Sort some edges, and drop the inner ones that would make too narrow an interval."""
    edges = np.unique(edges)
    is_kept = np.minimum(np.diff(edges, prepend=-math.inf), edges[-1] - edges) > _NARROW * scale
    is_kept[[0, -1]] = True
    return edges[is_kept]


def _nodes(edges: Floats, n: int) -> Floats:
    return (edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS[n]).ravel() if n > 1 else edges


def _interval(edges: Floats, at: Floats) -> Indices:
    return edges[1:-1].searchsorted(at)


def _cut(edges: Floats, seen: Floats, at: Floats, errors: Floats) -> Floats:
    """Cut up the intervals that hold more than their share of the errors at some places.

    Those in which too few of a pilot's points were `seen` are left whole.
    """
    if len(edges) < 2:
        return edges
    held = np.bincount(_interval(edges, at), errors, len(edges) - 1)
    n_seen = np.bincount(_interval(edges, seen), minlength=len(held))
    most = np.minimum(np.diff(edges) / (_NARROWEST * np.ptp(edges)), n_seen / _FEWEST_SEEN).clip(
        1, 3
    )
    counts = np.fmin(np.sqrt(held / held.mean()) + 1, most).astype(np.intp)
    cuts = (np.linspace(edges[k], edges[k + 1], n + 1) for k, n in enumerate(counts) if n > 1)
    return np.unique(np.concatenate([edges, *cuts]))
