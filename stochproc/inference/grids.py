"""Choose the elements and the time steps on which the forward equation is solved."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import legendre

from stochproc.inference.mesh import Boundary, Mesh
from stochproc.inference.unit_process import UnitProcess
from stochproc.support.arrays import Floats

_NODES = (1 + legendre.leggauss(10)[0]) / 2
_TO_TAIL = np.linalg.inv(legendre.legvander(2 * _NODES - 1, 9))[-2:].T
_GROWTH = 0.5
"""Away from where it must be fine, an element may be wider by this share of its distance."""
_CELLS_IN_ELEMENT, _MOST_ELEMENTS = 16, 1500
_FINEST = 2e-6  # Narrower elements, against the scale of the density, would lose its digits.
_SLIVER = 1e-9  # A level that comes to a breakpoint, or to the other level, leaves this share.
_EMPTY = 50.0  # Levels that close in have by then left exp(-50) of the paths.


class TooFine(Exception):
    """The solution would take too long, or too much memory."""


class Resolution(NamedTuple):
    """How finely the equation is solved. Each field grows with refinement, but `span`."""

    degree: int
    span: float
    """By how much the log of the density may change across an element."""
    n_steps: int
    """In each doubling of time."""
    effort: float = 1.0
    """A factor for what else is refined, so that two solutions share no error."""

    def refinements(self) -> Iterator["Resolution"]:
        """Yield this and ever finer resolutions, as far as any is worth trying."""
        yield self
        # A failure to settle mostly comes of a strong drift, which needs short steps.
        for k in range(1, 9):
            n_steps = math.ceil(0.7 * self.n_steps) * 2**k
            yield Resolution(self.degree + 1 + k, self.span, n_steps, 1.3**k)


@attrs.frozen(kw_only=True, eq=False)
class Segment:
    """A stretch of unit time in which no level passes a breakpoint."""

    unit: UnitProcess
    start: float
    stop: float
    places: Floats
    """The lower boundary, the breakpoints and the upper boundary, with NaN for one that moves."""
    boundaries: tuple[Boundary, Boundary]

    def anchors(self, u: Floats) -> Floats:
        """Return a row of those places for each unit time."""
        z = np.tile(self.places, (len(u), 1))
        if any(self.unit.moves):
            z[:, [0, -1]] = np.where(self.unit.moves, self.unit.levels(u), z[:, [0, -1]])
            least = _SLIVER * np.abs(z).max(axis=1, initial=math.sqrt(self.stop - self.start))
            if self.unit.moves[0]:
                z[:, 0] = np.minimum(z[:, 0], z[:, 1] - least)
            if self.unit.moves[1]:
                z[:, -1] = np.maximum(z[:, -1], z[:, -2] + least)
        return z


def segments(
    unit: UnitProcess, u: Floats, limits: Floats, boundaries: tuple[Boundary, Boundary]
) -> Iterator[Segment]:
    """Cut a period, of which `u` are close times, where a level passes a breakpoint."""
    from scipy.optimize import brentq  # It takes longer to import than the whole package.

    def outer(times: Floats) -> Floats:
        return np.where(unit.moves, unit.levels(times), limits)

    z = outer(u)
    unit.require(z.min(), z.max())
    points = _thinned(
        unit, unit.breakpoints(z.min(), z.max()), _FINEST * min(np.ptp(z), math.sqrt(u[-1] - u[0]))
    )
    gap: Callable[..., float] = lambda t, side, point: outer(np.array([t]))[0, side] - point  # noqa: E731
    crossings = [
        brentq(gap, u[i], u[i + 1], (side, points[k]), xtol=1e-14 * u[-1])
        for i, side, k in np.argwhere(np.diff(z[:, :, None] > points, axis=0))
    ]
    cuts = np.unique([u[0], *crossings])
    cuts = np.append(cuts[np.diff(cuts, append=u[-1]) > _SLIVER * (u[-1] - u[0])], u[-1])
    cuts[0] = u[0]
    for start, stop in itertools.pairwise(cuts):
        low, high = outer(np.array([start + 0.382 * (stop - start)]))[0]
        margin = _SLIVER * min(high - low, math.sqrt(stop - start))
        inner = points[(low + margin < points) & (points < high - margin)]
        low, high = np.where(unit.moves, np.nan, limits)
        places = np.array([low, *inner, high])
        yield Segment(unit=unit, start=start, stop=stop, places=places, boundaries=boundaries)


def _thinned(unit: UnitProcess, points: Floats, least: float) -> Floats:
    """Leave out the breakpoints that crowd at a cusp. One at which the density jumps stays."""
    jumps = unit.density_jumps(points) != 1
    kept = points[jumps]
    for point in points[~jumps]:
        if np.abs(kept - point).min(initial=np.inf) > least:
            kept = np.append(kept, point)
    return np.sort(kept)


class Demands(NamedTuple):
    """Where a mesh must be fine, at the start of its segment."""

    low: Floats
    high: Floats
    slope: Floats
    """Between each `low` and `high`, that of the log of the density."""
    layer: float
    """The width of what forms beside a boundary or a breakpoint, after a sudden change."""
    outermost: Floats
    """The greatest widths of the two outer elements."""
    nearest: Floats
    """The least distances from the two boundaries at which the density is asked for."""


def choose_mesh(segment: Segment, demands: Demands, resolution: Resolution) -> Mesh:
    """Halve elements until each resolves the drift, and the density that is expected there."""
    unit, span, effort = segment.unit, resolution.span, resolution.effort
    length = segment.stop - segment.start
    u = segment.start + length * np.linspace(0, 1, 1 if unit.is_steady else 7)
    anchors = segment.anchors(u)
    speeds = np.zeros_like(anchors) if unit.is_steady else np.gradient(anchors, u, axis=0)
    extent = np.ptp(anchors, axis=1, keepdims=True)
    cells = unit.cells(anchors.min(), anchors.max())
    scale = min(math.sqrt(length), extent.max())
    # Where the powers at an end miss something, its element shrinks until that has no weight.
    least = np.minimum(1e-4 * scale, demands.nearest / 1e3) / effort**6
    least = np.maximum(least, 1e-12 * np.abs(anchors[0, [0, -1]]))
    has_layer = np.ones(anchors.shape[1], dtype=bool)
    has_layer[[0, -1]] = [b.absorbs or z == e.z for b, z, e in _sides(segment)]

    blend = np.eye(anchors.shape[1])
    is_coarse = np.full(len(blend) - 1, len(blend) == 2)
    while True:
        halves = (blend[:, :-1] + blend[:, 1:])[:, is_coarse] / 2
        blend = np.insert(blend, np.flatnonzero(is_coarse) + 1, halves, axis=1)
        if blend.shape[1] > _MOST_ELEMENTS:
            raise TooFine
        edges = anchors @ blend
        left, right, widths = edges[:, :-1], edges[:, 1:], np.diff(edges)
        drifts = unit.drift(u, left[..., None] + widths[..., None] * _NODES)
        drifts[:, 0] -= segment.boundaries[0].pole / (widths[:, :1] * _NODES)
        drifts[:, -1] += segment.boundaries[1].pole / (widths[:, -1:] * (1 - _NODES))
        is_coarse = (np.abs(drifts @ _TO_TAIL).sum(axis=2) * widths > 2e-6 / effort**6).any(axis=0)
        is_coarse |= (cells.searchsorted(right) - cells.searchsorted(left) > _CELLS_IN_ELEMENT).any(
            0
        )

        # Against a boundary or in a well, the log of the density has twice the drift for a slope.
        # In the open it has not, so there a strong drift may take only so many elements.
        push = np.abs(drifts - (speeds @ blend)[:, :-1, None]).max(axis=2)
        layer = np.minimum(span / (2 * push), np.inf)
        walls = anchors[:, has_layer, None]
        gap = np.maximum(left[:, None] - walls, walls - right[:, None]).min(axis=1, initial=np.inf)
        sizes = np.minimum(layer, span / 4 * demands.layer) + _GROWTH * np.maximum(gap, 0)
        sizes = np.minimum(sizes, np.maximum(layer, extent / (32 * effort)))
        is_coarse |= (widths > sizes).any(axis=0)

        gap = np.maximum(left[0, :, None] - demands.high, demands.low - right[0, :, None])
        is_coarse |= widths[0] > (span / demands.slope + _GROWTH * np.maximum(gap, 0)).min(axis=1)
        is_coarse[[0, -1]] &= widths[:, [0, -1]].max(axis=0) > least
        is_coarse[[0, -1]] |= widths[0, [0, -1]] > demands.outermost
        room = np.minimum(left - anchors[:, :1], anchors[:, -1:] - right).clip(
            max=min(scale, demands.layer)
        )
        is_coarse &= (widths > np.maximum(5 * _FINEST * room, 1e-13 * np.abs(right))).any(axis=0)
        if not is_coarse.any():
            break
    jumps = np.append(1.0, unit.density_jumps(segment.places[1:-1]))
    factors = np.cumprod(jumps)[(blend[:, :-1] > 0).argmax(axis=0)]
    return Mesh(
        anchors=segment.anchors,
        blend=blend,
        boundaries=segment.boundaries,
        factors=factors,
        degree=resolution.degree,
    )


def _sides(segment: Segment) -> Iterator[tuple]:
    return zip(segment.boundaries, segment.places[[0, -1]], segment.unit.ends, strict=True)


def choose_steps(segment: Segment, soonest: float, resolution: Resolution) -> tuple[Floats, int]:
    """Return the times since the segment's start at which steps end, and the first that counts.

    Steps double in length as time does, from the `soonest` that is asked for.
    """
    length, n, curves = segment.stop - segment.start, resolution.n_steps, segment.unit.period.curves
    n_doublings = max(math.ceil(math.log2(length / soonest) - 1e-12), 0)
    times = np.append(0.0, length * 2.0 ** np.arange(-n_doublings, 1))
    counts = n * np.arange(len(times), dtype=float)
    first = times[1]
    if curves is not None:
        fine = np.concatenate(
            [times, np.linspace(0, length, 129), length * (1 - 0.8 ** np.arange(60))]
        )
        fine = np.unique(np.clip(np.append(fine, curves.edges - segment.start), 0, length))
        rates = [np.diff(np.interp(fine, times, counts))]
        pieces = np.interp(segment.start + fine, curves.edges, np.arange(len(curves.edges)))
        rates.append(n / 6 * np.diff(pieces))
        if any(segment.unit.moves):
            width = np.ptp(segment.anchors(segment.start + fine), axis=1)
            decay = np.pi**2 / 2 * np.diff(fine) / (width[1:] * width[:-1])
            is_alive = np.cumsum(decay) - decay < _EMPTY * resolution.effort
            rates.append(n * is_alive * np.abs(np.diff(np.log(width))))
            rates.append(n / 20 * is_alive * np.minimum(decay, _EMPTY))
        times, counts = fine, np.append(0.0, np.cumsum(np.linalg.norm(rates, axis=0)))
    steps = np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1)[1:], counts, times)
    return steps, int(steps.searchsorted(first * (1 + 1e-12)) - 1)
