"""`fit` against known fits, closed-form estimates and simulated data."""

import io
import math
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochproc as sp
from stochproc.running import progress
from tests.inference import models

DRAWS = np.random.default_rng(0).normal(size=200)


def normal(mean, spread):
    return stats.norm.logpdf(DRAWS, mean, spread)


@pytest.mark.parametrize(
    ("log_likelihood", "start", "known", "maximum"),
    [
        (
            lambda **p: models.monthly(sp.CIR(**p)),
            {"kappa": 3.0, "theta": 0.01, "sigma": 1.0},
            [0.21895, 0.07206, 0.06665],
            1688.743,
        ),
        (
            lambda **p: models.monthly(sp.OrnsteinUhlenbeck(**p)),
            {"kappa": 1.0, "theta": 0.0, "sigma": 0.001},
            [0.26125, 0.07170, 0.02237],
            1566.455,
        ),
        pytest.param(
            lambda **p: models.monthly(sp.CIR(**p)),
            {"kappa": 0.001, "theta": 0.001, "sigma": 0.001},  # It leads onto a long curved ridge.
            [0.21895, 0.07206, 0.06665],
            1688.743,
            marks=pytest.mark.slow,
        ),
        (models.fixed, {"k": 1.0, "B": 1.5, "delay": 0.1}, [10.3079, 0.74602, 0.30790], -205.487),
        pytest.param(
            models.ckls,
            {"kappa": 0.2, "theta": 0.06, "sigma": 0.1, "gamma": 0.5},
            [0.0886, 0.0842, 0.779, 1.481],
            1792.18,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_known_fits_from_rough_starts(log_likelihood, start, known, maximum):
    found = sp.fit(log_likelihood, start)
    assert found.converged
    assert found.log_likelihood == pytest.approx(maximum, abs=0.01)
    for name, value in zip(start, known, strict=True):
        assert found.params[name] == pytest.approx(value, abs=found.stderr[name] / 100)


@pytest.mark.parametrize("start", [(0.0, 1.0), (1e6, 1e-6), (-1e9, 1e3)])
def test_a_normal_sample_in_units_a_million_apart(start):
    def log_likelihood(mean, spread):
        return normal(mean / 1e6, spread * 1e6)

    found = sp.fit(log_likelihood, dict(zip(("mean", "spread"), start, strict=True)))
    errors = np.array([1e6, 1e-6 / math.sqrt(2)]) * DRAWS.std() / math.sqrt(200)
    misses = np.subtract(list(found.params.values()), [1e6 * DRAWS.mean(), 1e-6 * DRAWS.std()])
    assert np.abs(misses / errors).max() < 3e-3
    assert_allclose(list(found.stderr.values()), errors, rtol=1e-3)
    assert found.aic == pytest.approx(4 - 2 * found.log_likelihood)
    assert found.bic == pytest.approx(2 * math.log(200) - 2 * found.log_likelihood)
    assert found.to_frame().loc["spread"].tolist() == [
        found.params["spread"],
        found.stderr["spread"],
    ]
    assert str(found).split()[:3] == ["value", "stderr", "mean"]


def test_strongly_correlated_parameters_have_the_covariance_of_least_squares():
    design = np.column_stack([np.ones(200), np.linspace(1990, 2010, 200)])
    found = sp.fit(lambda a, b: -((DRAWS - design @ [a, b]) ** 2).sum() / 2, {"a": 0.0, "b": 0.0})
    assert_allclose(found.covariance, np.linalg.inv(design.T @ design), rtol=1e-3)
    assert found.converged
    assert math.isnan(found.bic)


@pytest.mark.slow
def test_standard_errors_cover_as_they_claim():
    """Of 300 intervals of 95%, right ones miss fewer than 3 or over 32 with a chance near 1e-4."""
    truth, t = {"mu": 0.8, "bound": 1.0}, np.inf
    trials = sp.first_passage(
        sp.BrownianMotion(mu=0.8), x0=0.0, t_end=t, lower=-1, upper=1, n_paths=120_000, rng=0
    )
    misses = np.zeros(2)
    for times, side in zip(
        trials.times.reshape(300, -1), trials.side.reshape(300, -1), strict=True
    ):

        def log_likelihood(mu, bound, times=times, side=side):
            process = sp.BrownianMotion(mu=mu)
            return sp.log_passage_density(process, times, side, x0=0.0, lower=-bound, upper=bound)

        found = sp.fit(log_likelihood, {"mu": 0.0, "bound": 2.0})
        misses += [abs(found.params[k] - truth[k]) > 1.96 * found.stderr[k] for k in truth]
    assert np.all((misses >= 3) & (misses <= 32))


def test_a_parameter_on_a_bound_is_named():
    with pytest.warns(UserWarning, match="mean is on a bound"):
        found = sp.fit(normal, {"mean": 2.0, "spread": 1.0}, bounds={"mean": (1, None)})
    assert found.converged
    assert found.params == pytest.approx(
        {"mean": 1, "spread": np.sqrt(np.mean((DRAWS - 1) ** 2))}, 1e-3
    )
    assert [math.isnan(error) for error in found.stderr.values()] == [True, False]


@pytest.mark.parametrize(
    ("spread", "names"),
    [
        (lambda a, b: a + b, "a and b are"),
        (lambda a, b: a * b, "a and b are"),
        (lambda a, b: a, "b is"),
    ],
)
def test_parameters_that_are_not_identified_are_named(spread, names):
    with pytest.warns(UserWarning, match=f"^{names} not identified"):
        found = sp.fit(lambda m, a, b: normal(m, spread(a, b)), {"m": 1.0, "a": 2.0, "b": 0.3})
    assert found.stderr["b"] == math.inf
    assert found.stderr["m"] == pytest.approx(DRAWS.std() / math.sqrt(200), rel=1e-3)


def test_a_maximum_at_the_edge_of_what_is_accepted_has_not_converged():
    def log_likelihood(mean):
        if mean < 1:
            raise ValueError("refused")
        return normal(mean, 1.0)

    with pytest.warns(UserWarning, match="has not converged"):
        found = sp.fit(log_likelihood, {"mean": 3.0})
    assert not found.converged
    assert found.params["mean"] == pytest.approx(1, abs=1e-3)


def test_a_bad_start_raises():
    def log_likelihood(delay):
        times = np.array([0.9, 0.2, 0.5, 0.3]) - delay
        return sp.log_passage_density(sp.BrownianMotion(), times, 1, x0=0.0, upper=1.0)

    with pytest.raises(ValueError, match="is -inf in rows 1, 3"):
        sp.fit(log_likelihood, {"delay": 0.3})
    with pytest.raises(ValueError, match="sigma is -1"):
        sp.fit(lambda sigma: models.monthly(sp.BrownianMotion(sigma=sigma)), {"sigma": -1})
    with pytest.raises(ValueError, match=r"start\['delay'\] is 0.1; .* at least 0.15"):
        sp.fit(log_likelihood, {"delay": 0.1}, bounds={"delay": (0.15, None)})
    with pytest.raises(ValueError, match="bounds names 'dealy'"):
        sp.fit(log_likelihood, {"delay": 0.1}, bounds={"dealy": (0, None)})


def test_a_long_fit_shows_progress_to_someone_who_watches(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        sp.fit(normal, {"mean": 0.0, "spread": 2.0})
        assert ("evaluations" in stream.getvalue()) == stream.isatty()
