"""Grid simulators on the same CIR process, on one core. None of them bounds its error."""

import contextlib
import math
import os

import numpy as np

import stochproc as sp
from tests.benchmarks.baseline import CIR, KAPPA, SIGMA, THETA, in_baseline_steps
from tests.benchmarks.figures import Figure
from tests.benchmarks.steps import ONE_CORE, STEPS

N_PATHS, N_STEPS = 2000, 2000
GRID = np.linspace(0.0, 1.0, N_STEPS + 1)


def _ours(stepper):
    scheme = sp.UniformScheme(CIR, stepper)
    return lambda: scheme.simulate(x0=1.0, t_end=1.0, n_paths=N_PATHS, **ONE_CORE)


def _numpy_euler():
    def run():
        rng, v, dt = np.random.default_rng(0), np.ones((N_STEPS + 1, N_PATHS)), 1 / N_STEPS
        for j in range(N_STEPS):
            positive = np.maximum(v[j], 0.0)
            noise = SIGMA * np.sqrt(positive * dt) * rng.standard_normal(N_PATHS)
            v[j + 1] = v[j] + KAPPA * (THETA - positive) * dt + noise

    return run


def _stochastic_rs():
    from stochastic_rs import PyCir

    cir = PyCir(theta=KAPPA, mu=THETA, sigma=SIGMA, n=N_STEPS + 1, x0=1.0, t=1.0, seed=0)
    return lambda: cir.sample_par(N_PATHS)


def _diffrax():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def solve(key):
        positive = jax.nn.relu
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, v, _: KAPPA * (THETA - positive(v))),
            diffrax.ControlTerm(
                lambda t, v, _: SIGMA * jax.numpy.sqrt(positive(v)),
                diffrax.UnsafeBrownianPath(shape=(), key=key),
            ),
        )
        options = {"saveat": diffrax.SaveAt(steps=True), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, 1.0, 1 / N_STEPS, 1.0, max_steps=N_STEPS + 1, **options
        ).ys

    run, keys = jax.jit(jax.vmap(solve)), jax.random.split(jax.random.key(0), N_PATHS)
    return lambda: run(keys).block_until_ready()


def _sdepy():
    import sdepy

    cir = sdepy.cox_ingersoll_ross_process(paths=N_PATHS, x0=1.0, theta=THETA, k=KAPPA, xi=SIGMA)
    return lambda: cir(GRID)


@contextlib.contextmanager
def _one_core():
    """Threads that a peer starts in here inherit the one core."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def peers():
    as_many_steps = 1 / math.sqrt(N_STEPS)
    makers = {
        "DossSussmann": lambda: _ours(sp.DossSussmann(as_many_steps)),
        "ExactStepper": lambda: _ours(sp.ExactStepper(as_many_steps)),
        "NumPy Euler": _numpy_euler,
        "stochastic-rs": _stochastic_rs,
        "diffrax": _diffrax,
        "sdepy": _sdepy,
    }
    for name, make in makers.items():
        try:
            with _one_core():
                cost = in_baseline_steps(make(), n_repeats=3) / (N_PATHS * N_STEPS)
        except ModuleNotFoundError:
            print(f"{name} is not installed: pip install --group peers")
        else:
            yield Figure(f"Storing 2,000 paths of 2,000 steps, {name}", cost, STEPS)
