"""Build the periods of a run that depends on time, one after another."""

import copy
import functools
import math

import attrs
import numpy as np

from stochproc.approximation.curves import N_TERMS, Curves, Unresolved, fit, inside
from stochproc.approximation.stretches import Probe, Reading, Search, is_instant
from stochproc.processes.base import Process
from stochproc.processes.builtin import is_built_in
from stochproc.support.arrays import Floats, Mask
from stochproc.timing.coefficients import (
    Coefficients,
    Draft,
    Shorten,
    closed_coefficients,
    is_constant,
)
from stochproc.timing.inputs import Inputs, Level
from stochproc.timing.period import FIRST_WEIGHT, Clock, Period, clock_from, keeps_of
from stochproc.timing.reach import Reach, is_out_of_reach, is_swept_at, probes_of, reach_until
from stochproc.timing.typed import TypedCoefficients, holds
from stochproc.transforms.base import Scope, Transform
from stochproc.transforms.closed import closed_chart
from stochproc.transforms.lamperti import chart_for

# Beyond the age of the universe in any unit in use.
_LONGEST_LIFE = 1e45
# A piece that no polynomial follows, and that is under this share of its period, lies by a pole.
_NARROW_PIECE = 2.0**-26
# Over such a piece, the integral of 1 / t is far more than this, and that of 1 / sqrt(t) far less.
_NOT_INTEGRABLE = 1e-4
# A period stops short of a pole by this share, since paths may all have stopped by then.
_BEFORE_POLE = 2.0**-7
# The work on a period of a typed process, and on its tables, in the units of the search's budget.
_TYPED_PERIOD, _TABLE = 2500.0, 8000.0
_MANY_TABLES = 32
_SHARES_OF_PIECE = (np.arange(16) + 0.618) / 16


class Builder:
    """Each period depends only on the arguments and on the periods before it."""

    def __init__(
        self,
        process: Process,
        transform: Transform | None,
        *,
        t0: float,
        t_end: float,
        lower: Level,
        upper: Level,
        starts: tuple[float, ...],
        dates: Floats,
    ) -> None:
        self.inputs = Inputs(process, lower, upper)
        self._transform, self._t0, self._t_end = transform, t0, t_end
        self._scope = Scope(
            starts,
            -math.inf if callable(lower) else lower,
            math.inf if callable(upper) else upper,
            t_end - t0,
        )
        self.inputs.add_dates(dates, t0, t_end)
        self._search = Search(t0=t0, t_end=t_end, dates=dates, name=" or ".join(self.inputs.names))
        self._typed = TypedCoefficients(self.inputs)
        self._constant: dict[Process | None, tuple[Coefficients, Scope]] = {}
        self._reach: tuple[float, Reach] | None = None

    def __copy__(self) -> "Builder":
        """Return a builder that goes on from here by itself."""
        other = object.__new__(Builder)
        vars(other).update(vars(self), _typed=copy.copy(self._typed))
        return other

    def after(self, previous: Period | None) -> Period:
        """Return the next period, or raise the fault that comes before it."""
        start = self._t0 if previous is None else previous.stop
        # A function is sampled where it may have no value. Each NaN is dealt with by name.
        with np.errstate(all="ignore"):
            if (last := self._closed_period(previous, start)) is not None:
                return last
            edges = self._stretch(previous, start)
            stop = float(edges[-1])
            while True:
                try:
                    return self._charged(edges, start, stop)
                except Shorten as shorten:
                    stop = shorten.args[0]
                except Unresolved:
                    stop = start + (stop - start) / 2
                    if stop - start < (edges[-1] - edges[0]) / 2**10:
                        raise self._search.refusal(start) from None

    def _charged(self, stretch: Floats, start: float, stop: float) -> Period:
        """Build a period, and count the work on it unless it starts at a listed break."""
        n_tables, period = self._typed.n_tables, self._period(stretch, start, stop)
        if self._typed.n_tables and start not in self.inputs.breaks:
            work = _TYPED_PERIOD + _TABLE * (self._typed.n_tables - n_tables)
            # Once it is plain that each period needs tables, the rest are not worth starting on.
            each = work if n_tables >= _MANY_TABLES else _TYPED_PERIOD
            if max(work, each * self._search.n_after(start)) > self._search.budget:
                raise self._search.refusal(start)
            self._search = attrs.evolve(self._search, budget=self._search.budget - work)
        return period

    def _limit(self, start: float) -> float:
        """Return the next listed break, or the end of the run."""
        breaks = self.inputs.breaks
        return min(self._t_end, float(breaks[breaks.searchsorted(start, "right")]))

    def _horizon(self, start: float) -> float:
        return min(self._limit(start), start + self._search.window)

    def _closed_period(self, previous: Period | None, start: float) -> Period | None:
        """Return a last period, which stops every path at once, if the levels have met."""
        at = inside(np.array([start]), start, self._horizon(start))
        self.inputs.check_levels(start, float(at[0]))
        levels = self.inputs.levels(at)
        if not self.inputs.are_closed(levels)[0]:
            return None
        if previous is None:
            lower, upper = self.inputs.given_levels(at)[0]
            raise ValueError(
                f"lower is {lower:.12g} and upper is {upper:.12g} at t0 = {start:.12g}, which "
                "leaves no room in the domain; pass levels with lower below upper."
            )
        lower, upper = levels[0].tolist()
        constant = attrs.evolve(previous, clock=None, curves=None, slices=(), check=None)
        return attrs.evolve(constant, start=start, stop=self._t_end, lower=lower, upper=upper)

    def _stretch(self, previous: Period | None, start: float) -> Floats:
        """Return the edges of the smooth stretch that holds the times just after `start`."""
        limit = self._limit(start)
        if self.inputs.is_stepwise:
            self.inputs.check_process((), start, start)
            return np.array([start, limit])
        while (edges := self._search.stretch_after(start)) is None:
            if previous is not None and math.isinf(limit):
                self._check_endless(previous)
            self._search = self._search.continued(start, limit, self._watch)
        return edges

    def _check_endless(self, previous: Period) -> None:
        """Refuse to go on with a run that has no end, once its paths seem gone for good."""
        now, dates = previous.stop, self._search.dates
        if now - self._t0 > _LONGEST_LIFE or (
            not np.any(dates > now)
            and is_out_of_reach(self.inputs, previous, self._scope.starts, self._t0)
        ):
            raise ValueError(
                f"Some paths are still running at t = {now:.3g}, and a function of time does not "
                "tell whether they will ever stop; pass a finite t_end, or put a level on any end "
                "where they rest."
            )

    def _watch(self, start: float, stop: float) -> tuple[Reading, list[Probe]]:
        inputs, probes = self.inputs, []
        if inputs.is_typed:
            reach = self._reach_until(self._horizon(start))
            probes = probes_of(inputs, reach, start, stop, self._search.dates)
        inputs.check_process(probes, start, float(inside(np.array(start), start, stop)))
        return functools.partial(inputs.read, probes), inputs.probes + probes

    def _reach_until(self, time: float) -> Reach:
        """Return the states in reach. They change seldom, so that equal snapshots look equal."""
        if self._reach is None or self._reach[0] < time:
            time = min(self._t_end, self._t0 + max(16 * (time - self._t0), 1.0))
            self._reach = time, reach_until(self.inputs, self._scope, self._t0, time)
        return self._reach[1]

    def _period(self, stretch: Floats, start: float, stop: float) -> Period:
        edges = np.concatenate([[start], stretch[(start < stretch) & (stretch < stop)], [stop]])
        if self.inputs.is_stepwise or is_instant(start, stop):
            times = np.full(3, start if self.inputs.is_stepwise else start + (stop - start) / 2)
        else:
            within = edges[:-1, None] + np.diff(edges)[:, None] * _SHARES_OF_PIECE
            times = inside(np.concatenate([[start], within.ravel(), [stop]]), start, stop)
        levels = self.inputs.levels(times)
        moves = ~is_constant(levels[1:-1])
        draft = Draft(
            t0=self._t0,
            start=start,
            stop=stop,
            smooth_since=float(stretch[0]),
            times=times,
            scope=self._scope_within(levels, moves),
            moves=moves,
        )
        coefficients = self._coefficients(draft)
        clock = None
        if (speed := coefficients.speed) is not None:
            clock = clock_from(
                lambda e: speed(inside(start + e, start, stop)), edges - start, start
            )
        has_curves = moves.any() or coefficients.weighting is not None
        lower, upper = np.where(moves, np.nan, levels[len(levels) // 2]).tolist()
        return Period(
            start=start,
            stop=stop,
            process=coefficients.process,
            chart=coefficients.chart,
            ends=coefficients.chart.ends,
            keeps=keeps_of(self.inputs.process),
            lower=lower,
            upper=upper,
            clock=clock,
            curves=self._curves(coefficients, clock, edges, draft) if has_curves else None,
            slices=coefficients.slices,
            check=coefficients.check,
        )

    def _scope_within(self, levels: Floats, moves: Mask) -> Scope:
        # The room is for what a level does between the samples.
        room = np.where(moves, np.ptp(levels, axis=0) / 64, 0.0)
        lower, upper = float(levels[:, 0].min() - room[0]), float(levels[:, 1].max() + room[1])
        low, high = self.inputs.domain
        starts = np.unique(np.clip(self._scope.starts, lower, upper))
        return Scope(
            tuple(starts.tolist()),
            lower if lower >= low else -math.inf,
            upper if upper <= high else math.inf,
            self._scope.horizon,
        )

    def _coefficients(self, draft: Draft) -> Coefficients:
        inputs, scope = self.inputs, draft.scope
        if not inputs.is_process_timed:
            return self._constant_coefficients(None, inputs.process, scope)
        if is_built_in(inputs.process):
            snapshot = inputs.built_in_at(draft.middle)
            if all(map(is_constant, inputs.parameters(draft.times).values())):
                return self._constant_coefficients(snapshot, snapshot, scope)
            if chart := closed_chart(snapshot):
                return closed_coefficients(inputs, chart, draft)
        reach = self._reach_until(draft.stop)
        is_between = (scope.lower < reach.states) & (reach.states < scope.upper)
        if draft.moves.any() or 4 * is_between.sum() < len(is_between):
            reach = reach_until(inputs, scope, self._t0, draft.stop)
        else:
            reach = Reach(reach.states[is_between], reach.is_likely[is_between], reach.horizon)
        return self._typed.coefficients(draft, reach)

    def _constant_coefficients(
        self, key: Process | None, process: Process, scope: Scope
    ) -> Coefficients:
        if key not in self._constant or not holds(self._constant[key][1], scope):
            chart = chart_for(process, self._transform, scope)
            self._constant = {
                **self._constant,
                key: (Coefficients(process=process, chart=chart), scope),
            }
        return self._constant[key][0]

    def _curves(
        self, coefficients: Coefficients, clock: Clock | None, edges: Floats, draft: Draft
    ) -> Curves:
        """Fit the levels that move, and any weights, against unit time."""
        start, stop, weighting = float(edges[0]), float(edges[-1]), coefficients.weighting

        def signal(u: Floats) -> Floats:
            times = inside(start + (u if clock is None else clock.to_elapsed(u)), start, stop)
            values = np.where(draft.moves, self.inputs.levels(times), 0.0)
            if weighting is not None:
                values = np.column_stack([values, weighting.signal(times)])
            if not np.isfinite(values).all():
                raise Unresolved
            return values

        elapsed = edges - start
        scales = np.append(np.zeros(FIRST_WEIGHT), () if weighting is None else weighting.scales)
        (unit_edges, terms), is_rough = fit(
            signal,
            elapsed if clock is None else clock.to_unit(elapsed),
            scales=scales,
            origin=start if clock is None else start * clock.speed(elapsed).max(),
        )
        # Beside a pole, a polynomial swings far outside the values that it stands for.
        widths = np.diff(unit_edges)
        is_pole = is_rough & (widths < _NARROW_PIECE * unit_edges[-1])
        if is_pole.any():
            middles = signal((unit_edges[:-1] + widths / 2)[is_pole])[:, :, None]
            terms[is_pole] = middles * np.eye(1, N_TERMS)
        if weighting is not None:
            rows = np.concatenate(terms[:, FIRST_WEIGHT:].transpose(0, 2, 1))
            weights = weighting.linear(rows).reshape(len(terms), N_TERMS, -1).swapaxes(1, 2)
            weights[:, :, 0] += weighting.shift
            if is_pole[0] and np.abs(weights[0]).sum() * widths[0] > _NOT_INTEGRABLE:
                raise self._pole(start)
            if is_rough[0] and is_swept_at(self.inputs, draft.scope, start, stop):
                raise self._pole(start)
            if is_rough[-1] and is_swept_at(self.inputs, draft.scope, stop, start):
                if start > draft.smooth_since:
                    raise self._pole(stop)
                raise Shorten(stop - _BEFORE_POLE * (stop - start))
            terms = np.concatenate([terms[:, :FIRST_WEIGHT], weights], axis=1)
        return Curves(unit_edges, np.ascontiguousarray(terms))

    def _pole(self, time: float) -> ValueError:
        return ValueError(
            f"{' or '.join(self.inputs.names)} has a pole at t = {time:.9g}, which no path can be "
            "followed through. Keep the run clear of that time."
        )
