"""A run's legs: its periods, each made ready for the stepper when a path first gets there."""

import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.base import Needs
from stochproc.running.kit import Kit
from stochproc.running.options import Span, check_starts
from stochproc.steppers.leg import Leg, course_times
from stochproc.support.arrays import Floats, every, some
from stochproc.timing.period import Period
from stochproc.timing.timeline import Timeline
from stochproc.transforms.ends import Behaviour

_N_TYPICAL = 16
_NO_NEEDS = Needs()
# Beyond this unit coordinate, a gap that states resolve may be lost.
_COARSE_COORDINATE = 2.0**30


class Itinerary:
    """The legs depend only on the arguments, so threads and workers each find the same ones.

    `needs` is None for a run with a tolerance. `mark_rate` is that of Poisson marks, if any.
    """

    def __init__(
        self, kit: Kit, span: Span, x0: Floats, needs: Needs | None, mark_rate: float = 0.0
    ) -> None:
        self.kit, self.span, self.needs, self.mark_rate = kit, span, needs, mark_rate
        dates = span.stops if needs is None else np.concatenate([span.stops, needs.stops])
        if len(dates):
            dates = np.unique(dates[(span.t0 < dates) & (dates < span.t_end)])
        self._dates = dates
        kit.check_run(span, len(self._dates) > 0, needs, mark_rate > 0)
        # A start beyond a level may lie where the coefficients are never looked at.
        fixed: Any = [None if callable(level) else level for level in (span.lower, span.upper)]
        is_beyond = span.has_level and some(span.sides_of(x0))
        self.starts = _typical(np.clip(x0, *fixed) if is_beyond else x0)
        where = {"t0": span.t0, "t_end": span.t_end, "lower": span.lower, "upper": span.upper}
        self.timeline = Timeline(kit.process, kit.transform, **where, starts=self.starts)  # type: ignore[arg-type]
        check_starts(self.timeline.period(0).chart, x0)
        self._legs: tuple[Leg, ...] = (self._leg(0, 0, span.t0),)
        _check_resolution(self._legs[0], x0)
        self._only = (x0.item(), self._placed(x0.ravel())) if x0.size == 1 else None

    @property
    def first(self) -> Leg:
        return self._legs[0]

    def __iter__(self) -> Iterator[Leg]:
        leg = self.first
        yield leg
        while leg.stop < self.span.t_end:
            legs, index = self._legs, leg.index + 1
            if index >= len(legs):
                period = leg.period_index + (leg.stop == leg.period.stop)
                # Replaced, not changed, since another thread may be reading or pickling it.
                self._legs = legs = (*legs[:index], self._leg(index, period, leg.stop))
            leg = legs[index]
            yield leg

    def placed(self, x0: Floats) -> tuple[Any, Floats]:
        """Return the level that each start is on or beyond, if any, and its unit coordinate."""
        if self._only is not None and x0.size == 1 and x0.item() == self._only[0]:
            return self._only[1]
        return self._placed(x0)

    def _placed(self, x0: Floats) -> tuple[Any, Floats]:
        sides = sides_at_start(self.first, x0)
        return sides, place(self.first, x0, sides)

    def last_resting_places(self, leg: Leg) -> list[float]:
        """Return the ends on which a path of an endless run has nothing to do after a leg."""
        span, period = self.span, leg.period
        may_be_met = callable(span.lower) or callable(span.upper)
        if math.isfinite(span.t_end) or may_be_met or some(self._dates >= leg.stop):
            return []
        return [end.x for end, keeps in zip(period.ends, period.keeps, strict=True) if keeps]

    def typical(self) -> tuple[Any, Floats]:
        """Place a few starts, evenly ranked from the least to the greatest."""
        return self.placed(np.array(self.starts))

    def _leg(self, index: int, period_index: int, start: float) -> Leg:
        period, needs = self.timeline.period(period_index), self.needs or _NO_NEEDS
        dates = self._dates[self._dates.searchsorted(start, "right") :]
        stops = dates = dates[: dates.searchsorted(period.stop)]
        stop, horizon = period.stop, period.length
        if math.isinf(stop) and len(dates):  # No path may be let go before its last stop.
            stop, horizon = float(dates[-1]), float(dates[-1]) - start
        if len(dates):  # The course's clock may round some onto each other, or onto its ends.
            stops, first = np.unique(course_times(period, start, dates), return_index=True)
            is_inside = (stops > 0) & (stops < horizon)
            stops, dates = stops[is_inside], dates[first[is_inside]]
        lower, upper = unit_levels = _unit_level(period, 0), _unit_level(period, 1)
        if math.isinf(horizon) and math.isinf(lower) != math.isinf(upper):
            lower, upper = self._with_no_return(period, lower, upper, needs)
        rate = self.mark_rate if period.clock is None else self.mark_rate * (stop - start) / horizon
        leg = Leg(
            setup=self.kit.parts(period),
            horizon=horizon,
            is_passage=self.needs is not None,
            lower=lower,
            upper=upper,
            stops=stops,
            needs_minimum=needs.minimum,
            needs_maximum=needs.maximum,
            keeps=period.keeps,
            index=index,
            period=period,
            period_index=period_index,
            start=start,
            stop=stop,
            dates=dates,
            unit_levels=unit_levels,
            mark_rate=rate,
        )
        is_open = not period.lower >= period.upper  # Levels that have met leave nothing to do.
        return attrs.evolve(leg, plan=self.kit.stepper.prepare(leg)) if is_open else leg

    def _with_no_return(
        self, period: Period, lower: float, upper: float, needs: Needs
    ) -> tuple[float, float]:
        """Add the point beyond which a path is let go: it will meet no level and set no record."""
        chart, way = period.chart, 1 if math.isinf(upper) else -1
        mark = lower if way > 0 else upper
        if needs.minimum if way > 0 else needs.maximum:
            farthest = np.clip(self.starts[-1 if way > 0 else 0], chart.ends[0].x, chart.ends[1].x)
            mark = way * max(way * mark, way * float(chart.forward(farthest)))
        beyond = chart.point_of_no_return(mark, way)
        return (lower, beyond) if way > 0 else (beyond, upper)


def _typical(x0: Floats) -> tuple[float, ...]:
    if x0.size == 1:
        return (float(x0.item()),)
    starts = np.sort(x0)
    ranks = np.linspace(0, len(starts) - 1, min(len(starts), _N_TYPICAL)).round().astype(int)
    return tuple(starts[ranks].tolist())


def is_reachable(period: Period, side: int) -> bool:
    """Whether a level that stands still lies where the ends of the domain let paths go."""
    level, end, outward = (period.lower, period.upper)[side], period.ends[side], 2 * side - 1
    is_unreached = level == end.x and end.behaviour is Behaviour.UNREACHED
    return math.isfinite(level) and outward * level <= outward * end.x and not is_unreached


def _unit_level(period: Period, side: int) -> float:
    """Return a level that stands still in unit coordinates, or an infinity if no path meets it."""
    level, (lowest, highest) = (period.lower, period.upper)[side], period.ends
    if is_reachable(period, side) and period.lower != period.upper:
        return period.chart.mark(min(max(level, lowest.x), highest.x))
    return (2 * side - 1) * math.inf


def sides_at_start(leg: Leg, x: Floats) -> Any:
    """Return -1 or +1 for a state that is on or beyond a level as the leg starts, or else 0."""
    if leg.period.lower == -math.inf and leg.period.upper == math.inf:
        return np.zeros(x.shape, np.int8)
    lower, upper = leg.period.levels(np.zeros(1))
    is_above = x >= upper
    if lower >= upper:  # Between levels that have crossed, the nearer one has swept over the path.
        is_above = x >= lower / 2 + upper / 2
    return np.where(is_above, 1, -1 * (x <= lower)).astype(np.int8).reshape(x.shape)


def place(leg: Leg, x: Floats, sides: Any) -> Floats:
    """Return states in unit coordinates. One with a side is never looked up, and is put at 0."""
    z = np.zeros(x.shape)
    if not some(sides):
        z = np.asarray(leg.chart.forward(x))
    elif some(is_going := sides == 0):
        z[is_going] = leg.chart.forward(x[is_going])
    if leg.index and not every(np.isfinite(z)):
        raise ValueError(
            f"At t = {leg.start:g} a path of {leg.chart.name} is on the end x = "
            f"{x[~np.isfinite(z)][0]:g}, which from then on is infinitely far in unit coordinates. "
            "Put a level on that end, to stop such paths."
        )
    return np.minimum(np.maximum(z, leg.lower), leg.upper)


def _check_resolution(leg: Leg, x0: Floats) -> None:
    """Refuse gaps that the states resolve and the unit coordinates do not, where they matter."""
    (bottom, top), (lower, upper) = (leg.period.lower, leg.period.upper), leg.unit_levels
    if math.isinf(lower) and math.isinf(upper):
        return
    x0, share = x0[(x0 > bottom) & (x0 < top)], (top - bottom) / max(abs(bottom), abs(top))
    is_blurred = upper - lower < min(1 / _COARSE_COORDINATE, share / 1000) * abs(upper)
    for z in leg.unit_levels:
        if _COARSE_COORDINATE < abs(z) < math.inf:
            is_blurred |= some(leg.chart.forward(x0) == z)
    if is_blurred and x0.size:
        raise ValueError(
            f"The gaps between x0 and the levels ({bottom:g}, {top:g}) are lost in the rounding of "
            f"the unit coordinates of {leg.chart.name}; rescale the model, or move the levels."
        )
