"""The greatest and least values of a path."""

from typing import Any, final

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel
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
        _raise_records(block.run._chart.model, block._arrays, self._sign, state)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        surely, possibly = run._chart.clip(self._sign * state.T)
        # The overshoot beyond the last knot is about uniform, so the midpoint leaves a bias of
        # second order. But a path that comes near an end that it can reach nearly always gets there.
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
    low, high = hull(model, steps, i, j)
    return sign * steps.knots[i, j + 1] - steps.error[i, j + 1], high if sign > 0 else -low


@kernel
def _raise_records(model: Model, steps: StepArrays, sign: float, records: Floats) -> None:
    n_paths = np.uintp(len(records))
    if steps.times.strides[0] < steps.times.strides[1]:  # Follow the order in memory.
        for j in range(np.uintp(steps.radius.shape[1])):
            for i in range(n_paths):
                if j < steps.count[i]:
                    surely, possibly = _reach(model, steps, sign, i, j)
                    if possibly > records[i, 1] or surely > records[i, 0]:
                        records[i, 0] = max(records[i, 0], surely)
                        records[i, 1] = max(records[i, 1], possibly, surely)
        return
    for i in range(n_paths):
        best_surely, best_possibly = records[i, 0], records[i, 1]
        for j in range(np.uintp(steps.count[i])):
            surely, possibly = _reach(model, steps, sign, i, j)
            best_surely = surely if surely > best_surely else best_surely
            best_possibly = possibly if possibly > best_possibly else best_possibly
        records[i, 0], records[i, 1] = best_surely, max(best_possibly, best_surely)
