"""A model is judged only where paths go, and alike in any units."""

import math
import pickle

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from scipy import integrate

import stochproc as sp
from stochproc.processes.diffusion import Diffusion
from stochproc.transforms import cells
from stochproc.transforms.base import Scope
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.lamperti import chart_for
from stochproc.transforms.tabulation.chart import TableChart
from tests import models
from tests.models import POSITIVE, Formulas
from tests.transforms.test_tabulation import filled

CENTURY = 100 * models.EnergyBalance.year


@pytest.mark.parametrize(
    ("process", "scope", "low", "high"),
    [
        (models.Morse(), Scope((1,), upper=2), 0, 2),
        (models.ScalarMorse(), Scope((0,), upper=3), -5, 3),
        (models.LocalVolatility(), Scope((100,), 80, 130, 1), 80, 130),
        (models.LocalVolatility(unit=1e-9), Scope((1e-7,), horizon=1), 5.1e-8, 1.6e-7),
        (models.LocalVolatility(raises=True), Scope((100,), 80, 130, 1), 80, 130),
        (models.LocalVolatility(raises=True), Scope((100,), horizon=1), 50.1, 169.9),
        (models.LocalVolatility(raises=True), None, 50.1, 169.9),
        (models.KinkOnLevel(), Scope((1,), lower=0, horizon=2), 1e-3, 9),
        (models.EnergyBalance(), Scope((289,), horizon=CENTURY), 100, 400),
        (models.SpikingNeuron(), Scope((-60,), upper=0), -90, 0),
        (Formulas("0.1 * x", "0.4 * x"), Scope((1,), horizon=1), 1e-3, 50),
        (Formulas("2 - x", "sqrt(x - 1)"), Scope((2,), horizon=1), 1.01, 9),
        (Formulas("-x", "exp(x - 1e4)"), Scope((1e4,), horizon=1), 1e4 - 3, 1e4 + 3),
        (Formulas("1", "2 + sin(x)", POSITIVE), Scope((1e6,), horizon=1), 1e6 - 9, 1e6 + 9),
        (Formulas("1", "1e-9 + exp(-(x - 40)**2)", POSITIVE), Scope((40,), horizon=1), 38, 42),
        (Formulas("arcsin(x - 1e4)", "1"), Scope((1e4,), horizon=1), 1e4 - 0.9, 1e4 + 0.9),
    ],
)
def test_what_no_path_meets_does_not_matter(process, scope, low, high):
    chart = pickle.loads(pickle.dumps(chart_for(process, scope=scope)))
    x, step = np.linspace(low, high, 41), 2.0 ** math.floor(math.log2((high - low) * 1e-6))
    z = chart.forward(x)
    chart.cover(z[0], z[-1])
    assert not len(chart.interfaces(z[0], z[-1]))
    length = integrate.quad(lambda y: 1 / process.diffusion(y), low, high, epsabs=0, limit=200)[0]
    assert z[-1] - z[0] == pytest.approx(length, rel=1e-7)
    np.testing.assert_allclose(chart.inverse(z), x, rtol=1e-11, atol=1e-11 * (high - low))
    expected = [
        process.drift(y) / process.diffusion(y)
        - (process.diffusion(y + step) - process.diffusion(y - step)) / (4 * step)
        for y in x
    ]
    np.testing.assert_allclose(chart.drift(z), expected, rtol=1e-7, atol=1e-7 / length)


def test_nothing_is_sampled_beyond_a_level():
    seen = []

    def watched(x):
        seen.extend(np.ravel(x))
        return 1 + x * x

    chart = chart_for(Diffusion(drift=watched, diffusion=watched), None, Scope((3,), 2, 5))
    chart.cover(-1e3, 1e3)
    assert min(seen) >= 2 and max(seen) <= 5
    assert chart.inverse(chart.forward([2, 5])).tolist() == pytest.approx([2, 5], rel=1e-14)
    assert chart.forward(1.9) < chart.forward(2) and chart.forward(5) < chart.forward(5.1)


def refuses(x):
    assert np.all(x < 3), "too high"
    return 1.0


@pytest.mark.parametrize(
    ("process", "place", "words"),
    [
        (Formulas("sqrt(3 - x)", "1"), 3, r"drift\(3(\.0+\d)?\) is nan"),
        (Formulas("1 if x < 3 else None", "1"), 3, r"drift\(3\) is None"),
        (Diffusion(drift=refuses, diffusion=1.0), 3, r"drift\(3\) raises AssertionError"),
        (Diffusion(drift=0.0, diffusion=refuses), 3, r"diffusion\(3\) raises AssertionError"),
        (Formulas("1", "sqrt(3 - x)"), 3, r"diffusion\(3\) is 0\.0.*a domain that ends"),
        (Formulas("1 / (x - 3.1)", "1"), 3.1, r"drift\(3\.1\) is inf"),
        (Formulas("cbrt(x - 3.1)", "1"), 3.1, r"cusp at x = 3\.1,"),
        (Formulas("1 / (1 + math.exp(100 * x))", "1"), 7.0978271289, "overflows"),
        (Formulas("x**2", "1"), 2e3, "explodes.*upper end.*upper=level"),
        (models.SpikingNeuron(), -32, "explodes"),
        (models.Rescaled(Formulas("exp(x)", "1"), shift=1e4), 1e4 + 7, "explodes"),
    ],
)
def test_a_defect_is_marked_and_raised_only_on_arrival(process, place, words):
    start = min(place - 30, 0) if words == "explodes" and place < 0 else 0
    start += getattr(process, "shift", 0)
    chart = chart_for(process, scope=Scope((start,), horizon=1.0))
    z = chart.forward(start)
    chart.grow(z, z + 5000)
    edges, rows = chart.model.edges, chart.model.rows
    edge = edges[:-1][(rows[:, cells.KIND] == cells.FAULTY) & (edges[:-1] > z)][0]
    below = np.nextafter(edge, -np.inf)
    chart.cover(z, below)
    slack = abs(place - start) if "explodes" in words else 1e-8
    assert chart.inverse(below) == pytest.approx(place, abs=slack)
    with pytest.raises(ValueError, match=words):
        chart.cover(edge, edge)


@pytest.mark.parametrize(("scale", "shift", "place"), [(1, 0, -1.0), (1e-9, 0, 0.0), (1, 1e4, 0.3)])
@pytest.mark.parametrize(
    ("drift", "diffusion"), [("1 / y", "1"), ("log(abs(y))", "1"), ("1", "abs(y)"), ("1", "y**-2")]
)
def test_no_table_leads_across_a_pole_or_a_zero(drift, diffusion, scale, shift, place):
    formulas = (f.replace("y", f"(x - {place})") for f in (drift, diffusion))
    process = models.Rescaled(Formulas(*formulas), scale, shift)
    chart = chart_for(process, None, Scope((process.state(0.7),), horizon=1.0))
    with pytest.raises(ValueError, match=r"finite|> 0|cusp|outside the domain"):
        chart.cover(*chart.forward(process.state(np.array([-2, 0.7]))))


def test_an_undeclared_end_at_zero_matters_only_if_it_can_be_reached():
    scope = Scope((1.0,), horizon=1.0)
    assert chart_for(Formulas("1 - x", "sqrt(x)"), None, scope).ends[0].problem == ""
    end = chart_for(Formulas("0.1 - x", "sqrt(x)"), None, scope).ends[0]
    assert (end.x, end.behaviour) == (0, Behaviour.UNDECIDED)
    assert "a domain that ends at that zero" in end.problem


@pytest.mark.parametrize("levels", [(1e-300, 1 - 1e-16), (1e-40, 0.7), (-1.0, 1e300)])
def test_a_level_may_be_all_but_on_an_end(levels):
    with np.errstate(all="raise"):
        chart = chart_for(models.BareJacobi(), None, Scope((1e-300, 0.5), *levels))
    x = np.clip(levels, 0, 1)
    angle = 2 * np.arctan2(np.sqrt(x), np.sqrt(1 - x))
    assert np.diff(chart.forward(x)) == pytest.approx(np.diff(angle) / 0.8, rel=1e-12)


def test_math_and_numpy_get_the_same_verdict():
    for exp in (math.exp, np.exp):
        assert sp.check_process(models.ScalarMorse(exp)).ends == ("never reached",) * 2


def test_check_process_says_where_each_defect_lies():
    process = Formulas("cbrt(x - 2) + 1 / (x + 4)", "sqrt(9 - x)")
    with pytest.raises(ValueError, match=r"(?s)cusp at x = 2,.*drift\(-4\).*diffusion\(9\)"):
        sp.check_process(process)


@pytest.mark.parametrize(
    "process",
    [
        models.BareCIR(),
        models.BareJacobi(),
        models.LocalVolatility(unit=0.01),
        models.SpikedDrift(),
    ],
)
def test_cells_do_not_depend_on_the_starts(process):
    tables = []
    for starts in ((0.3,), (0.011, 0.3, 0.97), (0.77,)):
        chart = TableChart(process, scope=Scope(starts, horizon=1.0))
        low, high = chart.forward([0.001, 0.999])
        chart.cover(low, high)
        tables.append({k: row for k, row in filled(chart).items() if k[1] > low and k[0] < high})
    assert tables[0] == tables[1] == tables[2]


def test_the_map_does_not_depend_on_the_drift():
    x, scope = np.linspace(1.1, 9, 50), Scope((2.0,), horizon=1.0)
    one, other = (
        chart_for(Formulas(drift, "sqrt(x - 1) + abs(x - 3)"), None, scope).forward(x)
        for drift in ("0", "sign(x - 2.5) + log(x - 1.5)")
    )
    assert np.array_equal(one, other)


def test_nearby_starts_share_a_chart():
    process = models.DoubleWell()
    first, second = (chart_for(process, None, Scope((x,), horizon=1.0)) for x in (0.5, 0.501))
    assert first is second


@hypothesis.settings(max_examples=15, derandomize=True, deadline=None, database=None)
@hypothesis.given(
    units=strategies.sampled_from([(1e-9, 0), (1e6, 0), (1, 1e4), (1e-9, 1e-5), (1e6, -1e10)]),
    places=strategies.permutations([-1.3, -0.6, 0.4, 1.1]),
    jitter=strategies.floats(0, 0.2),
    domain=strategies.sampled_from([(-math.inf, math.inf), (-3, math.inf), (-3, 3)]),
    horizon=strategies.sampled_from([0.5, 30, math.inf]),
)
def test_the_table_does_not_depend_on_units_or_origin(units, places, jitter, domain, horizon):
    kink, jump, step, spike = np.add(places, jitter).tolist()
    process = models.Rescaled(
        Formulas(
            f"maximum(0, 1 - ((x - {spike}) / 0.005)**2)**2 - x - (x > {jump})",
            f"1 + abs(x - {kink}) / 2 + (x > {step})",
            domain,
            tuple("reflecting" if math.isfinite(end) else None for end in domain),
        ),
        *units,
    )
    upper = process.state(2.5) if math.isinf(horizon) else math.inf
    chart = chart_for(process, None, Scope((process.state(0.1),), upper=upper, horizon=horizon))
    y = np.append(np.linspace(-2, 2, 50) + 1e-4, spike + np.linspace(-0.006, 0.006, 9))
    z = chart.forward(process.state(y))
    chart.cover(z.min(), z.max())
    found = chart.interfaces(z.min(), z.max())
    assert np.array_equal(found, chart.forward(process.state(np.sort([kink, jump, step]))))
    base = process.process
    expected = base.drift(y) / base.diffusion(y) - np.sign(y - kink) / 4
    np.testing.assert_allclose(chart.drift(z), expected, atol=1e-8)
    np.testing.assert_allclose((chart.inverse(z) - units[1]) / units[0], y, atol=1e-10)
