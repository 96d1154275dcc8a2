"""The change of time that takes a period's factor sigma(t) out of the diffusion."""

from collections.abc import Callable

import attrs
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats
from stochproc.timing.curves import N_TERMS, Curves, evaluate
from stochproc.timing.fitting import EPSILON, Unresolved, fit, interpolate

# Tighter than for other curves, as every knot's time passes through them.
_TOLERANCE = 1e-12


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
        return evaluate(self.forward, elapsed, 1)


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

    columns = interpolate(edges, unit_time).coefficients, rates.coefficients
    forward = Curves(edges, np.concatenate(columns, axis=1))

    def elapsed_time(u: Floats) -> Floats:
        piece = np.searchsorted(unit_edges[1:-1], u, "right")
        low, high = edges[piece], np.nextafter(edges[piece + 1], 0)
        elapsed = np.interp(u, unit_edges, edges)
        for _ in range(32):  # Newton's method, within the piece
            step = (evaluate(forward, elapsed) - u) / evaluate(forward, elapsed, 1)
            before, elapsed = elapsed, np.clip(elapsed - step, low, high)
            if np.all(np.abs(elapsed - before) <= 1e-9 * half[piece] + 8 * EPSILON * high):
                break
        return elapsed[:, None]

    return Clock(forward, fit(elapsed_time, unit_edges, tolerance=_TOLERANCE).curves)


def _between(curves: Curves, opposite: Curves, at: ArrayLike) -> Floats:
    """Map times so that each end of the period goes exactly to that end."""
    times, last = np.asarray(at), opposite.edges[-1]
    mapped = np.clip(evaluate(curves, times), 0.0, last)
    return np.where(times <= 0, 0.0, np.where(times >= curves.edges[-1], last, mapped))
