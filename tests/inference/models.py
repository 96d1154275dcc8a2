"""The two sets of real data, which `tutorials/data` credits, and their likelihoods."""

from pathlib import Path

import numpy as np

import stochproc as sp

DATA = Path(__file__).parents[2] / "tutorials" / "data"
RATES = np.loadtxt(DATA / "fed_funds.csv", delimiter=",", skiprows=1, usecols=1) / 100
_TRIALS = np.loadtxt(DATA / "roitman_shadlen.csv", delimiter=",", skiprows=1)
_IS_KEPT = (_TRIALS[:, 0] == 1) & (_TRIALS[:, 1] > 0.1) & (_TRIALS[:, 1] < 1.65)
_, SECONDS, COHERENCE, CORRECT = _TRIALS[_IS_KEPT].T
SIDE = 2 * CORRECT - 1
COLLAPSING = {"k": 9.649262, "leak": 0.253203, "B": 2.27, "r": 2.124669, "delay": 0.170556}


def typed(process):
    """The same equation, with no closed form that the library can see."""
    return sp.Diffusion(
        drift=lambda x: process.drift(x),
        diffusion=lambda x: process.diffusion(x),
        domain=process.domain,
        boundaries=process.boundaries,
    )


def monthly(model):
    return sp.log_density(model, RATES[1:], x0=RATES[:-1], t_end=1 / 12)


def ckls(kappa, theta, sigma, gamma):
    return monthly(
        sp.Diffusion(
            drift=lambda r: kappa * (theta - r),
            diffusion=lambda r: sigma * r**gamma,
            domain=(0, np.inf),
        )
    )


def with_lapses(model, delay, lower, upper):
    logs = sp.log_passage_density(model, SECONDS - delay, SIDE, x0=0.0, lower=lower, upper=upper)
    return np.log(0.98 * np.exp(logs) + 0.005)


def fixed(k, B, delay):
    return with_lapses(sp.BrownianMotion(mu=k * COHERENCE), delay, -B, B)


def collapsing(k, leak, B, r, delay):
    drift = sp.PerPath(lambda x, v: v - leak * x, v=k * COHERENCE)
    model = sp.Diffusion(drift=drift, diffusion=1.0)
    return with_lapses(model, delay, lambda t: -B * np.exp(-r * t), lambda t: B * np.exp(-r * t))
