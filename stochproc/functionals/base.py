"""The abstract functional."""

import abc
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc._checks import shown
from stochproc.results.block import Block, Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.path import Path, Paths


class Functional(abc.ABC):
    """A number, or a row of numbers, read from a path in one pass, with a sure bracket.

    Implement `start`, `update` and `finish`. They pass along a state, which is an array with a row
    for each path. They must satisfy:

    1. The bracket contains the functional of every continuous path that keeps within the blocks'
       bounds.
    2. A row depends on no other row, and nothing is kept on the functional itself, which several
       threads may be using.
    3. Where a path is cut into blocks does not matter, and nor do steps of no length. Blocks are
       cut differently as `n_paths` and `workers` change. For results that agree to the last bit,
       add steps in order, as `numpy.cumsum` does and `numpy.sum` does not.
    """

    @abc.abstractmethod
    def start(self, run: Run) -> NDArray[Any]:
        """Return the state before the first step, with ``run.n_paths`` rows."""

    @abc.abstractmethod
    def update(self, state: NDArray[Any], block: Block) -> NDArray[Any]:
        """Return the state after the block, whose rows match. It may be changed in place."""

    @abc.abstractmethod
    def finish(self, state: NDArray[Any], run: Run) -> Enclosure:
        """Turn the state after the last step into an enclosure."""

    def __call__(self, path: Path | Paths) -> Enclosure:
        """Apply the functional to a stored path, giving one row, or to several, a row each."""
        if isinstance(path, Paths):
            each = [self(one) for one in path]
            names = ("value", "lower", "upper")
            joined = {name: np.concatenate([getattr(e, name) for e in each]) for name in names}
            return Enclosure(**joined, seed=path.seed)
        if not isinstance(path, Path):
            raise TypeError(f"path is {shown(path)}; pass a Path or Paths from simulate.")
        block = Block(path._block.run, path._block._steps)
        tally = Tally.begin(self, block.run)
        tally.add(block)
        return tally.enclosure(block.run)


@attrs.define(eq=False)
class Tally:
    """A functional with the state of some paths. It checks what the hooks return."""

    functional: Functional
    running: NDArray[Any]
    finished: NDArray[Any] | None = None

    @classmethod
    def begin(cls, functional: Functional, run: Run) -> "Tally":
        state = functional.start(run)
        is_fit = isinstance(state, np.ndarray) and state.shape[:1] == (run.n_paths,)
        _require(is_fit, functional, "start", state, f"an array with {run.n_paths} rows")
        return cls(functional, np.array(state, order="C"))

    def add(self, block: Block) -> None:
        state, shape = self.functional.update(self.running, block), self.running.shape
        is_fit = isinstance(state, np.ndarray) and state.shape == shape
        _require(is_fit, self.functional, "update", state, f"the state, of shape {shape}")
        # A view of the block would be overwritten by the next one.
        self.running = state if state is self.running else np.array(state, order="C")

    def retire(self, rows: NDArray[np.intp], kept: NDArray[np.intp]) -> None:
        """Note the state of the paths in `rows`, and go on with those at the positions `kept`."""
        if self.finished is None:
            self.finished = self.running
        else:
            self.finished = self.finished.astype(self.running.dtype, copy=False)
            self.finished[rows] = self.running
        self.running = self.running[kept]

    def enclosure(self, run: Run) -> Enclosure:
        state = self.running if self.finished is None else self.finished
        result = self.functional.finish(state, run)
        is_fit = isinstance(result, Enclosure) and len(result) == run.n_paths
        _require(is_fit, self.functional, "finish", result, f"an Enclosure of {run.n_paths} rows")
        return result


def _require(holds: bool, functional: Functional, hook: str, result: Any, wanted: str) -> None:
    if not holds:
        got = f"shape {result.shape}" if isinstance(result, np.ndarray) else shown(result)
        raise ValueError(f"{type(functional).__name__}.{hook} returned {got}; return {wanted}.")
