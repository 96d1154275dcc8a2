"""A user's stepper, sampler and functional run through the same scheme as ours."""

import functools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import trapezoid

import stochproc as sp
from tests import drivers, models
from tests.checks import Z_LIMIT, assert_law, assert_mean, assert_share
from tests.user_parts import BallExit, Energy, LinearFlow, SeriesExit, Walk, WideSteps

BM = sp.BrownianMotion(sigma=2.0)
OU = sp.OrnsteinUhlenbeck(kappa=2.0, theta=0.5, sigma=0.6)
FUNCTIONALS = [
    sp.Terminal(),
    sp.ValuesAt([0.5, 0.77, 1.5]),
    sp.Maximum(),
    sp.Minimum(),
    sp.Integral(),
    sp.OccupationTime(0.4, 1.2),
    Energy(),
]


def parts(enclosure):
    return np.array([enclosure.lower, enclosure.value, enclosure.upper])


def assert_brackets_mean(enclosure, expected):
    """Two one-sided z-tests. False alarms: 1e-6."""
    lower, upper = enclosure.lower, enclosure.upper
    assert lower.mean() - Z_LIMIT * stats.sem(lower) <= expected
    assert upper.mean() + Z_LIMIT * stats.sem(upper) >= expected


def test_a_users_stepper_and_sampler_together_draw_brownian_motion():
    """False alarms: 1e-6."""
    scheme = sp.UniformScheme(BM, Walk(0.7), exit_sampler=SeriesExit())
    ends = scheme.measure(sp.Terminal(), x0=1.0, t_end=1.0, n_paths=2000, rng=0)
    assert_array_equal(ends.lower, ends.upper)
    assert_law(ends.value, stats.norm(1, 2), n_bins=20)


def test_a_users_stepper_brackets_the_means_of_brownian_functionals():
    """False alarms: 4e-6."""
    functionals = [sp.Maximum(), sp.Integral(), sp.OccupationTime(lower=1.0), Energy()]
    results = sp.UniformScheme(BM, Walk(0.1)).measure(
        functionals, x0=1.0, t_end=1.0, n_paths=1000, rng=1
    )
    for result, mean in zip(results, [1 + 2 * math.sqrt(2 / math.pi), 1, 0.5, 3], strict=True):
        assert_brackets_mean(result, mean)
    assert (results[0].upper - results[0].lower).max() <= 0.2 + 1e-12


@pytest.mark.parametrize(
    ("process", "stepper"),
    [
        (BM, Walk(0.15)),
        (BM, WideSteps()),
        (OU, LinearFlow(0.15)),
        (models.BareOU(), LinearFlow(0.15)),
        (OU, sp.DossSussmann(0.02)),
        (drivers.cir_of(0.5), sp.ExactStepper(0.02)),
    ],
    ids=[
        "Walk",
        "WideSteps",
        "LinearFlow",
        "LinearFlow on a table",
        "DossSussmann",
        "ExactStepper",
    ],
)
def test_results_depend_on_neither_the_other_paths_nor_on_storing_the_knots(process, stepper):
    scheme = sp.UniformScheme(process, stepper)
    run = {"x0": 1.0, "t0": 0.5, "t_end": 1.5, "rng": 2}
    many = scheme.measure(FUNCTIONALS, n_paths=70, workers=2, **run)
    few = scheme.measure(FUNCTIONALS, n_paths=3, first_path=40, workers=1, **run)
    paths = scheme.simulate(n_paths=43, **run)[40:]
    for functional, among_many, among_few in zip(FUNCTIONALS, many, few, strict=True):
        assert_array_equal(parts(among_many)[:, 40:43], parts(among_few))
        assert_allclose(parts(functional(paths)), parts(among_few), rtol=1e-12, atol=1e-14)


def test_a_users_stepper_finds_first_passages():
    """False alarms: 2e-6."""
    passages = sp.UniformScheme(BM, WideSteps()).first_passage(
        x0=0.0, t_end=math.inf, lower=-2.0, upper=4.0, n_paths=3000, rng=9
    )
    assert_array_equal(passages.values, np.where(passages.side > 0, 4.0, -2.0))
    assert_share(passages.side > 0, 1 / 3)
    assert_mean(passages.times, 2.0)


@pytest.mark.parametrize("process", [OU, models.BareOU(2.0, 0.5, 0.6)], ids=repr)
def test_a_users_flow_gives_a_path_that_encloses_the_truth(process):
    scheme, equation = sp.UniformScheme(process, LinearFlow(0.1)), drivers.ou_equation(OU)
    path = scheme.simulate(x0=2.0, t_end=1.0, rng=3)[0]
    t, w = drivers.loitering(path.noise.times, path.noise.values, 0.1, 1)
    assert drivers.assert_encloses(path, equation, t, equation.solve(2.0, t, w)) > 0.8
    assert path.error_bound == pytest.approx(2 * 0.1 * OU.sigma)
    assert_allclose(scheme.solve(path.noise, x0=2.0).values, path.values)
    ours = sp.UniformScheme(OU, sp.DossSussmann(0.1)).solve(path.noise, x0=2.0)
    assert_allclose(path(t), ours(t), rtol=1e-9)


def test_a_users_functional_brackets_the_truth_on_a_given_driver():
    equation = drivers.ou_equation(OU)
    for driver in [
        drivers.brownian(1.0, 0.02, seed=0, points_per_step=2),
        *drivers.hostile(1, 0.02),
    ]:
        t, w = drivers.with_corners(driver, np.linspace(0, driver[0][-1], 300))
        truth = trapezoid(equation.inverse(equation.solve(0.4, t, w)) ** 2, t)
        energy = Energy()(drivers.driven(OU, 0.4, 0.02, driver))
        assert energy.lower[0] <= truth <= energy.upper[0] < energy.lower[0] + 0.2


def test_a_users_functional_brackets_a_known_mean_through_band_steps():
    """Here ``E V**2`` is ``(theta**2 + theta / 2) (1 - exp(-t))**2``. False alarms: 2e-6."""
    cir = sp.CIR(kappa=1.0, theta=0.3, sigma=1.0)
    expected = 0.24 * (1 + 2 * math.expm1(-1) - math.expm1(-2) / 2)
    for scheme in (
        sp.milstein_schoenmakers(cir, 0.03),
        sp.UniformScheme(cir, sp.ExactStepper(0.02)),
    ):
        assert_brackets_mean(scheme.measure(Energy(), x0=0, t_end=1, n_paths=1000, rng=4), expected)


@pytest.mark.parametrize("slowness", [1.0, 1.5])
@pytest.mark.parametrize(
    "stepper",
    [sp.DossSussmann(0.5), sp.ExactStepper(1.0), Walk(0.7)],
    ids=lambda s: type(s).__name__,
)
def test_the_exit_sampler_decides_the_law_with_every_stepper(stepper, slowness):
    """The wrong law cuts the variance by a third, 8 standard errors. False alarms: 2e-6 a case."""
    scheme = sp.UniformScheme(BM, stepper, exit_sampler=SeriesExit(slowness))
    ends = scheme.measure(sp.Terminal(), x0=0.0, t_end=1.0, n_paths=1200, rng=5).value
    assert_mean(ends**2, 4 / slowness)
    assert_law(ends, stats.norm(0, 2 / math.sqrt(slowness)), n_bins=10)


@pytest.mark.parametrize("slowness", [1.0, 1.5])
def test_the_exit_sampler_decides_the_time_of_a_first_passage(slowness):
    """False alarms: 1e-6 a case."""
    scheme = sp.UniformScheme(BM, sp.ExactStepper(1.0), exit_sampler=SeriesExit(slowness))
    passages = scheme.first_passage(x0=0, t_end=math.inf, lower=-2, upper=4, n_paths=5000, rng=6)
    assert_mean(passages.times, 2 * slowness)


@pytest.mark.parametrize("slowness", [1.0, 1.5])
@pytest.mark.parametrize("is_exact", [False, True], ids=["the paper's", "exact"])
def test_the_band_sampler_decides_the_law_in_the_band(is_exact, slowness):
    """The run stays in the band, where a slower Bessel clock scales the variance of the end.
    The wrong law moves the mean by 13 standard errors. False alarms: 1e-6 a case."""
    cir, factory = drivers.cir_of(3.0), functools.partial(BallExit, slowness=slowness)
    scheme = sp.milstein_schoenmakers(cir, 0.001, A=20.0, band_sampler=factory)
    if is_exact:
        scheme = sp.UniformScheme(cir, sp.ExactStepper(1.0), band_sampler=factory)
    ends = scheme.measure(sp.Terminal(), x0=0.0, t_end=0.1, n_paths=1000, rng=7).value
    assert_mean(ends, cir.theta * -math.expm1(-0.1) / slowness)


def test_the_band_sampler_decides_how_long_a_band_step_lasts():
    """From 0 to 1 in dimension 3 the mean time is 1/3. False alarms: 2e-6."""
    for slowness in (1.0, 1.5):
        scheme = sp.UniformScheme(
            sp.Bessel(dimension=3),
            sp.DossSussmann(0.4),
            band=sp.Band(1.0),
            band_sampler=functools.partial(BallExit, slowness=slowness),
        )
        paths = scheme.simulate(x0=0.0, t_end=8.0, n_paths=600, rng=8)
        assert_mean([path.times[1] for path in paths], slowness / 3)
