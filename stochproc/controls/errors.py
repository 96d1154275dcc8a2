"""The standard error of a controlled mean, which is more than its sample shows.

What a control leaves is mostly a few rare misses, where its pilot was thin. A run that has met too
few of them is both wrong and sure of itself. So three allowances are made:

- The variance is raised by its own standard error.
- An event that n paths have not met has a chance near 1 / n, and may move the payoff as far as
  those that they have. That is added in quadrature. Beside a plain error it would be nothing.
- No number of paths takes the error below that of the tables.

Each function takes the moments of the plain payoff, and gives a number for each column.
"""

import numpy as np

from stochproc.results.estimate import Moments
from stochproc.support.arrays import Floats

# The tables' error in the law of a path, and that of rounding a payoff.
_TABLES, _ROUNDING = 1e-9, 1e-15


def largest_move(plain: Moments) -> Floats:
    """Return about how far an event moves the payoff. It is 1 for the indicator of a rare one."""
    spread = plain.value.spread
    return np.asarray(spread * np.sqrt(np.where(spread > 0, plain.kurtosis, 0.0)))


def table_error(plain: Moments) -> Floats:
    return _TABLES * plain.value.spread + _ROUNDING * np.abs(plain.value.mean)


def cautious_spread(left: Moments) -> Floats:
    """Return the standard deviation of what a control has left, with the first allowance."""
    doubt = np.sqrt(np.minimum(left.kurtosis / left.n_paths, 1))
    return np.asarray(left.value.stderr * np.sqrt(left.n_paths * (1 + doubt)))


def standard_error(plain: Moments, spread: Floats, n_paths: float) -> Floats:
    """Return the error of so many paths, if a control leaves this standard deviation."""
    error = np.hypot(spread / np.sqrt(n_paths), largest_move(plain) / n_paths)
    return np.asarray(np.maximum(error, table_error(plain)))


def paths_for(plain: Moments, spread: Floats, target: float) -> Floats:
    """Return the paths that bring `standard_error` down to a target."""
    half = (spread / target) ** 2 / 2
    return np.asarray(half + np.hypot(half, largest_move(plain) / target))
