"""Limits of a function, from its values at points that are an octave apart."""

import fractions

import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats


def limit_of(sequence: Floats) -> tuple[float, float]:
    """Estimate the limit of values taken an octave apart, and the error of that estimate."""
    if len(sequence) >= 8:
        # Aitken's extrapolation removes one geometric term, where the steps shrink like one.
        steps = np.diff(sequence)
        ratio = steps[1:] / steps[:-1]
        ahead = np.where((ratio > 0) & (ratio < 0.99), steps[1:] * ratio / (1 - ratio), 0)
        estimates = sequence[2:] + ahead
        windows = np.lib.stride_tricks.sliding_window_view(estimates, 4)
        errors = np.maximum(np.ptp(windows, axis=1) / (1 + np.abs(windows[:, -1])), 1e-14)
        # The deepest of the steadiest stretches: rounding may spoil what lies beyond it.
        best = np.flatnonzero(errors <= 2 * errors.min())[-1]
        if errors[best] < 1e-8:
            value = float(windows[best, -1])
            return value, 8 * float(errors[best]) * (1 + abs(value))
    return float(sequence[-1]), 2 * abs(float(sequence[-1] - sequence[(len(sequence) - 1) // 2]))


def snapped(value: float, error: float) -> float:
    """Return the simple fraction within `error` of `value`, unless chance could put one there."""
    simple = float(fractions.Fraction(value).limit_denominator(1000))
    return simple if abs(simple - value) <= min(error, 1e-8) else value


def is_summable(terms: Floats) -> bool:
    """Whether positive terms, an octave apart, fall off clearly faster than ``1 / k``."""
    n = len(terms)
    if n < 4:
        return False
    width = 1 + n // 16  # several terms at each place, in case they oscillate
    return bool(2.3 * terms[-width:].max() < terms[n // 2 - width : n // 2].min())


def leading(is_good: ArrayLike) -> int:
    """Count the entries before the first that is not good."""
    return int(np.logical_and.accumulate(np.asarray(is_good)).sum())
