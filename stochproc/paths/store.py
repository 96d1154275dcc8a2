"""The stored knots of a batch of paths, and reading them with no loop over the paths."""

import functools
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.block import UnitBlock, ragged
from stochproc.functionals.reading import Spans, read
from stochproc.functionals.run import UnitRun
from stochproc.functionals.tally import Tally
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.leg import Leg
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, Indices

BY_KNOT, BY_STEP = ("times", "knots", "error"), ("radius", "noise", "band")
# A functional reads stored paths in blocks of at most this many steps, or one path at a time.
_BLOCK_STEPS = 2**21


@attrs.frozen(eq=False)
class Shelf:
    """The knots in one leg, end to end. Path ``rows[i]`` has ``count[i]`` steps from ``first[i]``.

    A step is kept at its last knot. A field that is one number for every step is kept as that
    number. Flows are not kept: a block works them out again.
    """

    leg: Leg
    rows: Indices
    first: Indices
    count: Indices
    fields: dict[str, Any]
    noise_radius: float | None

    def taken(self, knots: Any, steps: Any) -> dict[str, Any]:
        """Index the fields that are arrays: those of knots by one index, the rest by another."""
        return {
            name: field[steps if name in BY_STEP else knots] if np.ndim(field) else field
            for name, field in self.fields.items()
        }

    def spans(self) -> Spans:
        """Return the shelf as one long row of steps."""
        fields = self.taken(np.s_[None, :], np.s_[None, 1:])
        return Spans(Steps(**fields), np.zeros_like(self.first), self.first, self.count)

    def only(self, chosen: Any, rows: Indices) -> "Shelf":
        """Return some of the paths, under new numbers. No knot is copied."""
        return attrs.evolve(self, rows=rows, first=self.first[chosen], count=self.count[chosen])

    def __reduce__(self) -> Any:
        knots, lengths = ragged(self.first, self.count + 1)[1], self.count + 1
        first, fields = np.cumsum(lengths) - lengths, self.taken(knots, knots)
        return Shelf, (self.leg, self.rows, first, self.count, fields, self.noise_radius)


class StoredBlock(UnitBlock):
    """A block whose steps are gathered only if they are read in full."""

    def __init__(self, run: UnitRun, shelf: Shelf) -> None:
        super().__init__(run, shelf.leg, attrs.evolve(shelf.spans().steps, count=shelf.count))
        self._shelf = shelf

    @functools.cached_property
    def spans(self) -> Spans:
        return self._shelf.spans()

    @functools.cached_property
    def steps(self) -> Steps:
        shelf, first, count = self._shelf, self._shelf.first, self.count
        if len(first) == 1:
            stop = first[0] + count[0] + 1
            fields = shelf.taken(np.s_[None, first[0] : stop], np.s_[None, first[0] + 1 : stop])
        else:
            knots = first[:, None] + np.minimum(np.arange(count.max() + 1), count[:, None])
            fields = shelf.taken(knots, knots[:, 1:])
        return Steps(**fields, noise_radius=shelf.noise_radius, count=count)


@attrs.frozen(eq=False)
class Store:
    """Some paths, with a shelf for each leg in which any of them took a step."""

    run: UnitRun
    shelves: list[Shelf]

    @property
    def n_bytes(self) -> int:
        fields = (field for shelf in self.shelves for field in shelf.fields.values())
        return sum(getattr(field, "nbytes", 0) for field in fields)

    @property
    def n_steps(self) -> int:
        return sum(int(shelf.count.sum()) for shelf in self.shelves)

    def select(self, rows: Indices) -> "Store":
        """Return some of the paths, in the order given."""
        shelves = []
        for shelf in self.shelves:
            order = np.argsort(shelf.rows)
            found = order[np.minimum(shelf.rows.searchsorted(rows, sorter=order), len(order) - 1)]
            if len(kept := np.flatnonzero(shelf.rows[found] == rows)):
                shelves.append(shelf.only(found[kept], kept))
        return Store(self.run.select(rows), shelves)

    def blocks(self) -> Iterator[tuple[Indices, UnitBlock]]:
        """Yield each path's steps, a leg at a time, with the paths that they are of."""
        for shelf in self.shelves:
            n_rows = max(_BLOCK_STEPS // int(shelf.count.max()), 1)
            for first in range(0, len(shelf.rows), n_rows):
                part = shelf.only(chosen := slice(first, first + n_rows), shelf.rows[chosen])
                yield part.rows, StoredBlock(self.run.select(part.rows), part)

    def measure(self, functional: Any) -> Enclosure:
        """Apply a functional."""
        tally = Tally(functional, self.run)
        for rows, block in self.blocks():
            tally.add(rows, block)
        return tally.enclosure()

    def read(self, t: Floats, interpolate: bool) -> Floats:
        """Return the paths and their two bounds at some times, as ``(3, n_paths, len(t))``."""
        run = self.run
        states = np.empty((3, run.n_paths, len(t)))
        for shelf in self.shelves:
            leg = shelf.leg
            (columns,) = np.nonzero((t > leg.start) & (t <= leg.stop))
            paths, k = np.nonzero(t[columns] < run.last_times[shelf.rows, None])
            is_here, z = read(leg, run.stepper, shelf.spans(), paths, t[columns[k]], interpolate)
            rows = shelf.rows[paths[is_here]]
            states[:, rows, columns[k[is_here]]] = run.enclose(leg, *z, rows)
        fill_rests(run, t, states)
        return states


def fill_rests(run: UnitRun, t: Floats, states: Floats) -> None:
    """Fill in the times that no step holds: the start, and those from the last knot on."""
    states[:, :, t == run.t0] = run.x0[:, None]
    (late,) = np.nonzero(t >= run.last_times.min(initial=np.inf))
    is_over = t[late] >= run.last_times[:, None]
    states[:, :, late] = np.where(is_over, run.final[:, :, None], states[:, :, late])
