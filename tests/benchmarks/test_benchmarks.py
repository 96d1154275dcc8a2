"""The benchmarks' own instruments. Each statistical check fails falsely under once in 1e5 runs."""

import math

import numpy as np
import pytest
from scipy import stats

from tests.benchmarks import accuracy, baseline, plans


def test_the_baseline_draws_standard_normals():
    rng, normals = np.random.default_rng(0), np.empty(10**6)
    baseline.fill_normals(normals, rng.integers(1, 2**64, 4, np.uint64), rng)
    assert stats.kstest(normals, "norm").pvalue > 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("job", accuracy.JOBS)
@pytest.mark.parametrize("grid", [accuracy.NUMBA, accuracy.REDUCED])
def test_a_fine_rival_grid_finds_the_reference_value(job, grid):
    truth, methods = accuracy.JOBS[job]()
    samples = methods[grid].draw(
        100_000 if grid == accuracy.REDUCED else 400_000, 512, np.random.default_rng(0)
    )
    assert abs(samples.mean() - truth) < 5 * stats.sem(samples)


def test_a_first_order_grid_spends_a_third_of_its_squared_error_on_bias(monkeypatch):
    # With bias 1/n, variance 1 and cost n, the work n / (error**2 - 1/n**2) is least there.
    monkeypatch.setattr(plans, "STUDY_MILLISECONDS", 0)
    grid = plans.Grid(
        lambda n_paths, n_steps, rng: np.resize([-1.0, 1.0], n_paths) + 1 / n_steps,
        ladder=(2, 4, 8),
        terms=lambda n: np.array([1 / n]),
    )
    (plan,) = grid.plans(truth=0.0, errors=[1e-4])
    assert plan.n_steps == pytest.approx(math.sqrt(3) * 1e4, rel=0.03)
    assert plan.n_paths == pytest.approx(1.5e8, rel=0.03)
