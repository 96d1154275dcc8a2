"""The greatest and least values of a path."""

from typing import final

import attrs
import numpy as np

from stochproc.compiled.jit import NEXT, Index, entry, greater, indices, inlined, kernel
from stochproc.functionals.base import EVERY_ABILITY, Functional, Needs
from stochproc.functionals.block import Block, is_abreast, kernel_arrays
from stochproc.functionals.run import ALL, Run, finals
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.step_kernels import StepArrays, hull
from stochproc.support.arrays import Floats, Indices
from stochproc.transforms.kernels import Model

# The columns of the state. In the path's latest course, how far ``sign * z`` surely and possibly
# got. Then, over the earlier courses, the greatest of ``sign * x`` with its two bounds.
_COURSE, _SURELY, _POSSIBLY, _SETTLED = range(4)


class _Extreme(Functional):
    _sign: float

    supports = EVERY_ABILITY

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return Needs(maximum=self._sign > 0, minimum=self._sign < 0)

    def start(self, run: Run) -> Floats:
        state = np.empty((run.n_paths, _SETTLED + (1 if run.is_exact else 3)))
        state[:, _COURSE], state[:, _SETTLED:] = 0, self._sign * run.x0[:, None]
        state[:, _SURELY] = state[:, _POSSIBLY] = self._sign * run.z0
        return state

    def update(self, state: Floats, block: Block) -> Floats:
        run, index = block.whole, block.course.index
        if index and len(rows := np.flatnonzero(state[:, _COURSE] != index)):
            state[rows, _SETTLED:] = self._settled(state[rows], run, block.rows[rows]).T
            state[rows, _COURSE] = index
            state[rows, _SURELY] = state[rows, _POSSIBLY] = self._sign * block.steps.knots[rows, 0]
        if run.is_exact:
            record = np.asarray(block.steps.maximum if self._sign > 0 else block.steps.minimum)
            state[:, _SURELY] = np.maximum(state[:, _SURELY], self._sign * record)
            return state
        records, abreast = state[:, _SURELY:_SETTLED].T.copy(), is_abreast(block)
        steps = kernel_arrays(block, has_times=False, as_written=abreast)
        scan = _scan_abreast if abreast else _scan_in_turn
        scan(block.course.chart.model, steps, self._sign, *records)
        state[:, _SURELY:_SETTLED] = records.T
        return state

    def _settled(self, state: Floats, run: Run, paths: Indices) -> Floats:
        """Return the greatest of ``sign * x`` so far, and its bounds unless the run is exact."""
        sign, settled = self._sign, state[:, _SETTLED:].T.copy()
        for index in np.unique(state[:, _COURSE]) if len(run.courses) > 1 else [0]:
            course = run.courses[int(index)]
            rows = np.flatnonzero(state[:, _COURSE] == index) if len(run.courses) > 1 else ALL
            value = surely = possibly = sign * state[rows, _SURELY]
            if not run.is_exact:
                # A knot may lie an ulp outside the box of the step that ends on it, and no path
                # goes beyond a level.
                possibly = sign * np.maximum(state[rows, _SURELY], state[rows, _POSSIBLY])
                possibly = np.clip(possibly, course.lower, course.upper)
                # The overshoot beyond the last knot is about uniform, so the midpoint leaves a
                # bias of second order. But a path in the zone of an end that it can reach nearly
                # always gets there.
                end = course.chart.ends[sign > 0]
                is_there = (possibly == end.z) & (end.dimension < 2)
                value = np.where(is_there, end.z, (surely + possibly) / 2)
            order = 1 if sign > 0 else -1
            low, high = (surely, possibly)[::order]
            value, *bounds = run.enclose(course, value, low, high, paths[rows])
            for row, states in zip(settled, (value, *bounds[::order]), strict=False):
                row[rows] = np.maximum(row[rows], sign * states)
        return settled

    def finish(self, state: Floats, run: Run) -> Enclosure:
        sign, level = self._sign, run.inputs.upper if self._sign > 0 else run.inputs.lower
        settled = self._settled(state, run, np.arange(run.n_paths))
        if isinstance(level, np.ndarray):  # The map does not give a path's own level back exactly.
            settled = np.minimum(settled, sign * level)
        # The last state may be a level that moves, or the end toward which the path escaped.
        value, *bounds = sign * np.maximum(settled, sign * finals(run)[1 if sign > 0 else 2])
        lower, upper = bounds[:: 1 if sign > 0 else -1] or (value, value)
        return Enclosure(value=value, lower=lower, upper=upper)


@final
@attrs.frozen
class Maximum(_Extreme):
    """The greatest state until the path stops. With no tolerance it is exact.

    Examples
    --------
    >>> top = sp.measure(sp.BrownianMotion(), sp.Maximum(), x0=0, t_end=1, n_paths=10**5, rng=0)
    >>> round(float(top.mean()), 1)
    0.8
    """

    _sign = 1.0


@final
@attrs.frozen
class Minimum(_Extreme):
    """The least state until the path stops. With no tolerance it is exact.

    Examples
    --------
    >>> cir = sp.CIR(kappa=0.5, theta=0.04, sigma=1.0)
    >>> float(sp.measure(cir, sp.Minimum(), x0=0.04, t_end=10, rng=0).value[0])
    0.0
    """

    _sign = -1.0


@inlined
def _reach(model: Model, steps: StepArrays, sign: float, i: Index, j: Index) -> tuple[float, float]:
    """Return how far a step surely and possibly gets."""
    low, high = hull(model, steps, i, j)
    knot = sign * steps.knots[i, j + NEXT] - entry(steps.error, i, j + NEXT)
    return knot, high if sign > 0 else -low


@kernel
def _scan_in_turn(
    model: Model, steps: StepArrays, sign: float, surely: Floats, possibly: Floats
) -> None:
    for i in indices(len(surely)):
        best_knot, best_edge = surely[i], possibly[i]
        for j in indices(steps.n_steps[i]):
            knot, edge = _reach(model, steps, sign, i, j)
            best_knot, best_edge = greater(knot, best_knot), greater(edge, best_edge)
        surely[i], possibly[i] = best_knot, best_edge


@kernel
def _scan_abreast(
    model: Model, steps: StepArrays, sign: float, surely: Floats, possibly: Floats
) -> None:
    for j in indices(steps.times.shape[1] - 1):
        for i in indices(len(surely)):
            knot, edge = _reach(model, steps, sign, i, j)
            handicap = 0.0 if np.intp(j) < steps.n_steps[i] else np.inf
            surely[i] = greater(knot - handicap, surely[i])
            possibly[i] = greater(edge - handicap, possibly[i])
