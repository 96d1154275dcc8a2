"""A drift and levels that depend on time, inside a kernel.

The drift is a weighted sum of slices that depend on z alone. With no time in a run, `timing` is
None, and the compiler drops everything here but the first line of each function.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.approximation.curves import N_TERMS
from stochproc.compiled.jit import inlined, multiply_add, subroutine
from stochproc.support.arrays import Floats
from stochproc.timing.period import FIRST_WEIGHT, Period
from stochproc.transforms import cells
from stochproc.transforms.cell_kernels import table_barriers
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.kernels import TABLE, Model, drift_at, drift_bounds, drift_integral

# A weight of 1 / z that is this small stands for none, whose rounding would be infinite at z = 0.
_NO_POLE = 1e-12


class Timing(NamedTuple):
    """A period's curves, and the slices that its weights go with."""

    edges: Floats
    coefficients: Floats
    bends: Floats
    """A bound on the second derivative of each column in each piece."""
    moves: tuple[bool, bool]
    """Whether each level moves."""
    domain: Floats
    """The ends of the domain, as states. A level's curve may be rounded to just outside them."""
    forms: Floats
    """The pole, rate and constant of each slice. There are none if the drift stands still."""
    cell_edges: Floats
    cell_rows: Floats
    first_cells: NDArray[np.intp]
    """The slices' tables, end to end."""
    regular: Floats
    """By side and piece, the curves of the drift's regular coefficients at that end."""


def build_timing(period: Period) -> Timing | None:
    """Return what kernels need of a period, but for its slices' tables."""
    if period.curves is None:
        return None
    edges, coefficients = (np.array(part, order="C") for part in period.curves)
    weights, chart = coefficients[:, FIRST_WEIGHT:], period.chart
    forms = np.zeros((weights.shape[1], 3))
    regular = np.zeros((2, len(forms), cells.N_TERMS))
    if period.slices:
        for k, table in enumerate(period.slices):
            for side, end in enumerate(table.ends):
                regular[side, k, : len(end.regular)] = end.regular
    elif len(forms):
        forms, regular[:, 1, 1] = np.eye(3), -1.0
        if any(end.behaviour is not Behaviour.UNREACHED for end in period.ends):
            weights[:, 0] = chart.model.pole * np.eye(1, N_TERMS)
        forms[0, 0] = np.abs(weights[:, 0]).max() > _NO_POLE
    powers = np.arange(N_TERMS)
    bends = np.abs(coefficients) @ (powers * (powers - 1.0)) * (2 / np.diff(edges)[:, None]) ** 2
    moves = math.isnan(period.lower), math.isnan(period.upper)
    model, by_power = chart.model, np.einsum("skj,pkt->spjt", regular, weights, order="C")
    domain = np.array([end.x for end in period.ends], float)
    return Timing(
        edges, coefficients, bends, moves, domain, forms, model.edges, model.rows,
        np.zeros(1, np.intp), by_power,
    )  # fmt: skip


def with_tables(timing: Timing | None, period: Period) -> Timing | None:
    """Add the slices' tables, as far as they have grown."""
    if timing is None or not period.slices:
        return timing
    models = [table.model for table in period.slices]
    return timing._replace(
        cell_edges=np.concatenate([model.edges for model in models]),
        cell_rows=np.concatenate([model.rows for model in models]),
        first_cells=np.cumsum([0] + [len(model.rows) for model in models], dtype=np.intp),
    )


@inlined
def curve_at(timing: Any, curves: Floats, piece: int, time: float) -> tuple[float, float]:
    """Return the value and the slope of a polynomial of this piece."""
    left, scale = timing.edges[piece], 2 / (timing.edges[piece + 1] - timing.edges[piece])
    place, value, slope = (time - left) * scale - 1, curves[N_TERMS - 1], 0.0
    for power in range(N_TERMS - 2, -1, -1):
        value, slope = multiply_add(value, place, curves[power]), multiply_add(slope, place, value)
    return value, slope * scale


@inlined
def _slice(model: Model, timing: Any, piece: int, time: float, k: int) -> tuple[Model, Any]:
    """Return a slice, and its weight with that weight's slope."""
    edges, rows, cell = model.edges, model.rows, model.cell
    if model.shape == TABLE:
        first, stop = timing.first_cells[k], timing.first_cells[k + 1]
        edges, rows = timing.cell_edges[first + k : stop + k + 1], timing.cell_rows[first:stop]
        cell = min(cell, len(rows) - 1)
    pole, rate, constant = timing.forms[k, 0], timing.forms[k, 1], timing.forms[k, 2]
    part = Model(
        model.shape, model.lowest, model.highest, edges, rows, pole, rate, constant, 0.0, 1.0, 1.0,
        cell,
    )  # fmt: skip
    return part, curve_at(timing, timing.coefficients[piece, FIRST_WEIGHT + k], piece, time)


@inlined
def drift_now(
    model: Model, timing: Any, piece: int, time: float, z: float
) -> tuple[float, float, float]:
    """Return the drift, its slope in z and its slope in time."""
    if timing is not None and len(timing.forms):
        return _summed_drift(model, timing, piece, time, z)
    drift, slope = drift_at(model, z)
    return drift, slope, 0.0


@subroutine
def _summed_drift(
    model: Model, timing: Any, piece: int, time: float, z: float
) -> tuple[float, float, float]:
    drift = slope = change = 0.0
    if timing is not None:
        for k in range(len(timing.forms)):
            part, (weight, growth) = _slice(model, timing, piece, time, k)
            value, rise = drift_at(part, z)
            drift, slope = drift + weight * value, slope + weight * rise
            change += growth * value
    return drift, slope, change


@inlined
def potential_now(
    model: Model, timing: Any, piece: int, time: float, start: float, stop: float
) -> tuple[float, float]:
    """Return the integral of the drift between two points, and its slope in time."""
    if timing is not None:
        total = change = 0.0
        for k in range(len(timing.forms)):
            part, (weight, growth) = _slice(model, timing, piece, time, k)
            integral = drift_integral(part, start, stop)
            total, change = total + weight * integral, change + growth * integral
        if len(timing.forms):
            return total, change
    return drift_integral(model, start, stop), 0.0


@subroutine
def barriers(model: Model, timing: Any, z: float, low: float, high: float) -> tuple[float, float]:
    """Cut an interval around z at the nearest interfaces, other than z, and faulty cells."""
    if timing is not None:
        for k in range(1, len(timing.forms)):
            part = _slice(model, timing, 0, 0.0, k)[0]
            low, high = table_barriers(part.edges, part.rows, part.cell, z, low, high, False)
    return table_barriers(model.edges, model.rows, model.cell, z, low, high, True)


@inlined
def survey(
    model: Model, timing: Any, walker: Any, duration: float, low: float, high: float
) -> tuple[float, float, float, float, float]:
    """Bound the drift and its slope, each from both sides, and the size of its slope in time."""
    if timing is not None:
        drift = slope = change = (0.0, 0.0)
        for k in range(len(timing.forms)):
            part, (weight, growth) = _slice(model, timing, walker.piece, walker.time, k)
            doubt = timing.bends[walker.piece, FIRST_WEIGHT + k] * duration
            slowest, fastest = growth - doubt, growth + doubt
            weights = weight + min(slowest, 0.0) * duration, weight + max(fastest, 0.0) * duration
            least, most, least_slope, most_slope = drift_bounds(part, low, high)
            if math.isnan(least):
                return least, least, least, least, least
            drift = _add_product(drift, weights, least, most)
            slope = _add_product(slope, weights, least_slope, most_slope)
            change = _add_product(change, (slowest, fastest), least, most)
        if len(timing.forms):
            return drift[0], drift[1], slope[0], slope[1], max(change[1], -change[0])
    least, most, least_slope, most_slope = drift_bounds(model, low, high)
    return least, most, least_slope, most_slope, 0.0


@inlined
def _add_product(total: Any, factor: Any, least: float, most: float) -> tuple[float, float]:
    """Add the product of two intervals to a third."""
    a, b, c, d = factor[0] * least, factor[0] * most, factor[1] * least, factor[1] * most
    return total[0] + min(a, b, c, d), total[1] + max(a, b, c, d)
