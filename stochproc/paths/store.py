"""The stored knots of a batch of paths, and reading them with no loop over the paths."""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from stochproc.functionals.applying import apply
from stochproc.functionals.base import Functional
from stochproc.functionals.block import Block
from stochproc.functionals.reading import Spans, read
from stochproc.functionals.run import Run, fill_rests, select_paths
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.course import Course
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats, Indices, Rows, ragged

BY_KNOT, BY_STEP = ("times", "knots", "error"), ("radius", "noise", "band", "kind")
# A functional reads stored paths in blocks of at most this many steps, or one path at a time.
_BLOCK_STEPS = 2**21

Fields = dict[str, np.ndarray | float | None]
"""Fields of `Steps` by name."""
_Places = Indices | tuple[None, slice]


@attrs.frozen(eq=False)
class CourseKnots:
    """The knots in one course, end to end.

    Path ``rows[i]`` has ``count[i]`` steps from ``first[i]``. A step is kept at its last knot. A
    field that is one number for every step is kept as that number. Flows are not kept: a block
    works them out again.
    """

    course: Course
    rows: Indices
    first: Indices
    count: Indices
    fields: Fields
    noise_radius: float | None

    def _taken(self, knots: _Places, steps: _Places) -> Fields:
        """Index the fields that are arrays: those of knots by one index, the rest by another."""
        return {
            name: field[steps if name in BY_STEP else knots]
            if isinstance(field, np.ndarray)
            else field
            for name, field in self.fields.items()
        }

    def _steps(self, knots: _Places, steps: _Places, count: Indices | None = None) -> Steps:
        return Steps(**self._taken(knots, steps), noise_radius=self.noise_radius, count=count)  # type: ignore[arg-type]

    def spans(self) -> Spans:
        """Return the knots as one long row of steps."""
        steps = self._steps(np.s_[None, :], np.s_[None, 1:])
        return Spans(steps, self.rows, np.zeros_like(self.first), self.first, self.count)

    def steps(self) -> Steps:
        """Return them with a row for each path."""
        first, count = self.first, self.count
        if len(first) == 1:
            stop = first[0] + count[0] + 1
            return self._steps(
                np.s_[None, first[0] : stop], np.s_[None, first[0] + 1 : stop], count
            )
        knots = first[:, None] + np.minimum(np.arange(count.max() + 1), count[:, None])
        return self._steps(knots, knots[:, 1:], count)

    def only(self, chosen: Rows, rows: Indices) -> "CourseKnots":
        """Return some of the paths, under new numbers. No knot is copied."""
        return attrs.evolve(self, rows=rows, first=self.first[chosen], count=self.count[chosen])

    def __reduce__(self) -> tuple[Callable[..., "CourseKnots"], tuple[object, ...]]:
        knots, lengths = ragged(self.first, self.count + 1)[1], self.count + 1
        first, fields = np.cumsum(lengths) - lengths, self._taken(knots, knots)
        return CourseKnots, (self.course, self.rows, first, self.count, fields, self.noise_radius)


@attrs.frozen(eq=False)
class Store:
    """Some paths, with their knots in each course in which any of them took a step."""

    run: Run
    courses: list[CourseKnots]

    @property
    def n_bytes(self) -> int:
        fields = (field for knots in self.courses for field in knots.fields.values())
        return sum(getattr(field, "nbytes", 0) for field in fields)

    @property
    def n_steps(self) -> int:
        return sum(int(knots.count.sum()) for knots in self.courses)

    def select(self, rows: Indices) -> "Store":
        """Return some of the paths, in the order given."""
        courses = []
        for knots in self.courses:
            found = np.minimum(knots.rows.searchsorted(rows), len(knots.rows) - 1)
            if len(kept := np.flatnonzero(knots.rows[found] == rows)):
                courses.append(knots.only(found[kept], kept))
        return Store(select_paths(self.run, rows), courses)

    def blocks(self) -> Iterator[Block]:
        """Yield the paths' steps, a course at a time."""
        for knots in self.courses:
            n_rows = max(_BLOCK_STEPS // int(knots.count.max()), 1)
            for first in range(0, len(knots.rows), n_rows):
                part = knots.only(chosen := slice(first, first + n_rows), knots.rows[chosen])
                yield Block(self.run, part.rows, knots.course, part.steps())

    def measure(self, functional: Functional) -> Enclosure:
        """Apply a functional."""
        return apply([functional], self.run, self.blocks())[0]

    def read(self, t: Floats, interpolate: bool) -> Floats:
        """Return the paths and their two bounds at some times, as ``(3, n_paths, len(t))``."""
        run = self.run
        states = np.empty((3, run.n_paths, len(t)))
        for knots in self.courses:
            course = knots.course
            (columns,) = np.nonzero((t > course.start) & (t <= course.stop))
            paths, k = np.nonzero(t[columns] < run.last_times[knots.rows, None])
            is_here, found = read(run, course, knots.spans(), paths, t[columns[k]], interpolate)
            states[:, knots.rows[paths[is_here]], columns[k[is_here]]] = found
        fill_rests(run, t, states)
        return states
