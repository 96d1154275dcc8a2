"""The fast loops of the exact step keep the law, and do not depend on how the work is cut.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import math

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests.checks import assert_law, assert_mean, assert_share

FATE, EXTREMES = [sp.Terminal(), sp.PassageTime()], [sp.Minimum(), sp.Maximum()]
DATES = np.linspace(0, 1, 201)[1:]
each_mode = pytest.mark.parametrize("tol", [None, 0.5])


def cir(dimension):
    return sp.CIR(kappa=1, theta=dimension / 4, sigma=1)


def measured(process, functionals=FATE, n_paths=20_000, **options):
    options = {"x0": 0.3, "t_end": 1, "n_paths": n_paths, "rng": 21} | options
    return np.array([result.value for result in sp.measure(process, functionals, **options)])


@pytest.mark.parametrize(
    ("process", "options"),
    [
        pytest.param(cir(0.5), {"upper": 1}, id="vectorised steps"),
        pytest.param(cir(0.5), {"functionals": EXTREMES}, id="vectorised steps with extremes"),
        pytest.param(cir(3), {"upper": lambda t: 2 - t}, id="vectorised steps to a moving level"),
        pytest.param(cir(0.5), {"stops": DATES}, id="from stop to stop beside a band"),
        pytest.param(cir(3), {"stops": DATES, "tol": 2}, id="from stop to stop into a band"),
        pytest.param(cir(3), {"tol": 0.03}, id="from exit to exit"),
        pytest.param(cir(3), {"x0": 1e4}, id="travel"),
    ],
)
def test_a_path_depends_on_neither_the_block_length_nor_its_lane(process, options, monkeypatch):
    usual = measured(process, n_paths=150, **options)
    for length in (1, 7):
        monkeypatch.setattr(sp.ExactStepper, "block_length", length)
        later = measured(process, n_paths=100, first_path=50, **options)
        np.testing.assert_array_equal(later, usual[:, 50:])


def test_squared_steps_add_up_to_the_time_where_the_clock_often_rings():
    """Steps that are accepted at sight are the short ones, so favouring them adds variance."""
    process, tol = sp.Diffusion(drift=lambda x: np.sin(20 * x), diffusion=1.0), 0.07
    paths = sp.simulate(process, x0=0, t_end=2, tol=tol, n_paths=1000, rng=21)
    excess = [np.sum(np.diff(path.values) ** 2) / 2 - 1 for path in paths]
    assert_mean(excess, 0, slack=tol**2)  # The drift's share is of this order.


@each_mode
@pytest.mark.parametrize("start", [0, -1])
@pytest.mark.parametrize("dimension", [1, 3])
def test_a_level_that_rises_fast_from_an_end_is_met_on_time(dimension, start, tol):
    options = {"x0": 1, "lower": lambda t: start + 20 * t, "tol": tol, "n_paths": 3000}
    end, when = measured(sp.Bessel(dimension=dimension), **options)
    assert_mean(end**2 - dimension * when, 1)


@pytest.mark.parametrize(("mu", "speed"), [(0, 1), (-1, 2), (1.5, -0.5), (0, 30)])
def test_a_box_that_follows_a_line_meets_it_at_an_inverse_gaussian_time(mu, speed):
    options = {"x0": 0, "t_end": 200, "upper": lambda t: 1 - speed * t, "n_paths": 100_000}
    _, when = measured(sp.BrownianMotion(mu=mu), **options)
    assert_law(when, stats.invgauss(1 / (mu + speed)))


@each_mode
def test_a_curved_level_is_met_with_the_chance_of_daniels(tol):
    """Two images, at 1 and 2, cancel the free density on this curve."""

    def level(t):
        return 0.5 - t * math.log((1 + math.sqrt(1 + 8 * math.exp(-1 / max(t, 1e-9)))) / 4)

    _, when = measured(sp.BrownianMotion(), x0=0, upper=level, tol=tol, n_paths=100_000)
    assert_share(when > 1, stats.norm.cdf(level(1) - np.arange(3)) @ [1, -0.5, -0.5])


@pytest.mark.parametrize("mu", [30.0, -300.0])
@pytest.mark.parametrize("stops", [None, [0.3, 0.99]])
def test_a_box_that_moves_may_set_records_that_the_path_will_overtake(mu, stops):
    """Seen from the end, how far the path has been beyond it is exponential under such a drift."""
    of, run = [sp.Terminal(), *EXTREMES], {"x0": 0, "stops": stops, "max_steps": 3000}
    end, least, most = measured(sp.BrownianMotion(mu=mu), of, n_paths=3000, **run)
    ahead, behind = (most - end, -least) if mu > 0 else (end - least, most)
    for excess in ahead, behind:
        assert_law(excess, stats.expon(scale=1 / abs(2 * mu)))
    assert_law(end, stats.norm(mu))


def test_a_level_may_move_across_an_interface():
    """With no drift the stopped path is a martingale, whatever its diffusion."""
    process = sp.Diffusion(drift=0.0, diffusion=lambda x: np.where(x > 0.2, 2, 0.7))
    levels = {"lower": lambda t: 0.3 * t - 1, "upper": lambda t: 1 - 0.6 * t}
    assert_mean(measured(process, x0=0, t_end=3, n_paths=5000, **levels)[0], 0)
