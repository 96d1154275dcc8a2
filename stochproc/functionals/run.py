"""The paths of a run, as a functional sees them before and after their steps."""

import math

import attrs
import numpy as np

from stochproc.steppers.base import Stepper
from stochproc.steppers.course import Course
from stochproc.steppers.inputs import Numbers, PathInputs, greatest, least, select
from stochproc.support.arrays import Floats, Indices, Mask, Rows, Sides, every, some

ALL = slice(None)


@attrs.frozen(kw_only=True, eq=False)
class Run:
    """Some paths of a run, before or after their steps. The scheme builds it."""

    inputs: PathInputs
    """What the call gave for each path."""

    x0: Floats
    """The start of each path."""

    t0: float
    """The time at which they start; the earliest, if each has its own."""

    t_end: float
    """The time at which they end, unless they stop at a level; the latest, if each has its own."""

    is_exact: bool
    """Whether the run has no tolerance, and so gives each functional its `exact_needs`."""

    side: Sides
    """-1 or +1 for a path that stopped at the lower or upper level. Read it in ``finish``."""

    last_times: Floats
    """The time of each path's last knot. Read it in ``finish``."""

    final: Floats
    """A row of each path's last state, or of the end toward which it escaped. Unless the run is
    exact, two more rows hold that state's bounds. Read it in ``finish``."""

    z0: Floats
    """The starts, in the unit coordinates of the first course."""

    stepper: Stepper
    """What moves the paths."""

    courses: list[Course]
    """Those that some of the paths have begun."""

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return len(self.x0)

    @property
    def name(self) -> str:
        """What messages call the process."""
        return self.courses[0].chart.name

    @property
    def never_stops(self) -> Mask:
        """Whether each path meets no level in a run with no horizon. Read it in ``finish``."""
        return (self.side == 0) & math.isinf(self.t_end)

    def states(self, course: Course, z: Floats, rows: Rows = ALL) -> Floats:
        """Map unit coordinates that have a row for each of `rows`. The start maps back exactly."""
        states, by_row = course.states(z), (rows,) + (None,) * (z.ndim - 1)
        if course.index == 0 and some(is_start := z == self.z0[by_row]):
            np.copyto(states, self.x0[by_row], where=is_start)
        return states

    def enclose(
        self, course: Course, z: Floats, low: Floats, high: Floats, rows: Rows = ALL
    ) -> tuple[Floats, Floats, Floats]:
        """Map a value and its bounds likewise, keeping their order against rounding."""
        value = self.states(course, z, rows)
        if low is z is high:
            check_finite(self, value)
            return value, value, value
        lower, upper = self.states(course, low, rows), self.states(course, high, rows)
        check_finite(self, lower, upper)
        return value, np.minimum(lower, value), np.maximum(upper, value)


def finals(run: Run) -> tuple[Floats, Floats, Floats]:
    """Return each path's last state, and its lower and upper bound."""
    value, *bounds = run.final
    return (value, bounds[0], bounds[1]) if bounds else (value, value, value)


def select_paths(run: Run, rows: Indices) -> Run:
    """Return some of the paths."""
    inputs = select(run.inputs, rows)
    arrays = {name: getattr(run, name)[rows] for name in ("x0", "z0", "side", "last_times")}
    t0, t_end = (least(inputs.t0), greatest(inputs.t_end)) if len(rows) else (run.t0, run.t_end)
    return attrs.evolve(run, inputs=inputs, t0=t0, t_end=t_end, final=run.final[:, rows], **arrays)


def fill_rests(run: Run, t: Floats, states: Floats) -> None:
    """Fill in the times that no step holds: the start, and those from the last knot on."""
    (early,) = np.nonzero(t <= greatest(run.inputs.t0))
    is_start = t[early] == np.reshape(run.inputs.t0, (-1, 1))
    states[:, :, early] = np.where(is_start, run.x0[:, None], states[:, :, early])
    (late,) = np.nonzero(t >= run.last_times.min(initial=np.inf))
    is_over = t[late] >= run.last_times[:, None]
    states[:, :, late] = np.where(is_over, run.final[:, :, None], states[:, :, late])


def check_finite(run: Run, *bounds: Floats) -> None:
    """Refuse bounds that have overflowed."""
    if all(every(np.isfinite(bound)) for bound in bounds):
        return
    if run.is_exact:
        raise OverflowError(f"A path of {run.name} overflowed; pass an earlier t_end.")
    raise OverflowError(
        f"The bound on a path of {run.name} reaches an infinite state. Take shorter steps or "
        "an earlier t_end, or use ExactStepper with an rtol."
    )


def check_times(name: str, times: Floats, t0: Numbers, t_end: Numbers) -> None:
    """Refuse times at which some path does not exist."""
    if not (times.size and np.size(t0) and np.size(t_end)):
        return
    if some(outside := (times < greatest(t0)) | (times > least(t_end))):
        time = times[outside].flat[0]
        starts, stops = (np.ravel(end) for end in np.broadcast_arrays(t0, t_end))
        row = int(np.argmax((time < starts) | (time > stops)))
        raise ValueError(
            f"{name} {'holds' if times.ndim else 'is'} {time}, outside the path's span "
            f"[{starts[row]}, {stops[row]}]{f' in row {row}' if len(starts) > 1 else ''}; pass "
            "times within it, or change t0 or t_end."
        )
