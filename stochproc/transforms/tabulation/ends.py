"""Decide what a path does at each end, and whether one that runs off can come back."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from stochproc.processes.base import Defect, Process, name_of
from stochproc.support.arrays import Floats
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End, choose_behaviour, declaration
from stochproc.transforms.tabulation.approach import NEAR_OCTAVES, is_summable, leading
from stochproc.transforms.tabulation.coefficients import Coefficient, undeclared_end
from stochproc.transforms.tabulation.table import CellFitter, drift_beyond_doubles
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import OVERWHELMING_DRIFT, Zone, fit_zone

# A return that is less likely than exp(-45) is beyond the resolution of any random draw. The rest
# is a margin for the quadrature.
_NEGLIGIBLE_EXPONENT = 50.0
# A path counts as having reached an end once the time still to go is this share of the horizon.
_LAST_MOMENT = 1e-3
# Distances from a start, in units of the range of its paths, at which that time is worked out.
_OUTWARD = 2.0 ** (np.arange(-64, 384) / 16)


class Side(NamedTuple):
    """What lies on one side of the starts."""

    end: End
    zone: Zone | None
    obstacle: Defect
    """Why the table stops, if it stops short of the end and of any level."""
    escape_point: float
    """The state beyond which the drift carries a path to the end in next to no time."""
    undeclared: Defect | None
    """The defect of an end that the process's domain does not have."""


def classify(
    process: Process, unit_map: UnitMap, drift: Coefficient, witnesses: Floats
) -> tuple[Side, Side]:
    """Describe the lower and the upper side."""
    lower, upper = (_side(process, side, unit_map, drift, witnesses) for side in (0, 1))
    return lower, upper


def swept_away(process: Process, unit_map: UnitMap, side: int) -> str:
    """Return the message for a path that the drift carries to an end."""
    name, place = name_of(process), _place(unit_map, side)
    if math.isinf(unit_map.domain[side]):
        return (
            f"{name} explodes: its drift carries it to its {place}, in a finite time, and no "
            f"error bound can hold on the way. Weaken the drift there, or {_shield(side)}."
        )
    return (
        f"{name} is driven into its {place}, by a drift that swamps the diffusion "
        "there, so a path would need endlessly many steps to arrive. End the domain a little "
        f"short of that state, with an absorbing boundary, or {_shield(side)}."
    )


def _side(
    process: Process, side: int, unit_map: UnitMap, drift: Coefficient, witnesses: Floats
) -> Side:
    x, tail, obstacle = unit_map.domain[side], unit_map.tails[side], unit_map.obstacles[side]
    end = End(x=x, z=unit_map.end_z[side], behaviour=Behaviour.UNREACHED)
    zone, edge = None, (2 * side - 1) * math.inf
    if unit_map.is_cut(side):
        return Side(end, zone, obstacle, edge, None)
    undeclared = None if x == process.domain[side] else undeclared_end(process, x)
    is_blocked = tail is None and obstacle.check != "resolution"
    if tail is not None:
        try:
            zone = fit_zone(unit_map, drift, tail, witnesses, process.boundaries[side])
        except Defect as defect:
            obstacle, is_blocked = Defect(*defect.args), True
    if is_blocked:
        return Side(_unsupported(end, str(obstacle)), zone, obstacle, edge, undeclared)

    if zone is None:
        is_lost = is_swept(unit_map, drift, side)
    else:
        is_lost = zone.dimension < 2 and (math.isinf(x) or zone.order == -math.inf)
        end = attrs.evolve(
            end,
            dimension=zone.dimension,
            zone=zone.width,
            regular=zone.regular,
            is_bessel_like=zone.is_bessel_like,
        )
    if zone is None or is_lost:
        edge = escape_point(unit_map, drift, side, is_swept=is_lost)
    if is_lost or math.isfinite(edge):
        end = _unsupported(end, swept_away(process, unit_map, side))
    elif undeclared is not None:
        if end.dimension < 2:
            end = attrs.evolve(end, behaviour=Behaviour.UNDECIDED, problem=str(undeclared))
    # Where the map gave out on the way to a finite end, nothing is known against a declared choice.
    elif (
        zone is not None
        or math.isinf(x)
        or unit_map.approaches[side].is_near(unit_map.edges[-side])
    ):
        end = _chosen(process, unit_map, side, end, zone)
    return Side(end, zone, obstacle, edge, undeclared)


def _chosen(process: Process, unit_map: UnitMap, side: int, end: End, zone: Zone | None) -> End:
    """Join what the coefficients allow with what the process asks for."""
    try:
        behaviour, problem = choose_behaviour(process, side, zone.dimension if zone else math.inf)
    except ValueError as error:
        raise Defect("boundaries", str(error)) from None
    may_reflect = behaviour in (Behaviour.REFLECTING, Behaviour.UNDECIDED)
    if may_reflect and zone and not (zone.is_bessel_like or zone.is_wall):
        is_asked = behaviour is Behaviour.REFLECTING
        problem = (
            f"{name_of(process)} {'is to reflect at' if is_asked else 'reaches'} its "
            f"{_place(unit_map, side)} (dimension {zone.dimension:.6g}), where reflection cannot "
            "be simulated: at a distance u in unit coordinates, the drift differs from a Bessel "
            f"process's by a term like u**{zone.order:.2f}, where at most a multiple of u is "
            f"allowed. Make the end absorbing, with {declaration(process, side, 'absorbing')}; or "
            "end the domain a little short of that state, where a reflecting end is a plain wall; "
            f"or {_shield(side)}."
        )
        behaviour = Behaviour.UNSUPPORTED if is_asked else behaviour
    return attrs.evolve(end, behaviour=behaviour, problem=problem)


def _unsupported(end: End, problem: str) -> End:
    return attrs.evolve(end, behaviour=Behaviour.UNSUPPORTED, problem=problem)


def _place(unit_map: UnitMap, side: int) -> str:
    return f"{SIDE_NAMES[side]} end, x = {unit_map.domain[side]:g}"


def _shield(side: int) -> str:
    return f"stop paths before they get there, with first_passage(..., {SIDE_NAMES[side]}=level)"


def is_swept(unit_map: UnitMap, drift: Coefficient, side: int) -> bool:
    """Whether the drift covers the infinite distance in z to an end, in a finite time."""
    approach = unit_map.approaches[side]
    octaves = approach.octaves()
    speed = approach.outward * unit_map.unit_drift(drift, octaves)
    count = leading(np.isfinite(speed))
    octaves, speed = octaves[:count], speed[:count]
    octave_times = approach.reach(octaves) / unit_map.diffusion(octaves) / np.abs(speed)
    return bool(np.all(speed[count // 2 :] > 0)) and is_summable(octave_times)


def escape_point(unit_map: UnitMap, drift: Coefficient, side: int, *, is_swept: bool) -> float:
    """Return the state from which a path surely gets to an end at once, or else an infinity.

    No path could be followed all the way, so this is where it is said to explode. A drift that
    grows until it overflows counts too, even if the end `is_swept` by no test octave by octave.
    """
    approach, sampling = unit_map.approaches[side], unit_map.sampling
    outward, nowhere = approach.outward, approach.outward * math.inf
    if not sampling.ranges:
        return nowhere
    start, length = sampling.ranges[-side]
    x = np.union1d(start + outward * length * _OUTWARD, approach.octaves()[:NEAR_OCTAVES])[
        ::outward
    ]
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
    is_lost = to_go < _LAST_MOMENT * min(sampling.horizon, sampling.spread**2)
    is_lost &= slower**2 * to_go > _NEGLIGIBLE_EXPONENT
    return float(x[is_lost.argmax()]) if is_lost.any() else nowhere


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
    breakpoints = fitter.unit_map.breakpoints
    odds = np.append(0, np.cumsum(np.log(1 / breakpoints.upward_share - 1)))
    log_density += odds[fitter.unit_map.forward(breakpoints.x).searchsorted(z)]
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
        way.state(np.outer(way.reach(way.octaves()[:count]), 2 ** (np.arange(n) / n)).ravel())
        for way in unit_map.approaches
        for count, n in ((16, 1024), (NEAR_OCTAVES, 64))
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
