"""Keeping the knots of paths that differ in length, end to end in flat arrays."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc._jit import kernel
from stochproc.results.block import Block, Indices, Run
from stochproc.steppers.steps import Steps

_BY_KNOT = ("times", "knots", "error")
_BY_STEP = ("radius", "noise", "_band")


@attrs.frozen(eq=False)
class KnotStore:
    """Path i fills ``offsets[i]:offsets[i + 1]`` of each array. A step is kept at its last knot.

    A field that is one number for every step is kept as that number. Flows are not kept: a block
    works them out again.
    """

    run: Run
    offsets: Indices
    fields: dict[str, Any]
    noise_radius: float | None

    @property
    def n_bytes(self) -> int:
        return sum(getattr(field, "nbytes", 0) for field in self.fields.values())

    def check_bounds(self) -> None:
        """Refuse paths whose bounds are not finite, so that reading them later cannot fail."""
        chart, knots, radius = self.run._chart, self.fields["knots"], self.fields["radius"]
        reach = np.max(radius)
        farthest = np.array([knots.min() - reach, knots.max() + reach])
        has_finite_z = any(np.isinf(end.x) and np.isfinite(end.z) for end in chart.ends)
        if has_finite_z and np.ndim(radius):  # The widest steps are not those nearest that end.
            is_inner = np.ones(len(knots) - 1, bool)
            is_inner[self.offsets[1:-1] - 1] = False
            starts, radii = knots[:-1][is_inner], radius[1:][is_inner]
            farthest = np.array([(starts - radii).min(), (starts + radii).max()])
        self.run._check_finite(chart.states(farthest))

    def block(self, i: int) -> Block:
        """Return path i as a block of one row."""
        first, stop = self.offsets[i], self.offsets[i + 1]
        fields = {
            name.lstrip("_"): field[None, first + (name in _BY_STEP) : stop]
            if isinstance(field, np.ndarray)
            else field
            for name, field in self.fields.items()
        }
        run, count = self.run._select(slice(i, i + 1)), np.array([stop - first - 1], np.intp)
        return Block(run, Steps(**fields, noise_radius=self.noise_radius, count=count))


class KnotRecorder:
    """Copies blocks into a log, and at the end puts each path's pieces together."""

    def __init__(self, run: Run, expected_steps: float) -> None:
        self._run, self._size = run, 0
        # Room that goes unused is never touched, so it costs no memory.
        self._capacity = int(run.n_paths * (1.5 * expected_steps + 8))
        self._log: dict[str, Any] = {}
        self._pieces: list[tuple[Indices, Indices]] = []
        self._noise_radius: float | None = None

    @property
    def n_bytes(self) -> int:
        """The bytes recorded so far."""
        return self._size * sum(getattr(field, "itemsize", 0) for field in self._log.values())

    def add(self, rows: Indices, steps: Steps) -> None:
        """Record a block of the paths in `rows`. The first block holds every path."""
        assert steps._count is not None
        is_first = not self._pieces
        lengths = steps._count + is_first
        size = self._size + int(lengths.sum())
        if size > self._capacity:
            self._capacity = max(size, self._capacity * 3 // 2)
        self._noise_radius = steps.noise_radius
        for name in _BY_KNOT + _BY_STEP:
            field = getattr(steps, name)
            if not isinstance(field, np.ndarray):
                kept = self._log.setdefault(name, field)
                if not isinstance(kept, np.ndarray) and kept == field:
                    continue
                field = steps._rows_of(name)
            log = self._room_for(name, field.dtype)
            skipped = 0 if name in _BY_STEP else 1 - is_first
            _append(field, skipped, is_first and name in _BY_STEP, lengths, log[self._size : size])
        self._pieces.append((rows, lengths))
        self._size = size

    def _room_for(self, name: str, dtype: np.dtype[Any]) -> NDArray[Any]:
        old = self._log.get(name, 0)
        if not isinstance(old, np.ndarray) or len(old) < self._capacity:
            self._log[name] = np.empty(self._capacity, dtype)
            self._log[name][: self._size] = old[: self._size] if np.ndim(old) else old
        return self._log[name]

    def finish(self) -> KnotStore:
        """Return the paths."""
        rows, lengths = (np.concatenate(part) for part in zip(*self._pieces, strict=True))
        order = np.argsort(rows, kind="stable")
        starts = (np.cumsum(lengths) - lengths)[order]
        fields = self._log
        for name, log in fields.items():
            if isinstance(log, np.ndarray) and (np.diff(rows) < 0).any():
                fields[name] = np.empty(self._size, log.dtype)
                _gather(log, starts, lengths[order], fields[name])
            elif isinstance(log, np.ndarray):
                is_snug = len(log) < 2 * self._size
                fields[name] = log[: self._size] if is_snug else log[: self._size].copy()
        offsets = np.append(0, np.cumsum(np.bincount(rows, lengths))).astype(np.intp)
        store = KnotStore(self._run, offsets, fields, self._noise_radius)
        store.check_bounds()
        return store


@kernel
def _append(field: Any, skipped: int, has_gap: bool, lengths: Indices, log: Any) -> None:
    """Copy each row in turn. A gap stands for the step that no path has before its first knot."""
    # If rows lie side by side in memory, a few steps of each at a time keep their lines in cache.
    longest = field.shape[1]
    tile = 8 if field.strides[0] < field.strides[1] else longest
    for first in range(0, longest, tile):
        position = 0
        for i in range(len(lengths)):
            if has_gap:
                log[position] = 0
            source, target = field[i, skipped + first :], log[position + has_gap + first :]
            for j in range(min(tile, lengths[i] - has_gap - first)):
                target[np.uintp(j)] = source[np.uintp(j)]
            position += lengths[i]


@kernel
def _gather(log: Any, starts: Indices, lengths: Indices, out: Any) -> None:
    position = 0
    for piece in range(len(starts)):
        source, target = log[starts[piece] :], out[position : position + lengths[piece]]
        for j in range(len(target)):
            target[j] = source[j]
        position += lengths[piece]
