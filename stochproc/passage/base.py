"""The contract of a passage-time sampler, and the methods that follow from its two laws."""

import abc
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochproc.passage._elementwise import (
    BELOW_ONE,
    OfOne,
    elapsed_times,
    over_position_levels,
    over_probabilities,
    over_times,
)
from stochproc.passage._roots import bisect
from stochproc.support.arrays import Floats
from stochproc.support.checks import seeded, shown, whole

_LOWEST_POSITION = {"brownian_exit": -1.0, "bessel_hitting": 0.0}
_HALF_CELL = 2.0**-54  # half the spacing of the uniform numbers that a Generator draws
_ROUNDING_NOISE = 1e-14  # how far from 0 or 1 a sum of a few terms may come to rest
_MAX_DOUBLINGS = 200


class PassageTimeSampler(abc.ABC):
    """The law of the time at which a process reaches level 1, and of its position until then.

    A scheme rescales both laws to the level it needs. A subclass has three duties:

    1. Set ``law``, so that a sampler in the wrong role is refused. ``"brownian_exit"`` is a
       standard Brownian motion from 0 that leaves (-1, 1). ``"bessel_hitting"`` is a Bessel
       process, reflecting at 0, that hits 1. A sampler of the second kind should also have the
       attributes ``dimension`` and ``start``; without the latter it is taken to start at 0.
    2. Implement ``cdf`` and ``position_cdf`` for arrays.
    3. Keep nothing between calls that changes a result, and let no entry of a result depend on
       the other entries. Otherwise a path depends on which paths are simulated with it.

    The other methods are derived from these, by bisection to the last digit and by differences.
    Override any that has a closed form. Schemes draw through ``ppf``, ``isf`` and
    ``position_ppf``. Every method returns a scalar when it is given scalars.
    """

    @property
    @abc.abstractmethod
    def law(self) -> str:
        """Either ``"brownian_exit"`` or ``"bessel_hitting"``; a class attribute will do."""

    @abc.abstractmethod
    def cdf(self, t: ArrayLike) -> Floats:
        """Return the probability of a passage by time `t`."""

    @abc.abstractmethod
    def position_cdf(self, x: ArrayLike, t: ArrayLike) -> Floats:
        """Return the probability of being at or below `x` at time `t`, given no passage by `t`."""

    def sf(self, t: ArrayLike) -> Floats:
        """Return the probability of no passage by time `t`."""
        return over_times(lambda t: 1 - self._checked("cdf", t), t, at_zero=1.0, at_infinity=0.0)

    def pdf(self, t: ArrayLike) -> Floats:
        """Return the density of the passage time.

        The default is a central difference of ``cdf``, which errs by about ``1e-10 / t``.
        """

        def slope(t: Floats) -> Floats:
            step = np.maximum(t * 2.0**-18, np.spacing(t))
            rise = self._checked("cdf", t + step) - self._checked("cdf", t - step)
            return np.maximum(rise, 0) / (2 * step)

        return over_times(slope, t, at_zero=0.0, at_infinity=0.0)

    def ppf(self, p: ArrayLike) -> Floats:
        """Return the time by which the passage has come with probability `p`."""

        def invert(p: Floats) -> Floats:
            return self._time_at(lambda t: self._checked("cdf", t), p, ends=(0, 1))

        return over_probabilities(invert, "p", p, rising=True)

    def isf(self, q: ArrayLike) -> Floats:
        """Return the time after which the passage comes with probability `q`.

        The default is ``ppf(1 - q)``, unless ``sf`` is overridden and ``ppf`` is not: then it
        inverts ``sf``, and keeps the digits of a small `q`.
        """
        own, base = type(self), PassageTimeSampler

        def invert(q: Floats) -> Floats:
            if own.sf is not base.sf and own.ppf is base.ppf:
                return self._time_at(lambda t: -self._checked("sf", t), -q, ends=(-1, 0))
            return self._checked("ppf", np.minimum(1 - q, BELOW_ONE))

        return over_probabilities(invert, "q", q, rising=False)

    def position_ppf(self, u: ArrayLike, t: ArrayLike) -> Floats:
        """Return the `u`-quantile of the position at time `t`, given no passage by `t`."""
        if self.law not in _LOWEST_POSITION:
            raise ValueError(
                f"{type(self).__name__}.law is {shown(self.law)}; "
                f"set it to {' or '.join(map(repr, _LOWEST_POSITION))}."
            )
        floor = _LOWEST_POSITION[self.law]

        def invert(u: Floats, t: Floats) -> Floats:
            return bisect(
                lambda x: self._checked("position_cdf", x, t) >= u,
                np.full_like(u, floor),
                np.full_like(u, BELOW_ONE),
            )

        return over_position_levels(invert, u, t, floor=floor, start=getattr(self, "start", 0.0))

    def sample(self, size: int | tuple[int, ...], rng: Any = None) -> Floats:
        """Draw passage times by inversion; `rng` is a seed or a Generator, as in SciPy."""
        lengths = size if isinstance(size, tuple) else (size,)
        u = _uniform(tuple(whole("size", length, at_least=0) for length in lengths), rng)
        # Each number stands for the middle of its cell, measured from the nearer end of (0, 1).
        early = u < 0.5
        times = np.empty_like(u)
        times[early] = self.ppf(u[early] + _HALF_CELL)
        times[~early] = self.isf((1 - u[~early]) - _HALF_CELL)
        return times[()]

    def sample_position(self, t: ArrayLike, rng: Any = None) -> Floats:
        """Draw one position for each entry of `t`, given no passage by that time."""
        times = elapsed_times(t)
        return self.position_ppf(np.maximum(_uniform(times.shape, rng), _HALF_CELL), times)

    def _checked(self, method: str, *arguments: Floats) -> Floats:
        """Call a method that a subclass may have written, and let no NaN through."""
        values = np.asarray(getattr(self, method)(*arguments), dtype=np.float64)
        name = f"{type(self).__name__}.{method}"
        if values.shape != arguments[0].shape:
            raise ValueError(
                f"{name} gave shape {values.shape} for shape {arguments[0].shape}; "
                "return one value for each entry."
            )
        if np.isnan(values).any():
            where = ", ".join(shown(argument[np.isnan(values)][0]) for argument in arguments)
            raise ValueError(f"{name}({where}) is nan; make it return a number there.")
        return values

    def _time_at(self, rising: OfOne, target: Floats, ends: tuple[float, float]) -> Floats:
        """Solve ``rising(t) = target``, for a function that runs from one of `ends` to the other.

        The search walks outward from t = 1, because a truncated series is often wrong at times
        far beyond those that matter. It also stops where the function has come to rest at an end.
        """
        t = np.ones_like(target)
        value = rising(t).copy()
        later = value < target
        direction, end = np.where(later, 1, -1), np.where(later, ends[1], ends[0])
        walking = np.arange(t.size)
        for _ in range(_MAX_DOUBLINGS):
            t[walking] *= 2.0 ** direction[walking]
            before, after = value[walking], rising(t[walking])
            value[walking] = after
            passed = (after < target[walking]) != later[walking]
            stalled = (after - before) * direction[walking] <= 0
            at_rest = stalled & (np.abs(after - end[walking]) < _ROUNDING_NOISE)
            walking = walking[~(passed | at_rest)]
            if not walking.size:
                lower = np.where(later, t / 2, t)
                return bisect(lambda t: rising(t) >= target, lower, 2 * lower)
        stuck = walking[0]
        raise ValueError(
            f"{type(self).__name__} never reaches the probability {abs(target[stuck])}: it gives "
            f"{abs(value[stuck])} at t = {t[stuck]:g}. Make cdf rise from 0 to 1, and sf fall."
        )


def _uniform(shape: tuple[int, ...], rng: Any) -> Floats:
    return seeded(np.random.default_rng, rng).random(shape)
