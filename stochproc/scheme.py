"""The scheme: it checks that the parts fit, and then runs them."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any, final, overload

import attrs
import numpy as np

from stochproc._checks import instance, real, shown
from stochproc.functionals.base import Functional
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.brownian import BrownianExit
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.passage.table import TabulatedLaw, check_role, tabulate
from stochproc.processes.base import Process
from stochproc.results.block import Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.knots import KnotRecorder
from stochproc.results.passages import Passages
from stochproc.results.path import Path, Paths
from stochproc.running.measuring import measure_paths
from stochproc.running.options import (
    MAX_BYTES,
    MAX_PASSAGE_STEPS,
    MAX_STEPS,
    Request,
    check_request,
    check_starts,
)
from stochproc.running.passing import check_levels, find_passages
from stochproc.running.storing import store_paths
from stochproc.steppers.band import Band, BandLaws, BandSampler
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Course, Setup
from stochproc.steppers.vetting import follow_noise
from stochproc.transforms.base import Transform
from stochproc.transforms.ends import SIDE_NAMES, Behaviour
from stochproc.transforms.lamperti import Lamperti, chart_for, checked_process


@final
@attrs.frozen(init=False, eq=False)
class UniformScheme:
    """A process and the parts that simulate it. An unsound pairing is refused at once.

    :param process: What is simulated.
    :param stepper: How paths advance: `ExactStepper`, `DossSussmann`, or your own.
    :param transform: The unit coordinates; by default ``Lamperti(process)``.
    :param exit_sampler: The law of Brownian exits; by default ``BrownianExit()``.
    :param band: A `Band` near an end, if the stepper is not to choose for itself.
    :param band_sampler: A factory ``(dimension, start) -> sampler`` for the laws of band steps.

    :doc:`/runs` describes the arguments that every run takes.
    """

    process: Process
    stepper: Stepper
    transform: Transform = attrs.field(repr=False)
    band: Band | None
    _exit_law: TabulatedLaw = attrs.field(repr=False)
    _band_laws: BandLaws = attrs.field(repr=False)

    def __init__(
        self,
        process: Process,
        stepper: Stepper,
        *,
        transform: Transform | None = None,
        exit_sampler: PassageTimeSampler | None = None,
        band: Band | None = None,
        band_sampler: BandSampler = BesselHitting,
    ) -> None:
        process, stepper = checked_process(process), instance("stepper", stepper, Stepper)
        if not callable(band_sampler):
            raise TypeError(
                f"band_sampler is {shown(band_sampler)}; pass a factory (dimension, start) -> "
                "sampler, such as the class BesselHitting."
            )
        exit_sampler = BrownianExit() if exit_sampler is None else exit_sampler
        transform = Lamperti(process) if transform is None else transform
        self.__attrs_init__(
            process,
            stepper,
            instance("transform", transform, Transform),
            None if band is None else instance("band", band, Band),
            tabulate(check_role("exit_sampler", exit_sampler, "brownian_exit")),
            BandLaws(band_sampler),
        )
        self._band_laws.try_factory(self._setup()._chart.ends)

    @property
    def exit_sampler(self) -> PassageTimeSampler:
        """The law of Brownian exits."""
        return self._exit_law.sampler

    @property
    def band_sampler(self) -> BandSampler:
        """The factory for the laws of band steps."""
        return self._band_laws.factory

    def simulate(
        self,
        *,
        x0: Any,
        t_end: float,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float = MAX_BYTES,
    ) -> Paths:
        """Simulate paths and keep their knots."""
        course, request = self._begin(locals())
        return store_paths(self.stepper, course, request, max_bytes)

    @overload
    def measure(self, functionals: Functional, **options: Any) -> Enclosure: ...
    @overload
    def measure(self, functionals: Iterable[Functional], **options: Any) -> list[Enclosure]: ...
    def measure(  # type: ignore[misc]
        self,
        functionals: Functional | Iterable[Functional],
        *,
        x0: Any,
        t_end: float,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
    ) -> Enclosure | list[Enclosure]:
        """Return an enclosure for a functional, or a list for several. No knots are kept."""
        arguments = dict(locals())
        is_list = isinstance(functionals, Iterable) and not isinstance(functionals, str)
        chosen: list[Any] = list(functionals) if is_list else [functionals]  # type: ignore[arg-type]
        if not chosen:
            raise ValueError("functionals is empty; pass at least one, such as Terminal().")
        for functional in chosen:
            instance("functional", functional, Functional)
        enclosures = measure_paths(self.stepper, *self._begin(arguments), chosen)
        return enclosures if is_list else enclosures[0]

    def first_passage(
        self,
        *,
        x0: Any,
        t_end: float,
        lower: float | None = None,
        upper: float | None = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_PASSAGE_STEPS,
    ) -> Passages:
        """Run each path until it reaches a level, or until `t_end`, which may be infinite.

        Times and states have their exact laws. The stepper's tolerance plays no part.
        """
        arguments = dict(locals())
        self._require("first_passage", "It needs steps of the exact law; use ExactStepper.")
        levels, setup = check_levels(lower, upper), self._setup()
        request = check_request(setup._chart, arguments, is_passage=True)
        return find_passages(self.stepper, setup, request, levels)

    def solve(self, noise: BrownianSkeleton, *, x0: float) -> Path:
        """Return the path that this noise drives, over the noise's own span of time."""
        self._require("solve", "Its paths are not a function of the noise; use DossSussmann.")
        if self.band is not None:
            raise ValueError(
                "solve needs a scheme with no band, since a band step is not a function of the "
                "noise; use UniformScheme(process, DossSussmann(radius))."
            )
        noise, setup = instance("noise", noise, BrownianSkeleton), self._setup()
        chart, t0, t_end = setup._chart, float(noise.times[0]), float(noise.times[-1])
        start = check_starts(chart, real("x0", x0))[None]
        chart.survey(chart.ends[0].x, chart.ends[1].x)
        z0 = np.asarray(chart.forward(start))
        run = Run(x0=start, t0=t0, t_end=t_end, z0=z0, setup=setup, stepper=self.stepper)
        steps = follow_noise(self.stepper, Course(setup=setup, horizon=t_end - t0), z0, noise)
        recorder = KnotRecorder(run, len(noise.times))
        recorder.add(np.zeros(1, np.intp), steps)
        return Path._of(recorder.finish().block(0), noise)

    def _setup(self) -> Setup:
        """Put the parts together for the process as it is now, and check that they fit."""
        setup = Setup(
            process=self.process,
            band=self.band,
            chart=chart_for(self.process, self.transform),
            exit_law=self._exit_law,
            band_laws=self._band_laws,
        )
        if self.band is not None:
            self._require("band", "Leave out the band.")
        for side, end in zip(SIDE_NAMES, setup._chart.ends, strict=True):
            if end.behaviour is not Behaviour.UNREACHED:
                cause = f"{setup._chart.name} reaches its {side} end, x = {end.x:g}"
                self._require("ends", f"{cause}; use ExactStepper.")
        self.stepper.check(setup)
        return setup

    def _begin(self, arguments: dict[str, Any]) -> tuple[Course, Request]:
        setup = self._setup()
        chart, request = setup._chart, check_request(setup._chart, arguments)
        chart.survey(chart.ends[0].x, chart.ends[1].x)
        return Course(setup=setup, horizon=request.t_end - request.t0), request

    def _require(self, ability: str, mend: str) -> None:
        if ability not in self.stepper.supports:
            raise ValueError(f"{type(self.stepper).__name__} does not support {ability!r}. {mend}")
