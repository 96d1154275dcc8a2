"""What the chart refuses, and what it must not."""

import math
import pickle

import pytest

from stochproc.processes.base import Defect
from stochproc.transforms.tabulation.chart import TableChart
from stochproc.transforms.tabulation.table import Table
from tests import models
from tests.models import POSITIVE, Formulas


@pytest.mark.parametrize(
    ("drift", "diffusion", "check", "words"),
    [
        ("-x", "0.4 * x", "positive diffusion", r"diffusion\(0\) is 0\.0.*a domain"),
        ("-x", "-0.2", "positive diffusion", r"is -0\.2"),
        ("-x", "5 - x", "positive diffusion", r"diffusion\(5\)"),
        ("-x", "abs(x - 0.3)", "positive diffusion", r"diffusion\(0\.3\)"),
        ("-x", "(x - 0.3)**2", "positive diffusion", r"diffusion\(0\.3\)"),
        ("-x", "(x**3 - 2)**2", "positive diffusion", r"falls to 0 at x = 1\.2599"),
        ("-x", "1 + sqrt(abs(x - 2.3))", "bounded slope", r"diffusion has a cusp at x = 2\.3,"),
        ("-cbrt(x)", "1", "bounded slope", "cusp at x = 0,"),
        ("cbrt(x - 2)", "1", "bounded slope", "cusp at x = 2,"),
        ("sqrt(abs(x))", "1", "bounded slope", "cusp at x = 0,"),
        ("abs(x - 0.3)**0.9", "1", "bounded slope", r"cusp at x = 0\.3,"),
        ("tan(x)", "1", "finite", r"without bound at x = -?1\.570796"),
        ("math.log(x + 5)", "1", "finite", r"drift\(-5\) raises ValueError"),
        ("where(abs(x - 7) < 0.005, nan, -x)", "1", "finite", r"drift\(6\.995\d*\) is nan"),
    ],
)
def test_a_defect_is_found_with_its_place_and_cause(drift, diffusion, check, words):
    with pytest.raises(Defect, match=words) as caught:
        raise TableChart(Formulas(drift, diffusion)).defects()[0]
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.check, str(copy)) == (check, str(caught.value))


def test_a_zone_hides_no_defect():
    (defect,) = TableChart(Formulas("log(x - 0.1)", "sqrt(x)", POSITIVE)).defects()[:1]
    assert defect.check == "finite"


@pytest.mark.parametrize(
    ("drift", "diffusion"), [("1 - x + (x > 1e-4)", "sqrt(x)"), ("1 - x", "sqrt(maximum(x, 1e-4))")]
)
def test_a_zone_hides_no_interface(drift, diffusion):
    chart = TableChart(Formulas(drift, diffusion, POSITIVE))
    chart.cover(0, 1)
    assert chart.interfaces(0, 1).tolist() == [chart.forward(1e-4)]


@pytest.mark.parametrize(
    "process",
    [
        Formulas("1 - math.exp(x)", "1"),
        Formulas("exp(x) / (1 + exp(x)) - x", "1 + exp(x) / (1 + exp(x))"),
        Formulas("-x", "math.exp(-x * x)"),
        Formulas("-x", "sqrt(x * x)", POSITIVE),
        Formulas("1 - exp(-x) - x**2", "x", POSITIVE),
        Formulas("-tanh((x - 0.3) / 1e-6)", "1"),
        Formulas("-x", "1 + sqrt(1e-12 + x**2)"),
        Formulas("-x", "1 + 0.1 * x * abs(x) / (1 + x**2)"),
    ],
    ids=repr,
)
def test_overflow_rounding_and_steep_but_smooth_features_are_not_defects(process):
    chart = TableChart(process)
    assert not chart.defects()
    chart.cover(*chart.forward([0.01, 2.0]))


@pytest.mark.parametrize("formulas", [("-x", "1.0 * (x < 3)"), ("where(x < 3, -x, nan)", "1")])
def test_a_defect_matters_only_within_the_range_asked_for(formulas):
    chart = TableChart(Formulas(*formulas))
    for _ in range(2):
        assert not chart.defects(-math.inf, 2.999)
        chart.cover(-1e12, 2.999)
        assert "(3) is" in str(chart.defects(-math.inf, 3.5)[0])
        with pytest.raises(Defect, match=r"\(3\) is"):
            chart.cover(2.0, 3.5)


def test_a_defect_beyond_the_search_is_found_when_a_path_nears_it():
    chart = TableChart(Formulas("sqrt(1e10 - x)", "1"))
    assert not chart.defects()
    with pytest.raises(Defect, match=r"drift\(1\d{10}\S*\) is nan"):
        chart.cover(0, 2e10)


@pytest.mark.parametrize(("process", "z"), [(models.Gompertz(), -1e4), (models.BareGBM(), 1e4)])
def test_a_state_that_doubles_cannot_hold_is_refused(process, z):
    with pytest.raises(Defect, match="cannot be followed as far as x = ") as caught:
        TableChart(process).cover(z, z)
    assert caught.value.check == "resolution"


def test_the_limit_on_cells_does_not_depend_on_history(monkeypatch):
    monkeypatch.setattr(Table, "most_cells", 400)
    fresh, grown = TableChart(models.TiltedCosine()), TableChart(models.TiltedCosine())
    for start in range(1000, 2000, 100):
        grown.cover(start, start + 100)
    for chart in (fresh, grown):
        with pytest.raises(Defect, match="needs more than 400 cells"):
            chart.cover(1000, 2000)


class TimeDependent(models.ScalarOnly):
    def drift(self, t, x):
        return -t * x


class ConstantAttribute(models.ScalarOnly):
    diffusion = 0.3


@pytest.mark.parametrize(
    ("process", "check", "words"),
    [
        (TimeDependent(), "signature", r"drift takes \(t, x\).*def drift\(self, x\)"),
        (ConstantAttribute(), "signature", r"diffusion is 0\.3.*def diffusion\(self, x\)"),
        (Formulas("0", "1", (1, 0)), "domain", r"domain is \(1, 0\)"),
        (Formulas("0", "1", (0, None)), "domain", r"domain is \(0, None\)"),
        (Formulas("0", "1", (0, math.nan)), "domain", r"domain is \(0, nan\)"),
        (Formulas("0", "1", POSITIVE, "reflecting"), "boundaries", "give a pair"),
        (Formulas("0", "1", POSITIVE, ("reflect", None)), "boundaries", "'reflect'"),
    ],
)
def test_a_malformed_class_is_refused(process, check, words):
    with pytest.raises(Defect, match=words) as caught:
        TableChart(process)
    assert caught.value.check == check


def test_a_missing_return_is_named():
    with pytest.raises(TypeError, match=r"Formulas\.drift returns None"):
        TableChart(Formulas("None", "1"))
