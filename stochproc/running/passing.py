"""Runs that stop at a level."""

import math
from typing import Any

import attrs
import numpy as np

from stochproc._checks import Floats, real
from stochproc.results.block import Block, Indices, Run
from stochproc.results.passages import Passages
from stochproc.running.job import Consumer, Goal
from stochproc.running.launch import plan_job
from stochproc.running.options import Request
from stochproc.running.workers import share_out
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course, Setup
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour

_COARSE_COORDINATE = 2.0**30


def check_levels(lower: float | None, upper: float | None) -> tuple[float, float]:
    """Return the levels, with an infinity for one that is absent."""
    if lower is None and upper is None:
        raise ValueError("lower and upper are both None; pass a level as lower, upper or both.")
    bottom = -math.inf if lower is None else real("lower", lower, finite=False)
    top = math.inf if upper is None else real("upper", upper, finite=False)
    if not bottom < top:
        raise ValueError(f"lower is {lower} and upper is {upper}; pass lower < upper.")
    return bottom, top


def find_passages(
    stepper: Stepper, setup: Setup, request: Request, levels: tuple[float, float]
) -> Passages:
    """Run each path to a level or to the horizon."""
    chart, horizon, n_paths = setup._chart, request.t_end - request.t0, request.n_paths
    side, times, values = np.zeros(n_paths, np.int64), np.empty(n_paths), np.empty(n_paths)
    goal = _Stopping(levels, (_unit_level(chart, 0, levels[0]), _unit_level(chart, 1, levels[1])))
    result = {"side": side, "times": times, "seed": request.seed}
    span = request.t0, request.t_end
    side[:] = goal.sides_at_start(request.x0)
    is_hopeless = math.isinf(horizon) and all(map(math.isinf, goal.unit_levels))
    if side.all() or is_hopeless:
        times[:], values[:] = np.where(side != 0, request.t0, math.inf), request.x0
        return Passages(**result, values=values if side.all() else None, span=span)  # type: ignore[arg-type]
    lower, upper = goal.unit_levels
    if math.isinf(horizon):  # A path that will never come back must be let go.
        lower = chart.point_of_no_return(upper, -1) if math.isinf(lower) else lower
        upper = chart.point_of_no_return(lower, 1) if math.isinf(upper) else upper
    chart.survey(max(levels[0], chart.ends[0].x), min(levels[1], chart.ends[1].x))
    course = Course(setup=setup, horizon=horizon, is_passage=True, lower=lower, upper=upper)
    # A start beyond a level may lie where the coefficients were never looked at.
    inside = attrs.evolve(request, x0=np.clip(request.x0, *levels))

    _check_resolution(chart, inside.x0, goal)

    def collect(first: int, parts: list[tuple[Any, ...]]) -> None:
        for part in parts:
            rows = slice(first, first + len(part[0]))
            side[rows], times[rows], values[rows] = part
            first = rows.stop

    share_out(plan_job(stepper, course, inside, goal)[0], inside, collect)
    if request.x0.ndim:
        np.copyto(values, request.x0, where=inside.x0 != request.x0)
    return Passages(**result, values=values, span=span)  # type: ignore[arg-type]


def _check_resolution(chart: Chart, x0: Floats, goal: "_Stopping") -> None:
    """Refuse gaps that the states resolve and the unit coordinates do not, where they matter."""
    (bottom, top), (lower, upper) = goal.levels, goal.unit_levels
    share = (top - bottom) / max(abs(bottom), abs(top))
    is_blurred = upper - lower < min(1 / _COARSE_COORDINATE, share / 1000) * abs(upper)
    for level, z in zip(goal.levels, goal.unit_levels, strict=True):
        if _COARSE_COORDINATE < abs(z) < math.inf:
            is_blurred |= ((chart.forward(x0) == z) & (x0 != level)).any()
    if is_blurred:
        raise ValueError(
            f"The gaps between x0 and the levels ({bottom:g}, {top:g}) are lost in the rounding of "
            f"the unit coordinates of {chart.name}; rescale the model, or move the levels."
        )


def _unit_level(chart: Chart, side: int, level: float) -> float:
    """Return a level in unit coordinates, or an infinity if it cannot be reached."""
    end, outward = chart.ends[side], 2 * side - 1
    is_beyond = outward * level > outward * end.x or math.isinf(level)
    if is_beyond or (level == end.x and end.behaviour is Behaviour.UNREACHED):
        return outward * math.inf
    return float(chart.forward(min(max(level, chart.ends[0].x), chart.ends[1].x)))


@attrs.frozen
class _Stopping(Goal):
    levels: tuple[float, float]
    unit_levels: tuple[float, float]

    def consumer(self, run: Run, expected_steps: float) -> Consumer:
        return _Arrivals(self, run, np.empty(run.n_paths), np.empty(run.n_paths))

    def sides_at_start(self, x0: Floats) -> Any:
        return (x0 >= self.levels[1]).astype(np.int64) - (x0 <= self.levels[0])


@attrs.frozen
class _Arrivals(Consumer):
    goal: _Stopping
    run: Run
    time: Floats
    z: Floats

    def add(self, rows: Indices, block: Block) -> None:
        """Only where each path stops matters."""

    def retire(self, rows: Indices, kept: Indices, batch: Batch) -> None:
        self.time[rows], self.z[rows] = batch.time, batch.z

    def finish(self) -> tuple[Any, Floats, Floats]:
        run, goal, ends = self.run, self.goal, self.run._chart.ends
        side = (self.z >= goal.unit_levels[1]).astype(np.int64) - (self.z <= goal.unit_levels[0])
        at_start = goal.sides_at_start(run.x0)
        side = np.where(at_start != 0, at_start, side)
        values = run._states(self.z)
        if math.isinf(run.t_end):
            # With no hit, a path was absorbed at the end that has no level, or escaped toward it.
            values = np.full_like(values, ends[math.isinf(goal.unit_levels[1])].x)
        elif not np.isfinite(values).all():
            raise OverflowError(f"A path of {run._chart.name} overflowed; pass an earlier t_end.")
        values = np.where(side > 0, goal.levels[1], np.where(side < 0, goal.levels[0], values))
        times = run._clock(np.where(at_start != 0, 0.0, self.time))
        return side, np.where(side != 0, times, math.inf), values
