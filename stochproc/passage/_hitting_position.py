"""The position of a Bessel process that has not hit 1, as polynomials in position and log t.

Times are split into spans, and the positions that matter in a span into panels. A panel holds the
distribution function, integrated from the density. The panel at 0 holds it divided by
``y**dimension``, as a polynomial in ``y**2``, so the lower tail keeps its relative accuracy.
"""

import math

import numpy as np
import scipy  # loads scipy.special on first use
from numpy.polynomial import chebyshev

from stochproc.passage import _chebyshev
from stochproc.passage._killed_bessel import KilledBessel
from stochproc.passage._position_kernels import fill_offsets
from stochproc.passage._roots import Indices
from stochproc.support.arrays import Floats

_TIME_NODES = _chebyshev.nodes(16)
_PLACE_NODES = _chebyshev.nodes(20)
_PANEL_WIDTH = 2.0  # in standard deviations, as is the next
_REACH = 9.5
_MASS_LEFT_OUT = math.exp(-(_REACH**2) / 2)
_SHORTEST_TIME = 1e-300  # 1 / t must not overflow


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
        self._at_edges = _chebyshev.fit((np.vstack([below, total]) / total).T).copy()
        self._series = np.ascontiguousarray(_chebyshev.fit((series / total).T))

    def cdf(self, y: Floats, when: Floats) -> Floats:
        """Return the probability of a position at or below `y`."""
        offset = np.clip(y - self._origin, self._edges[0], self._edges[-1])
        panel = np.searchsorted(self._edges[1:-1], offset)
        fraction = (offset - self._edges[panel]) / self._widths[panel]
        at_zero = (panel == 0) & self._reaches_zero
        x = 2 * np.where(at_zero, fraction**2, fraction) - 1
        cdf = _chebyshev.value(self._series_at(panel, when), x)
        cdf[at_zero] *= fraction[at_zero] ** self._dimension
        return np.where(offset == self._edges[-1], 1.0, np.clip(cdf, 0, 1))

    def ppf(self, u: Floats, when: Floats) -> Floats:
        """Return the `u`-quantile."""
        power, offsets = self._dimension if self._reaches_zero else 0.0, np.empty(len(u))
        scratch = np.empty(len(self._series)), np.empty(self._series.shape[-1])
        fill_offsets(self._edges, self._at_edges, self._series, power, u, when, *scratch, offsets)
        return self._origin + offsets

    def _series_at(self, panel: Indices, when: Floats) -> Floats:
        """Sum over time, which leaves a series in position for each entry."""
        series = np.empty((self._series.shape[-1], when.size))
        for index in np.unique(panel):
            chosen = panel == index
            series[:, chosen] = _chebyshev.value(self._series[:, index, :, None], when[chosen])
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
        integrand = _chebyshev.fit(density) * self._widths[:, None]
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
