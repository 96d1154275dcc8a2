"""Look ahead from a time, and cut what follows into stretches in which all is smooth."""

import functools
import math

import attrs
import numpy as np

from stochproc.approximation.curves import Unresolved, inside
from stochproc.approximation.stretches import is_instant, smooth_stretches
from stochproc.support.arrays import Floats
from stochproc.timing.inputs import Inputs
from stochproc.timing.reach import Reach, probes_of

# The first window of a run with no end, and the longest of any other.
_FIRST_WINDOW, _LONGEST_FIRST_WINDOW = 8.0, 2.0**32
# A window is so many times shorter after one that holds too much, and half that longer otherwise.
_SHRINKAGE, _MOST_SHRINKAGES = 8, 13
_MOST_WITNESSES, _FEWEST_WITNESSES = 2048, 32


@attrs.frozen(kw_only=True, eq=False)
class Outlook:
    """What a survey found."""

    stretches: list[Floats]
    """For each stretch, the edges of pieces on which polynomials follow every function."""
    next_window: float


def first_window(t0: float, t_end: float) -> float:
    """Return how far the first survey looks."""
    usual = _FIRST_WINDOW if math.isinf(t_end) else _LONGEST_FIRST_WINDOW
    return max(usual, 2**20 * math.ulp(t0))


def survey(
    inputs: Inputs, reach: Reach | None, t0: float, start: float, limit: float, window: float
) -> Outlook:
    """Survey at most a `window` of time from `start`, and no further than the break `limit`."""
    for _ in range(_MOST_SHRINKAGES):
        stop = limit if limit - start <= 1.25 * window else start + window
        probes = () if reach is None else probes_of(inputs, reach, start, stop)
        inputs.check_process(probes, start, float(inside(np.array(start), start, stop)))
        count = max(_FEWEST_WITNESSES, int(_MOST_WITNESSES * ((stop - start) / (stop - t0))))
        try:
            stretches = smooth_stretches(functools.partial(inputs.read, probes), start, stop, count)
        except Unresolved:
            window = (stop - start) / _SHRINKAGE
            if is_instant(start, start + window / 2**12):
                break
            continue
        if stretches[-1][-1] == stop < limit:
            window *= _SHRINKAGE / 2
            # The end of a window is no break, so the next survey takes up the last stretch.
            stretches = stretches[:-1] or stretches
        return Outlook(stretches=stretches, next_window=window)
    raise unresolved(inputs, start)


def unresolved(inputs: Inputs, start: float) -> ValueError:
    """Return the error for functions that no polynomials follow."""
    return ValueError(
        f"{' or '.join(inputs.names)} cannot be followed from t = {start:.12g} on: it varies too "
        "fast, is random, or loses too many digits to rounding. Use a smooth and stable formula, "
        "or a spline through its values."
    )
