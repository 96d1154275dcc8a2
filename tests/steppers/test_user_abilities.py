"""A user's stepper serves each ability that it declares, and is refused by name for any other.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import ast
import math
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stochproc as sp
from tests.checks import Z_LIMIT, assert_law, assert_mean, assert_share
from tests.steppers.bridges import Bridges
from tests.user_parts import SeriesExit

BM, INF, N = sp.BrownianMotion(), math.inf, 4000
RUN = {"x0": 0.0, "n_paths": N, "rng": 3}
# Each has one value for each path.
MU, SIGMA, HEIGHT, T0 = np.random.default_rng(0).uniform(0.5, 1.5, (4, N))


def scheme(process=BM, **options):
    return sp.UniformScheme(process, Bridges(**options))


def assert_inverse_gaussian(times, gap, speed, sigma):
    shape = (gap / sigma) ** 2
    law = stats.invgauss(gap / speed / shape, scale=shape)
    assert_law(law.cdf(times), stats.uniform(), n_bins=20)


@pytest.mark.parametrize("file", ["steppers/bridges.py", "user_parts.py"])
def test_these_parts_use_promised_names_alone(file):
    tests = Path(__file__).parents[1]
    promised = set(re.findall(r"(?m)^[\w.]+", (tests / "public_interface.txt").read_text()))
    classes = {name.lower(): f"{name}." for name in ("Batch", "Block", "Course", "Run", "Setup")}
    classes |= {"inputs": "PathInputs.", "own": "OwnCourse.", "seen": "PoissonTimes.", "sp": ""}
    used = set()
    for node in ast.walk(ast.parse((tests / file).read_text())):
        if isinstance(node, ast.Attribute):
            owner = ast.unparse(node.value).split(".")[-1]
            used |= {classes[owner] + node.attr} if owner in classes else set()
    assert "Batch.uniforms" in used
    assert used <= promised


def test_stops():
    process = sp.GeometricBrownianMotion(mu=0.3, sigma=0.5)
    x = np.log(scheme(process).sample(times=[0.3, 1.7], **RUN | {"x0": 1.0}))
    assert_law(x[:, 0], stats.norm(0.175 * 0.3, 0.5 * 0.3**0.5))
    assert_law(x[:, 1] - x[:, 0], stats.norm(0.175 * 1.4, 0.5 * 1.4**0.5))


@pytest.mark.parametrize(("extreme", "sign"), [(sp.Maximum(), 1), (sp.Minimum(), -1)])
def test_extremes(extreme, sign):
    found = scheme(sp.BrownianMotion(sigma=2.0)).measure(extreme, t_end=1.3, **RUN)
    assert_law(sign * found.value, stats.halfnorm(scale=2 * 1.3**0.5))


@pytest.mark.parametrize("controls", [False, True])
def test_poisson_times(controls):
    """Cameron and Martin's formula."""
    price = scheme().expect(
        np.ones_like, t_end=1.5, discount=lambda x: x**2 / 2, controls=controls, **RUN
    )
    assert abs(price.value - math.cosh(1.5) ** -0.5) < Z_LIMIT * price.stderr < 0.05


def test_time():
    process = sp.BrownianMotion(
        mu=lambda t: 3 * np.cos(2 * t), sigma=lambda t: np.where(t < 1.5, np.sqrt(t), 2.0)
    )
    x = scheme(process).sample(t0=0.5, times=[1.0, 2.0], **RUN)
    for column, t, variance in zip(x.T, [1.0, 2.0], [0.375, 3.0], strict=True):
        assert_law(column, stats.norm(1.5 * (math.sin(2 * t) - math.sin(1)), variance**0.5))


def test_levels_that_stand_still():
    found = scheme().first_passage(t_end=INF, lower=-1.0, upper=0.5, **RUN)
    assert_array_equal(found.values, np.where(found.side > 0, 0.5, -1.0))
    assert_share(found.side > 0, 2 / 3)
    assert_mean(found.times, 0.5)


@pytest.mark.parametrize(("name", "sign"), [("upper", 1), ("lower", -1)])
def test_a_level_that_moves(name, sign):
    process, level = sp.BrownianMotion(mu=sign * 0.5, sigma=0.7), lambda t: sign * (3 - t)
    found = scheme(process).first_passage(t0=2.0, t_end=30.0, **{name: level}, **RUN)
    assert_allclose(found.values, level(found.times), atol=1e-9)
    assert_inverse_gaussian(found.times - 2, 1.0, 1.5, 0.7)


@pytest.mark.parametrize("moves", [False, True])
def test_a_drift_a_noise_and_a_level_for_each_path(moves):
    level = sp.PerPath(lambda t, h: h * (1 - t), h=HEIGHT) if moves else HEIGHT
    found = scheme(sp.BrownianMotion(mu=MU, sigma=SIGMA)).first_passage(
        t_end=300.0, upper=level, **RUN
    )
    assert_inverse_gaussian(found.times, HEIGHT, MU + moves * HEIGHT, SIGMA)


def test_a_span_for_each_path():
    process = sp.BrownianMotion(mu=lambda t: 2 * t)
    end = scheme(process).measure(sp.Terminal(), t0=T0, t_end=T0 + HEIGHT, **RUN).value
    assert_law((end - (T0 + HEIGHT) ** 2 + T0**2) / np.sqrt(HEIGHT), stats.norm())


def test_without_that_ability_it_is_given_groups_of_equal_rows():
    mu = np.tile([-1.0, 2.0], N // 2)
    end = scheme(sp.BrownianMotion(mu=mu), without="per_path").sample(times=1.0, **RUN)
    assert_law(end - mu, stats.norm())


def test_jumps():
    """The mean time of a search that is reset, by Evans and Majumdar."""
    search = sp.JumpDiffusion(BM, sp.Jumps(rate=1.5, to=lambda x: 0.0))
    found = scheme(search).first_passage(t_end=INF, upper=0.5, **RUN)
    assert_mean(found.times, math.expm1(0.5 * math.sqrt(3)) / 1.5)


@pytest.mark.slow
def test_jumps_whose_rate_depends_on_the_state():
    """The jumps change nothing, so their mean number is the integral of the mean rate."""
    counted = sp.JumpDiffusion(BM, sp.Jumps(rate=lambda x: 4 * x**2, size=0.0))
    assert_mean(scheme(counted).measure(sp.JumpCount(), t_end=0.5, **RUN).value, 0.5)


JUMPY = sp.JumpDiffusion(BM, sp.Jumps(rate=1.0, size=1.0))


@pytest.mark.parametrize(
    ("ability", "process", "options"),
    [
        ("first_passage", BM, {}),
        ("stops", BM, {"of": sp.ValuesAt([0.5])}),
        ("extremes", BM, {"of": sp.Maximum()}),
        ("marks", BM, {"discount": np.square}),
        ("time", sp.BrownianMotion(mu=np.sin), {}),
        ("time", BM, {"upper": lambda t: 2 - t}),
        ("per_path", JUMPY, {}),
        ("ends", sp.Bessel(dimension=1), {}),
        ("interfaces", sp.Diffusion(drift=np.sign, diffusion=1.0), {}),
    ],
)
def test_an_ability_that_is_not_declared_is_refused_by_name(ability, process, options):
    with pytest.raises(ValueError, match=f"Bridges does not support '{ability}'"):
        scheme(process, without=ability).expect(np.abs, x0=0.2, t_end=1.0, n_paths=50, **options)


class Told(Exception):
    """Ends a run, and carries the first batch out of it."""


def first_batch(process, **options):
    class Spy(Bridges):
        def advance(self, batch):
            raise Told(batch)

    spy = Spy()
    spy.supports |= {"ends"}
    with pytest.raises(Told) as told:
        sp.UniformScheme(process, spy).measure(sp.Terminal(), t0=1.0, t_end=2.0, **options)
    return told.value.args[0]


@pytest.mark.parametrize(
    "process",
    [
        sp.OrnsteinUhlenbeck(kappa=np.sqrt, theta=np.sin, sigma=0.5),
        sp.Diffusion(drift=lambda x, t: np.sqrt(t) * (np.sin(t) - x), diffusion=0.5),
    ],
    ids=["built in", "typed"],
)
def test_a_course_gives_the_drift_and_the_levels_in_its_own_coordinates_and_time(process):
    course = first_batch(process, x0=0.0, lower=-2.0, upper=np.exp).course
    x, time = np.linspace(-1, 1, 5)[:, None], np.linspace(0, course.horizon, 7)
    to_unit, t = course.setup.transform.forward, 1 + time
    assert_allclose(course.drift(to_unit(x), time), np.sqrt(t) * (np.sin(t) - x) / 0.5, atol=1e-9)
    assert_allclose(course.levels(time), to_unit([np.full(7, -2.0), np.exp(t)]), atol=1e-9)
    assert (course.moves, course.keeps) == ((False, True), (False, False))


def test_a_course_says_which_ends_keep_a_path():
    process = sp.Diffusion(0.0, 1.0, domain=(0, 1), boundaries=("absorbing", "reflecting"))
    assert first_batch(process, x0=0.5).course.keeps == (True, False)


def test_a_batch_has_the_inputs_of_the_paths_that_are_still_going():
    inputs = first_batch(BM, x0=[0.1, 5.0, 0.3], upper=1.0, first_path=10).inputs
    assert (inputs.index.tolist(), inputs.x0.tolist()) == ([10, 12], [0.1, 0.3])


@pytest.mark.parametrize("slowness", [1.0, 1.5])
@pytest.mark.parametrize("tol", [None, 0.5])
def test_a_users_exit_sampler_gives_the_law_under_a_drift_if_it_is_right(tol, slowness):
    """The wrong one cuts the variance by over 10 standard errors."""
    process = sp.OrnsteinUhlenbeck(kappa=1.0, theta=1.0, sigma=1.0)
    ours = sp.UniformScheme(process, sp.ExactStepper(tol), exit_sampler=SeriesExit(slowness))
    end = ours.measure(sp.Terminal(), t_end=0.7, **RUN).value
    law = stats.norm(-math.expm1(-0.7), math.sqrt(-math.expm1(-1.4) / 2))
    if slowness == 1:
        assert_law(end, law, n_bins=20)
    else:
        assert end.var() < 0.88 * law.var()


def test_a_users_exit_sampler_gives_passages_under_a_drift():
    process = sp.BrownianMotion(mu=1.5, sigma=0.8)
    ours = sp.UniformScheme(process, sp.ExactStepper(), exit_sampler=SeriesExit())
    assert_inverse_gaussian(ours.first_passage(t_end=50.0, upper=1.0, **RUN).times, 1.0, 1.5, 0.8)
