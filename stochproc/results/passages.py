"""The result of a first-passage run."""

from typing import TYPE_CHECKING, final

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.streams import Seed
from stochproc.results import plots
from stochproc.results.estimate import Estimate, estimate_mean
from stochproc.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


@final
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Passages:
    """When, and on which side, each path first reached a level. `first_passage` builds it."""

    side: NDArray[np.int64]
    """-1 for the lower level, +1 for the upper, and 0 for no hit."""
    times: Floats
    """The time of each hit, and infinity without one."""
    seed: Seed
    """Pass this as `rng` to repeat the run."""
    _values: Floats | None
    _span: tuple[float, float]

    @property
    def hit(self) -> NDArray[np.bool_]:
        """Whether each path reached a level by `t_end`."""
        return self.side != 0

    @property
    def values(self) -> Floats:
        """The state at the hit, or at `t_end`. A path that escapes for ever has its limit."""
        if self._values is None:
            raise ValueError(
                "No level can be reached and t_end is infinite, so the paths have no final state; "
                "pass a finite t_end to get values."
            )
        return self._values

    @property
    def probability(self) -> Estimate:
        """The probability of a hit by `t_end`."""
        hit = self.hit.astype(float)
        return estimate_mean(hit, hit, hit, self.seed)

    def to_frame(self) -> "DataFrame":
        """Return a pandas table of ``hit``, ``side``, ``time`` and ``value``, a row for each path.

        Paths that have no final state have no ``value``.
        """
        state = {} if self._values is None else {"value": self._values}
        return plots.frame({"hit": self.hit, "side": self.side, "time": self.times, **state})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the share of paths that have hit by each time, and return the axes."""
        return plots.draw_passages(self.times, self.side, self._span, ax)

    def __len__(self) -> int:
        return len(self.side)

    def __repr__(self) -> str:
        probability = self.probability
        return (
            f"Passages({int(self.hit.sum()):,} of {len(self):,} paths hit on [{self._span[0]:g}, "
            f"{self._span[1]:g}], probability {probability.value:.6g} +- {probability.stderr:.2g})"
        )
