"""The yardstick: full-truncation Euler for CIR, compiled, promising nothing."""

import math
import time

import numba
import numpy as np

import stochproc as sp

KAPPA, THETA, SIGMA = 0.75, 1.0, 1.0
CIR = sp.CIR(kappa=KAPPA, theta=THETA, sigma=SIGMA)
N_PATHS, N_STEPS = 4096, 2000
N_REPEATS = 9


@numba.njit(inline="always")
def _euler_step(v, dt, normal):
    positive = max(v, 0.0)
    return v + KAPPA * (THETA - positive) * dt + SIGMA * math.sqrt(positive * dt) * normal


@numba.njit(nogil=True)
def euler_abreast(rng, n_paths, n_steps):
    """Paths in the inner loop, normals drawn a row at a time, nothing stored."""
    v, dt = np.ones(n_paths), 1 / n_steps
    for _ in range(n_steps):
        normals = rng.standard_normal(n_paths)
        for i in range(n_paths):
            v[i] = _euler_step(v[i], dt, normals[i])
    return v


@numba.njit
def euler_stored(rng, n_steps):
    """One path, stored."""
    v, dt = np.empty(n_steps + 1), 1 / n_steps
    v[0] = 1.0
    for j in range(n_steps):
        v[j + 1] = _euler_step(v[j], dt, rng.standard_normal())
    return v


def _timed_turns(runs, n_repeats):
    """Return the seconds of each run in each turn, after one that compiles and builds tables."""
    times = np.empty((1 + n_repeats, len(runs)))
    for row in times:
        for column, run in enumerate(runs):
            began = time.perf_counter()
            run()
            row[column] = time.perf_counter() - began
    return times[1:]


def seconds(run, n_repeats=N_REPEATS):
    """Return a run's median time."""
    return np.median(_timed_turns([run], n_repeats))


def ratio(run, other, n_repeats=N_REPEATS):
    """Return a run's cost over another's. They take turns, so that a busy spell slows both."""
    times = _timed_turns([run, other], n_repeats)
    return np.median(times[:, 0] / times[:, 1])


def run_baseline():
    euler_abreast(np.random.default_rng(0), N_PATHS, N_STEPS)


def baseline_step():
    """Return the seconds that a baseline step takes."""
    return seconds(run_baseline) / (N_PATHS * N_STEPS)


def in_baseline_steps(run, n_repeats=N_REPEATS):
    """Return what a run costs, in baseline steps."""
    return ratio(run, run_baseline, n_repeats) * N_PATHS * N_STEPS
