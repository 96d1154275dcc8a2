"""Set-up ends after a bounded amount of work, with tables or with the cause."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from stochproc.transforms.tabulation.chart import TableChart
from tests.checks import assert_law, assert_mean
from tests.timing.rebuilding import periods, timeline

# Each spoils a smooth function's values, by a strength from 0 to 1.
FLAWS = {
    "single": lambda v, _: np.float32(v),
    "rounded": lambda v, k: np.round(v, 5 + int(8 * k)),
    "rounded singly": lambda v, k: round(float(v), 5 + int(8 * k)),
    "noisy": lambda v, k: v + 10 ** (-3 - 11 * k) * np.sin(1e15 * v),
    "stepped": lambda v, k: np.floor(v * 10 ** (0.5 + 4 * k)) / 10 ** (0.5 + 4 * k),
}
ROLES = {
    "level": lambda f: timeline(sp.BrownianMotion(), 1.0, upper=f),
    "parameter": lambda f: timeline(sp.BrownianMotion(sigma=f), 1.0),
    "drift in x": lambda f: timeline(sp.Diffusion(f, 1.0), 1.0),
    "drift in t": lambda f: timeline(sp.Diffusion(lambda x, t: f(t) - x, 1.0), 1.0),
    "diffusion in x": lambda f: timeline(sp.Diffusion(0.0, f), 1.0),
    "drift in both": lambda f: timeline(sp.Diffusion(lambda x, t: f(t - x), 1.0), 1.0),
}


@pytest.mark.one_in(7)
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("flaw", FLAWS)
def test_any_function_gives_tables_or_the_cause(flaw, role):
    strength, phase = np.random.default_rng([*map(ord, flaw + role)]).uniform(size=2)
    work = 0

    def function(u):
        nonlocal work
        work += 10 + np.size(u)
        assert work < 10**8  # A few seconds' worth. This only ends a runaway.
        return FLAWS[flaw](2 + np.tanh(u - phase) / 2, strength)

    try:
        for period in periods(ROLES[role](function)):
            period.chart.cover(*period.chart.forward([0.0, 1.0]))
    except ValueError as error:
        causes = "cannot be followed", "jumps or kinks", "loses too many digits", "keep its place"
        assert any(cause in str(error) for cause in causes)
    assert work < 10**8


@pytest.mark.slow
def test_the_memory_of_set_up_is_bounded():
    process = sp.Diffusion(lambda x, t: np.float16(np.cos(t) - x), 1.0)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"cannot be followed|keep its place"):
            periods(timeline(process, 1.0, x0=0.1))
        assert tracemalloc.get_traced_memory()[1] < 400e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("spoil", [np.float32, lambda v: np.round(v, 6), lambda v: round(v, 6)])
def test_a_rounded_level_is_refused_before_the_first_step(spoil):
    with pytest.raises(ValueError, match="upper cannot be followed from t = 0 on: it is rounded"):
        timeline(sp.BrownianMotion(), 5.0, upper=lambda t: spoil(1 + np.exp(-t)))


def test_many_equal_waves_or_windows_are_not_taken_for_rounding():
    waves = timeline(sp.BrownianMotion(mu=lambda t: np.abs(np.sin(np.pi * t))), 400.0)
    assert len(periods(waves)) == 400
    weekdays = timeline(sp.BrownianMotion(), 70.0, upper=lambda t: np.where(t % 7 < 5, 2, np.inf))
    assert len(periods(weekdays)) == 20


def test_many_steps_in_a_drift_share_a_few_tables():
    rain = np.random.default_rng(0).uniform(0, 4, 60)
    process = sp.Diffusion(lambda x, t: rain[np.minimum(60 * t, 59).astype(int)] - x, 1.0)
    tables = {id(p.chart.model.rows) for p in periods(timeline(process, 1.0))}
    assert len(tables) < 30
    mean = rain @ np.diff(np.exp(np.linspace(-1, 0, 61)))
    law = stats.norm(mean, math.sqrt(-math.expm1(-2) / 2))
    assert_law(sp.sample(process, x0=0.0, times=1.0, n_paths=3000, rng=0), law)


@pytest.mark.parametrize(
    ("process", "upper"),
    [
        (sp.BrownianMotion(mu=-1.0), lambda t: 1 + np.exp(-t)),
        (sp.BrownianMotion(mu=0.5), lambda t: 1 + t),
        (sp.BrownianMotion(mu=lambda t: np.sin(t) - 1), 1.0),
        (sp.Diffusion(lambda x: -x, 1.0), lambda t: 1 + t),
    ],
)
def test_a_level_that_is_left_behind_soon_asks_for_a_horizon(process, upper):
    with pytest.raises(ValueError, match="pass a finite t_end"):
        periods(timeline(process, math.inf, upper=upper), until=5000)


def test_a_level_that_will_catch_up_is_waited_for():
    run = {"x0": 0.0, "t_end": math.inf, "n_paths": 20, "rng": 0}
    found = sp.first_passage(sp.BrownianMotion(mu=-1.0), upper=lambda t: 1e3 - t * t / 1e3, **run)
    assert np.all(np.abs(found.times - 1618) < 200)


def steps_of(process, x0, t_end):
    paths = sp.simulate(process, x0=x0, t_end=t_end, tol=10.0, n_paths=200, rng=0)
    return np.mean([len(path.times) for path in paths])


def test_a_bridge_runs_up_to_its_pole():
    bridge = sp.Diffusion(lambda x, t: -x / (1 - t), 1.0)
    assert steps_of(bridge, 0.0, 1.0) < 10 * steps_of(bridge, 0.0, 0.999)
    values = sp.sample(bridge, x0=0.0, times=[0.5, 1 - 1e-6, 1.0], n_paths=1000, rng=0)
    assert_law(values[:, 0], stats.norm(0, 0.5), 10)
    assert_law(values[:, 1], stats.norm(0, 1e-3), 10)
    assert np.abs(values[:, 2]).max() < 3e-6


def test_a_start_on_an_end_whose_dimension_grows_from_two():
    bessel = sp.Bessel(dimension=lambda t: 2 + t)
    assert timeline(bessel, 1.0, x0=0.0).period(0).curves is None
    assert_mean(sp.sample(bessel, x0=0.0, times=1.0, n_paths=1000, rng=0) ** 2, 2.5)


def test_a_second_call_reuses_the_tables_until_the_model_changes(monkeypatch):
    made, make = [], TableChart.__init__
    monkeypatch.setattr(TableChart, "__init__", lambda *args: made.append(make(*args)))
    grid = 1 + np.random.default_rng(0).uniform(size=(2, 5))

    def volatility(x, t):
        return np.interp(x, np.linspace(-2, 2, 5), grid[int(t >= 0.5)])

    def run(process):
        return sp.sample(process, x0=0.0, times=1.0, n_paths=20, rng=0).tolist()

    process = sp.Diffusion(0.0, volatility)
    first = run(process)
    assert (run(process), len(made)) == (first, 2)
    grid[1, 3] *= 1.001
    changed = run(process)
    assert len(made) == 3
    assert first != changed == run(sp.Diffusion(0.0, volatility))
