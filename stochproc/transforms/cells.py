"""The piecewise polynomial form in which a transform reaches the kernels.

A table has sorted `edges` in z, from the lower end to the upper, and one row for each cell
between them. With ``t = (z - origin) * scale``, a cell states::

    drift(z)   = pole / (z - origin) + sum(drift[j] * t**j)
    inverse(z) = offset + t**power * sum(state[j] * t**j)

A plain cell has t in [-1, 1] and no pole or power. An end zone has its origin on the end, and t
runs from 0 there to 1 at its inner edge. A missing cell stands for a stretch not yet sampled,
and a faulty one for a stretch that has a defect.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats

N_TERMS = 10  # `_value` in cell_kernels.py is written out for this number.
FAULTY, MISSING, PLAIN, ZONE = -1.0, 0.0, 1.0, 2.0

# The columns of a row.
KIND, ORIGIN, SCALE, POLE = range(4)
DRIFT = 4
STATE = DRIFT + N_TERMS
OFFSET, POWER = STATE + N_TERMS, STATE + N_TERMS + 1
# Bounds on the second and third derivative, in t, of the two polynomials.
DRIFT_SECOND, STATE_SECOND, STATE_THIRD = range(POWER + 1, POWER + 4)
# Bounds over a whole plain cell on b, b' and the diffusion.
DRIFT_MIN, DRIFT_MAX, SLOPE_MIN, SLOPE_MAX, DIFFUSION_MAX = range(POWER + 4, POWER + 9)
# If the cell's lower edge is an interface, the chance that an excursion from it goes up. Else 0.
UPWARD_SHARE = DIFFUSION_MAX + 1
ROW_LENGTH = UPWARD_SHARE + 1

_PROBES = np.linspace(-1.0, 1.0, 17)


class Cells(NamedTuple):
    """A table. Its arrays are never changed: a table grows by being replaced."""

    edges: Floats
    rows: Floats


def missing_row(kind: float = MISSING) -> Floats:
    """Return the row, of shape ``(1, ROW_LENGTH)``, for a stretch that is missing or faulty."""
    row = np.zeros((1, ROW_LENGTH))
    row[:, KIND] = kind
    return row


def plain_rows(left: Floats, right: Floats, drift: Floats, offset: Floats, state: Floats) -> Floats:
    """Return the rows for cells from `left` to `right`, given monomial coefficients in t."""
    scale = 2 / (right - left)
    rows = _rows(PLAIN, (left + right) / 2, scale, drift, offset, state)
    slope = _derivative(drift) * scale[:, None]
    rows[:, DRIFT_MIN], rows[:, DRIFT_MAX] = _range(drift)
    rows[:, SLOPE_MIN], rows[:, SLOPE_MAX] = _range(slope)
    rows[:, DIFFUSION_MAX] = _range(_derivative(state) * scale[:, None])[1]
    return rows


def level_row(drift: float, state: float, z: float = 0.0, diffusion: float = 0.0) -> Floats:
    """Return the row for a cell of any width with constant coefficients, and `state` at `z`."""
    constant, linear = np.eye(1, N_TERMS), np.eye(1, N_TERMS, 1)
    row = _rows(PLAIN, z, float(diffusion > 0), drift * constant, state, diffusion * linear)
    row[:, DRIFT_MIN] = row[:, DRIFT_MAX] = drift
    row[:, DIFFUSION_MAX] = diffusion
    return row


def zone_row(
    end: float, edge: float, pole: float, drift: Floats, offset: float, power: float, state: Floats
) -> Floats:
    """Return the row for the zone between `end` and its inner `edge`, on either side of it."""
    row = _rows(ZONE, end, 1 / (edge - end), drift[None], offset, state[None])
    row[:, POLE], row[:, POWER] = pole, power
    return row


def _rows(
    kind: float,
    origin: ArrayLike,
    scale: ArrayLike,
    drift: Floats,
    offset: ArrayLike,
    state: Floats,
) -> Floats:
    rows = np.zeros((len(drift), ROW_LENGTH))
    rows[:, KIND], rows[:, ORIGIN], rows[:, SCALE], rows[:, OFFSET] = kind, origin, scale, offset
    rows[:, DRIFT : DRIFT + N_TERMS] = drift
    rows[:, STATE : STATE + N_TERMS] = state
    rows[:, DRIFT_SECOND] = _size(_derivative(drift, 2))
    rows[:, STATE_SECOND] = _size(_derivative(state, 2))
    rows[:, STATE_THIRD] = _size(_derivative(state, 3))
    return rows


def _derivative(coefficients: Floats, order: int = 1) -> Floats:
    for _ in range(order):
        coefficients = coefficients[:, 1:] * np.arange(1, coefficients.shape[1])
    return coefficients


def _size(coefficients: Floats) -> Floats:
    """Bound each polynomial's absolute value on [-1, 1]."""
    # Summed term by term, so that a cell's row is the same whichever cells are built with it.
    return np.cumsum(np.abs(coefficients), axis=1)[:, -1]


def _range(coefficients: Floats) -> tuple[Floats, Floats]:
    """Bound each polynomial on [-1, 1]: its probed values, and the most it can sag between."""
    values = polynomial.polyval(_PROBES, coefficients.T)
    sag = _size(_derivative(coefficients, 2)) * (_PROBES[1] - _PROBES[0]) ** 2 / 8
    return values.min(axis=1) - sag, values.max(axis=1) + sag
