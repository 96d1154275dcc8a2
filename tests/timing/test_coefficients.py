"""A period's chart, clock and weights give back the process's own coefficients."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import stochproc as sp
from stochproc.approximation.piecewise import Piecewise
from stochproc.processes.diffusion import Diffusion
from stochproc.timing.period import FIRST_WEIGHT
from stochproc.transforms.ends import Behaviour
from tests.timed_models import ROWS, model_of
from tests.timing.rebuilding import assert_faithful, assert_levels, periods, stops, timeline

POSITIVE = (0.0, math.inf)


def wave(middle, size):
    return lambda t: middle + size * np.sin(2 * t)


@pytest.mark.parametrize("row", ROWS, ids=[row["id"] for row in ROWS])
def test_reference_models(row):
    process, lower, upper = model_of(row)
    x0, t_end = float(row["x0"]), float(row["args"]["T"])
    if row["family"] == "surface":
        with pytest.raises(ValueError, match=r"product.*constant by periods"):
            timeline(process, t_end, x0=x0, lower=lower, upper=upper)
        return
    with np.errstate(all="raise"):
        found = periods(timeline(process, t_end, x0=x0, lower=lower, upper=upper))
    breaks = [time for time in row["params"].get("breaks", []) if time < t_end]
    assert [period.stop for period in found] == [*breaks, t_end]
    for period in found:
        assert_faithful(period, process, (x0 or 0.1) * np.array([0.9, 1.0, 1.2]))
        assert_levels(period, lower, upper)


@pytest.mark.parametrize("t0", [0.0, -1.3, 2024.5])
@pytest.mark.parametrize(
    "process",
    [
        sp.GeometricBrownianMotion(mu=wave(0.05, 0.1), sigma=wave(0.3, 0.1)),
        sp.CIR(kappa=wave(2, 0.5), theta=wave(0.5, 0.1), sigma=wave(0.5, 0.2)),
        sp.CIR(kappa=wave(1, 0.5), theta=0.0, sigma=wave(0.5, 0.2)),
        sp.CEV(mu=wave(0.0, 0.1), sigma=wave(0.3, 0.1), beta=0.3),
        sp.CEV(mu=0.1, sigma=wave(0.3, 0.1), beta=1.5),
        sp.CEV(mu=0.1, sigma=wave(0.3, 0.1), beta=1.0),
        sp.BrownianMotion(mu=math.cos, sigma=wave(2, 1)),
        sp.OrnsteinUhlenbeck(kappa=wave(0, 1), theta=wave(3, 1), sigma=wave(1, 0.5)),
        sp.Bessel(dimension=wave(3, 1)),
    ],
    ids=lambda process: type(process).__name__,
)
def test_built_ins_have_three_weights(process, t0):
    (period,) = periods(timeline(process, t0 + 3, t0=t0))
    assert period.has_weights
    assert period.slices == ()
    assert period.ends == period.chart.ends
    assert_faithful(period, process, [0.1, 0.5, 2.0])


def test_a_drift_that_is_constant_on_the_clock_has_no_weights():
    for process in (
        sp.GeometricBrownianMotion(mu=0.0, sigma=wave(0.3, 0.1)),
        Diffusion(drift=0.0, diffusion=lambda x, t: (2 + np.sin(t)) * np.sqrt(1 + x * x)),
    ):
        (period,) = periods(timeline(process))
        assert period.clock is not None
        assert period.curves is None
        assert_faithful(period, process, [0.1, 0.5, 2.0])


SPLINE = CubicSpline([0, 0.5, 1.1, 2, 3], [0.3, 0.5, 0.2, 0.4, 0.1], extrapolate=False)
TYPED = {
    "math and if": lambda x, t: math.sin(t) - (x if x > 0 else x + x**3),
    "time first": lambda time, y: math.exp(-time) - y,
    "default time": lambda x, t=0.0: 0.02 * t - x,
    "spline": lambda x, t: SPLINE(t) - x,
    "sum over terms": lambda x, t: np.sum(np.array([0.3, 0.1]) * np.mean(t)) - x,
    "travelling": lambda x, t: -np.tanh(x - t),
    "noise at the start": lambda x, t: (1 - np.exp(-0.3 * t)) / (0.3 * t) - x,
    "root of time": lambda x, t: np.sqrt(t) - x,
}


@pytest.mark.parametrize("name", TYPED)
def test_typed_drifts(name):
    process = Diffusion(drift=TYPED[name], diffusion=0.5)
    found = periods(timeline(process, 1.0 if name == "travelling" else 3.0))
    for period in found:
        assert period.slices[0] is period.chart
        assert len(period.slices) <= 12
        u, columns = np.linspace(0, period.length, 7), range(len(period.slices))
        total = sum(period.curves.at(u, FIRST_WEIGHT + i) for i in columns)
        assert np.allclose(total, 1, rtol=0, atol=1e-13)
        assert_faithful(period, process, [-1.0, 0.1, 0.5, 2.0])


def test_jacobi_has_slices():
    process = sp.Jacobi(kappa=3.0, theta=wave(0.5, 0.2), sigma=wave(0.6, 0.1))
    (period,) = periods(timeline(process))
    assert len(period.slices) == 3
    assert_faithful(period, process, [0.01, 0.5, 0.9])


def test_weights_and_levels_have_usable_slopes():
    line = timeline(sp.BrownianMotion(mu=lambda t: np.sin(3 * t)), upper=lambda t: 2 + np.exp(-t))
    curves, u = line.period(0).curves, np.linspace(0, 3, 301)
    slopes = np.polynomial.polynomial.polyder(curves.coefficients, axis=2)
    slopes = np.pad(slopes * 2 / np.diff(curves.edges)[:, None, None], ((0, 0), (0, 0), (0, 1)))
    slopes = curves._replace(coefficients=slopes)
    assert np.allclose(slopes.at(u, 1), -np.exp(-u), rtol=0, atol=1e-7)
    assert np.allclose(slopes.at(u, FIRST_WEIGHT + 2), 3 * np.cos(3 * u), rtol=0, atol=1e-7)


def test_a_diffusion_may_change_by_any_factor():
    process = sp.BrownianMotion(mu=0.1, sigma=lambda t: np.exp(-t))
    found = periods(timeline(process, 20.0))
    assert len(found) > 1
    for period in found:
        assert_faithful(period, process, [0.5])


def test_equal_snapshots_share_a_table():
    process = Diffusion(drift=lambda x, t: (1 if int(t) % 2 else -1) - x, diffusion=1.0)
    found = periods(timeline(process, 100.0))
    assert [period.stop for period in found] == list(range(1, 101))
    assert len({id(period.chart) for period in found}) == 2
    assert all(period.clock is None and period.curves is None for period in found)
    assert_faithful(found[57], process, [0.0, 1.0])


def test_slices_serve_across_kinks():
    knots = np.linspace(0, 3, 31)
    process = Diffusion(
        drift=lambda x, t: np.interp(t, knots, np.cos(7 * knots)) - x,
        diffusion=lambda x, t: np.interp(t, knots, 2 + np.sin(5 * knots)),
    )
    found = periods(timeline(process))
    assert np.allclose([period.stop for period in found], knots[1:], rtol=0, atol=1e-12)
    assert len({id(chart) for period in found for chart in period.slices[1:]}) < 8
    for period in found[::7]:
        assert_faithful(period, process, [0.0, 1.0])


def test_a_change_of_shape_at_few_states_is_found():
    def diffusion(x, t):
        return 1 + 0.2 * np.floor(t) * np.exp(-(((x - 1.7) / 0.05) ** 2))

    assert stops(timeline(Diffusion(drift=0.0, diffusion=diffusion))) == [1, 2, 3]


def test_the_dimension_may_cross_two_at_a_break():
    cir = sp.CIR(kappa=1.0, theta=Piecewise([1, 2], [0.0, 0.1, 1.0]), sigma=1.0)
    found = periods(timeline(cir, math.inf))
    assert [period.stop for period in found] == [1, 2, math.inf]
    behaviours = [period.ends[0].behaviour for period in found]
    assert behaviours == [Behaviour.ABSORBING, Behaviour.REFLECTING, Behaviour.UNREACHED]
    assert not any(period.keeps[0] for period in found)


def test_a_declared_absorbing_end_keeps_its_paths_while_it_is_not_reached():
    process = Diffusion(
        drift=lambda x, t: (0.1 if t < 1 else 1) - x,
        diffusion=np.sqrt,
        domain=POSITIVE,
        boundaries=("absorbing", None),
    )
    found = periods(timeline(process))
    assert [p.ends[0].behaviour for p in found] == [Behaviour.ABSORBING, Behaviour.UNREACHED]
    assert all(period.keeps == (True, False) for period in found)


def test_an_end_whose_dimension_varies_has_the_least_and_no_band():
    typed = Diffusion(drift=lambda x, t: 1 + t - x, diffusion=np.sqrt, domain=POSITIVE)
    for process in (sp.CIR(kappa=1.0, theta=lambda t: 1 + t, sigma=1.0), typed):
        end = timeline(process).period(0).chart.ends[0]
        assert end.dimension == pytest.approx(4)
        assert end.behaviour is Behaviour.UNREACHED
        assert not end.is_bessel_like
