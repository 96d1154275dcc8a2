"""The density of the time and the side at which a path first meets a level."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.functions import UserFunction
from stochproc.inference.brownian import log_brownian_passage
from stochproc.inference.corridor import Corridor, Levels, Smooth, as_smooth
from stochproc.inference.forward import Ask, Questions
from stochproc.inference.passage_curves import (
    FLOOR,
    LEAST_PEAK,
    passages_by_forward_equation,
    tolerance,
)
from stochproc.inference.rows import (
    Table,
    check_starts,
    checked_process,
    grouped,
    numbers,
    require,
    typical,
)
from stochproc.inference.unit_process import unit_processes
from stochproc.processes.base import Process
from stochproc.processes.builtin import BrownianMotion
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, number_or_column
from stochproc.support.arrays import Floats, Indices
from stochproc.timing.timeline import Timeline

Level = float | Callable[[Any], Any]

_STARTS_AT_ONCE = 64
_EFFORTS = (1.0, 1.25, 1.7, 2.4, 3.4)
_NARROWLY = 0.85
_BEYOND = 1e-6  # Periods go a little past the last time, to show a level that jumps just then.


def log_passage_density(
    process: Process | PerPath,
    times: ArrayLike,
    side: ArrayLike,
    *,
    x0: ArrayLike,
    lower: ArrayLike | Callable[..., Any] | None = None,
    upper: ArrayLike | Callable[..., Any] | None = None,
    t0: ArrayLike = 0.0,
) -> Floats:
    """Return the log of the density of first meeting a level at some times, on some sides.

    The arguments broadcast, with each other and with any values for each path in the process and
    the levels. A passage at or before `t0` has ``-inf``. At a time when a level jumps over some
    paths, the result is the log of their mass.

    The error is below 1e-9 for Brownian motion between fixed levels. Otherwise it is below 1e-4
    wherever the density is above 1e-3 of its peak, and below 1e-2 down to 1e-12 of it. What cannot
    be computed so is refused. See :doc:`/fitting`.

    Parameters
    ----------
    process, x0, lower, upper, t0
        As for `first_passage`.
    times
        When each trial stopped.
    side
        -1 for the lower level and +1 for the upper, as in `Passages`. 0 marks a trial that had not
        stopped by its time, and gives the log of the chance of that.

    Examples
    --------
    >>> evidence = sp.BrownianMotion(mu=[0.5, 2.0, 2.0])
    >>> times, side = [0.4, 0.4, 1.0], [1, -1, 0]
    >>> sp.log_passage_density(evidence, times, side, x0=0.0, lower=-1, upper=1).round(3)
    array([-0.345, -3.595, -2.631])
    """
    process = checked_process("log_passage_density", process)
    if lower is None and upper is None:
        raise ValueError("lower and upper are both None; pass at least one level.")
    levels = _level("lower", lower, -math.inf), _level("upper", upper, math.inf)
    given = {"times": numbers("times", times, finite=False), "side": numbers("side", side)}
    given |= {"x0": numbers("x0", x0), "t0": numbers("t0", t0)}
    is_side = (np.abs(given["side"]) == 1) | (given["side"] == 0)
    require(is_side, "side", given["side"], "pass -1 for lower, +1 for upper, or 0 for neither")
    table = Table(given, {"process": process, "lower": levels[0], "upper": levels[1]})
    t, sides, starts, begins = map(table.flat, given.values())
    are_fixed = not any(map(callable, levels))
    if are_fixed:
        require(np.asarray(levels[0] < levels[1]), "lower", levels[0], "pass a level below upper")
    found = np.empty(len(t))
    with np.errstate(all="ignore"):
        if are_fixed and type(process) is BrownianMotion and not depends_on_time(process):
            mu, sigma, low, high = map(table.flat, (process.mu, process.sigma, *levels))
            gaps = (starts - low) / sigma, (high - starts) / sigma
            found = log_brownian_passage(t - begins, sides, mu / sigma, *gaps)
        else:
            shared = functools.cache(
                lambda start: _smooth_levels(levels[0], levels[1], start, t.max())
            )
            for rows, (model, low, high) in table.models("log_passage_density"):
                check_starts(model, starts[rows], rows)
                trials = _Trials(rows, t[rows], sides[rows], starts[rows], begins[rows])
                is_shared = low is levels[0] and high is levels[1]
                own = functools.partial(_smooth_levels, low, high, stop=trials.t.max())
                found[rows] = _of_model(model, low, high, trials, shared if is_shared else own)
    return found.reshape(table.shape)[()]


def _level(name: str, level: Any, default: float) -> Any:
    if level is None or callable(level):
        return default if level is None else level
    return number_or_column(name, level, finite=False)


class _Trials(NamedTuple):
    rows: Indices
    """Their numbers, for messages."""
    t: Floats
    side: Floats
    x0: Floats
    t0: Floats

    def take(self, i: Indices) -> "_Trials":
        return _Trials(self.rows[i], self.t[i], self.side[i], self.x0[i], self.t0[i])


def _of_model(
    process: Process,
    lower: Level,
    upper: Level,
    trials: _Trials,
    smooth_levels: Callable[[float], Levels | None],
) -> Floats:
    """Return the densities under one model, each by the quickest method that serves."""
    for row in trials.rows[np.isposinf(trials.t)][:1]:
        raise ValueError(
            f"times is inf in row {row}, which only BrownianMotion between fixed levels takes; "
            "pass the time at which that trial was given up."
        )
    is_timed, are_fixed = depends_on_time(process), not (callable(lower) or callable(upper))
    if are_fixed and not is_timed:
        trials = trials._replace(t=trials.t - trials.t0, t0=np.zeros_like(trials.t0))
    _, t, side, x0, t0 = trials
    low, high = (
        UserFunction.of_time(level, name).along(t0[:1] if np.ptp(t0) == 0 else t0)
        if callable(level)
        else np.array([level])
        for name, level in (("lower", lower), ("upper", upper))
    )
    if np.any(is_closed := low >= high):
        raise ValueError(
            f"lower is not below upper at t0 in row {trials.rows[np.argmax(is_closed)]}; pass "
            "levels with room between them."
        )
    is_inside = ~((x0 <= low) | (x0 >= high))
    found = np.where((side == 0) & ((t < t0) | (is_inside & (t == t0))), 0.0, -np.inf)
    going = np.flatnonzero(is_inside & (t > t0))
    found[going] = np.nan
    for same_time in grouped(t0[going]):
        i = going[same_time]
        if not is_timed and (levels := smooth_levels(t0[i[0]])):
            found[i] = _in_corridor(process, levels, are_fixed, trials.take(i))
        if len(i := i[np.isnan(found[i])]):
            found[i] = _from_tables(process, lower, upper, trials.take(i))
    return found


def _smooth_levels(lower: Level, upper: Level, start: float, stop: float) -> Levels | None:
    """Return the levels, if they have no jump or kink until they meet."""
    if not (callable(lower) or callable(upper)):
        return lambda t: np.array([[lower], [upper]]) + 0 * t
    span = {"t0": start, "t_end": stop + _BEYOND * (stop - start)}
    timeline = Timeline(BrownianMotion(), None, lower=lower, upper=upper, starts=(0.0,), **span)
    period = timeline.period(0)
    if period.stop < timeline.t_end:
        widths = np.diff(period.levels(np.array([0.0, period.length])), axis=0)[0]
        if not widths[1] < 1e-9 * widths[0]:
            return None
    return lambda t: np.where(t <= period.length, period.levels(t), 0.0)


def _in_corridor(process: Process, levels: Levels, are_fixed: bool, trials: _Trials) -> Floats:
    """Return the densities if the model is simple enough for a quick method, or else NaN."""
    t, found = trials.t - trials.t0, np.full(len(trials.t), np.nan)
    lower, upper = levels(np.append(np.linspace(0, t.max(), 257), t))
    is_open = lower < upper
    if type(process) is BrownianMotion and are_fixed:
        smooth: Smooth | None = Smooth(np.zeros(1), np.array([process.mu]), process.sigma)
    else:
        smooth = as_smooth(process, lower[is_open].min(), upper[is_open].max())
    if smooth is None:
        return found
    if are_fixed and len(smooth.x) == 1:
        gaps = (trials.x0 - lower[0]) / smooth.sigma, (upper[0] - trials.x0) / smooth.sigma
        return log_brownian_passage(t, trials.side, smooth.drifts / smooth.sigma + 0 * t, *gaps)
    found[:], rows = -np.inf, np.flatnonzero(is_open[-len(t) :])
    for i in (rows[same] for same in grouped(trials.x0[rows])):
        corridor = Corridor(smooth, levels, trials.x0[i[0]], t[i].max())
        found[i] = _settled(corridor, t[i], trials.side[i].astype(np.intp) + 1)
    return found


def _settled(corridor: Corridor, t: Floats, curve: Indices) -> Floats:
    """Refine until each row agrees with itself at the effort before, or give up with NaN."""
    before, passed, share = None, np.full(len(t), np.nan), 1.0
    for steps, curves in filter(None, map(corridor.solve, _EFFORTS)):
        if before is not None:
            # A row outside the steps stands or falls with the nearest step.
            at = np.concatenate([np.clip(t, steps[2], steps[-1]), t, steps])
            now, rows = curves(at), (curve, np.arange(len(t)))
            peaks = now.max(axis=1, keepdims=True, initial=LEAST_PEAK - math.log(steps[-1]))
            peaks[1] = 0.0
            depths = (now - peaks)[rows]
            errors = np.abs(now[rows] - before(at[: len(t)])[rows])
            if np.any((t > steps[-1] * (1 + 1e-9)) & (depths > FLOOR)):
                break
            found, worst = now[:, len(t) :][rows], (errors / tolerance(depths)).max()
            if share < 1:
                return passed + share * (found - passed) if worst < 1 else passed
            if worst <= _NARROWLY:
                return found
            if worst < 1:  # It gives way to the next by degrees, so a likelihood has no jump here.
                passed, share = found, (worst - _NARROWLY) / (1 - _NARROWLY)
        before = curves
    return passed


def _from_tables(process: Process, lower: Level, upper: Level, trials: _Trials) -> Floats:
    rows, t, side, x0, (t0, *_) = trials
    span = {"t0": t0, "t_end": t.max() + _BEYOND * (t.max() - t0), "starts": typical(x0)}
    units = list(unit_processes(Timeline(process, None, lower=lower, upper=upper, **span)))
    questions = Questions(t, x0, np.where(side == 0, Ask.SURVIVAL, Ask.FLUX + (side > 0)), x0)
    found = np.empty(len(t))
    for i in grouped(np.unique(x0, return_inverse=True)[1] // _STARTS_AT_ONCE):
        found[i] = passages_by_forward_equation(units, t0, questions.take(i), rows[i])
    return found
