"""The state of one exact path, what it has to do, and the test that accepts its steps."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats
from stochproc._jit import inlined

# A walker's `law` indexes the tables: 2 * side + from_end for a band, then the Brownian exit.
EXIT_LAW = 4
PAD = 1e-9
"""The share by which bounds are widened, for rounding."""

READY, NEEDS_CELLS, NEEDS_LAW, NEEDS_POSITION, HAS_POSITION = range(5)
TOO_FINE, TOO_WIDE, WRONG_BOUND = range(5, 8)

WALKER = np.dtype(
    [
        ("status", np.int64),
        ("time", float),
        ("z", float),
        # The exponential clock, in units in which its rate is 1.
        ("hazard", float),
        # The region in which the next five hold. With NEEDS_CELLS, the stretch that is missing.
        ("low", float),
        ("high", float),
        ("radius", float),
        ("clock", float),  # The clock's rate, times radius**2.
        ("ring_factor", float),
        ("log_ceiling", float),
        ("sure_leads", np.int64),  # An exit whose acceptance lead is below this is accepted.
        ("reach", float),  # How far the next region may extend.
        ("n_retreats", np.int64),  # How many in a row met a stretch that cannot be tabulated.
        # The excursion that is not yet recorded: its steps, and its greatest distance from the end.
        ("n_merged", np.int64),
        ("top", float),
        # A proposal that waits for its position, which is to be drawn at the time `position`.
        ("law", np.int64),
        ("duration", float),
        ("rang", np.int64),
        ("position", float),
        ("position_scale", float),
    ],
    align=True,
)


class Rule(NamedTuple):
    """How long steps may be, and when a path is finished."""

    tol: float
    rtol: float
    horizon: float
    is_passage: bool
    lower: float
    upper: float
    draws_positions: bool


class Record(NamedTuple):
    """Where steps are written, a row for each path."""

    times: Floats
    knots: Floats
    radius: Floats
    band: NDArray[np.int8]
    n_steps: NDArray[np.intp]


@inlined
def accepts(walker: Any, least: float, exponent: float, ring: float, uniform: float) -> bool:
    """Accept with probability ``exp(exponent) * ring``, which the bounds promise is at most 1."""
    if not (least <= PAD and -PAD <= ring <= 1 + PAD):
        walker.status = WRONG_BOUND
        return False
    return uniform < (1 + exponent) * ring or uniform < math.exp(exponent) * ring
