"""The integral of a path over time."""

from typing import Any, final

import attrs
import numpy as np

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel
from stochproc.functionals.base import Functional
from stochproc.results.block import Block, Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.step_kernels import StepArrays, band_hold, hull
from stochproc.transforms.kernels import LINE, SQUARE, Model, shaped_state


@final
@attrs.frozen
class Integral(Functional):
    """The integral of the state from `t0` to `t_end`."""

    def start(self, run: Run) -> Floats:
        return np.zeros((run.n_paths, 3))

    def update(self, state: Floats, block: Block) -> Floats:
        _integrate(block.run._chart.model, block._arrays, state)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        value, lower, upper = state.T
        run._check_finite(state)
        value = np.minimum(np.maximum(value, lower), upper)
        return Enclosure(value=value, lower=np.minimum(lower, upper), upper=upper)


@kernel
def _integrate(model: Model, steps: StepArrays, totals: Floats) -> None:
    if model.shape == SQUARE:
        _integrate_shape(model, SQUARE, steps, totals)
    elif model.shape == LINE:
        _integrate_shape(model, LINE, steps, totals)
    else:
        _integrate_shape(model, model.shape, steps, totals)


@inlined
def _integrate_shape(model: Model, shape: int, steps: StepArrays, totals: Floats) -> None:
    """Add each path's steps strictly in order, so that the cut into blocks changes no bit."""
    for i in range(np.uintp(len(totals))):
        value, lower, upper = totals[i, 0], totals[i, 1], totals[i, 2]
        opening, cell = shaped_state(model, shape, steps.knots[i, 0], 0)
        for j in range(np.uintp(steps.count[i])):
            closing, cell = shaped_state(model, shape, steps.knots[i, j + np.uintp(1)], cell)
            duration = steps.times[i, j + np.uintp(1)] - steps.times[i, j]
            low, high = hull(model, steps, i, j)
            lower += duration * shaped_state(model, shape, low, cell)[0]
            upper += duration * shaped_state(model, shape, high, cell)[0]
            value += duration * _mean_state(model, shape, steps, i, j, opening, closing, cell)
            opening = closing
        totals[i, 0], totals[i, 1], totals[i, 2] = value, lower, upper


@inlined
def _mean_state(
    model: Model,
    shape: int,
    steps: StepArrays,
    i: Any,
    j: Any,
    opening: float,
    closing: float,
    cell: int,
) -> float:
    """Estimate a step's mean. Before it exits, Brownian motion averages a sixth of the way out."""
    if steps.band[i, j]:
        return shaped_state(model, shape, band_hold(model, steps, i, j), cell)[0]
    if steps.is_held:
        return opening + (closing - opening) * (1 / 6)
    flowed = shaped_state(model, shape, steps.flowed[i, j], cell)[0]
    return (opening + flowed) / 2 + (closing - flowed) * (1 / 6)
