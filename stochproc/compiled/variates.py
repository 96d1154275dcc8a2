"""Draws from the standard laws, inside kernels."""

import math
from collections.abc import Callable

import numpy as np

from stochproc.compiled.jit import NEXT, Index, Word, inlined, outlined
from stochproc.compiled.streams import Words, as_uniform, next_bits, next_uniform
from stochproc.support.arrays import Floats

# Marsaglia and Tsang's ziggurats. A word's lowest bits choose a layer, and its highest a place.
_N_LAYERS = 1024
_LAYER = np.uint64(_N_LAYERS - 1)


def _layer_widths(
    density: Callable[[float], float], inverse: Callable[[float], float], tail: float, beyond: float
) -> Floats:
    """Stack layers of equal area on one that ends at `tail`, and has the mass `beyond` past it."""
    area = tail * density(tail) + beyond
    widths = [area / density(tail), tail]
    while len(widths) < _N_LAYERS:
        widths.append(inverse(area / widths[-1] + density(widths[-1])))
    return np.array([*widths, 0.0])


# With these tails, the top layers have the area of the others.
_NORMAL_TAIL, _EXPONENTIAL_TAIL = 4.038849846109504, 9.256164544265543
_NORMAL_WIDTHS = _layer_widths(
    lambda x: math.exp(-x * x / 2),
    lambda height: math.sqrt(-2 * math.log(height)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)
_EXPONENTIAL_WIDTHS = _layer_widths(
    lambda x: math.exp(-x),
    lambda height: -math.log(height),
    _EXPONENTIAL_TAIL,
    math.exp(-_EXPONENTIAL_TAIL),
)


@inlined
def quick_exponential(bits: Word) -> tuple[float, bool]:
    """Return a number, and whether it is a draw from the exponential law, as 99.4% are."""
    x = as_uniform(bits) * _EXPONENTIAL_WIDTHS[bits & _LAYER]
    return x, x < _EXPONENTIAL_WIDTHS[(bits & _LAYER) + NEXT]


@inlined
def next_exponential(streams: Words, i: Index) -> float:
    """Draw from the exponential law of mean 1."""
    bits = next_bits(streams, i)
    x, is_final = quick_exponential(bits)
    return x if is_final else finish_exponential(bits, streams, np.intp(i))


@outlined
def finish_exponential(bits: Word, streams: Words, i: Index) -> float:
    x, layer = quick_exponential(bits)[0], np.intp(bits & _LAYER)
    uniform = next_uniform(streams, i)
    if layer == 0:
        return _EXPONENTIAL_TAIL - math.log(uniform)
    bottom, top = math.exp(-_EXPONENTIAL_WIDTHS[layer]), math.exp(-_EXPONENTIAL_WIDTHS[layer + 1])
    is_under = bottom + uniform * (top - bottom) < math.exp(-x)
    return x if is_under else -math.log(next_uniform(streams, i))


@inlined
def quick_normal(bits: Word) -> tuple[float, bool]:
    """Return a number, and whether it is what `next_normal` makes of this word, as 99.6% are."""
    x = (np.int64(bits) >> 11) * 2.0**-52 * _NORMAL_WIDTHS[bits & _LAYER]
    return x, abs(x) < _NORMAL_WIDTHS[(bits & _LAYER) + NEXT]


@inlined
def next_normal(streams: Words, i: Index) -> float:
    """Draw from the standard normal law."""
    bits = next_bits(streams, i)
    x, is_final = quick_normal(bits)
    return x if is_final else finish_normal(bits, streams, np.intp(i))


@outlined
def finish_normal(bits: Word, streams: Words, i: Index) -> float:
    while True:
        (x, is_final), layer = quick_normal(bits), np.intp(bits & _LAYER)
        if is_final:
            return x
        while layer == 0:
            excess = next_exponential(streams, i) / _NORMAL_TAIL
            if 2 * next_exponential(streams, i) > excess * excess:
                return math.copysign(_NORMAL_TAIL + excess, x)
        wide, narrow = _NORMAL_WIDTHS[layer], _NORMAL_WIDTHS[layer + 1]
        bottom, top = math.exp(-wide * wide / 2), math.exp(-narrow * narrow / 2)
        if bottom + next_uniform(streams, i) * (top - bottom) < math.exp(-x * x / 2):
            return x
        bits = next_bits(streams, i)


@outlined
def next_gamma(shape: float, streams: Words, i: Index) -> float:
    """Draw from the gamma law of scale 1, by Marsaglia and Tsang's method."""
    factor = 1.0
    if shape < 1:
        factor, shape = math.exp(-next_exponential(streams, i) / shape), shape + 1
    mode = shape - 1 / 3
    while True:
        x = next_normal(streams, i)
        cube, uniform = (1 + x / math.sqrt(9 * mode)) ** 3, next_uniform(streams, i)
        if cube > 0 and (
            uniform < 1 - 0.0331 * x**4
            or math.log(uniform) < x * x / 2 + mode * (1 - cube + math.log(cube))
        ):
            return factor * mode * cube
