"""A stretch of time in which the coefficients and the levels are smooth."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from stochproc.processes.base import Process
from stochproc.support.arrays import Floats
from stochproc.timing.clock import Clock
from stochproc.timing.curves import FIRST_WEIGHT, LOWER, UPPER, Curves, evaluate
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import End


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

    def verify(self, x_lo: float, x_hi: float) -> None:
        """Raise unless the period has the process's own coefficients between two states."""
        if self.check is not None:
            self.check(x_lo, x_hi)

    def _level(self, level: float, column: int, elapsed: Floats) -> Floats:
        if self.curves is None or not math.isnan(level):
            return np.full(np.shape(elapsed), level)
        u = elapsed if self.clock is None else self.clock.to_unit(elapsed)
        # A level moves only inside the domain, but its curve may be rounded to just outside.
        return np.clip(evaluate(self.curves, u, column), self.ends[0].x, self.ends[1].x)


def keeps_of(process: Process) -> tuple[bool, bool]:
    """Return whether each end is declared to absorb, and so keeps its paths for good."""
    lower, upper = process.boundaries
    return lower == "absorbing", upper == "absorbing"
