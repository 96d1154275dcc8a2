"""Features that are too brief for the samples of a fit. Each pulse has an area of 1."""

import math

import numpy as np
import pytest

import stochproc as sp
from stochproc.approximation.stretches import breaks_of
from stochproc.timing.timeline import Timeline
from tests.timing.rebuilding import periods, stops, timeline

DAY = 1 / 365


def areas(drift, times, *, is_typed=False):
    """With next to no noise, a path is the integral of its drift."""
    if is_typed:
        process = sp.Diffusion(lambda x, t: drift(t) + 0 * x, 3e-3)
    else:
        process = sp.BrownianMotion(mu=drift, sigma=3e-3)
    return sp.sample(process, x0=0.0, times=times, rng=0)[0]


@pytest.mark.parametrize("start", [*np.random.default_rng(0).uniform(0, 49, 8), 1e-4, 50 - DAY])
def test_a_day_in_fifty_years_is_found(start):
    def pulse(t):
        return (start <= t) * (t < start + DAY) / DAY

    wanted = sorted({start, min(start + DAY, 50), 50})
    for line in (
        timeline(sp.BrownianMotion(mu=lambda t: np.sin(t) + 1e-6 * pulse(t)), 50),
        timeline(sp.Diffusion(lambda x, t: pulse(t) * x - x, 1.0), 50),
        timeline(sp.BrownianMotion(), 50, upper=lambda t: np.where(pulse(t), 1, np.inf)),
    ):
        assert stops(line) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize("is_typed", [False, True])
def test_a_pulse_moves_the_paths_by_its_area(is_typed):
    def square(t):
        return 365.0 * ((t >= 2.5) & (t < 2.5 + DAY))

    def bell(t):
        return np.exp(-(((t - 31.7) / DAY) ** 2)) / (DAY * math.sqrt(math.pi))

    assert areas(square, 10.0, is_typed=is_typed) == pytest.approx(1, abs=0.12)
    assert areas(bell, 50.0, is_typed=is_typed) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("before", [0.0, 0.5, 1.0])
def test_any_pulse_that_covers_a_date_is_found(before):
    start = 2.3 - before * 1e-7
    found = areas(lambda t: 1e7 if start <= t <= start + 1e-7 else 0.0, [2.3, 10.0])
    assert found == pytest.approx([before, 1], abs=0.12)


@pytest.mark.parametrize("is_typed", [False, True])
def test_a_piecewise_inside_a_function_makes_its_breaks_known(is_typed):
    steps = sp.Piecewise([0.4, 0.4 + 1e-7], [0, 1e7, 0])
    assert areas(lambda t: 2 * steps(t), 3.0, is_typed=is_typed) == pytest.approx(2, abs=0.12)
    assert areas(lambda t: steps(t % 1), 3.0, is_typed=is_typed) == pytest.approx(3, abs=0.12)


def test_so_does_a_piecewise_of_the_state():
    steps = sp.Piecewise([7.6, 7.6001], [0, 1, 0])
    report = sp.check_process(sp.Diffusion(lambda x: steps(x) - x, 1.0))
    assert "x = 7.6, 7.6001," in report.checks["interfaces"]


@pytest.mark.parametrize("t_end", [1.0, math.inf])
@pytest.mark.parametrize("elsewhere", [lambda t: math.inf, lambda t: 2 + t])
def test_a_level_that_differs_on_a_date_alone_starts_a_period_there(elsewhere, t_end):
    dates = [0.1 + 0.2, 1 / 3, 0.5]

    def upper(t):
        return 0.3 if t in dates[:2] else elsewhere(t)

    where = {"t0": 0.0, "t_end": t_end, "lower": -math.inf, "upper": upper, "starts": (0.0,)}
    found = periods(Timeline(sp.BrownianMotion(), None, **where, dates=dates), until=1.0)
    assert [period.stop for period in found[:-1]] == dates[:2]
    for period in found:
        assert period.levels(np.zeros(1))[1] == pytest.approx(elsewhere(period.start))


def test_the_breaks_of_any_function():
    def rate(t):
        return np.abs(t - 1) + (t > 7.25) + (np.abs(t - 20) < DAY / 2) + (np.abs(t - 30) < 1e-9)

    wanted = [1, 7.25, 20 - DAY / 2, 20 + DAY / 2, 30 - 1e-9, 30 + 1e-9]
    assert breaks_of(rate, 0.0, 50.0, [30.0]) == pytest.approx(wanted, abs=1e-11)
    assert len(breaks_of(math.cos, 0.0, 50.0)) == 0
