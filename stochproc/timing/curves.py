"""Functions of time, in the form in which they reach the kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats, quiet_underflow

N_TERMS = 10
LOWER, UPPER, FIRST_WEIGHT = range(3)
"""The columns: the two levels, as states, and then the weight of each slice of the drift."""


class Curves(NamedTuple):
    """Piecewise polynomials in a period's unit time, which starts at 0.

    Piece i spans ``edges[i : i + 2]``, and ``coefficients[i, column]`` are its monomial
    coefficients in a variable that runs from -1 to 1 across it. The column of a level that stands
    still is not read.
    """

    edges: Floats
    coefficients: Floats


def evaluate(curves: Curves, at: ArrayLike, column: int = 0) -> Floats:
    """Return one column at some times. At an edge, the later piece counts."""
    edges, times = curves.edges, np.asarray(at, dtype=np.float64)
    piece = np.searchsorted(edges[1:-1], times, "right")
    left, right = edges[piece], edges[piece + 1]
    with quiet_underflow():
        s = ((times - left) - (right - times)) / (right - left)
        total = np.zeros_like(s)
        for power in range(N_TERMS - 1, -1, -1):
            total = total * s + curves.coefficients[piece, column, power]
    return np.asarray(total)
