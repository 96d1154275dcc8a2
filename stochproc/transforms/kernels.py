"""A transform inside a kernel: values at a point and bounds on an interval."""

import math
from typing import NamedTuple

import numpy as np

from stochproc.compiled.arithmetic import log_ratio
from stochproc.compiled.jit import as_word, indices, inlined, kernel, multiply_add, subroutine
from stochproc.support.arrays import Floats
from stochproc.transforms.cell_kernels import (
    cell_diffusion,
    cell_drift,
    cell_state,
    find_cell,
    table_diffusion_bound,
    table_drift_bounds,
    table_drift_integral,
)

# How the state depends on z: offset + scale z, (scale z)**2, (scale z)**power, exp(scale z).
LINE, SQUARE, POWER, EXPONENTIAL, TABLE = range(5)

_MEMO_BITS, _HASH_FACTOR = 8, np.uint64(0xD6E8FEB86659FD93)


class Model(NamedTuple):
    """A transform in the one type that every kernel takes, so that a new process compiles nothing.

    Unless `shape` is TABLE, the drift is ``pole / z - rate * z + constant``.
    """

    shape: int
    lowest: float
    highest: float
    edges: Floats
    rows: Floats
    pole: float = 0.0
    rate: float = 0.0
    constant: float = 0.0
    offset: float = 0.0
    scale: float = 1.0
    power: float = 1.0
    cell: int = 0
    """Where a search of the table begins."""


@inlined
def near_cell(model: Model, cell: int) -> Model:
    """Return the same model, with searches that begin at this cell."""
    return with_form(model, model.pole, model.rate, model.constant, cell)


@inlined
def with_form(model: Model, pole: float, rate: float, constant: float, cell: int) -> Model:
    """Do the same, and change the closed drift."""
    shape, lowest, highest, edges, rows, _, _, _, offset, scale, power, _ = model
    return Model(
        shape, lowest, highest, edges, rows, pole, rate, constant, offset, scale, power, cell
    )


@inlined
def closed_model(model: Model, pole: float, rate: float, constant: float) -> Model:
    """Return a model with this closed drift, whose loops compile no code for tables."""
    return Model(LINE, 0.0, 0.0, model.edges, model.rows, pole, rate, constant, 0.0, 1.0, 1.0, 0)


@inlined
def clip(model: Model, z: float) -> float:
    """Return the nearest point of the domain."""
    z = z if z > model.lowest else model.lowest
    return z if z < model.highest else model.highest


@inlined
def shaped_state(model: Model, shape: int, z: float, cell: int) -> tuple[float, int]:
    """Return the state at z, and the cell to try first next time.

    A caller that passes a constant `shape` gets a loop compiled for that shape alone.
    """
    z = clip(model, z)
    if shape == SQUARE:
        return (model.scale * z) * (model.scale * z), cell
    if shape == LINE:
        return model.offset + model.scale * z, cell
    if shape == EXPONENTIAL:
        return math.exp(model.scale * z), cell
    if shape == POWER:
        return abs(model.scale * z) ** model.power, cell
    cell = find_cell(model.edges, z, cell)
    return cell_state(model.rows, cell, z), cell


@subroutine
def state_at(model: Model, z: float) -> float:
    return shaped_state(model, model.shape, z, model.cell)[0]


StateReader = tuple[Model, int, Floats]
"""A model, a constant that is its shape or else TABLE, and a memo from `new_memo`."""


def new_memo() -> Floats:
    """Return room for some pairs of z and state, and in the last row for a cell to try first."""
    memo = np.full((2**_MEMO_BITS + 1, 2), np.nan)
    memo[-1] = 0
    return memo


@inlined
def read_state(reader: StateReader, z: float) -> float:
    """Return the state at z. Dear ones are remembered, as exact steps revisit the same points."""
    model, shape, memo = reader
    if shape != TABLE:
        return shaped_state(model, shape, z, 0)[0]
    slot = (as_word(z) * _HASH_FACTOR) >> np.uint64(64 - _MEMO_BITS)
    if memo[slot, 0] != z:
        state, cell = shaped_state(model, model.shape, z, int(memo[2**_MEMO_BITS, 0]))
        memo[slot, 0], memo[slot, 1], memo[2**_MEMO_BITS, 0] = z, state, cell
    return memo[slot, 1]


@subroutine
def diffusion_at(model: Model, z: float) -> float:
    """Return the slope of the state in z, which is the process's diffusion."""
    if model.shape == TABLE:
        return cell_diffusion(model.rows, find_cell(model.edges, z, model.cell), z)
    if model.shape == LINE:
        return model.scale
    if model.shape == EXPONENTIAL:
        return model.scale * math.exp(model.scale * z)
    root = abs(model.scale * z)
    factor = root if model.shape == SQUARE else root ** (model.power - 1)
    return abs(model.power * model.scale) * factor


@inlined
def drift_at(model: Model, z: float) -> tuple[float, float]:
    """Return the drift and its slope, or NaNs where the table is missing."""
    if model.shape == TABLE:
        return cell_drift(model.rows, find_cell(model.edges, z, model.cell), z)
    inverse = 1 / z if model.pole else 0.0
    drift = multiply_add(model.pole, inverse, model.constant - model.rate * z)
    return drift, -model.pole * inverse * inverse - model.rate


@inlined
def drift_integral(model: Model, start: float, stop: float) -> float:
    if model.shape == TABLE:
        return table_drift_integral(model.edges, model.rows, model.cell, start, stop)
    linear = (model.constant - model.rate * (start + stop) / 2) * (stop - start)
    return linear + model.pole * log_ratio(stop, start) if model.pole else linear


@inlined
def drift_bounds(model: Model, low: float, high: float) -> tuple[float, float, float, float]:
    """Return the least and greatest drift and the least and greatest slope on an interval.

    They are NaN if part of the table is missing.
    """
    if model.shape == TABLE:
        return table_drift_bounds(model.edges, model.rows, model.cell, low, high)
    drift_low, slope_low = drift_at(model, low)
    drift_high, slope_high = drift_at(model, high)
    least, most = min(drift_low, drift_high), max(drift_low, drift_high)
    if slope_low * slope_high < 0:  # The slope is monotone, so the drift turns just once.
        turn = drift_at(model, math.copysign(math.sqrt(-model.pole / model.rate), low))[0]
        least, most = min(least, turn), max(most, turn)
    return least, most, min(slope_low, slope_high), max(slope_low, slope_high)


@subroutine
def diffusion_bound(model: Model, low: float, high: float) -> float:
    """Return the greatest diffusion on an interval."""
    if model.shape == TABLE:
        return table_diffusion_bound(model.edges, model.rows, model.cell, low, high)
    return max(diffusion_at(model, low), diffusion_at(model, high))


@inlined
def _write_shaped(model: Model, shape: int, z: Floats, out: Floats) -> None:
    cell = 0
    for i in indices(len(z)):
        out[i], cell = shaped_state(model, shape, z[i], cell)


@subroutine
def write_states(model: Model, z: Floats, out: Floats) -> None:
    if model.shape == SQUARE:
        _write_shaped(model, SQUARE, z, out)
    elif model.shape == TABLE:
        _write_shaped(model, TABLE, z, out)
    else:
        _write_shaped(model, min(model.shape, EXPONENTIAL), z, out)


@kernel
def fill_states(model: Model, z: Floats, out: Floats) -> None:
    write_states(model, z, out)


@kernel
def fill_drifts(model: Model, z: Floats, out: Floats) -> None:
    for i in range(len(z)):
        out[i] = drift_at(model, z[i])[0]


@kernel
def fill_diffusion_bounds(model: Model, low: Floats, high: Floats, out: Floats) -> None:
    for i in range(len(low)):
        out[i] = diffusion_bound(model, low[i], high[i])
