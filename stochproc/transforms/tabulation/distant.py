"""Paths that run off toward an end at an infinite z."""

import math

import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.approach import NEAR_RUNGS, is_summable, leading, limit_of
from stochproc.transforms.tabulation.plain import OVERWHELMING_DRIFT, CellFitter
from stochproc.transforms.tabulation.sampling import Sampled
from stochproc.transforms.tabulation.unit_map import UnitMap

# A return that is less likely than exp(-45) is beyond the resolution of any random draw. The rest
# is a margin for the quadrature.
_NEGLIGIBLE_EXPONENT = 50.0
# Against a drift this strong, in units of an octave's length, no path crosses the octave.
_SHEER = 1e6
# Two ratios of a diffusion to the distance from an end that differ by less are one.
_SAME_RATE = 1e-9
# A path counts as having reached an end once the time still to go is this share of the horizon.
_LAST_MOMENT = 1e-3
# Distances from a start, in units of the range of its paths, at which that time is worked out.
_OUTWARD = 2.0 ** (np.arange(-64, 384) / 16)


def is_swept(unit_map: UnitMap, drift: Sampled, side: int) -> bool:
    """Whether the drift covers the infinite distance in z to an end, in a finite time."""
    approach = unit_map.approaches[side]
    ladder = approach.ladder()
    speed = approach.outward * unit_map.unit_drift(drift, ladder)
    count = leading(np.isfinite(speed))
    ladder, speed = ladder[:count], speed[:count]
    octave_times = approach.reach(ladder) / unit_map.diffusion(ladder) / np.abs(speed)
    return bool(np.all(speed[count // 2 :] > 0)) and is_summable(octave_times)


def brink(unit_map: UnitMap, drift: Sampled, side: int, *, is_swept: bool) -> float:
    """Return the state from which a path surely gets to an end at once, or else an infinity.

    No path could be followed all the way, so this is where it is said to explode. A drift that
    grows until it overflows counts too, even if the end `is_swept` by no test along the ladder.
    """
    approach, site = unit_map.approaches[side], unit_map.site
    outward, nowhere = approach.outward, approach.outward * math.inf
    if not site.homes:
        return nowhere
    start, length = site.homes[-side]
    x = np.union1d(start + outward * length * _OUTWARD, approach.ladder()[:NEAR_RUNGS])[::outward]
    x = x[outward * x > outward * start]
    speed = outward * unit_map.unit_drift(drift, x)
    count = leading(np.abs(speed) < OVERWHELMING_DRIFT)
    is_overwhelmed = count < len(x) and speed[count] >= OVERWHELMING_DRIFT
    if count < 2 or not (is_swept or is_overwhelmed):
        return nowhere
    x, speed = x[:count], speed[:count]
    slower = np.minimum(speed[1:], speed[:-1])
    times = np.where(slower > 0, np.abs(np.diff(unit_map.forward(x))) / slower, np.inf)
    if not (is_swept or times[-1] < _LAST_MOMENT * times[np.isfinite(times)].sum() / count):
        return nowhere
    to_go = np.cumsum(times[::-1])[::-1]
    is_lost = to_go < _LAST_MOMENT * min(site.horizon, site.spread**2)
    is_lost &= slower**2 * to_go > _NEGLIGIBLE_EXPONENT
    return float(x[is_lost.argmax()]) if is_lost.any() else nowhere


def drift_beyond_doubles(fitter: CellFitter, side: int) -> float | None:
    """Return the drift of Z at states that are all but equal to a finite end, if it is known.

    With a diffusion such as ``x * (1 - x)``, a path soon comes nearer to 1 than doubles can tell,
    and may come back. The drift of Z has settled to a constant by then, so Z can go on. Where
    the drift repels steeply instead, no path gets there, but a step's bounds may look that far.
    """
    unit_map, edge = fitter.unit_map, fitter.root_edges[-side]
    approach = unit_map.approaches[side]
    if (
        math.isinf(approach.end)
        or unit_map.tails[side]
        or unit_map.obstacles[side].check != "resolution"
    ):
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


def place_beyond_doubles(fitter: CellFitter, side: int, x: float) -> float | None:
    """Return the z of such a state, if the diffusion is in proportion to its distance there."""
    unit_map, last = fitter.unit_map, fitter.root_edges[[-side, 1 - 3 * side]]
    approach = unit_map.approaches[side]
    rates = unit_map.diffusion(last) / approach.reach(last)
    if not abs(rates[1] / rates[0] - 1) < _SAME_RATE:
        return None
    further = np.log(approach.reach(last[0])) - np.log(abs(x - approach.end))
    return float(unit_map.forward(last)[0] + approach.outward * further / rates[0])


def point_of_no_return(fitter: CellFitter, level: float, direction: int) -> float:
    """Return a z beyond which a path never comes back to `level`, or else an infinity.

    The chance of a return from z is the scale function's tail at z over its tail at the level.
    The tails are summed over 100 decades of states, so a restoring force far out is noticed.
    """
    nowhere = direction * math.inf
    if math.isfinite(fitter.unit_map.end_z[direction > 0]) or fitter.unit_map.is_cut(
        int(direction > 0)
    ):
        return nowhere
    z, drift = _sample_beyond(fitter, level, direction)
    if len(z) < 3:
        return nowhere
    width = np.abs(np.diff(z))
    log_density = np.append(0, -direction * np.cumsum((drift[1:] + drift[:-1]) * width))
    # The scale function's slope in z also changes where the diffusion jumps.
    seams = fitter.unit_map.seams
    odds = np.append(0, np.cumsum(np.log(1 / seams.upward_share - 1)))
    log_density += odds[fitter.unit_map.forward(seams.x).searchsorted(z)]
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
