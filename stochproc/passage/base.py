"""The contract of a passage-time sampler, and the methods that follow from its two laws."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochproc.support.arrays import Floats, Indices, quiet_underflow
from stochproc.support.checks import reals, seeded, shown, whole

_LOWEST_POSITION = {"brownian_exit": -1.0, "bessel_hitting": 0.0}
_HALF_CELL = 2.0**-54  # half the spacing of the uniform numbers that a Generator draws
_ROUNDING_NOISE = 1e-14  # how far from 0 or 1 a sum of a few terms may come to rest
_MAX_DOUBLINGS = 200
BELOW_ONE = 1 - 2.0**-53
OfOne = Callable[[Floats], Floats]
OfTwo = Callable[[Floats, Floats], Floats]
_MAX_NEWTON_STEPS = 100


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


# The functions below hand a formula flat, contiguous arrays of ordinary arguments. NumPy rounds
# differently on strided data, and a result must not depend on how it was asked for.


def over_times(formula: OfOne, t: ArrayLike, *, at_zero: float, at_infinity: float) -> Floats:
    """Apply `formula` to the positive, finite times."""
    times = reals("t", t, finite=False)
    result = np.where(times > 0, at_infinity, at_zero)
    return _fill(result, (times > 0) & (times < np.inf), formula, times)


def over_probabilities(formula: OfOne, name: str, p: ArrayLike, *, rising: bool) -> Floats:
    """Apply `formula` to the probabilities in (0, 1); the ends give the times 0 and infinity."""
    levels = _probabilities(name, p)
    result = np.where((levels > 0) == rising, np.inf, 0.0)
    return _fill(result, (levels > 0) & (levels < 1), formula, levels)


def over_positions(
    formula: OfTwo, x: ArrayLike, t: ArrayLike, *, floor: float, start: float
) -> Floats:
    """Apply a position's distribution function where ``floor < x < 1`` and ``t > 0``."""
    places, times = _with_times("x", reals("x", x, finite=False), t)
    result = np.where(times > 0, places >= 1, places >= start).astype(np.float64)
    return _fill(result, (times > 0) & (places > floor) & (places < 1), formula, places, times)


def over_position_levels(
    formula: OfTwo, u: ArrayLike, t: ArrayLike, *, floor: float, start: float
) -> Floats:
    """Apply a position's quantile function where ``0 < u < 1`` and ``t > 0``.

    No result lies on a barrier, since the process has not reached one.
    """
    levels, times = _with_times("u", _probabilities("u", u), t)
    result = np.where(times > 0, np.where(levels > 0, 1.0, floor), start)
    result = _fill(result, (times > 0) & (levels > 0) & (levels < 1), formula, levels, times)
    return np.minimum(np.maximum(result, max(floor, -BELOW_ONE)), BELOW_ONE)


def elapsed_times(t: ArrayLike) -> Floats:
    """Return `t` as an array, if no entry is negative."""
    times = reals("t", t, finite=False)
    if (times < 0).any():
        raise _outside("t", times, times < 0, "times that are at least 0")
    return times


def _probabilities(name: str, value: ArrayLike) -> Floats:
    levels = reals(name, value, finite=False)
    bad = (levels < 0) | (levels > 1)
    if bad.any():
        raise _outside(name, levels, bad, "probabilities from 0 to 1")
    return levels


def _outside(name: str, values: Floats, bad: np.ndarray, wanted: str) -> ValueError:
    verb = "holds" if values.ndim else "is"
    return ValueError(f"{name} {verb} {values[bad].flat[0]}; pass {wanted}.")


def _with_times(name: str, values: Floats, t: ArrayLike) -> tuple[Floats, Floats]:
    times = elapsed_times(t)
    try:
        values, times = np.broadcast_arrays(values, times)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape} and t has shape {times.shape}; "
            "pass shapes that broadcast together."
        ) from None
    return values, times


def _fill(
    result: Floats, ordinary: np.ndarray, formula: Callable[..., Floats], *arguments: Floats
) -> Floats:
    if ordinary.any():
        with quiet_underflow():  # Far tails underflow by design.
            result[ordinary] = formula(*(argument[ordinary] for argument in arguments))
    return result[()]


def bisect(reached: Callable[[Floats], NDArray[np.bool_]], lower: Floats, upper: Floats) -> Floats:
    """Return the least double in ``(lower, upper]`` at which `reached` holds, or else `upper`.

    Halving the count of doubles between the ends, and not their distance, finds a root as
    small as 1e-300 to the last digit in 64 steps.
    """
    low, high = _rank(lower), _rank(upper)
    while (high - low > 1).any():
        middle = high - (high - low) // 2
        above = reached(_unrank(middle))
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return _unrank(high)


def _rank(x: Floats) -> NDArray[np.int64]:
    return np.where(x < 0, -1, 1) * np.abs(x).view(np.int64)


def _unrank(rank: NDArray[np.int64]) -> Floats:
    return np.copysign(np.abs(rank).view(np.float64), rank)


def newton(
    excess_and_slope: Callable[[Floats, Indices], tuple[Floats, Floats]],
    guess: Floats,
    lower: Floats | float,
    upper: Floats | float,
    *,
    last_step: float,
) -> Floats:
    """Refine `guess` by Newton's method, halving the bracket when a step would leave it.

    The function is called with the unsettled points and their indices. A point is settled by a
    step shorter than `last_step`, which leaves an error of the order of its square.
    """
    roots = np.minimum(np.maximum(guess, lower), upper)
    x, unsettled = roots.copy(), np.arange(roots.size)
    for _ in range(_MAX_NEWTON_STEPS):
        excess, slope = excess_and_slope(x, unsettled)
        low, high = np.where(excess <= 0, x, lower), np.where(excess >= 0, x, upper)
        with np.errstate(all="ignore"):  # a flat spot gives a wild step, which is not taken
            proposal = x - excess / slope
        inside = (proposal >= low) & (proposal <= high)
        proposal = np.where(inside, proposal, (low + high) / 2)
        roots[unsettled] = proposal
        moving = np.abs(proposal - x) > np.where(inside, last_step, last_step**2)
        if not moving.any():
            break
        x, lower, upper, unsettled = proposal[moving], low[moving], high[moving], unsettled[moving]
    return roots
