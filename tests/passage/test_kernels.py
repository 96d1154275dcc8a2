"""The compiled laws of a Brownian motion in (-1, 1), against its series of eigenfunctions.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import mpmath
import numba
import numpy as np
import pytest
from scipy import integrate

from stochproc.compiled.streams import open_streams, stream_key
from stochproc.passage.kernels import SOON, STRONGEST_TILT, brownian_position, chance_to_stay
from tests.closed_forms import assert_cdf


@numba.njit
def stay(end, time):
    return chance_to_stay(end, time)


@numba.njit
def positions(time, drift, streams, n):
    return np.array([brownian_position(time, drift, streams, 0) for _ in range(n)])


@pytest.mark.parametrize("time", [0.01, 0.1, 0.5, 1.0, SOON])
def test_the_chance_to_stay_is_the_killed_density_over_the_free_one(time):
    with mpmath.workdps(60):
        modes = [(n + 0.5) * mpmath.pi for n in range(80)]
        for end in (0.0, 0.3, -0.8, 0.99, -0.999999):
            killed = sum(mpmath.cos(k * end) * mpmath.exp(-k * k * time / 2) for k in modes)
            chance = killed / mpmath.npdf(end, 0, mpmath.sqrt(time))
            assert abs(stay(end, time) - chance) < 2e-15
    assert stay(1.0, time) == stay(-7.0, time) == 0


@pytest.mark.parametrize("drift", [0.0, -0.7, STRONGEST_TILT])
@pytest.mark.parametrize("time", [0.2, 0.25, 3.0])
def test_a_survivor_has_the_killed_density_tilted_by_its_drift(time, drift):
    x, modes = np.linspace(-1, 1, 4001), (np.arange(20) + 0.5) * np.pi
    density = np.exp(drift * x) * (np.cos(np.outer(x, modes)) @ np.exp(-(modes**2) * time / 2))
    mass = integrate.cumulative_trapezoid(density, x, initial=0)
    sample = positions(time, drift, open_streams(stream_key(23, 0), np.arange(1)), 400_000)
    assert_cdf(sample, lambda cuts: np.interp(cuts, x, mass / mass[-1]), np.linspace(-0.9, 0.9, 19))
