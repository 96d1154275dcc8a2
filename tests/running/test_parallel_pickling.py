"""Processes, schemes and results survive pickling, in this interpreter and in a fresh one."""

import pickle

import numpy as np
import pytest

import stochproc as sp
from tests import models
from tests.runs import CIR, FUNCTIONALS, RUNS, SCHEMES, assert_same, python_output, run, seed_of

FRESH_INTERPRETER = """
import pickle, sys
import stochproc
imported = {name.split(".")[0] for name in sys.modules}
from tests.runs import fingerprints, run
with open(sys.argv[1], "rb") as file:
    jobs = pickle.load(file)
prints = [(fingerprints(run(scheme, method, n_paths=2)), fingerprints(result))
          for scheme, method, result in jobs]
pickle.dump((imported, prints), sys.stdout.buffer)
"""


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """The packages that importing ours brings in, and what the pickles of each run give there."""
    jobs = [(SCHEMES[name](), method, run(name, method, n_paths=2)) for name, method in RUNS]
    file = tmp_path_factory.mktemp("pickles") / "jobs"
    file.write_bytes(pickle.dumps(jobs))
    imported, prints = pickle.loads(python_output("-c", FRESH_INTERPRETER, file))
    return imported, dict(zip(RUNS, prints, strict=True))


@pytest.mark.parametrize(("scheme", "method"), RUNS)
def test_a_fresh_interpreter_runs_a_scheme_and_reads_a_result(fresh, scheme, method):
    for prints in fresh[1][scheme, method]:
        assert_same(run(scheme, method, n_paths=2), prints)


def test_importing_the_package_imports_no_plotting_and_no_dask(fresh):
    assert "stochproc" in fresh[0]
    assert not fresh[0] & {"matplotlib", "dask", "distributed", "tqdm"}


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_a_used_scheme_and_its_result_pickle(name, method):
    scheme = SCHEMES[name]()
    result = run(scheme, method, x0=[0.0, 0.5], rng=None)
    assert_same(copied(result), result)
    assert_same(run(copied(scheme), method, x0=[0.0, 0.5], rng=seed_of(copied(result))), result)


@pytest.mark.parametrize(
    "part",
    [
        CIR,
        sp.BrownianMotion(),
        sp.GeometricBrownianMotion(mu=0.1, sigma=0.2),
        sp.OrnsteinUhlenbeck(kappa=1, theta=0, sigma=1),
        sp.Bessel(dimension=1.5),
        sp.CEV(mu=0, sigma=1, beta=0.5),
        sp.Jacobi(kappa=2, theta=0.4, sigma=0.8),
        sp.Lamperti(CIR),
        models.Logistic(),
        sp.ExactStepper(0.1, 0.2),
        sp.DossSussmann(0.1),
    ],
    ids=lambda part: type(part).__name__,
)
def test_a_part_equals_its_copy(part):
    assert copied(part) == part


def test_a_solved_path_keeps_its_noise_and_a_copied_functional_reads_it():
    scheme = SCHEMES["doss"]()
    path = scheme.solve(run(scheme, "simulate")[0].noise, x0=1.0)
    copy = copied(path)
    assert copy.error_bound == path.error_bound
    np.testing.assert_array_equal(copy.noise.values, path.noise.values)
    assert not copy.values.flags.writeable
    assert_same([f(copy) for f in copied(FUNCTIONALS)], [f(path) for f in FUNCTIONALS])


def test_one_path_pickles_without_its_neighbours():
    few, many = (run("doss", "simulate", n_paths=n)[0] for n in (1, 500))
    assert len(pickle.dumps(many)) < 1.1 * len(pickle.dumps(few))


def test_an_estimate_keeps_its_interval():
    share = run("exact", "first_passage", n_paths=30).probability
    assert copied(share).interval() == share.interval()
