"""A functional with the state of some paths."""

from typing import Any

import numpy as np

from stochproc.functionals.block import Block
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.support.arrays import Indices
from stochproc.support.checks import shown


class Tally:
    """It passes the functional the rows that each block is of, and checks what the hooks return."""

    def __init__(self, functional: Any, run: Run) -> None:
        self._functional, self._run = functional, run
        state = functional.start(run)
        is_fit = isinstance(state, np.ndarray) and state.shape[:1] == (run.n_paths,)
        self._require(is_fit, "start", state, f"an array with {run.n_paths} rows")
        if not type(functional).__module__.startswith("stochproc."):
            state = state.copy()  # It may be the functional's own.
        self._state = self._running = np.ascontiguousarray(state)
        self._rows: Indices | None = None

    @property
    def n_bytes(self) -> int:
        """The size of the state."""
        return self._state.nbytes

    def add(self, rows: Indices, block: Block) -> None:
        """Read a block of the paths in `rows`, which is the same array until they change."""
        if rows is not self._rows:
            self._put_back()
            is_whole = len(rows) == len(self._state)
            self._rows, self._running = rows, self._state if is_whole else self._state[rows]
        state, shape = self._functional.update(self._running, block), self._running.shape
        is_fit = isinstance(state, np.ndarray) and state.shape == shape
        self._require(is_fit, "update", state, f"the state, of shape {shape}")
        # A view of the block would be overwritten by the next one.
        self._running = state if state is self._running else np.array(state, order="C")

    def _put_back(self) -> None:
        if len(self._running) == len(self._state):
            self._state = self._running
        else:
            self._state = self._state.astype(self._running.dtype, copy=False)
            self._state[self._rows] = self._running

    def enclosure(self) -> Enclosure:
        """Return the result, once every step has been read."""
        self._put_back()
        result, n_paths = self._functional.finish(self._state, self._run), self._run.n_paths
        is_fit = isinstance(result, Enclosure) and len(result) == n_paths
        self._require(is_fit, "finish", result, f"an Enclosure of {n_paths} rows")
        return result

    def _require(self, holds: bool, hook: str, result: Any, wanted: str) -> None:
        if not holds:
            got = f"shape {result.shape}" if isinstance(result, np.ndarray) else shown(result)
            name = type(self._functional).__name__
            raise ValueError(f"{name}.{hook} returned {got}; return {wanted}.")
