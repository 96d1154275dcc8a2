"""The report on a process, and the words for its findings and its failures."""

import contextlib
import math
import textwrap
from collections.abc import Iterator
from typing import final

import attrs

from stochproc.processes.base import Defect
from stochproc.timing.period import Period
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import End

_MOST_NAMED = 6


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


@contextlib.contextmanager
def named(process_name: str, check: str) -> Iterator[None]:
    """Put the name of the check before any refusal. A defect knows its own."""
    try:
        yield
    except ValueError as error:
        check = error.check if isinstance(error, Defect) else check
        raise ValueError(f'{process_name} fails the check "{check}". {error}') from None


def raise_defects(defects: list[Defect]) -> None:
    texts = [str(defect) for defect in defects[:_MOST_NAMED]]
    if len(defects) > _MOST_NAMED:
        texts.append("there are more defects further out.")
    if defects:
        raise Defect(defects[0].check, "\nAlso: ".join(texts))


def by_periods(periods: list[Period], findings: list[str]) -> str:
    """Join the findings of the periods, with the time of each change."""
    changes = [
        f"from t = {period.start:g}, {finding}"
        for period, finding, before in zip(periods[1:], findings[1:], findings, strict=False)
        if finding != before
    ]
    if len(changes) > _MOST_NAMED:
        changes[_MOST_NAMED:] = [f"and {len(changes) - _MOST_NAMED} more changes"]
    return "; ".join([findings[0], *changes])


def describe_interfaces(chart: Chart) -> str:
    places = [f"{x:.10g}" for x in chart.states(chart.interfaces(-math.inf, math.inf))]
    if not places:
        return "the drift has no jump, and the diffusion no jump or kink"
    if len(places) > _MOST_NAMED:
        return (
            f"{len(places)} jumps or kinks from x = {places[0]} to {places[-1]}; none is a defect"
        )
    return f"a jump or a kink at x = {', '.join(places)}, which is no defect"


def describe_end(end: End) -> str:
    if end.problem:
        raise ValueError(end.problem)
    finding = f"x = {end.x:g} is {end.behaviour.value}"
    if math.isnan(end.dimension):
        return f"{finding} (infinitely far in unit coordinates)"
    if end.dimension > 1e19:
        return f"{finding} (it repels more steeply than any Bessel process)"
    return f"{finding} (dimension {end.dimension:.6g})"
