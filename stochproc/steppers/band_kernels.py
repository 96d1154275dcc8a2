"""The end step: a ladder of rungs, each drawn exactly by a change of clock.

At a distance u from the end, let the drift be ``a / u - rate * u``. Then
``u(t) = exp(-rate t) R(expm1(2 rate t) / (2 rate))`` for a Bessel process R, and a rung lasts until
R reaches the rung's top. The top is twice the start, or the zone's height for a start on the end,
so two laws serve every start.
"""

import math

from stochproc.compiled.jit import inlined
from stochproc.compiled.streams import Words, next_bits
from stochproc.passage.kernels import hitting_time
from stochproc.support.arrays import Floats

# A start below this share of the height is as good as 0: the laws depend on its square.
_ON_THE_END = 1e-8
# Below this, exp(x) - 1 and log(1 + x) are x to the last digit.
_LINEAR = 1e-17


@inlined
def rung_top(distance: float, height: float) -> tuple[float, bool]:
    """Return the top of the next rung, and whether it starts from the end itself."""
    from_end = distance < _ON_THE_END * height
    return height if from_end else 2 * distance, from_end


@inlined
def bessel_time(rate: float, duration: float) -> float:
    """Return how far the Bessel process's clock runs in a duration."""
    exponent = 2 * rate * duration
    return math.expm1(exponent) / (2 * rate) if exponent > _LINEAR else duration


@inlined
def from_bessel(rate: float, time: float, position: float) -> tuple[float, float]:
    """Return the duration and the distance that stand for a Bessel time and position."""
    stretch = 2 * rate * time
    if stretch < _LINEAR:
        return time, position
    return math.log1p(stretch) / (2 * rate), position / math.sqrt(1 + stretch)


@inlined
def draw_rung(
    table: Floats, top: float, rate: float, streams: Words, i: int
) -> tuple[float, float]:
    """Return a rung's duration, and the distance from the end at which it finishes."""
    return from_bessel(rate, top * top * hitting_time(table, next_bits(streams, i)), top)


@inlined
def cut_rung(top: float, rate: float, duration: float) -> tuple[float, float]:
    """For a rung stopped early, return the time at which to draw a position, and its scale."""
    return bessel_time(rate, duration) / top / top, top * math.exp(-rate * duration)


@inlined
def typical_distance(dimension: float, start: float, top: float) -> float:
    """Return the root mean square distance from the end, over rungs from `start` to `top`."""
    return math.sqrt(dimension * (start * start + top * top) / (2 * (dimension + 2)))


@inlined
def share_below(dimension: float, start: float, top: float, level: float) -> float:
    """Return the share of the rungs' expected time that is spent below a distance `level`."""
    if level <= 0 or level >= top:
        return 0.0 if level <= 0 else 1.0
    start, level = start / top, level / top
    outer, power = max(start, level), 2 - dimension
    # The integral of Green's function, level**d (1 - outer**power) / power, kept from overflow.
    exponent = -abs(power) * math.log(1 / outer)
    bracket = -math.expm1(exponent) / abs(power) if power else math.log(1 / outer)
    weight = level**dimension if power >= 0 else (level / outer) ** dimension * outer * outer
    return (2 * weight * bracket + outer * outer - start * start) / (1 - start * start)
