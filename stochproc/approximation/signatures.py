"""Tell from a function's parameters which is the state, and whether it takes the time."""

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.piecewise import Piecewise

Formula = Callable[..., Any]
"""A function as a user wrote it: any parameters, and any result."""

_TIME_NAMES = ("t", "time")


class SignatureError(ValueError):
    """A function whose parameters do not say which is the state and which the time."""


@attrs.frozen
class Call:
    """A user's function, called as ``(x, t)``."""

    function: Formula
    state: int | str | None
    """The position or keyword of the state, if it takes one."""
    time: int | str | None

    def __call__(self, x: object, t: object) -> ArrayLike:
        if self.time is None:
            return self.function(x)
        if self.state is None:
            return self.function(t)
        given = {self.state: x, self.time: t}
        positional = [given.pop(place) for place in (0, 1) if place in given]
        return self.function(*positional, **{str(word): value for word, value in given.items()})


def takes_time(function: Formula, name: str) -> bool:
    """Whether a function of the state takes the time as well. Messages call it `name`."""
    return _places(function, name)[1] is not None


def with_time(function: Formula, name: str) -> Formula:
    """Return the function as one of ``(x, t)``, whether or not it takes the time."""
    places = _places(function, name)
    return function if places == (0, 1) else Call(function, *places)


def warn_of_lone_time(function: Formula, name: str) -> None:
    """Warn if the only parameter of a function of the state is named like the time."""
    parameters = _parameters(function)
    if (
        parameters
        and (word := parameters[0].name) in _TIME_NAMES
        and not takes_time(function, name)
    ):
        _warn(
            f"{name} has the lone parameter {word}, which is given the state, not the time. For a "
            f"function of time, write lambda x, {word}: ...; for one of the state, lambda x: ...."
        )


def warn_of_curve(function: Formula, name: str) -> None:
    """Warn of a bare interpolant, whose parameter does not say what it stands for."""
    if type(function).__module__.startswith("scipy.interpolate"):
        _warn(
            f"{name} is a {type(function).__name__}, which is given the state, not the time. For a "
            "curve in time, write lambda x, t: curve(t); for one in the state, lambda x: curve(x)."
        )


def _warn(message: str) -> None:
    """Point a warning at the line that called the library."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "stochproc":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _places(function: Formula, name: str) -> tuple[int | str, int | str | None]:
    """Return the position or keyword of the state, and of the time if it takes one."""
    # A method may leave it to its owner whether its parameter t is read.
    if hasattr(function, "reads_time_if") and hasattr(function, "__self__"):
        return 0, 1 if function.reads_time_if(function.__self__) else None
    if isinstance(function, Piecewise):
        raise SignatureError(
            f"{name} is a Piecewise, which is a function of time, where a function of the state "
            "belongs. Pass lambda x, t: steps(t) for steps in time, or lambda x: steps(x) for "
            "steps in the state."
        )
    parameters = _parameters(function)
    names = [p.name for p in parameters]
    times = [n for n in names if n in _TIME_NAMES] if len(names) > 1 else []
    others = [p for p in parameters if p.name not in times]
    if len(times) > 1 or any(p.default is p.empty for p in others[1:]):
        raise SignatureError(
            f"{name} takes ({', '.join(names)}), but is called with the state, and with the time "
            "if one parameter is named t or time. Write it with the parameters (x) or (x, t), and "
            "give any others a default."
        )
    if not times:
        return 0, None
    used = others[0].name, times[0]

    def place(word: str) -> int | str:
        index = names.index(word)
        is_keyword = parameters[index].kind is inspect.Parameter.KEYWORD_ONLY
        return word if is_keyword or not set(names[:index]) <= set(used) else index

    return place(used[0]), place(used[1])


def _parameters(function: Formula) -> list[inspect.Parameter]:
    """Return the named parameters that the user has left open."""
    if isinstance(function, np.vectorize):
        function = function.pyfunc
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function, which does not tell, or no function
        return []
    bound = function.keywords if isinstance(function, functools.partial) else ()
    # In (*args, t=0.0) the state is the first of args.
    return [
        p
        for i, p in enumerate(parameters)
        if p.name not in bound
        and p.kind is not p.VAR_KEYWORD
        and (p.kind is not p.VAR_POSITIONAL or i == 0)
    ]
