"""Diffusions with jumps."""

import functools
import math
from collections.abc import Callable
from typing import Any, final

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import Piecewise
from stochproc.approximation.signatures import Call, Formula
from stochproc.processes.base import Process
from stochproc.processes.path_functions import bound, evaluate
from stochproc.processes.per_path import (
    PerPath,
    column_field,
    columns,
    common_length,
    number_or_column,
    takes_arguments,
)
from stochproc.support.arrays import Floats, Indices
from stochproc.support.checks import instance, shown

# Where a law has no quantile function of its own, a table has this error in the probability.
_RESOLUTION = 1e-12
_LAWS = "a frozen SciPy distribution, such as stats.expon(scale=0.1), or a number"


def _checked_size(size: Any) -> Any:
    if size is None or isinstance(size, PerPath):
        return size
    if hasattr(size, "ppf") or hasattr(size, "icdf"):
        _quantile_function(size)
        return size
    try:
        return number_or_column("size", size)
    except TypeError:
        raise TypeError(f"size is {shown(size)}, which is no distribution; pass {_LAWS}.") from None


@final
@attrs.frozen
class Jumps:
    """One kind of jump, for a `JumpDiffusion`.

    Parameters
    ----------
    rate : float, array_like, Piecewise or callable
        The mean number in a unit of time: a number, one for each path, steps in time, or a function
        as for a drift.
    size : distribution or float, optional
        A SciPy distribution, frozen or of the newer kind, from which each jump draws afresh. For
        one with a parameter for each path, write ``PerPath(stats.expon, scale=scales)``.
    to : callable, optional
        The state after a jump, as a function of the state and the size; by default their sum. With
        no `size` it takes the state alone.

    Examples
    --------
    >>> from scipy import stats
    >>> crashes = sp.Jumps(rate=0.1, size=stats.norm(-0.9, 0.45), to=lambda x, y: x * np.exp(y))
    >>> resets = sp.Jumps(rate=1.5, to=lambda x: 0.0)
    """

    rate: Any = column_field("rate", or_function=True, at_least=0)
    size: Any = attrs.field(default=None, converter=_checked_size, metadata={"limits": {}})
    to: Formula | None = None

    def __attrs_post_init__(self) -> None:
        names = ("x",) if self.size is None else ("x", "size")
        if self.size is None and self.to is None:
            raise ValueError(
                f"size and to are both None; pass a function as to, or as size {_LAWS}."
            )
        if self.to is not None and not takes_arguments(self.to, len(names)):
            raise TypeError(
                f"to is {shown(self.to)}; pass a function of ({', '.join(names)}), as there is "
                f"{'no' if self.size is None else 'a'} size."
            )
        rate_function(self, warns=True)
        common_length(columns("Jumps", self))


@final
@attrs.frozen(init=False)
class JumpDiffusion:
    """A process with jumps, of independent kinds. It goes wherever a process does in a run.

    Between jumps it is `process`, whose drift is as written: nothing is compensated. A path is
    continuous from the right. One that jumps to or past a level stops where it lands.

    Parameters
    ----------
    process : Process
        The diffusion.
    *jumps : Jumps
        The kinds of jump.

    Examples
    --------
    >>> search = sp.JumpDiffusion(sp.BrownianMotion(), sp.Jumps(rate=1.5, to=lambda x: 0.0))
    >>> found = sp.first_passage(search, x0=0, t_end=math.inf, upper=1, n_paths=10**4, rng=0)
    >>> round(float(found.times.mean()))
    3
    """

    process: Process | PerPath
    jumps: tuple[Jumps, ...]

    def __init__(self, process: "Process | PerPath | JumpDiffusion", *jumps: Jumps) -> None:
        if isinstance(process, JumpDiffusion):
            jumps = process.jumps + jumps
            process = process.process
        if any(isinstance(kind, list | tuple) for kind in jumps):
            raise TypeError(
                "The kinds of jump are in a list; write JumpDiffusion(process, *kinds)."
            )
        if not isinstance(process, PerPath):
            instance("process", process, Process)
        self.__attrs_init__(process, tuple(instance("Each kind of jump", j, Jumps) for j in jumps))


def rate_function(jumps: Jumps, *, warns: bool = False) -> UserFunction | None:
    """Return the rate, unless it is a number for each path."""
    if isinstance(jumps.rate, Piecewise):
        return UserFunction.of_time(jumps.rate, "The rate of jumps")
    if callable(jumps.rate):
        return UserFunction.of_state(jumps.rate, "The rate of jumps", warns=warns)
    return None


def sizes(jumps: Jumps, rows: Indices, uniforms: Floats) -> Floats:
    """Return the sizes of a jump on each of some paths, by inversion."""
    size = jumps.size
    if isinstance(size, PerPath):
        law = bound(size, rows)()
        return np.asarray(law.ppf(uniforms) if hasattr(law, "ppf") else law.icdf(uniforms), float)
    if size is None or isinstance(size, float | np.ndarray):
        return size[rows] if isinstance(size, np.ndarray) else np.full(len(rows), size or 0.0)
    return np.asarray(_quantile_function(size)(uniforms), float)


def landings(jumps: Jumps, rows: Indices, x: Floats, size: Floats) -> Floats:
    """Return the states after those jumps. They are NaN where `to` has no value."""
    return x + size if jumps.to is None else evaluate(destination(jumps), rows, x, size)


def destination(jumps: Jumps) -> UserFunction:
    """Return `to`, with the size in the place of the time."""
    call = Call(jumps.to or np.add, 0, None if jumps.size is None else 1)
    return UserFunction("to", call, reads_state=True, reads_time=jumps.size is not None)


@functools.lru_cache(maxsize=32)
def _quantile_function(law: Any) -> Callable[[Floats], Floats]:
    """Return a quick inverse of a law's distribution function, if it is one law on the line."""
    from scipy import stats  # Slow to import, but whoever has such a law has done so.

    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    try:
        median = np.asarray(quantile(0.5), float)
    except TypeError as error:
        raise TypeError(
            f"size is {shown(law)}, which lacks its parameters; pass {_LAWS}."
        ) from error
    if median.ndim or not math.isfinite(median):
        raise ValueError(
            f"size has the median {shown(median[()])}; give it one valid value of each parameter. "
            "For one for each path, write PerPath(stats.expon, scale=scales)."
        )
    family = type(getattr(law, "dist", law))
    # Without the documented hook `_ppf`, SciPy finds each quantile by a search of milliseconds.
    hooks = [kind for kind in family.__mro__ if "_ppf" in vars(kind)]
    if hooks[:1] == [stats.rv_continuous]:
        from scipy.stats import sampling

        try:
            return sampling.NumericalInversePolynomial(
                law, center=float(median), u_resolution=_RESOLUTION
            ).ppf
        except sampling.UNURANError:  # It cannot reach that accuracy, so the slow way it is.
            return quantile
    return quantile
