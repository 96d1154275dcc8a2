"""Bounding the rate of jumps over a range of states and times, so that they can be thinned."""

import contextlib
import math

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import Piecewise
from stochproc.approximation.stretches import breaks_of
from stochproc.functionals.integrand import Integrand
from stochproc.processes.jumps import Jumps, rate_function
from stochproc.processes.path_functions import evaluate, of_row, on_rows
from stochproc.processes.per_path import PerPath, at_row
from stochproc.results.intervals import Bounds
from stochproc.steppers.inputs import PathInputs, greatest, in_rows, least
from stochproc.support.arrays import Floats, Indices, every

# A function that takes no enclosures is sampled at so many states and times, with this margin.
_STATES, _TIMES, _MARGIN = np.linspace(0, 1, 33), np.linspace(1e-9, 1 - 1e-9, 5), 1.25
# So are its highest peaks. They are looked for at these distances from the start, in its own size.
_DISTANCES, _MOST_PEAKS = np.geomspace(1e-4, 1e3, 1024), 16
_MOST_WINDOWS = 4096


@attrs.frozen(eq=False)
class Rate:
    """The rate of one kind of jump, on the paths of a batch."""

    jumps: Jumps
    function: UserFunction | None
    takes_enclosures: bool = False
    peaks: Floats = attrs.field(factory=lambda: np.empty(0))
    """States that samples of a wide range would miss."""

    def at(self, rows: Indices, x: Floats, t: Floats, paths: Indices) -> Floats:
        """Return the rates at some points that paths have reached. Messages call those `paths`."""
        if self.function is None:
            return np.broadcast_to(in_rows(self.jumps.rate, rows), len(rows))
        rates = evaluate(self.function, rows, x, t)
        if not every(is_sound := (rates >= 0) & (rates < math.inf)):
            k = int(is_sound.argmin())
            raise ValueError(
                f"The rate of jumps {of_row(self.function, rows[k]).outcome(x[k], t[k])} at x = "
                f"{x[k]:.12g} when t = {t[k]:.12g}, on path {paths[rows[k]]}; make it a finite "
                "number that is at least 0, at every state and time that paths reach."
            )
        return rates

    def bound(self, rows: Indices, x: Bounds, t: Bounds) -> Floats:
        """Bound the size of the rate over some ranges. It is not finite where that fails."""
        if self.function is None:
            return np.broadcast_to(in_rows(self.jumps.rate, rows), len(rows))
        if self.takes_enclosures:
            return _sure_bound(self.function, rows, x, t)
        rates = np.abs(evaluate(self.function, rows, *self.samples(x, t)))
        return _MARGIN * rates.max(axis=(0, 1))

    def samples(self, x: Bounds, t: Bounds) -> tuple[Floats, Floats]:
        """Return states and times across some ranges, with those along the last axis."""
        function = self.function
        states = _STATES if function is not None and function.reads_state else _STATES[:1]
        times = _TIMES if function is not None and function.reads_time else _TIMES[:0]
        moments = t.lower + times[:, None] * (t.upper - t.lower) if len(times) else t.lower[None]
        even = x.lower + states[:, None] * (x.upper - x.lower)
        peaks = np.clip(self.peaks[:, None], x.lower, x.upper)
        return np.concatenate([even, peaks])[:, None], moments[None]


def study_rates(
    inputs: PathInputs, starts: tuple[float, ...], dates: Floats
) -> tuple[list[tuple[bool, Floats]], Floats, float]:
    """Return whether each kind's rate takes enclosures, with its peaks if not; the times that no
    window may span, if it is to be bounded from samples; and a typical total rate."""
    if not inputs.jumps:
        return [], np.empty(0), 0.0
    kinds, breaks, total = [], [np.empty(0)], 0.0
    x, t0, t_end = np.full(2, starts[len(starts) // 2]), least(inputs.t0), greatest(inputs.t_end)
    rows, t = np.zeros(2, np.intp), np.full(2, t0)
    for jumps in inputs.jumps:
        function, takes_enclosures, peaks = rate_function(jumps), False, np.empty(0)
        if function is not None and function.reads_state:
            with contextlib.suppress(Exception):
                _enclosed(
                    function, rows, *(Bounds(p, p, np.nextafter(p, math.inf)) for p in (x, t))
                )
                takes_enclosures = True
        if isinstance(jumps.rate, Piecewise):
            breaks.append(np.array(jumps.rate.breaks))
        elif function is not None and not takes_enclosures:
            if function.reads_time and t_end < math.inf:
                edges = breaks_of(of_row(function, 0), t0, t_end, dates, starts, of_pieces=True)
                if isinstance(jumps.rate, PerPath) and len(edges) > 1:
                    # Other rows may have features like this one's, but at other times.
                    width = max(3 * np.median(np.diff(edges)), (t_end - t0) / _MOST_WINDOWS)
                    edges = np.arange(t0, t_end, width)
                breaks.append(edges)
            if function.reads_state:
                peaks = _peaks(function, x[0], at_row(inputs.process, 0).domain, t0, t_end)
        rate = np.mean(jumps.rate if function is None else evaluate(function, rows, x, t))
        total += float(rate) if 0 < rate < math.inf else 0.0
        kinds.append((takes_enclosures, peaks))
    return kinds, np.unique(np.concatenate(breaks)), total


def _peaks(
    function: UserFunction, start: float, domain: tuple[float, float], t0: float, t_end: float
) -> Floats:
    x = start + max(abs(start), 1.0) * np.concatenate([-_DISTANCES[::-1], _DISTANCES])
    x = x[(domain[0] < x) & (x < domain[1])]
    t = np.array(
        [t0, (t0 + t_end) / 2, t_end] if function.reads_time and t_end < math.inf else [t0]
    )
    rates = np.fmax.reduce(of_row(function, 0).grid(x, t), axis=0)
    found = 1 + np.flatnonzero((rates[1:-1] > rates[:-2]) & (rates[1:-1] >= rates[2:]))
    return x[found[np.argsort(-rates[found])[:_MOST_PEAKS]]]


def _enclosed(function: UserFunction, rows: Indices, x: Bounds, t: Bounds) -> Floats:
    rates = Integrand(function.function, on_rows(function, rows)).bounds(x, t)
    return np.maximum(rates.upper, -rates.lower)


def _sure_bound(function: UserFunction, rows: Indices, x: Bounds, t: Bounds) -> Floats:
    """One range on which the function fails must not spoil the others, so halve to find it."""
    try:
        return _enclosed(function, rows, x, t)
    except Exception:
        if len(rows) == 1:
            return np.array([math.inf])
    halves = slice(len(rows) // 2), slice(len(rows) // 2, None)
    return np.concatenate([_sure_bound(function, rows[k], x.at(k), t.at(k)) for k in halves])
