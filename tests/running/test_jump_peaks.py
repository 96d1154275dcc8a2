"""A rate that takes no enclosures is bounded from samples, which must meet its peaks.

Correct code fails each check on 1e-6 of seeds.
"""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import stochproc as sp
from tests.checks import assert_mean

N = 300


def in_band(t):
    return stats.norm.sf(0.5 / t**0.5) - stats.norm.sf(0.6 / t**0.5)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (lambda x, t: 3 * stats.norm.pdf(t, 3.3, 0.05), 3.0),
        pytest.param(
            lambda x, t: math.exp(-((t - 3.3) ** 2) / 0.02),
            math.sqrt(0.02 * math.pi),
            marks=pytest.mark.slow,
        ),
        (sp.PerPath(lambda x, t, a: 9.0 if a < t < a + 0.3 else 0.0, a=np.linspace(1, 9, N)), 2.7),
        (lambda x: 5.0 if 0.5 < x < 0.6 else 0.0, 5 * integrate.quad(in_band, 0, 30)[0]),
    ],
    ids=["SciPy's bump", "math's bump", "a pulse for each path", "a band of states"],
)
@pytest.mark.one_in(2)
def test_the_mean_count_is_the_integral_of_a_rate_with_one_narrow_peak(rate, mean):
    process = sp.JumpDiffusion(sp.BrownianMotion(), sp.Jumps(rate=rate, size=0.0))
    count = sp.measure(process, sp.JumpCount(), x0=0.0, t_end=30.0, n_paths=N, rng=5)
    assert_mean(count.value, mean)


def test_a_rate_may_fail_at_states_that_no_path_comes_to():
    def rate(x):
        return {True: math.exp(-x)}[bool(abs(x) < 50)]

    process = sp.JumpDiffusion(sp.BrownianMotion(), sp.Jumps(rate=rate, size=0.0))
    count = sp.measure(process, sp.JumpCount(), x0=0.0, t_end=1.0, n_paths=N, rng=5)
    assert_mean(count.value, 2 * math.expm1(0.5))
