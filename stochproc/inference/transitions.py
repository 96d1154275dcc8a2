"""The density of the state at a later time."""

import contextlib
import math

import numpy as np
from numpy.typing import ArrayLike

from stochproc.inference.bridge import log_bridge_density, tolerance
from stochproc.inference.forward import SAME_TIME, Ask, Questions, solve
from stochproc.inference.grids import Resolution, TooFine
from stochproc.inference.local_chart import local_period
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
from stochproc.processes.base import Process
from stochproc.processes.builtin import is_built_in
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, columns, take
from stochproc.support.arrays import Floats, Indices, Mask
from stochproc.timing.timeline import Timeline
from stochproc.transforms.ends import Behaviour

_COARSEST = Resolution(degree=10, span=5.0, n_steps=14)
_STARTS_AT_ONCE = 256
_STEEP, _HOPELESS = 60.0, 300.0
"""Minus the log of a density that is better had by reversal, and of one that is out of reach."""
_NEIGHBOURHOOD = 16.0  # Starts within so many standard deviations share a mesh.


def log_density(
    process: Process | PerPath,
    x: ArrayLike,
    *,
    x0: ArrayLike,
    t_end: ArrayLike,
    t0: ArrayLike = 0.0,
) -> Floats:
    """Return the log of the density of the state `x` at `t_end`, after `x0` at `t0`.

    On an absorbing end it is the log of the mass there, and outside the domain it is ``-inf``. The
    arguments broadcast, with each other and with any values for each path in the process.

    The error is below 1e-6 between the quantiles 1e-6 and 1 - 1e-6, and below 1e-3 out to ten
    standard deviations. What cannot be computed so is refused. See :doc:`/fitting`.

    Examples
    --------
    >>> well = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7)
    >>> x = np.array([0.0, 0.4, 1.1, 0.9])
    >>> sp.log_density(well, x[1:], x0=x[:-1], t_end=0.5).round(3).tolist()
    [-0.6, -0.7, 0.119]
    """
    process = checked_process("log_density", process)
    given = {"x": numbers("x", x, finite=False), "x0": numbers("x0", x0)}
    given |= {"t0": numbers("t0", t0), "t_end": numbers("t_end", t_end)}
    table = Table(given, {"process": process})
    require(given["t_end"] > given["t0"], "t_end", given["t_end"], "pass a time after t0")
    states, starts, begins, ends = map(table.flat, given.values())
    found = np.empty(len(states))
    with np.errstate(all="ignore"):
        if len(found) and isinstance(process, Process) and _has_closed_form(process):
            check_starts(process, starts)
            if own := columns("process", process):
                length = len(next(iter(own.values())))
                process = take(process, table.flat(np.arange(length)).astype(np.intp))
            found = _in_closed_form(process, states, starts, ends - begins)
        else:
            for rows, (model,) in table.models("log_density"):
                check_starts(model, starts[rows], rows)
                found[rows] = _of_model(
                    model, rows, states[rows], starts[rows], begins[rows], ends[rows]
                )
    return found.reshape(table.shape)[()]


def _has_closed_form(process: Process) -> bool:
    has_law = type(process).transition is not Process.transition
    return has_law and is_built_in(process) and not depends_on_time(process)


def _in_closed_form(process: Process, x: Floats, x0: Floats, t: Floats) -> Floats:
    law = process.transition(x0, t)  # type: ignore[arg-type]  # A built-in takes arrays.
    found = np.where(np.isinf(x), -np.inf, law.logpdf(x))
    if (is_on_end := x == process.domain[0]).any():
        atoms = law.logcdf(np.where(is_on_end, x, -np.inf))
        found = np.where(atoms > -np.inf, atoms, found)
    return found


def _of_model(
    process: Process, rows: Indices, x: Floats, x0: Floats, t0: Floats, t: Floats
) -> Floats:
    """Return the densities under one model. Messages give the numbers in `rows`."""
    if _has_closed_form(process):
        return _in_closed_form(process, x, x0, t - t0)
    if not depends_on_time(process):
        t0, t = np.zeros_like(t0), t - t0
    found = np.full(len(x), np.nan)
    extent = min(x.min(), x0.min()), max(x.max(), x0.max())
    if period := local_period(process, *extent, margin=5 * math.sqrt(t.max() - t0.min())):
        found = _by_bridge(UnitProcess(period), x, x0, t0, t)
    if len(i := np.flatnonzero(np.isnan(found))):
        found[i] = _from_tables(process, rows[i], x[i], x0[i], t0[i], t[i])
    return found


def _by_bridge(unit: UnitProcess, x: Floats, x0: Floats, t0: Floats, t: Floats) -> Floats:
    z0, z = unit.chart.forward([x0, x])
    found = log_bridge_density(unit, z0, z, unit.unit_time(t0), unit.unit_time(t))
    return found - np.log(unit.diffusion(z))


def _from_tables(
    process: Process, rows: Indices, x: Floats, x0: Floats, t0: Floats, t: Floats
) -> Floats:
    span = {"t0": t0.min(), "t_end": t.max(), "lower": -math.inf, "upper": math.inf}
    units = list(unit_processes(Timeline(process, None, **span, starts=typical(x0))))
    stops = np.array([unit.period.stop for unit in units[:-1]])
    slack = SAME_TIME * np.maximum(np.abs(t0), np.abs(t))
    firsts, lasts = stops.searchsorted(t0 + slack, "right"), stops.searchsorted(t - slack)

    low, high = process.domain
    found = np.where((x < low) | (x > high) | np.isinf(x), -np.inf, np.nan)
    x, ask = x.copy(), np.full(len(x), Ask.DENSITY)
    z0, roots = np.empty(len(x)), np.empty(len(x))
    for i in grouped(firsts):
        unit = units[firsts[i[0]]]
        z0[i] = unit.chart.forward(x0[i])
        roots[i] = np.sqrt(unit.speed(t0[i]) * (t - t0)[i])
        for k in i[np.isinf(z0[i])][:1]:
            raise ValueError(
                f"x0 is {x0[k]} in row {rows[k]}, on an end that {unit.chart.name} cannot start "
                f"from; pass a state between {low:g} and {high:g}."
            )
        is_plain = (lasts[i] == firsts[i]) & (low < x[i]) & (x[i] < high)
        if len(i := i[is_plain]):
            found[i] = _by_bridge(unit, x[i], x0[i], t0[i], t[i])

    for side, end in enumerate((low, high)):
        for k in np.flatnonzero((x0 == end) & (firsts == lasts)):
            if units[firsts[k]].ends[side].behaviour is Behaviour.ABSORBING:
                found[k] = 0.0 if x[k] == end else -np.inf
        for k in np.flatnonzero((x == end) & np.isnan(found)):
            ask[k], x[k], found[k] = _on_end(units[lasts[k]], side, x0[k], roots[k])

    left, x0, gains = np.flatnonzero(np.isnan(found)), x0.copy(), np.zeros(len(x))
    is_inner = (low < np.minimum(x, x0)) & (np.maximum(x, x0) < high) & (ask == Ask.DENSITY)
    if len(units) == 1 and unit.is_steady and len(i := left[is_inner[left]]):
        # Such a process is reversible, so a climb that is too rare to compute is had from the fall.
        z = unit.chart.forward(x[i])
        climbs = unit.log_speed_ratio(z0[i], z)
        i, z, climbs = (part[climbs < -_STEEP] for part in (i, z, climbs))
        gains[i] = climbs + np.log(unit.diffusion(z0[i]) / unit.diffusion(z))
        x0[i], x[i], z0[i] = x[i], x0[i], z

    questions = Questions(t, x0, ask, x)
    for i in _neighbours(left, t0, z0, roots, gains != 0):
        rest = _by_forward_equation(units, t0[i[0]], questions.take(i), roots[i], gains[i], rows[i])
        found[i] = gains[i] + rest
    return found


def _on_end(unit: UnitProcess, side: int, x0: float, root: float) -> tuple[int, float, float]:
    """Return what to ask about a state on an end, at which state, and the answer if it is known."""
    end = unit.ends[side]
    if unit.period.keeps[side] or end.behaviour is Behaviour.ABSORBING:
        return Ask.RESTING + side, x0, math.nan
    if math.isinf(end.z):
        return Ask.DENSITY, x0, -math.inf
    if end.problem:
        raise ValueError(end.problem)
    # The density is a power of the distance, so two points tell its limit.
    z = end.z + (1 - 2 * side) * root * np.array([1e-9, 2e-9])
    power = end.dimension - 1 - np.diff(np.log2(unit.diffusion(z))).item()
    limit = math.nan if abs(power) < 1e-4 else -power * math.inf
    x = float(unit.chart.states(z[:1])[0])
    return Ask.DENSITY, np.nextafter(x, x0) if x == end.x else x, limit


def _neighbours(
    rows: Indices, t0: Floats, z0: Floats, roots: Floats, is_reversed: Mask
) -> list[Indices]:
    """Group the rows that one solution can serve: those with near starts and like durations."""
    groups = []
    for same_time in grouped(t0[rows]):
        root = roots[rows[same_time]]
        for like in grouped(
            np.floor(np.log2(root.max() / root)) + is_reversed[rows[same_time]] / 2
        ):
            chosen = rows[same_time[like]]
            places = (z0[chosen] - z0[chosen].min()) / roots[chosen].max()
            for near in grouped(np.floor(places / _NEIGHBOURHOOD)):
                ranks = np.unique(z0[chosen[near]], return_inverse=True)[1]
                groups += [chosen[near[part]] for part in grouped(ranks // _STARTS_AT_ONCE)]
    return groups


def _by_forward_equation(
    units: list[UnitProcess],
    t0: float,
    questions: Questions,
    roots: Floats,
    gains: Floats,
    rows: Indices,
) -> Floats:
    """Refine until each row agrees with itself at the resolution before. `gains` will be added."""
    unit = next(unit for unit in units if unit.period.stop >= questions.t.max())
    # Tolerances are for the density in unit coordinates.
    to_unit = np.log(unit.diffusion(unit.chart.forward(questions.x)))
    to_unit = np.where(questions.ask == Ask.DENSITY, to_unit, -np.log(roots)) + gains
    found, unsettled = np.full(len(rows), np.nan), np.arange(len(rows))
    with contextlib.suppress(TooFine):
        for resolution in _COARSEST.refinements():
            before = found[unsettled]
            found[unsettled] = now = solve(units, t0, questions.take(unsettled), resolution)
            allowed = tolerance(now + to_unit[unsettled], roots[unsettled] ** 2)
            is_settled = (np.abs(now - before) < allowed) | np.isneginf(now)
            if not len(unsettled := unsettled[~is_settled]):
                return found
            if resolution.effort > 2 and not np.all(
                now[~is_settled] + to_unit[unsettled] - gains[unsettled] > -_HOPELESS
            ):
                break
    if len(np.unique(questions.x0[unsettled])) > 1:
        # Fewer starts allow a finer mesh. One goes alone first, so that a refusal comes soon.
        ordered = unsettled[np.argsort(questions.x0[unsettled])]
        for half in filter(len, np.split(ordered, [1, (len(ordered) + 1) // 2])):
            found[half] = _by_forward_equation(
                units, t0, questions.take(half), roots[half], gains[half], rows[half]
            )
        return found
    k = unsettled[0]
    raise ValueError(
        f"The density of {unit.chart.name} in row {rows[k]} cannot be computed to the stated "
        "accuracy: the state lies too far in a tail, or the drift swamps the noise. "
        "Check that row and the parameters; in a fit, start with a larger diffusion."
    )
