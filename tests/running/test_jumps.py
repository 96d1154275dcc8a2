"""Jumps have the right law, on their own and with every other feature.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import stochproc as sp
from tests.checks import Z_LIMIT, assert_law, assert_mean, assert_share
from tests.models import POSITIVE, Formulas
from tests.reference import scaled
from tests.runs import assert_same

ROWS = json.loads((Path(__file__).parents[1] / "reference_jumps.json").read_text())
NAMES = {**vars(np), "norm": stats.norm, "expon": stats.expon}
BM, CIR = sp.BrownianMotion(), sp.CIR(kappa=1.0, theta=0.03, sigma=0.4)
HAWKES = sp.JumpDiffusion(CIR, sp.Jumps(rate=lambda x: 1 + 8 * x, size=stats.expon(scale=0.08)))
NORMAL_JUMPS = sp.JumpDiffusion(BM, sp.Jumps(rate=3.0, size=stats.norm(0.2, 0.5)))


def process_of(row):
    def kind(rate, size, to):
        reads = "x, t" if "t" in rate else "x" if "x" in rate else None
        return sp.Jumps(
            rate=eval(f"lambda {reads}: {rate}", NAMES) if reads else float(rate),
            size=size and eval(size, NAMES),
            to=eval(f"lambda {'x, size' if size else 'x'}: {to}", NAMES),
        )

    params = row["params"]
    domain = POSITIVE if params["domain"][0] == 0 else (-math.inf, math.inf)
    ends = tuple(params.get("boundaries", (None, None)))
    diffusion = Formulas(params["drift"], params["diffusion"], domain, ends)
    return sp.JumpDiffusion(diffusion, *(kind(**jumps) for jumps in params["jumps"]))


@pytest.mark.parametrize("n_paths", [20_000, pytest.param(500_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["id"])
def test_reference_rows(row, n_paths):
    args = row["args"]
    payoff, options = {
        "european_call": (
            lambda x, _: np.maximum(x - args["strike"], 0),
            {"discount": args.get("rate")},
        ),
        "upper_probability": (lambda _, when: np.isfinite(when), {}),
        "overshoot_probability": (lambda x, _: x > args["upper"], {}),
        "bond_price": (lambda *_: 1.0, {"discount": lambda r: r}),
        "terminal_cdf": (lambda x, _: x <= args["x"], {}),
        "mean_exit_time": (lambda _, when: when, {}),
    }[row["quantity"]]
    options |= {"x0": row["x0"], "t_end": args["T"] or math.inf, "upper": args.get("upper")}
    of = [sp.Terminal(), sp.PassageTime()]
    found = sp.expect(process_of(row), payoff, of=of, n_paths=scaled(n_paths), rng=24, **options)
    assert abs(found.value - row["value"]) < Z_LIMIT * found.stderr + row["abs_error"]


@pytest.mark.parametrize("n_paths", [50_000, pytest.param(3_000_000, marks=pytest.mark.slow)])
def test_kous_up_and_in_call(n_paths):
    """Kou and Wang (Management Science 50, 2004) give 10.053."""
    growth = 0.3 * 50 / 49 + 0.7 * 25 / 26 - 1
    kou = sp.JumpDiffusion(
        sp.GeometricBrownianMotion(mu=0.05 - 3 * growth, sigma=0.2),
        sp.Jumps(rate=0.9, size=stats.expon(scale=1 / 50), to=lambda x, size: x * np.exp(size)),
        sp.Jumps(rate=2.1, size=stats.expon(scale=1 / 25), to=lambda x, size: x * np.exp(-size)),
    )
    run = {"x0": 100, "t_end": 1, "discount": 0.05, "n_paths": n_paths, "rng": 24}
    of = [sp.Terminal(), sp.Maximum()]
    price = sp.expect(kou, lambda x, top: np.maximum(x - 100, 0) * (top >= 120), of=of, **run)
    assert abs(price.value - 10.053) < Z_LIMIT * price.stderr + 0.002


def counts(process, n_paths=20_000, **options):
    options = {"x0": 0.0, "t_end": 2.0, "n_paths": n_paths, "rng": 24} | options
    return sp.measure(process, sp.JumpCount(), **options).value


def assert_poisson(found, means):
    """The probability transform, with each atom spread evenly."""
    law, spread = stats.poisson(means), np.random.default_rng([24, 1]).random(len(found))
    assert_law(law.cdf(found - 1) + spread * law.pmf(found), stats.uniform())


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        pytest.param(1.7, 3.4, id="a number"),
        pytest.param(lambda x, t: 1 + np.sin(3 * t), 2 + (1 - math.cos(6)) / 3, id="enclosures"),
        pytest.param(lambda x, t: np.interp(t, [0, 1, 2], [0, 3, 0]), 3.0, id="samples"),
        pytest.param(sp.Piecewise([0.7, 0.701], [0.5, 2000.0, 0.0]), 2.35, id="a pulse in steps"),
        pytest.param(lambda x, t: 2000.0 * ((t > 0.7) & (t < 0.701)), 2.0, id="a pulse"),
    ],
)
@pytest.mark.parametrize(
    "process", [BM, sp.BrownianMotion(sigma=lambda t: 1 + t)], ids=["", "clock"]
)
def test_the_count_is_poisson_if_the_rate_does_not_read_the_state(process, rate, mean):
    assert_poisson(counts(sp.JumpDiffusion(process, sp.Jumps(rate=rate, size=1.0)), 5000), mean)


@pytest.mark.parametrize(
    ("rate", "mean", "n_paths"),
    [
        pytest.param(lambda x: x * x, 2.0, 20_000, id="enclosures"),
        pytest.param(lambda x: 4.0 if x > 0 else 0.0, 4.0, 500, id="numbers only"),
        pytest.param(lambda x: special.erf(x) + 1, 2.0, 5000, id="arrays only"),
        pytest.param(
            lambda x: 100.0 * (abs(x) < 0.005), 2 / math.sqrt(math.pi) - 0.0025, 5000, id="narrow"
        ),
    ],
)
def test_the_mean_count_is_the_integral_of_a_rate_that_reads_the_state(rate, mean, n_paths):
    """These jumps go nowhere, so the path is Brownian. Without thinning there are too many."""
    assert_mean(counts(sp.JumpDiffusion(BM, sp.Jumps(rate=rate, size=0.0)), n_paths), mean)


@pytest.mark.parametrize("rate", [0.0, lambda x: 0 * x])
def test_a_rate_of_zero_gives_the_plain_process(rate):
    process = sp.JumpDiffusion(CIR, sp.Jumps(rate=rate, size=1.0))
    assert_law(
        sp.sample(process, x0=0.05, times=1.0, n_paths=20_000, rng=24), CIR.transition(0.05, 1.0)
    )


def normal_mixture_cdf(x, t, rate=3.0, mean=0.2):
    n = np.arange(60)[:, None]
    parts = stats.norm.cdf(x, n * mean, np.sqrt(t + n * 0.25))
    return (stats.poisson.pmf(n, rate * t) * parts).sum(axis=0)


@pytest.mark.parametrize("tol", [None, 0.3])
def test_dates_are_exact(tol):
    times = np.linspace(0, 1, 41)
    run = {"x0": 0, "t_end": 1, "stops": times, "tol": tol, "n_paths": 5000, "rng": 24}
    x = sp.measure(NORMAL_JUMPS, sp.ValuesAt(times), **run).value
    assert_law(normal_mixture_cdf(x[:, 10], 0.25), stats.uniform())
    assert_law(normal_mixture_cdf(x[:, 40] - x[:, 10], 0.75), stats.uniform())


@pytest.mark.parametrize("kind", ["number", "function"])
def test_each_path_has_its_own_rate_size_and_horizon(kind):
    rate, mean, t_end = np.random.default_rng(24).uniform(0.2, 2.0, (3, 10_000))
    given = rate if kind == "number" else sp.PerPath(lambda x, r: r + 0 * x, r=rate)
    jumps = sp.Jumps(rate=given, size=sp.PerPath(stats.norm, loc=mean, scale=0.5))
    of = [sp.Terminal(), sp.JumpCount()]
    end, n = sp.measure(sp.JumpDiffusion(BM, jumps), of, x0=0, t_end=t_end, rng=24)
    assert_poisson(n.value, rate * t_end)
    assert_law(normal_mixture_cdf(end.value, t_end, rate, mean), stats.uniform())


class Triangle(stats.rv_continuous):
    """It has no quantile function of its own."""

    def _pdf(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("size", "law"),
    [
        (Triangle(a=0, b=1)(), stats.beta(2, 1)),
        *([(stats.Normal(mu=1.0), stats.norm(1))] if hasattr(stats, "Normal") else []),
        (stats.expon(), stats.expon()),
    ],
)
def test_sizes_have_their_law_and_a_path_stops_where_it_lands(size, law):
    process = sp.JumpDiffusion(BM, sp.Jumps(rate=5.0, size=size, to=lambda x, size: size + 50))
    found = sp.first_passage(process, x0=0, t_end=math.inf, upper=40, n_paths=5000, rng=24)
    assert_law(found.values - 50, law)
    assert_law(found.times, stats.expon(scale=0.2))


def test_a_jump_past_a_level_may_leave_the_domain():
    default = sp.Jumps(rate=0.5, to=lambda x: -1.0)
    stock = sp.JumpDiffusion(sp.GeometricBrownianMotion(mu=0, sigma=0.2), default)
    run = {"x0": 1.0, "t_end": 1.0, "lower": 0.0, "n_paths": 2000, "rng": 24}
    end, least = sp.measure(stock, [sp.Terminal(), sp.Minimum()], **run)
    assert_share(end.value == -1, 1 - math.exp(-0.5))
    assert np.array_equal(least.value == -1, end.value == -1)
    for path in sp.simulate(stock, tol=0.1, **run | {"n_paths": 20}):
        assert (path(1.0) == -1) == (path.times[-1] < 1) == (path.to_frame()["lower"].min() == -1)


def test_a_level_that_moves_is_met_by_creeping_or_by_a_jump():
    """Wald's identity holds for the stopped sum, whichever way the path gets there."""
    for upper in (
        lambda t: 1 + np.sin(3 * t) / 2,
        sp.PerPath(lambda t, k: 2 - k * t, k=np.linspace(0, 1, 5000)),
    ):
        found = sp.first_passage(NORMAL_JUMPS, x0=0, t_end=3, upper=upper, n_paths=5000, rng=24)
        overshoot = (found.values - upper(np.minimum(found.times, 3)))[found.hit]
        assert overshoot.min() > -1e-9
        assert 0.2 < np.mean(overshoot > 1e-9) < 0.8
        assert_mean(found.values - 0.6 * np.minimum(found.times, 3), 0)


def test_paths_land_on_ends_and_across_interfaces():
    """Resets to a point make the state that of the plain process, at an exponential age."""
    wall = sp.Diffusion(
        drift=lambda x: np.where(x < 0.5, 1.0, -1.0),
        diffusion=1.0,
        domain=POSITIVE,
        boundaries=("reflecting", None),
    )
    age = np.minimum(np.random.default_rng(24).exponential(0.5, 5000), 1.5)
    for process, x0 in (wall, 0.0), (wall, 1.0), (CIR, 0.0):
        reset = sp.JumpDiffusion(
            process, sp.Jumps(rate=lambda x: 2 + 0 * x, to=lambda x, x0=x0: x0)
        )
        ours = sp.sample(reset, x0=x0, times=1.5, n_paths=5000, rng=24)
        plain = sp.measure(process, sp.Terminal(), x0=x0, t_end=age, rng=25).value
        assert stats.ks_2samp(ours, plain).pvalue > 1e-6


def test_a_path_on_an_absorbing_end_jumps_at_the_rate_there():
    extinct = sp.CIR(kappa=1.0, theta=0.0, sigma=1.0)
    assert_poisson(counts(sp.JumpDiffusion(extinct, sp.Jumps(rate=1.0, size=0.1)), 5000), 2.0)
    process = sp.JumpDiffusion(extinct, sp.Jumps(rate=lambda x: x, size=0.1))
    found = sp.first_passage(process, x0=0.2, t_end=math.inf, upper=1, n_paths=500, rng=24)
    assert set(found.values[~found.hit]) == {0.0}


def test_the_band_and_the_brackets_hold_on_both_sides_of_each_jump():
    """With next to no noise the true path is known from the times of its jumps."""
    quiet = sp.OrnsteinUhlenbeck(kappa=1.0, theta=0.0, sigma=1e-5)
    process = sp.JumpDiffusion(quiet, sp.Jumps(rate=lambda x: 2 + x, size=1.0))
    of = [sp.Integral(), sp.OccupationTime(lower=1.0), sp.Maximum(), sp.JumpCount()]
    run = {"x0": 0.5, "t_end": 2.0, "tol": 0.02, "n_paths": 20, "rng": 24}
    paths, found = sp.simulate(process, **run), sp.measure(process, of, **run)
    assert paths.error_bound <= 0.02
    assert_same([functional(paths) for functional in of], found)
    for k, path in enumerate(paths):
        jumps = path.times[1:][np.diff(path.values) > 0.5]
        t = np.sort(np.concatenate([np.linspace(0, 2, 4001), jumps, jumps - 1e-9]))
        x = 0.5 * np.exp(-t) + ((t >= jumps[:, None]) * np.exp(jumps[:, None] - t)).sum(axis=0)
        low, high = path.bounds(t)
        assert np.all((low - 1e-4 <= x) & (x <= high + 1e-4))
        truths = 0.5 + len(jumps) - x[-1], np.diff(t) @ (x[:-1] >= 1), x.max(), len(jumps)
        for result, truth in zip(found, truths, strict=True):
            assert result.lower[k] - 1e-3 <= truth <= result.upper[k] + 1e-3
            assert result.upper[k] - result.lower[k] < 0.3


@pytest.mark.parametrize("tol", [0.3, 0.01])
def test_a_plot_shows_each_jump_as_a_gap(tol):
    (path,) = sp.simulate(NORMAL_JUMPS, x0=0, t_end=2, tol=tol, rng=24)
    is_gap = np.isnan(path.plot().lines[0].get_ydata())
    assert np.sum(np.diff(is_gap * 1) > 0) == sp.JumpCount()(path).value[0] > 0


def hawkes_paths(tol, **options):
    of = [sp.Terminal(), sp.Minimum(), sp.Maximum(), sp.JumpCount(), sp.ValuesAt([0.5])]
    return sp.measure(HAWKES, of, x0=0.05, t_end=2, upper=0.6, tol=tol, rng=24, **options)


@pytest.mark.parametrize("tol", [None, 0.02])
def test_a_path_is_the_same_however_the_run_is_split(tol, monkeypatch):
    whole = hawkes_paths(tol, n_paths=40, workers=1)
    assert_same(hawkes_paths(tol, n_paths=3, first_path=20), [x[20:23] for x in whole])
    with ProcessPoolExecutor(1) as pool:
        assert_same(hawkes_paths(tol, n_paths=40, executor=pool), whole)
    monkeypatch.setattr(sp.ExactStepper, "block_length", 3)
    assert_same(hawkes_paths(tol, n_paths=40), whole)


class Rise(sp.Functional):
    """The sum of the jumps, and the greatest state that any step's bounds allow."""

    supports = frozenset({"jumps"})

    def start(self, run):
        return np.zeros((run.n_paths, 2))

    def update(self, state, block):
        state[:, 0] += (np.diff(block.values) * (block.kinds == sp.StepKind.JUMP)).sum(axis=1)
        state[:, 1] = np.maximum(state[:, 1], block.upper.max(axis=1))
        return state

    def finish(self, state, run):
        return sp.Enclosure(value=state, lower=state, upper=state)


def test_a_users_functional_sees_each_jump_if_it_says_that_it_takes_them():
    process = sp.JumpDiffusion(BM, sp.Jumps(rate=2.0, size=0.7))
    run = {"x0": 0, "t_end": 2, "upper": 2, "tol": 0.1, "n_paths": 50, "rng": 24}
    rise, count, end = sp.measure(process, [Rise(), sp.JumpCount(), sp.Terminal()], **run)
    assert rise.value[:, 0] == pytest.approx(0.7 * count.value)
    assert np.all(rise.value[:, 1] >= end.value)
    unaware = type("Unaware", (Rise,), {"supports": frozenset()})()
    for call in (
        lambda: sp.measure(process, unaware, **run),
        lambda: unaware(sp.simulate(process, **run)),
    ):
        with pytest.raises(ValueError, match="Unaware does not support 'jumps'"):
            call()


@pytest.mark.parametrize(
    ("process", "jumps", "message"),
    [
        (
            BM,
            {"rate": lambda x: x + 0.5, "size": 0.0},
            r"rate of jumps is -.* at x = -.* when t = .*at least 0",
        ),
        (BM, {"rate": lambda x: -1.0, "size": 0.0}, "rate of jumps is -1.0 at x = 0.1 when t = 0"),
        (
            BM,
            {"rate": lambda x: np.sqrt(x), "size": 0.0},
            "rate of jumps is nan at x = -.* when t = ",
        ),
        (
            BM,
            {"rate": lambda x, t: np.where(t > 0.5, np.inf, 1.0), "size": 0.0},
            "is inf at x = .* when t = 0.5",
        ),
        (
            BM,
            {"rate": 5.0, "to": lambda x: np.nan},
            "from x = .* at t = .* is nan, but it must be a finite",
        ),
        (
            CIR,
            {"rate": 5.0, "size": -1.0},
            "of size -1 from x = .* outside the domain of CIR; put a level",
        ),
        (
            sp.GeometricBrownianMotion(mu=0, sigma=1),
            {"rate": 5.0, "to": lambda x: 0.0},
            "is 0.0, outside the domain",
        ),
        (BM, {"rate": lambda x: np.ones(3), "size": 0.0}, "use PerPath"),
        (BM, {"rate": 1e12, "size": 0.0}, "over the limit max_steps=.*lower the rate of jumps"),
    ],
)
def test_a_fault_that_a_path_meets_is_named(process, jumps, message):
    with pytest.raises(ValueError, match=message):
        sp.sample(
            sp.JumpDiffusion(process, sp.Jumps(**jumps)), x0=0.1, times=2.0, n_paths=20, rng=24
        )


@pytest.mark.parametrize(
    ("jumps", "error", "message"),
    [
        ({"rate": -1, "size": 1}, ValueError, "rate is -1; pass"),
        ({"rate": [1, math.nan], "size": 1}, ValueError, r"rate\[1\] is nan"),
        ({"rate": 1, "size": "big"}, TypeError, "size is 'big', which is no distribution"),
        ({"rate": 1, "size": stats.gamma}, TypeError, "lacks its parameters"),
        ({"rate": 1, "size": stats.norm(0, -1)}, ValueError, "size has the median nan"),
        ({"rate": 1, "size": stats.norm([0, 1])}, ValueError, "write PerPath"),
        ({"rate": 1}, ValueError, "size and to are both None"),
        ({"rate": 1, "size": 1, "to": lambda x: x}, TypeError, r"function of \(x, size\)"),
        ({"rate": 1, "to": lambda x, size: x}, TypeError, "as there is no size"),
    ],
)
def test_bad_jumps_are_refused(jumps, error, message):
    with pytest.raises(error, match=message):
        sp.Jumps(**jumps)


def test_what_cannot_take_jumps_refuses_them_by_name():
    with pytest.raises(ValueError, match=r"DossSussmann does not support .*JumpDiffusion"):
        sp.UniformScheme(NORMAL_JUMPS, sp.DossSussmann(0.1))
    with pytest.raises((TypeError, ValueError), match="JumpDiffusion"):
        sp.log_density(NORMAL_JUMPS, 0.0, x0=0.0, t_end=1.0)


@pytest.mark.slow
def test_a_rate_that_explodes_and_a_path_that_never_stops_meet_the_limit():
    exploding = sp.JumpDiffusion(BM, sp.Jumps(rate=lambda x: x * x, size=1.0))
    with pytest.raises(RuntimeError, match=r"may explode.*max_steps"):
        sp.sample(exploding, x0=3.0, times=2.0, n_paths=3, rng=24)
    leaving = sp.JumpDiffusion(sp.BrownianMotion(mu=5), sp.Jumps(rate=1.0, size=-0.1))
    with pytest.raises(RuntimeError, match=r"max_steps.*pass a finite t_end"):
        sp.first_passage(leaving, x0=9, t_end=math.inf, lower=0, max_steps=1e6, rng=24)


def test_check_process_takes_jumps():
    report = sp.check_process(HAWKES, x0=0.05)
    assert report.steppers == ("ExactStepper",)
    assert "a rate from 1.4 to 1.4" in report.checks["jumps"]
    with pytest.raises(ValueError, match=r'fails the check "jumps".*is -1'):
        sp.check_process(sp.JumpDiffusion(BM, sp.Jumps(rate=lambda x: x - 1, size=1.0)), x0=0.0)
