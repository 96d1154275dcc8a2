"""Paths that run off toward an end at an infinite z."""

import math

import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.tabulation.approach import NEAR_RUNGS, limit_of
from stochproc.transforms.tabulation.plain import CellFitter

# A return that is less likely than exp(-45) is beyond the resolution of any random draw. The rest
# is a margin for the quadrature.
_NEGLIGIBLE_EXPONENT = 50.0
# Against a drift this strong, in units of an octave's length, no path crosses the octave.
_SHEER = 1e6


def drift_beyond_doubles(fitter: CellFitter, side: int) -> float | None:
    """Return the drift of Z at states that are all but equal to a finite end, if it is known.

    With a diffusion such as ``x * (1 - x)``, a path soon comes nearer to 1 than doubles can tell,
    and may come back. The drift of Z has settled to a constant by then, so Z can go on. Where
    the drift repels steeply instead, no path gets there, but a step's bounds may look that far.
    """
    unit_map, edge = fitter.unit_map, fitter.root_edges[-side]
    approach = unit_map.approaches[side]
    if math.isinf(approach.end) or unit_map.obstacles[side].check != "resolution":
        return None
    if approach.reach(edge) > max(2.0**-39 * abs(approach.end), 1e-100):
        return None
    ladder = approach.ladder()
    x = np.append(ladder[approach.reach(ladder) > approach.reach(edge)], edge)
    drift = fitter.function(x)
    if not np.isfinite(drift).all():
        return None
    (limit, error), last = limit_of(drift), float(drift[-1])
    rate = float(unit_map.diffusion(x[-1:])[0] / approach.reach(edge))
    size = abs(limit) + rate
    rounding = 4 * float(np.spacing(abs(approach.end)) / approach.reach(edge))
    is_settled = error < 1e-7 * size and abs(last - limit) <= (1e-9 + rounding) * size
    is_repelled = -approach.outward * last > _SHEER * rate
    return last if is_settled or is_repelled else None


def point_of_no_return(fitter: CellFitter, level: float, direction: int) -> float:
    """Return a z beyond which a path never comes back to `level`, or else an infinity.

    The chance of a return from z is the scale function's tail at z over its tail at the level.
    The tails are summed over 100 decades of states, so a restoring force far out is noticed.
    """
    nowhere = direction * math.inf
    if math.isfinite(fitter.unit_map.end_z[direction > 0]):
        return nowhere
    z, drift = _sample_beyond(fitter, level, direction)
    if len(z) < 3:
        return nowhere
    width = np.abs(np.diff(z))
    log_density = np.append(0, -direction * np.cumsum((drift[1:] + drift[:-1]) * width))
    # Far out, the samples of a periodic drift are as good as random, and so is their sum.
    roughness = np.abs(np.diff(drift, 2)) * width[1:]
    doubt = 4 * np.append([0, 0], np.hypot.accumulate(roughness))
    # The density must surely have died away at z, and not plainly come back beyond it.
    least, most = log_density - doubt, log_density + doubt
    whole = np.logaddexp.reduce(np.minimum(least[1:], least[:-1]) + np.log(width))
    pieces = np.maximum(least[1:], least[:-1]) + np.log(width)
    tail = np.logaddexp.accumulate(pieces[::-1])[::-1]
    is_safe = np.maximum(tail, most[:-1] + np.log(width)) < whole - _NEGLIGIBLE_EXPONENT
    return float(z[is_safe.argmax()]) if is_safe.any() else nowhere


def _sample_beyond(fitter: CellFitter, level: float, direction: int) -> tuple[Floats, Floats]:
    """Return points z, in order from `level` toward an end, and the drift at each."""
    unit_map = fitter.unit_map
    # The irrational ratios within an octave meet a periodic drift in all its phases.
    ways = [
        way.state(np.outer(way.reach(way.ladder()[:count]), 2 ** (np.arange(n) / n)).ravel())
        for way in unit_map.approaches
        for count, n in ((16, 1024), (NEAR_RUNGS, 64))
    ]
    x = np.unique(np.concatenate([fitter.witnesses, *ways]))[::direction]
    z = unit_map.forward(x)
    is_beyond = direction * z > direction * level
    z, drift = z[is_beyond], fitter.function(x[is_beyond])
    z, drift = z[np.isfinite(drift)], drift[np.isfinite(drift)]
    if len(z) and (last := drift_beyond_doubles(fitter, int(direction > 0))):
        onward = z[-1] + direction * np.arange(1, 4 * _NEGLIGIBLE_EXPONENT) / abs(last)
        return np.append(z, onward), np.append(drift, np.full_like(onward, last))
    return z, drift
