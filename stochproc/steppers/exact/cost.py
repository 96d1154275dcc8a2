"""A rough estimate of what an exact run costs, from a few coarse paths that are thrown away."""

import contextlib
import math

import numpy as np

from stochproc.compiled.jit import inlined, kernel, outlined
from stochproc.compiled.streams import PILOT, Words, open_streams, stream_key
from stochproc.compiled.variates import next_normal
from stochproc.steppers.exact.boxes import DRIFT_CAP, MOVING_CAP, SLOPE_CAP, may_move
from stochproc.steppers.exact.state import BESSEL, ENTRANCE, EXIT, LEVEL, Rule
from stochproc.support.arrays import Floats, every
from stochproc.transforms.chart import Chart
from stochproc.transforms.kernels import Model, diffusion_at, drift_at, state_at

_N_PILOTS, _N_MOVES, _MOST_TRIES = 16, 1024, 16
_RANKS = np.arange(_N_PILOTS)
_FIRST_SHARE, _GROWTH = 2.0**-20, 4.0
_KEY = stream_key(0, PILOT)


def estimate_steps(chart: Chart, rules: np.ndarray, z0: Floats) -> tuple[float, float]:
    """Return the mean steps of a path, and the number that the drift alone would force."""
    starts = z0[_RANKS * len(z0) // _N_PILOTS]
    costs, missing = np.zeros((_N_PILOTS, 2)), np.zeros(_N_PILOTS)
    # A coarse path may go where no table can. If true paths go there too, they will find out.
    with contextlib.suppress(ValueError):
        for _ in range(_MOST_TRIES):
            _count_steps(chart.model, rules, starts, open_streams(_KEY, _RANKS), costs, missing)
            if every(np.isnan(missing)):
                break
            for z in missing[~np.isnan(missing)]:
                chart.cover(z, z)
    total, forced = np.add.reduce(costs).tolist()
    return total / _N_PILOTS + 1, forced / _N_PILOTS


@kernel
def _count_steps(
    model: Model,
    rules: np.ndarray,
    starts: Floats,
    streams: Words,
    costs: Floats,
    missing: Floats,
) -> None:
    """Count steps along Euler paths. Report in `missing` where the table ran out."""
    rule, missing[:] = rules[0], math.nan
    for i in range(len(starts)):
        z, time, step = starts[i], 0.0, 0.0
        total = forced = midway_time = midway_total = midway_forced = 0.0
        for move in range(_N_MOVES):
            z, time, total = _leave_ends(rule, z, time, total)
            if time >= rule.horizon:
                break
            drift, slope = drift_at(model, z)
            if math.isnan(drift):
                missing[i] = z
                break
            pace = forced_pace = _forced_pace(rule, drift, slope)
            if not rule.is_exact:
                allowed = rule.tol + rule.rtol * abs(state_at(model, z))
                per_length = diffusion_at(model, z) / allowed
                pace = max(pace, per_length * max(per_length, 2 * abs(drift)))
            # Steps start tiny, since the drift at the start says little of that nearby.
            step = _GROWTH * step if step else min(1 / pace, rule.horizon, 1.0) * _FIRST_SHARE
            step = min(step, 0.25 / abs(slope), rule.horizon / 16, rule.horizon - time)
            gap = rule.boundaries[1].z - z if drift > 0 else z - rule.boundaries[0].z
            step = min(step, max(gap, DRIFT_CAP / abs(drift)) / (2 * abs(drift)))
            total, forced = total + step * pace, forced + step * forced_pace
            z, time = z + drift * step + math.sqrt(step) * next_normal(streams, i), time + step
            if not math.isfinite(z + total):
                break
            if move == _N_MOVES // 2:
                midway_time, midway_total, midway_forced = time, total, forced
            elif move == _N_MOVES - 1 and not rule.is_exact and time > 1.5 * midway_time:
                # The path has settled, so the rest of the horizon costs as its second half did.
                repeats = (rule.horizon - time) / (time - midway_time)
                total += (total - midway_total) * repeats
                forced += (forced - midway_forced) * repeats
        costs[i, 0], costs[i, 1] = total, forced


@inlined
def _forced_pace(rule: Rule, drift: float, slope: float) -> float:
    """Return the steps in a unit of time that the drift alone asks for."""
    pace = (drift / DRIFT_CAP) ** 2
    if may_move(abs(drift), abs(slope), rule.horizon):
        pace = min(pace, _moving_pace(drift, slope))
    return max(pace, abs(slope) / SLOPE_CAP)


@outlined
def _moving_pace(drift: float, slope: float) -> float:
    return 2 * abs(drift * slope / MOVING_CAP) ** (2 / 3)


@inlined
def _leave_ends(rule: Rule, z: float, time: float, total: float) -> tuple[float, float, float]:
    """Cross an end zone in its mean time, mirror an overshoot, and stop where absorbed."""
    horizon = rule.horizon
    for side in range(2):
        boundary = rule.boundaries[side]
        distance = boundary.inward * (z - boundary.z)
        if (
            boundary.kind in (BESSEL, ENTRANCE)
            and distance < boundary.height / 2
            and boundary.height
        ):
            wait = boundary.height**2 / boundary.dimension
            # If mean reversion holds a path inside the zone, an end step lasts about 1 / rate.
            if (
                boundary.rate * boundary.height**2 > 4 * boundary.dimension + 10
                and horizon < math.inf
            ):
                wait = horizon - time
            time, total = time + wait, total + 1 + boundary.rate * wait
            z = boundary.z + boundary.inward * boundary.height
        elif boundary.kind in (LEVEL, EXIT) and distance <= boundary.height / 2:
            time = horizon
        elif distance < 0:
            z = boundary.z - boundary.inward * distance
    return z, time, total
