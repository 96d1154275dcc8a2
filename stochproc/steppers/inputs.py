"""The one object that holds what may differ between the paths of a call."""

import functools
import math
from collections.abc import Iterable
from typing import Any, final

import attrs
import numpy as np

from stochproc.approximation.signatures import Formula
from stochproc.processes.jumps import Jumps
from stochproc.processes.per_path import at_row, columns, take
from stochproc.support.arrays import Floats, Indices, Rows, frozen

Numbers = float | Floats
"""One number for all paths, or an array with an entry for each."""

Level = Numbers | Formula
"""Such numbers, or a function of time, which may be a `PerPath`."""


@final
@attrs.frozen(kw_only=True, eq=False)
class PathInputs:
    """What a call gave for some of its paths. The scheme builds it.

    Each member is shared, or else has a row for each path: as a read-only array, as a `PerPath`,
    or as a process with such parameters. Whatever takes some of the paths takes their rows too.

    Examples
    --------
    >>> sp.PathInputs(paths=range(3), process=sp.BrownianMotion(), x0=0.0, t0=0.0, t_end=1.0).index
    array([0, 1, 2])
    """

    paths: range | Indices
    """The numbers of the paths, which choose their random streams. If there are more paths than
    rows, the paths go round the rows."""

    process: Any
    """What is simulated, between any jumps."""

    x0: Numbers
    """The starts."""

    t0: Numbers
    """The first times."""

    t_end: Numbers
    """The last times."""

    lower: Level = -np.inf
    """The lower levels."""

    upper: Level = np.inf
    """The upper levels."""

    jumps: tuple[Jumps, ...] = ()
    """The kinds of jump that the process has."""

    stops: Floats = attrs.field(factory=lambda: np.empty(0))
    """The times at which every path that is then under way has a knot."""

    poisson_rate: Numbers = 0.0
    """The rates of the paths' Poisson times."""

    functionals: tuple[Any, ...] = ()
    """What is read from the paths."""

    discount: Any = None
    """The functional that gives the paths' discount factors, if any."""

    payoff: Any = None
    """The payoff, in a call of `expect`."""

    varying: tuple[str, ...] = ()
    """The names of the members that have rows."""

    n_rows: int = 1
    """How many rows those have."""

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return len(self.paths)

    @property
    def has_level(self) -> bool:
        """Whether a level was given."""
        return not all(isinstance(x, float) and math.isinf(x) for x in (self.lower, self.upper))

    @functools.cached_property
    def index(self) -> Indices:
        """`paths` as an array."""
        paths = self.paths
        return frozen(np.arange(paths.start, paths.stop)) if isinstance(paths, range) else paths


def columns_of(inputs: PathInputs, names: Iterable[str]) -> dict[str, Floats]:
    """Return the arrays inside some members, by the names that messages give them."""
    found: dict[str, Floats] = {}
    for name in names:
        found |= columns(name, getattr(inputs, name))
    return found


def select(inputs: PathInputs, chosen: slice | Indices) -> PathInputs:
    """Return some of the paths, with no reference to the rows of the others."""
    is_whole = isinstance(chosen, slice) and chosen.indices(inputs.n_paths) == (
        0,
        inputs.n_paths,
        1,
    )
    if is_whole and (inputs.n_rows == inputs.n_paths or not inputs.varying):
        return inputs
    paths = inputs.paths[chosen] if isinstance(chosen, slice) else frozen(inputs.index[chosen])
    rows = chosen
    if inputs.varying and inputs.n_rows < inputs.n_paths:
        places = np.arange(*chosen.indices(inputs.n_paths)) if isinstance(chosen, slice) else chosen
        rows = places % inputs.n_rows
    taken = {name: take(getattr(inputs, name), rows) for name in inputs.varying}
    return attrs.evolve(inputs, paths=paths, n_rows=len(paths), **taken)


def shared(inputs: PathInputs, names: Iterable[str], row: int = 0) -> PathInputs:
    """Return the inputs with some members replaced by what they are in one row."""
    plain = {name: at_row(getattr(inputs, name), row) for name in names}
    return attrs.evolve(inputs, varying=tuple(n for n in inputs.varying if n not in plain), **plain)


def in_rows(numbers: Numbers, rows: Rows) -> Numbers:
    """Return some entries of an array, or the one number that all share."""
    return numbers[rows] if isinstance(numbers, np.ndarray) else numbers


def least(numbers: Numbers) -> float:
    return float(numbers.min() if isinstance(numbers, np.ndarray) else numbers)


def greatest(numbers: Numbers) -> float:
    return float(numbers.max() if isinstance(numbers, np.ndarray) else numbers)
