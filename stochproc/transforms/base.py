"""The abstract change to unit coordinates, and the part of the domain in which a run needs it."""

import abc
import math
from typing import Any

import attrs


class Transform(abc.ABC):
    """The map ``Z = forward(X)`` under which a process reads ``dZ = drift(Z) dt + dW``.

    `Lamperti` finds it for any process. Subclass this if you know the closed forms. With ``mu``
    and ``s`` for the process's drift and diffusion:

    1. `forward` increases, and its derivative is ``1 / s``. That fixes it up to a shift.
    2. `inverse` undoes `forward`.
    3. ``drift(forward(x))`` is ``mu(x) / s(x) - s'(x) / 2``.

    A scheme samples these methods into tables for its kernels, and refuses a transform that
    disagrees with the process.
    """

    @abc.abstractmethod
    def forward(self, x: Any) -> Any:
        """Return the unit coordinate of the state `x`."""

    @abc.abstractmethod
    def inverse(self, z: Any) -> Any:
        """Return the state at the unit coordinate `z`."""

    @abc.abstractmethod
    def drift(self, z: Any) -> Any:
        """Return the drift of the unit process at `z`."""


@attrs.frozen
class Scope:
    """What a table needs to know of a run, in order to look only where its paths go."""

    starts: tuple[float, ...]
    """A few of the starts, in increasing order, with the least and the greatest among them."""
    lower: float = -math.inf
    """No path goes below this state."""
    upper: float = math.inf
    """No path goes above this state."""
    horizon: float = math.inf
    """For how long paths run."""
