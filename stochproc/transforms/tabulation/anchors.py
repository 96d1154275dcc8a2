"""Choose the state from which the map is laid.

The domain's own anchor is preferred, since the map is then the same whatever the starts. Another
is taken if a defect, or a stretch that costs digits, lies between it and the starts.
"""

import contextlib
import math

import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.approach import anchor_of, leading
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.sampling import Sampled, is_usable
from stochproc.transforms.tabulation.site import Site
from stochproc.transforms.tabulation.unit_map import FARTHEST_ORIGIN, UnitMap

# An anchor that is chosen for some starts is within this many ranges of their paths, in z.
_NEAR = 64
# A start on an end stands in for a state at least this far inside, relative to its size.
_CLEARANCE = 2.0**-24
_WAY = np.linspace(0.0, 1.0, 33)


def usual_anchor(site: Site) -> float:
    """Return the anchor that depends on no start."""
    return min(max(anchor_of(site.domain), site.window[0]), site.window[1])


def lay_map(diffusion: Sampled, site: Site, witnesses: Floats, starts: Floats) -> UnitMap:
    """Return a map that holds the starts if any does, or raise the defect at the first start."""
    usual = usual_anchor(site)
    if not len(starts):
        if is_usable(diffusion(usual)) or not len(sound := _sound_stretch(diffusion, witnesses)):
            return UnitMap(diffusion, site, witnesses, usual)
        return UnitMap(diffusion, site, witnesses, float(sound[len(sound) // 2]))
    length = min(length for _, length in site.homes) if site.homes else 1.0
    start = float(starts[len(starts) // 2])
    inward = min(max(length, _CLEARANCE * abs(start)), site.bounds[1] - site.bounds[0]) / 4
    start += inward * ((start == site.domain[0]) - (start == site.domain[1]))
    if math.isfinite(_distances(diffusion, np.array([usual]), start)[0]):
        with contextlib.suppress(Defect):
            if serves(unit_map := UnitMap(diffusion, site, witnesses, usual), starts):
                return unit_map
    with contextlib.suppress(Defect):
        anchor = _round_anchor(diffusion, site, start, length)
        if serves(unit_map := UnitMap(diffusion, site, witnesses, anchor, length), starts):
            return unit_map
    return UnitMap(diffusion, site, witnesses, start, length)


def serves(unit_map: UnitMap, starts: Floats) -> bool:
    """Whether the map holds the starts, and about as well as one that was laid from them."""
    is_end = starts[:, None] == unit_map.domain
    for side, approach in enumerate(unit_map.approaches):
        is_reached = unit_map.tails[side] or approach.is_near(unit_map.edges[-side])
        if is_end[:, side].any() and not is_reached:
            return False
    x = starts[~is_end.any(axis=1)]
    z, z_anchor = unit_map.forward(x), unit_map.forward(np.array([unit_map.anchor]))
    own_length = np.maximum(np.abs(x) / unit_map.diffusion(x), unit_map.site.spread)
    is_served = np.abs(z) <= 2 * FARTHEST_ORIGIN * own_length
    for side, edge in enumerate(unit_map.forward(unit_map.edges[[0, -1]])):
        # Octaves widen away from the anchor, until one holds too much. A new anchor gets further.
        if unit_map.obstacles[side].check in ("resolution", "interfaces") and not (
            unit_map.tails[side] or unit_map.is_cut(side)
        ):
            is_served &= np.abs(edge - z) >= np.abs(z - z_anchor) / 2
    return bool(is_served.all())


def _round_anchor(diffusion: Sampled, site: Site, start: float, length: float) -> float:
    """Return the roundest state, in binary, near a start. Starts near that one get it too."""
    grains = length * 2.0 ** np.arange(2 * math.log2(_NEAR), -8, -1)
    candidates = (grains[:, None] * (np.floor(start / grains)[:, None] + [0, 1])).ravel()
    candidates = candidates[(site.domain[0] < candidates) & (candidates < site.domain[1])]
    is_near = _distances(diffusion, candidates, start) <= _NEAR * site.spread
    return float(candidates[is_near.argmax()]) if is_near.any() else start


def _distances(diffusion: Sampled, anchors: Floats, start: float) -> Floats:
    """Return roughly how far each anchor is from `start` in z, or NaN if the way is blocked."""
    values = diffusion(np.outer(anchors, 1 - _WAY) + start * _WAY)
    slowness = np.where(is_usable(values), 1 / values, np.nan)
    return np.asarray(np.abs(start - anchors) * np.median(slowness, axis=1))


def _sound_stretch(diffusion: Sampled, witnesses: Floats) -> Floats:
    """Return the last unbroken run of witnesses at which the diffusion is usable."""
    x = witnesses[::-16]
    is_sound = is_usable(diffusion(x))
    first = leading(~is_sound)
    return x[first : first + leading(is_sound[first:])]
