"""Steps as a functional sees them: in the process's own units and in the run's own time."""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats, frozen
from stochproc._jit import entry, kernel
from stochproc.results.step_kernels import StepArrays, fill_holds, fill_hulls
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Setup
from stochproc.steppers.steps import Steps
from stochproc.transforms.chart import Chart

Indices = NDArray[np.intp]

# In this share of radius**2, the chance that the noise moves by half a radius is below 1e-50.
_INSTANT = 1e-3


@attrs.frozen(kw_only=True, eq=False)
class Run:
    """Some paths of a run, before or after their steps. The scheme builds it."""

    x0: Floats
    """The start of each path."""
    t0: float
    """The time at which they start."""
    t_end: float
    """The time at which they end."""
    _z0: Floats
    _setup: Setup
    _stepper: Stepper

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return len(self.x0)

    @property
    def _chart(self) -> Chart:
        return self._setup._chart

    def _select(self, rows: Any) -> "Run":
        return attrs.evolve(self, x0=self.x0[rows], z0=self._z0[rows])

    def _states(self, z: Floats) -> Floats:
        """Map unit coordinates that have a row for each path. The start maps back exactly."""
        by_row = (slice(None),) + (None,) * (z.ndim - 1)
        states = self._chart.states(z)
        if (is_start := z == self._z0[by_row]).any():
            np.copyto(states, self.x0[by_row], where=is_start)
        return states

    def _enclose(self, z: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
        """Map a value and its bounds, keeping their order against rounding."""
        value, lower, upper = np.moveaxis(self._states(np.stack([z, low, high], axis=-1)), -1, 0)
        self._check_finite(lower, upper)
        return value, np.minimum(lower, value), np.maximum(upper, value)

    def _check_finite(self, *bounds: Floats) -> None:
        if not all(np.isfinite(bound).all() for bound in bounds):
            raise OverflowError(
                f"The bound on a path of {self._chart.name} reaches an infinite state. Take "
                "shorter steps or an earlier t_end, or use ExactStepper with an rtol."
            )

    def _clock(self, elapsed: Floats) -> Floats:
        if self.t0 == 0:
            return elapsed
        is_end = elapsed >= self.t_end - self.t0
        return np.where(is_end, self.t_end, np.minimum(self.t0 + elapsed, self.t_end))


class Block:
    """K consecutive steps of some paths, a row for each. The scheme builds it.

    A path that has fewer is padded with steps of no length at its last knot. Each array is
    read-only, is worked out when it is first read, and is good only during the call that was given
    the block.
    """

    run: Run
    """The paths that the rows stand for."""

    def __init__(self, run: Run, steps: Steps) -> None:
        assert steps._count is not None
        self.run, self._steps, self._count = run, steps, steps._count
        self._lasts: dict[str, Floats] = {}

    @functools.cached_property
    def times(self) -> Floats:
        """The times of the knots, ``(n, K + 1)``."""
        return frozen(self.run._clock(self._padded("times")).view())

    @functools.cached_property
    def durations(self) -> Floats:
        """The lengths of the steps, ``(n, K)``, with more digits than `times` if `t0` is large."""
        return frozen(np.diff(self._padded("times"), axis=1))

    @functools.cached_property
    def values(self) -> Floats:
        """The knots, ``(n, K + 1)``."""
        return frozen(self.run._states(self._padded("knots")))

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
    def _is_held(self) -> bool:
        return type(self.run._stepper).flow is Stepper.flow

    @functools.cached_property
    def _flowed(self) -> Floats:
        """Where the flow ends each step."""
        run, steps = self.run, self._steps
        if self._is_held or steps.flowed is not None:
            return steps._rows_of("flowed")
        # A stored path does not keep its flows.
        elapsed = np.where(steps._rows_of("_band") == 0, self.durations, 0.0)
        flows = run._stepper.flow(run._setup, steps.knots[:, :-1].ravel(), elapsed.ravel())
        return np.array(flows, float).reshape(elapsed.shape)

    @property
    def _is_abreast(self) -> bool:
        """Whether neighbours in memory belong to neighbouring paths, not to one path."""
        flags = self._steps.times.flags
        return flags.f_contiguous and not flags.c_contiguous

    @functools.cached_property
    def _as_written(self) -> StepArrays:
        """The steps with no copy. A kernel is compiled again for each stepper's own form."""
        steps, (lower, upper) = self._steps, self.run._chart.ends
        flowed = 0.0 if self._is_held else self._flowed
        fields = steps.times, steps.knots, flowed, steps.radius, steps.error, steps._band
        return StepArrays(*fields, self._count, (float(lower.dimension), float(upper.dimension)))

    @functools.cached_property
    def _arrays(self) -> StepArrays:
        """The steps path by path, in the exact stepper's form or else with every field in full."""
        steps, written = self._steps, self._as_written
        full = {"times": steps.times, "knots": steps.knots}
        full |= {"radius": steps._rows_of("radius"), "band": steps._rows_of("_band")}
        if not self._is_held or np.ndim(steps.error):
            full |= {"flowed": self._flowed, "error": steps._rows_of("error")}
        copies: dict[str, Any] = {name: np.ascontiguousarray(a) for name, a in full.items()}
        return written._replace(**copies)

    def _padded(self, name: str) -> Floats:
        """Return a field that has an entry for each knot, with its last real entry repeated."""
        array = self._steps._rows_of(name)
        if self._count.min() == array.shape[1] - 1:
            return array
        is_real = np.arange(array.shape[1]) <= self._count[:, None]
        return np.where(is_real, array, self._last(name)[:, None])

    def _last(self, name: str) -> Floats:
        """Return a field at each row's last knot."""
        if name not in self._lasts:
            field, n = getattr(self._steps, name), len(self._count)
            is_array = isinstance(field, np.ndarray)
            self._lasts[name] = field[np.arange(n), self._count] if is_array else np.full(n, field)
        return self._lasts[name]

    @functools.cached_property
    def _knot_bounds(self) -> tuple[Floats, Floats]:
        knots = self._padded("knots")
        error = np.where(self._padded("times") > 0, self._padded("error"), 0.0)
        _, lower, upper = self.run._enclose(knots, knots - error, knots + error)
        return frozen(lower), frozen(upper)

    @functools.cached_property
    def _hulls(self) -> tuple[Floats, Floats]:
        """Bounds on the whole of each step, in unit coordinates."""
        low, high = np.empty((2, len(self._count), self._steps.times.shape[1] - 1))
        fill_hulls(self.run._chart.model, self._arrays, low, high)
        return low, high

    @functools.cached_property
    def _step_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = map(self.run._states, self._hulls)
        self.run._check_finite(lower, upper)
        return frozen(lower), frozen(upper)

    def _sample(
        self, rows: Indices, j: Indices, elapsed: Floats, interpolate: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return the path and its bounds in unit coordinates, `elapsed` into step j of each row."""
        run, steps = self.run, self._steps
        start, stop = steps.knots[rows, j], steps.knots[rows, j + 1]
        radius, band = (steps._rows_of(name)[rows, j] for name in ("radius", "_band"))
        flow_time = np.where(band == 0, elapsed, 0.0)
        centre = np.asarray(run._stepper.flow(run._setup, start, flow_time), float)
        low, high = centre - radius, centre + radius
        if band.any():
            centre = centre.copy()
            fill_holds(run._chart.model, self._arrays, rows, j, centre, low, high)
        if interpolate:
            duration = steps.times[rows, j + 1] - steps.times[rows, j]
            share = np.divide(elapsed, duration, out=np.zeros_like(elapsed), where=duration > 0)
            jump = stop - np.where(band == 0, self._flowed[rows, j], start)
            centre = np.clip(np.where(band == 0, centre, start) + share * jump, low, high)
        return centre, low, high

    def _locate(self, rows: Indices, t: Floats) -> Indices:
        """Return the step of each row that holds its time, or -1 if an earlier block does."""
        j = np.empty(len(t), np.intp)
        _find_steps(self._steps.times, self._steps.radius, self._count, self.run.t0, rows, t, j)
        return j

    def _at(
        self, rows: Indices, t: Floats, interpolate: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Return the path and its bounds in unit coordinates, at times within the given rows."""
        run, steps, j = self.run, self._steps, self._locate(rows, t)
        opening, closing = steps.times[rows, j], steps.times[rows, j + 1]
        elapsed = np.clip((t - run.t0) - opening, 0.0, closing - opening)
        z, low, high = self._sample(rows, j, elapsed, interpolate)
        is_instant = elapsed <= _INSTANT * steps._rows_of("radius")[rows, j] ** 2
        z = np.where((t == run.t0 + opening) & is_instant, steps.knots[rows, j], z)
        is_first, is_last = t == run.t0, t == run.t_end
        last = self._count[rows]
        knot = np.where(is_first, run._z0[rows], steps.knots[rows, last])
        error = np.where(is_first, 0.0, steps._rows_of("error")[rows, last])
        is_end = is_first | is_last
        return (
            np.where(is_end, knot, z),
            np.where(is_end, knot - error, low),
            np.where(is_end, knot + error, high),
        )


@kernel
def _find_steps(
    times: Floats, radius: Any, count: Indices, t0: float, rows: Indices, t: Floats, out: Indices
) -> None:
    """Find the last step that starts by each time, as `Block.times` rounds it.

    A large `t0` may round whole steps away, so go back from one that truly starts much later.
    """
    for k in range(len(t)):
        i, j, beyond = rows[k], 0, count[rows[k]]
        while beyond - j > 1:
            middle = (j + beyond) // 2
            j, beyond = (middle, beyond) if t0 + times[i, middle] <= t[k] else (j, middle)
        while j >= 0 and times[i, j] - (t[k] - t0) > _INSTANT * entry(radius, i, j) ** 2:
            j -= 1
        out[k] = j
