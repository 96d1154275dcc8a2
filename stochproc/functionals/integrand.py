"""A user's function of the state, and perhaps of time, bounded by enclosure arithmetic."""

import math
import numbers
from typing import NoReturn

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.signatures import Formula
from stochproc.results.enclosure import Enclosure
from stochproc.results.intervals import Bounds
from stochproc.results.operands import numpy_broadcasting
from stochproc.support.arrays import Indices, first_failure
from stochproc.support.checks import shown


@attrs.frozen(repr=False)
class Integrand:
    """A function that is written like a drift, in code that takes enclosures."""

    given: Formula
    wrapped: UserFunction

    def __repr__(self) -> str:
        return shown(self.given)

    def __call__(self, x: Bounds, t: Bounds, paths: Indices) -> Bounds:
        """Bound the function on some brackets. Messages say which of `paths` each is of."""
        try:
            return self.bounds(x, t)
        except Exception as error:
            self._raise_for_path(error, x, t, paths)

    def fault(self, words: str, path: int) -> ValueError:
        """Return an error that names the path and the function."""
        return ValueError(f"On path {path}: {self.wrapped.name} {words}")

    def bounds(self, x: Bounds, t: Bounds) -> Bounds:
        """Do the same, and let the function raise."""
        states = _enclosure(x)
        with numpy_broadcasting(), np.errstate(all="ignore"):
            result = self.wrapped.function(
                states, _enclosure(t) if self.wrapped.reads_time else None
            )
        if isinstance(result, Enclosure) and result.shape == states.shape:
            if not np.isfinite(result.value).all():
                raise OverflowError("Its value is infinite.")
            return Bounds(result.value, result.lower, result.upper)
        number = result[()] if isinstance(result, np.ndarray) else result
        if isinstance(number, numbers.Real) and math.isfinite(number):
            return Bounds.exact(np.full(states.shape, float(number)))
        got = f"the shape {result.shape}" if isinstance(result, Enclosure) else shown(result)
        raise TypeError(f"It returned {got}, which is no bracket for each state.")

    def _raise_for_path(self, error: Exception, x: Bounds, t: Bounds, paths: Indices) -> NoReturn:
        """Raise for the first bracket on which the function fails."""
        first, alone = first_failure(lambda part: self.bounds(x.at(part), t.at(part)), len(paths))
        error = error if alone is None else alone
        place = f"x in [{x.lower[first]:.12g}, {x.upper[first]:.12g}]"
        if self.wrapped.reads_time:
            place += f" and t in [{t.lower[first]:.12g}, {t.upper[first]:.12g}]"
        raise self.fault(
            f"fails for {place}. It is given enclosures, so write it with NumPy's arithmetic and "
            f"functions, for every state within the tolerance of a path. The failure: {error!r}",
            paths[first],
        ) from error


def _enclosure(bounds: Bounds) -> Enclosure:
    return Enclosure(value=bounds.value, lower=bounds.lower, upper=bounds.upper)
