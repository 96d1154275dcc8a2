"""Compiled draws of Brownian exits and positions, and of Bessel steps that stay below a top.

One 64-bit word makes an exit. Its lowest bit chooses a tail, the 52 bits above that give the tail's
probability, in (0, 1/2), and the top 11 choose the side.
"""

import math

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import chance_exp
from stochproc.compiled.jit import (
    Index,
    Word,
    as_float,
    as_word,
    inlined,
    kernel,
    outlined,
    subroutine,
)
from stochproc.compiled.polynomials import N_COEFFICIENTS, polynomial_at
from stochproc.compiled.streams import Words, next_bits, next_uniform
from stochproc.compiled.variates import next_exponential, next_gamma, next_normal
from stochproc.support.arrays import Floats

# A quantile table has a polynomial for each tail and each cell. The cells cut every octave of
# the tail probability into equal parts, so that the float's own bits are the index.
N_OCTAVES, CELL_BITS = 53, 4
# A Bessel cell may be split again into so many parts. It then holds minus the index of the first.
N_PARTS = 8

_MANTISSA = np.uint64(2**52 - 1)
_SIGN = np.uint64(2**63)
_HALF_OF_SIDES = 2.0**10
_HALF, _ONE = np.uint64(1022 << 52), np.uint64(1023 << 52)
_FIRST_CELL = np.uint64((1022 - N_OCTAVES) << CELL_BITS)
# Here the two proposals for a Brownian position are about equally dear.
_SHORT_TIME = 0.25
# Within this time, the chance of touching both sides of (-1, 1) is lost in rounding.
_BRIEF = 0.1
SOON = 1.5
"""Within this time, a motion in (-1, 1) is quicker to draw from its end than from its exit."""
STRONGEST_TILT = 2.0
"""Up to this drift, the polynomial in `brownian_position` bounds cosh."""
# A Brownian motion in d dimensions strays by more than sqrt(d) plus this many standard deviations
# with a chance below exp(-45), which is beyond the resolution of any random draw.
_STRAY = 9.5
NEAR_SHARE = 0.2
"""Beyond this share of the top, a move is shorter than an ordinary step."""
# A step ends after this many moves, so that max_steps notices a path that lingers at zero.
_MOST_MOVES = 64


@inlined
def passage_time(table: Floats, bits: Word) -> float:
    """Turn a random word into a passage time, through a quantile table."""
    first, place = locate_quantile(bits)
    return polynomial_at(table, first, place)


@inlined
def hitting_time(table: Floats, bits: Word) -> float:
    """Do the same through a table whose cells may be split."""
    first, place = locate_quantile(bits)
    while table[first] < 0:
        part = int((place + 0.5) * N_PARTS)
        first = np.uint64(part * N_COEFFICIENTS - table[first])
        place = (place + 0.5) * N_PARTS - part - 0.5
    return polynomial_at(table, first, place)


@inlined
def locate_quantile(bits: Word) -> tuple[Word, float]:
    """Return where the word's cell starts in a table, and its place there, from -1/2 to 1/2."""
    probability = as_float(((bits >> np.uint64(1)) & _MANTISSA) | _HALF) - (0.5 - 2.0**-54)
    word = as_word(probability)
    cell = (word >> np.uint64(52 - CELL_BITS)) - _FIRST_CELL
    first = (cell * np.uint64(2) + (bits & np.uint64(1))) * np.uint64(N_COEFFICIENTS)
    return first, as_float(((word << np.uint64(CELL_BITS)) & _MANTISSA) | _ONE) - 1.5


@inlined
def signed(size: float, bits: Word) -> float:
    """Give `size` the word's random sign."""
    return as_float(as_word(size) ^ (bits & _SIGN))


@inlined
def possible_lean(lean: float) -> float:
    """Return the nearest lean that a word's bits can give exactly."""
    return np.rint(lean * _HALF_OF_SIDES) / _HALF_OF_SIDES


@inlined
def leaning(size: float, bits: Word, lean: float) -> float:
    """Give `size` a sign that is + with the chance ``(1 + lean) / 2``."""
    last_upward = np.uint64(np.int64((1 + lean) * _HALF_OF_SIDES) - 1)
    return signed(size, last_upward - (bits >> np.uint64(53)))


@outlined
def brownian_position(time: float, drift: float, streams: Words, i: Index) -> float:
    """Draw ``W(time) + drift * time``, given that this motion has not left (-1, 1)."""
    if time < _SHORT_TIME:
        while True:
            x = drift * time + math.sqrt(time) * next_normal(streams, i)
            if next_uniform(streams, i) < chance_to_stay(x, time):
                return x
    # Propose from the first eigenfunction. Those beyond the sixth are lost in rounding.
    decay = math.exp(-(math.pi**2) * time)
    weights = (decay, decay**3, decay**6, decay**10, decay**15)
    ceiling = 1 + 3 * weights[0] + 6 * weights[1]
    while True:
        sine = 2 * next_uniform(streams, i) - 1
        # cos((2n + 1) angle) / cos(angle) obeys Chebyshev's recurrence in cos(2 angle).
        factor, before, mode, density = 2 - 4 * sine * sine, 1.0, 1.0, 1.0
        for weight in weights:
            before, mode = mode, factor * mode - before
            density += weight * mode
        uniform = next_uniform(streams, i) * ceiling
        if uniform < density:
            x = math.asin(sine) * (2 / math.pi)
            # A drift changes the odds of x against -x, and gives the pair the weight cosh.
            odds = math.exp(2 * drift * x) if drift else 1.0
            greatest = 1 + drift * drift * (1 / 2 + drift * drift / 20)
            if 2 * uniform * greatest * math.sqrt(odds) < density * (1 + odds):
                return x if not drift or next_uniform(streams, i) * (1 + odds) < odds else -x


@inlined
def draw_exit(
    table: Floats, latest: float, drift: float, streams: Words, i: Index
) -> tuple[float, float]:
    """Draw when and where a motion with this drift leaves (-1, 1), given that it does in time."""
    while True:
        bits = next_bits(streams, i)
        time = passage_time(table, bits)
        if latest <= _BRIEF:
            time = _early_exit(latest, drift, streams, i)
            break
        if time >= latest:
            continue
        if not drift or next_uniform(streams, i) < chance_exp(-drift * drift * time / 2):
            break
    if not drift:
        return time, signed(1.0, bits)
    return time, 1.0 if next_uniform(streams, i) * (1 + chance_exp(-2 * drift)) < 1 else -1.0


@outlined
def _early_exit(latest: float, drift: float, streams: Words, i: Index) -> float:
    least = 1 / math.sqrt(latest)
    while True:  # Marsaglia's method for the normal tail, and the drift's weight.
        excess = next_exponential(streams, i) / least
        time = 1 / (least + excess) ** 2
        if 2 * next_exponential(streams, i) > excess * excess + drift * drift * time:
            return time


@inlined
def chance_to_stay(end: float, time: float) -> float:
    """Return the chance that a bridge from 0 to `end` stays in (-1, 1), for a time up to `SOON`.

    It is an alternating sum of images, whose sixth pair is lost in rounding.
    """
    rate = 2 / time
    a = chance_exp(rate * (min(abs(end), 1.0) - 1))
    b = chance_exp(rate * (-abs(end) - 1))
    both, a2, b2 = a * b, a * a, b * b
    later = a2 * a2 + b2 * b2 - both**4 * (a2 * a2 * a + b2 * b2 * b)
    later = a2 + b2 - both**2 * (a2 * a + b2 * b - both**3 * later)
    return 1 - (a + b) + both * later if abs(end) < 1 else 0.0


@kernel
def fill_brownian_positions(
    times: Floats, streams: Words, rows: NDArray[np.intp], out: Floats
) -> None:
    for row in range(len(rows)):
        out[row] = brownian_position(times[row], 0.0, streams, rows[row])


@subroutine
def bessel_step(
    dimension: float, start: float, top: float, latest: float, streams: Words, i: Index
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
    dimension: float, start: float, top: float, latest: float, streams: Words, i: Index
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
def _position(dimension: float, start: float, time: float, streams: Words, i: Index) -> float:
    along = start + math.sqrt(time) * next_normal(streams, i)
    return math.sqrt(along * along + 2 * time * next_gamma((dimension - 1) / 2, streams, i))


@inlined
def _leave_zero(
    dimension: float, top: float, latest: float, streams: Words, i: Index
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
