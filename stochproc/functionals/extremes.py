"""The greatest and least values of a path."""

from typing import Any, final

import attrs
import numpy as np

from stochproc.compiled.jit import NEXT, entry, greater, indices, inlined, kernel
from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import Block, unit_block
from stochproc.functionals.run import Run, UnitRun, unit_run
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.step_kernels import StepArrays, hull
from stochproc.support.arrays import Floats
from stochproc.transforms.kernels import Model

# The columns of the state. In the path's latest leg, how far ``sign * z`` surely and possibly got.
# Then, over the earlier legs, the greatest of ``sign * x`` with its two bounds.
_LEG, _SURELY, _POSSIBLY, _SETTLED = range(4)


class _Extreme(Functional):
    _sign: float

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return Needs(maximum=self._sign > 0, minimum=self._sign < 0)

    def start(self, run: Run) -> Floats:
        state = np.empty((run.n_paths, _SETTLED + (1 if run.is_exact else 3)))
        state[:, _LEG], state[:, _SETTLED:] = 0, self._sign * run.x0[:, None]
        state[:, _SURELY] = state[:, _POSSIBLY] = self._sign * unit_run(run).z0
        return state

    def update(self, state: Floats, block: Block) -> Floats:
        block = unit_block(block)
        if block.leg.index and len(rows := np.flatnonzero(state[:, _LEG] != block.leg.index)):
            state[rows, _SETTLED:] = self._settled(state[rows], block.run.select(rows)).T
            state[rows, _LEG] = block.leg.index
            state[rows, _SURELY] = state[rows, _POSSIBLY] = self._sign * block.steps.knots[rows, 0]
        if block.run.is_exact:
            record: Any = block.steps.maximum if self._sign > 0 else block.steps.minimum
            state[:, _SURELY] = self._sign * record
            return state
        model, records = block.leg.chart.model, state[:, _SURELY:_SETTLED].T.copy()
        scan = _scan_abreast if block.is_abreast else _scan_in_turn
        scan(
            model, block.arrays(has_times=False, as_written=block.is_abreast), self._sign, *records
        )
        state[:, _SURELY:_SETTLED] = records.T
        return state

    def _settled(self, state: Floats, run: UnitRun) -> Floats:
        """Return the greatest of ``sign * x`` so far, and its bounds unless the run is exact."""
        sign, settled = self._sign, state[:, _SETTLED:].T.copy()
        for index in np.unique(state[:, _LEG]) if len(run.legs) > 1 else [0]:
            leg = run.legs[int(index)]
            rows = np.flatnonzero(state[:, _LEG] == index) if len(run.legs) > 1 else slice(None)
            value = surely = possibly = sign * state[rows, _SURELY]
            if not run.is_exact:
                # A knot may lie an ulp outside the box of the step that ends on it, and no path
                # goes beyond a level.
                possibly = sign * np.maximum(state[rows, _SURELY], state[rows, _POSSIBLY])
                possibly = np.clip(possibly, leg.lower, leg.upper)
                # The overshoot beyond the last knot is about uniform, so the midpoint leaves a
                # bias of second order. But a path in the zone of an end that it can reach nearly
                # always gets there.
                end = leg.chart.ends[sign > 0]
                is_there = (possibly == end.z) & (end.dimension < 2)
                value = np.where(is_there, end.z, (surely + possibly) / 2)
            order = 1 if sign > 0 else -1
            low, high = (surely, possibly)[::order]
            value, *bounds = run.enclose(leg, value, low, high, rows)
            for row, states in zip(settled, (value, *bounds[::order]), strict=False):
                row[rows] = np.maximum(row[rows], sign * states)
        return settled

    def finish(self, state: Floats, run: Run) -> Enclosure:
        run, sign = unit_run(run), self._sign
        # The last state may be a level that moves, or the end toward which the path escaped.
        reached = sign * run.finals[1 if sign > 0 else 2]
        value, *bounds = sign * np.maximum(self._settled(state, run), reached)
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
def _reach(model: Model, steps: StepArrays, sign: float, i: Any, j: Any) -> tuple[float, float]:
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
