"""Signatures, step functions, and parameters that are functions of time."""

import functools
import pickle

import numpy as np
import pytest

import stochproc as sp
from stochproc.approximation.piecewise import Piecewise
from stochproc.approximation.signatures import takes_time, with_time
from stochproc.processes.diffusion import Diffusion
from stochproc.processes.parameters import depends_on_time


@pytest.mark.parametrize(
    "function",
    [
        lambda x, t: x - t,
        lambda t, x: x - t,
        lambda y, time=0.0: y - time,
        lambda x, *, t: x - t,
        lambda x, scale=1, t=0.0: scale * x - t,
        lambda *args, t=0.0: args[0] - t,
        lambda x, t, /: x - t,
        functools.partial(lambda scale, x, t: scale * x - t, 1),
        functools.partial(lambda x, scale, t: scale * x - t, scale=1),
        np.vectorize(lambda t, x: x - t),
    ],
)
def test_the_time_is_found_by_its_name(function):
    assert takes_time(function, "f")
    assert with_time(function, "f")(5.0, 2.0) == 3


@pytest.mark.parametrize(
    "function",
    [
        lambda t: -t,
        lambda x, sign=-1: sign * x,
        np.negative,
        np.poly1d([-1, 0]),
        functools.partial(lambda x, t: t * x, t=-1),
    ],
)
def test_a_lone_parameter_is_the_state(function):
    assert not takes_time(function, "f")
    assert with_time(function, "f")(5.0, 2.0) == -5


@pytest.mark.parametrize("drift", [lambda x, s: x, lambda t, time: t, lambda x, t, k: x])
def test_an_unclear_signature_is_refused(drift):
    with pytest.raises(ValueError, match=r"drift takes \(.*named t or time"):
        Diffusion(drift=drift, diffusion=1.0)


def test_piecewise_is_continuous_from_the_right():
    steps = pickle.loads(pickle.dumps(Piecewise(breaks=[1, 2], values=[5, np.inf, 7])))
    assert steps([np.nextafter(1, 0), 1, 2, np.inf]).tolist() == [5, np.inf, 7, 7]
    with pytest.raises(ValueError, match="increasing order"):
        Piecewise([2, 1], [1, 2, 3])
    with pytest.raises(ValueError, match="one more value"):
        Piecewise([1, 2], [1, 2])
    with pytest.raises(ValueError, match="function of time, where a function of the state"):
        Diffusion(drift=steps, diffusion=1.0)


def test_a_built_in_depends_on_time_only_through_its_parameters():
    assert not depends_on_time(sp.CIR(kappa=1.0, theta=1.0, sigma=1.0))
    cir = sp.CIR(kappa=2.0, theta=lambda t: t, sigma=1.0)
    assert depends_on_time(cir)
    assert cir.drift(1.0, 4.0) == 6
    with pytest.raises(TypeError, match="pass the time too"):
        cir.drift(1.0)
    for ask in (
        lambda: cir.transition(1.0, 1.0),
        lambda: cir.dimension,
        lambda: sp.Lamperti(cir).drift(1),
    ):
        with pytest.raises(ValueError, match=r"depends on time"):
            ask()
