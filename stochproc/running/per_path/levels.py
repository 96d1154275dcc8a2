"""Levels that move, when each path has its own: a polynomial at a time, for all the paths at once.

A path holds one piece, and is started afresh at its end. So no work is done for times that it does
not live to see.
"""

import math

import numpy as np

from stochproc.approximation.curves import N_TERMS, NODES, THROUGH_NODES, TOLERANCE, margin
from stochproc.approximation.functions import UserFunction
from stochproc.approximation.polynomials import EPSILON
from stochproc.compiled.jit import kernel
from stochproc.processes.builtin import BrownianMotion
from stochproc.processes.path_functions import evaluate, of_row
from stochproc.processes.per_path import at_row, telling_rows
from stochproc.running.per_path.grouping import Unshared, has_closed_form
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import PathInputs, columns_of
from stochproc.support.arrays import Floats, Indices, Mask
from stochproc.timing.timeline import Timeline
from stochproc.transforms.ends import SIDE_NAMES

# The error of a polynomial through the nodes is greatest at the ends, and between the middle two.
_TESTS = np.array([-1.0, 0.0, 1.0])
_PLACES = (1 + np.concatenate([NODES, _TESTS]))[:, None] / 2
# A piece this many times as wide as a feature still has a point on it.
_FEATURES_IN_PIECE = 4.0
_N_STUDIED, _MOST_PERIODS, _MOST_PIECES = 6, 64, 4096


def has_own_curves(inputs: PathInputs) -> bool:
    """Whether a level moves, and either differs between paths or is met on clocks that do."""
    moving = {name for name in SIDE_NAMES if callable(getattr(inputs, name))}
    if not moving or "process" not in inputs.varying:
        return bool(moving & {*inputs.varying})
    is_typed = not has_closed_form(inputs.process)
    return bool(
        moving & {*inputs.varying} or is_typed or np.ptp(getattr(inputs.process, "sigma", 0))
    )


def widest_piece(inputs: PathInputs, dates: Floats) -> tuple[float, float]:
    """Study a few rows as a shared level is studied. Return a usual width of a piece, and the
    greatest at which none of their features is missed."""
    usual, widest = [], math.inf
    for name in (name for name in SIDE_NAMES if callable(getattr(inputs, name))):
        if _jumps_on_a_date(inputs, name, dates):
            raise Unshared(name)
        varying = [member for member in inputs.varying if member in (name, "t0", "t_end")]
        for row in telling_rows(columns_of(inputs, varying), _N_STUDIED):
            t0, t_end = at_row(inputs.t0, row), at_row(inputs.t_end, row)
            levels = {
                "lower": -math.inf,
                "upper": math.inf,
                name: at_row(getattr(inputs, name), row),
            }
            try:
                timeline = Timeline(
                    BrownianMotion(), None, t0=t0, t_end=t_end, starts=(0.0,), dates=dates, **levels
                )
                periods = [timeline.period(0)]
                while periods[-1].stop < t_end and len(periods) < (
                    _MOST_PERIODS if t_end < math.inf else 4
                ):
                    periods.append(timeline.period(len(periods)))
            except ValueError:  # Only a path that lives to that fault should raise it.
                raise Unshared(name) from None
            edges = np.array([period.start for period in periods[1:]])
            if np.isin(edges, dates).any() or periods[-1].stop < t_end < math.inf:
                raise Unshared(name)
            widths = [np.diff(edges)]
            for period in periods:
                inner = (
                    np.array([0, period.length]) if period.curves is None else period.curves.edges
                )
                width = np.diff(inner)
                usual.append(width.max())
                # Pieces that crowd toward a break are found anyway, by the test at a piece's end.
                widths.append(width[np.minimum(inner[:-1], inner[-1] - inner[1:]) > 8 * width])
            widest = min(widest, _FEATURES_IN_PIECE * np.concatenate(widths).min(initial=math.inf))
            if widest * _MOST_PIECES < periods[-1].stop - t0 < math.inf:
                raise Unshared(name)
    finite = [width for width in usual if width < math.inf] or [1.0]
    return min(float(np.median(finite)), widest), widest


def _jumps_on_a_date(inputs: PathInputs, name: str, dates: Floats) -> bool:
    """A level is read at each date, which no polynomial does. Any row may hold such a value."""
    function = UserFunction.of_time(getattr(inputs, name), name)
    for date in dates:
        is_under_way = np.broadcast_to((inputs.t0 < date) & (date < inputs.t_end), inputs.n_rows)
        if len(rows := np.flatnonzero(is_under_way)):
            t = np.repeat([[np.nextafter(date, -math.inf)], [date]], len(rows), axis=1)
            before, then = evaluate(function, rows, t, t)
            if not np.allclose(before, then, rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True):
                return True
    return False


def next_pieces(
    course: Course,
    inputs: PathInputs,
    rows: Indices,
    own: OwnCourse,
    time: Floats,
    widths: Floats,
    widest: float,
) -> OwnCourse:
    """Give some paths their levels from `time` on, as far as one polynomial follows them.

    `widths` has the width to try for each path of the batch, and is brought up to date.
    """
    stop = np.empty(len(rows))
    levels = np.zeros((len(rows), 2, N_TERMS))
    left = np.arange(len(rows))
    while len(left):
        start, chosen = time[left], rows[left]
        least = 128 * margin(abs(course.start) + start, widths[chosen].clip(max=1.0) / 8 + start)
        stop[left] = np.minimum(start + np.maximum(widths[chosen], least), own.horizon[left])
        width = stop[left] - start
        # A level's value at the instant of a break may be that of either side.
        keep = np.minimum(least / 128, width / 2)
        t = course.start + np.clip(start + _PLACES * width, start + keep, stop[left] - keep)
        error, is_least = np.zeros(len(left)), widths[chosen] <= least
        for side, name in enumerate(SIDE_NAMES):
            if course.moves[side]:
                function = UserFunction.of_time(getattr(inputs, name), name)
                values = evaluate(function, chosen, t, t)
                for point, k in (
                    np.argwhere(np.isnan(values) & is_least)[:1] if is_least.any() else ()
                ):
                    raise ValueError(
                        f"{of_row(function, chosen[k]).describe(math.nan, t[point, k])}, on path "
                        f"{inputs.index[chosen[k]]}; make it return a number at every time."
                    )
                _fit(np.ascontiguousarray(values), t, is_least, left, levels[:, side], error)
        # The error goes as the width to the power N_TERMS.
        with np.errstate(divide="ignore"):
            factor = np.clip(0.85 * error ** (-1 / N_TERMS), 0.25, 4.0)
        widths[chosen] = np.minimum(
            np.where(error <= 1, widths[chosen], np.minimum(width, widths[chosen])) * factor, widest
        )
        left = left[error > 1]
    return own._replace(horizon=stop, span=np.column_stack([time, stop]), levels=levels)


@kernel
def _fit(
    values: Floats, t: Floats, is_least: Mask, rows: Indices, powers: Floats, error: Floats
) -> None:
    """Write the polynomial through each column, and raise `error` to its relative misfit."""
    for k in range(len(rows)):
        out, first, rise = powers[rows[k]], values[0, k], 0.0
        for point in range(len(values)):
            rise += 0.0 if values[point, k] == first else abs(values[point, k] - first)
        if is_least[k] or not rise:
            # It may be infinite. A piece that cannot be narrowed takes the value after its jump.
            out[:], out[0] = 0.0, values[-1, k]
            continue
        for power in range(N_TERMS):
            total = 0.0
            for node in range(N_TERMS):
                total += THROUGH_NODES[power, node] * (values[node, k] - first)
            out[power] = total
        rise, grain = rise / len(values), EPSILON * abs(t[-1, k]) / (t[-1, k] - t[N_TERMS, k])
        allowed = TOLERANCE * (abs(first) + rise) + 16 * EPSILON + min(16 * grain, 1 / 64) * rise
        for test in range(len(_TESTS)):
            total = 0.0
            for power in range(N_TERMS - 1, -1, -1):
                total = total * _TESTS[test] + out[power]
            misfit = abs(total + first - values[N_TERMS + test, k]) / allowed
            error[k] = max(error[k], misfit) if misfit < math.inf else math.inf
        out[0] += first
