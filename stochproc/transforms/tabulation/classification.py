"""Decide what a path does at each end."""

import math
from typing import NamedTuple

import attrs

from stochproc.processes.base import Process, name_of
from stochproc.support.arrays import Floats
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End, choose_behaviour
from stochproc.transforms.tabulation.defects import undeclared_end
from stochproc.transforms.tabulation.distant import brink, is_swept
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.sampling import Sampled
from stochproc.transforms.tabulation.unit_map import UnitMap
from stochproc.transforms.tabulation.zones import Zone, fit_zone


class Side(NamedTuple):
    """What lies on one side of the starts."""

    end: End
    zone: Zone | None
    obstacle: Defect
    """Why the table stops, if it stops short of the end and of any level."""
    brink: float
    """The state beyond which the drift carries a path to the end in next to no time."""
    undeclared: Defect | None
    """The defect of an end that the process's domain does not have."""


def classify(
    process: Process, unit_map: UnitMap, drift: Sampled, witnesses: Floats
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
    process: Process, side: int, unit_map: UnitMap, drift: Sampled, witnesses: Floats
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
        edge = brink(unit_map, drift, side, is_swept=is_lost)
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
    if behaviour is Behaviour.REFLECTING and zone and not (zone.is_bessel_like or zone.is_wall):
        return _unsupported(
            end,
            f"{name_of(process)} is to reflect at its {_place(unit_map, side)} (dimension "
            f"{zone.dimension:.6g}), which cannot be simulated: at a distance u in unit "
            "coordinates, the drift differs from a Bessel process's by a term like "
            f"u**{zone.order:.2f}, where at most a multiple of u is allowed. A square-root "
            "diffusion with a smooth drift can reflect, and so can a wall. Make the end absorbing, "
            f"or {_shield(side)}.",
        )
    return attrs.evolve(end, behaviour=behaviour, problem=problem)


def _unsupported(end: End, problem: str) -> End:
    return attrs.evolve(end, behaviour=Behaviour.UNSUPPORTED, problem=problem)


def _place(unit_map: UnitMap, side: int) -> str:
    return f"{SIDE_NAMES[side]} end, x = {unit_map.domain[side]:g}"


def _shield(side: int) -> str:
    return f"stop paths before they get there, with first_passage(..., {SIDE_NAMES[side]}=level)"
