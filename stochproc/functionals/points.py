"""The path at given times, and the time at which it stops."""

import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.jit import NEXT, indices, kernel
from stochproc.functionals.base import EVERY_ABILITY, Functional, Needs
from stochproc.functionals.block import Block, at_last_knot, has_jumps, kernel_arrays
from stochproc.functionals.reading import Spans, read
from stochproc.functionals.run import Run, check_finite, check_times, fill_rests, finals
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.inputs import Numbers, greatest
from stochproc.steppers.step_kernels import StepArrays, first_after, on_stops
from stochproc.steppers.steps import StepKind
from stochproc.support.arrays import Floats, frozen, ragged, some
from stochproc.support.checks import reals
from stochproc.transforms.kernels import Model, write_states


class Outcome(Functional):
    """Something that the run knows of how each path ended, so that no step needs reading."""

    supports = EVERY_ABILITY

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return Needs()

    def start(self, run: Run) -> Floats:
        return np.empty((run.n_paths, 0))

    def update(self, state: Floats, block: Block) -> Floats:
        return state


@final
@attrs.frozen
class Terminal(Outcome):
    """The state at `t_end`, or at which the path stopped. With `ExactStepper` it is exact.

    If `t_end` is infinite, a path that meets no level has the end toward which it went.

    Examples
    --------
    >>> sp.measure(sp.BrownianMotion(), sp.Terminal(), x0=0, t_end=math.inf, upper=2, lower=-1,
    ...            n_paths=100, rng=0).value.max().item()
    2.0
    """

    def finish(self, state: Floats, run: Run) -> Enclosure:
        value, lower, upper = finals(run)
        return Enclosure(value=value, lower=lower, upper=upper)


@final
@attrs.frozen
class PassageTime(Outcome):
    """The exact time at which the path met `lower` or `upper`, or infinity if it met neither.

    Examples
    --------
    >>> when = sp.measure(sp.BrownianMotion(), sp.PassageTime(), x0=0, t_end=1, upper=1,
    ...                   n_paths=10**5, rng=0)
    >>> round(float(np.isfinite(when.value).mean()), 1)
    0.3
    """

    def finish(self, state: Floats, run: Run) -> Enclosure:
        times = np.where(run.side != 0, run.last_times, math.inf)
        return Enclosure(value=times, lower=times, upper=times)


@final
@attrs.frozen
class JumpCount(Outcome):
    """How often the path jumps until it stops, with any jump that stops it. It is exact.

    Examples
    --------
    >>> process = sp.JumpDiffusion(sp.BrownianMotion(), sp.Jumps(rate=3.0, size=1.0))
    >>> count = sp.measure(process, sp.JumpCount(), x0=0, t_end=2, n_paths=10**4, rng=0)
    >>> round(float(count.mean()))
    6
    """

    def start(self, run: Run) -> Floats:
        return np.zeros(run.n_paths)

    def update(self, state: Floats, block: Block) -> Floats:
        return state + (block.kinds == StepKind.JUMP).sum(axis=1) if has_jumps(block) else state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        return Enclosure(value=state, lower=state, upper=state)


def checked_times(times: ArrayLike) -> Floats:
    """Return a read-only copy of the argument `times`, as one axis."""
    array = np.atleast_1d(reals("times", times)).copy()
    if array.ndim != 1 or not array.size:
        raise ValueError(f"times has shape {array.shape}; pass a 1-D array of at least one time.")
    return frozen(array)


def optional_times() -> Any:
    """Declare an attrs field that holds such times, or None."""
    return attrs.field(
        default=None,
        converter=attrs.converters.optional(checked_times),
        eq=lambda times: None if times is None else tuple(times),
    )


def horizon_of(times: Floats, t0: Numbers) -> float:
    """Return the `t_end` of a run that is wanted only at some dates."""
    latest = greatest(t0)
    if times.min() < latest:
        name = f"t0[{np.argmax(t0)}]" if np.ndim(t0) else "t0"
        raise ValueError(
            f"times holds {times.min()}, before {name} = {latest}; pass times from t0 on."
        )
    # With every date at t0, any horizon serves, and a short one costs least.
    return float(times.max()) if times.max() > latest else latest + max(abs(latest), 1) * 1e-9


@final
@attrs.frozen(eq=False, repr=False)
class ValuesAt(Functional):
    """``path(times)`` with ``path.bounds(times)``, of shape ``(n_paths, len(times))``.

    The values are exact with no tolerance, and with one at the times that are among `stops`.

    Parameters
    ----------
    times : array_like
        Times from `t0` to `t_end`, in any order.

    Examples
    --------
    >>> sp.measure(sp.BrownianMotion(), sp.ValuesAt([0.5, 1]), x0=0, t_end=1, n_paths=3).shape
    (3, 2)
    """

    times: Floats = attrs.field(converter=checked_times)
    _sorted: Floats = attrs.field(init=False)

    supports = EVERY_ABILITY

    @_sorted.default
    def _in_order(self) -> Floats:
        return np.sort(self.times)

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        check_times("times", self.times, t0, t_end)
        return Needs(stops=self.times)

    def start(self, run: Run) -> Floats:
        check_times("times", self.times, run.inputs.t0, run.inputs.t_end)
        return np.empty((run.n_paths, 1 if run.is_exact else 3, len(self.times)))

    def update(self, state: Floats, block: Block) -> Floats:
        course = block.course
        first, stop = self._sorted.searchsorted([course.start, course.stop], "right")
        dates = self._sorted[first:stop]
        if len(dates) and block.whole.is_exact:
            steps = kernel_arrays(block, has_times=False)
            _read_stops(course.chart.model, steps, course.unit_times(dates), first, state)
        elif len(dates):
            _read_between(block, dates, state[:, :, first:stop])
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        states = state.transpose(1, 0, 2)
        fill_rests(run, self._sorted, states)
        if some(self._sorted != self.times):
            states = states[:, :, self._sorted.searchsorted(self.times)]
        value, *bounds = states
        if run.is_exact and math.isfinite(run.t_end):
            check_finite(run, value)
        lower, upper = bounds or (value, value)
        return Enclosure(value=value, lower=lower, upper=upper)

    def __repr__(self) -> str:
        times = np.array2string(self.times, 200, precision=4, separator=", ", threshold=6)
        return f"ValuesAt({times})"


def _read_between(block: Block, dates: Floats, state: Floats) -> None:
    """A time that is also the block's last is read again by the next block, which owns it."""
    course, steps, n = block.course, block.steps, len(block.rows)
    opening = dates.searchsorted(course.user_times(steps.times[:, 0]))
    counts = dates.searchsorted(course.user_times(at_last_knot(steps, "times")), "right") - opening
    rows, ranks = ragged(opening, np.maximum(counts, 0))
    if len(rows):
        spans = Spans(steps, block.rows, np.arange(n), np.zeros(n, np.intp), block.n_steps)
        is_here, states = read(block.whole, course, spans, rows, dates[ranks])
        state[rows[is_here], :, ranks[is_here]] = np.column_stack(states)


@kernel
def _read_stops(model: Model, steps: StepArrays, stops: Floats, first: int, state: Floats) -> None:
    """Write the state at the first knot on each stop, from the column `first` on.

    A stop at time 0 is at the first knot.
    """
    for i in indices(len(state)):
        j = k = np.uintp(0)
        if steps.times[i, 0]:
            k = first_after(stops, steps.times[i, 0])
        while k < len(stops) and stops[k] <= steps.times[i, steps.n_steps[i]]:
            j, n = on_stops(steps, i, j, stops, k)
            n = max(n, NEXT)  # Rounding may have left a date with no knot of its own.
            column = np.uintp(first) + k
            write_states(model, steps.knots[i, j : j + n], state[i, 0, column : column + n])
            j, k = j + n - NEXT, k + n
