"""The short way: a scheme with an exact stepper, built and run in one call."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, overload

from stochproc.functionals.base import Functional
from stochproc.processes.base import Process
from stochproc.results.enclosure import Enclosure
from stochproc.results.passages import Passages
from stochproc.results.path import Paths
from stochproc.scheme import UniformScheme
from stochproc.steppers.exact.stepper import ExactStepper

_MENDS = {
    **dict.fromkeys(("seed", "random_state"), "pass it as rng"),
    **dict.fromkeys(("tol", "rtol"), "leave it out, since passages are exact"),
    **dict.fromkeys(("dt", "n_steps"), "leave it out, since there is no time grid"),
}


def simulate(
    process: Process, *, x0: Any, t_end: float, tol: float, rtol: float = 0.0, **options: Any
) -> Paths:
    """Simulate paths that are surely within ``tol + rtol * abs(path(t))`` of the true ones.

    The `options` are those of `UniformScheme.simulate`, such as `n_paths` and `rng`.

    >>> cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
    >>> sp.simulate(cir, x0=1.0, t_end=1.0, tol=0.01, n_paths=5, rng=0).error_bound <= 0.01
    True
    """
    _check_options(UniformScheme.simulate, options)
    return UniformScheme(process, ExactStepper(tol, rtol)).simulate(x0=x0, t_end=t_end, **options)


@overload
def measure(process: Process, functionals: Functional, **options: Any) -> Enclosure: ...
@overload
def measure(
    process: Process, functionals: Iterable[Functional], **options: Any
) -> list[Enclosure]: ...
def measure(  # type: ignore[misc]
    process: Process,
    functionals: Functional | Iterable[Functional],
    *,
    x0: Any,
    t_end: float,
    tol: float,
    rtol: float = 0.0,
    **options: Any,
) -> Enclosure | list[Enclosure]:
    """Read functionals from the paths that `simulate` would give, keeping no knots.

    The `options` are those of `UniformScheme.measure`, such as `n_paths` and `rng`.

    >>> top = sp.measure(sp.BrownianMotion(), sp.Maximum(), x0=0, t_end=1, tol=0.05, n_paths=10**4,
    ...                  rng=0)
    >>> low, high = top.mean().interval()
    >>> low < (2 / math.pi) ** 0.5 < high
    True
    """
    _check_options(UniformScheme.measure, options)
    scheme = UniformScheme(process, ExactStepper(tol, rtol))
    return scheme.measure(functionals, x0=x0, t_end=t_end, **options)


def first_passage(
    process: Process,
    *,
    x0: Any,
    t_end: float,
    lower: float | None = None,
    upper: float | None = None,
    **options: Any,
) -> Passages:
    """Draw, with no bias, when paths first reach `lower` or `upper`, and where the rest end.

    The `options` are those of `UniformScheme.first_passage`, such as `n_paths` and `rng`.

    >>> exits = sp.first_passage(sp.BrownianMotion(), x0=0, t_end=math.inf, lower=-1, upper=1,
    ...                          n_paths=10**5, rng=0)
    >>> round(float(exits.times.mean()), 1)
    1.0
    """
    _check_options(UniformScheme.first_passage, options)
    scheme = UniformScheme(process, ExactStepper(tol=1.0))  # Any tolerance gives the same paths.
    return scheme.first_passage(x0=x0, t_end=t_end, lower=lower, upper=upper, **options)


def _check_options(run: Callable[..., Any], options: dict[str, Any]) -> None:
    parameters = inspect.signature(run).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for name in options:
        if name not in known:
            mend = _MENDS.get(name, f"its keywords include {', '.join(known)}")
            raise TypeError(f"{run.__name__} has no keyword {name!r}; {mend}.")
