"""A Monte Carlo mean, with both of its errors."""

from typing import Any, final

import attrs
import numpy as np

from stochproc._checks import Floats, real


@final
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Estimate:
    """The mean over paths of an `Enclosure`. Its members are arrays if that has columns."""

    value: Any
    """The mean of the point values."""
    stderr: Any
    """The standard error of `value`; infinite for one path."""
    n_paths: int
    """The number of paths."""
    bracket: tuple[Any, Any]
    """The means of the lower and upper bounds. The true paths' mean surely lies between."""
    _bracket_stderr: tuple[Any, Any]
    _is_share: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Return an interval for the expectation, covering the bracket and the sampling error.

        It is Clopper and Pearson's if every bound is 0 or 1, and so is not a point when no path
        hit. Otherwise it is Student's, which needs enough paths for the mean to be about normal.
        """
        from scipy import special  # Slow to import, and few runs need it.

        tail, n = (1 - real("level", level, above=0, below=1)) / 2, self.n_paths
        quantile = -special.stdtrit(n - 1, tail) if n > 1 else 1.0
        lower = self.bracket[0] - quantile * self._bracket_stderr[0]
        upper = self.bracket[1] + quantile * self._bracket_stderr[1]
        if np.any(self._is_share):
            fewest, most = (np.rint(np.where(self._is_share, end, 0) * n) for end in self.bracket)
            least = special.betaincinv(np.maximum(fewest, 1), n - fewest + 1, tail) * (fewest > 0)
            greatest = 1 - special.betaincinv(np.maximum(n - most, 1), most + 1, tail) * (most < n)
            lower = np.where(self._is_share, least, lower)
            upper = np.where(self._is_share, greatest, upper)
        return _plain(lower), _plain(upper)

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


def estimate_mean(value: Floats, lower: Floats, upper: Floats) -> Estimate:
    """Average over the first axis."""
    n = len(value)

    def stderr(sample: Floats) -> Any:
        if n == 1:
            return np.full(sample.shape[1:], np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            spread = sample.std(axis=0, ddof=1) / np.sqrt(n)
        return np.where(np.isnan(spread), np.inf, spread)

    is_share = ((lower == 0) | (lower == 1)) & ((upper == 0) | (upper == 1))
    return Estimate(
        value=_plain(value.mean(axis=0)),
        stderr=_plain(stderr(value)),
        n_paths=n,
        bracket=(_plain(lower.mean(axis=0)), _plain(upper.mean(axis=0))),
        bracket_stderr=(stderr(lower), stderr(upper)),
        is_share=is_share.all(axis=0),
    )


def _plain(number: Any) -> Any:
    return number if np.ndim(number) else float(number)
