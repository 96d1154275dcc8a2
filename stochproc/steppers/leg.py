"""A setup and a course as the loop holds them: with their tables, and the way back to the user."""

import math
from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.passage.table import TabulatedLaw
from stochproc.steppers.band import BandLaws
from stochproc.steppers.batch import Course, Setup
from stochproc.support.arrays import Floats
from stochproc.timing.period import FIRST_WEIGHT, Period
from stochproc.transforms.chart import Chart


@attrs.frozen(kw_only=True, eq=False)
class Parts(Setup):
    """A setup with its parts in the form that kernels read."""

    chart: Chart
    exit_law: TabulatedLaw
    band_laws: BandLaws


@attrs.frozen(kw_only=True, eq=False)
class Leg(Course):
    """A course with its place in the run. It spans a period, or the two parts of an endless one."""

    index: int
    period: Period
    period_index: int
    start: float
    stop: float
    dates: Floats
    """The `stops`, in the user's time."""
    unit_levels: tuple[float, float]
    """The user's levels that stand still. `lower` or `upper` may be a point of no return."""
    mark_rate: float = 0.0
    """The rate of Poisson marks, on the course's clock."""

    @property
    def chart(self) -> Chart:
        return self.period.chart

    def drift(self, z: Any, time: Any) -> Floats:
        (z, time), period = np.broadcast_arrays(z, time), self.period
        if period.curves is None or not period.has_weights:
            return np.asarray(self.chart.drift(z))
        terms: list[Floats | float] = [table.drift(z) for table in period.slices]
        terms = terms or [np.divide(1, z, out=np.zeros(z.shape), where=z != 0), -z, 1.0]
        weights = (period.curves.at(time, FIRST_WEIGHT + k) for k in range(len(terms)))
        return np.asarray(sum(w * term for w, term in zip(weights, terms, strict=True)))

    def levels(self, time: Any) -> tuple[Floats, Floats]:
        states = self.period.levels(self.elapsed(np.asarray(time, float)))
        fixed, ends = (self.period.lower, self.period.upper), self.chart.ends
        lower, upper = (
            self.chart.forward(np.clip(x, ends[0].x, ends[1].x))
            if math.isnan(level)
            else np.full(np.shape(time), z)
            for x, level, z in zip(states, fixed, (self.lower, self.upper), strict=True)
        )
        return lower, upper

    def is_over(self, time: Floats, z: Floats) -> NDArray[np.bool_]:
        """Tell which knots lie on the horizon, or on a level that stands still."""
        is_over = time >= self.horizon
        if math.isinf(self.lower) and math.isinf(self.upper):
            return is_over
        return is_over | (z <= self.lower) | (z >= self.upper)

    def elapsed(self, time: Floats) -> Floats:
        """Return how long after the start the course's clock shows these times."""
        return time if self.period.clock is None else self.period.clock.to_elapsed(time)

    def user_times(self, time: Floats) -> Floats:
        """Turn the course's times into the user's. A stop becomes exactly its date."""
        if self.start == 0 and self.period.clock is None:
            return time
        times = np.minimum(self.start + self.elapsed(time), self.stop)
        if len(self.stops):
            k = np.minimum(self.stops.searchsorted(time), len(self.stops) - 1)
            times = np.where(self.stops[k] == time, self.dates[k], times)
        return np.where(time >= self.horizon, self.stop, times)

    def course_times(self, t: Floats) -> Floats:
        """Turn the user's times into the course's."""
        return course_times(self.period, self.start, t)

    def states(self, z: Floats) -> Floats:
        """Map unit coordinates to states. A level becomes exactly that level."""
        states = self.chart.states(z)
        for level, x in zip(self.unit_levels, (self.period.lower, self.period.upper), strict=True):
            if math.isfinite(level):
                np.copyto(states, x, where=z == level)
        return states


def course_times(period: Period, start: float, t: Floats) -> Floats:
    """Return the user's times on the clock of a leg that starts at `start`."""
    return t - start if period.clock is None else period.clock.to_unit(t - start)


def parts_of(setup: Setup) -> Parts:
    """Return a setup as what the scheme built."""
    return cast(Parts, setup)


def leg_of(course: Course) -> Leg:
    """Return a course as what the scheme built."""
    return cast(Leg, course)
