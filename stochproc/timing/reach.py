"""Estimate where paths go: which states to watch for changes in time, and which levels to meet."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochproc.approximation.curves import TOLERANCE, inside
from stochproc.approximation.functions import UserFunction
from stochproc.approximation.stretches import Probe
from stochproc.support.arrays import Floats, Mask
from stochproc.timing.inputs import Inputs
from stochproc.timing.period import Period
from stochproc.timing.slices import pivots
from stochproc.transforms.base import Scope

# A state costs about minus the logarithm of the chance that a path gets there.
_LIKELY_COST, _GREATEST_COST = 2.0, 60.0
_N_EVEN = 320
_AWAY, _TOWARD_LIMIT = 2.0 ** np.arange(-30, 50, 0.5), 2.0 ** -np.arange(0.5, 26, 0.5)
_MOST_PROBES = 24
_SHARES = np.append(2.0 ** -np.arange(20, 4, -3), (np.arange(16) + 0.618) / 16)
# A pulse that only some states feel is looked for at so many states, and at these times.
_N_SPREAD, _MANY_SHARES = 24, (np.arange(256) + 0.618) / 256
# No path comes back over so many standard deviations.
_BEYOND_RETURN = 12.0
# A drift that grows so much over ten octaves of time, as t**-0.7 does, is too steep to integrate.
_STEEP_GROWTH = 128.0


class Reach(NamedTuple):
    """States in increasing order, out to where paths hardly ever go."""

    states: Floats
    is_likely: Mask
    horizon: float
    """The length of time that this allows for."""


def reach_of(drift: UserFunction, diffusion: UserFunction, scope: Scope, times: Floats) -> Reach:
    """Estimate where paths go, if the coefficients are as favourable as at any of the times.

    The levels of `scope` must lie in the closed domain. A poor estimate costs no accuracy, since
    each period checks itself on the states that paths do visit.
    """
    low, high = np.clip([scope.starts[0], scope.starts[-1]], scope.lower, scope.upper)
    below, above = (
        _one_way(drift, diffusion, times, scope.horizon, *way)
        for way in ((low, scope.lower, -1), (high, scope.upper, 1))
    )
    x = np.concatenate([below[0, ::-1], above[0]])
    z = np.concatenate([-below[1, ::-1], above[1]])
    cost = np.concatenate([below[2, ::-1], above[2]])
    even = np.interp(np.linspace(z[0], z[-1], _N_EVEN), z, x)
    states = np.unique(np.concatenate([x[::3], even, np.linspace(low, high, _N_EVEN // 4)]))
    states = states[(scope.lower < states) & (states < scope.upper)]
    costs = np.interp(states, x, cost)
    return Reach(states, costs <= max(_LIKELY_COST, costs.min()), scope.horizon)


def _one_way(
    drift: UserFunction,
    diffusion: UserFunction,
    times: Floats,
    horizon: float,
    start: float,
    limit: float,
    way: int,
) -> Floats:
    """Return rows of states from `start` toward `limit`, their unit distances and their costs."""
    x = start + way * (abs(start) or 1.0) * _AWAY
    if math.isfinite(limit):
        x = np.append(x, limit + (start - limit) * _TOWARD_LIMIT)
    x = np.unique(x[way * x < way * limit])[::way]
    if not len(x):
        return np.empty((3, 0))
    noise = diffusion.grid(x, times)
    noise[~(noise > 0)] = np.nan
    push = np.fmax.reduce(way * drift.grid(x, times) / noise)
    steps = np.abs(np.diff(x, prepend=start)) / np.fmax.reduce(noise)
    push = np.fmax(push, np.append(push[0], push[:-1]))
    # The action of Freidlin and Wentzell, by its dual form: the greatest over energies.
    energy = np.append(0, 2.0 ** np.arange(-2, 10))[:, None]
    action = np.cumsum((np.sqrt(push**2 + 2 * energy / horizon) - push) * steps, axis=1) - energy
    cost = action.max(axis=0)
    count = max(1, int(np.append(cost <= _GREATEST_COST, False).argmin()))
    return np.nan_to_num(np.array([x, np.cumsum(steps), cost])[:, :count])


def reach_until(inputs: Inputs, scope: Scope, t0: float, stop: float) -> Reach:
    """Return the states that paths may reach by a time."""
    low, high = inputs.domain
    scope = Scope(scope.starts, max(scope.lower, low), min(scope.upper, high), stop - t0)
    times = inside(t0 + (stop - t0) * _SHARES, t0, stop)
    return reach_of(inputs.drift, inputs.diffusion, scope, times)


def probes_of(
    inputs: Inputs, reach: Reach, start: float, stop: float, dates: Floats
) -> list[Probe]:
    """Choose the states at which each coefficient shows how it changes within a window."""
    times, many_times = (
        inside(start + (stop - start) * shares, start, stop) for shares in (_SHARES, _MANY_SHARES)
    )
    dates = dates[(start <= dates) & (dates <= stop)]
    many_times = np.append(many_times, inside(dates[:: 1 + len(dates) // 512], start, stop))
    probes = []
    for coefficient in (inputs.diffusion, inputs.drift):
        if coefficient.reads_time:
            x = _telling_states(coefficient, reach, times, many_times)
            lift = np.zeros(len(x))
            if coefficient is inputs.drift:
                # Near its zero a drift is mostly rounding, so its errors count against the noise.
                noise = inputs.diffusion.grid(x, times[-1:])[0] / math.sqrt(reach.horizon)
                lift = np.copysign(noise, coefficient.grid(x, times[-1:])[0])
            probes.append(Probe(coefficient, x, np.where(np.isfinite(lift), lift, 0.0)))
    return probes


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


def is_out_of_reach(inputs: Inputs, period: Period, starts: Sequence[float], t0: float) -> bool:
    """Whether paths are far from the levels after a period, and the gap seems only to widen.

    Paths are taken to follow the period's mean drift, and then to keep their mean speed.
    """
    elapsed, chart = period.stop - t0, period.chart
    length = elapsed * period.length / (period.stop - period.start)
    is_watched = np.isfinite(inputs.levels(np.array([period.stop]))[0])
    for side in np.flatnonzero(is_watched).tolist():
        z = chart.mark(starts[-side]) if chart.ends[0].x < starts[-side] < chart.ends[1].x else 0.0
        shift = _flow(period, z, length) if math.isfinite(z) else math.nan
        for factor in 2.0 ** np.arange(64):
            level = float(inputs.levels(np.array([t0 + factor * elapsed]))[0, side])
            if not math.isfinite(level):
                return bool(factor > 2**8)  # By then it has merely overflowed.
            gap = (2 * side - 1) * (chart.mark(level) - z - factor * shift)
            if not gap > _BEYOND_RETURN * math.sqrt(factor * length):
                return False
    return bool(is_watched.any())


def is_swept_at(inputs: Inputs, scope: Scope, time: float, other: float) -> bool:
    """Whether the drift has a pole at one end of a period that carries paths off, to no level.

    That of a bridge pulls them to one state instead.
    """
    gap = math.copysign(max(2.0**-40 * abs(other - time), 2**10 * math.ulp(time)), other - time)
    at = time + gap * np.array([1.0, 2.0**10])
    for side, way in enumerate((-1, 1)):
        if math.isinf(inputs.domain[side]) and math.isinf((scope.lower, scope.upper)[side]):
            x = scope.starts[-side] + way * (1 + abs(scope.starts[-side])) * np.array([2.0**30])
            near, far = way * (inputs.drift.grid(x, at) / inputs.diffusion.grid(x, at))[:, 0]
            if near > _STEEP_GROWTH * far > 0:
                return True
    return False


def _flow(period: Period, z: float, length: float) -> float:
    """Return about how far the period's mean drift alone carries a path in a unit time."""
    times = period.length * _MANY_SHARES
    lowest, highest = (end.z for end in period.ends)
    shift, step = 0.0, math.sqrt(length) / 8
    try:
        way = float(np.sign(period.drift(z, times).mean()))
        while lowest < z + way * (shift + step) < highest and shift < 1e100:
            speed = way * float(period.drift(z + way * (shift + step / 2), times).mean())
            if not speed * length > step:
                return way * (shift + max(speed, 0.0) * length)
            shift, length, step = shift + step, length - step / speed, 1.25 * step
    except ValueError:  # A path that gets to a defect raises for itself.
        return math.nan
    return way * shift
