"""The path at given times."""

from typing import Any, final

import attrs
import numpy as np

from stochproc._checks import Floats, frozen, reals
from stochproc.functionals.base import Functional
from stochproc.results.block import Block, Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.path import check_times


def enclose(run: Run, z: Floats, low: Floats, high: Floats) -> Enclosure:
    """Turn a value and its bounds in unit coordinates into an enclosure of states."""
    value, lower, upper = run._enclose(z, low, high)
    return Enclosure(value=value, lower=lower, upper=upper)


@final
@attrs.frozen
class Terminal(Functional):
    """The state at `t_end`. With `ExactStepper` its bracket is a point."""

    def start(self, run: Run) -> Floats:
        return np.zeros((run.n_paths, 2))

    def update(self, state: Floats, block: Block) -> Floats:
        state[:, 0], state[:, 1] = block._last("knots"), block._last("error")
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        z, error = state.T
        return enclose(run, z, z - error, z + error)


def _checked_times(times: Any) -> Floats:
    array = np.atleast_1d(reals("times", times)).copy()
    if array.ndim != 1 or not array.size:
        raise ValueError(f"times has shape {array.shape}; pass a 1-D array of at least one time.")
    return frozen(array)


@final
@attrs.frozen(eq=False, repr=False)
class ValuesAt(Functional):
    """``path(times)`` with ``path.bounds(times)``, of shape ``(n_paths, len(times))``."""

    times: Floats = attrs.field(converter=_checked_times)
    _order: Any = attrs.field(init=False)
    _sorted: Floats = attrs.field(init=False)

    @_order.default
    def _sorting(self) -> Any:
        return np.argsort(self.times)

    @_sorted.default
    def _in_order(self) -> Floats:
        return self.times[self._order]

    def start(self, run: Run) -> Floats:
        check_times("times", self.times, run.t0, run.t_end)
        return np.zeros((run.n_paths, len(self.times), 3))

    def update(self, state: Floats, block: Block) -> Floats:
        run = block.run
        # A time that is also the block's last is read again by the next block, which owns it.
        first = np.searchsorted(self._sorted, run._clock(block._steps.times[:, 0]))
        counts = np.searchsorted(self._sorted, run._clock(block._last("times")), "right") - first
        counts[block._count == 0] = 0
        rows = np.repeat(np.arange(len(state)), counts)
        if len(rows):
            ranks = np.arange(len(rows)) + (first - np.cumsum(counts) + counts)[rows]
            is_here = block._locate(rows, self._sorted[ranks]) >= 0
            rows, ranks = rows[is_here], ranks[is_here]
            state[rows, self._order[ranks]] = np.column_stack(block._at(rows, self._sorted[ranks]))
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        return enclose(run, state[..., 0], state[..., 1], state[..., 2])

    def __repr__(self) -> str:
        options: dict[str, Any] = {"threshold": 6, "precision": 4, "max_line_width": 200}
        return f"ValuesAt({np.array2string(self.times, separator=', ', **options)})"
