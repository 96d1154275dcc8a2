"""The band step: a ladder of rungs, each drawn exactly by a change of clock.

At a distance u from the end, let the drift be ``a / u - rate * u``. Then
``u(t) = exp(-rate t) R(expm1(2 rate t) / (2 rate))`` for a Bessel process R, and a rung lasts until
R reaches the rung's top. The top is twice the start, or the band's height for a start on the end,
so two laws serve every start.
"""

import math

from stochproc._checks import Floats
from stochproc._jit import inlined
from stochproc.passage.kernels import hitting_time
from stochproc.streams import Words, next_bits

# A start below this share of the height is as good as 0: the laws depend on its square.
_ON_THE_END = 1e-8


@inlined
def rung_top(distance: float, height: float) -> tuple[float, bool]:
    """Return the top of the next rung, and whether it starts from the end itself."""
    from_end = distance < _ON_THE_END * height
    return height if from_end else 2 * distance, from_end


@inlined
def draw_rung(
    table: Floats, top: float, rate: float, streams: Words, i: int
) -> tuple[float, float]:
    """Return a rung's duration, and the distance from the end at which it finishes."""
    bessel_time = top * top * hitting_time(table, next_bits(streams, i))
    stretch = 2 * rate * bessel_time
    if stretch < 1e-17:
        return bessel_time, top
    return math.log1p(stretch) / (2 * rate), top / math.sqrt(1 + stretch)


@inlined
def cut_rung(top: float, rate: float, duration: float) -> tuple[float, float]:
    """For a rung stopped early, return the time at which to draw a position, and its scale."""
    exponent = 2 * rate * duration
    bessel_time = duration if exponent < 1e-17 else math.expm1(exponent) / (2 * rate)
    return bessel_time / top / top, top * math.exp(-exponent / 2)


@inlined
def typical_distance(dimension: float, start: float, top: float) -> float:
    """Return the root mean square distance from the end, over a climb from `start` to `top`."""
    return math.sqrt(dimension * (start * start + top * top) / (2 * (dimension + 2)))


@inlined
def share_below(dimension: float, start: float, top: float, level: float) -> float:
    """Return the share of a climb's expected time that is spent below a distance `level`."""
    if level <= 0 or level >= top:
        return 0.0 if level <= 0 else 1.0
    start, level = start / top, level / top
    outer, power = max(start, level), 2 - dimension
    # The integral of Green's function, level**d (1 - outer**power) / power, kept from overflow.
    exponent = -abs(power) * math.log(1 / outer)
    bracket = -math.expm1(exponent) / abs(power) if power else math.log(1 / outer)
    weight = level**dimension if power >= 0 else (level / outer) ** dimension * outer * outer
    return (2 * weight * bracket + outer * outer - start * start) / (1 - start * start)
