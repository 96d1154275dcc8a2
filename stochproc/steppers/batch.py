"""What a stepper is given. The scheme builds these, and each may gain members in later releases."""

import abc
import math
from typing import Any

import attrs

from stochproc.passage.base import PassageTimeSampler
from stochproc.processes.base import Process
from stochproc.steppers.band import Band, BandSampler
from stochproc.support.arrays import Floats
from stochproc.transforms.base import Transform


@attrs.frozen(kw_only=True, eq=False)
class Setup:
    """The parts of a scheme, as its stepper sees them. The scheme builds it."""

    process: Process
    """The process. One that depends on time is held at a moment of the period."""
    band: Band | None
    """The end zone that the scheme was given, if any."""
    transform: Transform
    """The unit coordinates of the run. Use these, as another may differ by a shift."""
    exit_sampler: PassageTimeSampler
    """The law of the exit of Brownian motion from (-1, 1)."""
    band_sampler: BandSampler
    """The factory ``(dimension, start) -> sampler`` for the laws of end steps."""
    domain: tuple[float, float]
    """The ends of the domain, in unit coordinates."""
    ends: tuple[str, str]
    """What each end does, such as ``"never reached"``, ``"absorbing"`` or ``"reflecting"``."""
    dimensions: tuple[float, float]
    """The dimension of the Bessel process that each end resembles; NaN if there is none."""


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
    keeps: tuple[bool, bool] = (False, False)
    """Whether a path that starts on each end stays there, whatever the coefficients say."""
    plan: Any = None
    """What `Stepper.prepare` returned."""

    @abc.abstractmethod
    def drift(self, z: Any, time: Any) -> Floats:
        """Return the drift in unit coordinates, at points and times that broadcast together."""

    @abc.abstractmethod
    def levels(self, time: Any) -> tuple[Floats, Floats]:
        """Return the lower and the upper level at some times, whether they move or not."""


@attrs.define(kw_only=True, eq=False)
class Batch:
    """Some unfinished paths, a row for each. The scheme builds it."""

    course: Course
    """What the paths have to do."""
    time: Floats
    """The time of each path's last knot, counted from 0."""
    z: Floats
    """Each path's last knot, in unit coordinates."""
    n_steps: int
    """How many steps to take."""
    mark_rates: Floats
    """The rate of each path's Poisson marks, or 0. It may fall to 0 from one call to the next."""
    memory: Any = None
    """What `Stepper.start` returned, less the rows of finished paths. Change it in place."""

    @property
    def n_paths(self) -> int:
        """The number of rows."""
        return len(self.z)

    @abc.abstractmethod
    def uniforms(self, n: int, rows: Any = None) -> Floats:
        """Draw `n` uniforms in (0, 1) from each path's own stream, as ``(n_paths, n)``.

        With `rows`, which are indices or a mask, only those paths draw.
        """
