"""Each fix that set-up offers, for a model or a function of time, gives a run that works."""

import math
import re
import textwrap
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import stochproc as sp
from tests.checks import assert_law

BM, D, P = sp.BrownianMotion, sp.Diffusion, sp.Piecewise
POSITIVE, NODES = (0, math.inf), np.linspace(0, 1, 9)
REFLECT, ABSORB = ("reflecting", None), ("absorbing", None)


def run(process, x0=0.5, t_end=1.0, **levels):
    call = {"x0": x0, "n_paths": 30, "rng": 0}
    if levels.keys() - {"t0"}:
        return sp.first_passage(process, t_end=t_end, **call, **levels).values
    return sp.sample(process, times=t_end, **call, **levels)


def single(t):
    return np.float32(1 + np.exp(-t))


def ckls(**keywords):
    return D(lambda r: 0.1 - r, lambda r: r**0.3, **{"domain": POSITIVE, **keywords})


def rooted(drift, **keywords):
    return D(drift, np.sqrt, domain=POSITIVE, **keywords)


def monthly(t):
    return np.floor(12 * t) / 12


def case(cause, process, *fixes, **call):
    """A refused run, and each fix as the changes that it makes to the call."""
    return pytest.param(cause, {"process": process, **call}, fixes, id=cause)


CASES = [
    case(
        "double precision, or a CubicSpline.*as a Piecewise",
        BM(),
        {"upper": lambda t: 1 + np.exp(-t)},
        {"upper": CubicSpline(NODES, single(NODES))},
        {"upper": P(NODES[1:], single(NODES))},
        upper=single,
    ),
    case("an earlier t_end", BM(mu=lambda t: np.floor(1e6 * t) % 2), {"t_end": 1e-5}),
    case(
        "a finite t_end",
        BM(mu=-1.0),
        {"t_end": 100.0},
        upper=lambda t: 1 + np.exp(-t),
        t_end=math.inf,
    ),
    case(
        "a level on any end",
        sp.CEV(mu=0.0, sigma=1.0, beta=0.5),
        {"lower": 0.0},
        upper=lambda t: 2 + np.exp(-t),
        t_end=math.inf,
    ),
    case("lower below upper", BM(), {"lower": -2.0}, lower=1.0, upper=lambda t: t - 1),
    case("an infinity for no level", BM(), {"upper": lambda t: math.inf}, upper=lambda t: math.nan),
    case("pole.*clear of that time", BM(mu=lambda t: 1 / t), {"t0": 0.01}),
    case("vanishes.*clear of that time", BM(sigma=lambda t: t), {"t0": 0.1}),
    case("range.*sooner", sp.CIR(kappa=1.0, theta=P([0.5], [1, -1]), sigma=1.0), {"t_end": 0.5}),
    case("is nan.*sooner", D(lambda x, t: np.sqrt(0.5 - t), 1.0), {"t_end": 0.5}),
    case(
        "beta.*Piecewise",
        sp.CEV(mu=0.0, sigma=0.3, beta=lambda t: 0.5 + t / 4),
        {"process": sp.CEV(mu=0.0, sigma=0.3, beta=P([0.5], [0.5, 0.7]))},
    ),
    case(
        "dimension there changes.*step function",
        rooted(lambda x, t: 0.2 + t / 5 - x, boundaries=REFLECT),
        {"process": rooted(lambda x, t: 0.2 + monthly(t) / 5 - x, boundaries=REFLECT)},
    ),
    case(
        "keep its place.*breaks",
        D(lambda x, t: -np.sign(x - 0.3 - 1e-3 * t), 1.0),
        {
            "process": D(
                lambda x, t: -np.sign(x - 0.3 - 1e-3 * monthly(t)), 1.0, breaks=np.arange(12) / 12
            )
        },
    ),
    case(
        "Declare either",
        rooted(lambda x: 0.1 - x),
        *({"process": rooted(lambda x: 0.1 - x, boundaries=b)} for b in (REFLECT, ABSORB)),
    ),
    case(
        r"Write boundaries = \(None, None\)",
        rooted(lambda x: 1 - x, boundaries=REFLECT),
        {"process": rooted(lambda x: 1 - x)},
    ),
    *(
        case(
            f'{verb} its lower end.*with boundaries = ."absorbing.*plain wall.*lower=level',
            ckls(boundaries=asked),
            {"process": ckls(boundaries=ABSORB)},
            {"process": ckls(boundaries=REFLECT, domain=(1e-4, math.inf))},
            {"lower": 0.01},
        )
        for verb, asked in (("reaches", (None, None)), ("is to reflect at", REFLECT))
    ),
    case(
        "explodes.*Weaken.*upper=level",
        D(lambda x: 1 + 4 * x**2, 1.0),
        {"process": D(lambda x: 1 + 4 * np.abs(x), 1.0)},
        {"upper": 10.0},
    ),
    case(
        "driven into.*a little short.*lower=level",
        D(lambda x: -1 / x**2, 1.0, domain=POSITIVE),
        {"process": D(lambda x: -1 / x**2, 1.0, domain=(0.01, math.inf), boundaries=ABSORB)},
        {"lower": 0.01},
    ),
    case(
        "Round the cusp off",
        D(lambda x: -np.sqrt(np.abs(x)), 1.0),
        {"process": D(lambda x: -((x**2 + 1e-4) ** 0.25), 1.0)},
    ),
    case(
        "a domain that ends at that zero",
        D(0.0, lambda x: np.sqrt(1 - x)),
        {"process": D(0.0, lambda x: np.sqrt(1 - x), domain=(-math.inf, 1))},
    ),
    case(
        "leaves that state out",
        D(np.sqrt, 1.0),
        {"process": D(np.sqrt, 1.0, domain=(0.01, math.inf), boundaries=REFLECT)},
    ),
    case(
        "Shorten the horizon.*passage level.*logarithm",
        D(lambda x: 500 * x, lambda x: 10 * x, domain=POSITIVE),
        {"t_end": 0.1},
        {"upper": 1e6},
        {"process": D(450.0, 10.0)},
        t_end=3.0,
    ),
    case(
        "Move them apart, or make them one",
        D(lambda x: 1.0 * (x > 0.6) + (x > 0.6 + 1e-9), 1.0),
        {"process": D(lambda x: 1.0 * (x > 0.6) + (x > 0.61), 1.0)},
        {"process": D(lambda x: 2.0 * (x > 0.6), 1.0)},
    ),
    case(
        "fewer knots or a smooth formula",
        D(lambda x: np.round(-x, 5), 1.0),
        {"process": D(lambda x: np.round(-x, 1), 1.0)},
        {"process": D(lambda x: -x, 1.0)},
    ),
]


@pytest.mark.one_in(2)
@pytest.mark.parametrize(("cause", "call", "fixes"), CASES)
def test_each_fix_works(cause, call, fixes):
    with pytest.raises((ValueError, RuntimeError), match=cause):
        run(**call)
    for fix in fixes:
        assert np.isfinite(run(**{**call, **fix})).all()


def test_the_lines_that_hold_a_local_volatility_constant_by_periods():
    def diffusion(x, t):
        smiles = [0.3, 0.2, 0.25], [0.26, 0.22, 0.23]
        now, later = (np.interp(x, [80, 100, 120], smile) for smile in smiles)
        return x * ((1 - t) * now + t * later)

    process = D(0.0, diffusion, domain=POSITIVE)
    with pytest.raises(ValueError, match="diffusion=held and breaks=edges") as caught:
        run(process, x0=100.0)
    names = {"np": np, "sp": sp, "t0": 0.0, "t_end": 1.0, "diffusion": diffusion}
    exec(textwrap.dedent("\n".join(re.findall("^    .*", str(caught.value), re.M))), names)
    assert names["held"](90.0, 0.01) == pytest.approx(diffusion(90.0, 1 / 24))
    held = attrs.evolve(process, diffusion=names["held"], breaks=names["edges"])
    assert 5 < run(held, x0=100.0).std() < 50


class Ramp(sp.Process):
    def drift(self, t):
        return 2 * t

    def diffusion(self, x):
        return 1.0


@pytest.mark.parametrize(
    "call",
    [
        lambda: D(lambda t: 2 * t, 1.0),
        lambda: D(0.0, lambda time: 1 + time**2),
        lambda: run(Ramp()),
        lambda: sp.expect(
            BM(), lambda x: 1.0, x0=0.0, t_end=2.0, discount=lambda t: 0.1 * t, n_paths=9
        ),
        lambda: sp.measure(BM(), sp.Integral(lambda t: t), x0=0.0, t_end=1.0, tol=0.5),
    ],
)
def test_a_lone_time_warns_and_shows_both_spellings(call):
    with pytest.warns(UserWarning, match=r"lambda x, t(ime)?: .*lambda x: ") as caught:
        call()
    assert {warning.filename for warning in caught} == {__file__}


def test_a_curve_of_time_as_a_drift():
    curve = CubicSpline(NODES, 2 * NODES)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        values = sp.sample(D(lambda x, t: curve(t), 1.0), x0=0.0, times=1.0, n_paths=2000, rng=0)
    assert_law(values, stats.norm(1, 1), 10)


def test_a_series_by_time_is_pointed_to_piecewise():
    curve = pd.Series([1.0, 2.0, 3.0], index=[0.0, 0.5, 0.8])
    for call in (lambda: run(BM(mu=curve)), lambda: run(BM(), upper=curve)):
        with pytest.raises(ValueError, match="Piecewise"):
            call()
    steps = P(curve.index[1:], curve)
    assert np.isfinite(run(BM(mu=steps), upper=steps)).all()
