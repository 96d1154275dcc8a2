"""A value for each path: each row has the law of its own model, by the quick ways and the slow.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stochproc as sp
from stochproc.running import jobs
from stochproc.running.per_path import grouping
from tests.checks import Z_LIMIT, assert_law, assert_mean, assert_share
from tests.models import POSITIVE
from tests.runs import assert_same
from tests.user_parts import Energy, WideSteps

N = 8000
U = np.random.default_rng(22).random((6, N))
MU, SIGMA, KAPPA, X0, SPAN, HEIGHT = U * [[2], [1.5], [1.5], [0.4], [1], [1]] + [
    [-1],
    [0.5],
    [0.5],
    [0],
    [0.5],
    [0.8],
]
each_mode = pytest.mark.parametrize("tol", [None, 0.2])
FATE = [sp.Terminal(), sp.PassageTime()]


def assert_uniform(sample):
    assert_law(sample, stats.uniform())


@pytest.fixture
def n_schedules(monkeypatch):
    """Counts how many times a run is set up."""
    made, real = [], jobs.Schedule
    monkeypatch.setattr(jobs, "Schedule", lambda *given: made.append(0) or real(*given))
    return made


@pytest.mark.parametrize("tol", [None, 0.05])
def test_cir_has_dimensions_from_a_twentieth_to_twenty_in_one_call(tol, n_schedules):
    dimension = 0.05 * 400 ** U[0]
    cir = sp.CIR(kappa=KAPPA, theta=dimension * SIGMA**2 / (16 * KAPPA), sigma=SIGMA / 2)
    end = sp.measure(cir, sp.Terminal(), x0=X0, t0=MU, t_end=MU + SPAN, tol=tol, rng=22).value
    scale = -np.expm1(-KAPPA * SPAN) * SIGMA**2 / (16 * KAPPA)
    assert_uniform(stats.ncx2(dimension, X0 * np.exp(-KAPPA * SPAN) / scale, scale=scale).cdf(end))
    assert len(n_schedules) < 8


def ou_cdf(x, t, x0=X0, mu=MU, kappa=KAPPA, sigma=SIGMA):
    mean = mu / kappa + (x0 - mu / kappa) * np.exp(-kappa * t)
    return stats.norm(mean, sigma * np.sqrt(-np.expm1(-2 * kappa * t) / (2 * kappa))).cdf(x)


@attrs.frozen
class Leaky(sp.Process):
    mu: float
    kappa: float
    sigma: float

    def drift(self, x):
        return self.mu - self.kappa * x

    def diffusion(self, x):
        return self.sigma


OU = {
    "built in": sp.OrnsteinUhlenbeck(kappa=KAPPA, theta=MU / KAPPA, sigma=SIGMA),
    "typed": sp.Diffusion(
        drift=sp.PerPath(lambda x, mu, kappa: mu - kappa * x, mu=MU, kappa=KAPPA),
        diffusion=sp.PerPath(lambda x, sigma: sigma, sigma=SIGMA),
    ),
    "a class": sp.PerPath(Leaky, mu=MU, kappa=KAPPA, sigma=SIGMA),
}


@each_mode
@pytest.mark.parametrize("kind", OU)
def test_ornstein_uhlenbeck_has_its_own_law_at_each_date(kind, tol, n_schedules):
    times = np.linspace(0, 1, 51)
    run = {"x0": X0, "t_end": 1, "stops": times, "tol": tol, "rng": 22}
    x = sp.measure(OU[kind], sp.ValuesAt(times), **run).value
    assert_uniform(ou_cdf(x[:, 20], 0.4))
    assert_uniform(ou_cdf(x[:, 50], 0.6, x[:, 20]))
    assert np.array_equal(x[:, 0], X0)
    assert len(n_schedules) == 1


def test_the_other_closed_forms_take_rows():
    x = sp.sample(sp.GeometricBrownianMotion(mu=MU, sigma=SIGMA), x0=HEIGHT, times=1.0, rng=22)
    assert_uniform(stats.norm(MU - SIGMA**2 / 2, SIGMA).cdf(np.log(x / HEIGHT)))
    x = sp.sample(sp.Bessel(dimension=3 * SPAN), x0=HEIGHT, times=1.0, rng=22)
    assert_uniform(stats.ncx2(3 * SPAN, HEIGHT**2).cdf(x**2))
    cev = sp.CEV(mu=MU, sigma=SIGMA / 2, beta=np.where(U[4] < 0.5, 0.5, 0.7))
    assert_mean(sp.sample(cev, x0=HEIGHT, times=1.0, rng=22) * np.exp(-MU) - HEIGHT, 0)


def inverse_gaussian_cdf(t, gap, speed, sigma=SIGMA):
    shape = (gap / sigma) ** 2
    return stats.invgauss(gap / speed / shape, scale=shape).cdf(t)


@each_mode
@pytest.mark.parametrize("slope", [None, 0.5, KAPPA], ids=["fixed", "shared", "own"])
def test_a_line_is_met_at_an_inverse_gaussian_time(slope, tol, n_schedules):
    upper, process = HEIGHT, sp.BrownianMotion(mu=MU + 2, sigma=SIGMA)
    if slope is not None:
        upper = sp.PerPath(lambda t, h, k: h - k * t, h=HEIGHT if np.ndim(slope) else 1.0, k=slope)
    run = {"x0": X0, "t_end": math.inf, "upper": upper, "tol": tol, "rng": 22}
    end, when, top = (x.value for x in sp.measure(process, [*FATE, sp.Maximum()], **run))
    level = upper if slope is None else upper(when)
    gap = (HEIGHT if slope is None else upper(0.0)) - X0
    assert_uniform(inverse_gaussian_cdf(when, gap, MU + 2 + (0 if slope is None else slope)))
    assert np.array_equal(end, level)
    assert np.array_equal(top, level) if slope is None else np.all(top >= level)
    assert len(n_schedules) == 1


def test_paths_that_drift_away_each_have_their_own_point_of_no_return():
    found = sp.first_passage(sp.BrownianMotion(mu=MU), x0=0, t_end=math.inf, upper=HEIGHT, rng=22)
    assert_mean(found.hit - np.exp(2 * np.minimum(MU, 0) * HEIGHT), 0)
    assert set(found.values[~found.hit]) == {-math.inf}


def test_levels_may_be_absent_on_an_end_or_already_met_in_some_rows():
    lower, t_end = np.resize([-math.inf, 0.0, 0.1, 0.5], N), np.resize([1.0] * 4 + [2.0] * 4, N)
    found = sp.first_passage(sp.Bessel(dimension=1), x0=0.3, t_end=t_end, lower=lower, rng=22)
    assert not found.hit[0::4].any()
    assert_share(found.hit[1::8], 2 * stats.norm.sf(0.3))
    assert_share(found.hit[6::8], 2 * stats.norm.sf(0.2 / math.sqrt(2)))
    assert set(found.times[3::4]) == {0.0}


def test_a_level_may_jump_at_a_time_of_its_own():
    n = 2000
    upper = sp.PerPath(lambda t, deadline: np.where(t < deadline, np.inf, 0.3), deadline=SPAN[:n])
    found = sp.first_passage(sp.BrownianMotion(), x0=0, t_end=2, upper=upper, rng=22)
    assert np.all(found.times >= SPAN[:n] - 1e-9)
    is_caught = found.times < SPAN[:n] + 1e-9
    assert_mean(is_caught - stats.norm.sf(0.3 / np.sqrt(SPAN[:n])), 0)
    assert found.values[is_caught].min() > 0.3


def test_each_path_has_its_own_span_in_a_process_with_time():
    process = sp.BrownianMotion(
        mu=sp.Piecewise([0.0, 0.5], [1.0, -2.0, 0.0]), sigma=lambda t: 2 + t
    )
    end, top = sp.measure(
        process, [sp.Terminal(), sp.Maximum()], x0=X0, t0=MU, t_end=MU + SPAN, rng=22
    )
    mean = np.diff(np.interp([MU, MU + SPAN], [-1, 0, 0.5, 3], [-1, 0, -1, -1]), axis=0)[0]
    deviation = np.sqrt(((2 + MU + SPAN) ** 3 - (2 + MU) ** 3) / 3)
    assert_uniform(stats.norm(X0 + mean, deviation).cdf(end.value))
    assert np.all(top.value >= np.maximum(X0, end.value))


@pytest.mark.parametrize("width", [1.0, pytest.param(6.0, marks=pytest.mark.slow)])
def test_a_drift_that_is_not_linear_in_its_parameter_has_its_own_law(width, n_schedules):
    """Under the drift tanh, the law is a mixture of two normals, with the drifts -1 and +1."""
    c = width * MU
    process = sp.Diffusion(drift=sp.PerPath(lambda x, c: np.tanh(x - c), c=c), diffusion=1.0)
    x, upward = sp.sample(process, x0=0, times=1.0, rng=22), (1 + np.tanh(-c)) / 2
    assert_uniform(upward * stats.norm.cdf(x - 1) + (1 - upward) * stats.norm.cdf(x + 1))
    assert len(n_schedules) < 20


def test_a_typed_square_root_process_is_quick_if_no_row_reaches_zero(n_schedules):
    drift = sp.PerPath(lambda x, theta: theta - x, theta=SPAN + 0.05)
    x = sp.sample(sp.Diffusion(drift, np.sqrt, domain=POSITIVE), x0=X0 + 0.01, times=1.0, rng=22)
    scale = -math.expm1(-1) / 4
    assert_uniform(stats.ncx2(4 * SPAN + 0.2, (X0 + 0.01) / math.e / scale, scale=scale).cdf(x))
    assert len(n_schedules) == 1


def test_typed_drifts_need_no_horizon_whether_or_not_paths_come_back(n_schedules):
    run = {"x0": 0, "t_end": math.inf, "upper": 1.0, "rng": 22}
    times = sp.first_passage(sp.Diffusion(drift=MU + 2, diffusion=SIGMA), **run).times
    assert_uniform(inverse_gaussian_cdf(times, 1.0, MU + 2))
    assert len(n_schedules) == 1
    mu = np.resize([-0.5, 1.0], N)
    assert_share(sp.first_passage(sp.Diffusion(mu, 1.0), **run).hit[::2], math.exp(-1))


def scalar_drift(x, v):
    return math.sin(v) - x


FEW = np.resize(np.arange(3), 6000)
V, H = np.array([0.6, 1.0, 1.7])[FEW], np.array([1.0, 1.5, 2.0])[FEW]
COLLAPSING = {
    "upper": sp.PerPath(lambda t, h, v: h * np.exp(-v * t), h=H, v=V),
    "lower": sp.PerPath(lambda t, h: -h * np.exp(-t), h=H),
}
WALL = {"domain": POSITIVE, "boundaries": ("reflecting", None)}


@pytest.mark.parametrize(
    ("process", "options"),
    [
        pytest.param(
            sp.Diffusion(sp.PerPath(lambda x, v: v - x / 4, v=V), 1.0), COLLAPSING, id="leaky"
        ),
        pytest.param(
            sp.Diffusion(sp.PerPath(lambda x, v: 1 - x**v, v=V), lambda x: x, domain=POSITIVE),
            {"upper": H},
            id="a power",
        ),
        pytest.param(
            sp.Diffusion(sp.PerPath(lambda x, v: 1 - v - x, v=V), 1.0, **WALL),
            {"upper": H},
            id="a wall",
        ),
        pytest.param(
            sp.Diffusion(sp.PerPath(lambda x, v: -abs(x - v), v=V), 1.0),
            {"upper": H},
            id="a kink of its own",
        ),
        pytest.param(
            sp.Diffusion(sp.PerPath(lambda x, v: -v * np.sign(x), v=V), 1.0),
            {"upper": H},
            id="an interface",
        ),
        pytest.param(
            sp.Diffusion(sp.PerPath(scalar_drift, v=V), 1.0),
            {"upper": H},
            id="numbers only",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_quick_ways_agree_with_a_table_for_each_row(process, options, monkeypatch):
    run = {"x0": 0.5, "t_end": 1.0, **options}
    quick = sp.first_passage(process, rng=22, **run)
    monkeypatch.setattr(grouping, "_may_differ", lambda name, *_: name == "x0")
    slow = sp.first_passage(process, rng=23, **run)
    for row in range(3):
        for name in "times", "values":
            samples = (np.minimum(getattr(found, name)[row::3], 9) for found in (quick, slow))
            assert stats.ks_2samp(*samples, method="asymp").pvalue > 1e-6


def test_rows_that_no_quick_way_serves_get_a_table_each():
    speed = np.array([0.5, 3.0])[FEW % 2]
    process = sp.BrownianMotion(mu=sp.PerPath(lambda t, speed: speed * t, speed=speed))
    assert_law(sp.sample(process, x0=0, times=1.0, rng=22) - speed / 2, stats.norm())
    jacobi = sp.Jacobi(kappa=speed, theta=0.3, sigma=0.5)
    assert_mean(sp.sample(jacobi, x0=0.8, times=1.0, rng=22) - 0.5 * np.exp(-speed), 0.3)


def test_many_groups_are_warned_of(monkeypatch):
    monkeypatch.setattr(jobs, "_FEW_GROUPS", 2)
    with pytest.warns(UserWarning, match="3 different values of Jacobi.kappa"):
        sp.sample(sp.Jacobi(kappa=[1, 2, 3], theta=0.3, sigma=0.5), x0=0.5, times=0.1)


def test_a_stepper_or_a_functional_for_one_model_gets_groups_of_equal_rows():
    scheme = sp.UniformScheme(sp.BrownianMotion(sigma=V[:1500]), WideSteps())
    found = scheme.first_passage(x0=0, t_end=math.inf, lower=-1, upper=H[:1500], rng=22)
    assert_mean(found.times * V[:1500] ** 2 - H[:1500], 0)
    energy = sp.measure(sp.BrownianMotion(sigma=V), Energy(), x0=0, t_end=H, tol=0.3, rng=22)
    assert np.mean(energy.lower) < np.mean(V**2 * H**2 / 2) < np.mean(energy.upper)


def test_each_stored_path_knows_its_own_start_horizon_and_levels():
    n = 30
    cir = sp.CIR(kappa=KAPPA[:n], theta=0.3, sigma=SIGMA[:n])  # Its rows fall in two groups.
    run = {
        "x0": X0[:n],
        "t0": MU[:n],
        "t_end": MU[:n] + SPAN[:n],
        "upper": HEIGHT[:n],
        "tol": 0.05,
        "rng": 22,
    }
    paths, of = (
        sp.simulate(cir, **run),
        [*FATE, sp.Maximum(), sp.Integral(), sp.OccupationTime(0, 0.1)],
    )
    assert_same([functional(paths) for functional in of], sp.measure(cir, of, **run))
    assert paths.error_bound <= 0.05
    for k, path in enumerate(pickle.loads(pickle.dumps(paths))):
        assert (path.times[0], path.values[0], path(MU[k])) == (MU[k], X0[k], X0[k])
        assert (path.times[-1] == MU[k] + SPAN[k]) != (path.values[-1] == HEIGHT[k])
        with pytest.raises(ValueError, match="outside the path's span"):
            path(MU[k] + SPAN[k] + 0.01)
    chosen = np.array([7, 2, 7, 29])
    assert_same(paths[chosen], sp.Paths.__getitem__(paths, list(chosen)))
    assert [path.times[0] for path in paths[chosen]] == MU[chosen].tolist()
    assert [path.times[0] for path in paths[MU[:n] > 0]] == MU[:n][MU[:n] > 0].tolist()


def test_expect_goes_round_the_entries_with_their_own_discounts_and_payoffs():
    rate, strike = np.array([0.1, 0.5, 1.0]), np.array([0.0, 1.0, 4.0])
    process = sp.CIR(kappa=1.0, theta=[0.1, 1.0, 2.0], sigma=1.0)
    mean = process.theta + (1 - process.theta) / math.e
    expected = np.mean(np.exp(-rate) * (mean - strike))
    for payoff in lambda x, k: x - k, lambda x, k: x - float(k):
        for discount in rate, sp.PerPath(lambda x, r: r + 0 * x, r=rate):
            run = {"x0": 1.0, "t_end": 1.0, "discount": discount, "stderr": 0.02, "rng": 22}
            found = sp.expect(process, sp.PerPath(payoff, k=strike), **run)
            assert found.n_paths % 3 == 0
            assert abs(found.value - expected) < Z_LIMIT * found.stderr
    with pytest.raises(ValueError, match="3 entries, but n_paths is 10; pass"):
        sp.expect(process, np.abs, x0=1.0, t_end=1.0, n_paths=10)


def test_heston_takes_a_value_for_each_path():
    n = 3000
    heston = sp.Heston(
        mu=MU[:n] / 5, kappa=KAPPA[:n], theta=X0[:n] / 4 + 0.05, sigma=0.4, rho=-U[1, :n]
    )
    price, variance = heston.sample(
        s0=HEIGHT[:n], v0=0.1, times=1.0, t0=-U[4, :n], tol=0.02, rng=22
    )
    assert_mean(price.value * np.exp(-heston.mu * (1 + U[4, :n])) / HEIGHT[:n], 1)
    assert_mean(
        variance - heston.theta - (0.1 - heston.theta) * np.exp(-KAPPA[:n] * (1 + U[4, :n])), 0
    )


class Weighing(ThreadPoolExecutor):
    """Notes how many rows each task is sent."""

    def submit(self, attempt, work, task, monitor):
        self.rows = [*getattr(self, "rows", []), (len(task.inputs.x0), len(pickle.dumps(task.job)))]
        return super().submit(attempt, work, task, monitor)


def test_a_worker_is_sent_its_own_rows_only():
    with Weighing(1) as pool:
        sp.first_passage(sp.BrownianMotion(mu=MU), x0=X0, t_end=SPAN, upper=HEIGHT, executor=pool)
    with Weighing(1) as plain:
        sp.first_passage(sp.BrownianMotion(), x0=X0[:1], t_end=1, upper=1, executor=plain)
    assert sum(n for n, _ in pool.rows) == N > 4 * pool.rows[0][0]
    assert pool.rows[0][1] < plain.rows[0][1] + 2000


@pytest.mark.parametrize("tol", [None, 0.2])
def test_one_call_gives_the_same_bits_on_any_workers(tol, monkeypatch):
    n = 50
    process = sp.PerPath(Leaky, mu=MU[:n], kappa=KAPPA[:n], sigma=SIGMA[:n])
    upper = sp.PerPath(lambda t, h, k: h * np.exp(-k * t), h=HEIGHT[:n], k=KAPPA[:n])
    run = {
        "x0": X0[:n],
        "t_end": SPAN[:n],
        "lower": -HEIGHT[:n],
        "upper": upper,
        "tol": tol,
        "rng": 22,
    }
    whole = sp.measure(process, [*FATE, sp.Minimum()], workers=1, **run)
    with ProcessPoolExecutor(1) as pool:
        assert_same(sp.measure(process, [*FATE, sp.Minimum()], executor=pool, **run), whole)
    monkeypatch.setattr(sp.ExactStepper, "block_length", 2)
    assert_same(sp.measure(process, [*FATE, sp.Minimum()], **run), whole)


def test_lists_and_pandas_columns_serve_by_position():
    frame = pd.DataFrame({"mu": [1.0, 2.0, 3.0], "x0": [0, 1, 2]}, index=[9, 4, 7])
    got = sp.sample(
        sp.BrownianMotion(mu=frame.mu, sigma=1e-9), x0=frame.x0, t0=[0, 0, -1], times=1.0
    )
    assert got == pytest.approx([1, 3, 8])


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (lambda: sp.BrownianMotion(mu=[0, math.nan]), {}, r"mu\[1\] is nan"),
        (lambda: sp.BrownianMotion(sigma=[1, 1, -1]), {}, r"sigma\[2\] is -1.0"),
        (lambda: sp.BrownianMotion(mu=[[1, 2]]), {}, r"mu has shape \(1, 2\)"),
        (
            lambda: sp.BrownianMotion(mu=[1, 2]),
            {"upper": [1, 2, 3]},
            "mu has 2 entries and upper has 3",
        ),
        (
            lambda: sp.BrownianMotion(mu=[1, 2]),
            {"n_paths": 4},
            "mu has 2 entries, but n_paths is 4",
        ),
        (
            lambda: sp.CIR(kappa=1, theta=[1, 0.1, 1], sigma=1),
            {"x0": [1, 1, -1]},
            "x0 holds -1.0.* row 2",
        ),
        (sp.BrownianMotion, {"x0": [0, math.nan]}, r"x0\[1\] is nan"),
        (sp.BrownianMotion, {"lower": [0, 3]}, "lower is 3.0 and upper is 2.0 in row 1"),
        (lambda: sp.Diffusion(0.0, sp.PerPath(lambda x, s: s, s=[1, -1])), {}, "diffusion.* row 1"),
        (lambda: sp.Diffusion(lambda x: np.arange(5.0) - x, 1.0), {}, "use PerPath"),
        (sp.BrownianMotion, {"upper": lambda t: np.arange(5.0) + t}, "use PerPath"),
    ],
)
def test_bad_input_names_the_argument_and_the_row(process, options, message):
    with pytest.raises(ValueError, match=message):
        sp.first_passage(process(), **{"x0": 0.5, "t_end": 1, "upper": 2} | options)
