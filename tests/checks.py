"""Statistical assertions. Correct code fails each one on a share `FALSE_ALARM` of seeds."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-6
Z_LIMIT = stats.norm.isf(FALSE_ALARM / 2)


def assert_share(events, probability):
    """An exact binomial test."""
    count, n = int(np.sum(events)), len(events)
    tail = min(stats.binom.cdf(count, n, probability), stats.binom.sf(count - 1, n, probability))
    assert tail > FALSE_ALARM / 2, f"share {count / n:.6g} of {n}, expected {probability:.6g}"


def assert_mean(sample, expected, slack=0.0):
    """A z-test, so the rate is the normal approximation's. `slack` allows for rounded values."""
    mean, stderr = np.mean(sample), np.std(sample, ddof=1) / np.sqrt(len(sample))
    assert abs(mean - expected) <= Z_LIMIT * stderr + slack, (
        f"mean {mean:.8g} +- {stderr:.2g} of {len(sample)}, expected {expected:.8g}"
    )


def assert_law(sample, law, n_bins=40):
    """A chi-square test against a continuous SciPy law, with extra bins far into both tails."""
    tail = np.geomspace(50 / len(sample), 1 / n_bins, 6)[:-1] if len(sample) > 500 * n_bins else []
    levels = np.concatenate([tail, np.arange(1, n_bins) / n_bins, 1 - np.flip(tail)])
    counts = np.bincount(np.searchsorted(law.ppf(levels), sample), minlength=len(levels) + 1)
    expected = len(sample) * np.diff(levels, prepend=0, append=1)
    p_value = stats.chisquare(counts, expected).pvalue
    z = np.round((counts - expected) / np.sqrt(expected), 1)
    assert p_value > FALSE_ALARM, f"p = {p_value:.2g}; the bins' z-scores are {z}"
