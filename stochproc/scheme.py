"""The scheme: it checks that the parts fit, and then runs them."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, final

import attrs
import numpy as np

from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.points import ValuesAt, horizon_of
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.path import Path, Paths
from stochproc.processes.base import Process
from stochproc.results.estimate import Estimate
from stochproc.results.passages import Passages
from stochproc.running.expecting import MAX_PATHS, estimate_payoff
from stochproc.running.itinerary import Itinerary
from stochproc.running.keywords import public_call
from stochproc.running.kit import Kit, kit_of
from stochproc.running.measuring import enclosure_of, listed, measure_paths, needs_of
from stochproc.running.options import (
    MAX_PASSAGE_STEPS,
    MAX_STEPS,
    Span,
    check_request,
    check_span,
)
from stochproc.running.passing import find_passages
from stochproc.running.storing import follow_noise, store_paths
from stochproc.steppers.band import Band, BandSampler
from stochproc.steppers.base import Stepper
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real
from stochproc.timing.inputs import Level
from stochproc.transforms.base import Transform


@final
@attrs.frozen(init=False, eq=False)
class UniformScheme:
    """A process and the parts that simulate it. An unsound pairing is refused at once.

    Parameters
    ----------
    process : Process
        What is simulated.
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

    process: Process
    stepper: Stepper
    transform: Transform = attrs.field(repr=False)
    band: Band | None
    _kit: Kit = attrs.field(repr=False)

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
        kit = kit_of(process, stepper, transform, exit_sampler, band, band_sampler)
        self.__attrs_init__(process, stepper, kit.transform, band, kit)

    @property
    def exit_sampler(self) -> PassageTimeSampler:
        """The law of Brownian exits."""
        return self._kit.exit_law.sampler

    @property
    def band_sampler(self) -> BandSampler:
        """The factory for the laws of end steps."""
        return self._kit.band_laws.factory

    @public_call
    def sample(
        self,
        *,
        x0: Any,
        times: Any,
        lower: Level | None = None,
        upper: Level | None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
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
        span = check_span(given | {"t_end": horizon_of(dates.times, real("t0", t0))})
        request = check_request(given)
        itinerary = Itinerary(self._kit, span, request.x0, needs_of([dates], span))
        ((values,),) = measure_paths(itinerary, request, [dates])
        return values if np.ndim(times) else values[:, 0]

    @public_call
    def simulate(
        self,
        *,
        x0: Any,
        t_end: float,
        lower: Level | None = None,
        upper: Level | None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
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
        span, request = check_span(locals()), check_request(locals())
        if not self.stepper.has_tolerance:
            raise ValueError(
                "simulate needs a tolerance, and there is none; pass tol or rtol. For exact values "
                "at some dates, use sample."
            )
        return store_paths(Itinerary(self._kit, span, request.x0, None), request)

    @public_call
    def measure(
        self,
        functionals: Functional | Iterable[Functional],
        *,
        x0: Any,
        t_end: float,
        lower: Level | None = None,
        upper: Level | None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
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
        span, request = check_span(given), check_request(given)
        needs = None if self.stepper.has_tolerance else needs_of(chosen, span)
        tables = measure_paths(Itinerary(self._kit, span, request.x0, needs), request, chosen)
        enclosures = [enclosure_of(table, request) for table in tables]
        return enclosures if is_list else enclosures[0]

    @public_call
    def expect(
        self,
        payoff: Callable[..., Any],
        *,
        of: Functional | Iterable[Functional] | None = None,
        x0: Any,
        t_end: float,
        discount: float | Callable[..., Any] | None = None,
        lower: Level | None = None,
        upper: Level | None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        stderr: float | None = None,
        max_paths: int = MAX_PATHS,
        rng: Any = None,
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
        return estimate_payoff(self._kit, locals())

    @public_call
    def first_passage(
        self,
        *,
        x0: Any,
        t_end: float,
        lower: Level | None = None,
        upper: Level | None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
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
        self._kit.require("first_passage", "It needs steps of the exact law; use ExactStepper.")
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None; pass a level as lower, upper or both.")
        span, request = check_span(given), check_request(given)
        return find_passages(Itinerary(self._kit, span, request.x0, Needs()), request)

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
        self._kit.require("solve", fix)
        if self.band is not None:
            raise ValueError(
                "solve needs a scheme with no band, since an end step is not a function of the "
                "noise; use UniformScheme(process, DossSussmann(radius))."
            )
        noise, start = instance("noise", noise, BrownianSkeleton), np.array(real("x0", x0))
        span = Span(t0=float(noise.times[0]), t_end=float(noise.times[-1]))
        return follow_noise(Itinerary(self._kit, span, start, None), start, noise)
