"""Look ahead from a time, and cut what follows into stretches in which all is smooth."""

import functools
import math

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.support.arrays import Floats
from stochproc.timing.breaks import is_instant, smooth_stretches
from stochproc.timing.fitting import TOLERANCE, Unresolved, inside
from stochproc.timing.inputs import Inputs, Probes
from stochproc.timing.reach import Reach, reach_of
from stochproc.timing.slices import pivots
from stochproc.transforms.scope import Scope

# The first window of a run with no end, and the longest of any other.
_FIRST_WINDOW, _LONGEST_FIRST_WINDOW = 8.0, 2.0**32
# A window is so many times shorter after one that holds too much, and half that longer otherwise.
_SHRINKAGE, _MOST_SHRINKAGES = 8, 13
_MOST_WITNESSES, _FEWEST_WITNESSES = 2048, 32
_MOST_PROBES = 24
_SHARES = np.append(2.0 ** -np.arange(20, 4, -3), (np.arange(16) + 0.618) / 16)
# A pulse that only some states feel is looked for at so many states, and at these times.
_N_SPREAD, _MANY_SHARES = 24, (np.arange(256) + 0.618) / 256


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


def reach_until(inputs: Inputs, scope: Scope, t0: float, stop: float) -> Reach:
    """Return the states that paths may reach by a time."""
    low, high = inputs.domain
    scope = Scope(scope.starts, max(scope.lower, low), min(scope.upper, high), stop - t0)
    times = inside(t0 + (stop - t0) * _SHARES, t0, stop)
    return reach_of(inputs.drift, inputs.diffusion, scope, times)


def survey(
    inputs: Inputs, reach: Reach | None, t0: float, start: float, limit: float, window: float
) -> Outlook:
    """Survey at most a `window` of time from `start`, and no further than the break `limit`."""
    for _ in range(_MOST_SHRINKAGES):
        stop = limit if limit - start <= 1.25 * window else start + window
        probes = () if reach is None else _probes(inputs, reach, start, stop)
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


def _probes(inputs: Inputs, reach: Reach, start: float, stop: float) -> Probes:
    times, many_times = (
        inside(start + (stop - start) * shares, start, stop) for shares in (_SHARES, _MANY_SHARES)
    )
    probes = []
    for coefficient in (inputs.diffusion, inputs.drift):
        if coefficient.reads_time:
            x = _telling_states(coefficient, reach, times, many_times)
            lift = np.zeros(len(x))
            if coefficient is inputs.drift:
                # Near its zero a drift is mostly rounding, so its errors count against the noise.
                noise = inputs.diffusion.grid(x, times[-1:])[0] / math.sqrt(reach.horizon)
                lift = np.copysign(noise, coefficient.grid(x, times[-1:])[0])
            probes.append((coefficient, x, np.where(np.isfinite(lift), lift, 0.0)))
    return tuple(probes)


def _telling_states(
    coefficient: UserFunction, reach: Reach, times: Floats, many_times: Floats
) -> Floats:
    """Return a few states at which a coefficient shows each way in which it changes."""
    likely = reach.states[reach.is_likely]
    # These serve for a pulse that falls between the times.
    chosen = [likely[len(likely) // 2], likely[0], likely[-1]]
    spread = likely[np.linspace(0, len(likely) - 1, _N_SPREAD, dtype=int)]
    for x, t in ((reach.states, times), (spread, many_times)):
        values = coefficient.grid(x, t)
        changes = (values - values[0]) / np.fmax.reduce(np.abs(values))
        changes = np.where(np.isfinite(changes), changes, 0.0)
        chosen.extend(x[pivots(changes.T, 100 * TOLERANCE, _MOST_PROBES)])
    return np.array(list(dict.fromkeys(chosen)))
