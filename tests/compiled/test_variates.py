"""The draws and the elementary functions that kernels use.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import mpmath
import numba
import numpy as np
import pytest
from scipy import stats

from stochproc.compiled.arithmetic import chance_exp, log_ratio
from stochproc.compiled.streams import next_bits, open_streams, stream_key
from stochproc.compiled.variates import (
    finish_exponential,
    finish_normal,
    next_exponential,
    next_gamma,
    next_normal,
    quick_exponential,
    quick_normal,
)
from tests.checks import assert_law, assert_mean, assert_share

N_LAYERS = 1024
each_ziggurat = pytest.mark.parametrize(
    "law", [stats.halfnorm(), stats.expon()], ids=["normal", "exponential"]
)


def stream():
    return open_streams(stream_key(22, 0), np.arange(1))


@numba.njit
def draws(streams, n, shape):
    out = np.empty((3, n))
    for k in range(n):
        out[0, k], out[1, k] = next_normal(streams, 0), next_exponential(streams, 0)
        out[2, k] = next_gamma(shape, streams, 0)
    return out


@numba.njit
def layer_draws(streams, n, layer, is_normal):
    """Return the first guess and the draw, for words that all choose one layer."""
    out = np.empty((2, n))
    for k in range(n):
        bits = next_bits(streams, 0) & ~np.uint64(N_LAYERS - 1) | np.uint64(layer)
        x, is_final = quick_normal(bits) if is_normal else quick_exponential(bits)
        out[:, k] = x
        if not is_final and is_normal:
            out[1, k] = finish_normal(bits, streams, 0)
        elif not is_final:
            out[1, k] = finish_exponential(bits, streams, 0)
    return out


@numba.njit
def elementary(x, a, b):
    return chance_exp(x), log_ratio(a, b)


@pytest.mark.parametrize("shape", [0.04, 1.0, 7.5])
def test_draws_have_their_laws(shape):
    laws = stats.norm(), stats.expon(), stats.gamma(shape)
    for sample, law in zip(draws(stream(), 2 * 10**6, shape), laws, strict=True):
        assert_law(sample, law)


def layer(law, index):
    return np.abs(layer_draws(stream(), 10**6, index, law.dist.name == "halfnorm"))


@each_ziggurat
@pytest.mark.parametrize("index", [1, 2, 500, N_LAYERS - 1])
def test_a_layer_keeps_the_part_of_its_wedge_that_is_under_the_density(law, index):
    guess, draw = layer(law, index)
    # The same words give every layer's guesses, so the greatest are in the ratio of the widths.
    wide, narrow = guess.max(), layer(law, index + 1)[0].max() if index + 1 < N_LAYERS else 0
    is_in_wedge = guess > narrow
    chances = (law.pdf(guess[is_in_wedge]) - law.pdf(wide)) / (law.pdf(narrow) - law.pdf(wide))
    is_kept = (guess == draw)[is_in_wedge]
    assert_mean(is_kept - chances, 0)
    assert_mean((is_kept - chances) * (chances - 0.5), 0)


@each_ziggurat
def test_the_lowest_layer_holds_the_tail_and_has_the_area_of_the_highest(law):
    draw, edge, last = layer(law, 0)[1], layer(law, 1)[0].max(), layer(law, N_LAYERS - 1)[0].max()
    area = edge * law.pdf(edge) + law.sf(edge)
    assert last * (law.pdf(0) - law.pdf(last)) == pytest.approx(area, rel=1e-3)
    assert_share(draw > edge, law.sf(edge) / area)
    assert_law(law.sf(draw[draw > edge]) / law.sf(edge), stats.uniform())


def test_the_exponential_is_right_to_rounding():
    for x in [0.0, 1e-9, *-np.geomspace(1e-18, 55, 300), *np.log(2) * -np.arange(0.5, 79)]:
        assert abs(elementary(x, 1.0, 1.0)[0] / mpmath.exp(x) - 1) < 5e-16
    for x in (-56.0, -1e300, -np.inf):
        assert 0 < elementary(x, 1.0, 1.0)[0] < 2e-24


@pytest.mark.parametrize("b", [1.0, -3.7, 1e-140, 1e140])
def test_the_logarithm_of_a_ratio_keeps_its_digits(b):
    gaps = np.geomspace(1e-15, 0.9, 100)
    with mpmath.workdps(50):
        for a in b * np.concatenate([1 + gaps, 1 - gaps, np.geomspace(1e-30, 1e30, 100)]):
            assert abs(elementary(0.0, a, b)[1] / mpmath.log(mpmath.mpf(a) / b) - 1) < 1e-15
    assert elementary(0.0, b, b)[1] == 0
