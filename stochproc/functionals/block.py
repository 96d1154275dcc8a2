"""Steps as a functional sees them: in the process's own units and in the run's own time."""

import functools
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import NEXT, indices, kernel
from stochproc.functionals.run import Run, check_finite, select_paths
from stochproc.steppers.base import is_held
from stochproc.steppers.course import Course
from stochproc.steppers.inputs import in_rows
from stochproc.steppers.step_kernels import StepArrays, fill_hulls, step_arrays
from stochproc.steppers.steps import StepKind, Steps, in_full
from stochproc.support.arrays import Floats, Indices, Mask, frozen


class PoissonTimes(NamedTuple):
    """The Poisson times in a block, path after path and in order of time.

    They are independent of the path. So for any function g, the sum of ``weights * g(times,
    values) / rates`` over a path has the mean of the discounted integral of g along it.

    Examples
    --------
    >>> sp.PoissonTimes._fields
    ('rows', 'times', 'values', 'rates', 'weights', 'discount_rates')
    """

    rows: Indices
    """The row of the block that each belongs to."""

    times: Floats
    """When each comes."""

    values: Floats
    """The exact states then."""

    rates: Floats
    """The rate at which such times come, then and on that path."""

    weights: Floats
    """The run's discount factor so far, which is right in the mean; 1 if there is none."""

    discount_rates: Floats
    """The run's discount rate then; 0 if there is none."""


@attrs.define(eq=False, slots=False)
class Block:
    """K consecutive steps of some paths, a row for each. The scheme builds it.

    A path that has fewer is padded with steps of no length at its last knot. Each array is
    read-only, is worked out when it is first read, and is good only during the call that was given
    the block.
    """

    whole: Run
    """All the paths that the functional was started on."""

    rows: Indices
    """Which of those the rows stand for."""

    course: Course
    """The period that the steps lie in."""

    steps: Steps
    """The steps in the course's unit coordinates and time, counted."""

    mark_rates: Floats | None = None
    """The rate of each row's Poisson times on the course's clock, if there are any."""

    @functools.cached_property
    def run(self) -> Run:
        """The paths that the rows stand for."""
        is_whole = len(self.rows) == self.whole.n_paths
        return self.whole if is_whole else select_paths(self.whole, self.rows)

    @property
    def n_steps(self) -> Indices:
        """How many steps each row has before its padding, ``(n,)``."""
        return np.asarray(self.steps.count)

    @functools.cached_property
    def times(self) -> Floats:
        """The times of the knots, ``(n, K + 1)``. A knot on a stop has exactly that time."""
        course, inputs = self.course, self.whole.inputs
        times = course.user_times(self._padded("times"))
        if "t0" in inputs.varying or "t_end" in inputs.varying:
            t0, t_end = in_rows(inputs.t0, self.rows), in_rows(inputs.t_end, self.rows)
            unit = self._padded("times").T
            is_first = (t0 >= course.start) & (unit <= course.unit_times(np.asarray(t0)))
            is_last = (t_end <= course.stop) & (unit >= course.unit_times(np.asarray(t_end)))
            times = np.select([is_last, is_first], [t_end, t0], np.clip(times.T, t0, t_end)).T
        if course.period.clock is not None or (course.start and len(course.stops)):
            # A knot just before a stop must not be rounded past it.
            times = np.minimum.accumulate(times[:, ::-1], axis=1)[:, ::-1]
        return frozen(times.view())

    @functools.cached_property
    def durations(self) -> Floats:
        """The lengths of the steps, ``(n, K)``, with more digits than `times` if `t0` is large."""
        return frozen(np.maximum(np.diff(self.course.elapsed(self._padded("times")), axis=1), 0.0))

    @functools.cached_property
    def values(self) -> Floats:
        """The knots, ``(n, K + 1)``."""
        return frozen(self._with_landings(self._states(self._padded("knots"))))

    @functools.cached_property
    def kinds(self) -> NDArray[np.int8]:
        """The `StepKind` of each step, ``(n, K)``. Padding counts as ``BOX``."""
        kinds = np.where(in_full(self.steps, "band"), StepKind.END, in_full(self.steps, "kind"))
        is_real = np.arange(kinds.shape[1]) < self.n_steps[:, None]
        return frozen(np.where(is_real, kinds, StepKind.BOX).astype(np.int8))

    @property
    def knot_lower(self) -> Floats:
        """Sure lower bounds on the true path at the knots, ``(n, K + 1)``."""
        return self._knot_bounds[0]

    @property
    def knot_upper(self) -> Floats:
        """Sure upper bounds on the true path at the knots, ``(n, K + 1)``."""
        return self._knot_bounds[1]

    @property
    def lower(self) -> Floats:
        """Sure lower bounds on the true path throughout each step, ``(n, K)``."""
        return self._step_bounds[0]

    @property
    def upper(self) -> Floats:
        """Sure upper bounds on the true path throughout each step, ``(n, K)``."""
        return self._step_bounds[1]

    @property
    def minimum(self) -> Floats:
        """A state of each path, ``(n,)``. The least over all blocks is its exact minimum.

        It is there in a run with no tolerance, for a functional whose `exact_needs` ask for it.
        """
        return self._extreme("minimum")

    @property
    def maximum(self) -> Floats:
        """Likewise, the greatest of these over all blocks is each path's exact maximum."""
        return self._extreme("maximum")

    @functools.cached_property
    def poisson_times(self) -> PoissonTimes:
        """The knots at Poisson times, for a functional whose `exact_needs` ask for them."""
        steps, course = self.steps, self.course
        if steps.marked is None or self.mark_rates is None:
            return PoissonTimes(np.empty(0, np.intp), *np.empty((5, 0)))
        (rows, _), (time, z, rates) = marked_steps(self)
        if course.period.clock is not None:
            rates = rates * course.period.clock.speed(course.elapsed(time))
        values = course.states(z)
        undiscounted = np.ones(len(rows)), np.zeros(len(rows))
        return PoissonTimes(rows, course.user_times(time), values, rates, *undiscounted)

    def _extreme(self, name: str) -> Floats:
        if (extreme := getattr(self.steps, name)) is None:
            raise ValueError(
                f"Block.{name} is known only in a run with no tolerance, and only if exact_needs "
                f"returns Needs({name}=True); otherwise use Block.lower and Block.upper."
            )
        if has_jumps(self):
            return frozen(getattr(self.values, name[:3])(axis=1))
        return frozen(self._states(extreme))

    def _states(self, z: Floats) -> Floats:
        return self.whole.states(self.course, z, self.rows)

    def _with_landings(self, states: Floats) -> Floats:
        """A jump past a level may leave the unit coordinates, so the run has where it landed."""
        if not has_jumps(self):
            return states
        last = self.kinds[np.arange(len(states)), np.maximum(self.n_steps - 1, 0)]
        has_landed = (last == StepKind.JUMP) & (self.whole.side[self.rows] != 0)
        is_after = has_landed[:, None] & (np.arange(states.shape[1]) >= self.n_steps[:, None])
        return np.where(is_after, self.whole.final[0, self.rows, None], states)

    def _padded(self, name: str) -> Floats:
        return padded(self.steps, name)

    @functools.cached_property
    def _knot_bounds(self) -> tuple[Floats, Floats]:
        knots = self._padded("knots")
        error = np.where(self._padded("times") > 0, self._padded("error"), 0.0)
        _, lower, upper = self.whole.enclose(
            self.course, knots, knots - error, knots + error, self.rows
        )
        return frozen(self._with_landings(lower)), frozen(self._with_landings(upper))

    @functools.cached_property
    def _step_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = (self._states(hull) for hull in hulls(self))
        check_finite(self.whole, lower, upper)
        if has_jumps(self):
            after = np.where(self.kinds == StepKind.JUMP, self.values[:, 1:], np.nan)
            lower, upper = np.fmin(lower, after), np.fmax(upper, after)
        return frozen(lower), frozen(upper)


def marked_steps(block: Block) -> tuple[Indices, Floats]:
    """List the steps that end on a Poisson time: their rows and columns, and then the time, the
    unit coordinate and the rate at each one's end."""
    steps, n_marked = block.steps, np.count_nonzero(np.asarray(block.steps.marked))
    places, numbers = np.empty((2, n_marked), np.intp), np.empty((3, n_marked))
    marked, times, knots, rates = map(
        np.asarray, (steps.marked, steps.times, steps.knots, block.mark_rates)
    )
    n = _list_marked(marked, times, knots, block.n_steps, rates, places, numbers)
    return places[:, :n], numbers[:, :n]


@kernel
def _list_marked(
    marked: Mask,
    times: Floats,
    knots: Floats,
    n_steps: Indices,
    rates: Floats,
    places: Indices,
    numbers: Floats,
) -> int:
    n = np.uintp(0)
    for i in indices(len(n_steps)):
        for j in indices(n_steps[i] if rates[i] else 0):
            if marked[i, j]:
                places[0, n], places[1, n], numbers[2, n] = i, j, rates[i]
                numbers[0, n], numbers[1, n], n = times[i, j + NEXT], knots[i, j + NEXT], n + NEXT
    return int(np.intp(n))


def show_discounts(block: Block, weights: Floats, rates: Floats | float) -> None:
    """Let the functionals that read a block later see the run's discount at its Poisson times."""
    rates = np.full(len(weights), rates)
    block.poisson_times = block.poisson_times._replace(weights=weights, discount_rates=rates)


def has_jumps(block: Block) -> bool:
    """Whether any step of a block may be a jump."""
    return bool(block.whole.inputs.jumps and np.max(block.steps.kind) >= StepKind.JUMP)


def at_last_knot(steps: Steps, name: str) -> Floats:
    """Return a field of counted steps at each row's last knot."""
    field, n = getattr(steps, name), len(steps.times)
    return field[np.arange(n), steps.count] if isinstance(field, np.ndarray) else np.full(n, field)


def padded(steps: Steps, name: str) -> Floats:
    """Return a field that has an entry for each knot, with its last real entry repeated."""
    array, count = in_full(steps, name), np.asarray(steps.count)
    if count.min() == array.shape[1] - 1:
        return array
    is_real = np.arange(array.shape[1]) <= count[:, None]
    return np.where(is_real, array, at_last_knot(steps, name)[:, None])


def flow_ends(block: Block) -> Floats:
    """Return where the flow ends each step, in unit coordinates."""
    steps, stepper = block.steps, block.whole.stepper
    if is_held(stepper) or steps.flowed is not None:
        return in_full(steps, "flowed")
    # A stored path does not keep its flows.
    elapsed = np.where(in_full(steps, "band") == 0, np.diff(padded(steps, "times")), 0.0)
    starts = padded(steps, "knots")[:, :-1].ravel()
    flows = stepper.flow(block.course.setup, starts, elapsed.ravel())
    return np.array(flows, float).reshape(elapsed.shape)


def hulls(block: Block) -> tuple[Floats, Floats]:
    """Return bounds on the whole of each step, in unit coordinates."""
    low, high = np.empty((2, len(block.rows), block.steps.times.shape[1] - 1))
    fill_hulls(block.course.chart.model, kernel_arrays(block, has_times=False), low, high)
    return low, high


def is_abreast(block: Block) -> bool:
    """Whether neighbours in memory belong to neighbouring paths, not to one path."""
    return bool(block.steps.times.flags.fnc)


def kernel_arrays(block: Block, *, has_times: bool = True, as_written: bool = False) -> StepArrays:
    """Return the steps path by path, with the time that has elapsed if `has_times`.

    They are in the exact stepper's form, or else have every field in full. As written they need no
    copy, but a kernel is compiled again for each stepper's own form.
    """
    steps, course, has_flow = block.steps, block.course, not is_held(block.whole.stepper)
    times, flowed = steps.times, flow_ends(block) if has_flow else None
    if has_times and course.period.clock is not None:
        times = np.array(course.elapsed(padded(steps, "times")), order="A")
    written = step_arrays(steps, times, flowed, end_dimensions(block.whole, course, block.rows))
    if as_written:
        return written
    full = {"times": times, "knots": steps.knots}
    full |= {"radius": in_full(steps, "radius"), "band": in_full(steps, "band")}
    if has_flow or np.ndim(steps.error):
        flowed = in_full(steps, "flowed") if flowed is None else flowed
        full |= {"flowed": flowed, "error": in_full(steps, "error")}
    return StepArrays._make(
        np.ascontiguousarray(full[name]) if name in full else field
        for name, field in written._asdict().items()
    )


def end_dimensions(run: Run, course: Course, rows: Indices) -> Floats:
    """Return the dimensions of the two ends: in one row, or in one for each of `rows`."""
    shared = np.array([course.setup.dimensions], float)
    own = getattr(run.inputs.process, "dimension", None) if course.has_own_drifts else None
    if not isinstance(own, np.ndarray):
        return shared
    return np.column_stack([own[rows], np.full(len(rows), shared[0, 1])])
