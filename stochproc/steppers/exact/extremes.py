"""The exact extremes of paths, drawn once their steps are known.

A step's weight depends only on its time and its end. So given those, its inside is Brownian,
confined to the box, whatever the drift. Each step has its own two uniforms, so the steps that are
passed over, and the cut into blocks, change nothing.
"""

import numpy as np

from stochproc.compiled.arithmetic import FEW_ULPS
from stochproc.compiled.jit import Word, inlined, kernel
from stochproc.compiled.streams import counted_uniform
from stochproc.passage.box_extremes import GIVEN_MAXIMUM, INSIDE, LEFT_AT_BOTTOM, draw_extreme
from stochproc.steppers.exact.state import BOX, Rule, StepBuffer
from stochproc.support.arrays import Floats

# No motion goes x radii within this share of x**2 radii squared. A step that seems to has had its
# duration lost in the rounding of the time.
_SOONEST = 0.005


@kernel
def draw_extremes(rules: np.ndarray, paths: np.ndarray, buffer: StepBuffer, so_far: Floats) -> None:
    """Bring each path's minimum and maximum, as far as they are needed, up to its last knot.

    Unless `so_far` is empty, it gets both as they are after each step.
    """
    for i in range(len(paths)):
        rule, known = rules[0], paths[i].extremes
        least, most = known.minimum, known.maximum
        if not len(so_far):  # Later knots then save draws.
            least, most = min(least, known.lowest), max(most, known.highest)
        for j in range(buffer.n_steps[i]):
            z, radius = buffer.knots[i, j], buffer.radius[i, j]
            may_fall = rule.needs_minimum and z - radius < least
            may_rise = rule.needs_maximum and z + radius > most
            if (may_fall or may_rise) and buffer.kind[i, j] == BOX:
                jump = buffer.knots[i, j + 1] - z
                end = jump / radius
                if abs(jump) >= radius - FEW_ULPS * abs(z):
                    end = 1.0 if jump > 0 else -1.0
                time = (buffer.times[i, j + 1] - buffer.times[i, j]) / radius / radius
                time = max(time, _SOONEST * end * end)
                records = (z - least) / radius if may_fall else 1.0, (most - z) / radius
                if time:
                    count = 2 * (known.n_drawn + j)
                    depth, height = _extremes(rule, time, end, records, known.key, count)
                    least, most = min(least, z - radius * depth), max(most, z + radius * height)
            if len(so_far):
                least, most = min(least, buffer.knots[i, j + 1]), max(most, buffer.knots[i, j + 1])
                so_far[i, j, 0], so_far[i, j, 1] = least, most
        known.minimum, known.maximum = min(least, known.lowest), max(most, known.highest)
        known.n_drawn += buffer.n_steps[i]


@inlined
def _extremes(
    rule: Rule, time: float, end: float, records: tuple[float, float], key: Word, count: int
) -> tuple[float, float]:
    """Return a step's depth and height in radii. One that sets no record may be given as less."""
    uniform, depth, height = counted_uniform(key, count), 0.0, 0.0
    case = LEFT_AT_BOTTOM if abs(end) == 1 else INSIDE
    if end == 1 or not rule.needs_maximum:
        if end > -1 and records[0] < 1:
            depth = draw_extreme(case, time, -end, 0.0, uniform, records[0])
    elif end > -1 and records[0] < 1:
        height = draw_extreme(case, time, end, 0.0, uniform, 0.0)
        uniform = counted_uniform(key, count + 1)
        depth = draw_extreme(GIVEN_MAXIMUM, time, end, height, uniform, records[0])
    elif records[1] < 1:
        height = draw_extreme(case, time, end, 0.0, uniform, records[1])
    return depth, height
