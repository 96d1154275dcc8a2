"""What one step says of the true path, in unit coordinates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc._jit import inlined, kernel
from stochproc.steppers.band_kernels import typical_distance
from stochproc.transforms.kernels import Model


class StepArrays(NamedTuple):
    """`Steps` with every field an array. If the flow is held, `flowed` is `knots`."""

    times: Floats
    knots: Floats
    flowed: Floats
    radius: Floats
    error: Floats
    band: NDArray[np.int8]
    count: NDArray[np.intp]
    is_held: bool
    dimensions: tuple[float, float]


@inlined
def hull(model: Model, steps: StepArrays, i: Any, j: Any) -> tuple[float, float]:
    """Return bounds that hold throughout a step. They may reach outside the domain."""
    radius, band = steps.radius[i, j], steps.band[i, j]
    if band:
        if band < 0:
            return model.lowest, model.lowest + radius
        return model.highest - radius, model.highest
    start, flowed = steps.knots[i, j], steps.flowed[i, j]
    if start < flowed:
        return start - radius, flowed + radius
    return flowed - radius, start + radius


@inlined
def band_step(model: Model, steps: StepArrays, i: Any, j: Any) -> tuple[float, float, float, float]:
    """Return a band step's end, its dimension, and the distances of its start and its top."""
    is_lower = steps.band[i, j] < 0
    end = model.lowest if is_lower else model.highest
    dimension = steps.dimensions[0] if is_lower else steps.dimensions[1]
    return end, dimension, abs(steps.knots[i, j] - end), steps.radius[i, j] - steps.error[i, j + 1]


@inlined
def band_hold(model: Model, steps: StepArrays, i: Any, j: Any) -> float:
    """Return the one value that best stands for a band step."""
    end, dimension, start, top = band_step(model, steps, i, j)
    distance = typical_distance(dimension, start, top) if dimension > 0 else start
    return end - steps.band[i, j] * distance


@kernel
def fill_hulls(model: Model, steps: StepArrays, low: Floats, high: Floats) -> None:
    for i in range(low.shape[0]):
        last = steps.count[i]
        for j in range(last):
            low[i, j], high[i, j] = hull(model, steps, i, j)
        for j in range(last, low.shape[1]):
            knot, error = steps.knots[i, last], steps.error[i, last]
            low[i, j], high[i, j] = knot - error, knot + error


@kernel
def fill_holds(
    model: Model, steps: StepArrays, rows: Any, j: Any, centre: Floats, low: Floats, high: Floats
) -> None:
    """Overwrite the entries that fall in band steps."""
    for k in range(len(rows)):
        if steps.band[rows[k], j[k]]:
            centre[k] = band_hold(model, steps, rows[k], j[k])
            low[k], high[k] = hull(model, steps, rows[k], j[k])
