"""The short way: a scheme with an exact stepper, built and run in one call."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

from numpy.typing import ArrayLike

from stochproc.compiled.streams import Random
from stochproc.functionals.base import Functional
from stochproc.paths.path import Paths
from stochproc.processes.base import Process
from stochproc.processes.jumps import JumpDiffusion
from stochproc.processes.per_path import PerPath
from stochproc.results.estimate import Estimate
from stochproc.results.passages import Passages
from stochproc.running.arguments import MAX_PASSAGE_STEPS, MAX_STEPS, NumbersOrFunction
from stochproc.running.expecting import MAX_PATHS
from stochproc.running.keywords import public_call
from stochproc.scheme import UniformScheme
from stochproc.steppers.exact.stepper import ExactStepper
from stochproc.support.arrays import Floats


def _run(method: str, given: dict[str, Any]) -> Any:
    """Call the method of that name, on a scheme for the given process and tolerance."""
    options = dict(given)
    stepper = ExactStepper(options.pop("tol", None), options.pop("rtol", 0.0))
    return getattr(UniformScheme(options.pop("process"), stepper), method)(**options)


@public_call
def sample(
    process: Process | PerPath | JumpDiffusion,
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
    """Draw the states at some dates, with their exact joint law.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    ndarray
        Of shape ``(n_paths, len(times))``, or ``(n_paths,)`` if `times` is one number. A path that
        has stopped at a level keeps that state.

    Examples
    --------
    >>> well = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7)
    >>> sp.sample(well, x0=0.0, times=np.linspace(0, 1, 253), n_paths=100, rng=0).shape
    (100, 253)
    """
    return _run("sample", locals())


@public_call
def simulate(
    process: Process | PerPath | JumpDiffusion,
    *,
    x0: ArrayLike,
    t_end: ArrayLike,
    tol: float | None = None,
    rtol: float = 0.0,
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
    """Simulate whole paths that are surely within a tolerance of the true ones, at all times.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Paths
        They can be read and bounded at any time, and plotted.

    Examples
    --------
    >>> cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
    >>> sp.simulate(cir, x0=1.0, t_end=1.0, tol=0.01, n_paths=5, rng=0).error_bound <= 0.01
    True
    """
    return _run("simulate", locals())


@public_call
def measure(
    process: Process | PerPath | JumpDiffusion,
    functionals: Functional | Iterable[Functional],
    *,
    x0: ArrayLike,
    t_end: ArrayLike,
    tol: float | None = None,
    rtol: float = 0.0,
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
    """Read functionals from each path, keeping no knots.

    With no `tol` or `rtol`, `Terminal`, `ValuesAt`, `Maximum`, `Minimum` and `PassageTime` have
    their exact joint law. With a tolerance, any functional gets a sure bracket, from the paths
    that `simulate` would give.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Enclosure or list of Enclosure
        One for each functional, with a row for each path.

    Examples
    --------
    >>> top = sp.measure(sp.BrownianMotion(), sp.Maximum(), x0=0, t_end=1, n_paths=10**4, rng=0)
    >>> low, high = top.mean().interval(0.999)
    >>> low < (2 / math.pi) ** 0.5 < high
    True
    """
    return _run("measure", locals())


@public_call
def expect(
    process: Process | PerPath | JumpDiffusion,
    payoff: Callable[..., Any],
    *,
    of: Functional | Iterable[Functional] | None = None,
    x0: ArrayLike,
    t_end: ArrayLike,
    discount: NumbersOrFunction = None,
    tol: float | None = None,
    rtol: float = 0.0,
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
    """Estimate the mean of a payoff, in memory that does not grow with the number of paths.

    With no `tol` or `rtol` the estimate has no bias. With one, it has a sure bracket, which is
    infinite if the payoff drops the brackets of its arguments.

    Parameters
    ----------
    {parameters}
    n_paths : int, optional
        The number of paths. Give this or `stderr`, unless there is a value for each path. Then it
        may be any multiple of their number, and the mean is over all the entries.

    Returns
    -------
    Estimate
        With an entry for each column of the payoff. It is the same to the last bit, whatever
        `workers` and `executor` are.

    Examples
    --------
    >>> cir = sp.CIR(kappa=1.0, theta=0.25, sigma=1.0)
    >>> bond = sp.expect(cir, lambda r: 1.0, x0=0.25, t_end=1, discount=lambda r: r, stderr=5e-4,
    ...                  rng=0)
    >>> round(bond.value, 2)
    0.79
    """
    return _run("expect", locals())


@public_call
def first_passage(
    process: Process | PerPath | JumpDiffusion,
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
    """Draw, with no bias, when paths first reach `lower` or `upper`, and where the rest end.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Passages
        The side, the time and the state of each path's passage.

    Examples
    --------
    >>> exits = sp.first_passage(sp.BrownianMotion(), x0=0, t_end=math.inf, lower=-1, upper=1,
    ...                          n_paths=10**5, rng=0)
    >>> round(float(exits.times.mean()), 1)
    1.0
    """
    return _run("first_passage", locals())
