"""Passages between two smooth levels, under a constant diffusion and a drift close to a polynomial.

Most models of decisions are such, and this is twenty times as quick as the general solver. With the
start at 0, ``A' = b`` and ``phi = (b**2 + b') / 2``, write the density as the normal one times
``exp(A) q``. Those factors carry the tails, and leave

    dq/dt = q'' / 2 - (z / t) q' - phi q,

whose solution one polynomial follows. It begins as a series in t, and goes on by backward
differences of order 5 in log t.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from stochproc.approximation.functions import UserFunction
from stochproc.processes.base import Process
from stochproc.support.arrays import Floats

Levels = Callable[[Floats], Floats]
"""From times since the start to a row for each level."""

_MOST_DEGREE, _ORDER, _SERIES_TERMS, _MOST_NODES = 16, 5, 4, 128
_PROBES = np.cos(np.linspace(np.pi, 0, 64 * _MOST_DEGREE + 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_PROBES[::64], _MOST_DEGREE))
_AT_PROBES = chebyshev.chebvander(_PROBES, _MOST_DEGREE)
_EMPTY = 45.0  # Levels that close in have by then left exp(-45) of the paths.


class Smooth(NamedTuple):
    """A process between two states."""

    x: Floats
    drifts: Floats
    """At those states, which are just enough to fix the polynomial."""
    sigma: float


def as_smooth(process: Process, low: float, high: float) -> Smooth | None:
    """Return the coefficients of a process that does not depend on time, if they are so simple."""
    if not process.domain[0] < low < high < process.domain[1]:
        return None
    x = (low + high) / 2 + (high - low) / 2 * _PROBES
    noises = UserFunction.of_state(process.diffusion, "diffusion", warns=False).along(x)
    if not (np.ptp(noises) == 0 and noises[0] > 0):
        return None
    drifts = UserFunction.of_state(process.drift, "drift", warns=False).along(x)
    allowed = 1e-9 * (np.abs(drifts).max() + noises[0] ** 2 / (high - low))
    series = _TO_SERIES @ drifts[::64]
    if not np.abs(_AT_PROBES @ series - drifts).max() < allowed:
        return None
    degree = np.flatnonzero(np.abs(series) > allowed / 100).max(initial=int(np.ptp(drifts) > 0))
    chosen = np.linspace(0, len(x) - 1, degree + 1).round().astype(int)
    return Smooth(x[chosen], drifts[chosen], noises[0])


class Corridor:
    """One model from one start, in unit coordinates."""

    def __init__(self, smooth: Smooth, levels: Levels, x0: float, horizon: float) -> None:
        self._levels = lambda t: (levels(t) - x0) / smooth.sigma
        z = (smooth.x - x0) / smooth.sigma
        size, powers = np.abs(z).max(), np.arange(len(z))
        b = (
            np.linalg.solve((z[:, None] / size) ** powers, smooth.drifts / smooth.sigma)
            / size**powers
        )
        self._potential, self._series = np.append(0.0, b / (powers + 1)), _short_time_series(b)
        self._phi = -self._series[0] * np.arange(1, self._series.shape[1] + 1)
        self._gaps = np.abs(self._levels(np.zeros(1)))
        # These times crowd toward both the start and the horizon, near which the levels may meet.
        odds = np.geomspace(min(self._gaps.min() ** 2 / horizon / 400, 0.01), 100, 400)
        self._t = horizon * 1.01 * odds / (1 + odds)
        self._widths = np.diff(self._levels(self._t), axis=0)[0]
        decays = np.pi**2 / 2 * np.diff(self._t, prepend=0) / np.maximum(self._widths, 0) ** 2
        n_alive = max(np.cumsum(decays).searchsorted(_EMPTY), 2)
        self._t, self._widths = self._t[:n_alive], self._widths[:n_alive]

    def solve(self, effort: float) -> tuple[Floats, Callable[[Floats], Floats]] | None:
        """Return the steps' times, and a function of time with three rows of logs, or None.

        The rows are the flux at the lower level, the chance of no passage, and the upper flux.
        """
        from scipy.interpolate import make_interp_spline  # SciPy takes long to import.

        first = min(self._gaps.min() ** 2 / 55, self._t[-1] / 2) / effort
        # At first q falls to 0 in a layer as thin as t / (2 gap), which sets the number of nodes.
        n_nodes = 2 * math.ceil(
            1.85 * effort**0.15 * math.sqrt(self._gaps.max() * self._gaps.sum() / first)
        )
        if n_nodes > _MOST_NODES or first < 2 * self._t[0]:
            return None
        counts = (
            14
            * effort
            * (np.log(self._t) + np.abs(np.diff(np.log(self._widths), prepend=0)).cumsum())
        )
        # Steps of a set length move smoothly with the parameters, and so does their error.
        marks = np.arange(counts[-1], np.interp(first, self._t, counts) - _ORDER, -1)[::-1]
        t = np.exp(np.interp(marks, counts, np.log(self._t)))
        early = t[0] * np.array([1e-3, 0.25, 0.5, 0.75])
        t = np.append(early, t)
        logs = self._evolve(t, len(early) + _ORDER, n_nodes) - self._leading(t)
        if not np.isfinite(logs).all():
            return None
        spline = make_interp_spline(t, logs.T, check_finite=False)
        slopes = np.diff(logs[:, -2:]) / (t[-1] - t[-2])

        def curves(at: Floats) -> Floats:
            beyond = np.maximum(at - t[-1], 0)
            return spline(at - beyond).T + slopes * beyond + self._leading(at)

        return t[len(early) + _ORDER - 1 :], curves

    def _leading(self, t: Floats) -> Floats:
        lower, upper = -(self._gaps**2) / (2 * t) - 1.5 * np.log(t)
        return np.array([lower, 0 * t, upper])

    def _evolve(self, t: Floats, n_known: int, n_nodes: int) -> Floats:
        """Return the three rows at some times, of which the first take the series."""
        from scipy.linalg import lapack

        y, slope, bend, weights = _collocation(n_nodes)
        levels, later = np.split(self._levels(np.append(t, t[:n_known] * 1.001)), [len(t)], axis=1)
        half = (levels[1] - levels[0])[:, None] / 2
        z = levels[0, :, None] + half * (1 + y)
        phi = polynomial.polyval(z, self._phi)
        # q is held as exp(-decay) r, so that r changes slowly even as the paths run out.
        rates = np.pi**2 / 8 / half[:, 0] ** 2 + phi @ (weights * np.cos(np.pi / 2 * y) ** 2)
        decay = np.cumsum(np.diff(t, prepend=0) * (rates + np.append(rates[0], rates[:-1])) / 2)

        known, r = t[:n_known, None], np.zeros(z.shape)
        at_start = polynomial.polyvander(z[:n_known], self._series.shape[1] - 1) @ self._series.T
        powers = known[..., None] ** np.arange(1, _SERIES_TERMS + 1)
        free = np.exp((at_start * powers).sum(axis=2) + decay[:n_known, None])
        distances = half[:n_known] * np.array([1 + y, 1 - y])[:, None]
        # Each level acts as its tangent would, whose gap at the start is this.
        tangents = np.abs(levels[:, :n_known] * 1001 - later * 1000)
        images = -np.expm1(-2 * tangents[..., None] * distances / known)
        r[:n_known] = free * images[0] * images[1]

        history = np.arange(n_known, len(t))[:, None] - np.arange(_ORDER, -1, -1)
        differences = _backward_differences(np.log(t)[history])
        now = t[n_known:, None]
        h = half[n_known:]
        flow = (np.einsum("kj,kji->ki", differences, z[history]) - z[n_known:]) / h
        # Each equation is divided by the factor of q'', and transposed, as LAPACK wants it.
        scales = -2 * h * h / now
        matrices = np.einsum("kj,ij->kij", -scales * flow[:, 1:-1], slope[1:-1, 1:-1].T.copy())
        matrices += bend[1:-1, 1:-1].T.copy()
        shifts = differences[:, -1] - (differences * decay[history]).sum(axis=1)
        np.einsum("kii->ki", matrices)[...] += scales * (
            shifts[:, None] + now * phi[n_known:, 1:-1]
        )
        inner, memory = r[:, 1:-1], -scales * differences[:, :-1]
        for k, (matrix, recall) in enumerate(zip(matrices, memory, strict=True), start=n_known):
            inner[k] = lapack.dgesv(matrix.T, recall.dot(inner[k - _ORDER : k]), 1, 1)[2]

        fluxes = (r @ slope[[0, -1]].T * [1, -1] / (2 * half)).T
        fluxes[:, :n_known] = (
            free.T[[0, -1]] * tangents / known.T * [images[1, :, 0], images[0, :, -1]]
        )
        logs = polynomial.polyval(z, self._potential) - z * z / (2 * t[:, None])
        logs -= (decay + np.log(2 * np.pi * t) / 2)[:, None]
        top = logs.max(axis=1, keepdims=True)
        survival = top[:, 0] + np.log((np.exp(logs - top) * r * half) @ weights)
        survival[:n_known] = 0
        lower, upper = logs.T[[0, -1]] + np.log(fluxes)
        return np.array([lower, survival, upper])


def _short_time_series(b: Floats) -> Floats:
    """Return a polynomial in z for each power of t, from the first, in log q with no levels."""
    powers = np.arange(6 * len(b))
    series, slopes = np.zeros((2, _SERIES_TERMS, len(powers)))

    def derivative(p: Floats) -> Floats:
        return np.append((p * powers)[1:], 0.0)

    b = np.append(b, np.zeros(5 * len(b)))
    source = -(np.convolve(b, b)[: len(b)] + derivative(b)) / 2
    for n in range(_SERIES_TERMS):
        series[n] = source / (n + 1 + powers)
        slopes[n] = derivative(series[n])
        products = sum(np.convolve(slopes[i], slopes[n - 1 - i])[: len(b)] for i in range(n))
        source = (derivative(slopes[n]) + products) / 2
    return series[:, : np.flatnonzero(series.any(axis=0)).max(initial=0) + 1]


def _backward_differences(x: Floats) -> Floats:
    """Return for each row of points the weights of the derivative at its last."""
    gaps = x[:, :, None] - x[:, None, :] + np.eye(x.shape[1])
    products = gaps.prod(axis=2)
    weights = products[:, -1:] / products / gaps[:, -1]
    weights[:, -1] = -weights[:, :-1].sum(axis=1)
    return weights


@functools.cache
def _collocation(n: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return Chebyshev's nodes, the matrices of two derivatives, and the weights of an integral."""
    y = chebyshev.chebpts2(n)
    series = np.linalg.inv(chebyshev.chebvander(y, n - 1))
    slope, bend = (chebyshev.chebval(y, chebyshev.chebder(series, k)).T for k in (1, 2))
    return (
        y,
        slope.astype(float),
        bend.astype(float),
        np.asarray(chebyshev.chebval(1, chebyshev.chebint(series, lbnd=-1)), float),
    )
