"""A process from two functions."""

import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.piecewise import checked_breaks
from stochproc.approximation.signatures import Formula, takes_time, warn_of_lone_time
from stochproc.processes.base import Process
from stochproc.processes.per_path import PerPath, number_or_column
from stochproc.support.arrays import Floats


@attrs.frozen(repr=False)
class _Constant:
    value: float

    def __call__(self, x: ArrayLike) -> Floats:
        return _constant(x, self.value)

    def __repr__(self) -> str:
        return repr(self.value)


def _constant(x: ArrayLike, value: float | Floats) -> Floats:
    return value + np.zeros_like(x, dtype=float)


def _coefficient(name: str, value: float | Formula, **limits: float) -> Formula:
    if not callable(value):
        number = number_or_column(name, value, finite=True, **limits)
        return _Constant(number) if isinstance(number, float) else PerPath(_constant, value=number)
    takes_time(value, name)  # A signature that cannot be read is refused here, not in a run.
    warn_of_lone_time(value, name)
    return value


def _checked_drift(value: float | Formula) -> Formula:
    return _coefficient("drift", value)


def _checked_diffusion(value: float | Formula) -> Formula:
    return _coefficient("diffusion", value, above=0)


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | np.ndarray) else value


@final
@attrs.frozen
class Diffusion(Process):
    """The process ``dX = drift dt + diffusion dW``, from two functions or numbers.

    It is a `Process` like any other, and must meet the same requirements.

    Parameters
    ----------
    drift, diffusion
        Each is a number, one for each path, a function of the state, or a function of the state and
        of a parameter named ``t`` or ``time``.
    domain
        The lower and upper end of the interval in which the process lives.
    boundaries
        What each end does when it is reached: ``"reflecting"``, ``"absorbing"``, or None to have
        it worked out from the coefficients.
    breaks
        Times at which a coefficient jumps or has a kink, for a pulse too narrow to be found from
        samples.

    Examples
    --------
    >>> well = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7)
    >>> well.drift(2.0)
    -6.0
    >>> neuron = sp.Diffusion(drift=lambda x, t: 0.8 + 0.5 * np.sin(t) - x, diffusion=0.3)
    """

    drift: Formula = attrs.field(converter=_checked_drift)
    diffusion: Formula = attrs.field(converter=_checked_diffusion)
    domain: tuple[float, float] = attrs.field(
        default=(-math.inf, math.inf), converter=_as_tuple, kw_only=True
    )
    boundaries: tuple[str | None, str | None] = attrs.field(
        default=(None, None), converter=_as_tuple, kw_only=True
    )
    breaks: tuple[float, ...] = attrs.field(default=(), converter=checked_breaks, kw_only=True)
