"""`DiscountFactor`, and the discount's rules in time. A check fails on 1e-6 of seeds."""

import math

import numpy as np
import pytest

import stochproc as sp
from tests.checks import FALSE_ALARM, Z_LIMIT

BROWNIAN, VASICEK = sp.BrownianMotion(), sp.OrnsteinUhlenbeck(kappa=0.8, theta=0.2, sigma=0.3)
DATES, COUPONS = np.array([2.0, 0.5, 3.0]), np.array([0.05, 0.05, 1.05])
SHORT_RATE = sp.DiscountFactor(lambda r: r, times=DATES)
RUN = {"x0": 0.1, "t_end": 3.0, "rng": 0}


def bond(t, x0=0.1):
    """Vasicek's formula."""
    kappa, theta, sigma = VASICEK.kappa, VASICEK.theta, VASICEK.sigma
    b = -np.expm1(-kappa * t) / kappa
    return np.exp((sigma / kappa) ** 2 * (t - b - kappa * b**2 / 2) / 2 - theta * (t - b) - x0 * b)


def same(d):
    return d


def one(x):
    return 1.0


def assert_near(estimate, value, largest_error):
    assert np.all(np.abs(estimate.value - value) <= Z_LIMIT * estimate.stderr + 1e-11), estimate
    assert np.all(estimate.stderr < largest_error)


def test_each_column_is_discounted_to_its_own_date():
    run = RUN | {"of": SHORT_RATE, "n_paths": 20_000}
    assert_near(sp.expect(VASICEK, same, **run), bond(DATES), 0.003)
    assert_near(sp.expect(VASICEK, lambda d: d @ COUPONS, **run), bond(DATES) @ COUPONS, 0.003)


def test_a_coupon_may_depend_on_the_state_at_its_date():
    """The price of the short rate, paid at t, is minus the slope of the bond's."""
    of = [SHORT_RATE, sp.ValuesAt(DATES)]
    floating = sp.expect(VASICEK, lambda d, r: d * r, of=of, **RUN, n_paths=20_000)
    assert_near(floating, (bond(DATES - 1e-5) - bond(DATES + 1e-5)) / 2e-5, 0.002)


def test_with_a_tolerance_it_is_an_enclosure_like_any_other():
    run = RUN | {"tol": 0.03, "n_paths": 1000}
    factors, areas = sp.measure(VASICEK, [SHORT_RATE, sp.Integral(times=DATES)], **run)
    np.testing.assert_allclose(factors.lower, np.exp(-areas.upper), rtol=1e-9)
    np.testing.assert_allclose(factors.upper, np.exp(-areas.lower), rtol=1e-9)
    low, high = sp.expect(VASICEK, same, of=SHORT_RATE, **run).interval(1 - FALSE_ALARM)
    assert np.all((low < bond(DATES)) & (bond(DATES) < high) & (high - low < 0.25))


@pytest.mark.parametrize("rate", [0.5, lambda x: 0.5 + 0 * x], ids=["number", "function"])
def test_it_ends_where_the_path_stops(rate):
    of = [sp.DiscountFactor(rate, times=DATES), sp.PassageTime()]

    def miss(factors, when):
        return factors - np.exp(-0.5 * np.minimum(DATES, when[:, None]))

    estimate = sp.expect(BROWNIAN, miss, of=of, **RUN, lower=-1, upper=1, n_paths=500)
    assert np.abs(estimate.value).max() < 1e-14
    assert estimate.stderr.max() < 1e-14


def test_a_rate_that_varies_until_a_level():
    """The solution of u''/2 = cu is exp(x**2 / 2)."""
    run = {"x0": 0.0, "t_end": math.inf, "lower": -1, "upper": 1, "n_paths": 5000, "rng": 1}
    of = sp.DiscountFactor(lambda x: (1 + x**2) / 2)
    assert_near(sp.expect(BROWNIAN, same, of=of, **run), math.exp(-0.5), 0.005)


def test_each_path_may_have_its_own_rate_and_start():
    rates = np.array([0.1, 0.2, 0.7])
    known = sp.measure(BROWNIAN, sp.DiscountFactor(rates, times=DATES), **RUN)
    np.testing.assert_allclose(known.value, np.exp(-np.outer(rates, DATES)))
    spread = sp.DiscountFactor(sp.PerPath(lambda r, s: r + s, s=rates), times=DATES)
    starts = np.array([0.0, 0.1, 0.5])
    estimate = sp.expect(VASICEK, same, of=spread, **RUN | {"x0": starts}, n_paths=15_000)
    expected = (bond(DATES, starts[:, None]) * known.value).mean(axis=0)
    assert_near(estimate, expected, 0.003)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"payoff": np.square}, "not linear in its DiscountFactor"),
        ({"payoff": lambda d: np.maximum(d - 0.01, 0)}, "not linear in its DiscountFactor"),
        ({"payoff": lambda d: d[:, 0] * d[:, 1]}, "not linear in its DiscountFactor"),
        ({"discount": lambda r: r}, "Add the two rates in one DiscountFactor"),
        ({"t_end": 2.5}, "holds 3.0, outside the path's span"),
    ],
)
def test_what_would_be_biased_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        sp.expect(VASICEK, **RUN | {"payoff": same, "of": SHORT_RATE, "n_paths": 10} | change)


def test_only_expect_takes_a_factor_that_is_right_in_the_mean():
    with pytest.raises(ValueError, match="only expect takes it"):
        sp.measure(VASICEK, SHORT_RATE, **RUN)


@pytest.mark.parametrize("instant", [0.0, 0.5, 1.0, 3.0], ids=["t0", "stop", "break", "t_end"])
@pytest.mark.parametrize("value", [1e6, math.nan])
def test_a_rate_at_one_instant_does_not_count(instant, value):
    process = sp.BrownianMotion(mu=sp.Piecewise(breaks=[1.0], values=[0.0, 1.0]))
    run = RUN | {"stops": [0.5], "n_paths": 100}
    price = sp.expect(process, one, discount=lambda x, t: np.where(t == instant, value, 0.1), **run)
    assert price.value == pytest.approx(math.exp(-0.3), rel=1e-12)


@pytest.mark.parametrize("start", [0.3, 2.5, 7.123])
def test_a_pulse_of_one_day_in_ten_years_is_found(start):
    def rate(x, t):
        return 0.01 + 365.0 * ((t >= start) & (t < start + 1 / 365))

    price = sp.expect(BROWNIAN, one, discount=rate, **RUN | {"t_end": 10.0}, n_paths=20)
    assert price.value == pytest.approx(math.exp(-1.1), rel=1e-9)


def test_starts_for_each_path_give_the_same_paths_in_two_pieces():
    starts, run = np.linspace(-1, 2, 6), {"t_end": 1.0, "rng": 2, "discount": lambda x: x**2}
    whole = sp.expect(BROWNIAN, np.cos, x0=starts, **run)
    first = sp.expect(BROWNIAN, np.cos, x0=starts[:3], **run)
    second = sp.expect(BROWNIAN, np.cos, x0=starts[3:], first_path=3, **run)
    assert ((first + second) / 2).value == pytest.approx(whole.value, rel=1e-13)
