"""The stepper whose knots have the diffusion's law exactly."""

import math
from typing import final

import attrs
import numpy as np

from stochproc.passage.bessel import BesselHitting
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch
from stochproc.steppers.course import Course, Setup
from stochproc.steppers.exact.advancing import advance_paths, start_paths
from stochproc.steppers.exact.boundaries import (
    STRONGEST_ENTRANCE,
    end_problem,
    fill_boundaries,
    fill_own_rules,
)
from stochproc.steppers.exact.cost import estimate_steps
from stochproc.steppers.exact.drift import Timing, build_timing, own_timing, with_tables
from stochproc.steppers.exact.extremes import draw_extremes
from stochproc.steppers.exact.recording import to_course_times
from stochproc.steppers.exact.requests import laws_of, serve
from stochproc.steppers.exact.state import NEEDS_POSITION, READY, WALL, PathState, Rule, StepBuffer
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import real, real_field
from stochproc.transforms.cells import UPWARD_SHARE
from stochproc.transforms.ends import Behaviour
from stochproc.transforms.kernels import TABLE

# Below this many steps a path, the tolerance is not worth advice.
_FEW_STEPS = 1000
# Some path of a large run is likely to cover this many standard deviations.
_WITHIN_REACH = 4.0
# With this many stops, a path is quicker to go from each to the next alone than in vector lanes.
_MANY_STOPS = 32


@attrs.frozen(eq=False)
class _Plan:
    """What the paths of one course share."""

    rules: np.ndarray
    """One `Rule`."""
    stops: Floats
    """The times of the knots that every path has. The last is the horizon."""
    timing: Timing | None
    is_closed: bool
    """Whether the drift has a closed form, with no time in it."""


def _optional_tol(tol: float | None) -> float | None:
    return None if tol is None else real("tol", tol, at_least=0)


@final
@attrs.frozen
class ExactStepper(Stepper):
    """Steps whose knots have the diffusion's law exactly.

    With no tolerance, steps are as wide as they can be, and dates, extremes and passages are exact.
    With one, the true path is at all times within ``tol + rtol * abs(path(t))`` of ``path(t)``. A
    path then takes about ``integral of (diffusion / tol)**2 dt`` steps, so halving `tol` costs four
    times as much.

    Parameters
    ----------
    tol : float, optional
        The absolute tolerance. It may be left out, or 0, if `rtol` is given and the process stays
        away from zero.
    rtol : float
        The relative tolerance.

    Examples
    --------
    >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper(tol=0.1))
    >>> scheme.simulate(x0=0.0, t_end=1.0, rng=0).error_bound <= 0.1
    True
    """

    tol: float | None = attrs.field(default=None, converter=_optional_tol)
    rtol: float = real_field("rtol", 0.0, at_least=0)

    supports = frozenset(
        {
            "first_passage",
            "band",
            "ends",
            "interfaces",
            "stops",
            "extremes",
            "marks",
            "time",
            "per_path",
        }
    )
    block_length = None

    def __attrs_post_init__(self) -> None:
        if self.tol == self.rtol == 0:
            raise ValueError(
                f"tol is {self.tol} and so is rtol; pass a positive tol or rtol, or leave both out "
                "for exact dates, extremes and passages."
            )

    @property
    def has_tolerance(self) -> bool:  # type: ignore[override]
        return bool(self.tol or self.rtol)

    def check(self, setup: Setup) -> None:
        chart = setup.chart
        lower, upper = chart.ends
        reached = [end.x for end in (lower, upper) if end.behaviour is not Behaviour.UNREACHED]
        if self.rtol and not self.tol and (lower.x < 0 < upper.x or 0 in reached):
            raise ValueError(
                f"tol is {self.tol}, but {chart.name} can reach zero, where rtol allows no error; "
                "pass a positive tol too."
            )

    def prepare(self, course: Course) -> _Plan:
        setup, model, timing = course.setup, course.chart.model, build_timing(course.period)
        # No step spans two pieces of the functions of time.
        inner = course.stops if timing is None else np.union1d(course.stops, timing.spans[1:, 0])
        is_closed = model.shape != TABLE and not course.period.has_weights
        # Tables of hitting times are quicker in a narrow zone, but there is one for each dimension.
        has_hitting_laws = not (course.is_passage or course.has_own_drifts)
        has_hitting_laws |= setup.band_sampler is not BesselHitting
        has_own_exits = setup.exit_law.has_compiled_positions
        is_wide = course.is_passage and not has_hitting_laws and len(course.stops) < _MANY_STOPS
        rules = np.zeros(1, Rule.dtype)
        rule = rules[0]
        rule["is_exact"] = course.is_passage
        rule["is_vectorised"] = is_closed and has_own_exits and is_wide
        rule["needs_minimum"], rule["needs_maximum"] = course.needs_minimum, course.needs_maximum
        rule["has_own_exits"], rule["has_hitting_laws"] = has_own_exits, has_hitting_laws
        rule["tol"], rule["rtol"], rule["speed"] = self.tol or 0.0, self.rtol, 1.0
        rule["horizon"], rule["lower"], rule["upper"] = course.horizon, course.lower, course.upper
        rule["pole"], rule["rate"], rule["constant"] = model.pole, model.rate, model.constant
        fill_boundaries(rule, course, timing)
        return _Plan(rules, np.concatenate([inner, [course.horizon]]), timing, is_closed)

    def expected_steps(self, course: Course, z0: Floats) -> float:
        plan = course.plan
        for side, (boundary, end) in enumerate(
            zip(plan.rules[0]["boundaries"], course.period.ends, strict=True)
        ):
            # Where only this stepper is at fault, the seed should not decide whether it says so.
            is_lacking = boundary["is_forbidden"] and end.behaviour is Behaviour.REFLECTING
            if is_lacking and np.abs(z0 - end.z).min() < _WITHIN_REACH * math.sqrt(course.horizon):
                raise ValueError(end_problem(course, side))
            has_step = boundary["height"] > 0 or boundary["holds"] or boundary["kind"] == WALL
            if not has_step and boundary["z"] == end.z and math.isfinite(end.z) and end.z in z0:
                raise ValueError(
                    f"x0 is {end.x:g}, an end of {course.chart.name} from which ExactStepper has "
                    f"no step: that needs a dimension of at most {STRONGEST_ENTRANCE:,.0f} "
                    "there, and a positive tol. Start inside the domain."
                )
        return estimate_steps(course.chart, plan.rules, z0)[0] + len(plan.stops)

    def cost_advice(self, course: Course, z0: Floats) -> str:
        total, forced = estimate_steps(course.chart, course.plan.rules, z0)
        if forced > total / 2 > _FEW_STEPS:
            return (
                "pass an earlier t_end or a nearer level, since the drift changes so fast here "
                "that steps are short whatever the tolerance"
            )
        if course.is_passage and math.isfinite(course.horizon):
            return "pass an earlier t_end, or a second level, or t_end=inf if paths drift away"
        if course.is_passage:
            return "pass a finite t_end, since a path may take very long to reach a level"
        return (
            f"raise tol from {self.tol or 0:g} (the cost falls as 1/tol**2), or raise rtol from "
            f"{self.rtol:g}, which keeps large states cheap"
        )

    def start(self, batch: Batch) -> np.ndarray:
        paths = batch.workspace.array("paths", (1, batch.n_paths), PathState.dtype)[0]
        stops = batch.course.plan.stops
        paths.view(np.uint8)[:] = 0
        start_paths(
            _new_rules(batch), stops, paths, batch.time, batch.z, batch.mark_rates, batch.streams
        )
        return paths

    def advance(self, batch: Batch) -> Steps:
        course, own, paths, plan = batch.course, batch.own, batch.memory, batch.course.plan
        rules, buffer, status = _rules(batch), _empty_buffer(batch), paths["status"]
        timing = None if own is None else own_timing(course, own)
        if timing is not None:
            paths["piece"] = np.arange(batch.n_paths)
        if own is not None and own.speed is not None:
            buffer.times[:, 0] = paths["time"]
        rows = (status == READY).nonzero()[0]
        n_waiting = batch.n_paths - len(rows)
        while True:
            n_waiting += advance_paths(
                course.chart.model,
                rules,
                with_tables(timing or plan.timing, course.period),
                _has_interfaces(course) or None,
                plan.is_closed or None,
                laws_of(course),
                plan.stops,
                (paths, batch.mark_rates, batch.streams),
                rows,
                buffer,
            )
            if not n_waiting:
                break
            rows = np.flatnonzero(status != READY)
            # A call for positions is dear however few it draws, so paths wait for company.
            if len(rows) < batch.n_paths / 2 and some(buffer.n_steps[status == READY] > 0):
                rows = rows[status[rows] != NEEDS_POSITION]
            if not len(rows):
                break
            serve(course, paths, rows)
        so_far = np.empty((0, 0, 2))
        if course.needs_minimum or course.needs_maximum:
            if some(batch.mark_rates):
                shape = batch.n_paths, 2 * batch.n_steps
                so_far = batch.workspace.array("extremes", shape).reshape(batch.n_paths, -1, 2)
            draw_extremes(rules, paths, buffer, so_far)
        if own is not None and own.speed is not None:
            to_course_times(rules, paths, plan.stops, batch.time, own.horizon, buffer)
        return Steps(
            times=buffer.times,
            knots=buffer.knots,
            radius=buffer.radius,
            band=buffer.band,
            kind=buffer.kind,
            count=buffer.n_steps,
            marked=buffer.marked,
            stopped=paths["stopped"].astype(np.int8) if any(course.moves) else None,
            minimum=paths["extremes"]["minimum"] if course.needs_minimum else None,
            maximum=paths["extremes"]["maximum"] if course.needs_maximum else None,
            running_extremes=so_far if len(so_far) else None,
        )


def _rules(batch: Batch) -> np.ndarray:
    """Return the rules that the batch was started with."""
    if batch.own is None:
        return batch.course.plan.rules
    return batch.workspace.array("rules", (1, batch.memory["rule"][-1] + 1), Rule.dtype)[0]


def _new_rules(batch: Batch) -> np.ndarray:
    """Return the rule that the paths share, or one for each."""
    plan, own = batch.course.plan, batch.own
    if own is None:
        return plan.rules
    rules = batch.workspace.array("rules", (1, batch.n_paths), Rule.dtype)[0]
    speed = np.empty(0) if own.speed is None else own.speed
    forms = own.weights if plan.is_closed and own.weights is not None else np.empty((0, 3))
    fill_own_rules(plan.rules, np.array(own[:3]), speed, np.ascontiguousarray(forms), rules)
    return rules


def _empty_buffer(batch: Batch) -> StepBuffer:
    (n, length), array = (batch.n_paths, batch.n_steps), batch.workspace.array
    labels = array("labels", (3 * n, length), np.int8)
    times, knots = array("times", (n, length + 1)), array("knots", (n, length + 1))
    labels[:], times[:, 0], knots[:, 0] = 0, batch.time, batch.z
    band, kind, marked = labels.reshape(3, n, length)
    radius = array("radius", (n, length))
    return StepBuffer(times, knots, radius, band, kind, marked.view(bool), np.zeros(n, np.intp))


def _has_interfaces(course: Course) -> bool:
    """Whether there is a wall, or an interface in the table as far as it has grown."""
    if course.chart.model.shape == TABLE and some(course.chart.model.rows[:, UPWARD_SHARE] > 0):
        return True
    return WALL in course.plan.rules[0]["boundaries"]["kind"].tolist()
