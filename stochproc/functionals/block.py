"""Steps as a functional sees them: in the process's own units and in the run's own time."""

import abc
import functools
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stochproc.functionals.reading import Spans
from stochproc.functionals.run import Run, UnitRun
from stochproc.steppers.base import is_held
from stochproc.steppers.leg import Leg
from stochproc.steppers.step_kernels import StepArrays, fill_hulls, step_arrays
from stochproc.steppers.steps import Steps, in_full
from stochproc.support.arrays import Floats, Indices, frozen


class Block:
    """K consecutive steps of some paths, a row for each. The scheme builds it.

    A path that has fewer is padded with steps of no length at its last knot. Each array is
    read-only, is worked out when it is first read, and is good only during the call that was given
    the block.
    """

    run: Run
    """The paths that the rows stand for."""

    @property
    @abc.abstractmethod
    def times(self) -> Floats:
        """The times of the knots, ``(n, K + 1)``. A knot on a stop has exactly that time."""

    @property
    @abc.abstractmethod
    def durations(self) -> Floats:
        """The lengths of the steps, ``(n, K)``, with more digits than `times` if `t0` is large."""

    @property
    @abc.abstractmethod
    def values(self) -> Floats:
        """The knots, ``(n, K + 1)``."""

    @property
    @abc.abstractmethod
    def knot_lower(self) -> Floats:
        """Sure lower bounds on the true path at the knots, ``(n, K + 1)``."""

    @property
    @abc.abstractmethod
    def knot_upper(self) -> Floats:
        """Sure upper bounds on the true path at the knots, ``(n, K + 1)``."""

    @property
    @abc.abstractmethod
    def lower(self) -> Floats:
        """Sure lower bounds on the true path throughout each step, ``(n, K)``."""

    @property
    @abc.abstractmethod
    def upper(self) -> Floats:
        """Sure upper bounds on the true path throughout each step, ``(n, K)``."""

    @property
    @abc.abstractmethod
    def minimum(self) -> Floats:
        """A state of each path, ``(n,)``. The least over all blocks is its exact minimum.

        It is there in a run with no tolerance, for a functional whose `exact_needs` ask for it.
        """

    @property
    @abc.abstractmethod
    def maximum(self) -> Floats:
        """Likewise, the greatest of these over all blocks is each path's exact maximum."""


class UnitBlock(Block):
    """A block with its steps in unit coordinates, as the compiled functionals read them."""

    run: UnitRun

    def __init__(self, run: UnitRun, leg: Leg, steps: Steps, lasts: Any = None) -> None:
        """`lasts` holds the times and the points of the last knots, if they are at hand."""
        self.run, self.leg, self._steps, self.count = run, leg, steps, steps.count
        self._lasts = {} if lasts is None else {"times": lasts[0], "knots": lasts[1]}

    @property
    def steps(self) -> Steps:
        return self._steps

    @functools.cached_property
    def spans(self) -> Spans:
        """Where each row's steps lie."""
        rows = np.arange(len(self.count))
        return Spans(self._steps, rows, np.zeros(len(rows), np.intp), self.count)

    @functools.cached_property
    def times(self) -> Floats:
        times = self.leg.user_times(self._padded("times"))
        is_rounded = self.leg.period.clock is not None or (self.leg.start and len(self.leg.stops))
        if is_rounded:  # A knot just before a stop must not be rounded past it.
            times = np.minimum.accumulate(times[:, ::-1], axis=1)[:, ::-1]
        return frozen(times.view())

    @functools.cached_property
    def durations(self) -> Floats:
        return frozen(np.maximum(np.diff(self.leg.elapsed(self._padded("times")), axis=1), 0.0))

    @functools.cached_property
    def values(self) -> Floats:
        return frozen(self.run.states(self.leg, self._padded("knots")))

    @property
    def knot_lower(self) -> Floats:
        return self._knot_bounds[0]

    @property
    def knot_upper(self) -> Floats:
        return self._knot_bounds[1]

    @property
    def lower(self) -> Floats:
        return self._step_bounds[0]

    @property
    def upper(self) -> Floats:
        return self._step_bounds[1]

    @property
    def minimum(self) -> Floats:
        return self._record("minimum")

    @property
    def maximum(self) -> Floats:
        return self._record("maximum")

    def _record(self, name: str) -> Floats:
        if (record := getattr(self.steps, name)) is None:
            raise ValueError(
                f"Block.{name} is known only in a run with no tolerance, and only if exact_needs "
                f"returns Needs({name}=True); otherwise use Block.lower and Block.upper."
            )
        return frozen(self.run.states(self.leg, record))

    @functools.cached_property
    def flowed(self) -> Floats:
        """Where the flow ends each step."""
        steps, stepper = self.steps, self.run.stepper
        if is_held(stepper) or steps.flowed is not None:
            return in_full(steps, "flowed")
        # A stored path does not keep its flows.
        elapsed = np.where(in_full(steps, "band") == 0, np.diff(self._padded("times")), 0.0)
        flows = stepper.flow(self.leg.setup, self._padded("knots")[:, :-1].ravel(), elapsed.ravel())
        return np.array(flows, float).reshape(elapsed.shape)

    @property
    def is_abreast(self) -> bool:
        """Whether neighbours in memory belong to neighbouring paths, not to one path."""
        return self.steps.times.flags.fnc

    def arrays(self, *, has_times: bool = True, as_written: bool = False) -> StepArrays:
        """Return the steps path by path, with the time that has elapsed if `has_times`.

        They are in the exact stepper's form, or else have every field in full. As written they
        need no copy, but a kernel is compiled again for each stepper's own form.
        """
        steps, has_flow = self.steps, not is_held(self.run.stepper)
        times = self._elapsed if has_times else steps.times
        written = step_arrays(self.leg.chart, steps, times, self.flowed if has_flow else None)
        if as_written:
            return written
        full = {"times": times, "knots": steps.knots}
        full |= {"radius": in_full(steps, "radius"), "band": in_full(steps, "band")}
        if has_flow or np.ndim(steps.error):
            full |= {"flowed": self.flowed, "error": in_full(steps, "error")}
        copies: dict[str, Any] = {name: np.ascontiguousarray(a) for name, a in full.items()}
        return written._replace(**copies)

    @functools.cached_property
    def _elapsed(self) -> Floats:
        if self.leg.period.clock is None:
            return self.steps.times
        return np.array(self.leg.elapsed(self._padded("times")), order="A")

    def _padded(self, name: str) -> Floats:
        """Return a field that has an entry for each knot, with its last real entry repeated."""
        array = in_full(self.steps, name)
        if self.count.min() == array.shape[1] - 1:
            return array
        is_real = np.arange(array.shape[1]) <= self.count[:, None]
        return np.where(is_real, array, self.last(name)[:, None])

    def last(self, name: str) -> Floats:
        """Return a field at each row's last knot."""
        if name not in self._lasts:
            steps, rows, first, count = self.spans
            field = getattr(steps, name)
            is_array = isinstance(field, np.ndarray)
            self._lasts[name] = (
                field[rows, first + count] if is_array else np.full(len(rows), field)
            )
        return self._lasts[name]

    @functools.cached_property
    def _knot_bounds(self) -> tuple[Floats, Floats]:
        knots = self._padded("knots")
        error = np.where(self._padded("times") > 0, self._padded("error"), 0.0)
        _, lower, upper = self.run.enclose(self.leg, knots, knots - error, knots + error)
        return frozen(lower), frozen(upper)

    @functools.cached_property
    def hulls(self) -> tuple[Floats, Floats]:
        """Bounds on the whole of each step, in unit coordinates."""
        low, high = np.empty((2, len(self.count), self.steps.times.shape[1] - 1))
        fill_hulls(self.leg.chart.model, self.arrays(has_times=False), low, high)
        return low, high

    @functools.cached_property
    def _step_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = (self.run.states(self.leg, hull) for hull in self.hulls)
        self.run.check_finite(lower, upper)
        return frozen(lower), frozen(upper)


def unit_block(block: Block) -> UnitBlock:
    """Return a block as what the scheme built."""
    return cast(UnitBlock, block)


def ragged(first: Indices, counts: Indices) -> tuple[Indices, NDArray[Any]]:
    """List ``first[i], first[i] + 1, ...``, `counts[i]` of them for each i, with that i."""
    rows = np.repeat(np.arange(len(first)), counts)
    return rows, np.arange(len(rows)) + (first - np.cumsum(counts) + counts)[rows]
