"""What a stepper is given at each call: some paths, their random numbers, and room to work in."""

import collections
import contextlib
from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.typing import DTypeLike

from stochproc.compiled.streams import Words, draw_uniforms
from stochproc.steppers.course import Course, OwnCourse
from stochproc.steppers.inputs import PathInputs, select
from stochproc.support.arrays import Floats, Indices, Rows


class Workspace:
    """Arrays that are used again for each block, because fresh memory is slow to touch."""

    _idle: ClassVar[collections.deque["Workspace"]] = collections.deque(maxlen=8)

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    @classmethod
    @contextlib.contextmanager
    def borrowed(cls) -> Iterator["Workspace"]:
        """Lend a workspace that nobody else is using."""
        try:
            workspace = cls._idle.pop()
        except IndexError:
            workspace = cls()
        yield workspace
        cls._idle.append(workspace)

    def array(self, name: str, shape: tuple[int, int], dtype: DTypeLike = float) -> np.ndarray:
        """Return an uninitialised array, which the next call with this name overwrites."""
        size = shape[0] * shape[1]
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = _aligned(size + size // 8, np.dtype(dtype))
        return self._buffers[name][:size].reshape(shape)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """Start an array on a cache line, so that vector loads and stores do not straddle two."""
    raw = np.empty(size * dtype.itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: size * dtype.itemsize].view(dtype)


@attrs.define(kw_only=True, eq=False)
class Batch:
    """Some unfinished paths, a row for each. The scheme builds it."""

    course: Course
    """What the paths have to do."""

    own: OwnCourse | None
    """What each path has in place of the course's members, if the stepper takes ``"per_path"``."""

    time: Floats
    """The time of each path's last knot, counted from 0."""

    z: Floats
    """Each path's last knot, in unit coordinates."""

    n_steps: int
    """How many steps to take."""

    mark_rates: Floats
    """The rate of each path's Poisson times, or 0. It may fall to 0 from one call to the next."""

    memory: np.ndarray = attrs.field(factory=lambda: np.empty(0))
    """What `Stepper.start` returned, less the rows of finished paths. Change it in place."""

    streams: Words
    """The state of each path's random stream, ``(4, n_paths)``, for a compiled stepper."""

    workspace: Workspace
    """Room to write steps in, for a compiled stepper."""

    all_inputs: PathInputs
    """What the call gave for the paths that the batch began with."""

    rows: Indices
    """Which of those are still here."""

    @property
    def inputs(self) -> PathInputs:
        """What the call gave for each path."""
        return select(self.all_inputs, self.rows)

    @property
    def n_paths(self) -> int:
        """The number of rows."""
        return len(self.z)

    def uniforms(self, n: int, rows: Rows | None = None) -> Floats:
        """Draw `n` uniforms in (0, 1) from each path's own stream, as ``(n_paths, n)``.

        With `rows`, which are indices or a mask, only those paths draw.
        """
        everyone = np.arange(self.n_paths)
        return draw_uniforms(self.streams, everyone if rows is None else everyone[rows].ravel(), n)


def keep_rows(batch: Batch, kept: Indices) -> None:
    """Go on with these rows alone."""
    batch.time, batch.z, batch.mark_rates = batch.time[kept], batch.z[kept], batch.mark_rates[kept]
    batch.memory, batch.streams = batch.memory.take(kept, 0), batch.streams.take(kept, 1)
    batch.rows, batch.own = batch.rows[kept], None if batch.own is None else batch.own.select(kept)
