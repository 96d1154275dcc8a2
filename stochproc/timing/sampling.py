"""Call a user's functions of time safely, on arrays if they take them."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.piecewise import Piecewise
from stochproc.processes.signatures import takes_time, with_time
from stochproc.support.arrays import Floats
from stochproc.support.checks import shown

# So many entries of an array's result are compared with calls on single numbers.
_N_COMPARED = 4


@attrs.frozen
class _OfTime:
    function: Callable[[Any], Any]

    def __call__(self, x: Any, t: Any) -> Any:
        return self.function(t)


@attrs.frozen
class Sampler:
    """A user's function as one of states and times. It is NaN wherever the user's has no value."""

    name: str
    function: Callable[[Any, Any], Any]
    reads_state: bool
    reads_time: bool

    @classmethod
    def of_time(cls, function: Callable[[Any], Any], name: str) -> "Sampler":
        """Wrap a level or a parameter."""
        return cls(name, _OfTime(function), reads_state=False, reads_time=True)

    @classmethod
    def of_state(cls, function: Callable[..., Any], name: str) -> "Sampler":
        """Wrap a function of the state, which may take the time too."""
        is_timed = takes_time(function, name)
        return cls(name, with_time(function, name), reads_state=True, reads_time=is_timed)

    def __call__(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the values at pairs of a state and a time, or raise if one is not finite."""
        states, times = np.broadcast_arrays(np.asarray(x, float), np.asarray(t, float))
        values = self.pairs(states.ravel(), times.ravel())
        for i in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(
                f"{self.describe(states.flat[i], times.flat[i])}; make it return a finite number "
                "at every state and time that paths reach."
            )
        return values.reshape(states.shape)

    def along(self, t: Floats) -> Floats:
        """Return a function of time alone at some times."""
        return self.pairs(t, t)

    def pairs(self, x: Floats, t: Floats) -> Floats:
        """Return the values at two flat arrays of one length."""
        with np.errstate(all="ignore"):
            values = self._at_once(x, t)
            return self._one_by_one(x, t) if values is None else values

    def grid(self, x: Floats, t: Floats) -> Floats:
        """Return a row for each time, with a column for each state."""
        if not self.reads_time and len(t) > 1:
            return np.repeat(self.grid(x, t[:1]), len(t), axis=0)
        states, times = np.tile(x, len(t)), np.repeat(t, len(x))
        with np.errstate(all="ignore"):
            values = self._at_once(states, times)
            if values is None and len(x) > _N_COMPARED:
                values = self._compared(self._row_by_row(x, t), states, times)
            if values is None:
                values = self._one_by_one(states, times)
        return values.reshape(len(t), len(x))

    def describe(self, x: float, t: float, since: float | None = None) -> str:
        """Say what the function does at one point, whose time may be just after `since`."""
        try:
            with np.errstate(all="ignore"):
                outcome = f"is {shown(np.squeeze(self.function(float(x), float(t)))[()])}"
        except Exception as error:
            outcome = f"raises {error!r}"
        place = f" at x = {x:.12g}" if self.reads_state else ""
        time = f" when t = {t:.12g}" if since is None else f" just after t = {since:.12g}"
        return f"{self.name} {outcome}{place}{time if self.reads_time else ''}"

    def _at_once(self, x: Floats, t: Floats) -> Floats | None:
        if len(x) > _N_COMPARED:
            # Code for single numbers fails on arrays in many ways.
            with contextlib.suppress(Exception):
                values = np.empty(len(x))
                values[:] = _real(self.function(x.copy(), t.copy()))
                return self._compared(values, x, t)
        return None

    def _row_by_row(self, x: Floats, t: Floats) -> Floats:
        values = np.empty((len(t), len(x)))
        for row, time in zip(values, t.tolist(), strict=True):
            try:
                row[:] = _real(self.function(x.copy(), time))
            except Exception:
                row[:] = self._one_by_one(x, np.full(len(x), time))
        return values.ravel()

    def _compared(self, values: Floats, x: Floats, t: Floats) -> Floats | None:
        """Return the values, unless the function has mixed up the entries, as np.max does."""
        chosen = np.arange(_N_COMPARED) * (len(x) - 1) // (_N_COMPARED - 1)
        singly = self._one_by_one(x[chosen], t[chosen])
        agrees = ~np.isfinite(singly) | (np.abs(values[chosen] - singly) <= 1e-9 * np.abs(singly))
        return values if agrees.all() else None

    def _one_by_one(self, x: Floats, t: Floats) -> Floats:
        function, values = self.function, []
        for state, time in zip(x.tolist(), t.tolist(), strict=True):
            try:
                value = function(state, time)
                values.append(value if isinstance(value, float) else _real(value).item())
            except Exception:  # It matters only if a path gets there, and is then described.
                values.append(math.nan)
        return np.array(values, dtype=np.float64)


def of_state_and_time(function: Callable[..., Any], name: str) -> Sampler:
    """Return a rate as ``f(x, t)`` on arrays. It is a `Piecewise`, or is written like a drift."""
    if isinstance(function, Piecewise):
        return Sampler.of_time(function, name)
    return Sampler.of_state(function, name)


def _real(result: Any) -> Floats:
    values = np.asarray(result)
    if values.dtype.kind == "c":  # Python's root of a negative number
        return np.where(values.imag == 0, values.real, np.nan)
    if values.dtype.kind in "SU":
        raise TypeError("Text is no number.")
    return values.astype(np.float64, copy=False)
