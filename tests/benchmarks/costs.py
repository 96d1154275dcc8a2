"""What each kind of work costs on one core."""

import importlib.metadata
import itertools
import math
import os
import platform
import re
from functools import partial
from pathlib import Path

import numpy as np

import stochproc as sp
from tests.benchmarks.tables import Table, rounded
from tests.benchmarks.timing import (
    CIR,
    ONE_CORE,
    TO_TIME_1,
    baseline_seconds,
    in_baseline_steps,
    ratio,
)
from tests.models import DoubleWell
from tests.reference import scaled

DAYS = np.linspace(0, 1, 253)[1:]
WELL = DoubleWell()
QUEUE = sp.Diffusion(
    drift=-1.0, diffusion=1.0, domain=(0, math.inf), boundaries=("reflecting", None)
)
NEURON = sp.Diffusion(
    drift=lambda x: (-30 * (x + 70.6) + 60 * np.exp((x + 50.4) / 2) + 500) / 281, diffusion=1.848
)
RATES = {"x0": 0.03, "t_end": 5.0} | ONE_CORE
_NUDGES = itertools.count(1)


def _fresh(number):
    """Return a nearby number that no earlier run has used, so that no table is ready for it."""
    return number * (1 + next(_NUDGES) * 1e-4)


def _hull_white(speed):
    return sp.Diffusion(
        drift=lambda x, t: 0.006 - 0.003 * np.exp(-0.4 * t) - speed * x, diffusion=0.01
    )


def _vasicek(speed):
    return sp.Diffusion(drift=lambda x: 0.004 - speed * x, diffusion=0.01)


def _each(run, n_paths, per_path=1.0):
    """Return the cost of a run for each path, or for each of its `per_path` parts."""
    n_paths = max(scaled(n_paths), 1)
    return in_baseline_steps(lambda: run(n_paths=n_paths)) / n_paths / per_path


def _exact_answers():
    passage = partial(sp.first_passage, CIR, upper=2.0, **TO_TIME_1)
    yield "A first passage to 2", _each(passage, 200_000)
    for name, functionals in (
        ("The maximum", sp.Maximum()),
        ("The minimum, maximum and end together", [sp.Minimum(), sp.Maximum(), sp.Terminal()]),
    ):
        yield name, _each(partial(sp.measure, CIR, functionals, **TO_TIME_1), 100_000)
    bond = partial(sp.expect, CIR, lambda r: 1.0, discount=lambda r: r, controls=False, **TO_TIME_1)
    yield "A bond, by `expect` with ``discount`` and no control", _each(bond, 100_000)
    near_zero = sp.CIR(kappa=0.5, theta=0.04, sigma=1.0)
    passage = partial(sp.first_passage, near_zero, x0=0.04, t_end=1.0, upper=0.2, **ONE_CORE)
    yield "A first passage at dimension 0.08, from 0.04 to 0.2", _each(passage, 50_000)
    wall = partial(sp.sample, QUEUE, x0=0.5, times=1.0, **ONE_CORE)
    yield "An end value of reflected Brownian motion with drift -1", _each(wall, 50_000)
    bounds = {"lower": lambda t: 0.6 * t - 1.2, "upper": lambda t: 1.2 - 0.6 * t}
    decision = partial(
        sp.first_passage, sp.BrownianMotion(mu=0.8), x0=0.0, t_end=3.0, **bounds, **ONE_CORE
    )
    yield "A decision between collapsing bounds", _each(decision, 100_000)
    spike = partial(sp.first_passage, NEURON, x0=-60.0, t_end=math.inf, upper=0.0, **ONE_CORE)
    yield "A spike of an exponential integrate-and-fire neuron", _each(spike, 30)
    quiet = sp.CIR(kappa=0.1, theta=0.05, sigma=1e-6)
    end = partial(sp.sample, quiet, x0=0.03, times=10.0, **ONE_CORE)
    yield "An end value of CIR with ``sigma=1e-6``, at time 10", _each(end, 100)


def _daily(process, n_paths):
    return sp.sample(process, x0=1.0, times=DAYS, n_paths=n_paths, **ONE_CORE)


def _daily_by_numpy(n_paths):
    rng, days = np.random.default_rng(0), np.ones((len(DAYS) + 1, n_paths))
    decay = math.exp(-CIR.kappa * DAYS[0])
    scale = CIR.sigma**2 * (1 - decay) / (4 * CIR.kappa)
    dimension = 4 * CIR.kappa * CIR.theta / CIR.sigma**2
    for before, after in itertools.pairwise(days):
        after[:] = scale * rng.noncentral_chisquare(dimension, before * (decay / scale))


def _dates():
    for name, run in (
        ("`sample`, at 252 dates a year", partial(_daily, CIR)),
        ("The same for a typed double well", partial(_daily, WELL)),
        ("NumPy's ``noncentral_chisquare``, for comparison", _daily_by_numpy),
    ):
        yield name, _each(run, 10_000, len(DAYS))


def _steps():
    # A tolerance needs the integral of (diffusion / tol)**2 steps. The mean of CIR stays at 1.
    end, three = sp.Terminal(), [sp.Terminal(), sp.Maximum(), sp.Integral()]
    for name, run in (
        ("`ExactStepper`, ``tol=0.01``", partial(sp.measure, CIR, end, tol=0.01)),
        ("The same with `Maximum` and `Integral`", partial(sp.measure, CIR, three, tol=0.01)),
        ("The same, stored by `simulate`", partial(sp.simulate, CIR, tol=0.01)),
        ("A typed double well, ``tol=0.007``", partial(sp.measure, WELL, end, tol=0.007)),
        (
            "`DossSussmann`, ``radius=0.01``",
            partial(sp.UniformScheme(CIR, sp.DossSussmann(0.01)).measure, end),
        ),
    ):
        yield name, _each(partial(run, **TO_TIME_1), 1024, 10_000)


def _reading():
    paths = sp.simulate(CIR, tol=0.1, n_paths=scaled(20_000), **TO_TIME_1)
    for name, read in (("``paths(t)``", paths), ("``paths.bounds(t)``", paths.bounds)):
        yield f"Reading stored paths by {name}", in_baseline_steps(partial(read, 0.5)) / len(paths)


def _first_path(process):
    return sp.simulate(process, tol=0.05, **TO_TIME_1)


def _new_well():
    _first_path(DoubleWell(_fresh(0.7)))


def _new_broken_line():
    knots = np.linspace(-2.0, 2.0, 50)
    heights = _fresh(0.7) + 0.1 * np.cos(3 * knots)
    _first_path(
        sp.Diffusion(drift=lambda x: x - x**3, diffusion=lambda x: np.interp(x, knots, heights))
    )


def _calls():
    def one_path():
        cir = sp.CIR(kappa=_fresh(0.76), theta=1.0, sigma=1.0)
        sp.measure(cir, sp.Terminal(), tol=0.1, **TO_TIME_1)

    def new_dimension():
        cir = sp.CIR(kappa=0.5, theta=_fresh(0.04), sigma=0.5)
        sp.first_passage(cir, x0=0.04, t_end=1.0, upper=0.1, n_paths=1000, **ONE_CORE)

    for name, run, n_calls in (
        ("One path, with new parameters", one_path, 30),
        ("A thousand passages at a new dimension below 2", new_dimension, 5),
        ("The first path of a new typed process", _new_well, 2),
        ("The same with 50 knots of ``np.interp``", _new_broken_line, 1),
    ):
        yield name, _each(lambda n_paths, run=run: [run() for _ in range(n_paths)], n_calls)


def _ratios():
    size = {"n_paths": scaled(10**6)} | TO_TIME_1
    yield (
        "`expect` on a million paths, with no control",
        "`measure`",
        ratio(
            partial(sp.expect, CIR, lambda x: x, controls=False, **size),
            partial(sp.measure, CIR, sp.Terminal(), **size),
        ),
    )
    fine = {"tol": 1e-4, "n_paths": scaled(400)} | RATES
    built_in = sp.OrnsteinUhlenbeck(kappa=0.1, theta=0.04, sigma=0.01)
    yield (
        "A fine step of Hull-White, typed",
        "`OrnsteinUhlenbeck`",
        ratio(
            *(partial(sp.measure, p, sp.Terminal(), **fine) for p in (_hull_white(0.1), built_in))
        ),
    )
    yield (
        "The first path of a typed model with a term structure",
        "The same with no time",
        ratio(
            lambda: sp.simulate(_hull_white(_fresh(0.1)), tol=0.002, **RATES),
            lambda: sp.simulate(_vasicek(_fresh(0.1)), tol=0.002, **RATES),
        ),
    )


def _machine():
    cpuinfo = Path("/proc/cpuinfo")
    named = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "numba")]
    row = [
        f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores",
        ", ".join([f"Python {platform.python_version()}", *versions]),
        f"{rounded(baseline_seconds() * 1e9)} ns",
    ]
    return Table("machine", ["Processor", "Software", "A baseline step"], [row])


def costs():
    yield _machine()
    rows = [
        [work, unit, rounded(cost, 3 if cost >= 100 else 2)]
        for unit, figures in (
            ("path", _exact_answers),
            ("date", _dates),
            ("step", _steps),
            ("path", _reading),
            ("call", _calls),
        )
        for work, cost in figures()
    ]
    yield Table("costs", ["Work", "For each", "Baseline steps"], rows)
    rows = [[work, other, f"{times:.2f}"] for work, other, times in _ratios()]
    yield Table("ratios", ["Work", "Against", "Times as long"], rows)
