"""`expect`: its reduction, its stopping rule and its refusals.

A statistical check fails on 1e-6 of seeds.
"""

import math
import multiprocessing
import threading
import tracemalloc
from concurrent import futures

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests.checks import Z_LIMIT, assert_share

BROWNIAN, CIR = sp.BrownianMotion(), sp.CIR(kappa=0.75, theta=0.5, sigma=1.0)
RUN = {"x0": 0.0, "t_end": 1.0, "rng": 0}
STRIKES = np.array([0.0, 0.5, 1.0])


def numbers(estimate):
    return np.hstack([estimate.value, estimate.stderr, *estimate.bracket, estimate.n_paths])


def ladder(x):
    return np.maximum(x[:, None] - STRIKES, 0)


@pytest.mark.parametrize("tol", [None, 0.3])
def test_it_is_the_mean_over_the_paths_that_measure_gives(tol):
    run = RUN | {"x0": np.linspace(0, 1, 5001), "tol": tol, "first_path": 3}
    of = [sp.Maximum(), sp.Terminal()]
    top, end = sp.measure(BROWNIAN, of, **run)
    with np.errstate(all="raise"):
        estimate = sp.expect(BROWNIAN, lambda a, b: a - b, of=of, discount=0.5, **run)
    expected = (top - end).mean() * math.exp(-0.5)
    np.testing.assert_allclose(numbers(estimate), numbers(expected), rtol=1e-12)


@pytest.mark.parametrize("n_paths", [3, 20_000])
@pytest.mark.parametrize("tol", [None, 0.5])
def test_a_ladder_prices_each_strike_from_the_same_paths(tol, n_paths):
    run = RUN | {"tol": tol, "n_paths": n_paths, "controls": False}
    each = [sp.expect(BROWNIAN, lambda x, k=k: np.maximum(x - k, 0), **run) for k in STRIKES]
    prices = sp.expect(BROWNIAN, ladder, **run)
    np.testing.assert_allclose(prices.value, [price.value for price in each], rtol=1e-12)
    np.testing.assert_allclose(prices.stderr, [price.stderr for price in each], rtol=1e-12)


def test_a_large_mean_keeps_its_standard_error():
    near, far = (sp.expect(BROWNIAN, lambda x, c=c: x + c, **RUN, n_paths=10**5) for c in (0, 1e9))
    assert far.stderr == pytest.approx(near.stderr, rel=1e-6)
    assert far.value - 1e9 == pytest.approx(near.value, abs=1e-6)


def test_memory_does_not_grow_with_the_paths():
    def peak(n_paths):
        tracemalloc.start()
        sp.expect(BROWNIAN, np.square, **RUN, n_paths=n_paths, workers=1)
        _, n_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return n_bytes

    assert peak(2**17) + 2**20 > peak(2**21)


def test_max_bytes_bounds_what_a_wide_payoff_holds():
    def wide(x):
        sizes.append(8 * len(x) * 1000)
        return x[:, None] + np.arange(1000)

    sizes = []
    sp.expect(BROWNIAN, wide, **RUN, n_paths=200, max_bytes=10**5)
    assert max(sizes) <= 10**5
    with pytest.raises(ValueError, match=r"bytes for one path, over the limit max_bytes"):
        sp.expect(BROWNIAN, wide, **RUN, n_paths=200, max_bytes=5000)


def split_runs(**where):
    well = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7)
    run = {"x0": 0.3, "t_end": 1.0, "rng": 1, "discount": lambda r: np.exp(r) / 3, **where}
    return [
        numbers(sp.expect(CIR, lambda x: ladder(x), **run, n_paths=30_001, first_path=5)),
        numbers(sp.expect(well, lambda x: x > 0, **run, stderr=0.003)),
        numbers(sp.expect(well, lambda x: x, **run, stderr=2e-4)),
        numbers(sp.expect(CIR, lambda x: x, **run, tol=0.2, n_paths=5001)),
    ]


def test_threads_change_no_bit():
    np.testing.assert_equal(split_runs(workers=3), split_runs(workers=1))


@pytest.mark.slow
def test_a_process_pool_takes_lambdas_and_changes_no_bit():
    lock = threading.Lock()
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_equal(split_runs(executor=pool), split_runs(workers=1))
        with pytest.raises(ValueError, match="gives NaN for path"):
            sp.expect(BROWNIAN, np.log, **RUN, n_paths=100, executor=pool)
        with pytest.raises(TypeError, match=r"The payoff, .* cannot be sent"):
            sp.expect(BROWNIAN, lambda x: x + lock.locked(), **RUN, n_paths=100, executor=pool)


@pytest.mark.slow
def test_dask_changes_no_bit():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        np.testing.assert_equal(split_runs(executor=client), split_runs(workers=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "truth", "target"),
    [(np.exp, math.exp(0.5), 0.03), (lambda x: 5.0 * (x > 2.5), 5 * stats.norm.sf(2.5), 0.003)],
    ids=["skewed", "rare"],
)
def test_intervals_keep_their_coverage_under_a_target(payoff, truth, target):
    runs = (RUN | {"rng": seed, "workers": 1} for seed in range(400))
    estimates = [sp.expect(BROWNIAN, payoff, **run, stderr=target) for run in runs]
    assert max(estimate.stderr for estimate in estimates) <= target
    intervals = np.array([estimate.interval(0.8) for estimate in estimates])
    assert_share((intervals[:, 0] < truth) & (truth < intervals[:, 1]), 0.8)


def test_a_target_takes_about_the_paths_that_it_needs_and_shows_its_progress(capsys):
    estimate = sp.expect(BROWNIAN, lambda x: x, **RUN, stderr=0.002, progress=True)
    assert estimate.stderr <= 0.002
    assert estimate.n_paths < 1.15 / 0.002**2
    assert "target 0.002" in capsys.readouterr().err


def test_an_event_that_has_not_been_seen_is_no_reason_to_stop():
    estimate = sp.expect(BROWNIAN, lambda x: x > 3.9, **RUN, stderr=1e-3)
    assert estimate.value > 0
    assert abs(estimate.value - stats.norm.sf(3.9)) < Z_LIMIT * estimate.stderr
    with pytest.raises(ValueError, match="may be too rare to have been seen"):
        sp.expect(BROWNIAN, lambda x: x > 9, **RUN, stderr=1e-6, max_paths=10**4)


def test_a_target_out_of_reach_is_refused_early():
    with pytest.raises(ValueError, match=r"about [19][.\d]*e\+1[34] paths.* after 1,024 paths"):
        sp.expect(BROWNIAN, lambda x: x, **RUN, stderr=1e-7, controls=False)


def raising(x):
    if (x > 3).any():
        raise KeyError("too high")
    return x


@pytest.mark.parametrize("payoff", [raising, lambda x: np.sqrt(3 - x)], ids=["raises", "nan"])
def test_a_failure_names_the_path_and_its_inputs(payoff):
    run = RUN | {"n_paths": 9000, "first_path": 100, "workers": 1}
    ends = sp.measure(BROWNIAN, sp.Terminal(), **run).value
    k = np.argmax(ends > 3)
    with pytest.raises(ValueError, match=f"payoff .* path {100 + k}, whose Terminal is {ends[k]}"):
        sp.expect(BROWNIAN, payoff, **run)


def test_a_payoff_that_drops_the_brackets_gets_none():
    run = RUN | {"of": sp.Maximum(), "tol": 0.3, "n_paths": 10}
    assert sp.expect(BROWNIAN, lambda top: top.value, **run).bracket == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"payoff": lambda x: x[:-1]}, "returned the shape"),
        ({"payoff": np.max}, "one number, of shape .* that depends on the paths"),
        ({"payoff": lambda x: max(x, 0)}, "write np.maximum for max"),
        ({"payoff": lambda x: None}, "returned None"),
        ({"payoff": lambda x, y: x}, "one parameter for each functional"),
        ({"payoff": lambda x: np.where(x > 0, np.inf, -np.inf)}, "has no mean"),
        ({"stderr": 0.1}, "pass only one of them"),
        ({"n_paths": None}, "both None"),
        ({"of": sp.Integral()}, "Integral needs a tolerance"),
        ({"discount": "5%"}, "pass a rate"),
        ({"discount": np.sqrt}, r"The discount rate .* on path \d"),
        ({"discount": np.sqrt, "tol": 0.2}, r"On path \d+: The discount rate fails for x in"),
        ({"discount": lambda x: 1 / 0}, "The discount rate"),
        ({"discount": lambda x: np.ones(3)}, "The discount rate"),
    ],
)
def test_mistakes_are_refused(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sp.expect(BROWNIAN, **RUN | {"payoff": np.square, "n_paths": 100} | change)
