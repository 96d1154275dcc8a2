"""Which differences between paths one schedule can take, and which need a schedule each."""

import numpy as np

from stochproc.functionals.applying import readers
from stochproc.functionals.discount import DiscountFactor
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION, BesselHitting
from stochproc.processes.diffusion import Diffusion
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import PerPath, at_row, columns
from stochproc.running.parts import Parts
from stochproc.steppers.inputs import PathInputs, columns_of
from stochproc.support.arrays import Floats
from stochproc.transforms.closed import CLOSED_FORMS

# Between these dimensions an end behaves alike, and has the same kind of step.
_DIMENSIONS = 0.0, SMALLEST_DIMENSION, 1.0, 2.0, LARGEST_DIMENSION, 1e4
_FEW_ROWS = 16


TOO_VARIED = "too varied"
"""The reason for `Unshared` if narrower ranges of the parameters might be served."""


class Unshared(Exception):
    """One schedule cannot serve all the values of the member that it names."""


def grouping(
    parts: Parts, inputs: PathInputs, is_exact: bool, unshared: set[str]
) -> tuple[list[str], dict[str, Floats]]:
    """Return the members that a group must share, and the columns in which its rows must agree.

    `unshared` names those, among a typed process and levels that move, whose quick way is barred.
    """
    if not inputs.varying:
        return [], {}
    names = [n for n in inputs.varying if not _may_differ(n, parts, inputs, is_exact, unshared)]
    keys = columns_of(inputs, names)
    if "process" in inputs.varying and "process" not in names:
        keys |= _kinds_of_process(
            inputs, shares_clock=any(callable(getattr(inputs, n)) for n in unshared - {"process"})
        )
    if "t_end" in inputs.varying and np.isinf(inputs.t_end).any():
        keys["t_end is inf"] = np.isinf(inputs.t_end) * 1.0
    for name in "lower", "upper":
        if isinstance(level := getattr(inputs, name), np.ndarray) and name not in names:
            # A level on an end changes what happens there, and one beyond it is never met.
            domain = at_row(inputs.process, 0).domain
            keys[f"the kind of {name}"] = _intervals(level, domain)
    return names, keys


def _may_differ(
    name: str, parts: Parts, inputs: PathInputs, is_exact: bool, unshared: set[str]
) -> bool:
    if name in ("functionals", "discount"):
        with_rows = (f for f in readers(inputs) if columns(name, f))
        return all(
            isinstance(f, DiscountFactor) and (is_exact or not callable(f.rate)) for f in with_rows
        )
    if name in ("x0", "payoff", "jumps") or "per_path" not in parts.stepper.supports:
        return name in ("x0", "payoff", "jumps")
    if name in ("t0", "t_end"):
        return all("per_path" in functional.supports for functional in readers(inputs))
    first = at_row(inputs.process, 0)
    if name == "process" and has_closed_form(inputs.process):
        return not depends_on_time(first) and parts.hitting_laws.factory is BesselHitting
    if name != "process" and not callable(getattr(inputs, name)):
        return True
    # What is left is a typed drift or a level that moves, whose quick way has some set-up.
    is_readable = name != "process" or isinstance(inputs.process, PerPath | Diffusion)
    return (
        name not in unshared
        and is_readable
        and inputs.n_rows > _FEW_ROWS
        and not depends_on_time(first)
    )


def ranges_of(inputs: PathInputs, n_ranges: int) -> dict[str, Floats]:
    """Cut each parameter of the process into ranges of one width, and say which holds each row."""
    return {
        name: _intervals(column, tuple(np.linspace(column.min(), column.max(), n_ranges + 1)[1:-1]))
        // 2
        for name, column in columns_of(inputs, ["process"]).items()
    }


def has_closed_form(process: object) -> bool:
    """Whether a process, which may have rows, is one of those that need no table."""
    return type(process) in CLOSED_FORMS


def _kinds_of_process(inputs: PathInputs, shares_clock: bool) -> dict[str, Floats]:
    """Return what must be alike for processes in closed form to share a map, ends and a clock."""
    process, keys = inputs.process, dict[str, Floats]()
    if not has_closed_form(process):
        return keys
    name = type(process).__name__
    for parameter in ["beta", "sigma"] if shares_clock else ["beta"]:
        if isinstance(column := getattr(process, parameter, None), np.ndarray):
            keys[f"{name}.{parameter}"] = column
    if isinstance(dimension := getattr(process, "dimension", None), np.ndarray):
        keys[f"the kind of {name}'s end"] = _intervals(dimension, _DIMENSIONS)
    # A drift that pushes away from an end ever harder makes an end step that each row must bound.
    if hasattr(process, "dimension") and np.any((kappa := getattr(process, "kappa", 0.0)) < 0):
        keys |= {key: np.where(kappa < 0, x, 0.0) for key, x in columns("process", process).items()}
    if np.any(is_pushed := getattr(process, "beta", 0.0) > 1):
        keys |= {key: np.where(is_pushed, x, 0.0) for key, x in columns("process", process).items()}
    return keys


def _intervals(values: Floats, edges: tuple[float, ...]) -> Floats:
    """Number the edges and the gaps between them, and say which holds each value."""

    def places(x: Floats) -> Floats:
        return (np.searchsorted(edges, x, "left") + np.searchsorted(edges, x, "right")) * 1.0

    least, greatest = places(np.array([values.min(), values.max()]))
    return np.broadcast_to(least, values.shape) if least == greatest else places(values)
