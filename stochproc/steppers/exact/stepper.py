"""The stepper whose knots have the diffusion's law exactly."""

import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import less_margin
from stochproc.passage.bessel import BesselHitting
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course, Setup
from stochproc.steppers.exact.parking import Plan, serve, tables_of
from stochproc.steppers.exact.pilot import estimate_steps
from stochproc.steppers.exact.records import draw_records
from stochproc.steppers.exact.timing import build_timing, with_tables
from stochproc.steppers.exact.walk import start_walkers, walk
from stochproc.steppers.exact.walker import MARKED, NEEDS_POSITION, READY, WALKER, Rule, Track
from stochproc.steppers.exact.walls import MIRROR, STRONGEST_REBOUND, build_walls, end_problem
from stochproc.steppers.leg import leg_of, parts_of
from stochproc.steppers.live import live
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import real, real_field
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour, End
from stochproc.transforms.kernels import TABLE

# Below this many steps a path, the tolerance is not worth advice.
_FEW_STEPS = 1000
# Some path of a large run is likely to cover this many standard deviations.
_WITHIN_REACH = 4.0
# With this many stops, paths are quicker to hop from one to the next in turn than to leap abreast.
_MANY_STOPS = 32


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
        {"first_passage", "band", "ends", "interfaces", "stops", "extremes", "marks", "time"}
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
        chart = parts_of(setup).chart
        lower, upper = chart.ends
        reached = [end.x for end in (lower, upper) if end.behaviour is not Behaviour.UNREACHED]
        if self.rtol and not self.tol and (lower.x < 0 < upper.x or 0 in reached):
            raise ValueError(
                f"tol is {self.tol}, but {chart.name} can reach zero, where rtol allows no error; "
                "pass a positive tol too."
            )

    def prepare(self, course: Course) -> Plan:
        leg, parts = leg_of(course), parts_of(course.setup)
        timing = build_timing(leg.period)
        # No step spans two pieces of the functions of time.
        inner = leg.stops if timing is None else np.union1d(leg.stops, timing.edges[1:-1])
        has_rungs = not leg.is_passage or parts.band_sampler is not BesselHitting
        has_own_exits = parts.exit_law.has_compiled_positions
        is_closed = leg.chart.model.shape != TABLE and not leg.period.has_weights
        rule = Rule(
            tol=self.tol or 0.0,
            rtol=self.rtol,
            is_free=leg.is_passage,
            horizon=leg.horizon,
            lower=leg.lower,
            upper=leg.upper,
            stops=np.concatenate([inner, [leg.horizon]]),
            needs_minimum=leg.needs_minimum,
            needs_maximum=leg.needs_maximum,
            has_own_exits=has_own_exits,
            has_rungs=has_rungs,
            has_leaps=is_closed
            and has_own_exits
            and not has_rungs
            and len(leg.stops) < _MANY_STOPS,
        )
        walls = build_walls(leg, rule, timing, lambda *at: _tolerated(rule, leg.chart, *at))
        return Plan(rule, walls, timing, is_closed, has_interfaces=MIRROR in walls["kind"].tolist())

    def expected_steps(self, course: Course, z0: Floats) -> float:
        leg, plan = leg_of(course), course.plan
        for side, (wall, end) in enumerate(zip(plan.walls, leg.period.ends, strict=True)):
            # Where only this stepper is at fault, the seed should not decide whether it says so.
            is_lacking = wall["is_forbidden"] and end.behaviour is Behaviour.REFLECTING
            if is_lacking and np.abs(z0 - end.z).min() < _WITHIN_REACH * math.sqrt(leg.horizon):
                raise ValueError(end_problem(leg, side))
            has_step = wall["height"] > 0 or wall["holds"] or wall["kind"] == MIRROR
            if not has_step and wall["z"] == end.z and math.isfinite(end.z) and end.z in z0:
                raise ValueError(
                    f"x0 is {end.x:g}, an end of {leg.chart.name} from which ExactStepper has no "
                    f"step: that needs a dimension of at most {STRONGEST_REBOUND:,.0f} there, and "
                    "a positive tol. Start inside the domain."
                )
        return estimate_steps(leg.chart, plan.rule, plan.walls, z0)[0] + len(plan.rule.stops)

    def cost_advice(self, course: Course, z0: Floats) -> str:
        rule = course.plan.rule
        total, forced = estimate_steps(leg_of(course).chart, rule, course.plan.walls, z0)
        if forced > total / 2 > _FEW_STEPS:
            if rule.needs_minimum or rule.needs_maximum:
                return "pass a tol, since exact extremes need short steps under so strong a drift"
            return (
                "pass an earlier t_end or a nearer level, since the drift changes so fast here "
                "that steps are short whatever the tolerance"
            )
        if course.is_passage and math.isfinite(course.horizon):
            return "pass an earlier t_end, or a second level, or t_end=inf if paths drift away"
        if course.is_passage:
            return "pass a finite t_end, since a path may take very long to reach a level"
        return (
            f"raise tol from {rule.tol:g} (the cost falls as 1/tol**2), or raise rtol from "
            f"{self.rtol:g}, which keeps large states cheap"
        )

    def start(self, batch: Batch) -> NDArray[Any]:
        walkers = np.zeros(batch.n_paths, WALKER)
        rule, streams = batch.course.plan.rule, live(batch).streams
        start_walkers(rule, walkers, batch.z, batch.mark_rates, streams)
        return walkers

    def advance(self, batch: Batch) -> Steps:
        leg, walkers, length = leg_of(batch.course), batch.memory, batch.n_steps
        plan, rule = leg.plan, leg.plan.rule
        n, array = batch.n_paths, live(batch).workspace.array
        track = Track(
            array("times", (n, length + 1)),
            array("knots", (n, length + 1)),
            array("radius", (n, length)),
            array("band", (n, length), np.int8),
            array("notes", (n, length), np.int8),
            np.zeros(n, np.intp),
        )
        track.times[:, 0], track.knots[:, 0] = batch.time, batch.z
        track.band[:] = track.notes[:] = 0
        status, paths = walkers["status"], (walkers, batch.mark_rates, live(batch).streams)
        rows = (status == READY).nonzero()[0]
        n_waiting = batch.n_paths - len(rows)
        closed = plan.is_closed or None
        while True:
            timing, crossings = with_tables(plan.timing, leg.period), plan.has_interfaces or None
            parts = leg.chart.model, rule, plan.walls, timing, crossings, closed, tables_of(leg)
            n_waiting += walk(*parts, paths, rows, track)
            if not n_waiting:
                break
            rows = np.flatnonzero(status != READY)
            # A call for positions is dear however few it draws, so paths wait for company.
            if len(rows) < batch.n_paths / 2 and some(track.count[status == READY]):
                rows = rows[status[rows] != NEEDS_POSITION]
            if not len(rows):
                break
            serve(leg, walkers, rows)
        if rule.needs_minimum or rule.needs_maximum:
            draw_records(rule, walkers, track)
        return Steps(
            times=track.times,
            knots=track.knots,
            radius=track.radius,
            band=track.band,
            count=track.count,
            marked=track.notes & MARKED != 0 if leg.mark_rate else None,
            stopped=None if plan.timing is None else walkers["stopped"],
            minimum=walkers["minimum"] if rule.needs_minimum else None,
            maximum=walkers["maximum"] if rule.needs_maximum else None,
        )


def _tolerated(rule: Rule, chart: Chart, end: End, inward: float) -> float:
    """Return the height of a zone whose every state is within the tolerance of every other."""
    if math.isinf(end.x):
        return 0.0
    allowed = (rule.tol + rule.rtol * abs(end.x)) / (1 + rule.rtol)
    width = max(less_margin(min(allowed, (chart.ends[1].x - chart.ends[0].x) / 2), abs(end.x)), 0.0)
    return abs(float(chart.forward(end.x + inward * width)) - end.z)
