"""Each method of each transition law agrees with mpmath, or raises."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochproc as sp
from tests.checks import assert_law
from tests.processes.exact_laws import exact_law, mp


def cir(kappa, theta, sigma):
    return sp.CIR(kappa=kappa, theta=theta, sigma=sigma)


def gbm(mu, sigma):
    return sp.GeometricBrownianMotion(mu=mu, sigma=sigma)


CASES = [
    *[(cir(0.5, 0.04, 0.4), 0.04, t) for t in (1e-19, 1e-11, 1e-4, 1.0)],
    (cir(2, 0.04, 0.02), 0.04, 5.0),
    (cir(0.1, 0.05, 1e-6), 0.03, 10.0),
    (cir(1, 1e-4, 1), 0.5, 1.0),
    (cir(1, 0.04, 0.2), 0.0, 1.0),
    *[(cir(1, 0, 1), 1.0, t) for t in (1e-17, 1.0, 40.0)],
    (sp.Bessel(dimension=1000), 30.0, 1.0),
    (sp.Bessel(dimension=1e9), 0.0, 2.0),
    (sp.Bessel(dimension=0.3), 0.7, 0.4),
    (sp.Bessel(dimension=3), 5.0, 1e-18),
    (sp.BrownianMotion(mu=3, sigma=0.5), 100.0, 1e-16),
    (sp.OrnsteinUhlenbeck(kappa=2, theta=0.1, sigma=1e-3), 1e12, 30.0),
    (gbm(0.05, 0.2), 100.0, 1e-17),
    (gbm(0.05, 1.0), 100.0, 9.0),
]
LEVELS = np.array([1e-200, 1e-9, 0.3])


def close(found, expected, error=1e-9):
    assert found == pytest.approx(float(expected), rel=error, abs=1e-300)


def check_probabilities(process, x0, t, error=1e-9):
    law, exact = process.transition(x0, t), exact_law(process, x0, t)
    for side, states in enumerate([law.ppf(LEVELS), law.isf(LEVELS)]):
        for level, x in zip(LEVELS, states, strict=True):
            if 0 <= x < 1e-300:
                assert (1 - 2 * side) * (exact.tails(1e-300)[side] - level) > 0
                continue
            density, tails = exact.pdf(x), exact.tails(x)
            # A quantile can be no better than the floats beside it.
            assert abs(tails[side] - level) <= error * level + 8 * math.ulp(x) * density
            for name, value in zip(["pdf", "cdf", "sf"], [density, *tails], strict=True):
                close(getattr(law, name)(x), value, error)
                logarithm = pytest.approx(float(mp.log(value)), abs=error)
                assert getattr(law, "log" + name)(x) == logarithm


def check_moments(process, x0, t):
    law, exact = process.transition(x0, t), exact_law(process, x0, t)
    m1, m2, m3, m4 = moments = [exact.moment(n) for n in (1, 2, 3, 4)]
    variance = m2 - m1**2
    for order, moment in enumerate(moments, start=1):
        close(law.moment(order), moment)
    found = [law.mean(), law.var(), law.std(), law.expect(), law.expect(lambda _: 1)]
    assert_allclose(found, np.array([m1, variance, mp.sqrt(variance), m1, 1], float), rtol=1e-9)
    third, fourth = m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    shape = np.array([third / variance**1.5, fourth / variance**2 - 3], float)
    assert_allclose(law.stats("sk"), shape, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("case", CASES, ids=repr)
@pytest.mark.one_in(3)
def test_each_method_agrees_with_mpmath(case):
    with np.errstate(all="raise"):
        check_probabilities(*case)
        check_moments(*case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_laws_of_any_size_agree_with_mpmath(seed):
    rng = np.random.default_rng(seed)
    reach = 13 if seed % 3 else 5
    dimension, nc, scale = 10 ** rng.uniform([-reach / 2, -reach / 2, -9], [reach, reach, 3])
    if seed % 2:
        case = sp.Bessel(dimension=dimension), math.sqrt(nc * scale), scale
    else:
        case = cir(1, dimension * scale * (seed % 5 > 0), 2 * math.sqrt(scale)), nc * scale, 0.7
    check_probabilities(*case, error=1e-7)
    check_moments(*case)


@pytest.mark.parametrize("case", [c for c in CASES if getattr(c[0], "theta", 1) > 1e-3], ids=repr)
def test_draws_follow_the_law(case):
    """False alarms: 1e-6 a case."""
    law = case[0].transition(*case[1:])
    assert_law(law.rvs(5000, random_state=0), law)


@pytest.mark.parametrize("theta", [0.0, 0.04])
def test_draws_keep_their_variance_at_a_very_short_time(theta):
    """False alarms: 1e-6 a case."""
    draws = cir(0.5, theta, 0.4).transition(0.04, 1e-17).rvs(100_000, random_state=0)
    assert draws.var() / 6.4e-20 == pytest.approx(1, abs=4.9 * math.sqrt(2e-5))


@pytest.mark.parametrize("x", [1e-300, 1e-5, 0.039, 3.0, 1e6])
@pytest.mark.parametrize("case", [CASES[1], CASES[3], CASES[4], CASES[11]], ids=repr)
def test_logarithms_hold_where_the_numbers_underflow(case, x):
    law, exact = case[0].transition(*case[1:]), exact_law(*case)
    close(law.logpdf(x), mp.log(exact.pdf(x)))
    close(min(law.logcdf(x), law.logsf(x)), mp.log(min(exact.tails(x))))


@pytest.mark.parametrize("case", [CASES[1], CASES[3], CASES[9], CASES[11], CASES[-1]], ids=repr)
def test_an_expectation_finds_a_jump_and_keeps_to_its_bounds(case):
    law = case[0].transition(*case[1:])
    for level in (0.4, 0.0123, 1e-12):
        x = law.isf(level)
        close(law.expect(lambda state, x=x: state > x), level, 1e-7)
        close(law.expect(lambda _: 1, lb=x), level, 1e-7)
        close(law.expect(lambda _: 1, ub=x), 1 - level, 1e-7)
        assert law.expect(lb=x, conditional=True) > x > law.expect(ub=x, conditional=True)


def test_an_expectation_counts_the_atom_and_refuses_what_diverges():
    law = cir(0, 0, 2).transition(1.0, 1.0)
    close(law.expect(lambda x: math.exp(-x)), math.exp(-1 / 3))
    close(law.expect(lambda x: math.exp(x / 4)), math.exp(1 / 2))
    close(law.expect(lambda x: x == 0), math.exp(-1 / 2))
    for diverging in (np.log, np.exp, lambda x: math.exp(x / 2), lambda x: 1 / (x - 1.1) ** 2):
        with pytest.raises(ValueError, match="pass"):
            law.expect(diverging)
    with pytest.raises(ValueError, match="atom"):
        law.entropy()


def test_entropies_are_those_of_the_gamma_and_normal_limits():
    close(cir(0, 0, 1).transition(1, 1e-20).logpdf(1), stats.norm(1, 1e-10).logpdf(1))
    close(cir(1, 1, 1).transition(1, 1e-20).entropy(), stats.norm(1, 1e-10).entropy())
    close(cir(1, 0.01, 2).transition(1, 99).entropy(), stats.gamma(0.005, scale=2).entropy())
    close(sp.Bessel(dimension=3).transition(0, 4).entropy(), stats.maxwell(scale=2).entropy())
    close(gbm(0.5, 1).transition(3, 4).entropy(), stats.lognorm(2, scale=3).entropy())


def test_a_lognormal_law_whose_median_underflows_keeps_its_mean():
    law = gbm(0, 10).transition(2.0, 25.0)
    assert (law.mean(), law.rvs(random_state=0)) == (2, 0)
    close(law.logsf(2.0), mp.log(mp.ncdf(-25)))
    with pytest.raises(ValueError, match="grows too fast"):
        law.expect()


def test_what_floats_cannot_hold_is_refused():
    narrow = cir(1, 2, 1e-13).transition(1.0, 1.0)
    close(narrow.median(), 2 - math.exp(-1), 1e-15)
    with pytest.raises(ValueError, match="rounding of its mean"):
        narrow.cdf(1.6)
    with pytest.raises(ValueError, match="range of floats"):
        cir(1, 1, 1).transition(1.0, 1e-310)
    with pytest.raises(ValueError, match="q holds 2"):
        narrow.ppf(2)


@pytest.mark.parametrize("process", [cir(1, 0.1, 1), gbm(0.1, 0.3), sp.BrownianMotion(mu=1)])
def test_an_ordinary_law_is_still_scipys_with_the_same_draws(process):
    law = pickle.loads(pickle.dumps(process.transition(0.5, 2.0)))
    plain, x = law.dist(*law.args, **law.kwds), [[-1, 0.3, np.nan], [2, np.inf, -np.inf]]
    assert isinstance(law, type(plain))
    assert (law.rvs((2, 3), random_state=1) == plain.rvs((2, 3), random_state=1)).all()
    assert_allclose([law.cdf(x), law.sf(x)], [plain.cdf(x), plain.sf(x)], rtol=1e-13)
    assert_allclose(law.interval([0, 0.9, 1]), plain.interval([0, 0.9, 1]), rtol=1e-13)
    assert law.pdf([np.inf, -np.inf]).tolist() == [0, 0]


def test_a_law_that_scipy_lacks_has_a_family_too():
    for process in (sp.Bessel(dimension=3), cir(1, 0, 1)):
        law = process.transition(0.5, 2.0)
        plain = law.dist(*law.args, **law.kwds)
        assert_allclose([plain.pdf(1), plain.cdf(1)], [law.pdf(1), law.cdf(1)])


def test_the_family_of_a_law_with_an_atom_has_the_atom():
    law = cir(0, 0, 0.2).transition(1.0, 50.0)
    plain = law.dist(*law.args, **law.kwds)
    assert plain.cdf(0) == pytest.approx(np.exp(-1))
    for method in ("cdf", "sf", "logcdf", "logsf", "pdf"):
        assert_allclose(getattr(plain, method)([-1, 0, 1]), getattr(law, method)([-1, 0, 1]))
    assert_allclose(plain.ppf([0.2, 0.5]), law.ppf([0.2, 0.5]))
    assert_allclose(plain.stats("mvsk"), law.stats("mvsk"))


@pytest.mark.parametrize(
    "process",
    [
        sp.BrownianMotion(mu=1),
        gbm(0.1, 0.3),
        sp.OrnsteinUhlenbeck(kappa=4, theta=1, sigma=2),
        cir(1, 0.01, 1),
        cir(1, 0, 1),
        sp.Bessel(dimension=3),
    ],
)
def test_arrays_give_a_law_for_each_entry(process):
    """The mean of the draws is within 5 standard errors, which fails on 1e-5 of seeds in all."""
    x0, t = np.array([0.5, 2.0]), np.array([[0.01], [2.0]])
    laws, each = process.transition(x0, t), [process.transition(a, b) for b in t.flat for a in x0]
    for method, at in (
        ("logpdf", [0.6]),
        ("cdf", [0.6]),
        ("logsf", [9]),
        ("ppf", [0.3]),
        ("std", []),
    ):
        known = [getattr(law, method)(*at) for law in each]
        assert_allclose(getattr(laws, method)(*at).ravel(), known, rtol=1e-9)
    draws = laws.rvs((10_000, 2, 2), random_state=0)
    assert np.all(np.abs(draws.mean(axis=0) - laws.mean()) < 5 * laws.std() / 100)
    with pytest.raises(ValueError, match=r"t\[1\] is 0"):
        process.transition(x0, [1, 0])
