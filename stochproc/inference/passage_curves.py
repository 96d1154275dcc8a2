"""Passage densities from the forward equation, each judged against the peak of its own curve."""

import contextlib
import math

import numpy as np

from stochproc.inference.forward import Ask, Questions, solve
from stochproc.inference.grids import Resolution, TooFine
from stochproc.inference.rows import grouped
from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats, Indices

FLOOR = math.log(1e-12)
"""Below this share of its peak, a density has no stated accuracy."""
_COARSEST = Resolution(degree=8, span=12.0, n_steps=7)
_TRUSTED = 0.1  # Below the floor, two solutions that differ by more give way to a continuation.
LEAST_PEAK = math.log(1e-30)
"""A curve that is lower until its last row, times that row's time, is taken to peak there."""
_FAR_TOO_EARLY, _EARLY, _BEFORE_PEAK = 120.0, 35.0, 4.0
"""Values of ``distance**2 / (2 * time)``. At the second, a density is below the floor."""


def tolerance(depth: Floats) -> Floats:
    """Return by how much two solutions may differ, given the log of the share of the peak."""
    return np.select([depth > math.log(1e-3), depth > FLOOR], [1e-4, 1e-2], np.inf)


class _Curve:
    """The rows that ask the same of one start, and further times that show its peak and tails."""

    def __init__(self, unit: UnitProcess, t0: float, questions: Questions, rows: Indices) -> None:
        self.rows, self.x0, self.ask = rows, questions.x0[rows[0]], questions.ask[rows[0]]
        self._asked = questions.t[rows] - t0
        self._first, self._distance, self.is_too_early = self._asked.min(), 0.0, False
        if self.ask == Ask.SURVIVAL:
            self._first = min(self._first, self._asked.max() / 2)
        else:
            self._first = self._soonest(unit, t0)
        self.times = self._before = np.empty(0)
        self._lay_times()

    def _soonest(self, unit: UnitProcess, t0: float) -> float:
        """Return a time before the peak, and before every row that is above the floor."""
        t = min(self._asked.max(), unit.period.stop - t0) * 2.0 ** np.arange(-50, 0.1, 0.25)
        u, way, z0 = unit.unit_time(t0 + t), 2 * self.ask - 1, unit.chart.forward(self.x0)
        u, levels = u - unit.unit_time(np.array(t0)), unit.levels(u)[:, self.ask]
        if math.isinf(levels[0]):
            return min(self._first, 0.8 * t[-1])
        self._distance = abs(levels[0] - z0) / math.sqrt(unit.speed(np.array(t0)))
        z = z0 + (levels[0] - z0) * np.array([[0.1, 0.5, 0.9]])
        toward = max((way * unit.drift(unit.unit_time(t0 + t[[0, -1]]), z)).max(), 0.0)
        depths = np.maximum(way * (levels - z0) - toward * u, 0) ** 2 / (2 * u)
        self.is_too_early = depths.min() > _FAR_TOO_EARLY and t[-1] == self._asked.max()
        early, rising = (
            t[np.argmax(np.append(depths[1:-1], 0) < d)] for d in (_EARLY, _BEFORE_PEAK)
        )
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
        peak = np.fmax.reduce(np.fmin(now, before), initial=LEAST_PEAK - math.log(self._grid[-1]))
        peak = 0.0 if self.ask == Ask.SURVIVAL else peak
        depth = np.nan_to_num(np.fmax(now, before), nan=-np.inf) - peak
        is_early = self._asked < self._first
        if is_early.any() and depth[0] > FLOOR:
            self._first = max(self._first / 4, self._asked.min())
            self._lay_times()
            return None
        if np.any((~(errors < tolerance(depth)) & (depth > FLOOR))[n:]) or np.isnan(before).all():
            return None
        is_trusted = errors < _TRUSTED
        found = now[n:].copy()
        if (is_lost := is_early | ~is_trusted[n:]).any():
            is_known = is_trusted[:n] & np.isfinite(now[:n])
            if self.ask == Ask.SURVIVAL and is_known.sum() < 2:
                self._first /= 64
                self._lay_times()
                return None
            found[is_lost] = np.minimum(
                self.continued(self._grid[is_known], now[:n][is_known])[is_lost], peak + FLOOR
            )
        return found

    def continued(self, t: Floats, values: Floats) -> Floats:
        """Continue a density below the floor, as a line times its form at short times."""

        def leading(t: Floats) -> Floats:
            return -(self._distance**2) / (2 * t) - 1.5 * np.log(t) * (self._distance > 0)

        at, rest = self._asked, values - leading(t)
        if len(t) < 2:
            return leading(at) + (
                rest[0] if len(t) else np.log(self._distance / math.tau**0.5 or 1)
            )
        k = np.clip(t.searchsorted(at), 1, len(t) - 1)
        return leading(at) + rest[k] + (at - t[k]) * (rest[k] - rest[k - 1]) / (t[k] - t[k - 1])


def passages_by_forward_equation(
    units: list[UnitProcess], t0: float, questions: Questions, rows: Indices
) -> Floats:
    """Refine until each row agrees with itself at the resolution before."""
    keys = np.unique(questions.x0, return_inverse=True)[1] * 2 * len(Ask) + questions.ask
    curves = [_Curve(units[0], t0, questions, same) for same in grouped(keys)]
    found = np.empty(len(rows))
    for curve in [curve for curve in curves if curve.is_too_early]:
        found[curve.rows] = curve.continued(np.empty(0), np.empty(0))
        curves.remove(curve)
    with contextlib.suppress(TooFine):
        for resolution in _COARSEST.refinements():
            if not curves:
                break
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
