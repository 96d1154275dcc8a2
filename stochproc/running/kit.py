"""The parts of a scheme, and the checks that they fit each other and a run."""

import math

import attrs

from stochproc.functionals.base import Needs
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.brownian import BrownianExit
from stochproc.passage.table import TabulatedLaw, check_role, tabulate
from stochproc.processes.base import Defect, Process
from stochproc.processes.parameters import depends_on_time
from stochproc.running.options import Span
from stochproc.steppers.band import Band, BandLaws, BandSampler
from stochproc.steppers.base import Stepper
from stochproc.steppers.leg import Parts
from stochproc.support.checks import instance, shown
from stochproc.timing.period import Period
from stochproc.timing.timeline import Timeline
from stochproc.transforms.base import Transform
from stochproc.transforms.ends import SIDE_NAMES, Behaviour
from stochproc.transforms.lamperti import Lamperti, checked_process

# What fails these is a fault of one place, which no path may ever come to.
_LOCAL_CHECKS = ("finite", "positive diffusion", "bounded slope", "interfaces", "resolution")


@attrs.frozen(kw_only=True, eq=False)
class Kit:
    """What a scheme is made of. It knows a stepper only by what that declares."""

    process: Process
    stepper: Stepper
    transform: Transform
    band: Band | None
    exit_law: TabulatedLaw
    band_laws: BandLaws

    def require(self, ability: str, fix: str) -> None:
        """Refuse a stepper that does not declare an ability."""
        if ability not in self.stepper.supports:
            raise ValueError(f"{type(self.stepper).__name__} does not support {ability!r}. {fix}")

    def check_alone(self) -> None:
        """Refuse what can be known before a run. Where its paths go is not known yet."""
        self._check_declared()
        is_custom = self.band_laws.factory is not BesselHitting
        is_custom |= (
            not isinstance(self.transform, Lamperti) or self.transform.process is not self.process
        )
        # A stepper that takes interfaces takes every model, so there is little to look for.
        if (is_custom or "interfaces" not in self.stepper.supports) and not depends_on_time(
            self.process
        ):
            where = {"t0": 0.0, "t_end": 1.0, "lower": -math.inf, "upper": math.inf}
            try:
                period = Timeline(self.process, self.transform, **where, starts=()).period(0)
            except Defect as defect:
                if defect.check in _LOCAL_CHECKS:
                    return
                raise
            self.parts(period)

    def _check_declared(self) -> None:
        if self.band is not None:
            self.require("band", "Leave out the band.")
        if "time" not in self.stepper.supports and depends_on_time(self.process):
            self.require("time", f"{type(self.process).__name__} depends on it; use ExactStepper.")

    def check_run(self, span: Span, has_stops: bool, needs: Needs | None, has_marks: bool) -> None:
        """Refuse a run that asks for more than the stepper declares."""
        self._check_declared()
        exact = "steps of the exact law; use ExactStepper."
        if span.has_level:
            self.require("first_passage", f"The levels lower and upper need {exact}")
        if needs is not None:
            self.require("first_passage", f"An answer with no tolerance needs {exact}")
        if callable(span.lower) or callable(span.upper):
            self.require("time", "A level, lower or upper, depends on it; use ExactStepper.")
        if has_stops:
            self.require("stops", "Leave out the stops, or use ExactStepper.")
        if needs is not None and (needs.minimum or needs.maximum):
            self.require("extremes", "Give it a tolerance, or use ExactStepper.")
        if has_marks:
            self.require("marks", "This discount needs them; use ExactStepper.")

    def parts(self, period: Period) -> Parts:
        """Put the parts together for a period, and check that they fit."""
        chart, (lower, upper) = period.chart, period.ends
        parts = Parts(
            process=period.process,
            band=self.band,
            transform=chart,
            exit_sampler=self.exit_law.sampler,
            band_sampler=self.band_laws.factory,
            domain=(float(lower.z), float(upper.z)),
            ends=(lower.behaviour.value, upper.behaviour.value),
            dimensions=(lower.dimension, upper.dimension),
            chart=chart,
            exit_law=self.exit_law,
            band_laws=self.band_laws,
        )
        for side, end in zip(SIDE_NAMES, period.ends, strict=True):
            if end.behaviour is not Behaviour.UNREACHED and "ends" not in self.stepper.supports:
                cause = f"{chart.name} reaches its {side} end, x = {end.x:g}"
                self.require("ends", f"{cause}; use ExactStepper.")
        self.band_laws.try_factory(period.ends)
        self.stepper.check(parts)
        return parts


def kit_of(
    process: Process,
    stepper: Stepper,
    transform: Transform | None = None,
    exit_sampler: PassageTimeSampler | None = None,
    band: Band | None = None,
    band_sampler: BandSampler = BesselHitting,
) -> Kit:
    """Check the arguments of a scheme, and fill in their defaults."""
    process, stepper = checked_process(process), instance("stepper", stepper, Stepper)
    if not callable(band_sampler):
        raise TypeError(
            f"band_sampler is {shown(band_sampler)}; pass a factory (dimension, start) -> "
            "sampler, such as the class BesselHitting."
        )
    exit_sampler = BrownianExit() if exit_sampler is None else exit_sampler
    transform = Lamperti(process) if transform is None else transform
    kit = Kit(
        process=process,
        stepper=stepper,
        transform=instance("transform", transform, Transform),
        band=None if band is None else instance("band", band, Band),
        exit_law=tabulate(check_role("exit_sampler", exit_sampler, "brownian_exit")),
        band_laws=BandLaws(band_sampler),
    )
    kit.check_alone()
    return kit
