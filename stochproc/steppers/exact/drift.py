"""The drift inside a kernel, whether or not it depends on time or on the path.

One that depends on time is a weighted sum of terms that depend on z alone. With no time in a run,
`timing` is None, and the compiler drops all that serves it. Only the functions here and in
`levels.py` ask which it is.
"""

import math
from typing import NamedTuple

import numpy as np

from stochproc.approximation.curves import N_TERMS
from stochproc.compiled.arithmetic import PAD
from stochproc.compiled.jit import inlined, multiply_add, on_stack, subroutine
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.exact.state import PathState, Rule
from stochproc.steppers.exact.weights import DriftRange
from stochproc.support.arrays import Floats, Indices
from stochproc.timing.period import FIRST_WEIGHT, Period
from stochproc.transforms import cells
from stochproc.transforms.cell_kernels import find_cell, table_barriers
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.kernels import (
    TABLE,
    Model,
    drift_at,
    drift_bounds,
    drift_integral,
    with_form,
)

# A weight of 1 / z that is this small stands for none, whose rounding would be infinite at z = 0.
_NO_POLE = 1e-12

_Range = tuple[float, float]


class Timing(NamedTuple):
    """Polynomials in time, for the levels that move and for the weights of the drift's terms.

    The pieces follow each other, or else each path has one of its own.
    """

    spans: Floats
    """When each piece starts and stops."""
    coefficients: Floats
    bends: Floats
    """A bound on the second derivative of each column in each piece."""
    has_levels: bool
    forms: Floats
    """The pole, rate and constant of each term. There are none if the drift has no weights."""
    cell_edges: Floats
    cell_rows: Floats
    first_cells: Indices
    """The terms' tables, end to end."""
    regular: Floats
    """By side and piece, the curves of the drift's regular coefficients at that end."""


def build_timing(period: Period) -> Timing | None:
    """Return what kernels need of a period, but for its terms' tables."""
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
    by_power = np.einsum("skj,pkt->spjt", regular, weights, order="C")
    spans = np.column_stack([edges[:-1], edges[1:]])
    moves = math.isnan(period.lower) or math.isnan(period.upper)
    return _timing(chart.model, spans, coefficients, moves, forms, by_power)


def own_timing(course: Course, own: OwnCourse) -> Timing | None:
    """Return a piece for each path, if paths have their own moving levels or tabulated drifts."""
    n_terms = len(course.period.slices) if course.has_own_drifts else 0
    if own.levels is None and not n_terms:
        return None
    coefficients = np.zeros((len(own.horizon), FIRST_WEIGHT + n_terms, N_TERMS))
    spans = np.column_stack([np.zeros(len(own.horizon)), own.horizon])
    if own.levels is not None and own.span is not None:
        spans, coefficients[:, :FIRST_WEIGHT] = own.span, own.levels
    if own.weights is not None and n_terms:
        coefficients[:, FIRST_WEIGHT:, 0] = own.weights
    spans = spans if own.speed is None else spans * own.speed[:, None]
    forms, regular = np.zeros((n_terms, 3)), np.zeros((2, 0, cells.N_TERMS, N_TERMS))
    return _timing(course.chart.model, spans, coefficients, own.levels is not None, forms, regular)


def _timing(
    model: Model,
    spans: Floats,
    coefficients: Floats,
    has_levels: bool,
    forms: Floats,
    regular: Floats,
) -> Timing:
    powers, scale = np.arange(2.0, N_TERMS), 2 / (spans[:, 1:] - spans[:, :1])
    bends = np.einsum("pct,t->pc", np.abs(coefficients[..., 2:]), powers * (powers - 1)) * scale**2
    tables = model.edges, model.rows, np.zeros(1, np.intp)
    return Timing(
        np.ascontiguousarray(spans), coefficients, bends, has_levels, forms, *tables, regular
    )


def with_tables(timing: Timing | None, period: Period) -> Timing | None:
    """Add the terms' tables, as far as they have grown."""
    if timing is None or not period.slices:
        return timing
    models = [table.model for table in period.slices]
    return timing._replace(
        cell_edges=np.concatenate([model.edges for model in models]),
        cell_rows=np.concatenate([model.rows for model in models]),
        first_cells=np.cumsum([0] + [len(model.rows) for model in models], dtype=np.intp),
    )


@inlined
def own_model(model: Model, rule: Rule, path: PathState) -> Model:
    """Return the model with the path's own closed form, or with searches that begin at its cell."""
    if model.shape == TABLE:
        path.cell = find_cell(model.edges, path.z, min(path.cell, len(model.rows) - 1))
    return with_form(model, rule.pole, rule.rate, rule.constant, path.cell)


@inlined
def enter_piece(timing: Timing | None, path: PathState, is_going: bool) -> None:
    """Bring a path to the piece that holds its time. Its box does not carry over."""
    if timing is not None:
        while path.time >= timing.spans[path.piece, 1] and is_going:
            path.piece, path.region.low = path.piece + 1, math.inf


@inlined
def time_in_piece(timing: Timing | None, path: PathState) -> float:
    """Return how long the path has left in its piece."""
    if timing is None:
        return math.inf
    return timing.spans[path.piece, 1] - path.time


@inlined
def regular_term(
    timing: Timing | None, side: int, piece: int, power: int, time: float, fixed: float
) -> tuple[float, float]:
    """Return a regular coefficient of the drift at an end, and its slope in time."""
    if timing is not None and len(timing.forms):
        return curve_at(timing, timing.regular[side, piece, power], piece, time)
    return fixed, 0.0


@inlined
def curve_at(timing: Timing, curves: Floats, piece: int, time: float) -> tuple[float, float]:
    """Return the value and the slope of a polynomial of this piece."""
    left, scale = timing.spans[piece, 0], 2 / (timing.spans[piece, 1] - timing.spans[piece, 0])
    place, value, slope = (time - left) * scale - 1, curves[N_TERMS - 1], 0.0
    for power in range(N_TERMS - 2, -1, -1):
        value, slope = multiply_add(value, place, curves[power]), multiply_add(slope, place, value)
    return value, slope * scale


@inlined
def _term(
    model: Model, timing: Timing, piece: int, time: float, k: int
) -> tuple[Model, tuple[float, float]]:
    """Return a term, and its weight with that weight's slope."""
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
    model: Model, timing: Timing | None, piece: int, time: float, z: float
) -> tuple[float, float, float]:
    """Return the drift, its slope in z and its slope in time."""
    if timing is not None and len(timing.forms):
        return _summed_drift(model, timing, piece, time, z)
    drift, slope = drift_at(model, z)
    return drift, slope, 0.0


@subroutine
def _summed_drift(
    model: Model, timing: Timing | None, piece: int, time: float, z: float
) -> tuple[float, float, float]:
    drift = slope = change = 0.0
    if timing is not None:
        for k in range(len(timing.forms)):
            part, (weight, growth) = _term(model, timing, piece, time, k)
            value, rise = drift_at(part, z)
            drift, slope = drift + weight * value, slope + weight * rise
            change += growth * value
    return drift, slope, change


@inlined
def potential_now(
    model: Model, timing: Timing | None, piece: int, time: float, start: float, stop: float
) -> tuple[float, float]:
    """Return the integral of the drift between two points, and its slope in time."""
    if timing is not None:
        total = change = 0.0
        for k in range(len(timing.forms)):
            part, (weight, growth) = _term(model, timing, piece, time, k)
            integral = drift_integral(part, start, stop)
            total, change = total + weight * integral, change + growth * integral
        if len(timing.forms):
            return total, change
    return drift_integral(model, start, stop), 0.0


@subroutine
def smooth_stretch(
    model: Model, timing: Timing | None, z: float, low: float, high: float
) -> tuple[float, float]:
    """Cut an interval around z at the nearest interfaces, other than z, and faulty cells."""
    if timing is not None:
        for k in range(1, len(timing.forms)):
            part = _term(model, timing, 0, 0.0, k)[0]
            low, high = table_barriers(part.edges, part.rows, part.cell, z, low, high, False)
    return table_barriers(model.edges, model.rows, model.cell, z, low, high, True)


@inlined
def drift_range(
    model: Model, timing: Timing | None, path: PathState, duration: float, low: float, high: float
) -> DriftRange:
    """Bound the drift and its slope, each from both sides, and the size of its slope in time."""
    if timing is not None and len(timing.forms):
        return _summed_range(model, timing, path, duration, low, high)
    least, most, least_slope, most_slope = drift_bounds(model, low, high)
    return least, most, least_slope, most_slope, 0.0


@subroutine
def _summed_range(
    model: Model, timing: Timing | None, path: PathState, duration: float, low: float, high: float
) -> DriftRange:
    """Bound a sum of terms in two ways, and keep the closer.

    To add each term's range loses all that cancels between them. So the sum is also taken along its
    tangent at the path, as one curve in time, and only the terms' bends away from that are added.
    """
    drift = slope = change = bend = bend_change = (0.0, 0.0)
    if timing is None:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    piece, time, z, size = path.piece, path.time, path.z, 0.0
    tangent = on_stack(0.0, 2, N_TERMS)
    tangent[:] = 0.0
    for k in range(len(timing.forms)):
        part, (weight, growth) = _term(model, timing, piece, time, k)
        weights, growths = _sweep(weight, growth, timing.bends[piece, FIRST_WEIGHT + k], duration)
        least, most, least_slope, most_slope = drift_bounds(part, low, high)
        if math.isnan(least):
            return least, least, least, least, least
        drift = _add_product(drift, weights, least, most)
        slope = _add_product(slope, weights, least_slope, most_slope)
        change = _add_product(change, growths, least, most)
        here, rise = drift_at(part, z)
        bend = _add_product(bend, weights, least_slope - rise, most_slope - rise)
        bend_change = _add_product(bend_change, growths, least_slope - rise, most_slope - rise)
        size += max(-growths[0], growths[1]) * max(-least, most)
        for power in range(N_TERMS):
            term = timing.coefficients[piece, FIRST_WEIGHT + k, power]
            tangent[0, power] += here * term
            tangent[1, power] += rise * term
    most_change = max(change[1], -change[0])
    cell = model.cell
    if model.shape == TABLE and model.rows[cell, UPWARD_SHARE] and model.edges[cell] == z:
        # An interface has no one tangent.
        return drift[0], drift[1], slope[0], slope[1], most_change
    heres, here_changes = _curve_range(timing, tangent[0], piece, time, duration)
    rises, rise_changes = _curve_range(timing, tangent[1], piece, time, duration)
    slopes = rises[0] + bend[0], rises[1] + bend[1]
    drifts = _add_product(heres, slopes, low - z, high - z)
    mixed = rise_changes[0] + bend_change[0], rise_changes[1] + bend_change[1]
    changes = _add_product(here_changes, mixed, low - z, high - z)
    blur = PAD * max(drift[1], -drift[0])
    return (
        max(drift[0], drifts[0] - blur),
        min(drift[1], drifts[1] + blur),
        max(slope[0], slopes[0]),
        min(slope[1], slopes[1]),
        min(most_change, max(changes[1], -changes[0]) + PAD * size),
    )


@inlined
def _sweep(value: float, slope: float, bend: float, duration: float) -> tuple[_Range, _Range]:
    """Return the ranges of a curve and of its slope, over a time in which it bends so much."""
    slowest, fastest = slope - bend * duration, slope + bend * duration
    return (value + min(slowest, 0.0) * duration, value + max(fastest, 0.0) * duration), (
        slowest,
        fastest,
    )


@inlined
def _curve_range(
    timing: Timing, curve: Floats, piece: int, time: float, duration: float
) -> tuple[_Range, _Range]:
    bend, half = 0.0, (timing.spans[piece, 1] - timing.spans[piece, 0]) / 2
    for power in range(2, N_TERMS):
        bend += power * (power - 1) * abs(curve[power])
    value, slope = curve_at(timing, curve, piece, time)
    return _sweep(value, slope, bend / (half * half), duration)


@inlined
def _add_product(total: _Range, factor: _Range, least: float, most: float) -> tuple[float, float]:
    """Add the product of two intervals to a third."""
    a, b, c, d = factor[0] * least, factor[0] * most, factor[1] * least, factor[1] * most
    return total[0] + min(a, b, c, d), total[1] + max(a, b, c, d)
