"""The abstract functional."""

import abc
from typing import Protocol, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.functionals.block import Block
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.support.arrays import Floats, Mask, frozen
from stochproc.support.checks import real_field, reals, shown

EVERY_ABILITY = frozenset({"per_path", "jumps"})


def _stops(times: ArrayLike) -> Floats:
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
    poisson_rate: float = real_field("poisson_rate", 0.0, at_least=0)
    """The least rate of the `Block.poisson_times` that it reads, or 0 if it reads none."""


class Stored(Protocol):
    """A `Path` or `Paths`."""

    def measure(self, functional: "Functional") -> Enclosure: ...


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

    supports: frozenset[str] = frozenset()
    """What it can take beyond continuous paths over one span of time.

    ``"per_path"``
        Each path may have its own `t0` and `t_end`, which are in ``run.inputs``. Without this, it
        is given groups of paths that share them.
    ``"jumps"``
        A step may be a jump, which has no length and the kind ``StepKind.JUMP`` in `Block.kinds`.
        Without this, a `JumpDiffusion` is refused.
    """

    @abc.abstractmethod
    def start(self, run: Run) -> np.ndarray:
        """Return the state before the first step, with ``run.n_paths`` rows."""

    @abc.abstractmethod
    def update(self, state: np.ndarray, block: Block) -> np.ndarray:
        """Return the state after the block, whose rows match. It may be changed in place."""

    @abc.abstractmethod
    def finish(self, state: np.ndarray, run: Run) -> Enclosure:
        """Turn the state after the last step into an enclosure."""

    def exact_needs(self, t0: float, t_end: float) -> Needs | None:
        """Say what makes the functional exact in a run with no tolerance, whose steps are wide.

        The default, None, says that nothing does, so such a run refuses it.
        """
        return None

    def wants_poisson_times(self, state: np.ndarray) -> Mask | bool:
        """Say which rows still have a use for them. A path with none left gets no more."""
        return True

    def __call__(self, path: Stored) -> Enclosure:
        """Apply the functional to a stored path, giving one row, or to several, a row each."""
        if not hasattr(type(path), "error_bound"):
            raise TypeError(f"path is {shown(path)}; pass a Path or Paths from simulate.")
        return path.measure(self)
