"""What every executor must do.

A test module subclasses `ExecutorContract` and supplies an `executor` fixture of one worker.
"""

import threading

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests import models
from tests.runs import METHODS, Probe, assert_same, fail, run

SAMPLE_OF_RUNS = [
    *(("exact-band", method) for method in METHODS),
    ("exact-table", "first_passage"),
    ("doss-table", "simulate"),
    ("paper", "measure"),
]


ROAMING_STEPPERS = [sp.ExactStepper(0.0, 0.9), sp.DossSussmann(0.1)]
_samplers = set()


class Roaming(sp.Process):
    """Its paths climb some eight orders of magnitude, and so leave its first table."""

    domain = models.POSITIVE

    def drift(self, x):
        _samplers.add(threading.get_native_id())
        return 30 * x

    def diffusion(self, x):
        return 5 * x


def has_grown_a_table():
    """Whether this thread has sampled `Roaming` since it was last asked."""
    has_sampled = threading.get_native_id() in _samplers
    _samplers.discard(threading.get_native_id())
    return has_sampled


class ExecutorContract:
    @pytest.mark.parametrize(("scheme", "method"), SAMPLE_OF_RUNS)
    def test_results_are_those_of_one_thread(self, executor, scheme, method):
        options = {"x0": np.linspace(0, 1, 11), "t0": -0.25, "first_path": 4}
        expected = run(scheme, method, workers=1, **options)
        assert_same(run(scheme, method, executor=executor, **options), expected)

    @pytest.mark.parametrize("stepper", ROAMING_STEPPERS, ids=repr)
    def test_a_table_that_grows_on_a_worker_gives_the_same_paths(self, executor, stepper):
        scheme, options = sp.UniformScheme(Roaming(), stepper), {"x0": 1e5, "n_paths": 24}
        paths = run(scheme, "simulate", executor=executor, **options)
        # An exact run's estimate of its cost may grow the table enough before any task is sent.
        assert executor.submit(has_grown_a_table).result() or isinstance(stepper, sp.ExactStepper)
        assert_same(paths, run(sp.UniformScheme(Roaming(), stepper), "simulate", **options))

    @pytest.mark.parametrize("goal", ["simulate", "first_passage"])
    def test_values_for_each_path_and_jumps_reach_the_workers(self, executor, goal):
        theta = np.linspace(0.1, 2, 20)  # Two kinds of end, and so two groups.
        rate = sp.PerPath(lambda x, k: k + x, k=theta)
        jumps = sp.Jumps(rate=rate, size=stats.expon(scale=0.1), to=lambda x, size: x + size)
        process = sp.JumpDiffusion(sp.CIR(kappa=1, theta=theta, sigma=1), jumps)
        scheme, options = sp.UniformScheme(process, sp.ExactStepper(0.1)), {"t_end": theta}
        assert_same(run(scheme, goal, executor=executor, **options), run(scheme, goal, **options))

    def test_a_workers_error_reaches_the_caller_and_the_executor_goes_on(self, executor):
        with pytest.raises(LookupError, match="raised in a worker"):
            run("exact", "measure", functionals=Probe(fail), n_paths=3, executor=executor)
        assert_same(run("exact", "measure", executor=executor), run("exact", "measure"))

    def test_a_limit_that_a_worker_passes_reaches_the_caller(self, executor):
        scheme = sp.UniformScheme(models.DoubleWell(), sp.DossSussmann(0.1))
        with pytest.raises(RuntimeError, match="max_steps=80"):
            run(scheme, "measure", max_steps=80, executor=executor)
