"""Decide what a path does at each end."""

import math

import numpy as np

from stochproc.processes.base import Process
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End, choose_behaviour
from stochproc.transforms.tabulation.approach import is_summable, leading
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.sampling import Sampled
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import Zone


def distant_end(process: Process, side: int, unit_map: UnitMap, drift: Sampled) -> End:
    """Classify an end at an infinite z. Only a drift that covers that distance can reach it."""
    approach, obstacle = unit_map.approaches[side], unit_map.obstacles[side]
    ladder = approach.ladder()
    speed = approach.outward * unit_map.unit_drift(drift, ladder)
    count = leading(np.isfinite(speed))
    ladder, speed = ladder[:count], speed[:count]
    octave_times = approach.reach(ladder) / unit_map.diffusion(ladder) / np.abs(speed)
    if obstacle.check != "resolution":
        behaviour, problem = Behaviour.UNSUPPORTED, str(obstacle)
    elif np.all(speed[count // 2 :] > 0) and is_summable(octave_times):
        behaviour, problem = Behaviour.UNSUPPORTED, _swept_away(process, side)
    else:
        behaviour, problem = _choose(process, side, math.inf)
    return End(x=approach.end, z=unit_map.end_z[side], behaviour=behaviour, problem=problem)


def near_end(process: Process, side: int, unit_map: UnitMap, zone: Zone) -> End:
    """Classify an end at a finite z, by the dimension of its zone."""
    x, dimension = unit_map.domain[side], zone.dimension
    if dimension < 2 and (math.isinf(x) or zone.order == -math.inf):
        behaviour, problem = Behaviour.UNSUPPORTED, _swept_away(process, side)
    else:
        behaviour, problem = _choose(process, side, dimension)
    is_wall = dimension == 1 and zone.order > -0.01
    if behaviour is Behaviour.REFLECTING and not (zone.is_bessel_like or is_wall):
        behaviour = Behaviour.UNSUPPORTED
        problem = (
            f"{type(process).__name__} is to reflect at its {_place(process, side)} (dimension "
            f"{dimension:.6g}), which cannot be simulated: at a distance u in unit coordinates, "
            f"the drift differs from a Bessel process's by a term like u**{zone.order:.2f}, where "
            "at most a multiple of u is allowed. A square-root diffusion with a smooth drift can "
            f"reflect, and so can a wall. Make the end absorbing, or {_shield(side)}."
        )
    return End(
        x=x,
        z=unit_map.end_z[side],
        behaviour=behaviour,
        dimension=dimension,
        zone=zone.width,
        regular=zone.regular,
        is_bessel_like=zone.is_bessel_like,
        problem=problem,
    )


def _choose(process: Process, side: int, dimension: float) -> tuple[Behaviour, str]:
    try:
        return choose_behaviour(process, side, dimension)
    except ValueError as error:
        raise Defect("boundaries", str(error)) from None


def _swept_away(process: Process, side: int) -> str:
    name = type(process).__name__
    if math.isinf(process.domain[side]):
        return (
            f"{name} explodes: its drift carries it to its {_place(process, side)}, in a finite "
            "time, and no error bound can hold on the way. Weaken the drift there, or "
            f"{_shield(side)}."
        )
    return (
        f"{name} is driven into its {_place(process, side)}, by a drift that swamps the diffusion "
        "there, so a path would need endlessly many steps to arrive. End the domain a little "
        f"short of that state, with an absorbing boundary, or {_shield(side)}."
    )


def _place(process: Process, side: int) -> str:
    return f"{SIDE_NAMES[side]} end, x = {process.domain[side]:g}"


def _shield(side: int) -> str:
    return f"stop paths before they get there, with first_passage(..., {SIDE_NAMES[side]}=level)"
