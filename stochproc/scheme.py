"""The scheme: it checks that the parts fit, and then runs them."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.streams import Random
from stochproc.functionals.base import Functional
from stochproc.functionals.points import ValuesAt, horizon_of
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.path import Path, Paths
from stochproc.processes.base import Process
from stochproc.processes.jumps import JumpDiffusion
from stochproc.processes.per_path import PerPath, at_row, columns, number_or_column
from stochproc.results.estimate import Estimate
from stochproc.results.passages import Passages
from stochproc.running.arguments import (
    MAX_PASSAGE_STEPS,
    MAX_STEPS,
    Given,
    NumbersOrFunction,
    checked_inputs,
    checked_model,
    checked_options,
)
from stochproc.running.expecting import MAX_PATHS, estimate_payoff
from stochproc.running.jobs import Groups
from stochproc.running.keywords import public_call
from stochproc.running.measuring import enclosure_of, find_passages, listed, measure_paths
from stochproc.running.parts import Parts, checked_parts
from stochproc.running.storing import follow_noise, store_paths
from stochproc.steppers.base import Stepper
from stochproc.steppers.end_zone import Band, BandSampler
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real
from stochproc.transforms.base import Transform
from stochproc.transforms.lamperti import Lamperti


@final
@attrs.frozen(init=False, eq=False)
class UniformScheme:
    """A process and the parts that simulate it. An unsound pairing is refused at once.

    Parameters
    ----------
    process : Process, PerPath or JumpDiffusion
        What is simulated. It may differ between paths, and may have jumps.
    stepper : Stepper
        How paths advance: `ExactStepper`, `DossSussmann`, or your own.
    transform : Transform, optional
        The unit coordinates; by default ``Lamperti(process)``.
    exit_sampler : PassageTimeSampler, optional
        The law of Brownian exits; by default ``BrownianExit()``.
    band : Band, optional
        The end zone, if the stepper is not to choose for itself.
    band_sampler : callable
        A factory ``(dimension, start) -> sampler`` for the laws of end steps.

    Examples
    --------
    >>> scheme = sp.UniformScheme(sp.CIR(kappa=0.75, theta=1, sigma=1), sp.DossSussmann(0.05))
    >>> len(scheme.simulate(x0=1.0, t_end=1.0, n_paths=3, rng=0))
    3
    """

    process: Process | PerPath | JumpDiffusion
    stepper: Stepper
    band: Band | None
    _parts: Parts = attrs.field(repr=False)
    _model: Given = attrs.field(repr=False)

    def __init__(
        self,
        process: Process | PerPath | JumpDiffusion,
        stepper: Stepper,
        *,
        transform: Transform | None = None,
        exit_sampler: PassageTimeSampler | None = None,
        band: Band | None = None,
        band_sampler: BandSampler = BesselHitting,
    ) -> None:
        model = checked_model(process)
        parts = checked_parts(process, stepper, transform, exit_sampler, band, band_sampler)
        if model.get("jumps"):
            parts.check_jumps()
        if not columns("process", model["process"]):
            parts.check_process(model["process"])
        elif parts.transform is not None:
            raise ValueError(
                "The process has a value for each path, but the transform is one map for all. "
                "Leave out transform: a map is found for each path."
            )
        self.__attrs_init__(process, stepper, band, parts, model)

    @property
    def transform(self) -> Transform:
        """The unit coordinates; those of the first path, if each has its own process."""
        given = self._parts.transform
        return Lamperti(at_row(self._model["process"], 0)) if given is None else given

    @property
    def exit_sampler(self) -> PassageTimeSampler:
        """The law of Brownian exits."""
        return self._parts.exit_law.sampler

    @property
    def band_sampler(self) -> BandSampler:
        """The factory for the laws of end steps."""
        return self._parts.hitting_laws.factory

    @public_call
    def sample(
        self,
        *,
        x0: ArrayLike,
        times: ArrayLike,
        lower: NumbersOrFunction = None,
        upper: NumbersOrFunction = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        rng: Random = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float | None = None,
    ) -> Floats:
        """Draw exact states at some dates, as `sample` does. The tolerance plays no part.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        ndarray
            Of shape ``(n_paths, len(times))``, or ``(n_paths,)`` for one number.

        Examples
        --------
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper())
        >>> scheme.sample(x0=0.0, times=[1, 2], n_paths=3).shape
        (3, 2)
        """
        given, dates = dict(locals()), ValuesAt(times)
        t_end = horizon_of(dates.times, number_or_column("t0", t0))
        inputs = checked_inputs(given | {"t_end": t_end}, functionals=(dates,), **self._model)
        options = checked_options(given)
        ((values,),) = measure_paths(Groups(self._parts, inputs, is_exact=True), inputs, options)
        return values if np.ndim(times) else values[:, 0]

    @public_call
    def simulate(
        self,
        *,
        x0: ArrayLike,
        t_end: ArrayLike,
        lower: NumbersOrFunction = None,
        upper: NumbersOrFunction = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        rng: Random = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float | None = None,
    ) -> Paths:
        """Simulate paths and keep their knots, as `simulate` does.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        Paths

        Examples
        --------
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper(tol=0.1))
        >>> scheme.simulate(x0=0.0, t_end=1.0).error_bound <= 0.1
        True
        """
        inputs, options = checked_inputs(locals(), **self._model), checked_options(locals())
        if not self.stepper.has_tolerance:
            raise ValueError(
                "simulate needs a tolerance, and there is none; pass tol or rtol. For exact values "
                "at some dates, use sample."
            )
        return store_paths(self._parts, inputs, options)

    @public_call
    def measure(
        self,
        functionals: Functional | Iterable[Functional],
        *,
        x0: ArrayLike,
        t_end: ArrayLike,
        lower: NumbersOrFunction = None,
        upper: NumbersOrFunction = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        rng: Random = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float | None = None,
    ) -> Any:
        """Read functionals from paths and keep no knots, as `measure` does.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        Enclosure or list of Enclosure
            One for each functional. They are exact if the stepper has no tolerance.

        Examples
        --------
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper())
        >>> len(scheme.measure(sp.Maximum(), x0=0.0, t_end=1.0, n_paths=3))
        3
        """
        given, (chosen, is_list) = dict(locals()), listed("functionals", functionals)
        inputs = checked_inputs(given, functionals=chosen, **self._model)
        options = checked_options(given)
        groups = Groups(self._parts, inputs, is_exact=not self.stepper.has_tolerance)
        enclosures = [enclosure_of(x, options) for x in measure_paths(groups, inputs, options)]
        return enclosures if is_list else enclosures[0]

    @public_call
    def expect(
        self,
        payoff: Callable[..., Any],
        *,
        of: Functional | Iterable[Functional] | None = None,
        x0: ArrayLike,
        t_end: ArrayLike,
        discount: NumbersOrFunction = None,
        lower: NumbersOrFunction = None,
        upper: NumbersOrFunction = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        stderr: float | None = None,
        max_paths: int = MAX_PATHS,
        controls: bool = True,
        rng: Random = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float | None = None,
    ) -> Estimate:
        """Estimate the mean of a payoff, as `expect` does.

        Parameters
        ----------
        {parameters}
        n_paths : int, optional
            The number of paths. Give this or `stderr`, unless `x0` has a start for each path.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper())
        >>> round(scheme.expect(np.square, x0=0.0, t_end=2.0, stderr=0.01, rng=0).value, 1)
        2.0
        """
        return estimate_payoff(self._parts, locals(), **self._model)

    @public_call
    def first_passage(
        self,
        *,
        x0: ArrayLike,
        t_end: ArrayLike,
        lower: NumbersOrFunction = None,
        upper: NumbersOrFunction = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        rng: Random = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_PASSAGE_STEPS,
        max_bytes: float | None = None,
    ) -> Passages:
        """Run each path to a level, as `first_passage` does. The tolerance plays no part.

        Parameters
        ----------
        {parameters}

        Returns
        -------
        Passages

        Examples
        --------
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(), sp.ExactStepper())
        >>> bool(scheme.first_passage(x0=0, t_end=math.inf, lower=-1, upper=1).hit.all())
        True
        """
        given = dict(locals())
        self._parts.require("first_passage", "It needs steps of the exact law; use ExactStepper.")
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None; pass a level as lower, upper or both.")
        inputs, options = checked_inputs(given, **self._model), checked_options(given)
        return find_passages(self._parts, inputs, options)

    def solve(self, noise: BrownianSkeleton, *, x0: float) -> Path:
        """Return the path that a given noise drives, over the noise's own span of time.

        Parameters
        ----------
        noise : BrownianSkeleton
            The driving noise, with the stepper's radius.
        x0 : float
            The start.

        Returns
        -------
        Path

        Examples
        --------
        >>> noise = sp.BrownianSkeleton.from_path([0, 1], [0.0, 1.0], radius=0.25)
        >>> scheme = sp.UniformScheme(sp.BrownianMotion(mu=1.0), sp.DossSussmann(0.25))
        >>> float(scheme.solve(noise, x0=0.0)(1.0))
        2.0
        """
        fix = "Its paths are not a function of the noise; use DossSussmann."
        self._parts.require("solve", fix)
        if self.band is not None:
            raise ValueError(
                "solve needs a scheme with no band, since an end step is not a function of the "
                "noise; use UniformScheme(process, DossSussmann(radius))."
            )
        if columns("process", self._model["process"]):
            raise ValueError(
                "solve gives one path; pass a process with one value of each parameter."
            )
        noise, start = instance("noise", noise, BrownianSkeleton), real("x0", x0)
        t0, t_end = float(noise.times[0]), float(noise.times[-1])
        inputs = PathInputs(paths=range(1), x0=start, t0=t0, t_end=t_end, **self._model)
        return follow_noise(self._parts, inputs, noise)
