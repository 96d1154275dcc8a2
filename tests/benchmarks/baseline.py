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


def best_times(*runs, n_repeats=N_REPEATS):
    """Return each run's least time. They take turns, so that a busy spell slows them all."""
    times = np.empty((1 + n_repeats, len(runs)))
    for row in times:
        for column, run in enumerate(runs):
            began = time.perf_counter()
            run()
            row[column] = time.perf_counter() - began
    return times[1:].min(axis=0)  # The first turn compiles kernels and builds tables.


def run_baseline():
    euler_abreast(np.random.default_rng(0), N_PATHS, N_STEPS)


def baseline_step():
    """Return the seconds that a baseline step takes."""
    return best_times(run_baseline)[0] / (N_PATHS * N_STEPS)


def in_baseline_steps(run, n_repeats=N_REPEATS):
    """Return what a run costs, in baseline steps."""
    own, baseline = best_times(run, run_baseline, n_repeats=n_repeats)
    return own / baseline * N_PATHS * N_STEPS


def ratio(run, other, n_repeats=N_REPEATS):
    """Return what a run costs, as a multiple of another."""
    own, others = best_times(run, other, n_repeats=n_repeats)
    return own / others
