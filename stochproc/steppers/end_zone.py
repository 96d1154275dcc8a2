"""The zone beside a square-root end, and the steps in it that come from Bessel hitting times.

At a distance u from the end, let the drift be ``a / u - rate * u``. Then
``u(t) = exp(-rate t) R(expm1(2 rate t) / (2 rate))`` for a Bessel process R, and a step lasts until
R hits a level. That level is twice the start, or the zone's height for a start on the end, so two
laws serve every start.
"""

import math
import threading
from collections.abc import Callable
from typing import final

import attrs

from stochproc.compiled.jit import Index, inlined
from stochproc.compiled.streams import Words, next_bits
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION, BesselHitting
from stochproc.passage.kernels import hitting_time
from stochproc.passage.table import TabulatedLaw, check_role, tabulate
from stochproc.support.arrays import Floats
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
class HittingLaws:
    """The laws that end steps need, tabulated when a path first asks for them."""

    factory: BandSampler
    _laws: dict[tuple[float, bool], TabulatedLaw] = attrs.field(factory=dict, init=False)

    def sampler(self, dimension: float, from_end: bool) -> PassageTimeSampler:
        """Return the sampler for a step from the end itself, or from half its level."""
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

    def built(self, dimension: float, from_end: bool) -> TabulatedLaw | None:
        """Return the law if it is already tabulated, and otherwise None."""
        return self._laws.get((dimension, from_end))


# A start below this share of the height is as good as 0: the laws depend on its square.
_ON_THE_END = 1e-8
# Below this, exp(x) - 1 and log(1 + x) are x to the last digit.
_LINEAR = 1e-17


@inlined
def hitting_level(distance: float, height: float) -> tuple[float, bool]:
    """Return the level that ends the next step, and whether it starts from the end itself."""
    from_end = distance < _ON_THE_END * height
    return height if from_end else 2 * distance, from_end


@inlined
def bessel_time(rate: float, duration: float) -> float:
    """Return how far the Bessel process's clock runs in a duration."""
    exponent = 2 * rate * duration
    return math.expm1(exponent) / (2 * rate) if exponent > _LINEAR else duration


@inlined
def from_bessel(rate: float, time: float, position: float) -> tuple[float, float]:
    """Return the duration and the distance that stand for a Bessel time and position."""
    stretch = 2 * rate * time
    if stretch < _LINEAR:
        return time, position
    return math.log1p(stretch) / (2 * rate), position / math.sqrt(1 + stretch)


@inlined
def draw_hitting(
    table: Floats, top: float, rate: float, streams: Words, i: Index
) -> tuple[float, float]:
    """Return a step's duration, and the distance from the end at which it finishes."""
    return from_bessel(rate, top * top * hitting_time(table, next_bits(streams, i)), top)


@inlined
def cut_hitting(top: float, rate: float, duration: float) -> tuple[float, float]:
    """For a step stopped early, return the time at which to draw a position, and its scale."""
    return bessel_time(rate, duration) / top / top, top * math.exp(-rate * duration)


@inlined
def typical_distance(dimension: float, start: float, top: float) -> float:
    """Return the root mean square distance from the end, over steps from `start` to `top`."""
    return math.sqrt(dimension * (start * start + top * top) / (2 * (dimension + 2)))


@inlined
def share_below(dimension: float, start: float, top: float, level: float) -> float:
    """Return the share of such steps' expected time that is spent below a distance `level`."""
    if level <= 0 or level >= top:
        return 0.0 if level <= 0 else 1.0
    start, level = start / top, level / top
    outer, power = max(start, level), 2 - dimension
    # The integral of Green's function, level**d (1 - outer**power) / power, kept from overflow.
    exponent = -abs(power) * math.log(1 / outer)
    bracket = -math.expm1(exponent) / abs(power) if power else math.log(1 / outer)
    weight = level**dimension if power >= 0 else (level / outer) ** dimension * outer * outer
    return (2 * weight * bracket + outer * outer - start * start) / (1 - start * start)
