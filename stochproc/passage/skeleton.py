"""The driving noise of a path, known at its exits from a box."""

from typing import final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.jit import kernel
from stochproc.support.arrays import Floats, frozen
from stochproc.support.checks import real, real_field, reals

_MOST_EXITS = 2**28


def _own_times(times: ArrayLike) -> Floats:
    return frozen(reals("times", times).copy())


def _own_values(values: ArrayLike) -> Floats:
    return frozen(reals("values", values).copy())


@final
@attrs.frozen(eq=False, repr=False)
class BrownianSkeleton:
    """A continuous driver W, known only at some times.

    W is ``values[j]`` at ``times[j]``, and stays within `radius` of that until the next time. It
    moves by exactly `radius` at each step but the last.
    """

    times: Floats = attrs.field(converter=_own_times)
    values: Floats = attrs.field(converter=_own_values)
    radius: float = real_field("radius", above=0)

    def __attrs_post_init__(self) -> None:
        _check_line("times", self.times, "values", self.values)
        widest = np.abs(np.diff(self.values)).max()
        if widest > self.radius * (1 + 1e-9) + 2.0**-50 * np.abs(self.values).max():
            raise ValueError(
                f"values holds a step of {widest}, more than the radius {self.radius}; use "
                "BrownianSkeleton.from_path to find the exits of a path."
            )

    @classmethod
    def from_path(cls, t: ArrayLike, w: ArrayLike, radius: float) -> "BrownianSkeleton":
        """Find the exits of the broken line through the points ``(t, w)``.

        >>> sp.BrownianSkeleton.from_path([0, 1, 2], [0.0, 1.0, 0.75], radius=0.5).times
        array([0. , 0.5, 1. , 2. ])
        """
        t, w, radius = reals("t", t).copy(), reals("w", w).copy(), real("radius", radius, above=0)
        _check_line("t", t, "w", w)
        if not 2.0**-46 * (size := np.abs(w).max()) < radius:
            raise ValueError(
                f"radius is {radius}, which is lost in rounding where w reaches {size:.3g}; pass a "
                "larger radius, or subtract w[0] from w."
            )
        n_exits = _find_exits(t, w, radius, np.empty(0), np.empty(0))
        if n_exits >= _MOST_EXITS:
            raise ValueError(
                f"radius is {radius}, which gives this path over {_MOST_EXITS:.1e} exits; pass a "
                "larger radius."
            )
        times, values = np.full(n_exits + 2, t[0]), np.full(n_exits + 2, w[0])
        _find_exits(t, w, radius, times[1:], values[1:])
        times[-1], values[-1] = t[-1], w[-1]
        n_knots = len(times) - (times[-2] == t[-1] and values[-2] == w[-1])
        return cls(times[:n_knots], values[:n_knots], radius)

    def __reduce__(self) -> tuple[type, tuple[Floats, Floats, float]]:
        # Through the constructor, since an array comes out of a pickle writeable.
        return BrownianSkeleton, (self.times, self.values, self.radius)

    def __repr__(self) -> str:
        n_steps = len(self.times) - 1
        return (
            f"BrownianSkeleton({n_steps:,} step{'s' * (n_steps > 1)} of radius {self.radius:g} "
            f"on [{self.times[0]:g}, {self.times[-1]:g}])"
        )


def _check_line(time_name: str, times: Floats, value_name: str, values: Floats) -> None:
    if times.ndim != 1 or times.shape != values.shape or len(times) < 2:
        raise ValueError(
            f"{time_name} has shape {times.shape} and {value_name} has shape {values.shape}; pass "
            "two 1-D arrays of one length, at least 2."
        )
    steps = np.diff(times)
    if steps.min() < 0 or times[-1] == times[0]:
        j = int(steps.argmin())
        raise ValueError(f"{time_name} goes from {times[j]} to {times[j + 1]}; pass rising times.")


@kernel
def _find_exits(t: Floats, w: Floats, radius: float, times: Floats, values: Floats) -> int:
    """Count the exits, and write them too unless the outputs are empty."""
    n_exits, level = 0, 0
    for j in range(len(t) - 1):
        direction = 1 if w[j + 1] > w[j] else -1
        while w[j + 1] != w[j] and n_exits < _MOST_EXITS:
            wall = w[0] + (level + direction) * radius
            if (w[j + 1] - wall) * direction < 0:
                break
            if len(times):
                share = (wall - w[j]) / (w[j + 1] - w[j])
                time = t[j + 1] if share == 1 else min(t[j] + share * (t[j + 1] - t[j]), t[j + 1])
                times[n_exits], values[n_exits] = time, wall
            n_exits, level = n_exits + 1, level + direction
    return n_exits
