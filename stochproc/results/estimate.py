"""A Monte Carlo mean, with both of its errors."""

from typing import Any, final

import attrs
import numpy as np

from stochproc.results.intervals import is_indicator
from stochproc.support.arrays import Floats, quiet_underflow
from stochproc.support.checks import real, reals

PANDAS_PRIORITY = 5000
"""Above a DataFrame's, so that pandas leaves an operation to the other operand."""
_MEAN_ROUNDING = 1e-13  # A spread this small, relative to the mean, may be the mean's rounding.


@final
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Estimate:
    """The mean over paths of an `Enclosure`. Its members are arrays if that has columns.

    It can be shifted and scaled by numbers, and its interval moves with it.

    Examples
    --------
    >>> mean = sp.Enclosure(value=[1, 3], lower=[0, 3], upper=[1, 4]).mean()
    >>> 10 - 2 * mean
    Estimate(value=6, stderr=2, bracket=(5, 7), n_paths=2)
    """

    value: Any
    """The mean of the point values."""
    stderr: Any
    """The standard error of `value`; infinite for one path."""
    n_paths: int
    """The number of paths."""
    bracket: tuple[Any, Any]
    """The means of the lower and upper bounds. The true paths' mean surely lies between."""
    _moments: "Moments"
    _scale: Any = 1.0
    _shift: Any = 0.0

    __array_ufunc__ = None  # So that ``array * estimate`` comes to __rmul__.
    __pandas_priority__ = PANDAS_PRIORITY

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return an interval for the expectation, covering the bracket and the sampling error.

        It is Clopper and Pearson's if every bound is 0 or 1, and so is not a point when no path
        hit. Otherwise it is Student's, which needs enough paths for the mean to be about normal.
        """
        tail = (1 - real("level", level, above=0, below=1)) / 2
        return _moved(self._moments.interval(tail), self._scale, self._shift)

    def _affine(self, scale: Any, shift: Any) -> "Estimate":
        return Estimate(
            value=_plain(_scaled(self.value, scale) + shift),
            stderr=_plain(_scaled(self.stderr, np.abs(scale)) + np.zeros_like(shift)),
            n_paths=self.n_paths,
            bracket=_moved(self.bracket, scale, shift),
            moments=self._moments,
            scale=self._scale * scale,
            shift=self._shift * scale + shift,
        )

    def __add__(self, other: Any) -> "Estimate":
        return self._affine(1.0, _operand(other))

    def __sub__(self, other: Any) -> "Estimate":
        return self._affine(1.0, -_operand(other))

    def __rsub__(self, other: Any) -> "Estimate":
        return self._affine(-1.0, _operand(other))

    def __mul__(self, other: Any) -> "Estimate":
        return self._affine(_operand(other), 0.0)

    def __truediv__(self, other: Any) -> "Estimate":
        if not np.all(divisor := _operand(other)):
            raise ZeroDivisionError("The divisor holds 0; pass numbers that are not zero.")
        return self._affine(1 / divisor, 0.0)

    def __neg__(self) -> "Estimate":
        return self._affine(-1.0, 0.0)

    __radd__, __rmul__ = __add__, __mul__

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
class _Sums:
    """A sample's size and mean, and the sums of the powers of its deviations from that mean."""

    n: int
    mean: Any
    squares: Any
    cubes: Any
    fourths: Any

    @classmethod
    def of(cls, sample: Floats) -> "_Sums":
        # With the paths last and adjacent, the sums' order does not depend on the sample's layout.
        sample, n = np.ascontiguousarray(np.moveaxis(sample, 0, -1)), len(sample)
        with quiet_underflow():
            mean = sample.mean(axis=-1)
        with np.errstate(all="ignore"):
            deviations = sample - mean[..., None]
            squared = deviations * deviations
            sums = [np.einsum("...i,...i", squared, other) for other in (deviations, squared)]
            sums.insert(0, squared.sum(axis=-1))
            if np.any(sums[0] <= n * (_MEAN_ROUNDING * mean) ** 2):
                is_constant = (sample.min(axis=-1) == sample.max(axis=-1)) & np.isfinite(mean)
                mean = np.where(is_constant, sample[..., 0], mean)
                sums = [np.where(is_constant, 0.0, total) for total in sums]
        return cls(n, mean, *sums)

    def merged(self, other: "_Sums") -> "_Sums":
        """The formulas of Chan, Golub and LeVeque (1979), and of Pebay (2008)."""
        n = self.n + other.n
        p, q = self.n / n, other.n / n
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            between = n * p * q * gap**2
            return _Sums(
                n,
                np.where(np.isfinite(gap), self.mean + q * gap, p * self.mean + q * other.mean),
                self.squares + other.squares + between,
                (self.cubes + other.cubes + between * gap * (p - q))
                + 3 * gap * (p * other.squares - q * self.squares),
                (self.fourths + other.fourths + between * gap**2 * (p * p - p * q + q * q))
                + 6 * gap**2 * (p * p * other.squares + q * q * self.squares)
                + 4 * gap * (p * other.cubes - q * self.cubes),
            )

    @property
    def stderr(self) -> Any:
        with np.errstate(all="ignore"):
            spread = np.sqrt(np.divide(self.squares, self.n - 1.0) / self.n)
        return np.where(np.isnan(spread), np.inf, spread)


@attrs.frozen(eq=False)
class Moments:
    """All that an estimate needs to know of some paths, in a few numbers for each column."""

    value: _Sums
    lower: _Sums
    upper: _Sums
    is_share: Any
    """Whether every bound is 0 or 1."""

    @classmethod
    def of(cls, value: Floats, lower: Floats, upper: Floats) -> "Moments":
        """Reduce the first axis. Exact numbers, passed as one array three times, are read once."""
        sums, is_exact = _Sums.of(value), value is lower is upper
        is_share = is_indicator(lower[0])
        for bound in [lower] if is_exact else [lower, upper]:
            if is_share.any():
                is_share = is_share & is_indicator(bound).all(axis=0)
        if is_exact:
            return cls(sums, sums, sums, is_share)
        return cls(sums, _Sums.of(lower), _Sums.of(upper), is_share)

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

    @property
    def n_paths(self) -> int:
        return self.value.n

    @property
    def kurtosis(self) -> Any:
        """The values' fourth central moment over their squared variance; inf if there is none.

        It is 3 for a normal law, and about ``n_paths / k`` for an event seen k times.
        """
        with np.errstate(all="ignore"):
            ratio = self.n_paths * (self.value.fourths / self.value.squares) / self.value.squares
        return _plain(np.where(ratio > 0, ratio, np.inf))

    def estimate(self) -> Estimate:
        mean = self.value.mean
        lower, upper = np.minimum(self.lower.mean, mean), np.maximum(self.upper.mean, mean)
        return Estimate(
            value=_plain(mean),
            stderr=_plain(self.value.stderr),
            n_paths=self.n_paths,
            bracket=(_plain(lower), _plain(upper)),
            moments=self,
        )

    def interval(self, tail: float) -> tuple[Any, Any]:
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


def estimate_mean(value: Floats, lower: Floats, upper: Floats) -> Estimate:
    """Average over the first axis."""
    return Moments.of(value, lower, upper).estimate()


def _operand(other: Any) -> Floats:
    if isinstance(other, Estimate):
        raise TypeError(
            "Two estimates may share their paths, so their joint error is unknown; combine the "
            "payoffs or enclosures before the mean is taken, or use each estimate's .value."
        )
    return reals("the operand", other)


def _scaled(number: Any, scale: Any) -> Any:
    """Zero times an infinite error is zero."""
    return np.where(scale == 0, 0.0, number) * scale


def _moved(ends: tuple[Any, Any], scale: Any, shift: Any) -> tuple[Any, Any]:
    first, second = (_scaled(end, scale) + shift for end in ends)
    return _plain(np.minimum(first, second)), _plain(np.maximum(first, second))


def _plain(number: Any) -> Any:
    return number if np.ndim(number) else float(number)
