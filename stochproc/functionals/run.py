"""The paths of a run as a functional sees them, and as the loop holds them."""

from typing import Any, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.steppers.base import Stepper
from stochproc.steppers.leg import Leg
from stochproc.support.arrays import Floats, every, some


@attrs.frozen(kw_only=True, eq=False)
class Run:
    """Some paths of a run, before or after their steps. The scheme builds it."""

    x0: Floats
    """The start of each path."""
    t0: float
    """The time at which they start."""
    t_end: float
    """The time at which they end, unless they stop at a level."""
    is_exact: bool
    """Whether the run has no tolerance, and so gives each functional its `exact_needs`."""
    side: NDArray[np.int8]
    """-1 or +1 for a path that stopped at the lower or upper level. Read it in ``finish``."""
    last_times: Floats
    """The time of each path's last knot. Read it in ``finish``."""

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return len(self.x0)


@attrs.frozen(kw_only=True, eq=False)
class UnitRun(Run):
    """A run with what it takes to turn unit coordinates back into states."""

    z0: Floats
    stepper: Stepper
    legs: list[Leg]
    """Those that its paths have begun, the first among them."""
    final: Floats
    """Each path's last state, or the end toward which it escaped. Unless the run is exact, two more
    rows hold its bounds."""

    @property
    def name(self) -> str:
        """What messages call the process."""
        return self.legs[0].chart.name

    @property
    def finals(self) -> tuple[Floats, Floats, Floats]:
        """Each path's last state, and its lower and upper bound."""
        value, *bounds = self.final
        return (value, bounds[0], bounds[1]) if bounds else (value, value, value)

    def select(self, rows: Any) -> "UnitRun":
        """Return some of the paths."""
        arrays = {name: getattr(self, name)[rows] for name in ("x0", "z0", "side", "last_times")}
        return attrs.evolve(self, final=self.final[:, rows], **arrays)

    def states(self, leg: Leg, z: Floats, rows: Any = slice(None)) -> Floats:
        """Map unit coordinates that have a row for each of `rows`. The start maps back exactly."""
        states, by_row = leg.states(z), (rows,) + (None,) * (z.ndim - 1)
        if leg.index == 0 and some(is_start := z == self.z0[by_row]):
            np.copyto(states, self.x0[by_row], where=is_start)
        return states

    def enclose(
        self, leg: Leg, z: Floats, low: Floats, high: Floats, rows: Any = slice(None)
    ) -> tuple[Floats, Floats, Floats]:
        """Map a value and its bounds, keeping their order against rounding."""
        value = self.states(leg, z, rows)
        if low is z is high:
            self.check_finite(value)
            return value, value, value
        lower, upper = self.states(leg, low, rows), self.states(leg, high, rows)
        self.check_finite(lower, upper)
        return value, np.minimum(lower, value), np.maximum(upper, value)

    def check_finite(self, *bounds: Floats) -> None:
        """Refuse bounds that have overflowed."""
        if all(every(np.isfinite(bound)) for bound in bounds):
            return
        if self.is_exact:
            raise OverflowError(f"A path of {self.name} overflowed; pass an earlier t_end.")
        raise OverflowError(
            f"The bound on a path of {self.name} reaches an infinite state. Take shorter steps or "
            "an earlier t_end, or use ExactStepper with an rtol."
        )


def unit_run(run: Run) -> UnitRun:
    """Return a run as what the scheme built."""
    return cast(UnitRun, run)


def check_times(name: str, times: Floats, t0: float, t_end: float) -> None:
    """Refuse times at which a path does not exist."""
    if times.size and some(outside := (times < t0) | (times > t_end)):
        raise ValueError(
            f"{name} {'holds' if times.ndim else 'is'} {times[outside].flat[0]}, outside the "
            f"path's span [{t0}, {t_end}]; pass times within it, or change t0 or t_end."
        )
