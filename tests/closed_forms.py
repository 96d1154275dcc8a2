"""Laws in closed form that use nothing of the package, and tests for atoms and brackets."""

import math

import numpy as np
from scipy import stats

from tests.checks import FALSE_ALARM


def _clock(kappa, t):
    return -math.expm1(-kappa * t) / kappa if kappa else t


def cir_law(kappa, theta, sigma, x0, t):
    """The noncentral chi-square law of a square-root process that zero does not absorb."""
    scale = sigma**2 * _clock(kappa, t) / 4
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * math.exp(-kappa * t) / scale, scale=scale)


def absorbed_cdf(dimension, kappa, sigma, x0, t):
    """The cdf of a square-root process of dimension below 2 that zero absorbs, with its atom.

    The killed density is that of dimension ``4 - dimension`` with start and end swapped.
    """
    scale = sigma**2 * _clock(kappa, t) / 4
    return lambda x: stats.ncx2.sf(x0 * math.exp(-kappa * t) / scale, 2 - dimension, x / scale)


def cev_cdf(mu, sigma, beta, x0, t):
    """The cdf of CEV, whose power ``2 (1 - beta)`` is a square-root process."""
    power, dimension = 2 * (1 - beta), (1 - 2 * beta) / (1 - beta)
    kappa, noise, start = -power * mu, abs(power) * sigma, x0**power
    if beta < 1:
        cdf = absorbed_cdf(dimension, kappa, noise, start, t)
        return lambda x: cdf(x**power)
    law = cir_law(kappa, dimension * noise**2 / (4 * kappa), noise, start, t)
    return lambda x: law.sf(x**power)


def killed_brownian_cdf(mu, x0, t):
    """The cdf of Brownian motion with drift that zero absorbs, by the method of images."""
    free, image = (stats.norm(start + mu * t, math.sqrt(t)) for start in (x0, -x0))
    return lambda x: free.cdf(x) + math.exp(-2 * mu * x0) * image.sf(x)


def assert_cdf(sample, cdf, cuts):
    """A chi-square test on the bins that end at `cuts`. An atom on a cut is in the bin below."""
    cuts = np.asarray(cuts, float)
    expected = len(sample) * np.diff(cdf(cuts), prepend=0, append=1)
    assert expected.min() > 20, "too few paths in a bin for the chi-square law to hold"
    counts = np.bincount(np.searchsorted(cuts, sample), minlength=len(cuts) + 1)
    p_value = stats.chisquare(counts, expected).pvalue
    z = np.round((counts - expected) / np.sqrt(expected), 1)
    assert p_value > FALSE_ALARM, f"p = {p_value:.2g}; the bins' z-scores are {z}"


def assert_shares_bracket(surely, possibly, probability):
    """An exact binomial test that an event between these two can have this probability."""
    assert not (surely & ~possibly).any()
    law = stats.binom(len(surely), probability)
    tail = min(law.sf(surely.sum() - 1), law.cdf(possibly.sum()))
    assert tail > FALSE_ALARM / 2, f"{probability} is not in [{surely.mean()}, {possibly.mean()}]"
