"""The abstract change to unit coordinates."""

import abc
from typing import Any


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
