"""`check_process`: each check in its turn, and then which steppers can run the process."""

import contextlib
import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from stochproc.diagnosis.closed_forms import check_transform, check_transition
from stochproc.diagnosis.jumps import with_jumps
from stochproc.diagnosis.report import (
    ProcessReport,
    by_periods,
    describe_end,
    describe_interfaces,
    named,
    raise_defects,
)
from stochproc.processes.base import Process
from stochproc.processes.jumps import JumpDiffusion
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, at_row, columns, take, telling_rows
from stochproc.running.arguments import check_starts, checked_model, checked_starts
from stochproc.running.parts import checked_parts
from stochproc.running.schedule import Schedule
from stochproc.steppers.base import Stepper
from stochproc.steppers.doss_sussmann.stepper import DossSussmann
from stochproc.steppers.exact.boundaries import end_problem
from stochproc.steppers.exact.stepper import ExactStepper
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real, reals, shown
from stochproc.timing.timeline import Timeline, describe
from stochproc.transforms.base import Transform
from stochproc.transforms.ends import SIDE_NAMES
from stochproc.transforms.lamperti import Lamperti
from stochproc.transforms.tabulation.approach import centre_of

_NO_DEFECTS = {
    "finite": "drift and diffusion have a finite value",
    "positive diffusion": "the diffusion is above 0 inside the domain",
    "bounded slope": "neither coefficient has a cusp",
}
_WITH_TIME = "a parameter named t or time is given the time, and is never left at its default"
_FAR = 8.0  # Changes in time are looked for this many standard deviations from the start.


def check_process(
    process: Process | PerPath | JumpDiffusion,
    x0: ArrayLike | None = None,
    *,
    transform: Transform | None = None,
    t0: float = 0.0,
    t_end: float | None = None,
) -> ProcessReport:
    """Test a process against the contract of `Process`, and report what it is like.

    The coefficients are known only from samples: :doc:`/guarantee` says what that assumes.

    Parameters
    ----------
    process : Process or JumpDiffusion
        What is checked. Of one with a value for each path, the rows with the extreme values are.
    x0 : float or array_like, optional
        A start to check, or several. Closed forms are compared near it.
    transform : Transform, optional
        Your own, to be compared with the coefficients.
    t0, t_end : float, optional
        The span over which a process that depends on time is checked; by default from 0, for one
        unit of time.

    Returns
    -------
    ProcessReport

    Raises
    ------
    ValueError
        Naming the first check that fails, with the place, the cause and the fix.

    Examples
    --------
    >>> report = sp.check_process(sp.CIR(kappa=0.5, theta=0.04, sigma=1.0), x0=0.04)
    >>> report.ends, report.steppers
    (('reflecting', 'never reached'), ('ExactStepper',))
    >>> stepped = sp.BrownianMotion(mu=sp.Piecewise(breaks=[2.0], values=[0.0, 1.0]))
    >>> sp.check_process(stepped, t_end=3.0).checks["periods"]
    '2: 0 to 2 (constant); 2 to 3 (constant)'
    """
    model, t0 = checked_model(process), real("t0", t0)
    span = t0, t0 + 1 if t_end is None else real("t_end", t_end, above=t0)
    rows = telling_rows(
        columns("process", model["process"]) | columns("jumps", model.get("jumps", ())), 1
    )
    for row in rows[::-1]:
        report = _check_diffusion(at_row(model["process"], row), x0, transform, span)
        if jumps := model.get("jumps"):
            report = with_jumps(
                report, at_row(model["process"], row), take(jumps, np.array([row])), x0, span
            )
    return report


def _check_diffusion(
    process: Process, x0: ArrayLike | None, transform: Transform | None, span: tuple[float, float]
) -> ProcessReport:
    name, t0 = type(process).__name__, span[0]
    if transform is not None:
        instance("transform", transform, Transform)
    with named(name, "time" if depends_on_time(process) else "transform"):
        transform = Lamperti(process) if transform is None else transform
        where = {"t0": t0, "t_end": span[1], "lower": -math.inf, "upper": math.inf}
        timeline = Timeline(process, transform, **where, starts=_extremes(process, x0))  # type: ignore[arg-type]
        periods = timeline.opening_periods()
    held, chart, (lower, upper) = periods[0].process, periods[0].chart, periods[0].ends
    with named(name, "finite"):
        for period in periods:
            raise_defects(period.chart.defects(lower.x, upper.x))
    checks = {
        "signature": _WITH_TIME
        if timeline.is_timed
        else "drift and diffusion take the state alone",
        **(describe(timeline) if timeline.is_timed else {}),
        "domain": f"from {lower.x:g} to {upper.x:g}",
        "repeatable": "the coefficients give the same values at each call",
        **_NO_DEFECTS,
        "interfaces": by_periods(periods, [describe_interfaces(p.chart) for p in periods]),
    }
    for k, side in enumerate(SIDE_NAMES):
        with named(name, f"{side} end"):
            checks[f"{side} end"] = by_periods(periods, [describe_end(p.ends[k]) for p in periods])

    starts = np.empty(0)
    if x0 is not None:
        with named(name, "start"):
            check_starts(chart, checked := checked_starts(x0))
            starts = np.ravel(checked)
            chart.drift(chart.forward(starts))
        checks["start"] = f"paths can start from x0 = {shown(x0)}"
    x = next((x for x in starts.tolist() if lower.x < x < upper.x), centre_of((lower.x, upper.x)))
    with named(name, "finite"):
        for period in (period for period in periods if period.check):
            z = period.chart.forward(x) + np.array([-_FAR, _FAR]) * math.sqrt(period.length)
            period.verify(*period.chart.states(period.chart.clip(z)).tolist())
    with named(name, "transform"):
        checks["transform"] = check_transform(held, transform, chart, x)
    with named(name, "transition"):
        checks["transition"] = (
            "not compared, since the process depends on time"
            if timeline.is_timed
            else check_transition(process, chart, x)
        )

    has_interfaces = len(chart.interfaces(-math.inf, math.inf)) > 0
    refusals = {
        type(stepper).__name__: _refusal(process, stepper, transform, span, starts, has_interfaces)
        for stepper in (ExactStepper(tol=0.01), DossSussmann(radius=0.01))
    }
    with named(name, "steppers"):
        if all(refusals.values()):
            raise ValueError(refusals["ExactStepper"])
    for stepper, refusal in refusals.items():
        checks[stepper] = f"cannot run it. {refusal}" if refusal else "can run it"
    return ProcessReport(
        name=name,
        checks=checks,
        ends=(lower.behaviour.value, upper.behaviour.value),
        dimensions=(lower.dimension, upper.dimension),
        accuracy=max(period.chart.accuracy for period in periods),
        steppers=tuple(stepper for stepper, refusal in refusals.items() if not refusal),
    )


def _extremes(process: Process, x0: object) -> tuple[float, ...]:
    """Return where to sample most densely. A start that is no number is refused later."""
    with contextlib.suppress(TypeError, ValueError):
        starts = reals("x0", x0)
        return float(starts.min()), float(starts.max())
    return (centre_of(process.domain),) if depends_on_time(process) else ()


def _refusal(
    process: Process,
    stepper: Stepper,
    transform: Transform,
    span: tuple[float, float],
    starts: Floats,
    has_interfaces: bool,
) -> str:
    """Return why a stepper cannot run the process, or nothing if it can."""
    try:
        parts = checked_parts(process, stepper, transform)
        parts.check_process(process)
        x0 = starts if len(starts) else centre_of(process.domain)
        inputs = PathInputs(paths=range(1), process=process, x0=x0, t0=span[0], t_end=span[1])
        schedule = Schedule(parts, inputs, None)
        if np.isin(starts, process.domain).any():
            stepper.expected_steps(schedule.first, schedule.typical_starts)
        for course, side in itertools.product(schedule, (0, 1)):
            if "interfaces" in stepper.supports and (problem := end_problem(course, side)):
                return problem
        if "interfaces" not in stepper.supports and has_interfaces:
            parts.require("interfaces", "Use ExactStepper.")
    except ValueError as error:
        return str(error)
    return ""
