"""The part of the domain that a run uses, and the states there at which no feature may hide."""

import functools
import math

import attrs
import numpy as np

from stochproc.processes.base import Process, checked_domain
from stochproc.support.arrays import Floats, Mask, frozen
from stochproc.transforms.base import Scope
from stochproc.transforms.tabulation.approach import centre_of
from stochproc.transforms.tabulation.coefficients import Coefficient, is_usable

# The witnesses at distances from 0 and from each finite end: (first octave, last + 1, points in
# each). They serve a chart that has no starts, and a path that the drift carries far from its own.
_FIXED_DENSITIES = ((-100, -26, 4), (-26, -4, 128), (-4, 6, 1024), (6, 26, 128), (26, 100, 4))
# The same about a start, in units of the range of its paths. Nearer in, they are evenly spaced.
_LOCAL_DENSITIES = ((-2, 3, 512), (3, 10, 128), (10, 26, 16))
# Local witnesses keep this share of a step off round numbers, where a formula may be 0 / 0.
_OFFSET = (3 - math.sqrt(5)) / 2
# A start is rounded to this share of its range, so that runs from nearby starts share a table.
_GRAIN = 2.0 ** _LOCAL_DENSITIES[0][0]
# Panels cannot be relied on to get nearer than this to an end, relative to its size, or further
# than this from 1.
_FEWEST_DIGITS, _FARTHEST_LEVEL = 2.0**-36, 1e100


@attrs.frozen
class Sampling:
    """A run's scope, rounded, and in terms of the diffusion's own scale."""

    domain: tuple[float, float]
    """The process's domain. It is cut short at 0 if the diffusion vanishes or fails there."""
    window: tuple[float, float]
    """The levels that lie inside the domain, or else infinities. Nothing beyond is sampled."""
    ranges: tuple[tuple[float, float], ...] = ()
    """Pairs of a rounded start and the range in x of the paths from it."""
    spread: float = 1.0
    """The range of the paths in z."""
    horizon: float = math.inf

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest state that a path can have."""
        return max(self.domain[0], self.window[0]), min(self.domain[1], self.window[1])

    def holds_start(self, left: Floats, right: Floats) -> Mask:
        """Whether each interval may hold a start, and is wide enough to hide its surroundings."""
        found = np.zeros(len(left), bool)
        for centre, length in self.ranges:
            is_near = (left < centre + _GRAIN * length) & (centre - _GRAIN * length < right)
            found |= is_near & (right - left > length / 64)
        return found

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def witnesses(self) -> Floats:
        """Return, sorted, the states at which every fit must agree with the user's functions."""
        fixed, local = _graded(_FIXED_DENSITIES, 0.0), _graded(_LOCAL_DENSITIES, _OFFSET)
        local = np.append(local[local < 2 * _GRAIN] - _GRAIN, local)
        centres = {centre for centre in (*self.domain, 0.0) if math.isfinite(centre)}
        groups = [(centre, fixed) for centre in centres]
        groups += [(centre, length * local) for centre, length in self.ranges]
        x = np.concatenate([at + way * away[::way] for at, away in groups for way in (-1, 1)])
        x = np.sort(x[(self.bounds[0] < x) & (x < self.bounds[1])], kind="stable")
        return frozen(x[np.diff(x, prepend=-np.inf) > 0])


def sampling_for(process: Process, scope: Scope | None) -> tuple[Sampling, Floats]:
    """Return the sampling of a run, and its starts, each moved to within the bounds."""
    domain, scope = checked_domain(process), scope or Scope(())
    levels = (scope.lower, scope.upper) if scope.lower < scope.upper else (-math.inf, math.inf)
    sampling = Sampling(domain, _window(domain, levels))
    starts = np.clip(np.array(scope.starts, dtype=np.float64), *sampling.bounds)
    starts = starts[np.isfinite(starts)]
    diffusion = Coefficient(process, "diffusion", probes(sampling, starts), sampling.window)
    with np.errstate(all="ignore"):
        domain = _declared_or_shorter(sampling, diffusion, starts)
        sampling = Sampling(domain, _window(domain, levels))
        if not len(starts) or not scope.horizon > 0:
            return sampling, starts
        spread = _power_of_two(math.sqrt(scope.horizon)) if scope.horizon < math.inf else 1.0
        ranges = [(x, _range(diffusion, sampling, x, spread)) for x in starts.tolist()]
        horizon = spread**2 if scope.horizon < math.inf else math.inf
        # With no horizon, or a very long one, a level tells better how far paths go.
        for x, length in ranges[:: max(len(ranges) - 1, 1)]:
            away = max(
                (abs(level - x) for level in levels if abs(level) < _FARTHEST_LEVEL), default=0
            )
            if away and (math.isinf(horizon) or away < length / 16):
                ranges.append((x, _power_of_two(away)))
                if is_usable(value := diffusion(x)):
                    spread = _power_of_two(away / float(value))
    rounded = {(x - math.remainder(x, _GRAIN * length), length) for x, length in ranges}
    return Sampling(domain, sampling.window, tuple(sorted(rounded)), spread, horizon), starts


def probes(sampling: Sampling, starts: Floats) -> Floats:
    """Return a few states of all sizes, near the starts and near the middle of the domain."""
    shares = np.array([1.7, 0.6, 0.09, 1.3e-3, 1.1e-6, 1.2e-12])
    centres = np.append(starts[:: max(len(starts) - 1, 1)], centre_of(sampling.domain))
    with np.errstate(all="ignore"):
        x = centres + np.outer(np.append(shares, -shares), np.where(centres, centres, 1))
    x = np.append(centres, x)
    return x[(sampling.bounds[0] < x) & (x < sampling.bounds[1])]


def _window(domain: tuple[float, float], levels: tuple[float, float]) -> tuple[float, float]:
    """Return the levels that are clear of the ends, and infinities for the others."""
    low, high = (
        end + way * max(_FEWEST_DIGITS * abs(end), 1 / _FARTHEST_LEVEL)
        if math.isfinite(end)
        else -way * _FARTHEST_LEVEL
        for end, way in zip(domain, (1, -1), strict=True)
    )
    lower, upper = (low < level < high for level in levels)
    return float(levels[0]) if lower else -math.inf, float(levels[1]) if upper else math.inf


def _declared_or_shorter(
    sampling: Sampling, diffusion: Coefficient, starts: Floats
) -> tuple[float, float]:
    """Return the domain, ended at 0 if the diffusion ends there, as ``x`` or ``sqrt(x)`` does."""
    lower, upper = sampling.domain
    is_met = lower < 0 < upper and sampling.window[0] <= 0 <= sampling.window[1]
    if is_met and not is_usable(diffusion(0.0)):
        for way, domain in ((1, (0.0, upper)), (-1, (lower, 0.0))):
            if np.all(way * starts > 0) and is_usable(diffusion(way * 2.0**-64)):
                return domain
    return sampling.domain


def _range(diffusion: Coefficient, sampling: Sampling, x: float, spread: float) -> float:
    """Return about how far from `x` a path gets, in the better direction, by `spread` in z."""
    guess = float(diffusion(x)) * spread if sampling.domain[0] < x < sampling.domain[1] else 0.0
    if is_usable(np.array(guess)):
        distances = _power_of_two(guess) * 2.0 ** np.arange(-24, 24)
    else:
        distances = 2.0 ** np.arange(-128, 128)
    states = x + np.outer([-1, 1], distances)
    values = diffusion(
        np.where((sampling.domain[0] < states) & (states < sampling.domain[1]), states, np.nan)
    )
    terms = np.where(is_usable(values), distances / values, np.inf)
    is_beyond = np.cumsum(np.where(states == x, 0, terms), axis=1) >= spread
    reached = distances[is_beyond.argmax(axis=1)[is_beyond.any(axis=1)]]
    return float(reached.max() if len(reached) else distances[len(distances) // 2])


def _power_of_two(value: float) -> float:
    """Return the greatest power of two that is at most `value`."""
    return math.ldexp(0.5, math.frexp(value)[1])


@functools.cache
def _graded(densities: tuple[tuple[int, int, int], ...], offset: float) -> Floats:
    return np.concatenate(
        [
            np.outer(2.0 ** np.arange(first, last), 1 + (np.arange(count) + offset) / count).ravel()
            for first, last, count in densities
        ]
    )
