"""What a stepper is given. Each of these may gain fields in later releases."""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from stochproc._checks import Floats
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.table import TabulatedLaw
from stochproc.processes.base import Process
from stochproc.steppers.band import Band, BandLaws
from stochproc.streams import Words, draw_uniforms
from stochproc.transforms.base import Transform
from stochproc.transforms.chart import Chart


@attrs.frozen(kw_only=True, eq=False)
class Setup:
    """The parts of a scheme, as its stepper sees them. The scheme builds it."""

    process: Process
    """The process."""
    band: Band | None
    """The band that the scheme was given, if any."""
    _chart: Chart
    _exit_law: TabulatedLaw
    _band_laws: BandLaws

    @property
    def transform(self) -> Transform:
        """The unit coordinates of the run. Use these, as another may differ by a shift."""
        return self._chart

    @property
    def exit_sampler(self) -> PassageTimeSampler:
        """The law of the exit of Brownian motion from (-1, 1)."""
        return self._exit_law.sampler


@attrs.frozen(kw_only=True, eq=False)
class Course:
    """What every path of a run has to do, in unit coordinates, with time counted from 0."""

    setup: Setup
    """The parts of the scheme."""
    horizon: float
    """``t_end - t0``."""
    is_passage: bool = False
    """Whether only passages and end values are wanted, so that no tolerance applies."""
    lower: float = -math.inf
    """The level at which a path stops on its way down."""
    upper: float = math.inf
    """The level at which a path stops on its way up."""
    plan: Any = None
    """What `Stepper.prepare` returned."""

    def _is_over(self, time: Floats, z: Floats) -> NDArray[np.bool_]:
        is_over = time >= self.horizon
        return is_over | (z <= self.lower) | (z >= self.upper) if self.is_passage else is_over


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
class Batch:
    """Some unfinished paths, a row for each. The scheme builds it."""

    course: Course
    """What the paths have to do."""
    time: Floats
    """The time of each path's last knot, counted from 0."""
    z: Floats
    """Each path's last knot, in unit coordinates."""
    n_steps: int
    """How many steps to take."""
    memory: Any = None
    """What `Stepper.start` returned, less the rows of finished paths. Change it in place."""
    _streams: Words
    _workspace: Workspace

    @property
    def n_paths(self) -> int:
        """The number of rows."""
        return len(self.z)

    def uniforms(self, n: int) -> Floats:
        """Draw `n` uniforms in (0, 1) from each path's own stream, as ``(n_paths, n)``."""
        return draw_uniforms(self._streams, np.arange(self.n_paths), n)

    def _keep(self, rows: NDArray[np.intp]) -> None:
        self.time, self.z = self.time[rows], self.z[rows]
        self.memory, self._streams = self.memory.take(rows, 0), self._streams.take(rows, 1)
