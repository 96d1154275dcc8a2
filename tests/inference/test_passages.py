"""`log_passage_density` against closed forms, the reference values and exact samples."""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stochproc as sp
from stochproc.inference import passages
from tests import reference
from tests.inference.models import COLLAPSING, collapsing
from tests.timed_models import model_of

TIMES = np.geomspace(2e-3, 40, 120)


@pytest.fixture(params=["quickest", "general"])
def either_solver(request, monkeypatch):
    if request.param == "general":
        monkeypatch.setattr(passages, "as_smooth", lambda *_: None)


def assert_accurate(found, known):
    errors, shares = np.abs(found - known), np.exp(known - known.max())
    assert np.isfinite(found).all()
    assert errors[shares > 1e-3].max() < 1e-4
    assert errors[shares > 1e-12].max() < 1e-2
    assert np.all(found[shares < 1e-13] < known.max() + math.log(1e-11))


def by_images(t, mu, x0, width):
    """The log of the density at 0, and of the chance of no passage, to many digits."""
    with mpmath.workdps(80):
        t, mu, x0, root = mpmath.mpf(t), mpmath.mpf(mu), mpmath.mpf(x0), mpmath.sqrt(t)
        shifts = [2 * k * width for k in range(-14, 15)]
        flux = sum((x0 + s) * mpmath.npdf(x0 + s, 0, root) for s in shifts) / t

        def mass(source):
            low, high = ((level - source - mu * t) / root for level in (0, width))
            low, high = (-high, -low) if low > 0 else (low, high)
            return mpmath.exp(mu * (source - x0)) * (mpmath.ncdf(high) - mpmath.ncdf(low))

        left = sum(mass(s + x0) - mass(s - x0) for s in shifts)
        return float(mpmath.log(flux) - mu * x0 - mu**2 * t / 2), float(mpmath.log(left))


@pytest.mark.parametrize(("mu", "x0"), [(0, 1.0), (3, 2**-14), (-2, 2 - 2**-14), (9, 1.25)])
def test_brownian_motion_between_fixed_levels(mu, x0):
    t = np.array([1e-3, 0.1, 0.99, 1.01, 9.0])
    known = np.array([by_images(each, mu, x0, 2) for each in t]).T
    for way, process in (
        (1, sp.BrownianMotion(mu=mu / 2, sigma=0.5)),
        (-1, sp.Diffusion(-mu / 2, 0.5)),
    ):
        where = {"x0": way * x0 / 2, "lower": min(0, way), "upper": max(0, way), "t0": -1.0}
        found = sp.log_passage_density(process, t - 1, [[-way], [0]], **where)
        assert_allclose(found, known, rtol=0, atol=1e-9)


@pytest.mark.one_in(3)
@pytest.mark.parametrize(("mu", "height", "slope"), [(0, 1, -0.5), (1, 1, 0.3), (3, 0.05, 2)])
def test_a_linear_level_gives_the_inverse_gaussian(mu, height, slope):
    law = stats.invgauss(1 / (height * (mu - slope)), scale=height**2)
    for process, upper in (
        (sp.BrownianMotion(mu=mu), lambda t: height + slope * t),
        (sp.BrownianMotion(mu=mu - slope), height),
    ):
        found = sp.log_passage_density(process, TIMES, [[1], [0], [-1]], x0=0.0, upper=upper)
        assert_accurate(found[0], law.logpdf(TIMES))
        assert_accurate(found[1], law.logsf(TIMES))
        assert np.isneginf(found[2]).all()


def wedge(t, side, mu, height, speed):
    """Levels that close in linearly are fixed ones, seen by a Brownian bridge."""
    share, level = 1 - speed * t / height, side * (height - speed * t)
    fixed = sp.log_passage_density(
        sp.BrownianMotion(), t / share, side, x0=0, lower=-height, upper=height
    )
    return (
        fixed
        - 1.5 * np.log(share)
        + (height**2 * share - level**2) / (2 * t)
        + mu * (level - mu * t / 2)
    )


@pytest.mark.usefixtures("either_solver")
@pytest.mark.parametrize(("mu", "height", "speed"), [(0.8, 1.2, 0.6), (5, 1, 2)])
def test_levels_that_collapse_linearly(mu, height, speed):
    t = np.linspace(0, height / speed, 150)[1:-1]
    levels = {"lower": lambda t: speed * t - height, "upper": lambda t: height - speed * t}
    found = sp.log_passage_density(
        sp.BrownianMotion(mu=mu), np.append(t, 9.0), [[-1], [1]], x0=0.0, **levels
    )
    for side, logs in zip((-1, 1), found, strict=True):
        assert_accurate(logs[:-1], wedge(t, side, mu, height, speed))
        assert logs[-1] == -np.inf


@pytest.mark.usefixtures("either_solver")
def test_a_leak_is_a_change_of_clock():
    t, levels = (
        TIMES[TIMES < 2],
        {"lower": lambda t: -np.exp(-t), "upper": lambda t: 2 * np.exp(-t)},
    )
    for side in (-1, 0, 1):
        found = sp.log_passage_density(sp.Diffusion(lambda x: -x, 1.0), t, side, x0=0.2, **levels)
        plain = sp.log_passage_density(
            sp.BrownianMotion(), np.expm1(2 * t) / 2, side, x0=0.2, lower=-1, upper=2
        )
        assert_accurate(found, plain + 2 * t * abs(side))


@pytest.mark.one_in(2)
@pytest.mark.parametrize("dimension", [0.5, -30, 0, 1.9])
def test_the_time_to_reach_an_end(dimension):
    process = sp.Diffusion(dimension, lambda x: 2 * np.sqrt(x), domain=(0, math.inf))
    found = sp.log_passage_density(process, TIMES, -1, x0=1.0, lower=0.0)
    assert_accurate(found, stats.invgamma(1 - dimension / 2, scale=0.5).logpdf(TIMES))


def test_a_wall_is_a_mirror_and_each_trial_has_its_own_start():
    wall = sp.Diffusion(0.0, 1.0, domain=(0, math.inf), boundaries=("reflecting", None))
    x0 = np.array([[0.0], [0.4], [0.95]])
    both = sp.log_passage_density(
        sp.BrownianMotion(), TIMES, [[[-1]], [[1]]], x0=x0, lower=-1, upper=1
    )
    found = sp.log_passage_density(wall, TIMES, 1, x0=x0, upper=1.0)
    for logs, known in zip(found, np.logaddexp(*both), strict=True):
        assert_accurate(logs, known)


def test_a_level_that_crosses_an_interface():
    faint = sp.Diffusion(lambda x: 0.8 + 1e-5 * (x > 0.5), 1.0)
    t, levels = (
        np.linspace(0.02, 1.9, 60),
        {"lower": lambda t: 0.6 * t - 1.2, "upper": lambda t: 1.2 - 0.6 * t},
    )
    assert_accurate(
        sp.log_passage_density(faint, t, 1, x0=0.0, **levels), wedge(t, 1, 0.8, 1.2, 0.6)
    )


def test_a_level_that_jumps_takes_a_mass():
    upper = sp.Piecewise([1.0], [math.inf, 0.3])
    found = sp.log_passage_density(
        sp.BrownianMotion(), [0.5, 1, 1, 1.2], [1, 1, 0, 1], x0=0, upper=upper
    )
    later = stats.norm.expect(lambda x: stats.levy.pdf(0.2, scale=(0.3 - x) ** 2), ub=0.3)
    assert_allclose(np.exp(found), [0, stats.norm.sf(0.3), stats.norm.cdf(0.3), later], rtol=1e-5)


def test_paths_that_run_away_to_a_far_level_have_stopped():
    explosive = sp.Diffusion(lambda x: x + 1, 1.0)
    found = sp.log_passage_density(explosive, 4.0, 0, x0=0.0, upper=25.0)
    # So far out, a path that meets the level all but never comes back.
    free = stats.norm(math.expm1(4), math.sqrt(math.expm1(8) / 2))
    assert math.exp(found) == pytest.approx(free.cdf(25), abs=1e-3)


@pytest.mark.one_in(12)
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row["id"])
        for row in reference.ROWS + reference.WIDER_ROWS
        if row["quantity"].removesuffix("_probability") in ("hit", "upper", "lower")
        and row.get("family") != "surface"
    ],
)
def test_it_integrates_to_the_reference_probabilities(row):
    if "family" in row:
        (process, *levels), side = model_of(row), 1 if row["quantity"][0] == "u" else -1
    else:
        process, level = reference.process_of(row), row["args"]["level"]
        side, levels = (1, (None, level)) if level > row["x0"] else (-1, (level, None))
    breaks, horizon = row["params"].get("breaks", []), row["args"]["T"]
    edges = np.union1d(horizon * np.append(np.linspace(0, 1, 33), 0.5 ** np.arange(20)), breaks)
    (y, w), widths = np.polynomial.legendre.leggauss(12), np.diff(edges)[:, None]
    at = {"x0": row["x0"], "lower": levels[0], "upper": levels[1]}
    logs = sp.log_passage_density(process, edges[:-1, None] + widths * (1 + y) ** 2 / 4, side, **at)
    total = (np.exp(logs) * widths * w * (1 + y) / 2).sum()
    if "where" in str(row["args"].get("lower")):  # The level jumps.
        total += np.exp(sp.log_passage_density(process, breaks, side, **at)).sum()
    assert total == pytest.approx(row["value"], rel=1e-4, abs=row["abs_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "levels"),
    [
        (sp.Diffusion(lambda x: -np.sign(x), 1.0), {"lower": -1.0, "upper": 1.5}),
        (sp.Diffusion(lambda x, t: 0.8 + 0.5 * np.sin(3 * t) - x, 0.3), {"upper": 1.0}),
        (sp.CEV(mu=0.1, sigma=1.0, beta=0.7), {"upper": 0.9}),
        (sp.BrownianMotion(mu=0.5), {"upper": lambda t: np.minimum(1, 2 - t), "lower": -1.0}),
        (sp.CIR(kappa=1.0, theta=0.5, sigma=1.0), {"lower": lambda t: 0.2 - t / 5, "upper": 1.0}),
    ],
)
def test_it_agrees_with_exact_samples(process, levels):
    """No bin may be 5 deviations out. A right density fails on under 1e-4 of seeds in all."""
    n, (y, w) = 50_000, np.polynomial.legendre.leggauss(16)
    trials = sp.first_passage(process, x0=0.3, t_end=3.0, n_paths=n, rng=0, **levels)
    times = trials.times[trials.side == 1]
    edges = np.quantile(times, np.linspace(0.01, 0.99, 21))
    half = np.diff(edges)[:, None] / 2
    logs = sp.log_passage_density(process, edges[:-1, None] + half * (1 + y), 1, x0=0.3, **levels)
    left = math.exp(sp.log_passage_density(process, 1.0, 0, x0=0.3, **levels))
    expected = n * np.append((np.exp(logs) * half) @ w, left)
    counts = np.append(np.histogram(times, edges)[0], (trials.times > 1).sum())
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 5


def test_each_trial_may_have_its_own_model_and_levels():
    mu, height, t = np.array([0.5, -1.0, 0.5]), np.array([1.0, 1.5, 2.0]), np.array([0.3, 0.9, 0.6])
    lower, upper = (sp.PerPath(lambda t, h, w: w * (h - t / 2), h=height, w=w) for w in (-1, 1))
    for process in (sp.BrownianMotion(mu=mu), sp.Diffusion(sp.PerPath(lambda x, v: v, v=mu), 1.0)):
        found = sp.log_passage_density(process, t, 1, x0=0.0, lower=lower, upper=upper)
        assert_allclose(found, wedge(t, 1, mu, height, 0.5), rtol=0, atol=1e-4)


def test_the_reaction_times_have_a_smooth_likelihood_of_the_known_value():
    assert collapsing(**COLLAPSING).sum() == pytest.approx(313.80, abs=0.01)
    totals = [collapsing(**COLLAPSING | {"B": B}).sum() for B in np.linspace(2.2, 2.3, 9)]
    assert np.abs(np.diff(totals, 6)).max() < 2e-3


@pytest.mark.parametrize("process", [sp.BrownianMotion(), sp.Diffusion(lambda x: -x, 1.0)])
def test_the_edges_of_the_law(process):
    at = {"x0": [0, 0, 0, 0, 1, 1], "lower": -1.0, "upper": 1.0, "t0": 2.0}
    found = sp.log_passage_density(process, [1, 2, 1, 2, 3, 3], [1, -1, 0, 0, 1, 0], **at)
    assert found.tolist() == [-np.inf, -np.inf, 0, 0, -np.inf, -np.inf]
    for change, message in (
        ({"times": [1.0, np.nan]}, r"times\[1\] is nan"),
        ({"side": [1, 2]}, r"side\[1\] is 2.0; pass -1"),
        ({"upper": None}, "pass at least one level"),
        ({"lower": [0.0, 1.5]}, r"lower\[1\] is 1.5; pass a level below upper"),
    ):
        with pytest.raises(ValueError, match=message):
            sp.log_passage_density(process, **{"times": 1, "side": 1, "x0": 0, "upper": 1} | change)


@pytest.mark.parametrize("lower", [None, -1.0])
def test_a_lone_trial_far_in_a_tail_is_finite_and_near_the_truth(lower):
    nearly_brownian = sp.OrnsteinUhlenbeck(kappa=1e-12, theta=0.0, sigma=1.0)
    for t, side in ((1e-6, 1), (0.01, 1), (300.0, 1), (300.0, 0)):
        found, known = (
            sp.log_passage_density(process, t, side, x0=0.0, lower=lower, upper=1.0)
            for process in (nearly_brownian, sp.BrownianMotion())
        )
        assert found == pytest.approx(known, rel=0.05)
