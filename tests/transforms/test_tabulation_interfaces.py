"""Jumps and kinks in a table: their places, their shares and the cells on both sides."""

import math
import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator

import stochproc as sp
from stochproc.processes.base import Defect
from stochproc.processes.diffusion import Diffusion
from stochproc.transforms import cells
from stochproc.transforms.base import Scope
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.lamperti import chart_for
from stochproc.transforms.tabulation.chart import TableChart
from tests import models
from tests.models import POSITIVE, Formulas
from tests.transforms.test_tabulation import filled, read


def tabulated(process, low, high, start=None, horizon=1.0):
    """Return a chart that is filled in between two states, and its interfaces there."""
    start = (low + high) / 2 if start is None else start
    chart = TableChart(process, scope=Scope((start,), horizon=horizon))
    span = chart.forward([low, high])
    chart.cover(*span)
    return chart, chart.interfaces(*span)


def shares(chart, z):
    edges, rows = chart.model.edges, chart.model.rows
    assert np.isin(z, edges).all()
    return rows[np.searchsorted(edges, z), cells.UPWARD_SHARE]


@pytest.mark.parametrize("c", [0.0, -math.e, 1 + 1e-12, 0.5 - 1e-9, 2 + 5e-15])
@pytest.mark.parametrize(
    ("drift", "diffusion", "share", "below", "above"),
    [
        ("-sign(x - c)", "1", 0.5, 1, -1),
        ("0.8 + c - x if x <= c else -2", "0.5", 0.5, 1.6, -4),
        ("1e-6 * (x >= c)", "1", 0.5, 0, 1e-6),
        ("0.6", "where(x < c, 1.2, 0.5)", 1.2 / 1.7, 0.5, 1.2),
        ("1", "sqrt(1 + abs(x - c))", 0.5, 1.25, 0.75),
        ("0", "1 + 1e-3 * maximum(x - c, 0)", 0.5, 0, -5e-4),
        ("1.0 * (x > c)", "2 + tanh(maximum(x - c, 0) / 50)", 0.5, 0, 0.49),
    ],
)
def test_an_interface_is_an_edge_with_one_sided_cells(drift, diffusion, share, below, above, c):
    process = Formulas(*(f.replace("c", f"({c!r})") for f in (drift, diffusion)))
    chart, z = tabulated(process, -4, 4, start=0.1)
    assert z.tolist() == [chart.forward(c)]
    assert shares(chart, z) == pytest.approx([share], abs=1e-12)
    for side, expected in (("left", below), ("right", above)):
        state, drift, slope = read(chart, z, side)
        assert state == pytest.approx([c], abs=1e-10)
        assert drift == pytest.approx([expected], abs=1e-9)
        assert abs(slope) < 2
    edges, rows = chart.model.edges, chart.model.rows
    near = rows[np.abs(edges[:-1] - z) < 2]
    assert np.abs(near[:, [cells.SLOPE_MIN, cells.SLOPE_MAX]]).max() < 2


@pytest.mark.parametrize("spacing", ["even", "random"])
def test_two_hundred_knots_of_a_local_volatility(spacing):
    rng = np.random.default_rng(0)
    knots = np.linspace(50, 170, 200) if spacing == "even" else np.sort(rng.uniform(50, 170, 200))
    vols = 0.18 + (np.log(knots / 120)) ** 2 / 4
    process = Diffusion(
        drift=lambda x: 0.02 * x, diffusion=lambda x: x * np.interp(x, knots, vols), domain=POSITIVE
    )
    chart, z = tabulated(process, 30, 300, start=100)
    assert np.array_equal(z, chart.forward(knots))
    assert np.all(shares(chart, z) == 0.5)
    slopes = np.concatenate([[0], np.diff(vols) / np.diff(knots), [0]])
    for side, slope in (("left", slopes[:-1]), ("right", slopes[1:])):
        expected = 0.02 / vols - (vols + knots * slope) / 2
        np.testing.assert_allclose(read(chart, z, side)[1], expected, atol=1e-7)
    intercept = vols[:-1] - slopes[1:-1] * knots[:-1]
    lengths = np.diff(np.log(knots / vols)) / intercept
    np.testing.assert_allclose(np.diff(z), lengths, atol=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1, 1e4), (0.01, 1e4), (1e-9, 0)])
def test_faint_kinks_are_found_far_from_the_origin(scale, shift):
    rng = np.random.default_rng(2)
    knots = np.linspace(50, 170, 200) + rng.uniform(-0.2, 0.2, 200)
    variances = (0.2 + 0.003 * rng.normal(size=200)) ** 2
    stock = Diffusion(
        drift=lambda x: x * np.interp(x - 0.3, knots, variances),
        diffusion=lambda x: x * np.sqrt(np.interp(x, knots, variances)),
        domain=POSITIVE,
    )
    process = models.Rescaled(stock, scale, shift)
    chart, z = tabulated(process, process.state(30), process.state(300))
    assert np.array_equal(z, chart.forward(process.state(knots)))


def test_step_functions_with_two_hundred_steps():
    rng = np.random.default_rng(1)
    knots, heights = np.sort(rng.uniform(-2, 2, 200)), rng.uniform(0.5, 2, 201)

    def steps(x):
        return heights[np.searchsorted(knots, x)]

    chart, z = tabulated(Diffusion(drift=steps, diffusion=1.0), -3, 3)
    assert np.array_equal(z, chart.forward(knots))
    np.testing.assert_allclose(read(chart, z)[1], heights[1:], rtol=1e-12)
    chart, z = tabulated(Diffusion(drift=1.0, diffusion=steps), -3, 3)
    assert np.array_equal(z, chart.forward(knots))
    np.testing.assert_allclose(np.diff(z), np.diff(knots) / heights[1:-1], atol=1e-14)
    np.testing.assert_allclose(shares(chart, z), heights[:-1] / (heights[:-1] + heights[1:]))


@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_a_close_pair_is_found(width):
    for process in (
        Formulas(f"1.0 * (x > 0.7) + 1.0 * (x > 0.7 + {width})", "1"),
        Formulas("0", f"interp(x, [0.7, 0.7 + {width}], [1, 2])"),
    ):
        chart, z = tabulated(process, -1, 1)
        assert np.array_equal(z, chart.forward([0.7, 0.7 + width]))


def test_a_pulse_a_thousandth_of_the_range_wide_is_found():
    for at in (0.21, -0.77, 1.93):
        chart, z = tabulated(Formulas(f"5.0 * (abs(x - {at}) < 0.002)", "1"), -2, 2)
        np.testing.assert_allclose(read(chart, z)[0], [at - 0.002, at + 0.002], rtol=1e-13)


def test_interfaces_within_rounding_are_one():
    chart, z = tabulated(Formulas("1.0 * (x > 0.3) + 1.0 * (x > 0.1 + 0.2)", "1"), -1, 1)
    assert z.tolist() == [chart.forward(0.3)] == [chart.forward(0.1 + 0.2)]


@pytest.mark.parametrize(
    ("drift", "diffusion", "words"),
    [
        ("1.0 * (x > 0.7) + 1.0 * (x > 0.7 + 1e-9)", "1", r"0\.7 and x = 0\.700000001, .* closer"),
        ("1.0 * (x > -1e-9) + 1.0 * (x > 1e-9)", "1", "-1e-09 and x = 1e-09, .* closer"),
        ("1.0 * (x > 0.7)", "1 + (x > 0.7 + 1e-9)", r"0\.7 and x = 0\.700000001, .* closer"),
        ("floor(1e5 * x) % 2", "1", r"drift has more than 1,000 jumps .* at x = -?0\.\d+"),
        ("floor(1e9 * x) % 2", "1", r"drift has more than 1,000 jumps .* at x = -?0\.\d+"),
        ("0", "1 + floor(1e5 * x) % 2", r"diffusion has more than 1,000 .* at x = -?\d"),
    ],
)
def test_interfaces_too_close_or_too_many_are_named(drift, diffusion, words):
    with pytest.raises(Defect, match=words):
        tabulated(Formulas(drift, diffusion), -1, 1)


KNOTS = np.linspace(-2, 2, 23) + 0.01


@pytest.mark.parametrize(
    "process",
    [
        models.KinkedDrift(),
        models.Morse(),
        *(Formulas(f"-tanh((x - {c}) / {w})", "1") for c in (0, 0.3) for w in (1e-4, 1e-8, 1e-11)),
        *(Formulas("-x", f"2 + tanh((x - {c}) / {w})") for c in (0, 0.3) for w in (1e-4, 1e-8)),
        Formulas("-x", "2 + tanh((x - 0.3) / 1e-9)"),
        *(Formulas("-x", f"1 + sqrt({w}**2 + (x - 0.3)**2)") for w in (1e-6, 1e-8, 1e-10)),
        Formulas("(x + 1e5) - 1e5", "(2 + sin(x) + 1e4) - 1e4"),
        Diffusion(drift=0.0, diffusion=CubicSpline(KNOTS, 2 + np.sin(3 * KNOTS)).__call__),
        Diffusion(drift=0.0, diffusion=PchipInterpolator(KNOTS, 2 + np.sin(3 * KNOTS)).__call__),
    ],
)
@pytest.mark.one_in(2)
def test_what_is_steep_or_only_bends_is_no_interface(process):
    assert not len(tabulated(process, -1.9, 1.9, start=1.0)[1])


def test_interfaces_do_not_depend_on_how_the_table_grew():
    at_once = TableChart(Formulas("floor(3.1 * x) % 2", "1 + abs(sin(x))"), scope=Scope((0.2,)))
    piecemeal = pickle.loads(pickle.dumps(at_once))
    at_once.grow(-8, 8)
    for z in np.random.default_rng(0).permutation(np.arange(-8, 8)):
        piecemeal.grow(z, z + 1)
    one, other = (
        {key: row for key, row in filled(chart).items() if abs(key[0]) < 7.9}
        for chart in (at_once, piecemeal)
    )
    assert one == other


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e6, 0), (1, 1e4)])
@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("-1", "1"),
        ("400 * (0.3 - x)", "0.05"),
        ("sign(x - 0.5)", "1 + x"),
        ("exp(x)", "2 + sin(x)"),
    ],
)
def test_a_wall_with_any_drift_reflects_with_no_pole(drift, diffusion, scale, shift):
    walled = Formulas(drift, diffusion, (0, 1), ("reflecting", "reflecting"))
    process = models.Rescaled(walled, scale, shift)
    chart = chart_for(process, scope=Scope((process.state(0.0),), horizon=1.0))
    for end, x, inward in zip(chart.ends, (0.0, 1.0), (1, -1), strict=True):
        assert (end.behaviour, end.dimension, end.pole) == (Behaviour.REFLECTING, 1, 0)
        expected = walled.drift(x) / walled.diffusion(x) - walled.diffusion(x + 1e-30j).imag / 2e-30
        assert chart.drift(end.z) == pytest.approx(expected, rel=1e-7)
        assert inward * end.regular[0] == pytest.approx(expected, rel=1e-7)


def test_closed_forms_have_no_interfaces():
    assert not len(chart_for(sp.CIR(kappa=1, theta=1, sigma=1)).interfaces(0, math.inf))


def test_check_process_reports_interfaces_as_no_defect():
    report = sp.check_process(Formulas("-sign(x - 0.3)", "1 + abs(x - 2)"))
    assert "at x = 0.3, 2, which is no defect" in report.checks["interfaces"]
