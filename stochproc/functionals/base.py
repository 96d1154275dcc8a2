"""The abstract functional."""

import abc
from typing import Any, final

import attrs
from numpy.typing import NDArray

from stochproc.functionals.block import Block
from stochproc.functionals.run import Run
from stochproc.paths.path import Path, Paths
from stochproc.results.enclosure import Enclosure
from stochproc.support.arrays import Floats, frozen
from stochproc.support.checks import reals, shown


def _stops(times: Any) -> Floats:
    return frozen(reals("stops", times).flatten())


@final
@attrs.frozen(kw_only=True, eq=False)
class Needs:
    """What a functional must be given to be exact with no tolerance. See `Functional.exact_needs`.

    Examples
    --------
    >>> sp.Needs(stops=[0.5], maximum=True).stops
    array([0.5])
    """

    stops: Floats = attrs.field(default=(), converter=_stops)
    """The times at which every path must have a knot."""
    minimum: bool = False
    """Whether it reads `Block.minimum`."""
    maximum: bool = False
    """Whether it reads `Block.maximum`."""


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

    def exact_needs(self, t0: float, t_end: float) -> Needs | None:
        """Say what makes the functional exact in a run with no tolerance, whose steps are wide.

        The default, None, says that nothing does, so such a run refuses it.
        """
        return None

    def __call__(self, path: Path | Paths) -> Enclosure:
        """Apply the functional to a stored path, giving one row, or to several, a row each."""
        if not isinstance(path, Path | Paths):
            raise TypeError(f"path is {shown(path)}; pass a Path or Paths from simulate.")
        return path.measure(self)
