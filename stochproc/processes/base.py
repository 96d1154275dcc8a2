"""The abstract diffusion."""

import abc
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from stochproc.support.checks import shown

Requirement = Literal[
    "signature",
    "domain",
    "boundaries",
    "repeatable",
    "finite",
    "positive diffusion",
    "bounded slope",
    "interfaces",
    "explosion",
    "transform",
    "resolution",
]


class Process(abc.ABC):
    """The diffusion ``dX = drift(X, t) dt + diffusion(X, t) dW`` on an interval.

    Implement `drift` and `diffusion`, and set `domain` unless it is the real line. Each takes the
    state. To make one depend on time, give it a second parameter named ``t`` or ``time``, before
    or after the state. The following need hold only at the states and times that paths reach:

    1. Both are finite, and give the same value at every call. They may work on arrays or on
       single numbers only, and may return a constant.
    2. `diffusion` is positive.
    3. Both are smooth in the state, apart from a few kinks and jumps. `ExactStepper` takes all of
       these. Other steppers take only kinks in `drift`.
    4. Both are smooth in time, apart from kinks and jumps, which cut a run into periods. Within a
       period, `diffusion` is a function of time multiplied by a function of the state, and an end
       that is reached, a jump or a kink in `diffusion` keeps its place and its kind.
    5. Neither has a feature too narrow for sampling to find (see :doc:`/guarantee`).

    `check_process` tests a subclass against this list.
    """

    domain: tuple[float, float] = (-math.inf, math.inf)
    """The lower and upper end of the interval in which the process lives."""

    boundaries: tuple[str | None, str | None] = (None, None)
    """What each end does when it is reached: ``"reflecting"``, ``"absorbing"``, or None to have it
    worked out from the coefficients. One is ignored in a period in which its end is not reached."""

    breaks: Sequence[float] = ()
    """Times at which a coefficient jumps or has a kink. They are found from samples, so list only
    those of a pulse too narrow to be found. It is read only if the process depends on time."""

    @abc.abstractmethod
    def drift(self, x: Any) -> Any:
        """Return the coefficient of ``dt`` at the state `x`."""

    @abc.abstractmethod
    def diffusion(self, x: Any) -> Any:
        """Return the coefficient of ``dW`` at the state `x`."""

    def transition(self, x0: float, t: float) -> Any:
        """Return the law of the state a time `t` after `x0`, as a frozen SciPy distribution.

        This is optional: no simulation uses it. A built-in process takes arrays for `x0` and `t`,
        and gives a law for each entry.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no transition law in closed form; draw from the law with "
            "measure(process, Terminal(), ...), whose end values are exact."
        )


class Snapshot(Process):
    """A process that depends on time, held at one moment.

    Its boundaries were declared for all times, so one that the moment rules out is ignored.
    """

    name: str

    @property
    @abc.abstractmethod
    def identity(self) -> Hashable:
        """What two snapshots of the same process at the same moment have in common."""


def name_of(process: Process) -> str:
    """Return what messages call a process."""
    return process.name if isinstance(process, Snapshot) else type(process).__name__


def checked_domain(process: Process) -> tuple[float, float]:
    """Return the process's domain as two floats, if it is a proper interval."""
    domain: Any = process.domain
    if not (
        _is_pair(domain)
        and all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in domain)
        and domain[0] < domain[1]
    ):
        raise Defect(
            "domain",
            f"{name_of(process)}.domain is {shown(domain)}; give a pair of numbers, the "
            "lower end first, such as (0.0, math.inf).",
        )
    return float(domain[0]), float(domain[1])


def checked_boundaries(process: Process) -> tuple[str | None, ...]:
    """Return the process's boundaries as a tuple, if each is a known choice."""
    boundaries = process.boundaries
    if not (
        _is_pair(boundaries) and all(b in (None, "reflecting", "absorbing") for b in boundaries)
    ):
        raise Defect(
            "boundaries",
            f"{name_of(process)}.boundaries is {shown(boundaries)}; give a pair, for the "
            'lower and the upper end, each "reflecting", "absorbing" or None.',
        )
    return tuple(boundaries)


def declared(process: Process) -> Hashable:
    """Return the process's domain and boundaries, and the numbers that it holds."""
    fields = getattr(process, "__dict__", {}).items()
    held = tuple((name, repr(value)) for name, value in fields if isinstance(value, float))
    return checked_domain(process), checked_boundaries(process), held


def _is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape == (2,)
    return isinstance(value, tuple | list) and len(value) == 2


class Defect(ValueError):
    """A reason why a process cannot be simulated. `check` names the requirement that it fails.

    ``"resolution"`` is no fault of the model: doubles, or a table of sensible size, give out
    there. It matters only to a path that goes there.
    """

    def __init__(self, check: Requirement, message: str) -> None:
        super().__init__(check, message)
        self.check = check

    def __str__(self) -> str:
        return self.args[1]
