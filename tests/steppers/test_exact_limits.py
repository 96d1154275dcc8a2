"""An exact run that would cost too much is refused, and one that passes a limit raises."""

import math
import re

import numpy as np
import pytest

import stochproc as sp

CIR = sp.CIR(kappa=0.75, theta=1, sigma=1)
RUN = {"x0": 1, "t_end": 1, "rng": 13}


def estimate_in(error):
    return float(re.search(r"about (\S+)", str(error.value))[1])


@pytest.mark.parametrize(("t_end", "tol"), [(1, 1e-7), (1e9, 0.01)])
def test_too_many_steps_are_refused_with_the_cost_and_the_way_out(t_end, tol):
    with pytest.raises(ValueError, match=r"steps.*raise tol.*rtol.*raise max_steps") as error:
        sp.measure(CIR, sp.Terminal(), x0=1, t_end=t_end, tol=tol)
    assert 0.5 < estimate_in(error) / (t_end / tol**2) < 2


def test_too_many_knots_are_refused_with_the_cost_and_the_way_out():
    with pytest.raises(ValueError, match=r"knots.*measure.*raise max_bytes") as error:
        sp.simulate(CIR, tol=1e-3, n_paths=10**5, **RUN)
    assert 0.5 < estimate_in(error) / 1e11 < 2


def test_a_drift_that_swamps_the_noise_is_cheap_even_if_its_extremes_are_wanted():
    calm = sp.OrnsteinUhlenbeck(kappa=1, theta=0, sigma=1e-7)
    assert sp.first_passage(calm, lower=0.5, **RUN).times == pytest.approx(math.log(2), abs=1e-5)
    least = sp.measure(calm, sp.Minimum(), max_steps=1e6, **RUN).value
    assert least == pytest.approx(RUN["x0"] * math.exp(-RUN["t_end"]), abs=1e-5)


@pytest.mark.parametrize(("limit", "low"), [("max_steps", 100), ("max_bytes", 1000)])
def test_a_limit_can_be_raised_and_does_not_change_the_path(limit, low):
    with pytest.raises(ValueError, match=f"raise {limit}"):
        sp.simulate(CIR, tol=0.01, **RUN, **{limit: low})
    usual = sp.simulate(CIR, tol=0.01, **RUN)[0]
    for raised in (10**7, math.inf):
        path = sp.simulate(CIR, tol=0.01, **RUN, **{limit: raised})[0]
        assert np.array_equal(path.values, usual.values)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_path_that_passes_the_step_limit_midway_stops_the_run(workers):
    """The mean path is within the limit, so the run starts; the longest is not."""
    options = {"tol": 0.02, "n_paths": 500, "workers": workers, **RUN}
    longest = max(path.n_steps for path in sp.simulate(CIR, **options))
    assert len(sp.measure(CIR, sp.Terminal(), max_steps=longest, **options)) == 500
    with pytest.raises(RuntimeError, match=r"more than max_steps.*Raise max_steps"):
        sp.measure(CIR, sp.Terminal(), max_steps=longest - 1, **options)


def test_knots_that_pass_the_byte_limit_midway_stop_the_run():
    """Lower the limit until it bites. That happens before the rough estimate refuses the run."""
    with pytest.raises(RuntimeError, match=r"passed the limit max_bytes.*measure"):
        for max_bytes in np.geomspace(2e6, 1e4, 50):
            sp.simulate(sp.BrownianMotion(), tol=0.05, n_paths=100, max_bytes=max_bytes, **RUN)


def test_a_passage_that_takes_too_long_raises_and_is_not_reported_as_a_miss():
    ou = sp.OrnsteinUhlenbeck(kappa=1, theta=0, sigma=1)
    with pytest.raises((RuntimeError, ValueError), match=r"max_steps.*finite t_end"):
        sp.first_passage(ou, x0=0, t_end=math.inf, upper=8, max_steps=10**5, rng=13)


def test_the_step_limit_points_to_rtol_where_large_states_are_dear():
    wild = sp.CEV(mu=0, sigma=1, beta=2)
    options = {"tol": 0.05, "n_paths": 1000, "max_steps": 10**5, **RUN}
    with pytest.raises((RuntimeError, ValueError), match="raise rtol"):
        sp.measure(wild, sp.Terminal(), **options)
    assert len(sp.measure(wild, sp.Terminal(), rtol=0.1, **options)) == 1000


@pytest.mark.parametrize(
    ("tolerance", "message"),
    [
        ({"tol": 0}, "tol is 0.0 and so is rtol"),
        ({"tol": -0.1}, "tol is -0.1"),
        ({"tol": math.nan}, "tol is nan"),
        ({"tol": 0.1, "rtol": -1}, "rtol is -1"),
        ({"tol": 0, "rtol": 0.1}, "can reach zero.*positive tol"),
    ],
)
def test_a_tolerance_that_cannot_be_met_is_refused(tolerance, message):
    with pytest.raises(ValueError, match=message):
        sp.simulate(sp.BrownianMotion(), **tolerance, **RUN)


def test_a_tolerance_below_the_rounding_of_the_state_is_refused():
    with pytest.raises(ValueError, match=r"rounding.*raise tol"):
        sp.simulate(sp.BrownianMotion(), x0=1e17, t_end=1, tol=0.1)


def test_a_dimension_below_the_least_is_refused_by_name():
    with pytest.raises(ValueError, match=r"dimension 0\.004.*at least 0\.01"):
        sp.simulate(sp.CIR(kappa=1, theta=0.001, sigma=1), tol=0.1, **RUN)
