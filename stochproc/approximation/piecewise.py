"""A step function of time."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.support.arrays import Floats, Indices
from stochproc.support.checks import reals, shown

_record: contextvars.ContextVar[list[Indices] | None] = contextvars.ContextVar(
    "steps", default=None
)


@contextlib.contextmanager
def recorded_steps() -> Iterator[list[Indices]]:
    """List, for each call of any `Piecewise` in this thread, how many breaks lay behind."""
    calls: list[Indices] = []
    token = _record.set(calls)
    try:
        yield calls
    finally:
        _record.reset(token)


def _listed(name: str, value: object, *, finite: bool) -> tuple[float, ...]:
    array = reals(name, value, finite=finite)
    if array.ndim != 1:
        raise ValueError(f"{name} is {shown(value)}; pass a flat list of numbers.")
    return tuple(array.tolist())


def checked_breaks(breaks: ArrayLike) -> tuple[float, ...]:
    """Return a list of finite times as a tuple."""
    return _listed("breaks", breaks, finite=True)


def _checked_values(values: ArrayLike) -> tuple[float, ...]:
    return _listed("values", values, finite=False)


@final
@attrs.frozen
class Piecewise:
    """A function of time that is constant between its breaks, and continuous from the right.

    Use it as a level, a discount rate, or a parameter of a built-in process. Called inside one
    of your functions, it makes its breaks known, so that no pulse is too narrow to be found.

    Parameters
    ----------
    breaks
        The times at which the value changes, in increasing order.
    values
        The value before the first break, and then the value from each break on. A level may be
        infinite, for a time in which there is no barrier.

    Examples
    --------
    >>> sigma = sp.Piecewise(breaks=[1.0, 2.0], values=[0.2, 0.25, 0.22])
    >>> sigma([0.5, 1.0, 7.0]).tolist()
    [0.2, 0.25, 0.22]
    """

    breaks: tuple[float, ...] = attrs.field(converter=checked_breaks)
    values: tuple[float, ...] = attrs.field(converter=_checked_values)
    _arrays: tuple[Floats, Floats] = attrs.field(init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        if np.any(np.diff(self.breaks) <= 0):
            raise ValueError(f"breaks is {shown(self.breaks)}; pass times in increasing order.")
        if len(self.values) != len(self.breaks) + 1:
            raise ValueError(
                f"There are {len(self.breaks)} breaks and {len(self.values)} values; pass one more "
                "value than breaks, starting with the value before the first break."
            )
        object.__setattr__(self, "_arrays", (np.array(self.breaks), np.array(self.values)))

    def __call__(self, t: ArrayLike) -> Any:
        """Return the value at a time, or at each of an array of times."""
        breaks, values = self._arrays
        n_behind = breaks.searchsorted(reals("t", t, finite=False), "right")
        if (calls := _record.get()) is not None:
            calls.append(n_behind)
        return values[n_behind]
