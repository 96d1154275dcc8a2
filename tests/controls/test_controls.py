"""`expect` with controls. A bias that hid in the plain noise is many standard errors here.

By the normal approximation a check fails on 1e-6 of seeds. What a control leaves has heavy tails,
which the floor under its standard error allows for.
"""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from stochproc.controls import bounds
from stochproc.running import controlling
from tests.checks import Z_LIMIT
from tests.controls.claims import SERVED, claim_of
from tests.reference import scaled

BROWNIAN, GBM = sp.BrownianMotion(), sp.GeometricBrownianMotion(mu=0.05, sigma=0.2)
RUN = {"process": BROWNIAN, "x0": 0.0, "t_end": 1.0, "rng": 0}
NORMAL, FOR_EVER = stats.norm(), {"t_end": math.inf}


def confined(lower, upper=None):
    domain = 0, math.inf if upper is None else 1
    return sp.Diffusion(drift=0.0, diffusion=1.0, domain=domain, boundaries=(lower, upper))


def same(x):
    return x


def one(x):
    return 1.0


def pulse(height):
    return sp.Piecewise(breaks=[0.4, 0.4 + 1e-6], values=[0.0, height * 1e6, 0.0])


def black_scholes(strike):
    d = (np.log(100 / strike) + 0.07) / 0.2
    return 100 * NORMAL.cdf(d) - strike * math.exp(-0.05) * NORMAL.cdf(d - 0.2)


def miss(estimate, value, slack=0.0):
    return np.abs(estimate.value - value) / np.hypot(estimate.stderr, slack)


WALL, STRIKES = confined("reflecting"), np.array([80.0, 100.0, 125.0])
AT_WALL = {"process": WALL, "x0": 0.3, "payoff": lambda x: np.exp(-x)}
AT_WALL_VALUE = sum(math.exp(0.5 - x) * NORMAL.cdf(x - 1) for x in (0.3, -0.3))
# The mean of the maximum of |W| is the integral of the chance that W has left (-m, m).
_M, _K = np.linspace(0.3, 8, 20_001), np.arange(-30, 31)[:, None]
_STAYS = ((-1.0) ** _K * np.diff(NORMAL.cdf([(2 * _K + s) * _M - 0.3 for s in (-1, 1)]), axis=0))[0]
WALL_MAXIMUM = 0.3 + np.sum(np.diff(_M) * (1 - np.convolve(_STAYS.sum(0), [0.5, 0.5], "valid")))
CASES = {
    "ladder": (
        {"process": GBM, "x0": 100.0, "discount": 0.05}
        | {"payoff": lambda s: np.maximum(s[:, None] - STRIKES, 0)},
        black_scholes(STRIKES),
        100,
    ),
    "digital": ({"payoff": lambda x: x > 0.3}, NORMAL.sf(0.3), 10),
    "far from zero": ({"payoff": lambda x: x + 1e9, "x0": 1e6}, 1e9 + 1e6, 1000),
    "bond": ({"payoff": one, "discount": np.square}, math.cosh(2**0.5) ** -0.5, 1000),
    "level": ({"payoff": np.isfinite, "of": sp.PassageTime(), "upper": 1}, 2 * NORMAL.sf(1), 100),
    "moving level": (
        {"payoff": np.isfinite, "of": sp.PassageTime(), "upper": lambda t: 1 - t / 2},
        NORMAL.sf(0.5) + math.e * NORMAL.sf(1.5),
        100,
    ),
    "time": (
        {"process": sp.BrownianMotion(mu=np.cos, sigma=np.exp), "t0": 1.0, "t_end": 2.0}
        | {"payoff": np.square},
        (math.sin(2) - math.sin(1)) ** 2 + (math.e**4 - math.e**2) / 2,
        100,
    ),
    "a pulse in the drift": (
        {"process": sp.BrownianMotion(mu=pulse(0.5)), "payoff": np.sin},
        math.sin(0.5) * math.exp(-0.5),
        0,
    ),
    "a pulse in the discount": ({"payoff": np.cos, "discount": pulse(1.0)}, math.exp(-1.5), 0),
    "wall": (AT_WALL, AT_WALL_VALUE, 100),
    "two walls": (
        {"process": confined("reflecting", "reflecting"), "x0": 0.2, "t_end": 0.1}
        | {"payoff": lambda x: np.cos(np.pi * x)},
        math.cos(0.2 * math.pi) * math.exp(-0.05 * math.pi**2),
        100,
    ),
    "a pole at the wall": (
        {"process": sp.Bessel(dimension=0.5), "x0": 0.2, "payoff": np.square},
        0.54,
        100,
    ),
    "absorbed": (
        {"process": confined("absorbing"), "x0": 0.5, "payoff": lambda x: x == 0},
        2 * NORMAL.sf(0.5),
        10,
    ),
    "interface": (
        {"process": sp.Diffusion(drift=0.0, diffusion=lambda x: np.where(x < 0, 1.0, 2.0))}
        | {"payoff": lambda x: np.maximum(x, 0)},
        2 / 3 * math.sqrt(2 / math.pi),
        100,
    ),
    "no horizon": (
        {"payoff": same, "of": sp.PassageTime(), "lower": -1, "upper": 2, **FOR_EVER},
        2.0,
        100,
    ),
    "escape": (
        {"process": sp.BrownianMotion(mu=-1.0), "upper": 0.3, "discount": 0.1, **FOR_EVER}
        | {"payoff": np.isfinite, "of": sp.PassageTime()},
        math.exp(-0.3 * (1 + math.sqrt(1.2))),
        0,
    ),
    "absorbed for ever": (
        {"process": confined("absorbing"), "x0": 0.5, "upper": 1, **FOR_EVER}
        | {"payoff": one, "discount": lambda x: 0.5 + 0 * x},
        math.sinh(0.5) / math.sinh(1),
        100,
    ),
    "maximum": ({"payoff": same, "of": sp.Maximum()}, math.sqrt(2 / math.pi), 100),
    "minimum over periods": (
        {"process": sp.BrownianMotion(sigma=sp.Piecewise(breaks=[0.5], values=[1.0, 7**0.5]))}
        | {"payoff": same, "of": sp.Minimum()},
        -2 * math.sqrt(2 / math.pi),
        100,
    ),
    "maximum with a wall": (AT_WALL | {"payoff": same, "of": sp.Maximum()}, WALL_MAXIMUM, 100),
}


@pytest.mark.parametrize(("given", "value", "least_ratio"), CASES.values(), ids=CASES)
def test_a_control_cuts_the_variance_and_adds_no_bias(given, value, least_ratio):
    with np.errstate(all="raise"):
        estimate = sp.expect(**RUN | given, n_paths=scaled(40_000))
    assert np.all(miss(estimate, value) < Z_LIMIT), estimate
    assert np.all(estimate.variance_ratio > least_ratio)


@pytest.mark.parametrize("case", ["wall", "maximum with a wall"])
def test_those_checks_fail_without_the_flat_end_at_a_wall(case, monkeypatch):
    def free(*arguments):
        return bounds.bound_of(*arguments)._replace(is_flat=False)

    monkeypatch.setattr(controlling, "bound_of", free)
    given, value, _ = CASES[case]
    assert miss(sp.expect(**RUN | given, n_paths=40_000), value) > 2 * Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("row", SERVED, ids=[row["id"] for row in SERVED])
def test_reference_rows(row):
    estimate = sp.expect(**claim_of(row), n_paths=scaled(20_000), rng=0)
    if estimate.variance_ratio == 1:  # The interval of a probability is then exact.
        low, high = estimate.interval(2 * NORMAL.cdf(Z_LIMIT) - 1)
        assert low < row["value"] < high
    else:
        assert miss(estimate, row["value"], row["abs_error"]) < Z_LIMIT


def test_the_ratio_and_the_interval_follow_from_the_standard_error():
    estimate = sp.expect(**RUN, payoff=lambda x: x > 0, n_paths=10**5)
    assert estimate.variance_ratio * estimate.stderr**2 * 10**5 == pytest.approx(0.25, rel=0.01)
    assert np.ptp(estimate.interval()) == pytest.approx(2 * 1.96 * estimate.stderr, rel=1e-3)


def test_a_target_is_met_from_far_fewer_paths():
    estimate = sp.expect(**RUN, payoff=np.exp, stderr=2e-4)
    assert estimate.stderr <= 2e-4
    assert estimate.n_paths < 10**6  # The plain mean takes over a hundred times as many.
    assert miss(estimate, math.exp(0.5)) < Z_LIMIT


def test_an_event_that_no_path_has_met_is_within_the_error():
    """The spline takes the rest of the payoff exactly, and leaves no variance to see."""
    estimate = sp.expect(**RUN, payoff=lambda x: x + (x > 4.5), n_paths=20_000)
    assert estimate.variance_ratio > 1000
    assert miss(estimate, NORMAL.sf(4.5)) < 1


def test_a_target_below_the_error_of_the_tables_is_refused():
    with pytest.raises(ValueError, match=r"below the error of about 1e-09 that the tables"):
        sp.expect(**RUN, payoff=same, stderr=1e-11, max_paths=math.inf)


def test_a_rare_column_keeps_its_exact_interval():
    estimate = sp.expect(**RUN, payoff=lambda x: np.column_stack([x, x > 6]), n_paths=20_000)
    assert estimate.variance_ratio[0] > 1000
    assert estimate.variance_ratio[1] == 1
    assert estimate.interval()[1][1] == pytest.approx(1 - 0.025 ** (1 / 20_000))


@pytest.mark.parametrize(
    "change",
    [
        {"controls": False},
        {"n_paths": 1000},
        {"tol": 0.5},
        {"x0": np.zeros(20_000)},
        {"payoff": lambda x: x > 3.3},
        {"payoff": lambda x: np.sin(1000 * x)},
        {"of": sp.ValuesAt([0.1]), "payoff": lambda x: x[:, 0]},
        {"upper": 1.0, "payoff": same, "of": sp.Minimum(), **FOR_EVER},
        {"max_steps": 100},
    ],
    ids=lambda change: ", ".join(change),
)
def test_with_no_control_it_is_the_mean_over_the_paths_of_measure(change):
    run = RUN | {"payoff": np.square, "of": sp.Terminal(), "n_paths": 20_000} | change
    estimate = sp.expect(**run)
    payoff, of, _ = run.pop("payoff"), run.pop("of"), run.pop("controls", None)
    paid = payoff(sp.measure(functionals=of, **run).value)
    assert estimate.variance_ratio == 1
    assert estimate.value == pytest.approx(paid.mean(), rel=1e-12)


@pytest.mark.parametrize("case", ["bond", "maximum", "escape"])
def test_threads_change_no_bit(case):
    alone, shared = (
        sp.expect(**RUN | CASES[case][0], n_paths=30_001, workers=workers) for workers in (1, 3)
    )
    assert (alone.value, alone.stderr) == (shared.value, shared.stderr)


def test_pieces_of_one_seed_add_up():
    first, second = (
        sp.expect(**RUN, payoff=np.cos, n_paths=10**4, first_path=k) for k in (0, 10**4)
    )
    assert (both := (first + second) / 2).variance_ratio > 100
    assert miss(both, math.exp(-0.5)) < Z_LIMIT


@pytest.mark.slow
def test_the_pilot_does_not_grow_without_limit():
    def peak(n_paths):
        tracemalloc.start()
        sp.expect(**RUN, payoff=lambda x: x > 0, n_paths=n_paths, workers=1)
        _, n_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return n_bytes

    assert peak(2**20) < 2**26


def test_controls_is_true_or_false():
    with pytest.raises(TypeError, match="controls is 'no'; pass True or False"):
        sp.expect(**RUN, payoff=same, n_paths=10, controls="no")
