"""The sure bound for subclasses: a tabulated drift, Euler substeps and the running bound."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochproc as sp
from tests import drivers, models
from tests.drivers import SOLVER_ERROR, additive, driven, worst_share

RADIUS = 0.1
WELL = models.DoubleWell()
WALLS = ("reflecting", "reflecting")


def all_drivers(t_end, radius=RADIUS):
    return [drivers.brownian(t_end, radius, seed=3), *drivers.hostile(t_end, radius)]


def widest(path, equation):
    lower, upper = map(equation.forward, path.bounds(path.times))
    return (upper - lower).max()


@pytest.mark.parametrize("x0", [0.0, 0.3, -2.5])
def test_the_bound_holds_in_a_double_well(x0):
    """From the hilltop at 0, a loitering driver sends the true path into another well."""
    assert worst_share(WELL, additive(WELL.drift, WELL.sigma), x0, RADIUS, all_drivers(6.0)) > 0.8


def test_the_bound_in_a_double_well_holds_to_time_50_and_shrinks_again():
    equation, driver = additive(WELL.drift, WELL.sigma), drivers.brownian(50.0, 0.1, 4, 3)
    assert worst_share(WELL, equation, 1.0, RADIUS, [driver]) > 0.3
    downhill = drivers.scripted([1] * 12, [0.1] * 11 + [20.0], 0.02, 0)
    path = driven(WELL, 0.3, 0.02, downhill)
    lower, upper = map(equation.forward, path.bounds(path.times[-1]))
    assert upper - lower < 2.5 * 0.02 < widest(path, equation) / 2


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    x0=st.floats(-2, 2),
    radius=st.floats(0.01, 0.5),
    steps=st.lists(
        st.tuples(st.sampled_from([-1, 1]), st.floats(-4, 0.3), st.sampled_from([-1, 0, 1])),
        min_size=1,
        max_size=20,
    ),
)
def test_the_bound_in_a_double_well_holds_on_any_driver(x0, radius, steps):
    exits, log_durations, walls = np.array(steps).T
    driver = drivers.scripted(exits, 10**log_durations, radius, walls)
    share = worst_share(WELL, additive(WELL.drift, WELL.sigma), x0, radius, [driver])
    assert share <= 1 + SOLVER_ERROR / radius


@pytest.mark.parametrize(
    ("process", "sigma", "x0"),
    [
        (models.KinkedDrift(), 1.0, 0.3),
        (models.TiltedCosine(), 0.8, 2.5),
        (models.BareOU(kappa=-0.5), 1.0, 0.1),
    ],
    ids=repr,
)
def test_the_bound_holds_for_awkward_drifts(process, sigma, x0):
    equation = additive(process.drift, sigma, max_move=0.02)
    assert worst_share(process, equation, x0, RADIUS, all_drivers(4.0)) > 0.45


@pytest.mark.parametrize(("radius", "least_share"), [(0.003, 0.3), (0.05, 0.01)])
def test_the_bound_holds_across_a_spike(radius, least_share):
    """The spike is 0.01 wide. The larger radius can jump it, and its bound is then very wide."""
    spiked, t_end = models.SpikedDrift(), 200 * radius**2
    equation = additive(spiked.drift, 1.0, max_move=0.001)
    assert worst_share(spiked, equation, 0.69, radius, all_drivers(t_end, radius)) > least_share


@pytest.mark.parametrize(
    ("dimensions", "x0"),
    [((1.0, 1.0), 0.0), ((1.0, 1.0), 1.0), ((1.3, 5.0), 0.0), ((1.3, 5.0), 0.6), ((3.0, 1.5), 1.0)],
    ids=str,
)
def test_the_bound_holds_for_jacobi_at_both_ends(dimensions, x0):
    total = sum(dimensions)
    jacobi = sp.Jacobi(kappa=total / 4, theta=dimensions[0] / total, sigma=1.0)
    equation = drivers.jacobi_equation(jacobi)
    assert worst_share(jacobi, equation, x0, RADIUS, all_drivers(2.0)) > 0.7


@pytest.mark.parametrize(
    "walled",
    [
        models.Walled(mu=-1.0, sigma=0.5),
        models.Walled(mu=0.5, domain=(-math.inf, 1.0), boundaries=(None, "reflecting")),
        models.Walled(domain=(0.0, 0.25), boundaries=WALLS),
        models.Formulas("2 * x - 1", "1.0", (0.0, 1.0), WALLS),
    ],
    ids=repr,
)
def test_the_bound_holds_at_reflecting_walls(walled):
    equation = additive(walled.drift, walled.diffusion(0.1), walled.domain)
    assert worst_share(walled, equation, 0.2, RADIUS, all_drivers(3.0)) > 0.7


def twins(dimension):
    parameters = {"kappa": 1.0, "theta": dimension / 4, "sigma": 1.0}
    return models.BareCIR(**parameters), sp.CIR(**parameters), drivers.cir_equation


@pytest.mark.parametrize(
    ("bare", "built_in", "equation_of", "x0"),
    [
        (*twins(1.0), 0.0),
        (*twins(1.5), 0.0),
        (*twins(3.0), 0.7),
        (models.BareGBM(), sp.GeometricBrownianMotion(mu=0.05, sigma=0.3), drivers.gbm_equation, 2),
        (models.BareOU(), sp.OrnsteinUhlenbeck(kappa=1, theta=0, sigma=1), drivers.ou_equation, 2),
    ],
    ids=["CIR 1", "CIR 1.5", "CIR 3", "GBM", "OU"],
)
def test_a_bare_subclass_matches_the_built_in_on_the_same_noise(bare, built_in, equation_of, x0):
    equation, chosen = equation_of(built_in), all_drivers(5.0)
    assert worst_share(bare, equation, x0, RADIUS, chosen) > 0.45
    for driver in chosen:
        ours, theirs = (driven(process, x0, RADIUS, driver) for process in (built_in, bare))
        gap = equation.forward(ours(driver[0])) - equation.forward(theirs(driver[0]))
        assert np.abs(gap).max() < RADIUS / 4
        assert widest(theirs, equation) < 4.5 * RADIUS
