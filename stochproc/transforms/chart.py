"""A transform together with everything that steppers need to know of it."""

import abc
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.base import Defect
from stochproc.support.arrays import Floats, some
from stochproc.support.checks import reals
from stochproc.transforms.base import Transform
from stochproc.transforms.ends import End
from stochproc.transforms.kernels import (
    TABLE,
    Model,
    fill_diffusion_bounds,
    fill_drifts,
    fill_states,
)


class Chart(Transform):
    """The unit coordinates in which a run works."""

    name: str
    ends: tuple[End, End]
    accuracy: float

    @property
    @abc.abstractmethod
    def model(self) -> Model:
        """What kernels read. Ask again after `cover`."""

    @abc.abstractmethod
    def _forward(self, x: Floats) -> Floats:
        """Map states that are known to lie in the domain."""

    def cover(self, low: float, high: float) -> None:
        """Make `model` known between two unit coordinates, or raise if it cannot be."""

    def grow(self, low: float, high: float) -> None:
        """Leave no cell missing between two unit coordinates. One with a defect becomes faulty."""

    def interfaces(self, low: float, high: float) -> Floats:
        """Return, sorted, the interfaces known between two unit coordinates. `grow` finds them."""
        return np.empty(0)

    def defects(self, x_lo: float = -math.inf, x_hi: float = math.inf) -> list[Defect]:
        """Return the defects of the coefficients between two states, the nearest first."""
        return []

    def is_current(self) -> bool:
        """Whether the process still has the coefficients that this chart was made from."""
        return True

    def point_of_no_return(self, level: float, direction: int) -> float:
        """Return a z beyond which a path never comes back to `level`, to within rounding."""
        return direction * math.inf

    def forward(self, x: ArrayLike) -> Floats:
        if type(x) is float and self.ends[0].x <= x <= self.ends[1].x:
            return self._forward(np.array(x))[()]
        x = reals("x", x, finite=False)
        _check_within("x", x, self.ends[0].x, self.ends[1].x, f"the domain of {self.name}")
        return self._forward(x)[()]

    def mark(self, x: float) -> float:
        """Return the unit coordinate of a state, or an infinity if a defect keeps paths from it."""
        return float(self.forward(x))

    def inverse(self, z: ArrayLike) -> Floats:
        return self.states(self._checked(z))[()]

    def drift(self, z: ArrayLike) -> Floats:
        return self._evaluate(fill_drifts, self._checked(z))[()]

    def clip(self, z: Floats) -> Floats:
        """Return the nearest points of the domain."""
        return np.minimum(np.maximum(z, self.ends[0].z), self.ends[1].z)

    def states(self, z: Floats) -> Floats:
        """Return the states at the nearest points of the domain."""
        return self._evaluate(fill_states, z)

    def diffusion_bounds(self, low: Floats, high: Floats) -> Floats:
        """Return the greatest diffusion on each of some intervals in z."""
        return self._evaluate(fill_diffusion_bounds, self.clip(low), self.clip(high))

    def _checked(self, z: ArrayLike) -> Floats:
        z = reals("z", z)
        _check_within("z", z, self.ends[0].z, self.ends[1].z, f"{self.name} in unit coordinates")
        return z

    def _evaluate(self, fill: Callable[..., None], *points: Floats) -> Floats:
        flat = [np.asarray(z, np.float64).ravel() for z in points]
        flat = [z if z.flags.writeable else z.copy() for z in flat]  # One type for the kernel.
        out = np.empty(flat[0].size)
        model = self.model
        fill(model, *flat, out)
        if model.shape == TABLE and some(is_missing := np.isnan(out)):
            self.cover(flat[0][is_missing].min(), flat[-1][is_missing].max())
            fill(self.model, *flat, out)
        return out.reshape(np.shape(points[0]))


def _check_within(name: str, values: Floats, low: float, high: float, place: str) -> None:
    outside = (values < low) | (values > high)
    if some(outside):
        raise ValueError(
            f"{name} {'holds' if values.ndim else 'is'} {values[outside].flat[0]}, outside "
            f"{place}; pass a value from {low:g} to {high:g}."
        )
