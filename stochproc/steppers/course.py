"""What a stepper is told once: the parts of its scheme, and what paths have to do in a period."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.table import TabulatedLaw
from stochproc.processes.base import Process
from stochproc.steppers.end_zone import Band, BandSampler, HittingLaws
from stochproc.support.arrays import Floats, Mask, Rows
from stochproc.timing.period import Period
from stochproc.transforms.base import Transform
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour, End


@attrs.frozen(kw_only=True, eq=False)
class Setup:
    """The parts of a scheme, as its stepper sees them in one period. The scheme builds it."""

    period: Period
    """The period's tables, for a compiled stepper."""

    band: Band | None
    """The end zone that the scheme was given, if any."""

    exit_law: TabulatedLaw
    """`exit_sampler` with its table of quantiles, for a compiled stepper."""

    hitting_laws: HittingLaws
    """Likewise the samplers that `band_sampler` makes."""

    @property
    def process(self) -> Process:
        """The process. One that depends on time is held at a moment of the period."""
        return self.period.process

    @property
    def transform(self) -> Transform:
        """The unit coordinates of the run. Use these, as another may differ by a shift."""
        return self.period.chart

    @property
    def chart(self) -> Chart:
        """`transform`, with the members that a compiled stepper reads."""
        return self.period.chart

    @property
    def exit_sampler(self) -> PassageTimeSampler:
        """The law of the exit of Brownian motion from (-1, 1)."""
        return self.exit_law.sampler

    @property
    def band_sampler(self) -> BandSampler:
        """The factory ``(dimension, start) -> sampler`` for the laws of end steps."""
        return self.hitting_laws.factory

    @property
    def domain(self) -> tuple[float, float]:
        """The ends of the domain, in unit coordinates."""
        lower, upper = self.period.ends
        return float(lower.z), float(upper.z)

    @property
    def ends(self) -> tuple[str, str]:
        """What each end does, such as ``"never reached"``, ``"absorbing"`` or ``"reflecting"``."""
        lower, upper = self.period.ends
        return lower.behaviour.value, upper.behaviour.value

    @property
    def dimensions(self) -> tuple[float, float]:
        """The dimension of the Bessel process that each end resembles; NaN if there is none."""
        lower, upper = self.period.ends
        return lower.dimension, upper.dimension


@attrs.frozen(kw_only=True, eq=False)
class Course:
    """What every path has to do in one period, in unit coordinates, with time counted from 0.

    A run with no time in it is one period. The scheme builds it.
    """

    setup: Setup
    """The parts of the scheme."""

    horizon: float
    """How long the period lasts, on the clock on which the noise is standard."""

    is_passage: bool
    """Whether no tolerance applies, so that steps may be as wide as the stepper can make them."""

    lower: float = -math.inf
    """The level at which a path stops on its way down, if it stands still."""

    upper: float = math.inf
    """The level at which a path stops on its way up, if it stands still."""

    stops: Floats
    """The rising times, before the horizon, at which every path must have a knot."""

    needs_minimum: bool = False
    """Whether `Steps.minimum` is wanted."""

    needs_maximum: bool = False
    """Whether `Steps.maximum` is wanted."""

    plan: Any = None
    """What `Stepper.prepare` returned."""

    index: int
    """How many courses come before it in the run."""

    start: float
    """The user's time at which it starts."""

    stop: float
    """The user's time at its horizon."""

    dates: Floats
    """The `stops`, in the user's time."""

    unit_levels: tuple[float, float]
    """The user's levels that stand still. They are `lower` and `upper`, unless there is no horizon
    and one of those is a point from which no path would come back."""

    moves: tuple[bool, bool]
    """Whether the lower and the upper level move."""

    has_own_drifts: bool = False
    """Whether `Batch.own` gives each path a drift of its own."""

    has_own_curves: bool = False
    """Whether it gives each path the levels that move."""

    has_restarts: bool = False
    """Whether paths are stopped and started afresh within it: for jumps, or for those levels."""

    @property
    def period(self) -> Period:
        """The period's tables, for a compiled stepper."""
        return self.setup.period

    @property
    def chart(self) -> Chart:
        """``setup.chart``."""
        return self.setup.period.chart

    @property
    def keeps(self) -> tuple[bool, bool]:
        """Whether a path that starts on each end stays there, whatever the coefficients say."""
        return self.period.keeps

    @property
    def holding_ends(self) -> list[End]:
        """The ends that no path diffuses away from in this course."""
        ends = zip(self.period.ends, self.keeps, strict=True)
        return [end for end, keeps in ends if keeps or end.behaviour is Behaviour.ABSORBING]

    def drift(self, z: ArrayLike, time: ArrayLike) -> Floats:
        """Return the drift in unit coordinates, at points and times that broadcast together."""
        return self.period.drift(z, time)

    def drift_terms(self, z: Floats) -> list[Floats]:
        """Return the functions of z of which a drift that varies, by time or by path, is a sum."""
        return self.period.drift_terms(z)

    def levels(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """Return the lower and the upper level at some times, whether they move or not."""
        states = self.period.levels(self.elapsed(np.asarray(time, float)))
        lower, upper = (
            np.asarray(self.chart.forward(x)) if moves else np.full(np.shape(time), z)
            for x, moves, z in zip(states, self.moves, (self.lower, self.upper), strict=True)
        )
        return lower, upper

    def elapsed(self, time: Floats) -> Floats:
        """Return how long after `start` the course's clock shows these times."""
        return time if self.period.clock is None else self.period.clock.to_elapsed(time)

    def to_clock(self, elapsed: Floats) -> Floats:
        """Return what the course's clock shows at these times after `start`."""
        return elapsed if self.period.clock is None else self.period.clock.to_unit(elapsed)

    def user_times(self, time: Floats) -> Floats:
        """Turn the course's times into the user's. A stop becomes exactly its date."""
        if self.start == 0 and self.period.clock is None:
            return time
        times = np.minimum(self.start + self.elapsed(time), self.stop)
        if len(self.stops):
            k = np.minimum(self.stops.searchsorted(time), len(self.stops) - 1)
            times = np.where(self.stops[k] == time, self.dates[k], times)
        return np.where(time >= self.horizon, self.stop, times)

    def unit_times(self, t: Floats) -> Floats:
        """Turn the user's times into the course's."""
        return unit_times(self.period, self.start, t)

    def states(self, z: Floats) -> Floats:
        """Map unit coordinates to states. A level becomes exactly that level."""
        states = self.chart.states(z)
        for level, x in zip(self.unit_levels, (self.period.lower, self.period.upper), strict=True):
            if math.isfinite(level):
                np.copyto(states, x, where=z == level)
        return states


class OwnCourse(NamedTuple):
    """What some paths have in place of their course's members, with a row for each.

    Examples
    --------
    >>> sp.OwnCourse._fields[:3]
    ('horizon', 'lower', 'upper')
    """

    horizon: Floats
    """When each path is to stop, on the course's clock."""

    lower: Floats
    """Where each is to stop on its way down, in the course's unit coordinates."""

    upper: Floats
    """Where each is to stop on its way up."""

    speed: Floats | None = None
    """The variance that each path's noise gains in a unit of the course's time. None means 1."""

    weights: Floats | None = None
    """Each path's drift is its speed times these multiples of `Course.drift_terms`, ``(n, k)``.
    None means `Course.drift`."""

    span: Floats | None = None
    """The times, ``(n, 2)``, between which `levels` hold. None means `Course.levels`."""

    levels: Floats | None = None
    """The levels that move, as states, ``(n, 2, k)``. These are the coefficients of rising powers
    of a variable that runs from -1 to 1 across `span`."""

    def select(self, rows: Rows) -> "OwnCourse":
        """Return some of the rows."""
        return OwnCourse._make(None if part is None else part[rows] for part in self)


def is_over(limits: Course | OwnCourse, time: Floats, z: Floats) -> Mask:
    """Tell which knots lie on the horizon, or on a level that stands still."""
    return (time >= limits.horizon) | (z <= limits.lower) | (z >= limits.upper)


def unit_times(period: Period, start: float, t: Floats) -> Floats:
    """Return the user's times on the clock of a course that starts at `start`."""
    return t - start if period.clock is None else period.clock.to_unit(t - start)
