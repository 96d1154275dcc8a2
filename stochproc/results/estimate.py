"""A Monte Carlo mean, with both of its errors."""

import itertools
from typing import Any, NamedTuple, TypeAlias, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.streams import Seed, is_same_seed
from stochproc.results.intervals import is_indicator
from stochproc.results.power_sums import PowerSums
from stochproc.support.arrays import Floats, Mask
from stochproc.support.checks import real, reals

PANDAS_PRIORITY = 5000
"""Above a DataFrame's, so that pandas leaves an operation to the other operand."""

PerColumn: TypeAlias = Floats | Any
"""A float, or an array with an entry for each column. Only the caller knows which it asked for."""

_Sums = PowerSums  # Its name in older pickles.
_EVERY_PATH = range(2**62)


class Source(NamedTuple):
    """Paths that include all those behind a mean: a run's seed, and their indices in that run."""

    seed: Seed | None = None
    indices: range = _EVERY_PATH


class _Term(NamedTuple):
    """A multiple of the mean of one sample."""

    scale: PerColumn
    moments: "Moments"
    source: Source


@final
@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Estimate:
    """The mean over paths of an `Enclosure`. Its members are arrays if that has columns.

    It can be shifted and scaled by numbers, and its interval moves with it. Two estimates add and
    subtract, with their errors in quadrature, unless they may share paths.

    Examples
    --------
    >>> mean = sp.Enclosure(value=[1, 3], lower=[0, 3], upper=[1, 4]).mean()
    >>> 10 - 2 * mean
    Estimate(value=6, stderr=2, bracket=(5, 7), n_paths=2)
    """

    value: PerColumn
    """The mean of the point values."""
    stderr: PerColumn
    """The standard error of `value`; infinite for one path."""
    n_paths: int
    """The number of paths."""
    bracket: tuple[PerColumn, PerColumn]
    """The means of the lower and upper bounds. The true paths' mean surely lies between."""
    variance_ratio: PerColumn = 1.0
    """The variance of the plain mean over that of `value`; 1 if no control was used."""
    _terms: tuple[_Term, ...]
    _shift: PerColumn = 0.0

    __array_ufunc__ = None  # So that ``array * estimate`` comes to __rmul__.
    __pandas_priority__ = PANDAS_PRIORITY

    def interval(self, level: float = 0.95) -> tuple[PerColumn, PerColumn]:
        """Return an interval for the expectation, covering the bracket and the sampling error.

        It is Clopper and Pearson's if every bound is 0 or 1, and so is not a point when no path
        hit. Otherwise it is Student's, which needs enough paths for the mean to be about normal.
        For a sum of estimates, their intervals' margins are added in quadrature on each side.
        """
        tail = (1 - real("level", level, above=0, below=1)) / 2
        if len(self._terms) == 1:
            scale, moments, _ = self._terms[0]
            return _moved(moments.interval(tail), scale, self._shift)
        below = above = np.zeros(())
        with np.errstate(invalid="ignore"):  # An infinite mean has an infinite error.
            for scale, moments, _ in self._terms:
                low, high = _moved(moments.interval(tail), scale, 0.0)
                least, most = _moved(moments.bracket, scale, 0.0)
                below, above = np.hypot(below, least - low), np.hypot(above, high - most)
            lower, upper = self.bracket[0] - below, self.bracket[1] + above
        return _plain(np.fmax(lower, -np.inf)), _plain(np.fmin(upper, np.inf))

    def _affine(self, scale: PerColumn, shift: PerColumn) -> "Estimate":
        return attrs.evolve(
            self,
            value=_plain(_scaled(self.value, scale) + shift),
            stderr=_plain(_scaled(self.stderr, np.abs(scale)) + np.zeros_like(shift)),
            bracket=_moved(self.bracket, scale, shift),
            terms=tuple(term._replace(scale=term.scale * scale) for term in self._terms),
            shift=self._shift * scale + shift,
        )

    def __add__(self, other: "Estimate | ArrayLike") -> "Estimate":
        if not isinstance(other, Estimate):
            return self._affine(1.0, _operand(other))
        for first, second in itertools.product(self._terms, other._terms):
            _check_independent(first.source, second.source)
        with np.errstate(all="ignore"):
            value, stderr = self.value + other.value, np.hypot(self.stderr, other.stderr)
            lower, upper = (a + b for a, b in zip(self.bracket, other.bracket, strict=True))
            gains = sum((x.variance_ratio - 1) * (x.stderr / stderr) ** 2 for x in (self, other))
        if np.isnan(value).any():
            raise ValueError("The estimates are inf and -inf, which have no sum; make them finite.")
        return Estimate(
            value=_plain(value),
            stderr=_plain(stderr),
            n_paths=self.n_paths + other.n_paths,
            bracket=(_plain(np.fmax(lower, -np.inf)), _plain(np.fmin(upper, np.inf))),
            variance_ratio=_plain(1 + np.where(np.isnan(gains), 0.0, gains)),
            terms=self._terms + other._terms,
            shift=self._shift + other._shift,
        )

    def __sub__(self, other: "Estimate | ArrayLike") -> "Estimate":
        return self + (-other if isinstance(other, Estimate) else -_operand(other))

    def __rsub__(self, other: ArrayLike) -> "Estimate":
        return self._affine(-1.0, _operand(other))

    def __mul__(self, other: ArrayLike) -> "Estimate":
        return self._affine(_operand(other), 0.0)

    def __truediv__(self, other: ArrayLike) -> "Estimate":
        if not np.all(divisor := _operand(other)):
            raise ZeroDivisionError("The divisor holds 0; pass numbers that are not zero.")
        return self._affine(1 / divisor, 0.0)

    def __neg__(self) -> "Estimate":
        return self._affine(-1.0, 0.0)

    __radd__, __rmul__ = __add__, __mul__

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_terms" not in state:  # An older pickle has one term, and does not know its paths.
            term = _Term(state.pop("_scale"), state.pop("_moments"), Source())
            state |= {"_terms": (term,), "variance_ratio": 1.0}
        vars(self).update(state)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __repr__(self) -> str:
        value, stderr, lower, upper = (
            np.array2string(
                np.asarray(number), threshold=6, formatter={"all": f"{{:.{digits}g}}".format}
            )
            for number, digits in zip(
                (self.value, self.stderr, *self.bracket), (6, 2, 6, 6), strict=True
            )
        )
        return (
            f"Estimate(value={value}, stderr={stderr}, bracket=({lower}, {upper}), "
            f"n_paths={self.n_paths})"
        )


@attrs.frozen(eq=False)
class Moments:
    """All that an estimate needs to know of some paths, in a few numbers for each column."""

    value: PowerSums
    lower: PowerSums
    upper: PowerSums
    is_share: Mask
    """Whether every bound is 0 or 1."""

    @classmethod
    def of(cls, value: Floats, lower: Floats, upper: Floats) -> "Moments":
        """Reduce the first axis. Exact numbers, passed as one array three times, are read once."""
        sums, is_exact = PowerSums.of(value), value is lower is upper
        is_share = is_indicator(lower[0])
        for bound in [lower] if is_exact else [lower, upper]:
            if is_share.any():
                is_share = is_share & is_indicator(bound).all(axis=0)
        if is_exact:
            return cls(sums, sums, sums, is_share)
        return cls(sums, PowerSums.of(lower), PowerSums.of(upper), is_share)

    def merged(self, other: "Moments") -> "Moments":
        """Join two batches. The last bits depend on the order in which batches are joined."""
        if np.shape(self.is_share) != np.shape(other.is_share):
            raise ValueError(
                f"Some paths have rows of shape {np.shape(self.is_share)} and others of shape "
                f"{np.shape(other.is_share)}; give every path a row of one shape."
            )
        lower = upper = value = self.value.merged(other.value)
        if not (self.lower is self.upper and other.lower is other.upper):
            lower, upper = self.lower.merged(other.lower), self.upper.merged(other.upper)
        return Moments(value, lower, upper, self.is_share & other.is_share)

    def part(self, k: int) -> "Moments":
        """Return one row of the columns of exact numbers."""
        sums = self.value.part(k)
        return Moments(sums, sums, sums, self.is_share[k])

    def floored(self, least: PerColumn) -> "Moments":
        """Return those of exact numbers, spread so that their standard error is at least this."""
        n, sums = self.n_paths, self.value
        squares = np.maximum(sums.squares, np.ldexp(least, -sums.exponent) ** 2 * n * (n - 1.0))
        sums = attrs.evolve(sums, squares=squares)
        return Moments(sums, sums, sums, self.is_share)

    @property
    def n_paths(self) -> int:
        return self.value.n

    @property
    def kurtosis(self) -> PerColumn:
        """The values' fourth central moment over their squared variance; inf if there is none.

        It is 3 for a normal law, and about ``n_paths / k`` for an event seen k times.
        """
        with np.errstate(all="ignore"):
            ratio = self.n_paths * (self.value.fourths / self.value.squares) / self.value.squares
        return _plain(np.where(ratio > 0, ratio, np.inf))

    @property
    def bracket(self) -> tuple[PerColumn, PerColumn]:
        mean = self.value.mean
        return _plain(np.minimum(self.lower.mean, mean)), _plain(np.maximum(self.upper.mean, mean))

    def estimate(self, source: Source | None = None, variance_ratio: PerColumn = 1.0) -> Estimate:
        """Return the mean. Without its `source` it cannot be added to another."""
        return Estimate(
            value=_plain(self.value.mean),
            stderr=_plain(self.value.stderr),
            n_paths=self.n_paths,
            bracket=self.bracket,
            variance_ratio=_plain(variance_ratio),
            terms=(_Term(1.0, self, source or Source()),),
        )

    def interval(self, tail: float) -> tuple[PerColumn, PerColumn]:
        """Return the ends that the expectation passes with a probability of `tail` each."""
        from scipy import special  # Slow to import, and few runs need it.

        n, means = self.n_paths, (self.lower.mean, self.upper.mean)
        quantile = -special.stdtrit(n - 1, tail) if n > 1 else 1.0
        with np.errstate(invalid="ignore"):  # An infinite mean has an infinite error.
            lower = np.fmax(means[0] - quantile * self.lower.stderr, -np.inf)
            upper = np.fmin(means[1] + quantile * self.upper.stderr, np.inf)
        if np.any(self.is_share):
            fewest, most = (np.rint(np.where(self.is_share, mean, 0) * n) for mean in means)
            least = special.betaincinv(np.maximum(fewest, 1), n - fewest + 1, tail) * (fewest > 0)
            greatest = 1 - special.betaincinv(np.maximum(n - most, 1), most + 1, tail) * (most < n)
            lower = np.where(self.is_share, least, lower)
            upper = np.where(self.is_share, greatest, upper)
        return lower, upper


def estimate_mean(value: Floats, lower: Floats, upper: Floats, seed: Seed | None) -> Estimate:
    """Average over the first axis, which holds some paths of the run with this seed."""
    return Moments.of(value, lower, upper).estimate(Source(seed))


def _check_independent(first: Source, second: Source) -> None:
    if first.seed is None or second.seed is None:
        cause = "one has no seed to tell its paths by"
    elif is_same_seed(first.seed, second.seed) and (
        first.indices.start < second.indices.stop and second.indices.start < first.indices.stop
    ):
        cause = "they have the same seed"
    else:
        return
    raise TypeError(
        f"Two estimates may share their paths, as {cause}, so their joint error is unknown. Give "
        "each run its own rng, or combine the payoffs or enclosures before the mean is taken."
    )


def _operand(other: ArrayLike) -> Floats:
    if isinstance(other, Estimate):
        raise TypeError("Estimates add and subtract only; for more, use each estimate's .value.")
    return reals("the operand", other)


def _scaled(number: PerColumn, scale: PerColumn) -> PerColumn:
    """Zero times an infinite error is zero."""
    return np.where(scale == 0, 0.0, number) * scale


def _moved(
    ends: tuple[PerColumn, PerColumn], scale: PerColumn, shift: PerColumn
) -> tuple[PerColumn, PerColumn]:
    first, second = (_scaled(end, scale) + shift for end in ends)
    return _plain(np.minimum(first, second)), _plain(np.maximum(first, second))


def _plain(number: PerColumn) -> PerColumn:
    return number if np.ndim(number) else float(number)
