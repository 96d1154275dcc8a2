"""Writing an exact step into a block."""

import numpy as np

from stochproc.compiled.jit import Index, inlined, kernel
from stochproc.compiled.streams import Words
from stochproc.compiled.variates import next_exponential
from stochproc.steppers.exact.state import (
    PathState,
    Rule,
    StepBuffer,
    aim_at_stop,
    note_point,
    stop_time,
)
from stochproc.steppers.step_kernels import first_after
from stochproc.support.arrays import Floats


@inlined
def write_step(
    rule: Rule,
    stops: Floats,
    path: PathState,
    step: tuple[float, int, int],
    poisson_rate: float,
    streams: Words,
    i: Index,
    buffer: StepBuffer,
) -> None:
    """Record a step, given its radius, band and kind, and look ahead to the next stop."""
    j = buffer.n_steps[i]
    if (path.time >= path.stop) & (path.time < rule.horizon):
        if path.time >= path.poisson_time:
            buffer.marked[i, j] = True
            # At the rate 0 the next never comes.
            path.poisson_time += next_exponential(streams, i) * rule.speed / poisson_rate
        path.next_stop += path.time >= stop_time(rule, stops, path.next_stop)
        aim_at_stop(rule, stops, path)
    buffer.times[i, j + 1], buffer.knots[i, j + 1], buffer.n_steps[i] = path.time, path.z, j + 1
    buffer.radius[i, j], buffer.band[i, j], buffer.kind[i, j] = step
    note_point(path.extremes, path.z)


@kernel
def to_course_times(
    rules: np.ndarray,
    paths: np.ndarray,
    stops: Floats,
    opening: Floats,
    horizon: Floats,
    buffer: StepBuffer,
) -> None:
    """Put each path's times on the course's clock. Only a knot on a stop gets that stop's time."""
    for i in range(len(paths)):
        rule, times = rules[paths[i].rule], buffer.times[i]
        times[0], k = opening[i], first_after(stops[:-1], opening[i])
        for j in range(1, buffer.n_steps[i] + 1):
            stop = min(stops[k], horizon[i])
            if times[j] >= stop_time(rule, stops, k):
                times[j], k = stop, min(k + np.uintp(1), np.uintp(len(stops) - 1))
            else:
                time = max(times[j] / rule.speed, times[j - 1])
                times[j] = time if time < stop else np.nextafter(stop, 0.0)
