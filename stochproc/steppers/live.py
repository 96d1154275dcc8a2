"""A batch as the loop and the compiled steppers hold it."""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar, cast

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from stochproc.compiled.streams import Words, draw_uniforms
from stochproc.steppers.batch import Batch
from stochproc.support.arrays import Floats


class Workspace:
    """Arrays that are used again for each block, because fresh memory is slow to touch."""

    _idle: ClassVar[collections.deque["Workspace"]] = collections.deque(maxlen=8)

    def __init__(self) -> None:
        self._buffers: dict[str, NDArray[Any]] = {}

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

    def array(self, name: str, shape: tuple[int, int], dtype: DTypeLike = float) -> NDArray[Any]:
        """Return an uninitialised array, which the next call with this name overwrites."""
        size = shape[0] * shape[1]
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers[name] = _aligned(size + size // 8, np.dtype(dtype))
        return self._buffers[name][:size].reshape(shape)


def _aligned(size: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Start an array on a cache line, so that vector loads and stores do not straddle two."""
    raw = np.empty(size * dtype.itemsize + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][: size * dtype.itemsize].view(dtype)


@attrs.define(kw_only=True, eq=False)
class LiveBatch(Batch):
    """A batch with its streams as kernels read them, and with room to write steps in."""

    streams: Words
    workspace: Workspace

    def uniforms(self, n: int, rows: Any = None) -> Floats:
        everyone = np.arange(self.n_paths)
        return draw_uniforms(self.streams, everyone if rows is None else everyone[rows].ravel(), n)

    def keep(self, rows: NDArray[np.intp]) -> None:
        """Go on with these rows alone."""
        self.time, self.z, self.mark_rates = self.time[rows], self.z[rows], self.mark_rates[rows]
        self.memory, self.streams = self.memory.take(rows, 0), self.streams.take(rows, 1)


def live(batch: Batch) -> LiveBatch:
    """Return a batch as what the scheme built."""
    return cast(LiveBatch, batch)
