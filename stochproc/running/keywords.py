"""What the public calls share: the words for their arguments, and the answer to a wrong keyword."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, cast

from stochproc.support.arrays import quiet_underflow

_Call = TypeVar("_Call", bound=Callable[..., Any])

_PARAMETERS = {
    "process": (
        "Process, PerPath or JumpDiffusion",
        "What is simulated. It may differ between paths, and may have jumps.",
    ),
    "functionals": (
        "Functional or list of Functional",
        "What to read from each path. Several are read from the same paths, in one pass.",
    ),
    "payoff": (
        "callable",
        "It takes an argument for each functional in `of`, with a row for each of some paths: a "
        "plain array with no tolerance, and an `Enclosure` with one. It returns a number or a row "
        "for each path, or one number for all. A path's result must not depend on other paths.",
    ),
    "of": (
        "Functional or list of Functional, optional",
        "What the payoff is given; by default ``Terminal()``.",
    ),
    "discount": (
        "float, array_like or callable, optional",
        "A rate: a number, one for each path, or a function as for a drift. The payoff is "
        "multiplied by ``exp(-integral of the rate)``, from `t0` until the path stops, so every "
        "column is paid at the end; for coupons use `DiscountFactor`. With a tolerance, a function "
        "is given enclosures.",
    ),
    "stderr": (
        "float, optional",
        "In place of `n_paths`: run until the standard error of every column is at most this.",
    ),
    "max_paths": ("int", "The most paths for a run with `stderr`."),
    "controls": (
        "bool",
        "With no tolerance, whether to subtract a control of mean zero where that pays. It is "
        "learnt from a pilot, cuts the variance, and adds no bias.",
    ),
    "times": (
        "float or array_like",
        "The dates, from `t0` on. They may come in any order, with repeats.",
    ),
    "x0": ("float or array_like", "The start: a number, or one for each path of this run."),
    "t_end": (
        "float or array_like",
        "The last time: a number, or one for each path. With a level, it may be infinite.",
    ),
    "tol": (
        "float, optional",
        "The true path is at all times within ``tol + rtol * abs(path(t))`` of the simulated one. "
        "The cost grows as ``1 / tol**2``.",
    ),
    "rtol": ("float", "The relative part of the tolerance."),
    "t0": ("float or array_like", "The first time: a number, or one for each path."),
    "lower": (
        "float, array_like or callable, optional",
        "A level at which a path stops on its way down: a number, one for each path, or a function "
        "of time, which may be a `PerPath`. A start on or beyond a level stops at `t0`.",
    ),
    "upper": (
        "float, array_like or callable, optional",
        "A level at which a path stops on its way up, given as `lower` is.",
    ),
    "stops": (
        "array_like, optional",
        "Times at which every path has a knot, so that its values there are exact.",
    ),
    "n_paths": (
        "int, optional",
        "The number of paths; by default the length of the arrays that have a value for each path, "
        "or 1. A float such as ``1e4`` is accepted.",
    ),
    "rng": (
        "int, SeedSequence or Generator, optional",
        "The seed; by default fresh entropy. One run advances a generator once.",
    ),
    "first_path": ("int", "The index of the first path, so that a run can be cut into pieces."),
    "workers": (
        "int, optional",
        "The number of threads; by default one for each core. For an executor of more than 32 "
        "cores, pass their number, so that enough tasks are sent.",
    ),
    "executor": ("concurrent.futures.Executor or Dask Client, optional", "Where to run."),
    "progress": (
        "bool, optional",
        "Whether to show a bar. By default one appears after two seconds in a terminal or a "
        "notebook, and never in a log.",
    ),
    "max_steps": ("float", "The most steps for one path."),
    "max_bytes": (
        "float, optional",
        "The most memory for the result; by default all that this process may use.",
    ),
}
_FIXES = {
    **dict.fromkeys(("seed", "random_state"), "pass it as rng"),
    **dict.fromkeys(("tol", "rtol"), "leave it out, since passages and dates are exact"),
    **dict.fromkeys(("dt", "n_steps"), "leave it out, since there is no time grid"),
}


def public_call(function: _Call) -> _Call:
    """Fill in a call's docstring, and make it answer an unknown keyword with the fix.

    The line ``{parameters}`` becomes an entry for each parameter that the docstring leaves out.
    """
    names = [name for name in inspect.signature(function).parameters if name != "self"]
    doc = inspect.cleandoc(function.__doc__ or "")
    entries = (
        _entry(name)
        for name in names
        if doc and not re.search(rf"^(\w+, )*{name}(, \w+)* :", doc, re.MULTILINE)
    )
    function.__doc__ = doc.replace("{parameters}", "\n".join(entries))
    is_method, known = "." in function.__qualname__, frozenset(names)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for name in () if is_method else keywords.keys() - known:
            fix = _FIXES.get(name, f"its keywords include {', '.join(names)}")
            raise TypeError(f"{function.__name__} has no keyword {name!r}; {fix}.")
        with quiet_underflow():  # Far tails underflow by design.
            return function(*arguments, **keywords)

    return cast(_Call, call)


def _entry(name: str) -> str:
    kind, meaning = _PARAMETERS[name]
    return f"{name} : {kind}\n{textwrap.indent(textwrap.fill(meaning, 80), '    ')}"
