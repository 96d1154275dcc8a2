"""What a stepper returns."""

import enum

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.support.arrays import Floats, Indices, Mask, Sides


class StepKind(enum.IntEnum):
    """How a step was taken, and so what is known of the path between its two knots.

    Examples
    --------
    >>> sp.StepKind(1).name
    'MOVING_BOX'
    """

    BOX = 0
    """The path stays in a box around the knot, or around the stepper's flow from it."""

    MOVING_BOX = 1
    """The path stays in a box that follows a strong drift or a level."""

    END = 2
    """The path is at an end of the domain, or in the zone beside it."""

    INTERFACE = 3
    """The step leaves an interface, or a wall that has a drift."""

    JUMP = 4
    """The path jumps, in no time. The scheme takes these steps, and no stepper does."""


@attrs.frozen(kw_only=True, eq=False)
class Steps:
    """K steps of n paths in unit coordinates, with time counted from 0.

    The arrays are read before the stepper is next called, so it may use them again.
    """

    times: Floats
    """The times of the knots, ``(n, K + 1)``."""
    knots: Floats
    """The knots, ``(n, K + 1)``."""
    radius: Floats | float
    """How far the true path may be from the flow during a step: ``(n, K)``, or one number."""
    error: Floats | float = 0.0
    """How far the true path may be from a knot: ``(n, K + 1)``, or one number."""
    flowed: Floats | None = None
    """Where the flow, which must be monotone, ends each step, ``(n, K)``. None if it is held."""
    noise: Floats | None = None
    """The driving noise's increments, ``(n, K)``, if the stepper has a skeleton of one radius."""
    noise_radius: float | None = None
    """That radius."""
    band: Sides | int = 0
    """-1 or +1 for a step that is known only to stay within `radius` of the lower or the upper
    end, and 0 for any other: ``(n, K)``, or one number."""
    count: Indices | None = None
    """How many steps each row has, ``(n,)``. Entries beyond them may hold anything. By default a
    row has all its steps up to the horizon or a level."""
    stopped: Sides | None = None
    """-1 or +1 for a row whose last knot meets the lower or upper level that moves, ``(n,)``."""
    minimum: Floats | None = None
    """Each path's exact minimum since `Stepper.start`, ``(n,)``, if the course needs it."""
    maximum: Floats | None = None
    """Likewise its exact maximum."""
    marked: Mask | None = None
    """Whether each step ends on a Poisson time, ``(n, K)``, if the batch has rates for them."""

    kind: NDArray[np.int8] | int = StepKind.BOX.value
    """The `StepKind` of each step: ``(n, K)``, or one number. One with a `band` is at an end."""

    running_extremes: Floats | None = None
    """`minimum` and `maximum` as they are after each step, ``(n, K, 2)``. They are optional: with
    Poisson times, they give `expect` a better control."""


def in_full(steps: Steps, name: str) -> np.ndarray:
    """Return a field that may be one number as an array of its full shape."""
    n, n_knots = steps.knots.shape
    value = getattr(steps, name)
    if name == "flowed" and value is None:
        return steps.knots[:, :-1]
    if isinstance(value, np.ndarray) and value.ndim:
        return value
    one = np.array([value], np.int8 if name in ("band", "kind") else float)
    return np.ndarray((n, n_knots - (name != "error")), one.dtype, one, strides=(0, 0))
