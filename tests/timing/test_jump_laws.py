"""Jumps in a coefficient, at high power, against laws that are found without any table."""

import math

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests.checks import assert_law, assert_mean, assert_share

SIZES = [30_000, pytest.param(2_000_000, marks=pytest.mark.slow)]


@pytest.mark.parametrize("n_paths", SIZES)
def test_jumps_in_time_against_the_gaussian_law(n_paths):
    """At the larger size, a mean that is off by 0.4% of a standard deviation fails."""
    edges = np.array([0, 1 / 3, 0.71, 1])
    push, rate, sigma = np.array([[3.0, -2.0, 0.5], [0.5, 4.0, 1.0], [0.3, 2.0, 0.7]])

    def piece(t):
        return np.searchsorted(edges[1:-1], t)

    process = sp.Diffusion(
        lambda x, t: push[piece(t)] - rate[piece(t)] * x, lambda x, t: sigma[piece(t)]
    )
    mean, variance = 0.2, 0.0
    for a, k, s, length in zip(push, rate, sigma, np.diff(edges), strict=True):
        decay = math.exp(-k * length)
        mean = mean * decay + a / k * (1 - decay)
        variance = variance * decay**2 + s**2 * (1 - decay**2) / (2 * k)
    values = sp.sample(process, x0=0.2, times=1.0, n_paths=n_paths, rng=0)
    assert_mean(values, mean)
    assert_law(values, stats.norm(mean, math.sqrt(variance)))


@pytest.mark.parametrize("n_paths", SIZES)
def test_jumps_in_the_state_against_the_scale_function(n_paths):
    """At the larger size, a chance that is off by 0.002 fails."""
    edges = np.array([-1.0, -0.3, 0.2, 1.0])
    drift, sigma = np.array([[1.5, -2.0, 0.7], [0.6, 1.4, 0.9]])

    def piece(x):
        return np.searchsorted(edges[1:-1], x)

    process = sp.Diffusion(lambda x: drift[piece(x)], lambda x: sigma[piece(x)])
    # The scale function's slope is continuous, and an exponential on each piece.
    growth = -2 * drift / sigma**2
    slopes = np.exp(np.append(0, np.cumsum(growth * np.diff(edges))))
    scale = np.cumsum(np.diff(slopes) / growth)
    at_start = scale[0] + slopes[1] * math.expm1(0.3 * growth[1]) / growth[1]
    run = {"x0": 0.0, "t_end": math.inf, "lower": -1.0, "upper": 1.0, "rng": 0}
    found = sp.first_passage(process, n_paths=n_paths, **run)
    assert_share(found.side == 1, at_start / scale[-1])
