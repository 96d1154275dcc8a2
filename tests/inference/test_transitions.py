"""`log_density` against closed forms, the reference values and exact samples."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import stochproc as sp
from tests import reference
from tests.inference.models import RATES, ckls, monthly, typed
from tests.timed_models import model_of

QUANTILES = np.array([1e-6, 1e-3, 0.2, 0.5, 0.9, 1 - 1e-3, 1 - 1e-6])
POSITIVE, WALL = (0.0, math.inf), ("reflecting", None)


def assert_accurate(process, law, x0, t_end, t0=0.0, to_state=lambda y: (y, 0.0)):
    """Hold a density to its stated accuracy. `to_state` maps the law's variable, with log dy/dx."""
    far = law.mean() + law.std() * np.array([-10, 10])
    for y, allowed in ((law.ppf(QUANTILES), 1e-6), (far[far > law.support()[0]], 1e-3)):
        x, stretch = to_state(y)
        found = sp.log_density(process, x, x0=x0, t_end=t_end, t0=t0)
        assert_allclose(found, law.logpdf(y) + stretch, rtol=0, atol=allowed)


def square_root_law(kappa, theta, sigma, x0, t):
    scale = sigma**2 * -math.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * math.exp(-kappa * t) / scale, scale=scale)


@pytest.mark.one_in(5)
@pytest.mark.parametrize(("x0", "t"), [(0.04, 1 / 12), (0.04, 3.0), (0.0, 0.5), (1e-5, 40.0)])
@pytest.mark.parametrize("dimension", [0.06, 0.5, 1, 1.99, 2, 8, 50])
def test_cir_typed_and_built_in_at_any_dimension(dimension, x0, t):
    cir = sp.CIR(kappa=1.0, theta=dimension * 0.09 / 4, sigma=0.3)
    for process in (cir, typed(cir)):
        assert_accurate(process, square_root_law(1.0, cir.theta, 0.3, x0, t), x0, t)


@pytest.mark.parametrize("t", [0.01, 2.0])
def test_the_three_halves_model_is_one_over_cir(t):
    process = sp.Diffusion(lambda x: 2 * x * (0.5 - x), lambda x: 0.8 * x**1.5, domain=POSITIVE)
    law = square_root_law(1.0, 2.64, 0.8, 1 / 0.7, t)
    assert_accurate(process, law, 0.7, t, to_state=lambda y: (1 / y, 2 * np.log(y)))


@pytest.mark.parametrize(
    ("t0", "t"), [(0.0, 0.25), (1.0, 3.0), pytest.param(1.0, 12.0, marks=pytest.mark.slow)]
)
def test_hull_white_with_a_noise_that_changes(t0, t):
    def push(s):
        return 0.006 - 0.003 * np.exp(-0.4 * s)

    def noise(s):
        return 0.01 + 0.002 * np.sin(s)

    process = sp.Diffusion(lambda x, t: push(t) - 0.3 * x, lambda x, t: noise(t))
    mean = integrate.quad(lambda s: push(s) * np.exp(0.3 * (s - t)), t0, t)[0]
    variance = integrate.quad(lambda s: (noise(s) * np.exp(0.3 * (s - t))) ** 2, t0, t)[0]
    law = stats.norm(mean + 0.03 * math.exp(0.3 * (t0 - t)), math.sqrt(variance))
    assert_accurate(process, law, 0.03, t, t0)


@pytest.mark.parametrize(("kappa", "x0", "t"), [(1, 200, 0.5), (-1, 1, 2), (5, 1, 100)])
def test_a_drift_that_swamps_the_noise(kappa, x0, t):
    law = stats.norm(x0 * math.exp(-kappa * t), math.sqrt(-math.expm1(-2 * kappa * t) / 2 / kappa))
    assert_accurate(sp.Diffusion(lambda x: -kappa * x, 1.0), law, x0, t)


def test_reflected_brownian_motion_with_uneven_gaps():
    rng = np.random.default_rng(0)
    x0, t = np.append(0.0, rng.exponential(1, 150)), rng.uniform(0.02, 2, 151)
    x, mu, root = np.abs(x0 + rng.normal(0, 2 * np.sqrt(t))), -0.7, np.sqrt(t)
    x[1] = 0.0
    image = stats.norm(-x0 - mu * t, root)
    known = stats.norm(x0 + mu * t, root).pdf(x)
    known += np.exp(2 * mu * x) * (image.pdf(x) - 2 * mu * image.sf(x))
    queue = sp.Diffusion(mu, 1.0, domain=POSITIVE, boundaries=WALL)
    assert_allclose(sp.log_density(queue, x, x0=x0, t_end=t), np.log(known), rtol=0, atol=1e-6)


def test_a_jump_in_the_diffusion_gives_skew_brownian_motion():
    process = sp.Diffusion(0.0, lambda x: np.where(x < 0, 1.0, 2.0))
    x = np.linspace(-9, 19, 30)
    s = np.where(x < 0, 1.0, 2.0)
    known = stats.norm.pdf(x / s - 0.15) - np.sign(x) / 3 * stats.norm.pdf(np.abs(x) / s + 0.15)
    assert_allclose(sp.log_density(process, x, x0=0.3, t_end=1.0), np.log(known / s), atol=1e-6)


def test_a_double_well_settles_even_in_its_steep_tails():
    x, well = np.array([0.0, 1.0, 2.0, 5.0, 9.0]), sp.Diffusion(lambda x: x - x**3, 0.7)
    total = integrate.quad(lambda x: np.exp((x**2 - x**4 / 2) / 0.49), -4, 4)[0]
    known = (x**2 - x**4 / 2) / 0.49 - math.log(total)
    assert_allclose(sp.log_density(well, x, x0=0.5, t_end=300.0), known, rtol=0, atol=1e-6)


def test_an_absorbing_end_has_its_mass():
    x0 = np.array([0.0, 1e-4, 1.0, 30.0])
    cir = sp.CIR(kappa=0.0, theta=0.0, sigma=0.2)
    for process in (cir, typed(cir), sp.CEV(mu=0.0, sigma=0.2, beta=0.5)):
        assert_allclose(sp.log_density(process, 0.0, x0=x0, t_end=50.0), -x0, rtol=0, atol=1e-6)
        assert sp.log_density(process, 0.1, x0=0.0, t_end=1.0) == -np.inf


def test_on_another_end_it_is_the_limit_of_the_density():
    for dimension, limit in ((1.0, np.inf), (2.0, math.log(2) - 2), (3.0, -np.inf)):
        process = sp.Diffusion(dimension / 4, np.sqrt, domain=POSITIVE)
        if dimension < 2:
            process = sp.Diffusion(dimension / 4, np.sqrt, domain=POSITIVE, boundaries=WALL)
        assert sp.log_density(process, 0.0, x0=1.0, t_end=1.0) == pytest.approx(limit, abs=1e-6)


def test_periods_compose_as_closed_forms_do():
    """Zero reflects and then absorbs, so the mass on it is a Laplace transform of the first law."""
    cir = sp.CIR(kappa=1.0, theta=sp.Piecewise([1.0], [0.02, 0.0]), sigma=0.5)
    first = sp.CIR(kappa=1.0, theta=0.02, sigma=0.5).transition(0.04, 1.0)
    known = first.expect(lambda x: math.exp(-8 * x / math.expm1(1.2)))
    assert sp.log_density(cir, 0.0, x0=0.04, t_end=2.2) == pytest.approx(math.log(known), abs=1e-6)
    steps = sp.BrownianMotion(
        mu=sp.Piecewise([1, 1.01], [0, 90, 0]), sigma=sp.Piecewise([2], [1, 3])
    )
    assert_accurate(steps, stats.norm(0.9, math.sqrt(6)), 0.0, 2.5, t0=0.5)


def test_the_monthly_rates_under_typed_cir():
    known = [
        square_root_law(0.219, 0.072, 0.0667, before, 1 / 12).logpdf(after)
        for before, after in zip(RATES[:-1:4], RATES[1::4], strict=True)
    ]
    assert_allclose(ckls(0.219, 0.072, 0.0667, 0.5)[::4], known, rtol=0, atol=1e-7)
    assert_allclose(monthly(sp.CIR(kappa=0.219, theta=0.072, sigma=0.0667))[::4], known, atol=1e-9)


@pytest.mark.one_in(6)
@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, id=row["id"])
        for row in reference.ROWS + reference.WIDER_ROWS
        if row["quantity"] == "terminal_cdf" and row.get("family") != "surface"
    ],
)
def test_it_integrates_to_the_reference_probabilities(row):
    process = model_of(row)[0] if "family" in row else reference.process_of(row)
    at = {"x0": row["x0"], "t_end": row["args"]["T"]}
    is_cubic, is_price = (
        "**3" in row["params"].get("drift", ""),
        row["x0"] == 100 and "family" in row,
    )
    low = 5.0 if is_price else max(process.domain[0], -3.0 if is_cubic else -12.0)
    top = row["args"]["x"]
    has_atom = process.boundaries[0] == "absorbing"
    total = math.exp(sp.log_density(process, low, **at)) if has_atom else 0.0
    if top > low:
        edges = np.linspace(low, top, 33)
        edges = np.union1d(edges, [x for x in (0, 60, 80) if low < x < top])
        y, w = np.polynomial.legendre.leggauss(40)
        # On the first panel, a high power takes out that of the density at an end.
        powers = np.where(np.arange(len(edges) - 1) == 0, 1 if low else 25, 1)[:, None]
        s, widths = (1 + y) / 2, np.diff(edges)[:, None]
        logs = sp.log_density(process, edges[:-1, None] + widths * s**powers, **at)
        total += (np.exp(logs) * widths * powers * s ** (powers - 1) * w / 2).sum()
    assert total == pytest.approx(row["value"], abs=1e-6 + row["abs_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "x0", "t"),
    [
        (sp.Diffusion(lambda x: np.interp(x, [-1, 0, 2], [2, 0, -1]), np.cosh), 0.0, 0.2),
        (sp.Diffusion(lambda x: -np.sign(x) * np.abs(x) ** 1.5, 1.0), 0.3, 1.0),
        (sp.Diffusion(lambda x: 30 * np.exp(-(((x - 0.3) / 0.1) ** 2)), 1.0), 0.0, 1.0),
        (sp.Diffusion(lambda x: x - x**2 / 100, lambda x: 0.01 * x, domain=POSITIVE), 5.0, 4.0),
        (sp.Jacobi(kappa=0.5, theta=0.3, sigma=1.0), 0.5, 1.0),
        (sp.CEV(mu=0.1, sigma=1.0, beta=-1.0), 1.0, 1.0),
        (sp.Diffusion(0.0, lambda x, t: 1 + np.floor(4 * t) / 4 * x**2 / (1 + x**2)), 0.0, 1.0),
    ],
)
def test_it_agrees_with_exact_samples(process, x0, t):
    """No bin may be 5 deviations out. A right density fails on under 1e-4 of seeds in all."""
    n, (y, w) = 50_000, np.polynomial.legendre.leggauss(12)
    draws = sp.sample(process, x0=x0, times=t, n_paths=n, rng=0)
    edges = np.quantile(draws[draws > process.domain[0]], np.linspace(0.01, 0.99, 21))
    half = np.diff(edges)[:, None] / 2
    logs = sp.log_density(process, edges[:-1, None] + half * (1 + y), x0=x0, t_end=t)
    expected = n * (np.exp(logs) * half) @ w
    assert np.abs((np.histogram(draws, edges)[0] - expected) / np.sqrt(expected)).max() < 5


class Reverting(sp.Process):
    def __init__(self, kappa):
        self.kappa = kappa

    def drift(self, x):
        return -self.kappa * x

    def diffusion(self, x):
        return 1.0


def test_values_for_each_path_broadcast_with_the_data():
    kappa, x = np.array([0.5, 2.0, 0.5]), np.array([[0.1], [-1.0]])
    known = stats.norm(np.exp(-kappa), np.sqrt(-np.expm1(-2 * kappa) / 2 / kappa)).logpdf(x)
    for process in (
        sp.OrnsteinUhlenbeck(kappa=kappa, theta=0.0, sigma=1.0),
        sp.Diffusion(sp.PerPath(lambda x, k: -k * x, k=kappa), 1.0),
        sp.PerPath(Reverting, kappa=kappa),
    ):
        assert_allclose(sp.log_density(process, x, x0=1.0, t_end=1.0), known, rtol=0, atol=1e-6)
        assert sp.log_density(process, np.empty((0, 1)), x0=1.0, t_end=1.0).shape == (0, 3)


CIR = sp.CIR(kappa=1.0, theta=1.0, sigma=1.0)


@pytest.mark.parametrize("process", [CIR, typed(CIR)])
def test_bad_data_is_named_by_its_row(process):
    found = sp.log_density(process, [-1.0, 1.0, np.inf], x0=1.0, t_end=1.0)
    assert np.isneginf(found).tolist() == [True, False, True]
    for change, message in (
        ({"x": [1.0, np.nan]}, r"x\[1\] is nan"),
        ({"x": [1.0, None]}, r"x\[1\] is nan"),
        ({"x0": np.ma.array([1.0, 2.0], mask=[True, False])}, r"x0\[0\] is nan"),
        ({"x0": [1.0, -2.0]}, "x0 is -2.0 in row 1"),
        ({"t0": [0.0, 1.0]}, r"t_end\[1\] is 1.0; pass a time after t0"),
        ({"x0": [1.0] * 3}, r"x has shape \(2,\), x0 has shape \(3,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            sp.log_density(process, **{"x": [1.0, 1.0], "x0": 1.0, "t_end": 1.0} | change)


def test_what_it_cannot_serve_is_refused():
    heston = sp.Heston(mu=0.0, kappa=1.0, theta=0.04, sigma=0.3, rho=-0.5)
    with pytest.raises(TypeError, match="log_density does not take Heston"):
        sp.log_density(heston, 1.0, x0=1.0, t_end=1.0)
    with pytest.raises(ValueError, match="Declare either"):
        sp.log_density(sp.Diffusion(0.1, np.sqrt, domain=POSITIVE), 0.1, x0=0.1, t_end=1.0)
    with pytest.raises(ValueError, match="row 1 cannot be computed to the stated accuracy"):
        sp.log_density(sp.Diffusion(np.sign, 1.0), [0.5, 60.0], x0=0.0, t_end=1.0)
