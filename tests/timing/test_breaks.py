"""Where periods start and stop, and what the levels are in them."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stochproc as sp
from stochproc.approximation.piecewise import Piecewise
from stochproc.processes.diffusion import Diffusion
from stochproc.timing.timeline import describe
from tests.timed_models import ROWS, model_of
from tests.timing.rebuilding import assert_faithful, assert_levels, periods, stops, timeline

BROWNIAN = sp.BrownianMotion()


@pytest.mark.parametrize("seed", range(12))
def test_jumps_and_kinks_are_found_to_rounding(seed):
    rng = np.random.default_rng(seed)
    t0, span = rng.choice([0.0, -2.0, 40.0]), 10 ** rng.uniform(-2, 3)
    times = t0 + span * np.sort(rng.uniform(0, 1, 6))
    sizes, is_kink = 10 ** rng.uniform(-3, 0, 6), rng.uniform(size=6) < 0.5

    def upper(t):
        since = (np.asarray(t)[..., None] - times) / span
        steps = np.where(is_kink, np.maximum(since, 0), since >= 0)
        return 3 + np.sin(5 * (t - t0) / span) + steps @ sizes

    found = periods(timeline(BROWNIAN, t0 + span, t0=t0, upper=upper))
    assert len(found) == 7
    errors = np.abs([period.stop for period in found[:-1]] - times)
    assert np.all(errors * np.where(is_kink, sizes, 1) < 1e-13 * (span + abs(t0)))
    for period in found:
        assert_levels(period, -math.inf, upper)


@pytest.mark.parametrize(
    ("upper", "t_end", "wanted"),
    [
        (lambda t: 1 if t <= 1 else 2, 2.0, [1, 2]),
        (lambda t: 1 + abs(t - 1), 2.0, [1, 2]),
        (lambda t: 1 + (t >= 1) + (t >= 1.000001), 2.0, [1, 1.000001, 2]),
        (lambda t: 1 + (t > 1e-7) + (t > 2 - 1e-7), 2.0, [1e-7, 2 - 1e-7, 2]),
        (lambda t: 1 + 1e-8 * (t > 0.3), 2.0, [0.3, 2]),
        (lambda t: 1 + (0.7 < t < 0.702), 2.0, [0.7, 0.702, 2]),
        (lambda t: 1 + (0.2 < t < 0.4), 1e6, [0.2, 0.4, 1e6]),
        (lambda t: [1, 2][int(t)], 2.0, [1, 2]),
        (lambda t: 1 + t if 0.5 < t < 1.5 else math.inf, 2.0, [0.5, 1.5, 2]),
        (lambda t: 1 + np.floor(252 * t), 4.0, np.arange(1, 1009) / 252),
        (lambda t: 2 + math.tanh((t - 1) / 1e-4), 2.0, [2]),
        (lambda t: 1 + math.sqrt(t), 2.0, [2]),
        (lambda t: 1 + math.sqrt(2 - t), 2.0, [2]),
        (lambda t: 1 + math.exp(-t), 1e6, [1e6]),
        (lambda t: 1 + 1 / t, 2.0, [2]),
    ],
)
def test_breaks_of_a_level(upper, t_end, wanted):
    found = periods(timeline(BROWNIAN, t_end, upper=upper))
    assert [period.stop for period in found] == pytest.approx(wanted, rel=1e-13, abs=1e-15)
    for period in found[:5]:
        assert_levels(period, -math.inf, upper)
        assert period.curves is None or period.curves.coefficients.shape[1] == 2


def test_listed_breaks_show_a_pulse_that_samples_miss():
    pulse = (1.2345, 1.2345 + 1e-9)

    def drift(x, t):
        return 1e3 * (pulse[0] <= t < pulse[1]) - x

    process = Diffusion(drift=drift, diffusion=1.0, breaks=[*pulse, -5, 7])
    found = periods(timeline(process))
    assert [period.stop for period in found] == [*pulse, 3]
    assert found[1].process.drift(0.0) == 1e3


def test_breaks_are_not_read_from_a_process_with_no_time():
    class Old(sp.Process):
        breaks = "at the weekend"
        drift = diffusion = staticmethod(lambda x: 1.0)

    assert stops(timeline(Old(), upper=lambda t: 1 + t)) == [3]


def test_a_level_that_leaves_the_domain_ends_a_period():
    cir = sp.CIR(kappa=1.0, theta=0.1, sigma=1.0)
    inside, outside = periods(timeline(cir, lower=lambda t: 0.25 - t / 4))
    assert (inside.stop, outside.lower, outside.curves) == (1, -math.inf, None)
    assert math.isnan(inside.lower)


@pytest.mark.parametrize("t_end", [3.0, math.inf])
@pytest.mark.parametrize(
    "upper", [lambda t: 1.2 - 0.6 * t, lambda t: math.sqrt(max(2 - t, 0)), Piecewise([2], [1, -1])]
)
def test_levels_that_meet_end_the_run(upper, t_end):
    before, after = periods(timeline(BROWNIAN, t_end, lower=lambda t: -upper(t), upper=upper))
    assert (before.stop, after.stop) == (2, t_end)
    assert after.lower >= after.upper


def test_a_run_with_no_end_is_tabulated_as_far_as_it_is_asked():
    asked = []

    def upper(t):
        asked.extend([np.min(t), np.max(t)])
        return 2 + np.sin(t)

    line = timeline(BROWNIAN, math.inf, t0=1.0, upper=upper)
    assert max(asked) < 20
    found = periods(line, until=5000)
    assert len(found) < 40
    assert 1 <= min(asked) <= max(asked) < 20000
    assert_levels(found[-1], -math.inf, upper)


def test_functions_are_called_only_within_the_run():
    asked = []

    def noted(t):
        asked.extend([np.min(t), np.max(t)])
        return 1 + np.abs(t - 1.5)

    process = Diffusion(drift=lambda x, t: noted(t) - x, diffusion=lambda x, t: noted(t))
    for period in periods(timeline(process, 2.0, t0=1.0, upper=noted)):
        period.verify(-3.0, 1.0)
    assert 1 <= min(asked) <= max(asked) <= 2


def test_times_far_from_zero():
    t0 = 1.7e9
    process = sp.BrownianMotion(mu=lambda t: (t - t0) / 3600, sigma=lambda t: 1 + (t > t0 + 60))
    assert stops(timeline(process, t0 + 3600, t0=t0)) == [t0 + 60, t0 + 3600]


def test_periods_do_not_depend_on_threads_or_on_pickling():
    (row,) = (r for r in ROWS if r["family"] == "timed" and r["params"].get("breaks") == [0.2, 0.4])
    process, lower, upper = model_of(row)
    process = Diffusion(drift=process.drift, diffusion=1.0)
    line = timeline(process, 1.5, lower=lower, upper=upper)
    other = pickle.loads(pickle.dumps(line))
    with ThreadPoolExecutor(3) as pool:
        backward = list(pool.map(line.period, [2, 1, 2, 0]))
    assert backward[0] is backward[2]
    for k, period in enumerate(periods(pickle.loads(pickle.dumps(other)))):
        assert np.array_equal(period.curves.coefficients, line.period(k).curves.coefficients)
        assert_faithful(period, process, [0.0, 0.3])


def test_description():
    cir = sp.CIR(kappa=1.0, theta=lambda t: 1 + max(t, 1), sigma=0.5)
    assert describe(timeline(cir, upper=Piecewise([2], [3, 4]))) == {
        "time": "CIR.theta and upper depend on time",
        "periods": "3: 0 to 1 (constant); 1 to 2 (varying: drift); 2 to 3 (varying: drift)",
    }
    assert describe(timeline(BROWNIAN)) == {"time": "nothing depends on time"}
