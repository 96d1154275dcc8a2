"""How the chart classifies ends. The expected values are worked out from Feller's tests."""

import math

import numpy as np
import pytest

from stochproc.processes.base import Defect
from stochproc.transforms import cells
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.tabulation.chart import TableChart
from tests import models
from tests.models import POSITIVE, Formulas

REFLECT = ("reflecting", None)
UNREACHED, ABSORBING, REFLECTING, UNDECIDED, UNSUPPORTED = Behaviour


@pytest.mark.parametrize(
    ("process", "side", "behaviour", "dimension", "is_bessel_like"),
    [
        (models.BareCIR(1, 0.02, 1), 0, REFLECTING, 0.08, True),
        (models.BareCIR(1, 0.02, 1, (None, None)), 0, UNDECIDED, 0.08, True),
        (models.BareCIR(0.1, 0.1, 0.2), 0, REFLECTING, 1, True),
        (models.BareCIR(0.1, 0.2, math.sqrt(0.04)), 0, UNREACHED, 2, True),
        (models.BareCIR(0, 1, 0.2), 0, ABSORBING, 0, True),
        (models.WrightFisher(3.0), 1, ABSORBING, 0, True),
        (models.BareCEV(beta=0.75), 0, ABSORBING, -2, True),
        (models.BareCEV(beta=1.5), 1, UNREACHED, 4, True),
        (models.AitSahalia(), 1, UNREACHED, 29, True),
        (models.CKLS(gamma=0.3), 0, UNDECIDED, 4 / 7, False),
        (models.CKLS(gamma=0.3, boundaries=REFLECT), 0, UNSUPPORTED, 4 / 7, False),
        (
            Formulas("0.1 * (3 - x)", "sqrt(x - 2)", (2, math.inf), REFLECT),
            0,
            REFLECTING,
            0.4,
            True,
        ),
        (Formulas("0.5 - x", "sqrt(50 - 50 * exp(-x / 50))", POSITIVE), 0, UNREACHED, 2, True),
        (Formulas("1 - x", "sqrt(x) + x", POSITIVE), 0, UNREACHED, 4, False),
        (Formulas("-x", "sqrt(0.09 - x**2)", (-0.3, 0.3)), 1, UNREACHED, 2, True),
        (Formulas("-tan(x)", "1", (-math.pi / 2, math.pi / 2)), 1, UNREACHED, 3, True),
        (Formulas("-x", "1 + x**2"), 0, UNREACHED, 3, True),
        (Formulas("0", "exp(x)"), 1, UNREACHED, 2, False),
        (Formulas("2 * x**2", "x**1.5", POSITIVE), 1, UNSUPPORTED, -4, True),
    ],
    ids=repr,
)
def test_an_end_at_a_finite_z(process, side, behaviour, dimension, is_bessel_like):
    chart = TableChart(process)
    end, row = chart.ends[side], chart.model.rows[-side]
    assert (end.behaviour, end.is_bessel_like) == (behaviour, is_bessel_like)
    slack = 0 if dimension in (0, 1, 2) else 1e-11
    assert end.dimension == pytest.approx(dimension, rel=slack, abs=0)
    assert bool(end.problem) == (behaviour in (UNDECIDED, UNSUPPORTED))
    assert (row[cells.KIND], row[cells.ORIGIN], row[cells.POLE]) == (cells.ZONE, end.z, end.pole)
    assert end.zone == abs(chart.model.edges[-2 if side else 1] - end.z)
    assert end.z == 0 or (side == 1 and chart.ends[0].z == 0)


def test_walls_state_the_drift_away_from_each():
    lower, upper = TableChart(models.Walled(1.5, 2, (-1, 3), ("reflecting", "reflecting"))).ends
    assert (lower.z, upper.z) == (0, pytest.approx(2, rel=1e-15))
    for end, away in ((lower, 0.75), (upper, -0.75)):
        assert (end.behaviour, end.dimension, end.is_bessel_like) == (REFLECTING, 1, False)
        assert end.regular == (pytest.approx(away, rel=1e-13), 0)
        assert end.zone > 0.5


@pytest.mark.parametrize("gamma", [0.51, 0.75, 0.99])
def test_a_steep_repulsion_is_never_reached(gamma):
    chart = TableChart(models.CKLS(gamma=gamma))
    end = chart.ends[0]
    assert (end.z, end.behaviour, end.is_bessel_like) == (0, UNREACHED, False)
    assert end.dimension >= 1e12
    assert end.zone < chart.forward(1e-12)


@pytest.mark.parametrize(
    ("process", "side", "words"),
    [
        (models.QuadraticNeuron(), 1, "explodes.*upper end, x = inf.*upper=level"),
        (Formulas("x**3", "1"), 0, "explodes.*lower end, x = -inf"),
        (Formulas("math.exp(x)", "1"), 1, "explodes"),
        (Formulas("x**1.1", "x", POSITIVE), 1, "explodes"),
        (Formulas("x * log(x)**2", "x", POSITIVE), 1, "explodes"),
        (Formulas("x**3", "x**1.5", POSITIVE), 1, "explodes"),
        (Formulas("-1", "x", POSITIVE), 0, "driven into its lower end, x = 0"),
        (Formulas("-1 / x**2", "1", POSITIVE), 0, "driven into its lower end, x = 0"),
    ],
    ids=repr,
)
def test_an_end_that_the_drift_reaches_is_unsupported(process, side, words):
    end = TableChart(process).ends[side]
    assert end.behaviour is UNSUPPORTED
    with pytest.raises(ValueError, match=words):
        raise ValueError(end.problem)


@pytest.mark.parametrize(
    "process",
    [
        models.BareOU(kappa=-0.5),
        models.BareGBM(3.0, 0.1),
        models.DoubleWell(),
        models.TiltedCosine(tilt=1.01),
        Formulas("x * log(x)", "x", POSITIVE),
        Formulas("0", "x * (1 - x)", (0, 1)),
    ],
    ids=repr,
)
def test_ends_at_an_infinite_z_that_are_not_reached(process):
    ends = TableChart(process).ends
    assert [(end.z, end.behaviour) for end in ends] == [(-np.inf, UNREACHED), (np.inf, UNREACHED)]


def test_a_choice_that_the_coefficients_rule_out_is_refused():
    with pytest.raises(Defect, match="coefficients rule that out") as caught:
        TableChart(models.BareCIR(boundaries=REFLECT))
    assert caught.value.check == "boundaries"


@pytest.mark.parametrize(
    "process",
    [
        Formulas("-sin(x)", "1"),
        Formulas("0", "2 + sin(x)"),
        Formulas("0.5 / x", "1", POSITIVE),
        Formulas("x * (1 - x / 1e30)", "0.3 * x", POSITIVE),
    ],
    ids=repr,
)
def test_a_path_that_surely_comes_back_has_no_point_of_no_return(process):
    assert TableChart(process).point_of_no_return(1.0, 1) == math.inf


@pytest.mark.parametrize("drift", [-1e-6, 1.0, 1e3])
def test_the_point_of_no_return_is_where_a_return_becomes_too_rare_to_draw(drift):
    z = TableChart(Formulas(repr(drift), "1")).point_of_no_return(0.0, int(np.sign(drift)))
    assert 45 < 2 * drift * z < 60
