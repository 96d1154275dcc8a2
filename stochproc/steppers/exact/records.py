"""The exact extremes of paths, drawn once their steps are known.

A step's weight depends only on its time and its end. So given those, its inside is Brownian,
confined to the box, whatever the drift. Each step has its own two uniforms, so the steps that are
passed over, and the cut into blocks, change nothing.
"""

from typing import Any

from stochproc.compiled.arithmetic import FEW_ULPS
from stochproc.compiled.jit import inlined, kernel
from stochproc.compiled.streams import counted_uniform
from stochproc.passage.box_extremes import GIVEN_MAXIMUM, INSIDE, LEFT_AT_BOTTOM, draw_extreme
from stochproc.steppers.exact.walker import OPAQUE, Rule, Track

# No motion goes x radii within this share of x**2 radii squared. A step that seems to has had its
# duration lost in the rounding of the time.
_SOONEST = 0.005


@kernel
def draw_records(rule: Rule, walkers: Any, track: Track) -> None:
    """Bring each walker's minimum and maximum, as far as they are needed, up to its last knot."""
    for i in range(len(walkers)):
        walker = walkers[i]
        least, most = min(walker.minimum, walker.lowest), max(walker.maximum, walker.highest)
        for j in range(track.count[i]):
            z, radius = track.knots[i, j], track.radius[i, j]
            may_fall = rule.needs_minimum and z - radius < least
            may_rise = rule.needs_maximum and z + radius > most
            if (may_fall or may_rise) and not track.notes[i, j] & OPAQUE:
                jump = track.knots[i, j + 1] - z
                end = jump / radius
                if abs(jump) >= radius - FEW_ULPS * abs(z):
                    end = 1.0 if jump > 0 else -1.0
                time = (track.times[i, j + 1] - track.times[i, j]) / radius / radius
                time = max(time, _SOONEST * end * end)
                records = (z - least) / radius if may_fall else 1.0, (most - z) / radius
                if time:
                    count = 2 * (walker.n_drawn + j)
                    depth, height = _extremes(rule, time, end, records, walker.key, count)
                    least, most = min(least, z - radius * depth), max(most, z + radius * height)
        walker.minimum, walker.maximum = least, most
        walker.n_drawn += track.count[i]


@inlined
def _extremes(
    rule: Rule, time: float, end: float, records: tuple[float, float], key: Any, count: int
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
