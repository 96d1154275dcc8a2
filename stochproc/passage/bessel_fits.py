"""The laws of a Bessel process below 1, as Chebyshev series whose first axis is the degree.

The hitting time's log-odds are fitted in log t. For the position, times are split into spans, and
the positions that matter in a span into panels, which hold the distribution function. The panel at
0 holds it over ``y**dimension``, in ``y**2``, so the lower tail keeps its relative accuracy.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.polynomial import chebyshev

from stochproc.compiled.jit import greater, indices, inlined, kernel
from stochproc.passage.base import newton
from stochproc.passage.bessel_series import KilledBessel
from stochproc.support.arrays import Floats, Indices

_ODDS_NODES = chebyshev.chebpts2(17)
_WIDEST_PIECE = 2.0
_TOLERANCE = 3e-13  # on the last coefficients, relative to the log-odds where those exceed 1
_MAX_HALVINGS = 6
_UNDERFLOW = 760.0  # exp(-760) is 0
_TIME_NODES = chebyshev.chebpts2(16)
_PLACE_NODES = chebyshev.chebpts2(20)
_PANEL_WIDTH = 2.0  # in standard deviations, as is the next
_REACH = 9.5
_MASS_LEFT_OUT = math.exp(-(_REACH**2) / 2)
_SHORTEST_TIME = 1e-300  # 1 / t must not overflow
_TINY = 1e-300
_LOG_UNDERFLOW = math.log(math.ulp(0.0)) - 1
_MOST_NEWTON_STEPS = 100
_LAST_STEP = 1e-8  # A Newton step this short leaves an error of the order of its square.


class HittingOdds:
    """Covers every time at which neither tail underflows."""

    def __init__(self, process: KilledBessel) -> None:
        # By Gaussian concentration, the process has not risen further than this many sqrt(t).
        reach = math.sqrt(process.dimension) + math.sqrt(2 * _UNDERFLOW)
        first = 2 * math.log(process.gap / reach)
        last = math.log(process.settled_time + _UNDERFLOW / process.decay_rate)
        self._edges, self._series = _fit_pieces(process, first, last)
        self._odds_at_edges = self.at(np.exp(self._edges))[0]

    def at(self, t: Floats) -> tuple[Floats, Floats]:
        """Return ``log(cdf / sf)`` and its derivative in log t."""
        log_t = np.clip(np.log(t), self._edges[0], self._edges[-1])
        piece = np.searchsorted(self._edges[1:-1], log_t)
        left, half_width = self._extent(piece)
        odds, slope = _sum_and_slope(
            self._series.take(piece, axis=1), (log_t - left) / half_width - 1
        )
        return odds, slope / half_width

    def time_at(self, log_odds: Floats) -> Floats:
        """Return the time at which ``log(cdf / sf)`` takes this value."""
        piece = np.searchsorted(self._odds_at_edges[1:-1], log_odds)

        def excess_and_slope(x: Floats, among: Indices) -> tuple[Floats, Floats]:
            odds, slope = _sum_and_slope(self._series.take(piece[among], axis=1), x)
            return odds - log_odds[among], slope

        low, high = self._odds_at_edges[piece], self._odds_at_edges[piece + 1]
        x = newton(excess_and_slope, 2 * (log_odds - low) / (high - low) - 1, -1, 1, last_step=1e-8)
        left, half_width = self._extent(piece)
        return np.exp(left + half_width * (x + 1))

    def _extent(self, piece: Indices) -> tuple[Floats, Floats]:
        left = self._edges[piece]
        return left, (self._edges[piece + 1] - left) / 2


def _fit_pieces(process: KilledBessel, first: float, last: float) -> tuple[Floats, Floats]:
    """Halve each piece until its series has converged; return the edges and the series."""
    count = math.ceil((last - first) / _WIDEST_PIECE)
    width = (last - first) / count
    lefts = first + width * np.arange(count)
    kept_lefts, kept_series = [], []
    for halvings in range(_MAX_HALVINGS + 1):
        t = np.exp(lefts + width * (_ODDS_NODES[:, None] + 1) / 2)
        odds = process.log_odds(t.ravel()).reshape(t.shape)
        series = _series_through(odds)
        error = np.abs(series[-2:]).max(axis=0) / np.maximum(np.abs(odds).min(axis=0), 1)
        done = (error < _TOLERANCE) | (halvings == _MAX_HALVINGS)
        kept_lefts.append(lefts[done])
        kept_series.append(series[:, done])
        if done.all():
            break
        width /= 2
        lefts = np.concatenate([lefts[~done], lefts[~done] + width])
    lefts = np.concatenate(kept_lefts)
    order = np.argsort(lefts)
    return np.append(lefts[order], last), np.concatenate(kept_series, axis=1).take(order, axis=1)


def locate(process: KilledBessel, t: Floats) -> tuple[Indices, Floats]:
    """Return each time's span, and its place within the span on a scale from -1 to 1."""
    t = np.clip(t, _SHORTEST_TIME, process.settled_time)
    place = np.log2(t) * _spans_per_octave(process)
    span = np.floor(place)
    return span.astype(np.intp), 2 * (place - span) - 1


def _spans_per_octave(process: KilledBessel) -> int:
    """Keep what the drift moves within a span to about one standard deviation."""
    return math.ceil(math.sqrt(process.dimension) / 3)


class PositionLaw:
    """The law at the times of one span. `when` is the place in the span that `locate` gives."""

    def __init__(self, process: KilledBessel, span: int) -> None:
        t = np.exp2((span + (_TIME_NODES + 1) / 2) / _spans_per_octave(process))
        self._dimension = process.dimension
        # Edges are measured from `_origin`: at short times, panels are narrower than the
        # spacing of doubles at the start.
        self._origin, self._edges, feels_level = _panels(process, t[0], t[-1])
        self._reaches_zero = self._origin + self._edges[0] == 0
        self._widths = np.diff(self._edges)
        series = self._integrate(self._density(process, t, feels_level))
        masses = series.sum(axis=0)
        below = np.cumsum(masses, axis=0) - masses
        series[0] += below
        total = masses.sum(axis=0)
        self._at_edges = _series_through((np.vstack([below, total]) / total).T).copy()
        self._series = np.ascontiguousarray(_series_through((series / total).T))

    def cdf(self, y: Floats, when: Floats) -> Floats:
        """Return the probability of a position at or below `y`."""
        offset = np.clip(y - self._origin, self._edges[0], self._edges[-1])
        panel = np.searchsorted(self._edges[1:-1], offset)
        fraction = (offset - self._edges[panel]) / self._widths[panel]
        at_zero = (panel == 0) & self._reaches_zero
        x = 2 * np.where(at_zero, fraction**2, fraction) - 1
        cdf = _sum(self._series_at(panel, when), x)
        cdf[at_zero] *= fraction[at_zero] ** self._dimension
        return np.where(offset == self._edges[-1], 1.0, np.clip(cdf, 0, 1))

    def ppf(self, u: Floats, when: Floats) -> Floats:
        """Return the `u`-quantile."""
        power, offsets = self._dimension if self._reaches_zero else 0.0, np.empty(len(u))
        scratch = np.empty(len(self._series)), np.empty(self._series.shape[-1])
        _fill_offsets(self._edges, self._at_edges, self._series, power, u, when, *scratch, offsets)
        return self._origin + offsets

    def _series_at(self, panel: Indices, when: Floats) -> Floats:
        """Sum over time, which leaves a series in position for each entry."""
        series = np.empty((self._series.shape[-1], when.size))
        for index in np.unique(panel):
            chosen = panel == index
            series[:, chosen] = _sum(self._series[:, index, :, None], when[chosen])
        return series

    def _density(self, process: KilledBessel, t: Floats, feels_level: bool) -> Floats:
        """Return a multiple of the density, with the axes node, panel and time."""
        offset = self._edges[:-1] + self._widths * (_PLACE_NODES[:, None] + 1) / 2
        weighted_at = self._origin + offset
        if self._reaches_zero:
            offset[:, 0] = self._widths[0] * np.sqrt((_PLACE_NODES + 1) / 2)
            weighted_at[:, 0] = self._widths[0]
        density = (process.killed_density if feels_level else process.free_density)(
            (self._origin + offset).ravel(),
            (self._origin - process.start + offset).ravel(),
            (self._dimension - 1) * np.log(weighted_at).ravel(),
            t,
        )
        return density.reshape(*offset.shape, t.size)

    def _integrate(self, density: Floats) -> Floats:
        """Return the series of the mass from each panel's left edge."""
        integrand = _series_through(density) * self._widths[:, None]
        series = np.asarray(chebyshev.chebint(integrand, lbnd=-1, scl=0.5), dtype=np.float64)
        if self._reaches_zero:
            series[:-1, 0], series[-1, 0] = _integrate_at_zero(integrand[:, 0], self._dimension), 0
        return series


def _panels(process: KilledBessel, first: float, last: float) -> tuple[float, Floats, bool]:
    """Return an origin, edges measured from it, and whether the process can have reached 1."""
    dimension, start = process.dimension, process.start
    # Survival stops the spreading at about the mean hitting time from 0.
    spreading = min(first, 1 / dimension)
    width = _PANEL_WIDTH * math.sqrt(spreading)
    floor_from_zero = math.sqrt(
        2 * spreading * scipy.special.gammaincinv(dimension / 2, _MASS_LEFT_OUT)
    )
    spread = _REACH * math.sqrt(last)
    drift = dimension * last / (math.sqrt(start**2 + dimension * last) + start)
    fall, rise = min(spread, start - floor_from_zero), min(spread + drift, process.gap)
    origin, lowest, highest = start, -fall, rise
    if start - fall < width:
        origin, lowest, highest = 0.0, 0.0, start + rise
    edges = np.linspace(lowest, highest, math.ceil((highest - lowest) / width) + 1)
    feels_level = rise == process.gap
    # A strong drift presses the survivors into a layer under the level.
    while feels_level and (edges[-1] - edges[-2]) * dimension > 8:
        edges = np.insert(edges, -1, (edges[-1] + edges[-2]) / 2)
    return origin, edges, feels_level


def _integrate_at_zero(series: Floats, dimension: float) -> Floats:
    """Given g, find h with ``r**d h(x)`` the integral of ``r**(d - 1) g(x)``, for x = 2 r**2 - 1.

    Differentiating gives ``d h + 2 (1 + x) h' = g``, which is triangular in the coefficients.
    """
    size = len(series)
    operator = dimension * np.eye(size)
    for degree in range(1, size):
        derivative = chebyshev.chebder(np.eye(degree + 1)[degree])
        operator[: degree + 1, degree] += chebyshev.chebmul([2, 2], derivative)
    solution = np.zeros_like(series)
    for row in reversed(range(size)):
        known = (operator[row, :, None] * solution).sum(axis=0)
        solution[row] = (series[row] - known) / operator[row, row]
    return solution


@kernel
def _fill_offsets(
    edges: Floats,
    at_edges: Floats,
    table: Floats,
    power: float,
    u: Floats,
    when: Floats,
    basis: Floats,
    series: Floats,
    out: Floats,
) -> None:
    """Find quantiles, measured as `edges` are. `basis` and `series` are scratch.

    The cdf in the first panel has the factor ``fraction**power``, unless `power` is 0.
    """
    for i in indices(len(u)):
        basis[0], basis[1] = 1.0, when[i]
        for degree in range(2, len(basis)):
            basis[degree] = 2 * when[i] * basis[degree - 1] - basis[degree - 2]
        panel, beyond, below, above = 0, len(edges) - 1, 0.0, 1.0
        while beyond - panel > 1:
            middle, mass = (panel + beyond) // 2, 0.0
            for degree in indices(len(basis)):
                mass += basis[degree] * at_edges[degree, middle]
            if mass < u[i]:
                panel, below = middle, mass
            else:
                beyond, above = middle, mass
        series[:] = 0.0
        for degree in range(len(basis) - 1, -1, -1):
            for term in indices(len(series)):
                series[term] += basis[degree] * table[degree, panel, term]
        share = min(max((u[i] - below) / greater(above - below, _TINY), 0.01), 0.99)
        fraction = _solve(series, u[i], power if panel == 0 else 0.0, share)
        out[i] = edges[panel] + (edges[panel + 1] - edges[panel]) * fraction


@inlined
def _solve(series: Floats, u: float, power: float, guess: float) -> float:
    """Find the fraction r of the panel by Newton's method, halving if a step leaves the bracket.

    With a power, solve ``r**power h(2 r**2 - 1) = u`` for log r, in which it is nearly straight.
    """
    x, low, high, log_u = 2 * guess - 1, -1.0, 1.0, 0.0
    if power:
        low, high, log_u = _LOG_UNDERFLOW, 0.0, math.log(u)
        x = (log_u - math.log(greater(_value_and_slope(series, 1.0)[0], _TINY))) / power
        x = min(max(x, low), high)
    for _ in range(_MOST_NEWTON_STEPS):
        square = math.exp(2 * x) if power else 0.0
        value, slope = _value_and_slope(series, 2 * square - 1 if power else x)
        excess = value - u
        if power:
            value = greater(value, _TINY)
            excess, slope = power * x + math.log(value) - log_u, power + 4 * square * slope / value
        low, high = x if excess <= 0 else low, x if excess >= 0 else high
        before, x = x, x - excess / slope
        is_inside = low <= x <= high
        x = x if is_inside else (low + high) / 2
        if abs(x - before) <= (_LAST_STEP if is_inside else _LAST_STEP**2):
            break
    return math.exp(x) if power else (x + 1) / 2


@inlined
def _value_and_slope(series: Floats, x: float) -> tuple[float, float]:
    """Sum a Chebyshev series and its derivative, by Clenshaw's recurrence."""
    current = last = slope = last_slope = 0.0
    for degree in range(len(series) - 1, 0, -1):
        slope, last_slope = (2 * current - last_slope) + 2 * x * slope, slope
        current, last = (series[degree] - last) + 2 * x * current, current
    return series[0] + x * current - last, current + x * slope - last_slope


def _series_through(values: Floats) -> Floats:
    """Return the Chebyshev series through `values`, whose first axis runs over the nodes."""
    count = len(values)
    mirrored = np.concatenate([values[::-1], values[1:-1]])
    coefficients = np.fft.rfft(mirrored, axis=0).real / (count - 1)
    coefficients[[0, -1]] /= 2
    return coefficients


def _sum(coefficients: Floats | Sequence[Floats], x: Floats) -> Floats:
    """Sum the series by Clenshaw's recurrence, which rounds alike for arrays of any length."""
    twice = 2 * x
    current, last = coefficients[-1], np.zeros_like(x)
    for coefficient in coefficients[-2:0:-1]:
        current, last = coefficient + twice * current - last, current
    return coefficients[0] + x * current - last


def _sum_and_slope(coefficients: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Sum the series and its derivative."""
    twice = 2 * x
    current = last = slope = last_slope = np.zeros_like(x)
    for coefficient in coefficients[:0:-1]:
        slope, last_slope = 2 * current + twice * slope - last_slope, slope
        current, last = coefficient + twice * current - last, current
    return coefficients[0] + x * current - last, current + x * slope - last_slope
