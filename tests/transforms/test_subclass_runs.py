"""A user's class runs as a built-in does: repeatably, uncompiled, and never from a stale table."""

import math
import sys

import attrs
import numpy as np
import pytest

import stochproc as sp
from stochproc.compiled.dispatch import Compiled
from tests import models
from tests.checks import assert_law, assert_mean
from tests.models import Formulas

STEPPERS = [sp.ExactStepper(tol=0.3), sp.DossSussmann(radius=0.05)]


def knots(path):
    return path.times.tobytes(), path.values.tobytes(), path.error_bound


def washboard():
    """A new object has a new table, which this far out is filled in only as paths arrive."""
    return Formulas("6 - sin(x)", "1")


@pytest.mark.parametrize("stepper", STEPPERS, ids=repr)
def test_a_path_depends_on_no_other_path_and_on_no_earlier_run(stepper):
    def run(process, x0=5000.0, **options):
        return sp.UniformScheme(process, stepper).simulate(x0=x0, t_end=10, rng=0, **options)

    alone = run(washboard(), first_path=7, workers=1)[0]
    assert alone(10.0) > 5030
    assert knots(run(washboard(), n_paths=100, workers=2)[7]) == knots(alone)
    used = washboard()
    run(used, x0=[4990.0, 5040.0, 5100.0])
    assert knots(run(used, n_paths=9, workers=1)[7]) == knots(alone)


def test_a_passage_depends_on_no_other_path_and_on_no_earlier_run():
    def times(process, **options):
        return sp.first_passage(process, x0=5000, t_end=50, upper=5100, rng=0, **options).times

    used = washboard()
    many = times(used, n_paths=500, workers=2)
    assert np.isfinite(many).all()
    for process in (washboard(), used):
        assert np.array_equal(times(process, n_paths=3, first_path=40, workers=1), many[40:43])


def count_compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("stochproc.")]
    kernels = {f for module in modules for f in vars(module).values() if isinstance(f, Compiled)}
    return sum(len(kernel.signatures) for kernel in kernels)


def run_everything(process, x0):
    sp.first_passage(process, x0=x0, t_end=1, upper=2 * x0, rng=0)
    for stepper in STEPPERS:
        scheme = sp.UniformScheme(process, stepper)
        scheme.simulate(x0=x0, t_end=1, rng=0)[0].bounds(0.5)
        scheme.measure([sp.Maximum(), sp.Integral()], x0=x0, t_end=1, rng=0)


def test_a_new_class_compiles_no_kernel():
    run_everything(models.BareCIR(), 0.01)
    before = count_compiled()
    for process in (models.Gompertz(), models.ScalarOnly(), models.SplineDrift()):
        run_everything(process, 1)
    assert count_compiled() == before > 0


class PlainOU(sp.Process):
    def __init__(self, kappa, sigma):
        self.kappa, self.settings = kappa, {"sigma": sigma}

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return self.settings["sigma"]


@pytest.mark.parametrize("stepper", STEPPERS, ids=repr)
def test_changed_parameters_take_effect_and_stored_paths_keep_their_values(stepper):
    process, t = PlainOU(1, 1.0), np.linspace(0, 1, 50)
    scheme = sp.UniformScheme(process, stepper)

    def run(scheme):
        return scheme.simulate(x0=1, t_end=1, rng=0)[0]

    def readings(path):
        return np.array([path(t), *path.bounds(t)]).tobytes(), knots(path)

    unread, expected = run(scheme), readings(run(scheme))
    process.kappa = 3
    assert knots(run(scheme)) == knots(run(sp.UniformScheme(PlainOU(3, 1.0), stepper)))
    process.settings["sigma"] = 0.25
    assert knots(run(scheme)) == knots(run(sp.UniformScheme(PlainOU(3, 0.25), stepper)))
    assert readings(unread) == expected != readings(run(scheme))


def test_a_change_to_a_narrow_feature_of_scalar_code_takes_effect():
    @attrs.define
    class Tent(sp.Process):
        height: float

        def drift(self, x):
            return self.height * max(0.0, 1 - math.fabs(x - 3.3) / 0.005) - x

        def diffusion(self, x):
            return 1

    tent = Tent(10.0)
    lamperti = sp.Lamperti(tent)
    for tent.height in (10.0, 20.0):
        assert lamperti.drift(lamperti.forward(3.301)) == pytest.approx(0.8 * tent.height - 3.301)


@attrs.frozen
class Logarithm(sp.Transform):
    """For ``BareGBM(0.05, 0.3)``, with a shift that the table does not share."""

    unit_drift: float = 0.05 / 0.3 - 0.15

    def forward(self, x):
        return np.log(x) / 0.3 + 7

    def inverse(self, z):
        return np.exp(0.3 * (z - 7))

    def drift(self, z):
        return self.unit_drift


def test_a_users_transform_gives_the_right_law_with_both_steppers():
    """Two checks, each with a false-alarm rate of 1e-6."""
    process, law = models.BareGBM(), sp.GeometricBrownianMotion(mu=0.05, sigma=0.3).transition(2, 1)
    exact, flowed = (
        sp.UniformScheme(process, stepper, transform=Logarithm())
        .measure(sp.Terminal(), x0=2, t_end=1, n_paths=10_000, rng=1)
        .value
        for stepper in STEPPERS
    )
    assert_law(exact, law)
    assert_mean(flowed, law.mean())
    assert "agrees" in sp.check_process(process, transform=Logarithm()).checks["transform"]


def test_a_transform_that_forgets_itos_term_is_refused():
    process, wrong = models.BareGBM(), Logarithm(0.05 / 0.3)
    words = r"Logarithm\.drift\(7\S*\) is 0\.1666.*gives 0\.01666.*Fix Logarithm\.drift"
    with pytest.raises(ValueError, match=words):
        sp.UniformScheme(process, STEPPERS[0], transform=wrong)
    with pytest.raises(ValueError, match=f'"transform".*{words}'):
        sp.check_process(process, transform=wrong)


MET = [
    (Formulas("-x", "-0.2"), "positive diffusion", r"diffusion\(\d\) is -0\.2"),
    (Formulas("log(x + 5) - 9", "1"), "finite", r"drift\(-5\) is (nan|-inf).*Fix"),
    (Formulas("-x", "sqrt(x)"), "positive diffusion", r"diffusion\(0\) is 0\.0"),
    (Formulas("-cbrt(x)", "1"), "bounded slope", "cusp at x = 0,.*Round"),
    (Formulas("-x**2", "1"), "lower end", "explodes.*lower end, x = -inf.*lower=level"),
    (models.BareCIR(1, 0.3, 1, (None, None)), "lower end", r'x = 0.*boundaries = \("reflecting"'),
    (models.BareCIR(boundaries=("absorbing", None)), "boundaries", "x = 0.*rule that out"),
    (Formulas("0", "1", (1, 0)), "domain", r"domain is \(1, 0\).*lower end first"),
    (Formulas("random.normal() - x", "1"), "repeatable", "drift gives other values.*the noise"),
]
REFUSED = [
    *MET,
    (Formulas("-x", "0.4 * x"), "positive diffusion", r"diffusion\(0\) is 0\.0.*a domain that"),
]


@pytest.mark.parametrize(("process", "check", "words"), REFUSED, ids=[r[1] for r in REFUSED])
def test_check_process_names_the_check_that_fails(process, check, words):
    with pytest.raises(ValueError, match=f'fails the check "{check}".*{words}'):
        sp.check_process(process, x0=1)


@pytest.mark.parametrize(("process", "check", "words"), MET, ids=[r[1] for r in MET])
def test_a_run_is_refused_once_a_path_meets_the_defect(process, check, words):
    with pytest.raises(ValueError, match=words):
        sp.first_passage(process, x0=1, t_end=30, upper=2, n_paths=100, rng=0)


def test_a_defect_beyond_a_passage_level_does_no_harm():
    options = {"x0": 0, "t_end": math.inf, "lower": -1, "upper": 1, "n_paths": 100, "rng": 0}
    clean = sp.first_passage(Formulas("-x", "1"), **options)
    flawed = sp.first_passage(Formulas("where(x > 2.5, nan, -x)", "1"), **options)
    assert flawed.times == pytest.approx(clean.times, rel=1e-6)
