"""Named checks on a process, to run before trusting a new class."""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.base import Defect, Process
from stochproc.processes.jumps import JumpDiffusion, Jumps, landings, rate_function, sizes
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, at_row, columns, take, telling_rows
from stochproc.running.arguments import check_starts, checked_model, checked_starts
from stochproc.running.jumps.rates import Rate
from stochproc.running.parts import checked_parts
from stochproc.running.schedule import Schedule
from stochproc.steppers.base import Stepper
from stochproc.steppers.doss_sussmann.stepper import DossSussmann
from stochproc.steppers.exact.boundaries import end_problem
from stochproc.steppers.exact.stepper import ExactStepper
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real, reals, shown
from stochproc.timing.period import Period
from stochproc.timing.timeline import Timeline, describe
from stochproc.transforms.base import Transform
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import SIDE_NAMES, End
from stochproc.transforms.lamperti import Lamperti
from stochproc.transforms.tabulation.approach import centre_of
from stochproc.transforms.tabulation.chart import TableChart

_NO_DEFECTS = {
    "finite": "drift and diffusion have a finite value",
    "positive diffusion": "the diffusion is above 0 inside the domain",
    "bounded slope": "neither coefficient has a cusp",
}
_WITH_TIME = "a parameter named t or time is given the time, and is never left at its default"
_MOST_NAMED = 6
_SHARES = np.array([1e-9, 1e-3, 0.25, 0.5, 0.75, 1 - 1e-3, 1 - 1e-9])  # Of the sizes of jumps.
# Beyond this ratio of a state to its local length, differences are lost in rounding.
_COARSEST = 1e4
_FAR = 8.0  # Changes in time are looked for this many standard deviations from the start.
_TOO_COARSE = "not compared, since the noise is too weak beside the state; pass another x0"


@final
@attrs.frozen(kw_only=True, repr=False)
class ProcessReport:
    """What `check_process` found. Print it to read it."""

    name: str
    """The name of the process's class."""
    checks: dict[str, str]
    """The finding of each check, by name. All have passed."""
    ends: tuple[str, ...]
    """For each end at `t0`, ``"never reached"``, ``"absorbing"`` or ``"reflecting"``."""
    dimensions: tuple[float, ...]
    """The dimension of the Bessel process that each end resembles; NaN if there is none."""
    accuracy: float
    """The relative accuracy of the map to unit coordinates."""
    steppers: tuple[str, ...]
    """The names of the built-in steppers that can run the process."""

    def __repr__(self) -> str:
        rows = (
            textwrap.fill(text, 88, initial_indent=f"  {name:20}", subsequent_indent=" " * 22)
            for name, text in self.checks.items()
        )
        return "\n".join([f"{self.name} passes every check.", *rows])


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
            report = _with_jumps(
                report, at_row(model["process"], row), take(jumps, np.array([row])), x0, span
            )
    return report


def _check_diffusion(
    process: Process, x0: ArrayLike | None, transform: Transform | None, span: tuple[float, float]
) -> ProcessReport:
    name, t0 = type(process).__name__, span[0]
    if transform is not None:
        instance("transform", transform, Transform)
    with _named(name, "time" if depends_on_time(process) else "transform"):
        transform = Lamperti(process) if transform is None else transform
        where = {"t0": t0, "t_end": span[1], "lower": -math.inf, "upper": math.inf}
        timeline = Timeline(process, transform, **where, starts=_extremes(process, x0))  # type: ignore[arg-type]
        periods = timeline.opening_periods()
    held, chart, (lower, upper) = periods[0].process, periods[0].chart, periods[0].ends
    with _named(name, "finite"):
        for period in periods:
            _raise_defects(period.chart.defects(lower.x, upper.x))
    checks = {
        "signature": _WITH_TIME
        if timeline.is_timed
        else "drift and diffusion take the state alone",
        **(describe(timeline) if timeline.is_timed else {}),
        "domain": f"from {lower.x:g} to {upper.x:g}",
        "repeatable": "the coefficients give the same values at each call",
        **_NO_DEFECTS,
        "interfaces": _by_periods(periods, [_describe_interfaces(p.chart) for p in periods]),
    }
    for k, side in enumerate(SIDE_NAMES):
        with _named(name, f"{side} end"):
            checks[f"{side} end"] = _by_periods(
                periods, [_describe_end(p.ends[k]) for p in periods]
            )

    starts = np.empty(0)
    if x0 is not None:
        with _named(name, "start"):
            check_starts(chart, checked := checked_starts(x0))
            starts = np.ravel(checked)
            chart.drift(chart.forward(starts))
        checks["start"] = f"paths can start from x0 = {shown(x0)}"
    x = next((x for x in starts.tolist() if lower.x < x < upper.x), centre_of((lower.x, upper.x)))
    with _named(name, "finite"):
        for period in (period for period in periods if period.check):
            z = period.chart.forward(x) + np.array([-_FAR, _FAR]) * math.sqrt(period.length)
            period.verify(*period.chart.states(period.chart.clip(z)).tolist())
    with _named(name, "transform"):
        checks["transform"] = _check_transform(held, transform, chart, x)
    with _named(name, "transition"):
        checks["transition"] = (
            "not compared, since the process depends on time"
            if timeline.is_timed
            else _check_transition(process, chart, x)
        )

    has_interfaces = len(chart.interfaces(-math.inf, math.inf)) > 0
    refusals = {
        type(stepper).__name__: _refusal(process, stepper, transform, span, starts, has_interfaces)
        for stepper in (ExactStepper(tol=0.01), DossSussmann(radius=0.01))
    }
    with _named(name, "steppers"):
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


@contextlib.contextmanager
def _named(process_name: str, check: str) -> Iterator[None]:
    """Put the name of the check before any refusal. A defect knows its own."""
    try:
        yield
    except ValueError as error:
        check = error.check if isinstance(error, Defect) else check
        raise ValueError(f'{process_name} fails the check "{check}". {error}') from None


def _raise_defects(defects: list[Defect]) -> None:
    texts = [str(defect) for defect in defects[:_MOST_NAMED]]
    if len(defects) > _MOST_NAMED:
        texts.append("there are more defects further out.")
    if defects:
        raise Defect(defects[0].check, "\nAlso: ".join(texts))


def _extremes(process: Process, x0: Any) -> tuple[float, ...]:
    """Return where to sample most densely. A start that is no number is refused later."""
    with contextlib.suppress(TypeError, ValueError):
        starts = reals("x0", x0)
        return float(starts.min()), float(starts.max())
    return (centre_of(process.domain),) if depends_on_time(process) else ()


def _by_periods(periods: list[Period], findings: list[str]) -> str:
    """Join the findings of the periods, with the time of each change."""
    changes = [
        f"from t = {period.start:g}, {finding}"
        for period, finding, before in zip(periods[1:], findings[1:], findings, strict=False)
        if finding != before
    ]
    if len(changes) > _MOST_NAMED:
        changes[_MOST_NAMED:] = [f"and {len(changes) - _MOST_NAMED} more changes"]
    return "; ".join([findings[0], *changes])


def _describe_interfaces(chart: Chart) -> str:
    places = [f"{x:.10g}" for x in chart.states(chart.interfaces(-math.inf, math.inf))]
    if not places:
        return "the drift has no jump, and the diffusion no jump or kink"
    if len(places) > _MOST_NAMED:
        return (
            f"{len(places)} jumps or kinks from x = {places[0]} to {places[-1]}; none is a defect"
        )
    return f"a jump or a kink at x = {', '.join(places)}, which is no defect"


def _describe_end(end: End) -> str:
    if end.problem:
        raise ValueError(end.problem)
    finding = f"x = {end.x:g} is {end.behaviour.value}"
    if math.isnan(end.dimension):
        return f"{finding} (infinitely far in unit coordinates)"
    if end.dimension > 1e19:
        return f"{finding} (it repels more steeply than any Bessel process)"
    return f"{finding} (dimension {end.dimension:.6g})"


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


def _with_jumps(
    report: ProcessReport,
    process: Process,
    jumps: tuple[Jumps, ...],
    x0: ArrayLike | None,
    span: tuple[float, float],
) -> ProcessReport:
    """Try each kind of jump at the starts, over the span of time and across its sizes."""
    starts = np.ravel(centre_of(process.domain) if x0 is None else checked_starts(x0))
    x, t = (part.ravel() for part in np.meshgrid(starts, np.linspace(*span, len(_SHARES))))
    rows, shares, (bottom, top), found = (
        np.zeros(len(x), np.intp),
        _SHARES.repeat(len(starts)),
        process.domain,
        [],
    )
    for kind in jumps:
        with _named(report.name, "jumps"), np.errstate(all="ignore"):
            rates = Rate(kind, rate_function(kind), takes_enclosures=False).at(rows, x, t, rows)
            landed = landings(kind, rows, x, sizes(kind, rows, shares))
            for k in np.flatnonzero(~np.isfinite(landed))[:1]:
                raise ValueError(f"A jump from x = {x[k]:g} lands at {landed[k]}; mend size or to.")
        leaves = (
            ", and may leave the domain, so it needs a level"
            if np.any((landed < bottom) | (landed > top))
            else ""
        )
        found.append(
            f"one has a rate from {rates.min():.3g} to {rates.max():.3g} at the start{leaves}"
        )
    checks = report.checks | {"jumps": "; ".join(found), "DossSussmann": "it takes no jumps"}
    return attrs.evolve(
        report, checks=checks, steppers=tuple(set(report.steppers) - {"DossSussmann"})
    )


def _local_length(process: Process, chart: Chart, x: float) -> float:
    """Return a distance in z over which little changes near `x`, or 0 if rounding hides it."""
    z, diffusion = float(chart.forward(x)), float(np.ravel(process.diffusion(np.float64(x)))[0])
    room = min(min(abs(z - end.z), abs(x - end.x) / diffusion) for end in chart.ends)
    length = min(1.0, room / 2)
    while abs(chart.drift(z + length) - chart.drift(z - length)) * length > 1:
        length /= 2
    return length if max(abs(x) / diffusion, abs(z) / 1e4) < _COARSEST * length else 0.0


def _check_transform(process: Process, transform: Transform, chart: Chart, x: float) -> str:
    """Compare a built-in closed form with the coefficients. A table was compared as it was made."""
    if isinstance(chart, TableChart):
        origin = "found numerically" if isinstance(transform, Lamperti) else "agrees with yours"
        return f"{origin}, with a relative accuracy of {chart.accuracy:.0e}"
    length = _local_length(process, chart, x)
    if not length:
        return f"in closed form; {_TOO_COARSE}"
    step = length / 1000
    z = chart.forward(x) + length * np.linspace(-0.5, 0.5, 5)
    below, here, above = (chart.inverse(z + shift) for shift in (-step, 0, step))
    diffusion, drift = process.diffusion(here), chart.drift(z)
    slope = (process.diffusion(above) - process.diffusion(below)) / (above - below)
    errors = (
        (chart.forward(here) - z) / length,
        (above - below) / (2 * step * diffusion) - 1,
        (process.drift(here) / diffusion - slope / 2 - drift) / (np.abs(drift) + 1 / length),
    )
    if not np.all(np.abs(errors) < 1e-5):
        raise ValueError(
            f"Its closed form disagrees with its drift and diffusion near x = {x:g}, by a share of "
            f"{np.abs(errors).max():.2g}. Please report this."
        )
    return f"in closed form, which agrees with the coefficients near x = {x:g}"


def _check_transition(process: Process, chart: Chart, x: float) -> str:
    """Test the law against the backward equation and its initial condition, which determine it."""
    try:
        law = process.transition(x, 1.0)
    except NotImplementedError:
        return "none is given, and none is needed"
    if not (hasattr(law, "cdf") and hasattr(law, "ppf")):
        raise ValueError(
            f"{chart.name}.transition returns {shown(law)}; make it return a frozen SciPy "
            "distribution, such as scipy.stats.norm(mean, deviation)."
        )
    length = _local_length(process, chart, x)
    if not length:
        return _TOO_COARSE
    short, long = length**2 / 100, length**2
    for t, holds in ((short, _starts_right), (short, _evolves_right), (long, _evolves_right)):
        if not holds(process, chart, x, t):
            raise ValueError(
                f"{chart.name}.transition({x:g}, {t:g}) is not the law that its drift and "
                "diffusion give. Fix it, or leave it out: no simulation needs it."
            )
    return f"agrees with the coefficients near x = {x:g}"


def _starts_right(process: Process, chart: Chart, x: float, t: float) -> bool:
    """Whether Z moves as a Brownian motion with drift does, over the short time `t`."""
    states = process.transition(x, t).ppf([0.158655, 0.5, 0.841345])
    if not np.all((chart.ends[0].x < states) & (states < chart.ends[1].x)):
        return False
    z, deviation = chart.forward(x), math.sqrt(t)
    (low, median, high), shift = chart.forward(states), chart.drift(z) * t
    is_centred = abs(median - z - shift) < 0.1 * (deviation + abs(shift))
    return bool(is_centred and abs((high - low) / 2 - deviation) < 0.1 * deviation)


def _evolves_right(process: Process, chart: Chart, x: float, t: float) -> bool:
    """Whether the cdf u, as a function of the start and the time, has u_t = b u_z + u_zz / 2."""
    z, levels = chart.forward(x), process.transition(x, t).ppf([0.2, 0.5, 0.8])
    drift, dz = float(chart.drift(z)), math.sqrt(t) / 100
    dt = min(t / 100, dz / abs(drift)) if drift else t / 100
    below, here, above, earlier, later = (
        process.transition(float(chart.inverse(z + i * dz)), t + j * dt).cdf(levels)
        for i, j in ((-1, 0), (0, 0), (1, 0), (0, -1), (0, 1))
    )
    terms = np.array(
        [
            (earlier - later) / (2 * dt),
            drift * (above - below) / (2 * dz),
            (above - 2 * here + below) / (2 * dz**2),
        ]
    )
    return bool(np.abs(terms.sum(axis=0)).max() <= 1e-3 * np.abs(terms).max())
