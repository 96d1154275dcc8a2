"""The numerical Lamperti transform, against closed forms and quadrature."""

import concurrent.futures
import itertools
import math
import pickle

import numpy as np
import pytest
from numpy.polynomial import polynomial
from scipy import integrate, special
from scipy.interpolate import CubicSpline

from stochproc.processes.base import Defect, Process
from stochproc.transforms import cells
from stochproc.transforms.base import Transform
from stochproc.transforms.tabulation.chart import TableChart
from tests import models
from tests.models import POSITIVE, Formulas


def read(chart, z, side="right"):
    """Return the state, the drift and its slope at `z`, as the table's format defines them."""
    chart.cover(z.min(), z.max())
    edges, rows = chart.model.edges, chart.model.rows
    row = rows[np.searchsorted(edges, z, side) - 1].T
    assert np.all(row[cells.KIND] > cells.MISSING)
    gap = z - row[cells.ORIGIN]
    t, pole = gap * row[cells.SCALE], row[cells.POLE]
    gap = np.where(row[cells.KIND] == cells.ZONE, gap, 1)
    drift, state = (row[first : first + cells.N_TERMS] for first in (cells.DRIFT, cells.STATE))
    slope = polynomial.polyval(t, polynomial.polyder(drift), tensor=False) * row[cells.SCALE]
    return (
        row[cells.OFFSET] + t ** row[cells.POWER] * polynomial.polyval(t, state, tensor=False),
        pole / gap + polynomial.polyval(t, drift, tensor=False),
        slope - pole / gap / gap,
    )


def assert_matches(chart, x, z, drift, slope, *, state_scale=0.0):
    """Compare with a closed form, whose z may be shifted."""
    own_z = chart.forward(x)
    middle = len(x) // 2
    np.testing.assert_allclose(own_z - own_z[middle], z - z[middle], rtol=1e-12, atol=1e-11)
    own_x, own_drift, own_slope = read(chart, own_z)
    np.testing.assert_allclose(own_x, x, rtol=2e-12, atol=2e-12 * state_scale)
    np.testing.assert_allclose(own_drift, drift, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(own_slope, slope, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dimension", [0.08, 1, 1.5, 2, 3, 40, 500])
def test_cir_matches_its_closed_form(dimension, size):
    kappa, sigma = 0.75, 0.9 * math.sqrt(size)
    chart = TableChart(models.BareCIR(kappa, dimension * sigma**2 / (4 * kappa), sigma))
    x = size * np.geomspace(1e-200, 1e4, 500)
    z, pole = 2 * np.sqrt(x) / sigma, (dimension - 1) / 2
    np.testing.assert_allclose(chart.forward(x), z, rtol=1e-13)
    assert_matches(chart, x, z, pole / z - kappa * z / 2, -pole / z**2 - kappa / 2)
    end = chart.ends[0]
    assert (end.z, end.dimension, end.is_bessel_like) == (0, dimension, True)
    assert end.regular == (0, pytest.approx(-kappa / 2, rel=1e-12))
    assert end.zone > 10


@pytest.mark.parametrize("sigma", [0.01, 0.3, 5.0])
def test_gbm_matches_its_closed_form_over_two_hundred_decades(sigma):
    x = np.geomspace(1e-100, 1e100, 2001)
    chart = TableChart(models.BareGBM(0.05, sigma))
    np.testing.assert_allclose(chart.forward(x), np.log(x) / sigma, rtol=2e-15, atol=1e-13)
    assert_matches(chart, x, np.log(x) / sigma, 0.05 / sigma - sigma / 2, 0)


@pytest.mark.parametrize(("theta", "sigma"), [(0.3, 1.0), (1e-6, 1e-6), (1e6, 1e6)])
def test_ou_matches_its_closed_form(theta, sigma):
    x = theta + sigma * np.linspace(-30, 30, 601)
    chart = TableChart(models.BareOU(2.0, theta, sigma))
    assert_matches(chart, x, x / sigma, 2 * (theta - x) / sigma, -2, state_scale=sigma)


def test_a_narrow_well_far_from_zero_loses_only_the_digits_that_x_lacks():
    chart = TableChart(Formulas("(x - 1e6) - (x - 1e6)**3", "1"))
    y = np.arange(-24, 25) / 8
    state, drift, slope = read(chart, chart.forward(1e6 + y))
    np.testing.assert_allclose(state, 1e6 + y, rtol=1e-15)
    np.testing.assert_allclose(drift, y - y**3, atol=1e-7)
    np.testing.assert_allclose(slope, 1 - 3 * y**2, atol=1e-6)


@pytest.mark.parametrize(("kappa", "theta", "sigma"), [(2, 0.4, 0.8), (0.3, 0.37, 1.13), (0, 0, 1)])
def test_jacobi_matches_its_closed_form_at_both_ends(kappa, theta, sigma):
    chart = TableChart(models.BareJacobi(kappa, theta, sigma))
    x = np.concatenate([np.geomspace(1e-30, 0.5, 300), 1 - np.geomspace(0.5, 1e-6, 300)])
    angle = 2 * np.arctan2(np.sqrt(x), np.sqrt(1 - x))
    odd, even = kappa / sigma - sigma / 2, kappa * (2 * theta - 1) / sigma
    drift = (even + odd * np.cos(angle)) / np.sin(angle)
    slope = -sigma * (odd + even * np.cos(angle)) / np.sin(angle) ** 2
    assert_matches(chart, x, angle / sigma, drift, slope)
    assert chart.ends[1].z == pytest.approx(math.pi / sigma, rel=1e-13)
    for end, gap in zip(chart.ends, (theta, 1 - theta), strict=True):
        assert end.dimension == pytest.approx(4 * kappa * gap / sigma**2, rel=1e-12, abs=0)
        assert end.is_bessel_like and end.regular[0] == 0
        assert end.zone > math.pi / sigma / 4


@pytest.mark.parametrize("beta", [-1, 0.3, 1 / math.pi, 0.9, 1.1, 1.5, math.e])
def test_cev_matches_its_closed_form(beta):
    chart = TableChart(models.BareCEV(0.05, 0.3, beta))
    x = np.geomspace(1e-9, 1e9, 301)
    z, pole = x ** (1 - beta) / (0.3 * (1 - beta)), -beta / (2 * (1 - beta))
    np.testing.assert_allclose(chart.forward(x), z, rtol=1e-12)
    growth = 0.05 * (1 - beta)
    assert_matches(chart, x, z, pole / z + growth * z, growth - pole / z**2)
    power = chart.model.rows[0 if beta < 1 else -1, cells.POWER]
    assert power == pytest.approx(1 / (1 - beta), rel=1e-14)


SMOOTH = [
    (models.DoubleWell(), -4, 4),
    (models.Logistic(), 1e-6, 50),
    (models.CKLS(gamma=0.3), 1e-6, 5),
    (models.CKLS(gamma=0.75), 1e-6, 5),
    (models.CKLS(gamma=1.3), 1e-4, 500),
    (models.AitSahalia(), 1e-3, 50),
    (models.Gompertz(), 1e-6, 50),
    (models.BlackKarasinski(), 1e-6, 50),
    (models.TiltedCosine(), -200, 200),
    (models.QuadraticNeuron(), -10, 10),
    (models.SpikedDrift(), 0.6, 0.8),
    (models.WrightFisher(3.0), 1e-6, 0.999),
    (Formulas("-x", "1 + x**2"), -50, 50),
    (Formulas("-x", "exp(x)"), -10, 10),
    (Formulas("-x", "2 + sin(x)"), -100, 100),
    (Formulas("1 - x", "sqrt(x) + x", POSITIVE), 1e-6, 50),
    (Formulas("-1 - x", "sqrt(x**2 - x)", (-math.inf, 0)), -50, -1e-3),
    (Formulas("0.5 - x", "x * (1 - x)", (0, 1)), 1e-3, 0.999),
    (Formulas("-x", "sqrt(0.09 - x**2)", (-0.3, 0.3)), -0.299, 0.299),
]


@pytest.mark.parametrize(("process", "low", "high"), SMOOTH, ids=repr)
@pytest.mark.one_in(2)
def test_agrees_with_quadrature_and_complex_step_derivatives(process, low, high):
    chart = TableChart(process)
    assert not chart.defects()
    x = np.geomspace(low, high, 97) if low * high > 0 else np.linspace(low, high, 97)
    z = chart.forward(x)
    lengths = [
        integrate.quad(lambda y: 1 / process.diffusion(y), a, b, epsabs=0, epsrel=1e-13)[0]
        for a, b in itertools.pairwise(x)
    ]
    assert np.all(np.abs(np.diff(z) - lengths) <= 1e-12 * np.array(lengths) + 1e-15 * abs(z[1:]))
    state, drift, _ = read(chart, z)
    np.testing.assert_allclose(state, x, rtol=3e-12, atol=1e-12 * (low * high < 0))
    rise = np.imag(process.diffusion(x + 1e-30j)) / 1e-30
    expected = process.drift(x) / process.diffusion(x) - rise / 2
    np.testing.assert_allclose(drift, expected, rtol=1e-10, atol=1e-10)

    edges = chart.model.edges
    edges = edges[(z[0] < edges) & (edges < z[-1])]
    if len(edges):
        from_below, from_above = read(chart, edges, "left"), read(chart, edges, "right")
        np.testing.assert_allclose(from_below[1], from_above[1], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("centre", [0.71, -3.337, 9.9039, 15.503])
def test_a_spike_that_is_zero_outside_a_width_of_one_hundredth_is_found(centre):
    process = Formulas(f"maximum(0, 1 - ((x - {centre}) / 0.005)**2)**2 - x", "1")
    x = centre + np.linspace(-0.01, 0.01, 41)
    chart = TableChart(process)
    np.testing.assert_allclose(read(chart, chart.forward(x))[1], process.drift(x), atol=1e-8)


@pytest.mark.parametrize("kink", [0.0, 0.3, -2.718, 1e3 + 0.1])
def test_a_kink_in_the_drift_leaves_it_continuous_with_a_clean_slope(kink):
    process = models.KinkedDrift(kink)
    chart = TableChart(process)
    assert not chart.defects()
    gaps = np.geomspace(1e-6, 3, 200)
    x = kink + np.concatenate([-gaps, gaps])
    _, drift, slope = read(chart, chart.forward(x))
    np.testing.assert_allclose(drift, process.drift(x), atol=1e-11)
    np.testing.assert_allclose(slope, np.where(x < kink, -1, -3), rtol=1e-8 * (1 + abs(kink)))
    edges, rows = chart.model.edges, chart.model.rows
    near = np.flatnonzero(np.abs(edges - chart.forward(kink)) < 1)
    assert len(near) < 60
    assert np.all(rows[near, cells.SLOPE_MAX] < -1 + 1e-4)
    jumps = read(chart, edges[near], "left")[1] - read(chart, edges[near], "right")[1]
    assert np.abs(jumps).max() < 1e-11


class SplineDiffusion(Process):
    def __init__(self):
        knots = np.linspace(0.1, 2.9, 9)
        self.spline = CubicSpline(knots, 1 + 0.3 * np.sin(3 * knots))
        self.domain, self.boundaries = (0.0, 3.0), ("absorbing", "absorbing")

    def drift(self, x):
        return special.erf(1 - x)

    def diffusion(self, x):
        return self.spline(x)


def test_splines_serve_as_drift_and_as_diffusion():
    process, x = models.SplineDrift(), np.linspace(-5, 5, 2001)
    chart = TableChart(process)
    _, drift, slope = read(chart, chart.forward(x))
    np.testing.assert_allclose(drift, process.drift(x) / 0.8, atol=1e-10)
    errors = np.abs(slope - process.spline(np.clip(x, -3, 3), 1))
    assert np.quantile(errors, 0.99) < 1e-9 and errors.max() < 1e-6  # worst beside a knot

    process, x = SplineDiffusion(), np.linspace(0.001, 2.999, 2999)
    chart = TableChart(process)
    assert not chart.defects()
    expected = process.drift(x) / process.spline(x) - process.spline(x, 1) / 2
    error = np.abs(read(chart, chart.forward(x))[1] - expected)
    assert np.median(error) < 1e-12
    assert error.max() < 1e-9
    edges = chart.model.edges[1:-1]
    assert np.abs(read(chart, edges, "left")[1] - read(chart, edges, "right")[1]).max() < 1e-11


def test_scalar_code_gives_the_same_table_as_array_code():
    arrays = Formulas("-where(x > 0.5, 0.5 + sinh(x - 0.5), x)", "1 + 0.5 * exp(-x * x)")
    z = np.linspace(-6, 6, 501)
    found, expected = read(TableChart(models.ScalarOnly()), z), read(TableChart(arrays), z)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-11, atol=1e-11)


def test_a_function_that_reduces_an_array_is_not_taken_for_a_constant():
    chart = TableChart(Formulas("-sum([x, x])", "1"))
    z = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(read(chart, z)[1], -2 * z, atol=1e-12)


def filled(chart):
    edges, rows = chart.model.edges, chart.model.rows
    assert np.all(np.diff(edges) > 0) and len(edges) == len(rows) + 1
    assert (edges[0], edges[-1]) == (chart.ends[0].z, chart.ends[1].z)
    assert edges.flags.c_contiguous and rows.flags.c_contiguous
    return {
        (edges[i], edges[i + 1]): rows[i].tobytes() for i in np.flatnonzero(rows[:, cells.KIND])
    }


@pytest.mark.parametrize("process", [models.TiltedCosine(), models.Gompertz(sigma=1.0)], ids=repr)
def test_cells_do_not_depend_on_how_the_table_grew(process):
    at_once = TableChart(process)
    piecemeal = pickle.loads(pickle.dumps(at_once))
    snapshot, before = at_once.model, filled(at_once)
    at_once.cover(-600, 600)
    assert snapshot is not at_once.model and before.items() < filled(at_once).items()
    starts = np.random.default_rng(0).permutation(np.arange(-600, 600, 25))
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        list(pool.map(piecemeal.cover, starts, starts + 25))
    one, other = (
        {key: row for key, row in filled(chart).items() if abs(key[0]) < 590}
        for chart in (at_once, piecemeal)
    )
    assert one == other


def test_a_fast_drift_far_away_is_tabulated_only_where_it_is_needed():
    process = models.TiltedCosine()
    chart = TableChart(process)
    x = 1e6 + np.linspace(0, 10, 50)
    drift = read(chart, chart.forward(x))[1]
    np.testing.assert_allclose(drift, process.drift(x) / process.sigma, atol=1e-8)
    assert len(filled(chart)) < 2000


def test_forward_treats_each_state_alone_and_takes_the_ends():
    chart = TableChart(models.BareJacobi())
    x = np.array([[0, 1e-300, 0.01], [0.5, 1 - 1e-16, 1]])
    z = chart.forward(x)
    assert z.ravel().tolist() == [chart.forward(state) for state in x.flat]
    assert (z[0, 0], z[1, 2]) == (0, chart.ends[1].z)
    assert TableChart(models.BareGBM()).forward([0, math.inf]).tolist() == [-math.inf, math.inf]
    with pytest.raises(ValueError, match=r"x holds 1\.5, outside the domain"):
        chart.forward([0.5, 1.5])


def test_a_changed_process_is_noticed():
    process = models.ScalarOnly(pull=1)
    chart = TableChart(process)
    assert chart.is_current()
    for name, value in [("pull", 2), ("domain", (0, 1)), ("boundaries", ("absorbing", None))]:
        old = getattr(process, name)
        setattr(process, name, value)
        assert not chart.is_current()
        setattr(process, name, old)
        assert chart.is_current()


class CIRTransform(Transform):
    """For ``BareCIR()``, shifted by 5, with `errors` to multiply its three methods by."""

    def __init__(self, errors=(1, 1, 1)):
        self.errors = errors

    def forward(self, x):
        return 5 + 2 * math.sqrt(x) * self.errors[0]

    def inverse(self, z):
        return ((z - 5) / 2) ** 2 * self.errors[1]

    def drift(self, z):
        return 1 / (z - 5) - 0.375 * (z - 5) * self.errors[2]


class LogisticTransform(Transform):
    def forward(self, x):
        return np.log(x) / 0.4 - 3

    def inverse(self, z):
        return np.exp(0.4 * (z + 3))

    def drift(self, z):
        return (1 - self.inverse(z)) / 0.4 - 0.2


def test_a_supplied_transform_gives_the_same_table():
    for process, transform in [
        (models.BareCIR(), CIRTransform()),
        (models.Logistic(), LogisticTransform()),
    ]:
        chart = pickle.loads(pickle.dumps(TableChart(process, transform)))
        z = chart.forward(np.geomspace(1e-12, 1e12, 200))
        np.testing.assert_allclose(read(chart, z)[:2], read(TableChart(process), z)[:2], rtol=1e-10)


@pytest.mark.parametrize(("index", "method"), list(enumerate(["forward", "inverse", "drift"])))
def test_a_supplied_transform_that_is_slightly_wrong_is_refused(index, method):
    with pytest.raises(Defect, match=rf"CIRTransform\.{method}\([\d.]+\) is") as caught:
        TableChart(models.BareCIR(), CIRTransform(1 + 1e-5 * np.eye(3)[index]))
    assert caught.value.check == "transform"
