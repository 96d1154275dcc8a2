"""The density of the time and the side at which a path first meets a level."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.functions import UserFunction
from stochproc.inference.brownian import log_brownian_passage
from stochproc.inference.forward import Ask, Questions, refinements, solve
from stochproc.inference.grids import Resolution, TooFine
from stochproc.inference.rows import (
    Table,
    check_starts,
    checked_process,
    grouped,
    numbers,
    require,
    typical,
)
from stochproc.inference.unit_process import UnitProcess, unit_processes
from stochproc.processes.base import Process, name_of
from stochproc.processes.builtin import BrownianMotion
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, number_or_column
from stochproc.support.arrays import Floats, Indices, Mask
from stochproc.timing.timeline import Timeline

Level = float | Callable[[Any], Any]

_COARSEST = Resolution(degree=8, span=8.0, n_steps=8)
_STARTS_AT_ONCE = 64
_BODY, _FLOOR = math.log(1e-3), math.log(1e-12)
"""Shares of the peak: down to each, two solutions must agree to one of these."""
_BODY_TOLERANCE, _TAIL_TOLERANCE, _TRUSTED = 1e-4, 1e-2, 0.1
_LEAST_PEAK = math.log(1e-30)
_EARLY, _BEFORE_PEAK = 35.0, 4.0
"""Values of ``distance**2 / (2 * time)``. At the first, a density is below the floor."""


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
    array([-0.335, -3.595, -2.215])
    """
    process = checked_process("log_passage_density", process)
    if lower is None and upper is None:
        raise ValueError("lower and upper are both None; pass at least one level.")
    levels = _level("lower", lower, -math.inf), _level("upper", upper, math.inf)
    given = {"times": numbers("times", times), "side": numbers("side", side)}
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
            for rows, (model, low, high) in table.models("log_passage_density"):
                check_starts(model, starts[rows], rows)
                trials = t[rows], sides[rows], starts[rows], begins[rows]
                found[rows] = _of_model(model, low, high, rows, *trials)
    return found.reshape(table.shape)[()]


def _level(name: str, level: Any, default: float) -> Any:
    if level is None or callable(level):
        return default if level is None else level
    return number_or_column(name, level, finite=False)


def _of_model(
    process: Process,
    lower: Level,
    upper: Level,
    rows: Indices,
    t: Floats,
    side: Floats,
    x0: Floats,
    t0: Floats,
) -> Floats:
    """Return the densities under one model. Messages give the numbers in `rows`."""
    if not (depends_on_time(process) or callable(lower) or callable(upper)):
        t, t0 = t - t0, np.zeros_like(t0)
        if (plain := _as_brownian(process, lower, upper)) is not None:
            mu, sigma = plain
            gaps = (x0 - lower) / sigma, (upper - x0) / sigma
            return log_brownian_passage(t, side, np.full(len(t), mu / sigma), *gaps)
    low, high = (
        UserFunction.of_time(level, name).along(t0[:1] if np.ptp(t0) == 0 else t0)
        if callable(level)
        else level
        for name, level in (("lower", lower), ("upper", upper))
    )
    is_inside = ~((x0 <= low) | (x0 >= high))
    found = np.where((side == 0) & ((t < t0) | (is_inside & (t == t0))), 0.0, -np.inf)
    going = np.flatnonzero(is_inside & (t > t0))
    ask = np.where(side == 0, Ask.SURVIVAL, Ask.FLUX + (side > 0))
    for same_time in grouped(t0[going]):
        i = going[same_time]
        # A little past the last time, to see a level that jumps just then.
        start, stop = t0[i[0]], t[i].max() + 1e-6 * (t - t0)[i].max()
        span = {"t0": start, "t_end": stop, "lower": lower, "upper": upper}
        units = list(unit_processes(Timeline(process, None, **span, starts=typical(x0[i]))))
        for part in grouped(np.unique(x0[i], return_inverse=True)[1] // _STARTS_AT_ONCE):
            k = i[part]
            found[k] = _by_forward_equation(
                units, start, Questions(t[k], x0[k], ask[k], x0[k]), rows[k]
            )
    return found


def _as_brownian(process: Process, lower: Any, upper: Any) -> tuple[float, float] | None:
    """Return the drift and the diffusion, if they are constant between the levels."""
    if type(process) is BrownianMotion:
        return process.mu, process.sigma
    if not process.domain[0] < lower < upper < process.domain[1]:
        return None
    x = np.linspace(lower, upper, 2049)
    drift, diffusion = (
        UserFunction.of_state(f, name_of(process), warns=False).pairs(x, x)
        for f in (process.drift, process.diffusion)
    )
    is_constant = np.ptp(drift) == np.ptp(diffusion) == 0 and diffusion[0] > 0
    return (drift[0], diffusion[0]) if is_constant else None


class _Curve:
    """The rows that ask the same of one start, and further times that show its peak and tails."""

    def __init__(self, unit: UnitProcess, t0: float, questions: Questions, rows: Indices) -> None:
        self.rows, self.x0, self.ask = rows, questions.x0[rows[0]], questions.ask[rows[0]]
        self._asked = questions.t[rows] - t0
        self._first, self._distance = self._asked.min(), 0.0
        if self.ask == Ask.SURVIVAL:
            self._first = min(self._first, self._asked.max() / 2)
        else:
            self._first = self._soonest(unit, t0)
        self.times = self._before = np.empty(0)
        self._lay_times()

    def _soonest(self, unit: UnitProcess, t0: float) -> float:
        """Return a time before the peak, and before every row that is above the floor."""
        t = min(self._asked.max(), unit.period.stop - t0) * 2.0 ** np.arange(-50, 0, 0.25)
        u, way, z0 = unit.unit_time(t0 + t), 2 * self.ask - 1, unit.chart.forward(self.x0)
        u, levels = u - unit.unit_time(np.array(t0)), unit.levels(u)[:, self.ask]
        if math.isinf(levels[0]):
            return min(self._first, t[-1])
        self._distance = abs(levels[0] - z0) / math.sqrt(unit.speed(np.array(t0)))
        z = z0 + (levels[0] - z0) * np.array([[0.1, 0.5, 0.9]])
        toward = max((way * unit.drift(unit.unit_time(t0 + t[[0, -1]]), z)).max(), 0.0)
        depths = np.maximum(way * (levels - z0) - toward * u, 0) ** 2 / (2 * u)
        early, rising = (t[np.argmax(np.append(depths[1:], 0) < d)] for d in (_EARLY, _BEFORE_PEAK))
        return max(early, min(self._first, rising))

    def _lay_times(self) -> None:
        last = self._asked.max()
        count = math.ceil(4 * math.log2(last / self._first)) + 1
        self._grid = np.geomspace(self._first, last, count)
        self.times = np.append(self._grid, np.maximum(self._asked, self._first))
        self._before = np.full(len(self.times), np.nan)

    def settled(self, now: Floats) -> Floats | None:
        """Return the rows' values, if a solution agrees well enough with the one before."""
        before, self._before, n = self._before, now, len(self._grid)
        errors = np.where(now == before, 0.0, np.abs(now - before))
        peak = np.fmax.reduce(now, initial=_LEAST_PEAK - math.log(self._grid[-1]))
        peak = 0.0 if self.ask == Ask.SURVIVAL else peak
        depth = np.nan_to_num(np.fmax(now, before), nan=-np.inf) - peak
        is_early = self._asked < self._first
        if is_early.any() and depth[0] > _FLOOR:
            self._first = max(self._first / 4, self._asked.min())
            self._lay_times()
            return None
        allowed = np.where(depth > _BODY, _BODY_TOLERANCE, _TAIL_TOLERANCE)
        if np.any((~(errors < allowed) & (depth > _FLOOR))[n:]) or np.isnan(before).all():
            return None
        is_trusted = errors < _TRUSTED
        found = now[n:].copy()
        if (is_lost := is_early | ~is_trusted[n:]).any():
            is_known = is_trusted[:n] & np.isfinite(now[:n])
            found[is_lost] = np.minimum(self._continued(now[:n], is_known)[is_lost], peak + _FLOOR)
        return found

    def _continued(self, values: Floats, is_known: Mask) -> Floats:
        """Continue a density below the floor, as a line times its form at short times."""

        def leading(t: Floats) -> Floats:
            return -(self._distance**2) / (2 * t) - 1.5 * np.log(t) * (self._distance > 0)

        t, at = self._grid[is_known], self._asked
        rest = values[is_known] - leading(t)
        if len(t) < 2:
            return leading(at) + (
                rest[0] if len(t) else np.log(self._distance / math.tau**0.5 or 1)
            )
        k = np.clip(t.searchsorted(at), 1, len(t) - 1)
        return leading(at) + rest[k] + (at - t[k]) * (rest[k] - rest[k - 1]) / (t[k] - t[k - 1])


def _by_forward_equation(
    units: list[UnitProcess], t0: float, questions: Questions, rows: Indices
) -> Floats:
    """Refine until each row agrees with itself at the resolution before."""
    keys = np.unique(questions.x0, return_inverse=True)[1] * 2 * len(Ask) + questions.ask
    curves = [_Curve(units[0], t0, questions, same) for same in grouped(keys)]
    found = np.empty(len(rows))
    with contextlib.suppress(TooFine):
        for resolution in refinements(_COARSEST):
            lengths = [len(curve.times) for curve in curves]
            x0 = np.repeat([curve.x0 for curve in curves], lengths)
            ask = np.repeat([curve.ask for curve in curves], lengths)
            t = t0 + np.concatenate([curve.times for curve in curves])
            values = solve(units, t0, Questions(t, x0, ask, x0), resolution)
            for curve, part in zip(
                list(curves), np.split(values, np.cumsum(lengths)), strict=False
            ):
                if (settled := curve.settled(part)) is not None:
                    found[curve.rows] = settled
                    curves.remove(curve)
            if not curves:
                return found
    raise ValueError(
        f"The passage density of {units[0].chart.name} in row {rows[curves[0].rows[0]]} cannot be "
        "computed to the stated accuracy: the drift or the speed of a level swamps the noise. "
        "Check the parameters; in a fit, start with a larger diffusion or nearer levels."
    )
