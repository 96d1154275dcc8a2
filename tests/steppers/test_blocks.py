"""What a block shows a user's functional. Each statistical check has 1e-6 false alarms."""

import math

import numpy as np
import pytest

import stochproc as sp
from tests.checks import Z_LIMIT, assert_mean
from tests.steppers.bridges import Bridges, SquaredDistance
from tests.user_parts import Bounce, LinearFlow

BM, Kind, N = sp.BrownianMotion(), sp.StepKind, 4000
SIGMA = np.tile([1.0, 3.0], N // 2)


class Steps(sp.Functional):
    """Keeps the kind, start, length and move of each step that goes anywhere, and its first knot's
    bounds."""

    supports = frozenset({"jumps"})

    def __init__(self):
        self.found = []

    def start(self, run):
        return np.zeros(run.n_paths)

    def update(self, state, block):
        starts, moves = block.values[:, :-1], np.diff(block.values)
        is_real = (block.durations > 0) | (moves != 0)
        assert (block.kinds[~is_real] == Kind.BOX).all()
        bounds = block.knot_lower[:, :-1], block.knot_upper[:, :-1]
        self.found.append(
            np.array([block.kinds, starts, block.durations, moves, *bounds])[:, is_real]
        )
        return state

    def finish(self, state, run):
        return sp.Enclosure(value=state, lower=state, upper=state)


def steps_of(process, stepper=None, *, x0=0.0):
    """Return those, and check that stored paths show as many steps of each kind."""
    scheme = sp.UniformScheme(process, stepper or sp.ExactStepper(tol=0.1))
    run = {"x0": x0, "t_end": 1.0, "n_paths": 20, "rng": 1, "workers": 1}
    scheme.measure(drawn := Steps(), **run)
    scheme.simulate(**run).measure(stored := Steps())
    found = np.hstack(drawn.found)
    assert np.array_equal(np.sort(found[0]), np.sort(np.hstack(stored.found)[0]))
    return found


def test_brownian_motion_takes_its_steps_in_boxes():
    assert set(steps_of(BM)[0]) == {Kind.BOX}


def test_a_box_moves_with_a_strong_drift():
    kinds, _, durations, moves, *_ = steps_of(sp.BrownianMotion(mu=1.0, sigma=1e-3))
    assert durations[kinds == Kind.MOVING_BOX].sum() > 0.99 * 20
    assert moves[kinds == Kind.MOVING_BOX].min() > 0


@pytest.mark.parametrize(
    ("process", "stepper"),
    [(sp.CIR(kappa=1.0, theta=0.1, sigma=1.0), None), (sp.Bessel(dimension=1), Bounce(0.125))],
)
def test_steps_at_an_end_are_end_steps(process, stepper):
    kinds, starts, *_ = steps_of(process, stepper)
    assert set(kinds) == {Kind.BOX, Kind.END}
    assert set(kinds[starts == 0]) == {Kind.END}
    assert starts[kinds == Kind.END].max() <= 0.1


def test_the_steps_from_an_interface_are_those_that_start_on_it():
    kinds, starts, *_ = steps_of(sp.Diffusion(drift=lambda x: -np.sign(x - 0.25), diffusion=1.0))
    assert set(kinds) == {Kind.BOX, Kind.INTERFACE}
    assert np.array_equal(kinds == Kind.INTERFACE, abs(starts - 0.25) < 1e-12)


def test_a_jump_is_a_step_of_no_length():
    kinds, _, durations, moves, *_ = steps_of(sp.JumpDiffusion(BM, sp.Jumps(rate=3.0, size=0.7)))
    assert set(kinds) == {Kind.BOX, Kind.JUMP}
    assert np.array_equal(kinds == Kind.JUMP, durations == 0)
    assert moves[kinds == Kind.JUMP] == pytest.approx(0.7)


def test_the_bounds_at_a_knot_are_the_steppers_error():
    process = sp.OrnsteinUhlenbeck(kappa=2.0, theta=0.5, sigma=0.6)
    _, starts, _, _, lower, upper = steps_of(process, LinearFlow(0.2))
    error = np.where(starts == 0, 0.0, 0.2 * 0.6)
    assert (lower, upper) == (pytest.approx(starts - error), pytest.approx(starts + error))


@pytest.mark.parametrize("stepper", [sp.ExactStepper(), Bridges()], ids=["ours", "a user's"])
@pytest.mark.parametrize(
    ("process", "mean"),
    [
        (BM, lambda t: t**2 / 2),
        (sp.BrownianMotion(sigma=lambda t: 1 + t), lambda t: ((1 + t) ** 4 - 1) / 12 - t / 3),
        (sp.BrownianMotion(sigma=SIGMA), lambda t: (SIGMA * t) ** 2 / 2),
        (sp.JumpDiffusion(BM, sp.Jumps(rate=2.0, size=0.5)), lambda t: 0.75 * t**2 + t**3 / 3),
    ],
    ids=["plain", "a clock", "a clock for each path", "jumps"],
)
def test_poisson_times_and_inputs_give_the_mean_of_an_integral(process, mean, stepper):
    x0, t_end = np.random.default_rng(0).uniform(0.5, 2.0, (2, N))
    area = sp.UniformScheme(process, stepper).measure(SquaredDistance(), x0=x0, t_end=t_end, rng=2)
    assert_mean(area.value / mean(t_end), 1.0)


def test_the_weights_at_poisson_times_are_the_discount_so_far():
    """The mean is that of ``exp(-2) * integral of t exp(-2 t)``."""
    price = sp.expect(
        BM, lambda area: area, of=SquaredDistance(), x0=1, t_end=1, discount=2.0, n_paths=N, rng=4
    )
    expected = math.exp(-2) * (1 - 3 * math.exp(-2)) / 4
    assert abs(price.value - expected) < Z_LIMIT * price.stderr < expected / 4
