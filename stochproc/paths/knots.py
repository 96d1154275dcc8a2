"""Recording the knots of paths that differ in length, end to end in flat arrays."""

from typing import Any

import numpy as np

from stochproc.compiled.jit import kernel
from stochproc.functionals.run import Run, check_finite
from stochproc.paths.store import BY_KNOT, BY_STEP, CourseKnots
from stochproc.steppers.course import Course
from stochproc.steppers.steps import Steps, in_full
from stochproc.support.arrays import Indices, Mask
from stochproc.transforms.kernels import TABLE


class KnotRecorder:
    """Copies the blocks of one course into a log, and at the end joins each path's pieces."""

    def __init__(self, run: Run, course: Course, expected_steps: float) -> None:
        self._run, self.course, self._size = run, course, 0
        # Room that goes unused is never touched, so it costs no memory.
        self._capacity = int(run.n_paths * (1.5 * expected_steps + 8))
        self._log: dict[str, Any] = {}
        self._pieces: list[tuple[Indices, Indices]] = []
        self._is_new = np.ones(run.n_paths, bool)
        self._noise_radius: float | None = None

    @property
    def n_bytes(self) -> int:
        """The bytes recorded so far."""
        return self._size * sum(getattr(field, "itemsize", 0) for field in self._log.values())

    def add(self, rows: Indices, steps: Steps) -> None:
        """Record a block of the paths in `rows`."""
        is_first, self._is_new[rows] = self._is_new[rows], False
        lengths = np.asarray(steps.count) + is_first
        size = self._size + int(lengths.sum())
        if size > self._capacity:
            self._capacity = max(size, self._capacity * 3 // 2)
        self._noise_radius = steps.noise_radius
        for name in BY_KNOT + BY_STEP:
            field = getattr(steps, name)
            if name in ("band", "kind") and not np.count_nonzero(field):
                field = 0  # Most runs have steps of one kind.
            if not isinstance(field, np.ndarray):
                kept = self._log.setdefault(name, field)
                if not isinstance(kept, np.ndarray) and kept == field:
                    continue
                field = in_full(steps, name)
            log = self._room_for(name, field.dtype)
            _append(field, name in BY_STEP, is_first, lengths, log[self._size : size])
        self._pieces.append((rows, lengths))
        self._size = size

    def _room_for(self, name: str, dtype: np.dtype) -> np.ndarray:
        old = self._log.get(name, 0)
        if not isinstance(old, np.ndarray) or len(old) < self._capacity:
            self._log[name] = np.empty(self._capacity, dtype)
            self._log[name][: self._size] = old[: self._size] if np.ndim(old) else old
        return self._log[name]

    def finish(self) -> CourseKnots:
        """Return the paths."""
        rows, lengths = (np.concatenate(part) for part in zip(*self._pieces, strict=True))
        order = np.argsort(rows, kind="stable")
        starts = (np.cumsum(lengths) - lengths)[order]
        fields, is_mixed = self._log, len(self._pieces) > 1 and (np.diff(rows) < 0).any()
        for name, log in fields.items():
            if isinstance(log, np.ndarray) and is_mixed:
                fields[name] = np.empty(self._size, log.dtype)
                _gather(log, starts, lengths[order], fields[name])
            elif isinstance(log, np.ndarray):
                is_snug = len(log) < 2 * self._size
                fields[name] = log[: self._size] if is_snug else log[: self._size].copy()
        paths = np.flatnonzero(~self._is_new)
        n_knots = np.bincount(rows, lengths).astype(np.intp)[paths]
        first, has_steps = np.cumsum(n_knots) - n_knots, n_knots > 1
        self._check_bounds(first)
        knots = CourseKnots(self.course, paths, first, n_knots - 1, fields, self._noise_radius)
        return knots.only(has_steps, paths[has_steps])

    def _check_bounds(self, first: Indices) -> None:
        """Refuse paths whose bounds are not finite, so that reading them later cannot fail."""
        chart, knots, radius = self.course.chart, self._log["knots"], self._log["radius"]
        reach = np.max(radius)
        farthest = np.array([knots.min() - reach, knots.max() + reach])
        is_delicate = any(np.isinf(end.x) and np.isfinite(end.z) for end in chart.ends)
        # The widest steps need not be those nearest such an end, or nearest the table's edge.
        if (is_delicate or chart.model.shape == TABLE) and np.ndim(radius) and len(knots) > 1:
            radii = radius[1:].copy()
            radii[first[1:] - 1] = 0.0
            farthest = np.array([(knots[:-1] - radii).min(), (knots[:-1] + radii).max()])
        check_finite(
            self._run, chart.states(np.clip(farthest, self.course.lower, self.course.upper))
        )


@kernel
def _append(
    field: np.ndarray, is_by_step: bool, is_first: Mask, lengths: Indices, log: np.ndarray
) -> None:
    """Copy each row in turn. A gap stands for the step that no path has before its first knot."""
    # If rows lie side by side in memory, a few steps of each at a time keep their lines in cache.
    longest = field.shape[1]
    tile = 8 if field.strides[0] < field.strides[1] else longest
    for first in range(0, longest, tile):
        position = 0
        for i in range(len(lengths)):
            has_gap, skipped = is_by_step and is_first[i], not (is_by_step or is_first[i])
            if has_gap:
                log[position] = 0
            source, target = field[i, skipped + first :], log[position + has_gap + first :]
            for j in range(min(tile, lengths[i] - has_gap - first)):
                target[np.uintp(j)] = source[np.uintp(j)]
            position += lengths[i]


@kernel
def _gather(log: np.ndarray, starts: Indices, lengths: Indices, out: np.ndarray) -> None:
    position = 0
    for piece in range(len(starts)):
        source, target = log[starts[piece] :], out[position : position + lengths[piece]]
        for j in range(len(target)):
            target[j] = source[j]
        position += lengths[piece]
