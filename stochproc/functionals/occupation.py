"""The time that a path spends in an interval."""

import math
from typing import Any, final

import attrs
import numpy as np

from stochproc.compiled.jit import NEXT, Index, indices, inlined, kernel
from stochproc.functionals.base import EVERY_ABILITY, Functional
from stochproc.functionals.block import Block, kernel_arrays
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.course import Course
from stochproc.steppers.end_zone import share_below
from stochproc.steppers.step_kernels import (
    StepArrays,
    end_side,
    end_step,
    flow_end,
    hull,
    own_radius,
)
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import real
from stochproc.transforms.kernels import Model, clip


def _edge_field(name: str, default: float) -> Any:
    def convert(value: float | None) -> float:
        return default if value is None else real(name, value, finite=False)

    return attrs.field(default=default, converter=convert)


@final
@attrs.frozen
class OccupationTime(Functional):
    """The time for which ``lower <= state <= upper``. Leave one out for a half-line."""

    lower: float = _edge_field("lower", -math.inf)
    upper: float = _edge_field("upper", math.inf)

    supports = EVERY_ABILITY

    def __attrs_post_init__(self) -> None:
        if self.lower > self.upper:
            raise ValueError(
                f"lower is {self.lower} and upper is {self.upper}; pass lower <= upper."
            )

    def start(self, run: Run) -> Floats:
        # A course and the edges in its coordinates ride along, as mapping them is slow for a table.
        state = np.zeros((run.n_paths, 6))
        state[:, 3] = -1
        return state

    def update(self, state: Floats, block: Block) -> Floats:
        course = block.course
        if some(state[:, 3] != course.index):
            state[:, 3:] = (
                course.index,
                _unit_edge(course, self.lower),
                _unit_edge(course, self.upper),
            )
        _occupy(course.chart.model, kernel_arrays(block), state[0, 4], state[0, 5], state)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        value, lower, upper = np.minimum(state[:, :3].T, run.last_times - run.inputs.t0)
        if math.isinf(run.t_end):  # A path that is absorbed, and meets no level, stays for ever.
            stays = (run.side == 0) & (self.lower <= run.final[0]) & (run.final[0] <= self.upper)
            lower[stays] = upper[stays] = math.inf
        return Enclosure(value=np.clip(value, lower, upper), lower=lower, upper=upper)


def _unit_edge(course: Course, x: float) -> float:
    chart = course.chart
    if x < course.period.lower or x > course.period.upper:  # The table may not go that far.
        return -math.inf if x < course.period.lower else math.inf
    if not chart.ends[0].x <= x <= chart.ends[1].x:
        return -math.inf if x < chart.ends[0].x else math.inf
    z = chart.mark(x)
    for end, inward in zip(chart.ends, (math.inf, -math.inf), strict=True):
        if z == end.z and x != end.x:  # Rounding must not take in the time spent absorbed.
            return math.nextafter(z, inward)
    return z


@kernel
def _occupy(model: Model, steps: StepArrays, bottom: float, top: float, totals: Floats) -> None:
    for i in indices(len(totals)):
        value, surely, possibly = totals[i, 0], totals[i, 1], totals[i, 2]
        for j in indices(steps.n_steps[i]):
            low, high = hull(model, steps, i, j)
            low, high = clip(model, low), clip(model, high)
            if high < bottom or low > top:
                continue
            duration, share = steps.times[i, j + NEXT] - steps.times[i, j], 1.0
            if bottom <= low and high <= top:
                surely += duration
            elif high == bottom or low == top:
                continue  # A diffusion spends no time at one point, unless it is absorbed there.
            else:
                share = _share_under(model, steps, i, j, top)
                share -= _share_under(model, steps, i, j, bottom)
            value, possibly = value + duration * share, possibly + duration
        totals[i, 0], totals[i, 1], totals[i, 2] = value, surely, possibly


@inlined
def _share_under(model: Model, steps: StepArrays, i: Index, j: Index, level: float) -> float:
    """Return the share of a step's expected time below a level, from its Green's function."""
    if level <= model.lowest or level >= model.highest:
        return 0.0 if level <= model.lowest else 1.0
    if end_side(steps, i, j):
        end, dimension, start, top = end_step(model, steps, i, j)
        if dimension > 0:
            nearer = share_below(dimension, start, top, abs(level - end))
        else:
            nearer = 1.0 if abs(level - end) > start else 0.0
        return nearer if end_side(steps, i, j) < 0 else 1 - nearer
    # For Brownian motion in a box, Green's function is a triangle.
    centre = (steps.knots[i, j] + flow_end(steps, i, j)) / 2
    half_width = own_radius(steps, i, j)
    if not abs(level - centre) < half_width:
        return 1.0 if level > centre else 0.0
    tail = (1 - abs(level - centre) / half_width) ** 2 / 2
    return tail if level < centre else 1 - tail
