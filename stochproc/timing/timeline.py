"""A run's periods, built as paths live to reach them."""

import copy
import math
import threading

import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.signatures import warn_of_lone_time
from stochproc.processes.base import Process, name_of
from stochproc.processes.builtin import is_built_in
from stochproc.processes.diffusion import Diffusion
from stochproc.processes.parameters import depends_on_time
from stochproc.timing.builder import Builder
from stochproc.timing.inputs import Level
from stochproc.timing.period import Period, keeps_of
from stochproc.transforms.base import Scope, Transform
from stochproc.transforms.lamperti import Lamperti, chart_for

__all__ = ["Level", "Timeline", "describe"]

_MOST_DESCRIBED, _MOST_LISTED = 1000, 8


class Timeline:
    """The periods of a run. They depend only on the arguments, and threads may share them.

    Each period starts exactly where the one before it stops, and the last stops at `t_end`. If the
    levels meet or cross, the period from then on is the last, and has `lower` at or above `upper`.

    No pulse that covers one of the `dates` is missed, and a period starts at each on which a level
    jumps, if only for that instant. A period's levels are those of the times strictly inside it.
    """

    def __init__(
        self,
        process: Process,
        transform: Transform | None,
        *,
        t0: float,
        t_end: float,
        lower: Level,
        upper: Level,
        starts: tuple[float, ...],
        dates: ArrayLike = (),
    ) -> None:
        is_process_timed = depends_on_time(process)
        if not (
            is_built_in(process) or isinstance(process, Diffusion)
        ):  # That warns as it is made.
            for method in ("drift", "diffusion"):
                warn_of_lone_time(getattr(process, method), f"{name_of(process)}.{method}")
        self.is_timed = is_process_timed or callable(lower) or callable(upper)
        self.t_end = t_end
        self._lock = threading.Lock()
        self._builder: Builder | None = None
        if is_process_timed:
            _check_transform(process, transform)
            transform = None
        if is_process_timed or callable(lower) or callable(upper):
            self._builder = Builder(
                process,
                transform,
                t0=t0,
                t_end=t_end,
                lower=lower,
                upper=upper,
                starts=starts,
                dates=np.unique(dates),
            )
            self._periods = [self._builder.after(None)]
            return
        chart = chart_for(process, transform, Scope(starts, lower, upper, t_end - t0))
        self._periods = [
            Period(
                start=t0,
                stop=t_end,
                process=process,
                chart=chart,
                ends=chart.ends,
                keeps=keeps_of(process),
                lower=lower if lower >= chart.ends[0].x else -math.inf,
                upper=upper if upper <= chart.ends[1].x else math.inf,
            )
        ]

    @property
    def functions(self) -> tuple[str, ...]:
        """The names of the parameters, coefficients and levels that are functions of time."""
        return () if self._builder is None else self._builder.inputs.names

    def period(self, k: int) -> Period:
        """Return period `k`, counting from 0, or raise the fault that comes before it."""
        periods = self._periods
        if k >= len(periods) and self._builder is not None:
            with self._lock:
                while k >= len(periods) and periods[-1].stop < self.t_end:
                    periods.append(self._builder.after(periods[-1]))
        return periods[k]

    def opening_periods(self) -> list[Period]:
        """Return all the periods, or the first thousand if there are more."""
        periods = [self.period(0)]
        while periods[-1].stop < self.t_end and len(periods) < _MOST_DESCRIBED:
            periods.append(self.period(len(periods)))
        return periods

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            # Another thread may go on building while these are written out.
            state = {**vars(self), "_periods": list(self._periods)}
            return {**state, "_lock": None, "_builder": copy.copy(self._builder)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def describe(timeline: Timeline) -> dict[str, str]:
    """Build the periods of a timeline that ends, and return findings for a report, by name."""
    if not timeline.is_timed:
        return {"time": "nothing depends on time"}
    periods = timeline.opening_periods()
    listed = [f"{p.start:g} to {p.stop:g} ({_changes(p)})" for p in periods[:_MOST_LISTED]]
    if len(periods) > _MOST_LISTED:
        listed.append(f"and {len(periods) - _MOST_LISTED} more, to {periods[-1].stop:g}")
    verb = "depends" if len(timeline.functions) == 1 else "depend"
    return {
        "time": f"{' and '.join(timeline.functions)} {verb} on time",
        "periods": f"{len(periods)}: {'; '.join(listed)}",
    }


def _changes(period: Period) -> str:
    parts = {
        "drift": period.has_weights,
        "diffusion": period.clock is not None,
        "lower": math.isnan(period.lower),
        "upper": math.isnan(period.upper),
    }
    changing = ", ".join(name for name, changes in parts.items() if changes)
    return f"varying: {changing}" if changing else "constant"


def _check_transform(process: Process, transform: Transform | None) -> None:
    is_own = isinstance(transform, Lamperti) and transform.process is process
    if transform is not None and not is_own:
        raise ValueError(
            f"{name_of(process)} depends on time, but the transform, {type(transform).__name__}, "
            "is one map for all times. Leave out transform: a map is found for each period."
        )
