"""A fault raises only when a path gets there, and names its cause."""

import math

import numpy as np
import pytest

import stochproc as sp
from stochproc.approximation.piecewise import Piecewise
from stochproc.processes.diffusion import Diffusion
from stochproc.transforms.ends import Behaviour
from tests.timing.rebuilding import assert_faithful, periods, timeline


def square_root(drift):
    return Diffusion(
        drift=drift, diffusion=np.sqrt, domain=(0, math.inf), boundaries=("reflecting", None)
    )


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (sp.BrownianMotion(mu=lambda t: [1, 1][int(t)]), r"mu raises IndexError.*t = 2\b"),
        (sp.BrownianMotion(sigma=Piecewise([2], [1, 0])), r"range at t = 2:.*sigma is 0"),
        (sp.CIR(kappa=1.0, theta=lambda t: 1 if t < 2 else -1, sigma=1.0), r"range at t = 2:"),
        (sp.Jacobi(kappa=1.0, theta=Piecewise([2], [0.5, 2]), sigma=1.0), r"theta is 2"),
        (sp.CIR(kappa=1.0, theta=lambda t: 1 - t / 4, sigma=1.0), r"from t = 2 on.*by periods"),
        (square_root(lambda x, t: 1 - t / 4 - x), r"from t = 2 on.*by periods"),
        (sp.CEV(mu=0.0, sigma=1.0, beta=lambda t: max(t, 2) / 4), r"beta.*by periods"),
        (Diffusion(drift=lambda x, t: np.sqrt(2 - t) - x, diffusion=1), r"drift is nan.*t = 2\b"),
        (Diffusion(drift=0, diffusion=lambda x, t: 1.0 * (t < 2)), r"is 0.0.*t = 2\b.*positive"),
        (Diffusion(drift=0, diffusion=lambda x, t: 2 + np.sin(x * max(t, 2))), r"product"),
    ],
)
def test_a_fault_at_time_two_ends_a_period_there(process, message):
    line = timeline(process)
    assert line.period(0).stop == pytest.approx(2, abs=1e-8)
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            line.period(1)


def test_a_level_with_no_value():
    line = timeline(sp.BrownianMotion(), upper=lambda t: 1 + math.sqrt(2 - t))
    assert line.period(0).stop == 2
    with pytest.raises(ValueError, match=r"upper raises ValueError.*t = 2\b"):
        line.period(1)


@pytest.mark.parametrize(
    "sigma",
    [lambda t: 2 - t, lambda t: abs(t - 2), lambda t: (t - 2) ** 2, lambda t: np.sqrt(2 - t)],
)
def test_a_diffusion_that_fades_to_nothing(sigma):
    typed = Diffusion(drift=0.0, diffusion=lambda x, t: sigma(t))
    for process in (sp.BrownianMotion(mu=1.0, sigma=sigma), typed):
        line = timeline(process)
        assert line.period(0).stop > 1.8
        with pytest.raises(ValueError, match=r"vanishes at about t = (2|1\.99|2\.00)"):
            periods(line)


@pytest.mark.parametrize("sigma", [lambda t: t, np.sqrt])
def test_a_diffusion_that_starts_from_nothing(sigma):
    with pytest.raises(ValueError, match="vanishes at about t = 0,"):
        timeline(sp.BrownianMotion(sigma=sigma))


def test_a_level_shields_an_end_whose_dimension_varies():
    cir = sp.CIR(kappa=1.0, theta=lambda t: 0.1 + t / 2, sigma=1.0)
    (period,) = periods(timeline(cir, lower=0.1))
    assert period.ends[0].behaviour is Behaviour.UNREACHED
    assert_faithful(period, cir, [0.2, 1.0])
    with pytest.raises(ValueError, match="dimension there changes"):
        timeline(cir)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda x, t: t - x, lambda x, t: 1 + t * np.maximum(x - 30, 0) ** 4, "product"),
        (lambda x, t: t - x + t * t * np.maximum(x - 30, 0) ** 4, 1.0, "no few of its snapshots"),
        (lambda x, t: t * np.maximum(x - 30, 0) ** 4 - x, 1.0, "no few of its snapshots"),
        (
            lambda x, t: t - x + 0 * np.log(np.where(abs(t - 1) > 0.2, 1, 30 - x)),
            1.0,
            "drift is nan",
        ),
    ],
)
def test_what_happens_far_away_is_refused_only_when_it_is_visited(drift, diffusion, message):
    (period,) = periods(timeline(Diffusion(drift=drift, diffusion=diffusion)))
    period.verify(-2.0, 2.0)
    period.verify(-2.0, 29.0)
    with pytest.raises(ValueError, match=message):
        period.verify(-2.0, 31.0)


@pytest.mark.parametrize("pace", [1.0, 1e-4])
@pytest.mark.parametrize("shape", [np.abs, np.sign])
def test_a_kink_or_jump_that_moves_is_not_frozen(shape, pace):
    process = Diffusion(drift=lambda x, t: -shape(x - 0.3 - pace * t), diffusion=1.0)
    with pytest.raises(ValueError, match="keep its place"):
        timeline(process).period(0).verify(-1.0, 1.0)


@pytest.mark.parametrize(
    ("drift", "time"),
    [(lambda t: 1 / (3 - t), 3), (lambda t: 1 / (t - 0.7), 0.7), (lambda t: t**-0.8, 0)],
)
def test_a_pole_that_carries_paths_off(drift, time):
    for process in (sp.BrownianMotion(mu=drift), Diffusion(lambda x, t: drift(t) + 0 * x, 1.0)):
        with pytest.raises(ValueError, match=rf"pole at t = {time},"):
            periods(timeline(process))


def test_a_pole_is_no_fault_if_paths_meet_a_level_first_or_if_it_is_weak():
    assert periods(timeline(sp.BrownianMotion(mu=lambda t: 1 / (3 - t)), upper=5.0))
    assert periods(timeline(sp.BrownianMotion(mu=lambda t: (3 - t) ** -0.5)))


def test_a_function_that_is_mere_noise():
    with pytest.raises(ValueError, match="upper cannot be followed"):
        timeline(sp.BrownianMotion(), upper=lambda t: 2 + np.sin(1e30 * t))


def test_paths_that_never_stop():
    with pytest.raises(ValueError, match="pass a finite t_end"):
        periods(timeline(sp.BrownianMotion(), math.inf, upper=lambda t: 1 + 0 * t))


@pytest.mark.parametrize("power", [0.8, 1.0])
def test_an_end_that_repels_steeply_is_no_cause_for_refusal(power):
    process = Diffusion(
        drift=lambda x, t: 1 + 0.9 * np.sin(3 * t) - x,
        diffusion=lambda x, t: (1 + t) * x**power,
        domain=(0, math.inf),
    )
    (period,) = periods(timeline(process))
    assert period.ends[0].behaviour is Behaviour.UNREACHED


def test_levels_in_the_wrong_order():
    with pytest.raises(ValueError, match="lower is 1 and upper is -1 at t0 = 0"):
        timeline(sp.BrownianMotion(), lower=1.0, upper=lambda t: t - 1)


def test_a_transform_of_the_user_takes_a_moving_level_but_no_timed_process():
    class Identity(sp.Transform):
        forward = inverse = staticmethod(lambda x: x)
        drift = staticmethod(lambda z: 0 * z)

    assert timeline(sp.BrownianMotion(), upper=lambda t: 1 + t, transform=Identity()).is_timed
    with pytest.raises(ValueError, match="Leave out transform"):
        timeline(sp.BrownianMotion(mu=np.sin), transform=Identity())
