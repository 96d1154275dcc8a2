"""`expect` against reference prices and closed forms. A check fails on 1e-6 of seeds."""

import math

import numpy as np
import pytest

import stochproc as sp
from tests.checks import FALSE_ALARM, Z_LIMIT
from tests.reference import WIDER_ROWS, process_of, rows, scaled
from tests.timed_models import model_of

BROWNIAN = sp.BrownianMotion()
DISCOUNTED = [
    *rows("bond_price"),
    *(
        pytest.param(row, id=row["id"])
        for row in WIDER_ROWS
        if row["quantity"] in ("bond_price", "discounted_call")
    ),
]


def assert_near(estimate, value, largest_error=0.03):
    assert abs(estimate.value - value) <= Z_LIMIT * estimate.stderr, (estimate, value)
    assert estimate.stderr < largest_error * abs(value)


def assert_brackets(estimate, value, widest):
    low, high = estimate.interval(1 - FALSE_ALARM)
    assert low < value < high
    assert estimate.bracket[1] - estimate.bracket[0] < widest


def one(x):
    return 1.0


def rate_claim(row):
    strike = row["args"].get("strike")
    return {
        "process": model_of(row)[0] if "family" in row else process_of(row),
        "payoff": one if strike is None else lambda r: np.maximum(r - strike, 0),
        "discount": lambda r: r,
        "x0": row["x0"],
        "t_end": row["args"]["T"],
    }


def option_price(row, payoff, of, **levels):
    args = row["args"]
    run = {"x0": row["x0"], "t_end": args["T"], "n_paths": scaled(50_000), "rng": 1}
    return sp.expect(process_of(row), payoff, of=of, discount=args["rate"], **run, **levels)


@pytest.mark.parametrize("row", DISCOUNTED)
@pytest.mark.one_in(3)
def test_bonds_and_caps(row):
    assert_near(sp.expect(**rate_claim(row), n_paths=scaled(20_000), rng=0), row["value"], 0.05)


@pytest.mark.parametrize("row", rows("barrier_option"))
def test_barrier_options(row):
    args = row["args"]
    sign, lower, upper = 1 if args["kind"] == "call" else -1, args["lower"], args["upper"]

    def paid(end, is_alive):
        return np.where(is_alive, np.maximum(sign * (end - args["strike"]), 0), args["rebate"])

    def knocked_in(end, low, top):
        return paid(end, (low <= (lower or 0)) | (top >= (upper or math.inf)))

    if args["knock"] == "in":
        price = option_price(row, knocked_in, [sp.Terminal(), sp.Minimum(), sp.Maximum()])
    else:
        of, levels = [sp.Terminal(), sp.PassageTime()], {"lower": lower, "upper": upper}
        price = option_price(row, lambda end, when: paid(end, np.isinf(when)), of, **levels)
    assert_near(price, row["value"])


@pytest.mark.parametrize("row", rows("lookback_option"))
def test_lookback_options(row):
    def payoff(top, end):
        return np.maximum(top - (row["args"]["strike"] or end), 0)

    assert_near(option_price(row, payoff, [sp.Maximum(), sp.Terminal()]), row["value"])


def confined(**ends):
    return sp.Diffusion(drift=0.0, diffusion=1.0, **ends)


HALF_LINE = {"domain": (0, math.inf)}
WALL = confined(**HALF_LINE, boundaries=("reflecting", None))
TRAP = confined(**HALF_LINE, boundaries=("absorbing", None))
TWO_SPEEDS = sp.Diffusion(drift=0.0, diffusion=lambda x: np.where(x < 0, 1.0, 2.0))
FOR_EVER = {"t_end": math.inf}
CAMERON_MARTIN = 1 / math.sqrt(math.cosh(math.sqrt(2)))
CLOSED_FORMS = {
    "square": ({"discount": np.square}, CAMERON_MARTIN),
    "wall": ({"process": WALL, "discount": np.square}, CAMERON_MARTIN),
    "jump": (  # The time above zero has the arcsine law.
        {"discount": lambda x: 1.0 * (x > 0)},
        math.exp(-0.5) * float(np.i0(0.5)),
    ),
    "interface": (  # In unit coordinates it is skew, with the same law of its distance from zero.
        {"process": TWO_SPEEDS, "discount": lambda x: np.maximum(x / 2, -x) ** 2},
        CAMERON_MARTIN,
    ),
    "time": (  # The integral is normal, with the variance 2/15.
        {"discount": lambda x, t: t * x + t**2},
        math.exp(1 / 15 - 1 / 3),
    ),
    "clock": (  # Here its variance is 8/15.
        {
            "process": sp.Diffusion(drift=0.0, diffusion=lambda x, t: t),
            "discount": lambda x: x,
            "t0": 1.0,
            "t_end": 2.0,
        },
        math.exp(4 / 15),
    ),
    "levels": (
        {"discount": lambda x: 0.5 + 0 * x, "lower": -1, "upper": 1, **FOR_EVER},
        1 / math.cosh(1),
    ),
    "varying until a level": (  # The solution of u''/2 = cu is exp(x**2 / 2).
        {"discount": lambda x: (1 + x**2) / 2, "lower": -1, "upper": 1, **FOR_EVER},
        math.exp(-0.5),
    ),
    "moving level": (  # The line is met as a level is by a motion of drift 1.
        {"discount": lambda x: 1.5 + 0 * x, "upper": lambda t: 1 - t, "t_end": 9.0},
        math.exp(-1),
    ),
    "absorbed": (  # It goes on being discounted at the end.
        {"process": TRAP, "x0": 0.1, "discount": lambda x, t: t**2 + 0 * x, "t_end": 1.5},
        math.exp(-(1.5**3) / 3),
    ),
    "absorbed for ever": (
        {"process": TRAP, "x0": 0.5, "discount": lambda x: 0.5 + 0 * x, "upper": 1, **FOR_EVER},
        math.sinh(0.5) / math.sinh(1),
    ),
}


@pytest.mark.parametrize(("given", "value"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
@pytest.mark.parametrize("tol", [None, 0.1])
@pytest.mark.one_in(3)
def test_a_rate_that_varies(given, value, tol):
    run = {"process": BROWNIAN, "x0": 0.0, "t_end": 1.0, "tol": tol, "rng": 2} | given
    with np.errstate(all="raise"):
        estimate = sp.expect(payoff=one, **run, n_paths=scaled(5000 if tol else 20_000))
    if tol:
        assert_brackets(estimate, value, 0.4)
    else:
        assert_near(estimate, value, 0.01)


@pytest.mark.parametrize("rate", [0.5, lambda x: 0.5 + 0 * x], ids=["number", "function"])
@pytest.mark.parametrize("mu", [0.3, -0.3])
def test_a_perpetual_claim_on_one_level(rate, mu):
    run = {"x0": 0.0, "upper": 1.0, "n_paths": 20_000, "rng": 3, **FOR_EVER}
    estimate = sp.expect(sp.BrownianMotion(mu=mu), one, discount=rate, **run)
    assert_near(estimate, math.exp(mu - math.sqrt(mu**2 + 1)))


@pytest.mark.parametrize("rate", [np.sin, np.exp], ids=["no limit", "limit of zero"])
def test_a_path_that_escapes_with_an_unknown_discount_is_refused(rate):
    run = {"x0": 0.0, "upper": 1.0, "n_paths": 20, "rng": 3, **FOR_EVER}
    with pytest.raises(ValueError, match="no known limit as the path never stops"):
        sp.expect(sp.BrownianMotion(mu=-2.0), one, discount=rate, **run)


def test_a_piecewise_rate_is_a_function_of_time():
    rate = sp.Piecewise(breaks=[1.0, 2.0], values=[0.1, 0.2, 0.4])
    estimate = sp.expect(BROWNIAN, one, x0=0, t0=0.5, t_end=3, discount=rate, n_paths=5)
    assert estimate.value == pytest.approx(math.exp(-0.65))


def test_the_papers_step_brackets_a_bond():
    row = rows("bond_price")[0].values[0]
    claim = rate_claim(row)
    scheme = sp.UniformScheme(claim.pop("process"), sp.DossSussmann(0.1))
    assert_brackets(scheme.expect(**claim, n_paths=2000, rng=4), row["value"], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("row", rows("bond_price"))
def test_poisson_times_add_under_a_tenth_to_the_variance(row):
    """The true weight's square is a bond on twice the rate, which is of the same family."""
    kappa, theta, sigma = (row["params"][name] for name in ("kappa", "theta", "sigma"))
    x0, t = 2 * row["x0"], row["args"]["T"]
    if row["process"] == "CIR":
        root = math.sqrt(kappa**2 + 4 * sigma**2)
        scale = 2 * root + (kappa + root) * math.expm1(root * t)
        power = 2 * kappa * theta / sigma**2 * (math.log(2 * root / scale) + (kappa + root) * t / 2)
        square = math.exp(power - x0 * 2 * math.expm1(root * t) / scale)
    else:
        b = -math.expm1(-kappa * t) / kappa
        spread = (sigma / kappa) ** 2 * (t - b - kappa * b**2 / 2)
        square = math.exp(-2 * theta * (t - b) - x0 * b + 2 * spread)
    estimate = sp.expect(**rate_claim(row), n_paths=100_000, rng=5, controls=False)
    # A variance from so many paths is good to a hundredth, and the rule aims at 0.07.
    assert 0.95 < estimate.stderr**2 * estimate.n_paths / (square - row["value"] ** 2) < 1.1
