"""A run's courses: its periods, each made ready for the stepper when a path first gets there."""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from stochproc.approximation.signatures import Formula
from stochproc.functionals.base import Needs
from stochproc.processes.base import Process
from stochproc.processes.per_path import at_row
from stochproc.running import endless
from stochproc.running.arguments import check_starts
from stochproc.running.jumps.rates import study_rates
from stochproc.running.levels import (
    check_resolution,
    levels_at,
    own_unit_levels,
    place,
    sides_of,
    unit_level,
)
from stochproc.running.parts import Parts
from stochproc.running.per_path.drifts import Combination, check_returns, combination
from stochproc.running.per_path.grouping import Unshared, has_closed_form
from stochproc.running.per_path.levels import has_own_curves, widest_piece
from stochproc.steppers.course import Course, unit_times
from stochproc.steppers.inputs import Level, PathInputs, greatest, least, select
from stochproc.support.arrays import Floats, Indices, Sides, some
from stochproc.timing.period import Period
from stochproc.timing.timeline import Timeline
from stochproc.transforms.ends import SIDE_NAMES

_N_TYPICAL, _MOST_SORTED = 16, 4096
_NO_NEEDS = Needs()


class Schedule:
    """The courses depend only on the arguments, so threads and workers each find the same ones.

    Where paths differ, a course spans the times and levels of them all, and is that of a typical
    process. It keeps none of their rows. `needs` is None for a run with a tolerance. `rows` are
    those of the inputs in the call. Typed drifts and moving levels that differ between paths raise
    `Unshared`, if one schedule cannot serve them.
    """

    def __init__(
        self,
        parts: Parts,
        inputs: PathInputs,
        needs: Needs | None,
        rows: Indices | None = None,
    ) -> None:
        self.parts, self.needs, self.has_level = parts, needs, inputs.has_level
        self.own = frozenset(inputs.varying) & {"process", "t0", "t_end", "lower", "upper"}
        self.t0, self.t_end = least(inputs.t0), greatest(inputs.t_end)
        dates = inputs.stops if needs is None else np.concatenate([inputs.stops, needs.stops])
        if len(dates):
            dates = np.unique(dates[(self.t0 < dates) & (dates < self.t_end)])
        self._dates, process = dates, _typical_process(inputs)
        parts.check_run(process, inputs, len(dates) > 0, needs)
        self._moves = callable(inputs.lower), callable(inputs.upper)
        self._has_jumps = bool(inputs.jumps)
        self._innermost = _hull(inputs.lower, 1), _hull(inputs.upper, -1)
        self.pieces = widest_piece(inputs, dates) if has_own_curves(inputs) else None
        self.timeline, self.combination = self._timeline(inputs, process)
        check_starts(self.timeline.period(0).chart, inputs.x0, rows)
        self._courses: tuple[tuple[Course, int], ...] = ((self._course(0, 0, self.t0), 0),)
        check_resolution(self.first, np.ravel(inputs.x0))
        self._shared_start: tuple[float, tuple[Sides, Floats]] | None = None
        if not (self.own or np.ndim(inputs.x0)):
            self.placed(select(inputs, slice(1)))
        self.rate_kinds, self.rate_breaks, self.jump_rate = study_rates(inputs, self.starts, dates)

    def _timeline(
        self, inputs: PathInputs, process: Process
    ) -> tuple[Timeline, Combination | None]:
        """Return the periods that all paths share, and the terms of any drifts of their own."""
        lower, upper = _hull(inputs.lower, -1), _hull(inputs.upper, 1)
        # A start beyond a level may lie where the coefficients are never looked at.
        x0 = inputs.x0 if callable(lower) else np.maximum(inputs.x0, lower)
        self.starts = _typical(np.ravel(x0 if callable(upper) else np.minimum(x0, upper)))
        if self.pieces:
            lower = -math.inf if callable(lower) else lower
            upper = math.inf if callable(upper) else upper

        def timeline_of(process: Process) -> Timeline:
            return Timeline(
                process,
                self.parts.transform,
                t0=self.t0,
                t_end=self.t_end,
                lower=lower,
                upper=upper,
                starts=self.starts,
                dates=self._dates,
            )

        found = None
        if "process" in self.own and not has_closed_form(inputs.process):
            try:
                found = combination(
                    inputs, np.array(self.starts), lambda p: timeline_of(p).period(0)
                )
            except ValueError:  # The row at fault is named when it has a table of its own.
                raise Unshared("process") from None
            if math.isinf(self.t_end) and not (self.pieces or self._has_jumps):
                check_returns(found, lower, upper)
        timeline = timeline_of(process if found is None else found.terms[0])
        for name, end, moves in zip(SIDE_NAMES, timeline.period(0).ends, self._moves, strict=True):
            if self.pieces and moves and math.isfinite(end.z):  # The level may leave the domain.
                raise Unshared(name)
        return timeline, found

    @property
    def first(self) -> Course:
        return self._courses[0][0]

    def __iter__(self) -> Iterator[Course]:
        course, k = self._courses[0]
        yield course
        while course.stop < self.t_end:
            courses, index = self._courses, course.index + 1
            if index >= len(courses):
                k += course.stop == course.period.stop
                # Replaced, not changed, since another thread may be reading or pickling it.
                self._courses = courses = (
                    *courses[:index],
                    (self._course(index, k, course.stop), k),
                )
            course, k = courses[index]
            yield course

    def may_rest_after(self, course: Course) -> bool:
        """Whether a path on an end that keeps it has nothing to do in any later course."""
        may_return = any(self._moves) or self._has_jumps
        return math.isinf(self.t_end) and not may_return and not some(self._dates >= course.stop)

    def placed(self, inputs: PathInputs) -> tuple[Sides, Floats]:
        """Return the level that each start is on or beyond, if any, and its unit coordinate."""
        is_shared = not self.own and "x0" not in inputs.varying
        if is_shared and self._shared_start is not None and self._shared_start[0] == inputs.x0:
            return self._shared_start[1]
        x0 = np.atleast_1d(inputs.x0)
        side = np.zeros(len(x0), np.int8)
        if self.has_level:
            side = sides_of(x0, *levels_at(inputs, np.arange(inputs.n_paths), inputs.t0))
        found = side, place(self.first, x0 if len(x0) == len(side) else x0.repeat(len(side)), side)
        if is_shared and self._shared_start is None:  # A table is slow to invert.
            self._shared_start = float(x0[0]), found
        return found

    @functools.cached_property
    def typical_starts(self) -> Floats:
        """A few starts in unit coordinates, evenly ranked. There are none if all stop at once."""
        if self._shared_start is not None and self.starts == self._shared_start[:1]:
            side, z0 = self._shared_start[1]
            return z0[side == 0]
        x0 = np.array(self.starts)
        sides = sides_of(x0, *self.first.period.levels(np.zeros(1)))
        return place(self.first, x0, sides) if some(sides == 0) else np.empty(0)

    @functools.cached_property
    def first_steps(self) -> float:
        """The steps that a path takes in the first course, by the stepper's estimate."""
        z0 = self.typical_starts
        return self.parts.stepper.expected_steps(self.first, z0) if len(z0) else 1.0

    def cost_advice(self) -> str:
        """Say how to take fewer steps."""
        advice = self.parts.stepper.cost_advice(self.first, self.typical_starts)
        return f"lower the rate of jumps, or {advice}" if self.jump_rate else advice

    def _course(self, index: int, period_index: int, start: float) -> Course:
        period, needs = self.timeline.period(period_index), self.needs or _NO_NEEDS
        if self.combination is not None:
            period = attrs.evolve(
                period, chart=self.combination.charts[0], slices=self.combination.charts
            )
        has_restarts = self._has_jumps or self.pieces is not None
        dates = self._dates[self._dates.searchsorted(start, "right") :]
        stops = dates = dates[: dates.searchsorted(period.stop)]
        stop, horizon = period.stop, period.length
        if math.isinf(stop) and len(dates):  # No path may be let go before its last stop.
            stop, horizon = float(dates[-1]), float(dates[-1]) - start
        if len(dates):  # The course's clock may round some onto each other, or onto its ends.
            stops, first = np.unique(unit_times(period, start, dates), return_index=True)
            is_inside = (stops > 0) & (stops < horizon)
            stops, dates = stops[is_inside], dates[first[is_inside]]
        lower, upper = unit_levels = unit_level(period, 0), unit_level(period, 1)
        if math.isinf(horizon) and not (has_restarts or "process" in self.own):
            lower, upper = self._with_no_return(period, lower, upper, needs)
        course = Course(
            setup=self.parts.setup(period),
            horizon=horizon,
            is_passage=self.needs is not None,
            lower=lower,
            upper=upper,
            stops=stops,
            needs_minimum=needs.minimum,
            needs_maximum=needs.maximum,
            index=index,
            start=start,
            stop=stop,
            dates=dates,
            unit_levels=unit_levels,
            moves=self._moves
            if self.pieces
            else (math.isnan(period.lower), math.isnan(period.upper)),
            has_own_curves=self.pieces is not None,
            has_restarts=has_restarts,
            has_own_drifts="process" in self.own,
        )
        is_open = not period.lower >= period.upper  # Levels that have met leave nothing to do.
        return attrs.evolve(course, plan=self.parts.stepper.prepare(course)) if is_open else course

    def _with_no_return(
        self, period: Period, lower: float, upper: float, needs: Needs
    ) -> tuple[float, float]:
        """The point must serve the path whose own level is nearest to it."""
        nearest = [lower, upper]
        for side, level in enumerate(self._innermost):
            if math.isfinite(nearest[side]) and not callable(level):
                nearest[side] = float(own_unit_levels(period, side, np.array([level]))[0])
        starts = self.starts[0], self.starts[-1]
        low, high = endless.with_no_return(period.chart, (nearest[0], nearest[1]), starts, needs)
        return float(low) if math.isinf(lower) else lower, float(high) if math.isinf(
            upper
        ) else upper


def _hull(level: Level, outward: int) -> float | Formula:
    """Return the greatest of the paths' own levels, or the least if `outward` is -1."""
    if not isinstance(level, np.ndarray):
        return level
    return greatest(level) if outward > 0 else least(level)


def _typical_process(inputs: PathInputs) -> Process:
    """Return the process of the row with the median noise, by whose clock the others are timed."""
    if "process" not in inputs.varying:
        return inputs.process
    sigma = np.ravel(getattr(inputs.process, "sigma", 1.0))
    return at_row(inputs.process, int(sigma.argpartition(len(sigma) // 2)[len(sigma) // 2]))


def _typical(x0: Floats) -> tuple[float, ...]:
    if len(x0) == 1:
        return (float(x0[0]),)
    starts = np.sort(
        np.append(x0[:: -(-len(x0) // _MOST_SORTED)], [x0.min(), x0.max()])
        if len(x0) > _MOST_SORTED
        else x0
    )
    ranks = np.linspace(0, len(starts) - 1, min(len(starts), _N_TYPICAL)).round().astype(int)
    return tuple(starts[ranks].tolist())
