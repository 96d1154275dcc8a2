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
from stochproc.steppers.base import Stepper
from stochproc.steppers.course import Setup
from stochproc.steppers.end_zone import Band, BandSampler, HittingLaws
from stochproc.steppers.inputs import PathInputs
from stochproc.support.checks import instance, shown
from stochproc.timing.period import Period
from stochproc.timing.timeline import Timeline
from stochproc.transforms.base import Transform
from stochproc.transforms.ends import SIDE_NAMES, Behaviour
from stochproc.transforms.lamperti import Lamperti

# What fails these is a fault of one place, which no path may ever come to.
_LOCAL_CHECKS = ("finite", "positive diffusion", "bounded slope", "interfaces", "resolution")


@attrs.frozen(kw_only=True, eq=False)
class Parts:
    """What a scheme simulates its process with. It knows a stepper only by what that declares."""

    stepper: Stepper
    transform: Transform | None
    """None stands for each process's own Lamperti map."""
    band: Band | None
    exit_law: TabulatedLaw
    hitting_laws: HittingLaws

    def require(self, ability: str, fix: str) -> None:
        """Refuse a stepper that does not declare an ability."""
        if ability not in self.stepper.supports:
            raise ValueError(f"{type(self.stepper).__name__} does not support {ability!r}. {fix}")

    def check_process(self, process: Process) -> None:
        """Refuse what can be known before a run. Where its paths go is not known yet."""
        self._check_declared(process)
        is_custom = self.hitting_laws.factory is not BesselHitting or self.transform is not None
        # A stepper that takes interfaces takes every model, so there is little to look for.
        may_misfit = is_custom or "interfaces" not in self.stepper.supports
        if may_misfit and not depends_on_time(process):
            try:
                timeline = Timeline(
                    process,
                    self.transform,
                    t0=0.0,
                    t_end=1.0,
                    lower=-math.inf,
                    upper=math.inf,
                    starts=(),
                )
            except Defect as defect:
                if defect.check in _LOCAL_CHECKS:
                    return
                raise
            self.setup(timeline.period(0))

    def check_jumps(self) -> None:
        """A path is started afresh after each jump, from an exact knot and at its own time."""
        for ability in "per_path", "first_passage":
            self.require(ability, "A JumpDiffusion needs it, for its jumps; use ExactStepper.")

    def _check_declared(self, process: Process) -> None:
        if self.band is not None:
            self.require("band", "Leave out the band.")
        if "time" not in self.stepper.supports and depends_on_time(process):
            self.require("time", f"{type(process).__name__} depends on it; use ExactStepper.")

    def check_run(
        self, process: Process, inputs: PathInputs, has_stops: bool, needs: Needs | None
    ) -> None:
        """Refuse a run that asks for more than the stepper declares."""
        self._check_declared(process)
        exact = "steps of the exact law; use ExactStepper."
        if inputs.has_level:
            self.require("first_passage", f"The levels lower and upper need {exact}")
        if needs is not None:
            self.require("first_passage", f"An answer with no tolerance needs {exact}")
        if callable(inputs.lower) or callable(inputs.upper):
            self.require("time", "A level, lower or upper, depends on it; use ExactStepper.")
        if has_stops:
            self.require("stops", "Leave out the stops, or use ExactStepper.")
        if needs is not None and (needs.minimum or needs.maximum):
            self.require("extremes", "Give it a tolerance, or use ExactStepper.")
        if needs is not None and needs.poisson_rate:
            self.require("marks", "This run needs Poisson times; use ExactStepper.")

    def setup(self, period: Period) -> Setup:
        """Put the parts together for a period, and check that they fit."""
        setup = Setup(
            period=period, band=self.band, exit_law=self.exit_law, hitting_laws=self.hitting_laws
        )
        for side, end in zip(SIDE_NAMES, period.ends, strict=True):
            if end.behaviour is not Behaviour.UNREACHED and "ends" not in self.stepper.supports:
                cause = f"{period.chart.name} reaches its {side} end, x = {end.x:g}"
                self.require("ends", f"{cause}; use ExactStepper.")
        self.hitting_laws.try_factory(period.ends)
        self.stepper.check(setup)
        return setup


def checked_parts(
    process: object,
    stepper: Stepper,
    transform: Transform | None = None,
    exit_sampler: PassageTimeSampler | None = None,
    band: Band | None = None,
    band_sampler: BandSampler = BesselHitting,
) -> Parts:
    """Check the arguments of a scheme, and fill in their defaults."""
    stepper = instance("stepper", stepper, Stepper)
    if not callable(band_sampler):
        raise TypeError(
            f"band_sampler is {shown(band_sampler)}; pass a factory (dimension, start) -> "
            "sampler, such as the class BesselHitting."
        )
    exit_sampler = BrownianExit() if exit_sampler is None else exit_sampler
    is_own = transform is None or (isinstance(transform, Lamperti) and transform.process is process)
    return Parts(
        stepper=stepper,
        transform=None if is_own else instance("transform", transform, Transform),
        band=None if band is None else instance("band", band, Band),
        exit_law=tabulate(check_role("exit_sampler", exit_sampler, "brownian_exit")),
        hitting_laws=HittingLaws(band_sampler),
    )
