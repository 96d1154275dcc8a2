"""The log-odds of a Bessel hitting time as a piecewise polynomial in log t, and its inverse."""

import math

import numpy as np

from stochproc.passage import _chebyshev
from stochproc.passage._killed_bessel import KilledBessel
from stochproc.passage._roots import Indices, newton
from stochproc.support.arrays import Floats

_NODES = _chebyshev.nodes(17)
_WIDEST_PIECE = 2.0
_TOLERANCE = 3e-13  # on the last coefficients, relative to the log-odds where those exceed 1
_MAX_HALVINGS = 6
_UNDERFLOW = 760.0  # exp(-760) is 0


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
        odds, slope = _chebyshev.value_and_slope(
            self._series.take(piece, axis=1), (log_t - left) / half_width - 1
        )
        return odds, slope / half_width

    def time_at(self, log_odds: Floats) -> Floats:
        """Return the time at which ``log(cdf / sf)`` takes this value."""
        piece = np.searchsorted(self._odds_at_edges[1:-1], log_odds)

        def excess_and_slope(x: Floats, among: Indices) -> tuple[Floats, Floats]:
            odds, slope = _chebyshev.value_and_slope(self._series.take(piece[among], axis=1), x)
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
        t = np.exp(lefts + width * (_NODES[:, None] + 1) / 2)
        odds = process.log_odds(t.ravel()).reshape(t.shape)
        series = _chebyshev.fit(odds)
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
