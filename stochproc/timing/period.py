"""A stretch of time in which the coefficients and the levels are smooth, and its clock."""

import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from stochproc.approximation.curves import N_TERMS, Curves, Unresolved, curves_through, fit
from stochproc.approximation.polynomials import EPSILON
from stochproc.processes.base import Process
from stochproc.support.arrays import Floats
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import End

# Tighter than for other curves, as every knot's time passes through them.
_TOLERANCE = 1e-12

LOWER, UPPER, FIRST_WEIGHT = range(3)
"""The columns: the two levels, as states, and then the weight of each slice of the drift."""


@attrs.frozen(eq=False)
class Clock:
    """Unit time u against the time that has elapsed since the period's start."""

    forward: Curves
    """Against elapsed time: u, and then its speed."""
    inverse: Curves
    """Against u: the elapsed time."""

    @property
    def length(self) -> float:
        """The unit time at which the period stops."""
        return float(self.inverse.edges[-1])

    def to_unit(self, elapsed: ArrayLike) -> Floats:
        """Return the unit time at some elapsed times."""
        return _between(self.forward, self.inverse, elapsed)

    def to_elapsed(self, u: ArrayLike) -> Floats:
        """Return the elapsed time at some unit times."""
        return _between(self.inverse, self.forward, u)

    def speed(self, elapsed: ArrayLike) -> Floats:
        """Return du/dt at some elapsed times."""
        return self.forward.at(elapsed, 1)


def clock_from(speed: Callable[[Floats], Floats], edges: Floats, origin: float) -> Clock:
    """Integrate a speed, which is smooth between some `edges` of the time since `origin`."""
    rates = fit(lambda e: speed(e)[:, None], edges, origin=origin).curves
    edges, half = rates.edges, np.diff(rates.edges) / 2
    integrals = polynomial.polyint(rates.coefficients[:, 0].T * half, lbnd=-1)
    unit_edges = np.append(0.0, np.cumsum(integrals.sum(axis=0)))
    if not np.all(np.diff(unit_edges) >= 0):
        raise Unresolved
    integrals[0] += unit_edges[:-1]

    def unit_time(elapsed: Floats) -> Floats:
        piece = np.arange(len(elapsed)) // N_TERMS
        s = (elapsed - edges[piece]) / half[piece] - 1
        return np.asarray(polynomial.polyval(s, integrals[:, piece], tensor=False), float)[:, None]

    columns = curves_through(edges, unit_time).coefficients, rates.coefficients
    forward = Curves(edges, np.concatenate(columns, axis=1))

    def elapsed_time(u: Floats) -> Floats:
        piece = np.searchsorted(unit_edges[1:-1], u, "right")
        low, high = edges[piece], np.nextafter(edges[piece + 1], 0)
        elapsed = np.interp(u, unit_edges, edges)
        for _ in range(32):  # Newton's method, within the piece
            step = (forward.at(elapsed) - u) / forward.at(elapsed, 1)
            before, elapsed = elapsed, np.clip(elapsed - step, low, high)
            if np.all(np.abs(elapsed - before) <= 1e-9 * half[piece] + 8 * EPSILON * high):
                break
        return elapsed[:, None]

    return Clock(forward, fit(elapsed_time, unit_edges, tolerance=_TOLERANCE).curves)


def _between(curves: Curves, opposite: Curves, at: ArrayLike) -> Floats:
    """Map times so that each end of the period goes exactly to that end."""
    times, last = np.asarray(at), opposite.edges[-1]
    mapped = np.clip(curves.at(times), 0.0, last)
    return np.where(times <= 0, 0.0, np.where(times >= curves.edges[-1], last, mapped))


@attrs.frozen(kw_only=True, eq=False)
class Period:
    """In its unit coordinates and its unit time u, the process is ``dZ = b(u, Z) du + dW``."""

    start: float
    stop: float
    process: Process
    """The process, held at one moment of the period."""
    chart: Chart
    """The chart of `process`. It has the drift too, unless `curves` holds weights."""
    ends: tuple[End, End]
    """What holds at each end throughout the period."""
    keeps: tuple[bool, bool]
    """Whether a path on each end stays there for good, rather than for this period."""
    lower: float
    """The level as a state, or NaN if it moves. It is infinite if it is outside the domain."""
    upper: float
    clock: Clock | None = None
    """None if unit time is the time since `start`."""
    curves: Curves | None = None
    """The levels that move, and any weights. With no `slices`, those are of 1 / z, -z and 1."""
    slices: tuple[Chart, ...] = ()
    """Tables whose drifts, each times its weight, add up to b. The first is `chart`."""
    check: Callable[[float, float], None] | None = None

    @property
    def length(self) -> float:
        """How long the period lasts in unit time."""
        return self.stop - self.start if self.clock is None else self.clock.length

    @property
    def has_weights(self) -> bool:
        """Whether the drift changes with unit time."""
        return self.curves is not None and self.curves.coefficients.shape[1] > FIRST_WEIGHT

    def levels(self, elapsed: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper level, as states, at some times since `start`."""
        return self._level(self.lower, LOWER, elapsed), self._level(self.upper, UPPER, elapsed)

    def drift(self, z: ArrayLike, u: ArrayLike) -> Floats:
        """Return the drift in unit coordinates, at points and unit times that broadcast."""
        z, u = np.broadcast_arrays(z, u)
        if self.curves is None or not self.has_weights:
            return np.asarray(self.chart.drift(z))
        terms = enumerate(self.drift_terms(z), FIRST_WEIGHT)
        return np.asarray(sum(self.curves.at(u, column) * term for column, term in terms))

    def drift_terms(self, z: Floats) -> list[Floats]:
        """Return the functions of z of which a drift that varies is a weighted sum."""
        if self.slices:
            return [np.asarray(table.drift(z)) for table in self.slices]
        return [np.divide(1, z, out=np.zeros(z.shape), where=z != 0), -z, np.ones(z.shape)]

    def verify(self, x_lo: float, x_hi: float) -> None:
        """Raise unless the period has the process's own coefficients between two states."""
        if self.check is not None:
            self.check(x_lo, x_hi)

    def _level(self, level: float, column: int, elapsed: Floats) -> Floats:
        if self.curves is None or not math.isnan(level):
            return np.full(np.shape(elapsed), level)
        u = elapsed if self.clock is None else self.clock.to_unit(elapsed)
        # A level moves only inside the domain, but its curve may be rounded to just outside.
        return np.clip(self.curves.at(u, column), self.ends[0].x, self.ends[1].x)


def keeps_of(process: Process) -> tuple[bool, bool]:
    """Return whether each end is declared to absorb, and so keeps its paths for good."""
    lower, upper = process.boundaries
    return lower == "absorbing", upper == "absorbing"
