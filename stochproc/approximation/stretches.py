"""Cut time into stretches in which some functions are smooth, one window after another."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.breaks import jumps, roughest
from stochproc.approximation.curves import TOLERANCE, Fit, Signal, Unresolved, fit, inside, margin
from stochproc.approximation.functions import UserFunction, single_calls
from stochproc.approximation.pulses import pulse_times, steps_inside
from stochproc.approximation.signatures import Formula
from stochproc.support.arrays import Floats, Mask

Reading = Callable[[Floats], tuple[Floats, Mask]]
"""From some times to a row of finite values for each, and a row of flags that tell its kind."""

# The first window of a run with no end, and the longest of any other.
_FIRST_WINDOW, _LONGEST_FIRST_WINDOW = 8.0, 2.0**32
# A window is so many times shorter after one that holds too much, and half that longer otherwise.
_SHRINKAGE, _MOST_SHRINKAGES = 8, 13
# Samples of the time since t0. The dense ones, for functions of arrays, find a day in 50 years.
_N_DENSE, _N_WITNESSES, _FEWEST_WITNESSES = 20_000, 2048, 32
_MOST_DENSE_STATES = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
# Work is counted, not timed, so that a run is refused alike everywhere. A unit is about 1 us.
_BUDGET, _FOR_LISTED_BREAK = 4e6, 2e4
_READ, _SAMPLE, _VALUE, _SINGLE_CALL, _BREAK = 60.0, 0.15, 0.1, 3.0, 400.0
# So many jumps in a crowded window, each by less than this share, are those of rounding.
_MANY_JUMPS, _TINY_JUMP = 32, 2e-5


class Probe(NamedTuple):
    """A function, and the states at which it is watched."""

    function: UserFunction
    states: Floats = np.zeros(1)
    lift: Floats = np.zeros(1)
    """What is added at each state, so that rounding near a zero of the function is no feature."""


class _Change(Exception):
    """The flags at the time in `args` differ from those at the start."""


@attrs.frozen(kw_only=True, eq=False)
class Search:
    """How far the search for breaks has come. A failed attempt leaves it as it was."""

    t0: float
    t_end: float
    dates: Floats
    """Times, in increasing order, at which no pulse may be missed."""
    name: str
    """What messages call the functions."""
    window: float = attrs.field()
    """How far the next attempt looks."""
    stretches: Sequence[Floats] = ()
    """For each stretch, the edges of pieces on which polynomials follow every function."""
    budget: float = _BUDGET

    @window.default
    def _first_window(self) -> float:
        usual = _FIRST_WINDOW if math.isinf(self.t_end) else _LONGEST_FIRST_WINDOW
        return max(usual, 2**20 * math.ulp(self.t0))

    def stretch_after(self, time: float) -> Floats | None:
        """Return the stretch that holds the times just after one, if it has been found."""
        return self.stretches[-count] if (count := self.n_after(time)) else None

    def n_after(self, time: float) -> int:
        """Count the stretches that have been found and stop after a time."""
        return len(self.stretches) - bisect_right(self.stretches, time, key=lambda edges: edges[-1])

    def continued(
        self,
        start: float,
        limit: float,
        watch: Callable[[float, float], tuple[Reading, Sequence[Probe]]],
    ) -> "Search":
        """Search a window from `start`, and no further than the listed break `limit`.

        `watch` gives, for a window, the way to read the functions and a probe of each.
        """
        window, budget = self.window, self.budget
        for attempt in range(_MOST_SHRINKAGES):
            stop = limit if limit - start <= 1.25 * window else start + window
            part = _Window(self, *watch(start, stop), start, stop, budget)
            try:
                stretches = part.stretches()
            except Unresolved:
                window, budget = (stop - start) / _SHRINKAGE, part.budget
                if budget < 0 or is_instant(start, start + window / 2**12):
                    break
                continue
            budget = part.budget - _BREAK * len(stretches)
            if budget < 0 or (attempt and part.is_rounded(stretches)):
                break
            if stretches[-1][-1] == stop < limit:
                window *= _SHRINKAGE / 2
                # The end of a window is no break, so the next one takes up the last stretch.
                stretches = stretches[:-1] or stretches
            budget += _FOR_LISTED_BREAK * (stretches[-1][-1] == limit)
            return attrs.evolve(self, window=window, stretches=stretches, budget=budget)
        raise self.refusal(start)

    def refusal(self, start: float) -> ValueError:
        """Return the error for functions that polynomials do not follow at a sensible cost."""
        sooner = "an earlier" if math.isfinite(self.t_end) else "a finite"
        return ValueError(
            f"{self.name} cannot be followed from t = {start:.12g} on: it is rounded, in single "
            "precision or random, varies too fast, or has many thousands of jumps. Use a smooth "
            "formula in double precision, or a CubicSpline through some of its values. Give real "
            f"steps as a Piecewise, or list them in the process's breaks. Or pass {sooner} t_end."
        )


def breaks_of(
    function: UserFunction | Formula,
    t0: float,
    t_end: float,
    dates: ArrayLike = (),
    states: ArrayLike = (0.0,),
    of_pieces: bool = False,
) -> Floats:
    """Return the times strictly between `t0` and a finite `t_end` of a function's jumps and kinks.

    It is a function of time, or a wrapped one that is watched at a few `states`. The start and the
    end of a time in which it has no finite value count too. With `of_pieces`, so do the edges of
    the pieces on which polynomials follow it.
    """
    if not isinstance(function, UserFunction):
        function = UserFunction.of_time(function, "The function")
    probe = Probe(function, np.asarray(states, dtype=np.float64))

    def read(times: Floats) -> tuple[Floats, Mask]:
        values = probe.function.grid(probe.states, times)
        return np.where(is_finite := np.isfinite(values), values, 0.0), is_finite

    search = Search(t0=t0, t_end=t_end, dates=np.sort(dates), name=function.name)
    stops, start = [], t0
    with np.errstate(all="ignore"):
        while start < t_end:
            search = search.continued(start, t_end, lambda *_: (read, [probe]))
            stops += [t for edges in search.stretches for t in edges[1 if of_pieces else -1 :]]
            start = float(stops[-1])
    return np.array(stops[:-1])


def is_instant(start: float, stop: float) -> bool:
    """Whether a stretch holds too few doubles for anything to be told apart in it."""
    return stop - start <= 4096 * math.ulp(max(abs(start), abs(stop), 1e-280))


class _Window:
    """One attempt to cut a window at its breaks. It counts its work down from `budget`."""

    def __init__(
        self,
        search: Search,
        read: Reading,
        probes: Sequence[Probe],
        start: float,
        stop: float,
        budget: float,
    ) -> None:
        self._reading, self._start, self._stop, self.budget = read, start, stop, budget
        share, self._cost = (stop - start) / (stop - search.t0), _SAMPLE
        dense = self._spread(_even(max(_FEWEST_WITNESSES, int(_N_DENSE * share))))
        dates = search.dates[slice(*search.dates.searchsorted([start, stop + math.ulp(stop)]))]
        # The value on a date itself may be that of one instant, which no path feels.
        suspects = [dates + way * 2 * margin(dates, stop - start) for way in (-1, 1)]
        steps, is_all_seen = [np.empty(0)], True
        coarse = np.concatenate([[start], dense[:: 1 + len(dense) // 512], [stop]])
        for function, states, _ in probes:
            pulses = pulse_times(function, states[:_MOST_DENSE_STATES], dense)
            is_all_seen &= pulses is not None and len(states) <= _MOST_DENSE_STATES
            self._cost += _VALUE * len(states)
            suspects += [] if pulses is None else [pulses]
            steps.append(steps_inside(function, states, inside(coarse, start, stop)))
        self._steps = np.unique(np.concatenate(steps))
        # A step may lead to another kind of value, which the flags must be seen to show.
        after = self._steps + 2 * margin(self._steps, stop - start)
        self._suspects = np.concatenate([*suspects, after])
        count = int(_N_WITNESSES * share) // (4 if is_all_seen else 1)
        self._count = max(_FEWEST_WITNESSES, count)

    def stretches(self) -> list[Floats]:
        """Return the edges of the pieces of each stretch. The last stops where the flags change."""
        while not is_instant(self._start, self._stop):
            first = self._spread(np.zeros(1))
            self._kind = self._read(first)[1]
            try:
                return self._of_one_kind()
            except _Change as change:
                self._stop = self._first_change(float(first[0]), change.args[0])
        return [np.array([self._start, self._stop])]

    def is_rounded(self, stretches: list[Floats]) -> bool:
        """Whether the stretches are very many, and differ only in their last digits."""
        if len(stretches) < _MANY_JUMPS:
            return False
        start, stop = np.array([edges[[0, -1]] for edges in stretches]).T
        early, late = (self._reading(start + (stop - start) * k)[0] for k in (0.1, 0.5))
        steps = np.abs(late - early)[1:] + np.abs(np.diff(late, axis=0))
        shares = steps / (np.abs(late[1:]) + np.finfo(float).tiny)
        return bool(np.median(shares.max(axis=1)) < _TINY_JUMP)

    def _of_one_kind(self) -> list[Floats]:
        window, span = np.array([self._start, self._stop]), self._stop - self._start
        even = _even(self._count)
        # The graded ones serve paths that live for a short while.
        graded = 2.0 ** -(4 + 24 * _even(min(self._count, 200)))
        suspects = self._suspects[inside(self._suspects, *window) == self._suspects]
        times = np.unique(np.append(self._spread(np.append(even, graded)), suspects))
        values = self._signal(times)
        steps = self._steps[inside(self._steps, *window) == self._steps]
        breaks = _tidy(np.append(steps, jumps(self._signal, times, values, 1e3 * TOLERANCE)), span)
        fitted = fit(self._signal, window, breaks=breaks, witnesses=(times, values))
        if len(more := _kinks(self._signal, fitted, np.union1d(window, breaks))):
            breaks = np.union1d(breaks, _tidy(more, span))
            fitted = fit(self._signal, window, breaks=breaks, witnesses=(times, values))
        edges = fitted.curves.edges
        cuts = np.searchsorted(edges, np.union1d(window, breaks))
        return [edges[i : j + 1] for i, j in itertools.pairwise(cuts)]

    def _spread(self, shares: Floats) -> Floats:
        return inside(self._start + (self._stop - self._start) * shares, self._start, self._stop)

    def _read(self, times: Floats) -> tuple[Floats, Mask]:
        self.budget -= _READ + self._cost * len(times)
        if self.budget < 0:
            raise Unresolved
        before, reading = single_calls.n_calls, self._reading(times)
        self.budget -= _SINGLE_CALL * (single_calls.n_calls - before)
        return reading

    def _first_change(self, before: float, after: float) -> float:
        """Close in on a change of the flags, by five bits at each reading."""
        for _ in range(13):
            times = np.linspace(before, after, 33)
            k = np.append((self._read(times[1:-1])[1] != self._kind).any(axis=1), True).argmax()
            before, after = times[k : k + 2]
        return float(_tidy(np.array([after]), after - self._start)[0])

    def _signal(self, times: Floats) -> Floats:
        values, flags = self._read(times)
        if (is_other := flags != self._kind).any():
            raise _Change(times[is_other.any(axis=1)].min())
        return values


def _even(count: int) -> Floats:
    """Return evenly spaced shares of 1, which avoid round numbers."""
    return np.arange(_GOLDEN, count) * (1 / count)


def _kinks(signal: Signal, fitted: Fit, ends: Floats) -> Floats:
    """Return the roughest point in each run of pieces that no polynomial follows."""
    edges, rough = fitted.curves.edges, np.flatnonzero(fitted.is_rough)
    if not len(rough):
        return np.empty(0)
    runs = np.split(rough, np.flatnonzero(np.diff(rough) > 1) + 1)
    piece = np.array([run[np.diff(edges)[run].argmin()] for run in runs])
    left, right = edges[piece], edges[piece + 1]
    gap = margin(right, (ends[-1] - ends[0]) / 8)
    room = (right - left) / 4 + 8 * gap
    is_clear = np.searchsorted(ends, left - 4 * room) == np.searchsorted(ends, right + 4 * room)
    left, right, gap = (left - room)[is_clear], (right + room)[is_clear], gap[is_clear]
    if not len(left):
        return left
    sizes = np.maximum(np.abs(signal(left)), np.abs(signal(right)))
    # In a sum with unrelated weights, the breaks of two columns do not cancel.
    weights = np.sqrt(np.arange(sizes.shape[1]) + _GOLDEN) / np.where(sizes > 0, sizes, np.inf)

    def total(times: Floats) -> Floats:
        flat = times.ravel()
        owner = np.searchsorted(left[1:], flat, "right")
        return np.asarray((signal(flat) * weights[owner]).sum(axis=1).reshape(times.shape))

    place, doubt = roughest(total, left, right, gap)[:2]
    # Rounding ends the search between two of its looks, so one more, in between, gains a digit.
    width = np.fmin(32 * doubt, room[is_clear])
    closer = roughest(total, place - width, place + width, gap).place
    place = np.where(np.isnan(closer), place, closer)
    return place[~np.isnan(place)]


def _tidy(times: Floats, span: float) -> Floats:
    """Round each time that is within half a margin of a short decimal, as users write them."""
    digits = 10 - math.floor(math.log10(max(span, np.abs(times).max(initial=0) / 100)))
    short = np.array([round(time, digits) + 0.0 for time in times.tolist()])
    return np.unique(np.where(np.abs(short - times) <= margin(times, span) / 2, short, times))
