"""Call a user's function safely, on arrays if it takes them."""

import contextlib
import math
import numbers
import threading

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.signatures import (
    Call,
    Formula,
    takes_time,
    warn_of_curve,
    warn_of_lone_time,
    with_time,
)
from stochproc.support.arrays import Floats
from stochproc.support.checks import shown

# So many entries of an array's result are compared with calls on single numbers.
_N_COMPARED = 4
# An array that makes a function raise is halved, down to this length.
_SHORTEST_ARRAY = 16


class _Count(threading.local):
    n_calls = 0


single_calls = _Count()
"""How many times this thread has had to call any function with a single time or state."""


@attrs.frozen
class UserFunction:
    """A user's function as one of states and times. It is NaN wherever the user's has no value."""

    name: str
    function: Formula
    """It is called as ``(x, t)``."""
    reads_state: bool
    reads_time: bool
    takes_arrays: bool | None = None
    """None if that is found out at each call. Once it is settled, a value is rounded alike
    whatever other values are asked for with it."""

    @classmethod
    def of_time(cls, function: Formula, name: str) -> "UserFunction":
        """Wrap a function of the time alone."""
        return cls(name, Call(function, None, 0), reads_state=False, reads_time=True)

    @classmethod
    def of_state(cls, function: Formula, name: str, *, warns: bool = True) -> "UserFunction":
        """Wrap a function of the state, which may take the time too.

        It `warns` of one that looks like a function of the time alone, so wrap an argument once.
        """
        if warns:
            warn_of_lone_time(function, name)
            warn_of_curve(function, name)
        reads_time = takes_time(function, name)
        return cls(name, with_time(function, name), reads_state=True, reads_time=reads_time)

    def settled(self, x: Floats, t: Floats, singly: Floats) -> "UserFunction":
        """Settle whether it takes arrays, given its values at some points, one by one."""
        has_value, takes_arrays = ~np.isnan(singly), False
        with np.errstate(all="ignore"):
            if len(x) and not has_value.any():
                # A slip such as a misspelt name is best shown by its own traceback.
                with contextlib.suppress(ArithmeticError, ValueError):
                    self.numbers(self.function(float(x[0]), float(t[0])))
            with contextlib.suppress(Exception):
                values = self.on_arrays(x[has_value], t[has_value])
                takes_arrays = len(values) > 1 and np.allclose(values, singly[has_value], 1e-9, 0)
        return attrs.evolve(self, takes_arrays=takes_arrays)

    def pairs(self, x: Floats, t: Floats) -> Floats:
        """Return the values at two flat arrays of one length."""
        with np.errstate(all="ignore"):
            if self.takes_arrays:
                return self._in_halves(x, t)
            values = self.at_once(x, t)
            return self._one_by_one(x, t) if values is None else values

    def along(self, t: Floats) -> Floats:
        """Return a function of one variable at some points."""
        return self.pairs(t, t)

    def grid(self, x: Floats, t: Floats) -> Floats:
        """Return a row for each time, with a column for each state."""
        if not self.reads_time and len(t) > 1:
            return np.repeat(self.grid(x, t[:1]), len(t), axis=0)
        states, times = np.tile(x, len(t)), np.repeat(t, len(x))
        with np.errstate(all="ignore"):
            values = self.at_once(states, times)
            if values is None and len(x) > _N_COMPARED:
                values = self._compared(self._row_by_row(x, t), states, times)
            if values is None:
                values = self._one_by_one(states, times)
        return values.reshape(len(t), len(x))

    def at_once(self, x: Floats, t: Floats) -> Floats | None:
        """Return the values from one call on flat arrays, or None if that cannot be trusted."""
        if len(x) > _N_COMPARED and self.takes_arrays is not False:
            # Code for single numbers fails on arrays in many ways.
            with contextlib.suppress(Exception):
                return self._compared(self.on_arrays(x, t), x, t)
        return None

    def on_arrays(self, x: Floats, t: Floats) -> Floats:
        """Call the function on flat arrays, and let it raise."""
        values = np.empty(len(x))
        # The copies are for a function that works in place.
        states, times = x.copy() if self.reads_state else x, t.copy() if self.reads_time else t
        values[:] = self.numbers(self.function(states, times))
        return values

    def numbers(self, result: ArrayLike) -> Floats:
        """Return a result of the function as floats, or raise if it is something else."""
        values = np.asarray(result)
        if values.dtype.kind == "c":  # Python's root of a negative number
            return np.where(values.imag == 0, values.real, np.nan)
        is_boxed = values.dtype == object and all(
            isinstance(v, numbers.Number) for v in values.flat
        )
        if not (values.dtype.kind in "biuf" or is_boxed):
            raise TypeError(f"{self.name} returns {shown(result)}; make it return a number.")
        return values.astype(np.float64, copy=False)

    def describe(self, x: float, t: float, since: float | None = None) -> str:
        """Say what the function does at one point, whose time may be just after `since`."""
        place = f" at x = {x:.12g}" if self.reads_state else ""
        time = f" when t = {t:.12g}" if since is None else f" just after t = {since:.12g}"
        return f"{self.name} {self.outcome(x, t)}{place}{time if self.reads_time else ''}"

    def outcome(self, x: float, t: float) -> str:
        """Say what the function returns or raises at one point."""
        try:
            with np.errstate(all="ignore"):
                result = np.squeeze(self.at_point(float(x), float(t)))[()]
        except Exception as error:
            return f"raises {error!r}"
        if np.size(result) > 1:
            raise ValueError(
                f"{self.name} returns {np.size(result)} values at one point, so it seems to hold "
                "an array. To give each path its own entry, use PerPath, as in PerPath(lambda x, "
                "v: v - x, v=v)."
            )
        return f"is {shown(result)}"

    def at_point(self, x: float, t: float) -> ArrayLike:
        """Call the function at one point, in the way that it is sampled, and let it raise."""
        if self.takes_arrays:
            return self.function(np.array([x]), np.array([t]))
        return self.function(x, t)

    def _in_halves(self, x: Floats, t: Floats) -> Floats:
        try:
            return self.on_arrays(x, t)
        except Exception:
            if len(x) <= _SHORTEST_ARRAY:
                return self._one_by_one(x, t)
        k = len(x) // 2
        return np.append(self._in_halves(x[:k], t[:k]), self._in_halves(x[k:], t[k:]))

    def _row_by_row(self, x: Floats, t: Floats) -> Floats:
        values = np.empty((len(t), len(x)))
        single_calls.n_calls += len(t)
        for row, time in zip(values, t.tolist(), strict=True):
            try:
                row[:] = self.numbers(self.function(x.copy(), time))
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
        function, values = self.at_point if self.takes_arrays else self.function, []
        single_calls.n_calls += len(x)
        for state, time in zip(x.tolist(), t.tolist(), strict=True):
            try:
                value = function(state, time)
                values.append(value if isinstance(value, float) else self.numbers(value).item())
            except Exception:  # It matters only if a path gets there, and is then described.
                values.append(math.nan)
        return np.array(values, dtype=np.float64)
