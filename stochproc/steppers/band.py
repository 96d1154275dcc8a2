"""The end zone, as a part of a scheme."""

import math
import threading
from collections.abc import Callable
from typing import Any, final

import attrs

from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION, BesselHitting
from stochproc.passage.table import TabulatedLaw, check_role, tabulate
from stochproc.support.checks import real_field
from stochproc.transforms.ends import End

BandSampler = Callable[[float, float], PassageTimeSampler]
_building = threading.Lock()


@final
@attrs.frozen
class Band:
    """A zone of this `height`, in unit coordinates, along an end where the drift is ``a / z``.

    A path that comes below half the height takes one step that lasts until it is above that again,
    and is known meanwhile only to stay in the zone. The step is drawn exactly, from the hitting
    times of a Bessel process. `ExactStepper` sets its own zone, which this can only lower.
    """

    height: float = real_field("height", above=0)


@attrs.define(eq=False)
class BandLaws:
    """The laws that end steps need, tabulated when a path first asks for them."""

    factory: BandSampler
    _laws: dict[tuple[float, bool], TabulatedLaw] = attrs.field(factory=dict, init=False)

    def sampler(self, dimension: float, from_end: bool) -> PassageTimeSampler:
        """Return the sampler for a rung from the end itself, or from half the rung's top."""
        asked = {"dimension": dimension, "start": 0.0 if from_end else 0.5}
        name = f"band_sampler({dimension:g}, {asked['start']:g})"
        try:
            made = self.factory(*asked.values())
        except TypeError as error:
            raise TypeError(
                f"{name} failed: {error}. Pass a factory (dimension, start) -> sampler, such as "
                "the class BesselHitting."
            ) from error
        sampler = check_role(name, made, "bessel_hitting")
        if not all(math.isclose(getattr(sampler, field, v), v) for field, v in asked.items()):
            raise ValueError(
                f"{name} gave {sampler!r}; it must use the dimension and start that it is given."
            )
        return sampler

    def try_factory(self, ends: tuple[End, End]) -> None:
        """Refuse a factory that gives the wrong law, without waiting for a path to need it."""
        usable = (
            e.dimension for e in ends if SMALLEST_DIMENSION <= e.dimension <= LARGEST_DIMENSION
        )
        if self.factory is not BesselHitting:
            self.sampler(next(usable, 3.0), from_end=False)

    def law(self, dimension: float, from_end: bool) -> TabulatedLaw:
        """Return that sampler with its table."""
        with _building:
            if (dimension, from_end) not in self._laws:
                law = tabulate(self.sampler(dimension, from_end))
                # Replaced, not changed, since another thread may be pickling it.
                self._laws = {**self._laws, (dimension, from_end): law}
            return self._laws[dimension, from_end]

    def built(self, dimension: float, from_end: bool) -> Any:
        """Return the law if it is already tabulated, and otherwise None."""
        return self._laws.get((dimension, from_end))
