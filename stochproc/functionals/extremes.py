"""The greatest and least values of a path."""

from typing import Any, final

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc._jit import NEXT, entry, greater, indices, inlined, kernel
from stochproc.functionals.base import Functional
from stochproc.functionals.points import enclose
from stochproc.results.block import Block, Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.step_kernels import StepArrays, hull
from stochproc.transforms.kernels import Model


class _Extreme(Functional):
    """The greatest value of ``sign * z``. The state holds how far it surely and possibly got."""

    _sign: float

    def start(self, run: Run) -> Floats:
        return np.repeat(self._sign * run._z0[:, None], 2, axis=1)

    def update(self, state: Floats, block: Block) -> Floats:
        model, records = block.run._chart.model, state.T.copy()
        if block._is_abreast:
            _scan_abreast(model, block._as_written, self._sign, *records)
        else:
            _scan_in_turn(model, block._arrays, self._sign, *records)
        return records.T

    def finish(self, state: Floats, run: Run) -> Enclosure:
        # A knot may lie an ulp outside the box of the step that ends on it.
        surely, possibly = self._sign * np.maximum.accumulate(state, axis=1).T
        # The overshoot beyond the last knot is about uniform, so the midpoint leaves a bias of
        # second order. But a path in the band of an end that it can reach nearly always gets there.
        end = run._chart.ends[self._sign > 0]
        value = np.where((possibly == end.z) & (end.dimension < 2), end.z, (surely + possibly) / 2)
        return enclose(run, value, np.minimum(surely, possibly), np.maximum(surely, possibly))


@final
@attrs.frozen
class Maximum(_Extreme):
    """The greatest state from `t0` to `t_end`."""

    _sign = 1.0


@final
@attrs.frozen
class Minimum(_Extreme):
    """The least state from `t0` to `t_end`."""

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
