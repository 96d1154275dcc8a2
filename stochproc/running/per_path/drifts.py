"""A drift for each path, as a combination of the tabulated drifts of a few of them.

That is exact for a drift that is linear in its parameters, and holds to rounding for many others.
A factor of the diffusion is a change of clock.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.signatures import Call, Formula
from stochproc.functionals.block import Block, kernel_arrays
from stochproc.processes.base import Process, Snapshot, name_of
from stochproc.processes.path_functions import evaluate
from stochproc.processes.per_path import PerPath, at_row, columns, telling_rows
from stochproc.running.per_path.grouping import TOO_VARIED, Unshared
from stochproc.steppers.inputs import Level, PathInputs
from stochproc.steppers.vetting_kernels import span
from stochproc.support.arrays import Floats, Indices
from stochproc.timing.period import Period
from stochproc.timing.slices import cell_states, pivots
from stochproc.transforms.chart import Chart

_TOLERANCE, _CHECK_TOLERANCE, _MOST_TERMS = 1e-11, 1e-9, 32
_N_STUDIED, _ROWS_AT_ONCE, _MOST_TRIES = 256, 2048, 4
# Drifts are compared at this many states within so many standard deviations, and at a few far ones.
_N_NEAR, _DEVIATIONS, _FAR = 48, 8.0, 4.0 ** np.arange(1, 7)
# A greater dimension stands for a repulsion that is steeper than a pole.
_GREATEST_DIMENSION = 1e4


class _Term(Snapshot):
    """The drift of one row, on the clock and over the diffusion of another."""

    def __init__(self, own: Process, typical: Process, speed: float) -> None:
        self.name, self.domain, self.boundaries = name_of(own), own.domain, own.boundaries
        self._own, self._typical, self._speed = own, typical, speed

    @property
    def identity(self) -> int:
        return id(self)

    def drift(self, x: ArrayLike) -> ArrayLike:
        return np.divide(self._own.drift(x), self._speed)

    def diffusion(self, x: ArrayLike) -> ArrayLike:
        return self._typical.diffusion(x)


@attrs.frozen(eq=False)
class Combination:
    """Some tables, and how to find any row's weights from its drift at a few states."""

    terms: list[_Term]
    charts: tuple[Chart, ...]
    states: Floats
    """The first is where speeds are compared."""
    orthogonal: Floats
    triangle: Floats
    """The QR factors of the terms' values there, each state scaled, below a row of ones."""
    noise_scale: float
    """A drift below this multiple of the diffusion is of no account."""
    has_own_clocks: bool
    checked: tuple[float, float]
    """The unit coordinates between which every row has been compared with its combination."""

    def weights(self, process: object, rows: Indices) -> tuple[Floats, Floats]:
        """Return the speeds and the weights of some rows."""
        x = self.states[:, None]
        speed = _speeds(process, rows, self.terms[0], self.states[0])
        values = np.vstack(
            [np.ones(len(rows)), _coefficient(process, "drift", rows, x[1:]) / speed]
        )
        # No inverse, which would lose digits, and no BLAS, whose rounding depends on the other
        # rows.
        weights = np.zeros(values.shape)
        for row, value in zip(self.orthogonal, values, strict=True):
            weights += row[:, None] * value
        for k in reversed(range(len(weights))):
            weights[k] /= self.triangle[k, k]
            weights[:k] -= self.triangle[:k, k, None] * weights[k]
        return speed, weights.T

    def misfits(self, process: object, rows: Indices, x: Floats) -> Floats:
        """Return each row's greatest error at some states, as a multiple of what is allowed."""
        (speed, weights), first = self.weights(process, rows), np.zeros(1, np.intp)
        terms = np.hstack([_coefficient(term, "drift", first, x[:, None]) for term in self.terms])
        noise = _coefficient(self.terms[0], "diffusion", first, x[:, None])
        is_known = np.isfinite(terms).all(axis=1) & (noise[:, 0] > 0)  # Else their tables say so.
        x, terms, noise = x[is_known, None], terms[is_known], noise[is_known]
        with np.errstate(all="ignore"):
            error = np.abs(_coefficient(process, "drift", rows, x) / speed - terms @ weights.T)
            error /= np.abs(terms) @ np.abs(weights.T) + self.noise_scale * noise
            if _varies(process, "diffusion"):
                speed = speed if self.has_own_clocks else np.ones(1)
                shape = _coefficient(process, "diffusion", rows, x) / (np.sqrt(speed) * noise)
                error = np.maximum(error, np.abs(shape - 1))
        return np.nan_to_num(error.max(axis=0, initial=0.0) / _CHECK_TOLERANCE, nan=math.inf)

    def points(self, low: float, high: float) -> Floats:
        """Return states that crowd where the tables do, between two unit coordinates."""
        even = self.charts[0].states(low + (high - low) * (np.arange(_N_NEAR) + 0.382) / _N_NEAR)
        for chart in self.charts:
            chart.grow(low, high)
            if len(chart.interfaces(low, high)):
                raise Unshared("process")
        x = np.concatenate([even, *(cell_states(chart) for chart in self.charts)])
        bottom, top = self.charts[0].states(np.array([low, high]))
        return np.unique(x[(bottom < x) & (x < top)])


def combination(
    inputs: PathInputs, starts: Floats, period_of: Callable[[Process], Period]
) -> Combination:
    """Choose a few rows whose drifts span those of all, or else raise `Unshared`."""
    process, length = inputs.process, float(np.max(inputs.t_end - inputs.t0))
    rows = telling_rows(columns("process", process), _N_STUDIED)
    typical = at_row(process, int(rows[len(rows) // 2]))
    if any(
        (p.domain, p.boundaries) != (typical.domain, typical.boundaries)
        for p in (at_row(process, k) for k in rows[:32])
    ):
        raise Unshared("process")
    period = period_of(typical)
    chart, scale = period.chart, math.sqrt(length) if length < math.inf else 1.0
    room = chart.forward(np.clip([period.lower, period.upper], chart.ends[0].x, chart.ends[1].x))
    z0 = chart.forward(starts)
    low, high = np.clip([z0[0] - _DEVIATIONS * scale, z0[-1] + _DEVIATIONS * scale], *room).tolist()
    x = chart.states(low + (high - low) * np.sin(np.linspace(0.05, 1.52, 2 * _N_NEAR)) ** 2)
    middle = x[_N_NEAR]
    far = _far_states(x, max(period.lower, chart.ends[0].x), min(period.upper, chart.ends[1].x))
    for _ in range(_MOST_TRIES):
        found = _spanning(
            process, rows, typical, middle, np.concatenate([x, far]), 1 / scale, period_of
        )
        _check_maps(found.charts, chart, x)
        _check_ends(found, period, found.weights(process, np.arange(inputs.n_rows))[1])
        found = attrs.evolve(found, checked=(low, high))
        points = np.concatenate([found.points(low, high), far])
        parts = np.array_split(np.arange(inputs.n_rows), -(-inputs.n_rows // _ROWS_AT_ONCE))
        misfits = np.concatenate([found.misfits(process, part, points) for part in parts])
        if misfits.max() <= 1:
            return found
        rows, x = np.union1d(rows, np.argsort(misfits)[-_MOST_TERMS:]), np.union1d(x, points)
    raise Unshared("process")


def check_returns(found: Combination, lower: Level, upper: Level) -> None:
    """With no horizon, a drift that carries paths away needs a point of no return of its own."""
    for way, level, other in (1, lower, upper), (-1, upper, lower):
        if other == way * math.inf and isinstance(level, float) and math.isfinite(level):
            z = found.charts[0].mark(float(np.clip(level, *found.terms[0].domain)))
            if any(math.isfinite(chart.point_of_no_return(z, way)) for chart in found.charts):
                raise Unshared("process")


def _far_states(x: Floats, lowest: float, highest: float) -> Floats:
    """Return a few states on the way from a range to either end of the room."""
    sides = [
        edge + (end - edge) * (1 - 1 / _FAR)
        if math.isfinite(end)
        else edge + np.sign(end) * np.ptp(x) * _FAR / 4
        for edge, end in ((x[0], lowest), (x[-1], highest))
    ]
    return np.concatenate(sides)


def _spanning(
    process: object,
    rows: Indices,
    typical: Process,
    middle: float,
    x: Floats,
    noise_scale: float,
    period_of: Callable[[Process], Period],
) -> Combination:
    """Choose rows, and as many states, by pivoted QR. Weights add up to 1, for Ito's term."""
    speed = _speeds(process, rows, typical, middle)
    with np.errstate(all="ignore"):
        drifts = _coefficient(process, "drift", rows, x[:, None]) / speed
        noise = _coefficient(typical, "diffusion", rows[:1], x[:, None])
        sizes = np.abs(drifts).max(axis=1) + noise_scale * noise[:, 0]
    is_known = np.isfinite(sizes) & (sizes > 0)
    x, sizes = x[is_known], sizes[is_known]
    drifts = drifts[is_known] / sizes[:, None]
    chosen = pivots(np.vstack([np.ones(len(rows)), drifts]).T, _TOLERANCE, _MOST_TERMS + 1)
    if len(chosen) > _MOST_TERMS or not len(x):
        raise Unshared("process", TOO_VARIED)
    places = pivots(drifts[:, chosen[1:]] - drifts[:, chosen[:1]], 0.0, len(chosen) - 1)
    if len(places) < len(chosen) - 1:
        raise Unshared("process")
    matrix = np.vstack([np.ones(len(chosen)), drifts[places][:, chosen]])
    orthogonal, triangle = np.linalg.qr(matrix)
    orthogonal /= np.append(1.0, sizes[places])[:, None]
    terms = [_Term(at_row(process, int(rows[k])), typical, float(speed[k])) for k in chosen]
    charts = tuple(period_of(term).chart for term in terms)
    return Combination(
        terms,
        charts,
        np.append(middle, x[places]),
        orthogonal,
        triangle,
        noise_scale,
        bool(np.any(speed != 1)),
        (0.0, 0.0),
    )


def _check_maps(charts: tuple[Chart, ...], typical: Chart, x: Floats) -> None:
    """The tables must share one map."""
    z = typical.forward(x)
    if any(np.abs(chart.forward(x) - z).max() > _CHECK_TOLERANCE * np.ptp(z) for chart in charts):
        raise Unshared("process")


def _check_ends(found: Combination, period: Period, weights: Floats) -> None:
    """An end must be out of reach for every row, or else be a plain wall for every row."""
    for side, level in enumerate((period.lower, period.upper)):
        ends = [chart.ends[side] for chart in found.charts]
        if (1 - 2 * side) * level > (1 - 2 * side) * ends[0].x or all(
            math.isinf(e.z) for e in ends
        ):
            continue
        dimensions = np.array([end.dimension for end in ends])
        are_walls = all(end.dimension == 1 and end.behaviour is ends[0].behaviour for end in ends)
        are_poles = bool(np.all((dimensions > 2) & (dimensions < _GREATEST_DIMENSION)))
        if not (are_walls or (are_poles and (weights @ dimensions).min() > 2)):
            raise Unshared("process")


class RangeCheck:
    """Compares the rows of a batch with their combinations, on states that paths newly visit."""

    def __init__(self, found: Combination, inputs: PathInputs) -> None:
        self._found, self._inputs, self._checked = found, inputs, found.checked

    def __call__(self, block: Block) -> None:
        (low, high), process = self._checked, self._inputs.process
        rows = np.arange(self._inputs.n_paths)  # One that has paused may come there later.
        steps = kernel_arrays(block, has_times=False, as_written=True)
        least, most = span(block.course.chart.model, steps)[2:]
        for start, stop in [(least, low)] * (least < low) + [(high, most)] * (most > high):
            try:
                misfits = self._found.misfits(process, rows, self._found.points(start, stop))
            except Unshared:
                misfits = np.full(1, math.inf)
            if misfits.max() > 1:
                chart = self._found.charts[0]
                x = chart.states(np.array([start, stop]))
                raise ValueError(
                    f"Between x = {x[0]:.6g} and {x[1]:.6g}, far from the starts, the drifts of "
                    f"{chart.name} on different paths part ways or have a jump. Put a level short "
                    "of there, or run each value of the parameters in a call of its own."
                )
        self._checked = min(least, low), max(most, high)


def _varies(process: object, name: str) -> bool:
    return isinstance(process, PerPath) or isinstance(getattr(process, name), PerPath)


def _speeds(process: object, rows: Indices, typical: Process, x: float) -> Floats:
    if not _varies(process, "diffusion"):
        return np.ones(len(rows))
    own, shared = (
        _coefficient(p, "diffusion", rows, np.array([[x]]))[0] for p in (process, typical)
    )
    return (own / shared) ** 2


def _coefficient(process: object, name: str, rows: Indices, x: Floats) -> Floats:
    """Return the drift or the diffusion of some rows, at a column of states."""
    given: Formula
    if isinstance(process, PerPath):
        given = PerPath(_of_process, make=process.function, coefficient=name, **process.values)
    else:
        given = getattr(process, name)
    function = UserFunction(name, Call(given, 0, None), reads_state=True, reads_time=False)
    if not isinstance(given, PerPath):
        return np.broadcast_to(evaluate(function, rows[:1], x, x), (len(x), len(rows)))
    states = np.broadcast_to(x, (len(x), len(rows)))
    return evaluate(function, rows, states, states)


def _of_process(state: Floats, /, make: Formula, coefficient: str, **values: object) -> ArrayLike:
    return getattr(make(**values), coefficient)(state)
