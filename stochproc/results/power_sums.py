"""The moments of a sample up to the fourth, gathered in batches, for numbers of any size."""

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.support.arrays import Floats, every

_MEAN_ROUNDING = 1e-13  # A spread this small, relative to the mean, may be the mean's rounding.
# Numbers within so many factors of 2 of 1 need no scaling: their fourth powers are ordinary floats.
_ORDINARY_OCTAVES = 100
_ORDINARY_SQUARE = 4.0**_ORDINARY_OCTAVES

_Exponents = NDArray[np.intc] | int


@attrs.frozen(eq=False, slots=False)
class PowerSums:
    """A sample's size and mean, and the sums of the powers of its deviations from that mean.

    The deviations are in units of ``2**exponent``, so that no power overflows or underflows.
    """

    n: int
    mean: Floats
    squares: Floats
    cubes: Floats
    fourths: Floats
    exponent: _Exponents = 0

    @classmethod
    def of(cls, sample: Floats) -> "PowerSums":
        """Reduce the first axis."""
        # With the paths last and adjacent, the sums' order does not depend on the sample's layout.
        sample, n = np.ascontiguousarray(np.moveaxis(sample, 0, -1)), len(sample)
        with np.errstate(all="ignore"):
            mean, sums = _mean_and_sums(sample)
            least = np.maximum(n * (_MEAN_ROUNDING * mean) ** 2, 1 / _ORDINARY_SQUARE)
            if every((least < sums[0]) & (sums[0] < _ORDINARY_SQUARE)):
                return cls(n, mean, sums[0], sums[1], sums[2])
            low, high = sample.min(axis=-1), sample.max(axis=-1)
            if (exponent := _exponent(np.maximum(-low, high))).any():
                mean, sums = _mean_and_sums(np.ldexp(sample, -exponent[..., None]))
                mean = np.ldexp(mean, exponent)
        is_constant = (low == high) & np.isfinite(mean)
        squares, cubes, fourths = (np.where(is_constant, 0.0, total) for total in sums)
        return cls(n, np.where(is_constant, low, mean), squares, cubes, fourths, exponent)

    def merged(self, other: "PowerSums") -> "PowerSums":
        """The formulas of Chan, Golub and LeVeque (1979), and of Pebay (2008)."""
        n = self.n + other.n
        p, q = self.n / n, other.n / n
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            mean = np.where(np.isfinite(gap), self.mean + q * gap, p * self.mean + q * other.mean)
            exponent = _exponent(np.maximum(np.abs(gap), np.maximum(self.spread, other.spread)))
            a, b, gap = self.rescaled(exponent), other.rescaled(exponent), np.ldexp(gap, -exponent)
            between = n * p * q * gap**2
            return PowerSums(
                n,
                mean,
                a.squares + b.squares + between,
                (a.cubes + b.cubes + between * gap * (p - q))
                + 3 * gap * (p * b.squares - q * a.squares),
                (a.fourths + b.fourths + between * gap**2 * (p * p - p * q + q * q))
                + 6 * gap**2 * (p * p * b.squares + q * q * a.squares)
                + 4 * gap * (p * b.cubes - q * a.cubes),
                exponent,
            )

    def rescaled(self, exponent: _Exponents) -> "PowerSums":
        if not np.any(shift := self.exponent - exponent):
            return self
        squares, cubes = np.ldexp(self.squares, 2 * shift), np.ldexp(self.cubes, 3 * shift)
        fourths = np.ldexp(self.fourths, 4 * shift)
        return PowerSums(self.n, self.mean, squares, cubes, fourths, exponent)

    def part(self, k: int) -> "PowerSums":
        """Return the sums of one row of the columns."""
        exponent = np.broadcast_to(self.exponent, self.mean.shape)
        fields = self.mean, self.squares, self.cubes, self.fourths, exponent
        return PowerSums(self.n, *(field[k] for field in fields))

    @property
    def spread(self) -> Floats:
        """The root mean square of the deviations."""
        return np.ldexp(np.sqrt(self.squares / self.n), self.exponent)

    @property
    def stderr(self) -> Floats:
        with np.errstate(all="ignore"):
            error = np.ldexp(np.sqrt(np.divide(self.squares, self.n - 1.0) / self.n), self.exponent)
        return np.where(np.isnan(error), np.inf, error)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"exponent": 0} | state)  # An older pickle has none.


def _mean_and_sums(sample: Floats) -> tuple[Floats, list[Floats]]:
    mean = sample.mean(axis=-1)
    deviations = sample - mean[..., None]
    squared = deviations * deviations
    higher = [np.einsum("...i,...i", squared, other) for other in (deviations, squared)]
    return mean, [squared.sum(axis=-1), *higher]


def _exponent(size: Floats) -> NDArray[np.intc]:
    exponent = np.frexp(size)[1]
    return np.where(np.isfinite(size) & (np.abs(exponent) > _ORDINARY_OCTAVES), exponent, 0)
