"""What a step costs on one core."""

import functools
import itertools
import math

import numpy as np

import stochproc as sp
from tests.benchmarks.baseline import (
    CIR,
    KAPPA,
    SIGMA,
    THETA,
    euler_stored,
    in_baseline_steps,
    ratio,
    seconds,
)
from tests.benchmarks.figures import Figure
from tests.models import BareCIR

STEPS = "baseline steps"
NEAR_ZERO = {"kappa": 0.5, "theta": 0.04, "sigma": 1.0}
DOSS_SUSSMANN = sp.DossSussmann(radius=0.01)
EXACT = sp.ExactStepper(tol=0.003)
ONE_CORE = {"rng": 0, "workers": 1, "progress": False}


def measuring(process, stepper, n_paths, functionals=None, x0=1.0, t_end=1.0, **options):
    """Return a run to time."""
    scheme, options = sp.UniformScheme(process, stepper), ONE_CORE | options
    chosen = functionals or sp.Terminal()
    return functools.partial(scheme.measure, chosen, x0=x0, t_end=t_end, n_paths=n_paths, **options)


def doss_sussmann():
    cost = in_baseline_steps(measuring(CIR, DOSS_SUSSMANN, 4096))
    yield Figure("Doss-Sussmann step, 4,096 paths", cost / 4096 / 1e4, STEPS, 1.0, aim=0.5)
    scheme, rng = sp.UniformScheme(CIR, DOSS_SUSSMANN), np.random.default_rng(0)
    stored = ratio(
        lambda: scheme.simulate(x0=1.0, t_end=100.0, **ONE_CORE)[0].values,
        lambda: euler_stored(rng, 10**6),
    )
    yield Figure("One stored path of 1e6 knots", stored, "one-path Euler", 2.0)


def band():
    # With a radius near the band's height and a strong pull, every other step is a band step.
    cir, stepper, height = sp.CIR(kappa=10.0, theta=0.0375, sigma=1.0), sp.DossSussmann(0.3), 0.6
    banded, plain = (sp.UniformScheme(cir, stepper, band=b) for b in (sp.Band(height), None))
    options = {"x0": 0.0, "t_end": 400.0, "n_paths": 256} | ONE_CORE
    starts = np.concatenate([path.values[:-1] for path in banded.simulate(**options)])
    n_band = np.sum(starts < sp.Lamperti(cir).inverse(height / 2))
    whole, ordinary = (
        in_baseline_steps(functools.partial(scheme.measure, sp.Terminal(), **options))
        for scheme in (banded, plain)
    )
    ordinary *= (len(starts) - n_band) / (256 * 400 / stepper.radius**2)
    yield Figure("Band step, with all its rungs", (whole - ordinary) / n_band, STEPS, 20)

    def build(dimension):
        fresh = iter(dimension * (1 - np.arange(1, 9) * 1e-6))
        return seconds(lambda: sp.BesselHitting(next(fresh), 0.5).ppf(0.5), n_repeats=3)

    slowest = max(build(dimension) for dimension in (0.02, 1.5, 40, 500))
    yield Figure("Building a BesselHitting, slowest of four", slowest, "s", 0.5)


def exact():
    # The mean of V stays at theta, so a path must take sigma**2 theta / tol**2 steps.
    cost = in_baseline_steps(measuring(CIR, EXACT, 256)) / 256 / (SIGMA**2 * THETA / EXACT.tol**2)
    yield Figure("Exact step, tol 0.003, for each step needed", cost, STEPS, 4, aim=1.5)
    run = measuring(sp.CIR(**NEAR_ZERO), sp.ExactStepper(0.001), 1024, x0=0.04)
    mean = measuring(
        sp.CIR(**NEAR_ZERO), sp.ExactStepper(0.001), 1024, sp.Integral(), x0=0.04
    )().mean()
    near_zero = in_baseline_steps(run) / 1024 / (mean.value / 0.001**2)
    yield Figure("The same at dimension 0.08, tol 0.001", near_zero / cost, "times that", 3)


def passage():
    cost = in_baseline_steps(
        lambda: sp.first_passage(CIR, x0=1.0, t_end=1.0, upper=2.0, n_paths=10**6, **ONE_CORE)
    )
    yield Figure("First passage to 2, for each of 1e6 paths", cost / 1e6, STEPS, 300, aim=100)


def functionals():
    three = [sp.Terminal(), sp.Maximum(), sp.Integral()]
    for stepper, n_paths in ((EXACT, 256), (DOSS_SUSSMANN, 4096)):
        cost = ratio(measuring(CIR, stepper, n_paths, three), measuring(CIR, stepper, n_paths))
        name = f"Terminal, Maximum and Integral, {type(stepper).__name__}"
        yield Figure(name, cost, "Terminal alone", 1.5)


def subclasses():
    for stepper, n_paths, limit in ((EXACT, 256, 2), (DOSS_SUSSMANN, 2048, 4)):
        bare = measuring(BareCIR(KAPPA, THETA, SIGMA), stepper, n_paths)
        cost = ratio(bare, measuring(CIR, stepper, n_paths))
        yield Figure(f"CIR as a subclass, {type(stepper).__name__}", cost, "built-in", limit)
    bare, built_in = (
        measuring(kind(**NEAR_ZERO), sp.ExactStepper(0.001), 1024, x0=0.04)
        for kind in (BareCIR, sp.CIR)
    )
    yield Figure("CIR of dimension 0.08 as a subclass", ratio(bare, built_in), "built-in", 3)
    fresh = (BareCIR(KAPPA + math.sqrt(n) / 100, THETA, SIGMA) for n in itertools.count(1))
    ready = seconds(lambda: sp.simulate(next(fresh), x0=1.0, t_end=1.0, tol=0.01, rng=0))
    yield Figure("First path of a new subclass", ready, "s", 1)
