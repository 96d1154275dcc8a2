"""How far paths go, so that the forward equation is solved only where it matters."""

import math
from typing import NamedTuple

import numpy as np

from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats
from stochproc.transforms.ends import Behaviour

# Each is minus the log of a chance.
_ONE_WAY = 70.0
"""Of getting to the cut. It leaves the digits of a density that is ten deviations out."""
_ROUND_TRIP = 24.0
"""Of getting there, for a path that comes back."""
_DEFECT = 20.0
"""Of getting to a defect of the process, if that is to be no reason for refusing it."""
_ENERGIES = np.append(0.0, 4.0 ** np.arange(-2, 6))[:, None]
_SHARES = np.arange(1, 17) / 16


class Budget(NamedTuple):
    """Which paths may be left out."""

    share: float
    """This period's part of the run's variance."""
    width: float
    """A factor for every exponent."""
    returns: bool
    """Whether those that never come back are of no account."""


def reach(unit: UnitProcess, u: Floats, z: float, side: int, level: float, budget: Budget) -> float:
    """Return how far paths from `z` go on one side, between the first and the last of some times.

    The chance of a passage is bounded as by Freidlin and Wentzell.
    """
    end, way, duration = unit.ends[side], 2 * side - 1, u[-1] - u[0]
    limit = end.z if math.isinf(level) else level
    if math.isinf(limit) and end.behaviour is Behaviour.UNSUPPORTED:
        raise ValueError(end.problem)
    share, width, returns = budget
    origin, stride = z, min(math.sqrt(duration), 1.0)
    energies, actions = _ENERGIES * width / duration, np.zeros_like(_ENERGIES)
    lift, cost = None, 0.0
    while (room := way * (limit - z)) > 0:
        is_near = room < stride * (1 if math.isfinite(level) else 1e-3)
        # Halving the way to an end finds the cut in a drift that grows without bound there.
        move = room if is_near else min(stride, room if math.isfinite(level) else room / 2)
        points = z + way * move * (_SHARES - 1 / 32)
        outward = (way * unit.drift(u, points[None])).max(axis=0)
        speeds = np.sqrt(outward**2 + 2 * energies)
        actions = actions[:, -1:] + np.cumsum(speeds - outward, axis=1) * move / len(points)
        costs = (actions - energies * duration).max(axis=0)
        is_far = costs > _ONE_WAY * width * share
        if returns:
            lift = np.max(unit.drift(u, points[None, :1]) ** 2) / 2 if lift is None else lift
            is_far |= 2 * (points - origin) ** 2 / duration - lift * duration > _ROUND_TRIP * width
        is_sound = np.isfinite(outward)
        for i in np.flatnonzero(is_far | ~is_sound)[:1]:
            if is_sound[i]:
                return float(points[i])
            if (costs[i - 1] if i else cost) > _DEFECT:
                return float(points[i - 1] if i else z - way * move / 32)
            unit.require(min(origin, points[i]), max(origin, points[i]))
            raise ValueError(
                f"The drift of {unit.chart.name} overflows where paths go; rescale it."
            )
        if is_near or move == room:
            break
        z, cost = z + way * move, costs[-1]
        stride = 2 * stride if move == stride else stride
    if math.isinf(level) and end.problem:
        if cost <= _DEFECT or z == origin:
            raise ValueError(end.problem)
        return z
    return limit
