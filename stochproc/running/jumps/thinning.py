"""Jumps, by thinning. Between them a path is a diffusion with a horizon and levels of its own.

A path is given a range of states and a window of time, and R bounds its rate over both. It runs
until it leaves them, or an exponential time of rate R comes. At such a time it jumps with the
chance ``rate / R``. Either way it is then given a new range, and a new exponential time.
"""

import math
from typing import NamedTuple

import numpy as np

from stochproc.compiled.arithmetic import FEW_ULPS
from stochproc.compiled.streams import Words, draw_uniforms
from stochproc.functionals.run import Run
from stochproc.processes.jumps import destination, landings, rate_function, sizes
from stochproc.processes.path_functions import of_row
from stochproc.results.intervals import Bounds
from stochproc.running.jumps.rates import Rate
from stochproc.running.levels import levels_at, sides_of
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import in_rows
from stochproc.steppers.steps import StepKind, Steps
from stochproc.support.arrays import Floats, Indices, Mask, every, some
from stochproc.transforms.kernels import fill_states

# A range starts at this many standard deviations of the wait for a jump. It grows when the path
# leaves it, and shrinks when a time is thinned out, so that neither happens often.
_FIRST_RANGE, _GROWTH, _SHRINKAGE = 2.0, 2.0, 0.7
# A rate that has no bound on this share of the first range and window has none where the path is.
_LEAST_SHARE = 2.0**-30
# A rate is taken to explode if, after so many jumps, it is this many times its mean so far, and
# the rest of the run would hold this share of max_steps in jumps. Each costs many steps' time.
_MANY_JUMPS, _SURGE, _SHARE_OF_STEPS = 1024, 8.0, 1e-5


class Wait(NamedTuple):
    """What some paths were given until their next chance of a jump."""

    bound: Floats
    time: Floats
    """When the exponential time comes, on the course's clock."""
    uniforms: Floats
    """For the kind of jump, and for its size."""


class Thinning:
    """The jumps of one batch."""

    def __init__(
        self, run: Run, studied: list[tuple[bool, Floats]], breaks: Floats, streams: Words
    ) -> None:
        kinds = zip(run.inputs.jumps, studied, strict=True)
        self._rates = rates = [Rate(jumps, rate_function(jumps), *found) for jumps, found in kinds]
        self._run, self._breaks, self._streams = run, breaks, streams
        functions = [rate.function for rate in rates if rate.function is not None]
        self._reads_state = any(function.reads_state for function in functions)
        self._reads_time = any(function.reads_time for function in functions)
        self._n_jumps = np.zeros(run.n_paths, np.intp)
        if functions:
            rows, total = np.flatnonzero(run.side == 0), np.zeros(run.n_paths)
            total[rows] = sum(self._rates_at(rows, run.x0[rows], run.last_times[rows]))
            usual = 1 / (total + 1 / (run.inputs.t_end - run.inputs.t0) + 1e-300)
            self._window = np.where(usual < 1e299, usual, 1.0)
            self._range = _FIRST_RANGE * np.sqrt(self._window)
            self._least = _LEAST_SHARE * np.array([self._range, self._window])

    def wait(
        self, course: Course, rows: Indices, own: OwnCourse, time: Floats, z: Floats
    ) -> tuple[OwnCourse, Wait]:
        """Cut some paths' courses where they leave their ranges, or may jump."""
        elapsed, uniforms = course.elapsed(time), draw_uniforms(self._streams, rows, 3).T
        window: Floats | float = math.inf
        if self._reads_state or self._reads_time:
            own, window, bound = self._bounded(course, rows, own, course.start + elapsed, z)
        else:
            bound = sum(self._rates_at(rows, z, time), np.zeros(len(rows)))
        with np.errstate(divide="ignore", over="ignore"):
            wait = -np.log(uniforms[0]) / bound
        until = np.maximum(course.to_clock(elapsed + np.minimum(wait, window)), time)
        own = own._replace(horizon=np.minimum(own.horizon, until))
        return own, Wait(bound, np.where(wait < window, until, math.inf), uniforms[1:])

    def _bounded(
        self, course: Course, rows: Indices, own: OwnCourse, t: Floats, z: Floats
    ) -> tuple[OwnCourse, Floats | float, Floats]:
        """Choose ranges and windows on which the rate is bounded. Return them, with the bounds."""
        bound, lower, upper = np.empty(len(rows)), own.lower.copy(), own.upper.copy()
        window, left = np.empty(len(rows)), np.arange(len(rows))
        least = np.maximum(self._least[:, rows], FEW_ULPS * np.abs([z, t]))
        while True:
            chosen, now = rows[left], t[left]
            self._range[chosen] = np.maximum(self._range[chosen], least[0, left])
            self._window[chosen] = np.maximum(self._window[chosen], least[1, left])
            window[left] = np.minimum(self._window[chosen], self._next_break(now) - now)
            lower[left], upper[left], x = self._ranges(
                course, chosen, own.lower[left], own.upper[left], z[left]
            )
            times = Bounds(now, now, np.maximum(np.minimum(now + window[left], course.stop), now))
            is_known = np.isfinite(x.lower + x.upper)
            known = np.flatnonzero(is_known) if not every(is_known) else slice(None)
            bound[left] = math.inf
            bound[left[known]] = sum(
                rate.bound(chosen[known], x.at(known), times.at(known)) for rate in self._rates
            )
            if every(is_bounded := np.isfinite(bound[left])):
                cut = own._replace(lower=lower, upper=upper)
                return cut, window if self._reads_time else math.inf, bound
            is_least = (self._range[chosen] <= least[0, left]) & (
                self._window[chosen] <= least[1, left]
            )
            for k in np.flatnonzero(is_least & ~is_bounded)[:1]:
                raise self._no_bound(chosen[[k]], x.at([k]), times.at([k]))
            left = left[~is_bounded]
            self._range[rows[left]] /= 4
            self._window[rows[left]] /= 4

    def _ranges(
        self, course: Course, rows: Indices, lower: Floats, upper: Floats, z: Floats
    ) -> tuple[Floats, Floats, Bounds]:
        """Return the levels that end some ranges, and the ranges as states."""
        chart, reach = course.chart, self._range[rows] * self._reads_state
        (bottom, top), is_held = (
            course.setup.domain,
            np.isin(z, [end.z for end in course.holding_ends]),
        )
        # Steps near an end are its own, so a range that comes close takes the end in.
        low = np.maximum(np.where(z - 1.5 * reach > bottom, z - reach, -math.inf), lower)
        high = np.minimum(np.where(z + 1.5 * reach < top, z + reach, math.inf), upper)
        points = np.where(is_held, z, chart.clip(np.array([z, low, high])))
        chart.grow(float(points.min()), float(points.max()))
        x = np.empty(points.shape)
        fill_states(chart.model, points.ravel(), x.ravel())  # NaN where the table has a fault.
        ranges = Bounds(x[0], np.minimum(x[0], x[1]), np.maximum(x[0], x[2]))
        return (low, high, ranges) if self._reads_state else (lower, upper, ranges)

    def _next_break(self, t: Floats) -> Floats:
        return np.append(self._breaks, math.inf)[
            self._breaks.searchsorted(t + 4 * np.spacing(abs(t)), "right")
        ]

    def _no_bound(self, rows: Indices, x: Bounds, t: Bounds) -> ValueError:
        paths = self._run.inputs.index
        for rate in self._rates:
            states, times = (each.ravel() for each in np.broadcast_arrays(*rate.samples(x, t)))
            rate.at(rows.repeat(len(states)), states, times, paths)
        return ValueError(
            f"The rate of jumps has no bound near x = {x.value[0]:.12g} when t = "
            f"{t.lower[0]:.12g}, on path {paths[rows[0]]}; make it finite there, or put a level "
            "short of that state."
        )

    def _rates_at(self, rows: Indices, x: Floats, t: Floats) -> list[Floats]:
        return [rate.at(rows, x, t, self._run.inputs.index) for rate in self._rates]

    def jump(
        self,
        course: Course,
        rows: Indices,
        own: OwnCourse,
        wait: Wait,
        time: Floats,
        z: Floats,
        paused: Indices,
    ) -> tuple[Indices, Steps]:
        """Thin the times of paths that have paused, and return those that jump, with their steps.

        One that jumps to or past a level is stopped in the run, and its step goes nowhere.
        """
        rows = rows[paused]
        time = time[paused]
        z = z[paused]
        wait = Wait(*(x[..., paused] for x in wait))
        run, is_due = self._run, time >= wait.time
        x, t = run.states(course, z, rows), course.user_times(time)
        totals = np.cumsum(self._rates_at(rows, x, t), axis=0)
        if some(is_over := is_due & (totals[-1] > wait.bound * (1 + 1e-9))):
            k = is_over.argmax()
            raise ValueError(
                f"The rate of jumps is {totals[-1, k]:g} at x = {x[k]:.12g} when t = {t[k]:.12g}, "
                f"above the bound of {wait.bound[k]:g} that samples of it gave. Write it with "
                "NumPy's arithmetic and functions alone, which can be bounded surely."
            )
        kinds = np.where(is_due, (wait.uniforms[0] * wait.bound >= totals).sum(axis=0), -1)
        is_thinned = kinds == len(totals)
        if self._reads_state or self._reads_time:
            has_left = (z <= own.lower[paused]) | (z >= own.upper[paused])
            self._range[rows] *= np.where(has_left, _GROWTH, np.where(is_thinned, _SHRINKAGE, 1.0))
            self._window[rows] *= np.where(
                is_thinned, _SHRINKAGE, np.where(is_due | has_left, 1.0, _GROWTH)
            )
        (chosen,), landed = np.nonzero(is_due & ~is_thinned), np.empty(len(rows))
        for kind, rate in enumerate(self._rates):
            if len(these := np.flatnonzero(kinds == kind)):
                landed[these] = self._land(
                    course, rate, rows[these], x[these], t[these], wait.uniforms[1, these]
                )
        self._n_jumps[rows[chosen]] += 1
        return paused[chosen], self._steps(
            course, rows[chosen], time[chosen], z[chosen], landed[chosen], t[chosen]
        )

    def _land(
        self, course: Course, rate: Rate, rows: Indices, x: Floats, t: Floats, uniforms: Floats
    ) -> Floats:
        """Return where some paths land, and stop those that are then on or past a level."""
        run, jumps, (bottom, top) = self._run, rate.jumps, course.chart.ends
        with np.errstate(all="ignore"):
            landed = landings(jumps, rows, x, size := sizes(jumps, rows, uniforms))
        is_sound = (landed >= bottom.x if math.isfinite(bottom.z) else landed > bottom.x) & (
            landed <= top.x if math.isfinite(top.z) else landed < top.x
        )
        if run.inputs.has_level:
            run.side[rows] = side = sides_of(landed, *levels_at(run.inputs, rows, t))
            is_sound |= side != 0
        if not every(is_sound := is_sound & np.isfinite(landed)):
            k = int(is_sound.argmin())
            drawn = "" if jumps.size is None else f" of size {size[k]:g}"
            cause = of_row(destination(jumps), rows[k]).outcome(x[k], size[k])
            fix = "put a level short of that state, to stop such paths; or change size or to"
            raise ValueError(
                f"After a jump{drawn} from x = {x[k]:.12g} at t = {t[k]:.12g}, on path "
                f"{run.inputs.index[rows[k]]}, the state {cause}, "
                + (
                    f"outside the domain of {run.name}; {fix}."
                    if math.isfinite(landed[k])
                    else "but it must be a finite number; mend size or to."
                )
            )
        return landed

    def _steps(
        self, course: Course, rows: Indices, time: Floats, z: Floats, x: Floats, t: Floats
    ) -> Steps:
        run, after = self._run, z.copy()
        goes_on: Mask = run.side[rows] == 0
        after[goes_on] = course.chart.forward(x[goes_on])
        stopped = rows[~goes_on]
        run.final[:, stopped], run.last_times[stopped] = x[~goes_on], t[~goes_on]
        return Steps(
            times=np.column_stack([time, time]),
            knots=np.column_stack([z, np.clip(after, course.lower, course.upper)]),
            radius=0.0,
            kind=StepKind.JUMP.value,
            count=np.ones(len(rows), np.intp),
            minimum=np.minimum(z, after) if course.needs_minimum else None,
            maximum=np.maximum(z, after) if course.needs_maximum else None,
        )

    def check_explosion(self, rows: Indices, bound: Floats, t: Floats, max_steps: float) -> None:
        """Give up early on a path whose jumps come ever faster."""
        inputs, n_jumps = self._run.inputs, self._n_jumps[rows]
        if n_jumps.max(initial=0) < _MANY_JUMPS:
            return
        past, left = t - in_rows(inputs.t0, rows), in_rows(inputs.t_end, rows) - t
        to_come = bound * np.where(np.isinf(left), past, left)
        is_surging = (n_jumps >= _MANY_JUMPS) & (bound * past > _SURGE * n_jumps)
        if some(
            explodes := is_surging
            & (to_come > max(_SHARE_OF_STEPS * max_steps, 1 / _SHARE_OF_STEPS))
        ):
            k = explodes.argmax()
            raise RuntimeError(
                f"The rate of jumps of {self._run.name} has risen to about {bound[k]:.3g} by t = "
                f"{t[k]:.6g}, after {n_jumps[k]:,} jumps, so it may explode, and the path would "
                f"pass the limit max_steps={max_steps:.3g}. Bound the rate, or pass an earlier "
                "t_end or a level, or raise max_steps."
            )
