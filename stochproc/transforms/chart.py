"""A transform together with everything that steppers need to know of it."""

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stochproc.processes.base import Process, name_of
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
from stochproc.transforms.scope import Scope
from stochproc.transforms.tabulation.atlas import Atlas
from stochproc.transforms.tabulation.errors import Defect

# A survey names this many defects at most.
_MOST_LISTED = 8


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

    def survey(self, low: float, high: float) -> None:
        """Raise if the coefficients have defects between two states, and say where each lies."""

    def is_current(self) -> bool:
        """Whether the process still has the coefficients that this chart was made from."""
        return True

    def point_of_no_return(self, level: float, direction: int) -> float:
        """Return a z beyond which a path never comes back to `level`, to within rounding."""
        return direction * math.inf

    def forward(self, x: Any) -> Any:
        x = reals("x", x, finite=False)
        _check_within("x", x, self.ends[0].x, self.ends[1].x, f"the domain of {self.name}")
        return self._forward(x)[()]

    def mark(self, x: float) -> float:
        """Return the unit coordinate of a state, or an infinity if a defect keeps paths from it."""
        return float(self.forward(x))

    def inverse(self, z: Any) -> Any:
        return self.states(self._checked(z))[()]

    def drift(self, z: Any) -> Any:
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

    def _checked(self, z: Any) -> Floats:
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


class TableChart(Chart):
    """A chart of piecewise polynomials, sampled from a process or from a user's transform."""

    def __init__(
        self, process: Process, transform: Transform | None = None, scope: Scope | None = None
    ) -> None:
        self._atlas = Atlas(process, transform, scope)
        self.name, self.ends = name_of(process), self._atlas.ends

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self._atlas.accuracy

    @property
    def model(self) -> Model:
        return Model(TABLE, float(self.ends[0].z), float(self.ends[1].z), *self._atlas.cells)

    def _forward(self, x: Floats) -> Floats:
        return np.asarray(self._atlas.forward(x))

    def mark(self, x: float) -> float:
        return self._atlas.mark(x)

    def cover(self, low: float, high: float) -> None:
        self._atlas.cover(float(low), float(high))

    def grow(self, low: float, high: float) -> None:
        self._atlas.grow(float(low), float(high))

    def interfaces(self, low: float, high: float) -> Floats:
        return self._atlas.interfaces(low, high)

    def survey(self, low: float, high: float) -> None:
        if defects := self._atlas.survey(low, high):
            texts = [str(defect) for defect in defects[:_MOST_LISTED]]
            if len(defects) > _MOST_LISTED:
                texts.append("there are more defects further out.")
            raise Defect(defects[0].check, "\nAlso: ".join(texts))

    def is_shared_by(self, starts: Floats) -> bool:
        """Whether a new chart, for these starts at the same site, would be the same as this."""
        return self._atlas.is_shared_by(starts)

    def is_current(self) -> bool:
        return self._atlas.is_current()

    def point_of_no_return(self, level: float, direction: int) -> float:
        return self._atlas.point_of_no_return(level, direction)


def _check_within(name: str, values: Floats, low: float, high: float, place: str) -> None:
    outside = (values < low) | (values > high)
    if some(outside):
        raise ValueError(
            f"{name} {'holds' if values.ndim else 'is'} {values[outside].flat[0]}, outside "
            f"{place}; pass a value from {low:g} to {high:g}."
        )
