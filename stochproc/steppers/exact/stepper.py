"""The stepper that meets a tolerance fixed in advance."""

import math
from typing import Any, NamedTuple, final

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats, real_field
from stochproc.passage.table import TabulatedLaw
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Course, Setup
from stochproc.steppers.exact.pilot import estimate_steps
from stochproc.steppers.exact.walk import start_walkers, walk
from stochproc.steppers.exact.walker import (
    EXIT_LAW,
    HAS_POSITION,
    NEEDS_CELLS,
    NEEDS_POSITION,
    READY,
    TOO_FINE,
    TOO_WIDE,
    WALKER,
    WRONG_BOUND,
    Record,
    Rule,
)
from stochproc.steppers.exact.walls import LAND, SINK, STRONGEST_REBOUND, build_walls
from stochproc.steppers.steps import Steps
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import Behaviour, End

_NO_TABLE = np.empty(0)
_MOST_RETREATS = 6
_NEAR_OVERFLOW = 1e300


class _Plan(NamedTuple):
    rule: Rule
    walls: NDArray[Any]


@final
@attrs.frozen
class ExactStepper(Stepper):
    """Steps whose knots have the diffusion's law exactly, within a tolerance in its own units.

    At all times the true path is within ``tol + rtol * abs(path(t))`` of ``path(t)``. A path takes
    about ``integral of (diffusion / tol)**2 dt`` steps, so halving `tol` costs four times as much.
    `tol` may be 0 if `rtol` is not and the process stays away from zero.
    """

    tol: float = real_field("tol", at_least=0)
    rtol: float = real_field("rtol", 0.0, at_least=0)

    supports = frozenset({"first_passage", "band", "ends"})
    block_length = None

    def __attrs_post_init__(self) -> None:
        if self.tol == self.rtol == 0:
            raise ValueError(f"tol is {self.tol} and so is rtol; pass a positive tol or rtol.")

    def check(self, setup: Setup) -> None:
        lower, upper = setup._chart.ends
        reached = [end.x for end in (lower, upper) if end.behaviour is not Behaviour.UNREACHED]
        if self.tol == 0 and (lower.x < 0 < upper.x or 0 in reached):
            raise ValueError(
                f"tol is 0.0, but {setup._chart.name} can reach zero, where rtol allows no error; "
                "pass a positive tol too."
            )

    def prepare(self, course: Course) -> _Plan:
        chart = course.setup._chart
        rule = Rule(
            self.tol,
            self.rtol,
            course.horizon,
            course.is_passage,
            course.lower,
            course.upper,
            course.setup._exit_law.has_compiled_positions,
        )
        return _Plan(rule, build_walls(course, lambda *at: self._tolerated(chart, *at)))

    def _tolerated(self, chart: Chart, end: End, inward: float) -> float:
        """Return the height of a band whose every state is within the tolerance of every other."""
        if math.isinf(end.x):
            return 0.0
        allowed = (self.tol + self.rtol * abs(end.x)) / (1 + self.rtol)
        width = min(allowed, (chart.ends[1].x - chart.ends[0].x) / 2) * (1 - 1e-7)
        width = max(width - 2.0**-48 * abs(end.x), 0.0)
        return abs(float(chart.forward(end.x + inward * width)) - end.z)

    def expected_steps(self, course: Course, z0: Floats) -> float:
        chart = course.setup._chart
        for wall, end in zip(course.plan.walls, chart.ends, strict=True):
            has_step = wall["height"] > 0 or wall["kind"] in (LAND, SINK)
            if not has_step and (z0 == end.z).any():
                raise ValueError(
                    f"x0 is {end.x:g}, an end of {chart.name} from which ExactStepper has no step: "
                    f"that needs a dimension of at most {STRONGEST_REBOUND:,.0f} there, and a "
                    "positive tol. Start inside the domain."
                )
        return estimate_steps(chart, course.plan.rule, course.plan.walls, z0)[0]

    def cost_advice(self, course: Course, z0: Floats) -> str:
        if course.is_passage and math.isfinite(course.horizon):
            return "pass an earlier t_end, or a second level, or t_end=inf if paths drift away"
        if course.is_passage:
            return "pass a finite t_end, since a path may take very long to reach a level"
        total, forced = estimate_steps(course.setup._chart, course.plan.rule, course.plan.walls, z0)
        if forced > total / 2 > 1000:
            return (
                "use DossSussmann, since the drift swamps the noise here, which forces short exact "
                "steps whatever the tolerance"
            )
        return (
            f"raise tol from {self.tol:g} (the cost falls as 1/tol**2), or raise rtol from "
            f"{self.rtol:g}, which keeps large states cheap"
        )

    def start(self, batch: Batch) -> NDArray[Any]:
        walkers = np.zeros(batch.n_paths, WALKER)
        start_walkers(walkers, batch.z, batch._streams)
        return walkers

    def advance(self, batch: Batch) -> Steps:
        n, length, array = batch.n_paths, batch.n_steps, batch._workspace.array
        record = Record(
            array("times", (n, length + 1)),
            array("knots", (n, length + 1)),
            array("radius", (n, length)),
            array("band", (n, length), np.int8),
            np.zeros(n, np.intp),
        )
        record.times[:, 0], record.knots[:, 0] = batch.time, batch.z
        (rule, walls), setup, walkers = batch.course.plan, batch.course.setup, batch.memory
        status = walkers["status"]
        rows = np.flatnonzero(status == READY)
        while True:
            tables = _tables(setup, walls)
            walk(setup._chart.model, rule, walls, tables, walkers, batch._streams, rows, record)
            rows = np.flatnonzero(status != READY)
            # A call for positions is dear however few it draws, so paths wait for company.
            if len(rows) < n / 2 and (walkers["time"][status == READY] < rule.horizon).any():
                rows = rows[status[rows] != NEEDS_POSITION]
            if not len(rows):
                break
            self._serve(batch, rows)
        return Steps(
            times=record.times,
            knots=record.knots,
            radius=record.radius,
            band=record.band,
            count=record.n_steps,
        )

    def _serve(self, batch: Batch, rows: NDArray[np.intp]) -> None:
        """Give the parked paths what they wait for."""
        walkers, setup, walls = batch.memory, batch.course.setup, batch.course.plan.walls
        status, laws = walkers["status"][rows], walkers["law"][rows]
        for row in rows[status >= TOO_FINE]:
            raise self._failure(setup._chart, walkers[row], batch.course.is_passage)
        walkers["status"][rows] = READY
        for row in rows[status == NEEDS_CELLS]:
            _cover(setup._chart, walkers[row])
        for index in np.unique(laws[status != NEEDS_CELLS]):
            law = _law(setup, walls, int(index))
            waiting = rows[(status == NEEDS_POSITION) & (laws == index)]
            if len(waiting):
                times = walkers["position"][waiting]
                walkers["position"][waiting] = law.draw_positions(times, batch._streams, waiting)
                walkers["status"][waiting] = HAS_POSITION

    def _failure(self, chart: Chart, walker: Any, is_passage: bool) -> Exception:
        x = float(chart.inverse(walker["z"]))
        if walker["status"] == WRONG_BOUND:
            return RuntimeError(
                f"A bound on the drift of {chart.name} failed near x = {x:g}, so the step would "
                "not have been exact. Run check_process; if that passes, please report this."
            )
        if walker["status"] == TOO_WIDE:
            return OverflowError(
                f"The time of a step of {chart.name} from x = {x:g} would overflow; pass an "
                "earlier t_end or a nearer level."
            )
        if not abs(x) < _NEAR_OVERFLOW:
            return OverflowError(f"A path of {chart.name} overflowed; pass an earlier t_end.")
        mend = f"raise tol from {self.tol:g} or rtol from {self.rtol:g}, or use DossSussmann"
        return ValueError(
            f"At x = {x:g} a step of {chart.name} would be lost in the rounding of the state; "
            f"{'put a level short of that state' if is_passage else mend}."
        )


def _cover(chart: Chart, walker: Any) -> None:
    """Grow the table under a region. If that cannot be done, the walker tries a narrower one."""
    low, high = walker["low"], walker["high"]
    try:
        chart.cover(low, high)
    except ValueError:
        if low == high or walker["n_retreats"] == _MOST_RETREATS:
            raise
        walker["reach"], walker["n_retreats"] = (high - low) / 16, walker["n_retreats"] + 1
    walker["low"] = math.inf


def _law(setup: Setup, walls: NDArray[Any], index: int) -> TabulatedLaw:
    if index == EXIT_LAW:
        return setup._exit_law
    side, from_end = divmod(index, 2)
    return setup._band_laws.law(float(walls["dimension"][side]), bool(from_end))


def _tables(setup: Setup, walls: NDArray[Any]) -> tuple[Floats, ...]:
    built = setup._band_laws.built
    laws = [built(d, from_end) for d in walls["dimension"].tolist() for from_end in (False, True)]
    return *(law.table if law else _NO_TABLE for law in laws), setup._exit_law.table
