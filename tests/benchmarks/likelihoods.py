"""The time and the error of a log-likelihood on real data, beside PyDDM and pymle.

Each call has a new model, as in a fit. A peer that is not installed is left out.
"""

import importlib.util

import numpy as np

import stochproc as sp
from stochproc.inference import passages
from tests.benchmarks.tables import Table, rounded
from tests.benchmarks.timing import baseline_seconds, best_seconds
from tests.inference import models

CIR = {"kappa": 0.21895, "theta": 0.07206, "sigma": 0.06665}
FIXED = {"k": 10.3079, "B": 0.74602, "delay": 0.30790}


def pymle_methods():
    from pymle.core import TransitionDensity as densities
    from pymle.models.CKLS import CKLS

    def method(density):
        def terms():
            model = CKLS()
            model.params = np.array([CIR["kappa"] * CIR["theta"], -CIR["kappa"], CIR["sigma"], 0.5])
            return np.log(density(model)(models.RATES[:-1], models.RATES[1:], 0.0, 1 / 12))

        return terms

    names = {"Euler": "Euler", "Kessler": "Kessler", "Aït-Sahalia": "AitSahalia"}
    return {f"pymle, {k}": method(getattr(densities, f"{v}Density")) for k, v in names.items()}


def pyddm_methods(k, B, delay, leak=0.0, r=0.0):
    import pyddm

    def method(step):
        def terms():
            model = pyddm.gddm(
                drift=(lambda x, coh: k * coh - leak * x) if leak else lambda coh: k * coh,
                bound=(lambda t: B * np.exp(-r * t)) if r else B,
                nondecision=delay,
                mixture_coef=0.02,
                conditions=["coh"],
                T_dur=2.0,
                dx=step,
                dt=step,
            )
            found = np.empty(len(models.SECONDS))
            for coherence in np.unique(models.COHERENCE):
                solution = model.solve({"coh": coherence})
                for side, choice in ((1, "correct"), (-1, "error")):
                    rows = (coherence == models.COHERENCE) & (side == models.SIDE)
                    # Its own likelihood reads the nearest time of the grid too.
                    found[rows] = solution.pdf(choice)[
                        (models.SECONDS[rows] / step).round().astype(int)
                    ]
            return np.log(found)

        return terms

    return {"PyDDM, its default grid of 0.005": method(0.005), "PyDDM, 0.001": method(0.001)}


def by_sines():
    """The terms between fixed levels, from a series that is long enough for every trial."""
    t, width = models.SECONDS - FIXED["delay"], 2 * FIXED["B"]
    toward, k = models.SIDE * FIXED["k"] * models.COHERENCE, np.arange(1, 2000)[:, None]
    sines = k * np.sin(k * np.pi / 2) * np.exp(-((k * np.pi / width) ** 2) * np.abs(t) / 2)
    density = np.pi / width**2 * sines.sum(axis=0) * np.exp(toward * (FIXED["B"] - toward * t / 2))
    return np.log(0.98 * np.where(t > 0, density, 0.0) + 0.005)


def by_the_general_solver():
    """The terms between collapsing levels, by the slower and finer of our two methods."""
    quick, passages.as_smooth = passages.as_smooth, lambda *_: None
    try:
        return models.collapsing(**models.COLLAPSING)
    finally:
        passages.as_smooth = quick


def likelihoods():
    has_pymle, has_pyddm = map(importlib.util.find_spec, ("pymle", "pyddm"))
    jobs = {
        "431 monthly rates, CIR typed by hand": (
            models.monthly(sp.CIR(**CIR)),
            lambda: models.ckls(**CIR, gamma=0.5),
            pymle_methods() if has_pymle else {},
        ),
        "2,611 trials, fixed levels": (
            by_sines(),
            lambda: models.fixed(**FIXED),
            pyddm_methods(**FIXED) if has_pyddm else {},
        ),
        "2,611 trials, a leak and collapsing levels": (
            by_the_general_solver(),
            lambda: models.collapsing(**models.COLLAPSING),
            pyddm_methods(**models.COLLAPSING) if has_pyddm else {},
        ),
    }
    rows = []
    for job, (known, ours, peers) in jobs.items():
        for name, terms in {"stochproc": ours, **peers}.items():
            (seconds,), errors = (
                best_seconds(terms, n_turns=20 if terms is ours else 2),
                terms() - known,
            )
            times = rounded(1000 * seconds), rounded(seconds / baseline_seconds() / 1e6)
            misses = (
                f"{abs(miss):.1g}" if abs(miss) < 1 else rounded(abs(miss))
                for miss in (errors.sum(), np.abs(errors).max())
            )
            rows.append([job if terms is ours else "", name, *times, *misses])
    header = [
        "Job",
        "Method",
        "ms",
        "Million baseline steps",
        "Error of the sum",
        "Of the worst term",
    ]
    yield Table("likelihoods", header, rows)
