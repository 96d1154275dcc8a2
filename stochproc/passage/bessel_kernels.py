"""Steps of a Bessel process that stay below a top, drawn with no table."""

import math
from typing import Any

from stochproc.compiled.jit import inlined, subroutine
from stochproc.compiled.streams import Words, next_uniform
from stochproc.compiled.variates import next_gamma, next_normal

# A Brownian motion in d dimensions strays by more than sqrt(d) plus this many standard deviations
# with a chance below exp(-45), which is beyond the resolution of any random draw.
_STRAY = 9.5
NEAR_SHARE = 0.2
"""Beyond this share of the top, a move is shorter than an ordinary step."""
# A step ends after this many moves, so that max_steps notices a path that lingers at zero.
_MOST_MOVES = 64


@subroutine
def bessel_step(
    dimension: float, start: float, top: float, latest: float, streams: Words, i: Any
) -> tuple[float, float]:
    """Return a stopping time of at most `latest`, and the position then."""
    time, position = 0.0, start
    for _ in range(_MOST_MOVES):
        left = latest - time
        duration, position = _move(dimension, position, top, left, streams, i)
        time = time + duration if duration < left else latest
        if time >= latest or position > NEAR_SHARE * top:
            break
    return min(time, latest), position


@inlined
def _move(
    dimension: float, start: float, top: float, latest: float, streams: Words, i: Any
) -> tuple[float, float]:
    if dimension < 2 and not start:
        return _leave_zero(dimension, top, latest, streams, i)
    free = max(dimension, 4 - dimension)
    time = min(latest, ((top - start) / (_STRAY + math.sqrt(free))) ** 2)
    if dimension >= 2:
        return time, _position(free, start, time, streams, i)
    # Given when it reaches zero, the path until then is a bridge of dimension 4 - d.
    arrival = start * start / (2 * next_gamma(1 - dimension / 2, streams, i))
    if not arrival > time:
        return arrival, 0.0
    rest = 1 - time / arrival
    return time, rest * _position(free, start, time / rest, streams, i)


@inlined
def _position(dimension: float, start: float, time: float, streams: Words, i: Any) -> float:
    along = start + math.sqrt(time) * next_normal(streams, i)
    return math.sqrt(along * along + 2 * time * next_gamma((dimension - 1) / 2, streams, i))


@inlined
def _leave_zero(
    dimension: float, top: float, latest: float, streams: Words, i: Any
) -> tuple[float, float]:
    """Go to the curve ``sqrt(d t log(span / t))``, which peaks at `top` (Deaconu and Herrmann)."""
    span, half = math.e * top * top / dimension, dimension / 2
    depth = next_gamma(half + 1, streams, i)
    time = span * math.exp(-depth / half)
    if time < latest:
        return time, math.sqrt(2 * time * depth)
    while True:  # By the method of images, the survivors' density is the free one less a constant.
        depth = next_gamma(half, streams, i)
        if math.log(next_uniform(streams, i)) > depth + half * math.log(latest / span):
            return latest, math.sqrt(2 * latest * depth)
