"""A bad argument of a run is refused before any step, with its name, its value and the fix."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import stochproc as sp
from tests.runs import CIR, METHODS, assert_same, run

every_method = pytest.mark.parametrize("method", METHODS)
MISTAKES = [
    ({"x0": -1}, ValueError, "x0 is -1.0, outside the domain of CIR; pass a state between 0"),
    ({"x0": [0.5, -2]}, ValueError, "x0 holds -2.0, outside the domain"),
    ({"x0": np.float32("nan")}, ValueError, "x0 is nan; pass"),
    ({"x0": math.inf}, ValueError, "x0 is inf; pass"),
    ({"x0": "1"}, TypeError, "x0 is '1'; pass"),
    ({"x0": None}, TypeError, "x0 is None; pass"),
    ({"x0": 1j}, TypeError, "x0 is 1j; pass"),
    ({"x0": [1, [2]]}, TypeError, "x0 is [1, [2]]; pass"),
    ({"x0": []}, ValueError, "x0 has shape (0,); pass"),
    ({"x0": [[0.5]]}, ValueError, "x0 has shape (1, 1); pass"),
    ({"x0": [0.1, 0.2], "n_paths": 3}, ValueError, "x0 has 2 entries, but n_paths is 3; pass"),
    ({"t_end": 0}, ValueError, "t_end is 0.0, and t0 is 0.0; pass a t_end later than t0"),
    ({"t0": 2}, ValueError, "t_end is 1.0, and t0 is 2.0; pass"),
    ({"t_end": np.float64("nan")}, ValueError, "t_end is nan; pass"),
    ({"t_end": [1, 0]}, ValueError, "t_end is 0.0, and t0 is 0.0 in row 1; pass"),
    ({"t0": -math.inf}, ValueError, "t0 is -inf; pass a finite number"),
    ({"n_paths": 0}, ValueError, "n_paths is 0; pass a whole number that is at least 1"),
    ({"n_paths": np.float64(2.5)}, ValueError, "n_paths is 2.5; pass a whole number"),
    ({"n_paths": math.inf}, ValueError, "n_paths is inf; pass"),
    ({"n_paths": 1e20}, ValueError, "n_paths is 100000000000000000000"),
    ({"n_paths": True}, TypeError, "n_paths is True; pass"),
    ({"n_paths": "9"}, TypeError, "n_paths is '9'; pass"),
    ({"first_path": -1}, ValueError, "first_path is -1; pass a whole number that is at least 0"),
    ({"first_path": 2**62}, ValueError, f"first_path is {2**62}"),
    ({"rng": -1}, ValueError, "rng is -1; pass"),
    ({"rng": 0.5}, TypeError, "rng is 0.5; pass"),
    ({"rng": "seed"}, TypeError, "rng is 'seed'; pass"),
    ({"workers": 0}, ValueError, "workers is 0; pass a whole number that is at least 1"),
    ({"workers": -1}, ValueError, "workers is -1; pass"),
    ({"executor": 4}, TypeError, "executor is 4; pass a concurrent.futures.Executor or a Dask"),
    ({"executor": ThreadPoolExecutor}, TypeError, "executor is the class ThreadPoolExecutor"),
    ({"progress": "yes"}, TypeError, "progress is 'yes'; pass True, False or None"),
    ({"max_steps": 0}, ValueError, "max_steps is 0; pass a number that is at least 1"),
    ({"max_steps": None}, TypeError, "max_steps is None; pass"),
    ({"seed": 0}, TypeError, "unexpected keyword argument 'seed'"),
]
MISTAKES_OF_ONE_METHOD = [
    ("simulate", {"t_end": math.inf}, "t_end is inf; pass a finite time"),
    ("simulate", {"max_bytes": -1}, "max_bytes is -1; pass a number that is above 0"),
    ("simulate", {"max_bytes": "4GB"}, "max_bytes is '4GB'; pass"),
    ("measure", {"t_end": math.inf}, "t_end is inf; pass a finite time"),
    ("measure", {"functionals": []}, "functionals is empty; pass"),
    ("measure", {"functionals": sp.Maximum}, "the class Maximum, where an instance belongs"),
    ("measure", {"functionals": [sp.Terminal(), max]}, "<built-in function max>; pass"),
    ("measure", {"functionals": "max"}, "is 'max'; pass an instance of Functional"),
    ("first_passage", {"upper": None}, "lower and upper are both None; pass"),
    ("first_passage", {"lower": 2, "upper": 1}, "lower is 2 and upper is 1; pass lower < upper"),
    ("first_passage", {"upper": math.nan}, "upper is nan; pass"),
    ("first_passage", {"lower": [[0.1]]}, "lower has shape (1, 1); pass"),
]


class Motionless(sp.Stepper):
    supports = frozenset({"first_passage"})

    def advance(self, batch):
        raise AssertionError("The run began.")


@every_method
@pytest.mark.parametrize(
    ("options", "error", "message"), MISTAKES, ids=[str(m[0]) for m in MISTAKES]
)
def test_every_run_refuses_a_bad_argument(method, options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        run(sp.UniformScheme(CIR, Motionless()), method, **options)


@pytest.mark.parametrize(("method", "options", "message"), MISTAKES_OF_ONE_METHOD)
def test_a_run_refuses_a_bad_argument_of_its_own(method, options, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        run(sp.UniformScheme(CIR, Motionless()), method, **options)


@pytest.mark.parametrize(
    ("process", "options", "message"),
    [
        (sp.CIR, {}, "process is the class CIR, where an instance belongs"),
        ("CIR", {}, "process is 'CIR'; pass an instance of Process"),
        (CIR, {"tol": -0.1}, "tol is -0.1; pass"),
        (CIR, {"tol": 0}, "tol is 0.0 and so is rtol; pass"),
        (CIR, {"rtol": math.nan}, "rtol is nan; pass"),
        (sp.GeometricBrownianMotion(mu=0, sigma=1), {"x0": 0}, "x0 is 0.0, outside the domain"),
    ],
)
def test_the_shorthand_refuses_a_bad_process_or_tolerance(process, options, message):
    options = {"x0": 1, "t_end": 1, "tol": 0.1, **options}
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        sp.simulate(process, **options)
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        sp.measure(process, sp.Terminal(), **options)


@every_method
@pytest.mark.parametrize("kind", [int, float, np.int32, np.float32, np.array])
def test_any_kind_of_number_gives_the_same_run(method, kind):
    numbers = {"x0": 0, "t0": -1, "t_end": 2, "n_paths": 3, "first_path": 2, "workers": 1}
    numbers["max_steps"] = 10**6
    converted = {name: kind(number) for name, number in numbers.items()}
    assert_same(run("exact", method, **converted), run("exact", method, **numbers))


@every_method
def test_any_kind_of_sequence_of_starts_gives_the_same_run(method):
    expected = run("exact", method, x0=[0.0, 2.0], n_paths=2)
    strided, read_only = np.arange(4.0)[::2], np.frombuffer(np.array([0.0, 2.0]).tobytes())
    for starts in ((0, 2), range(0, 4, 2), np.float32([0, 2]), strided, read_only):
        assert_same(run("exact", method, x0=starts), expected)


@pytest.mark.parametrize(
    ("keyword", "fix"), [("seed", "as rng"), ("tol", "are exact"), ("npaths", "n_paths")]
)
def test_an_unknown_keyword_is_named_with_its_fix(keyword, fix):
    with pytest.raises(TypeError, match=f"first_passage has no keyword '{keyword}'.*{fix}"):
        sp.first_passage(sp.BrownianMotion(), x0=0, t_end=1, upper=1, **{keyword: 1})
