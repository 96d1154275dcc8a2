"""Noncentral chi-square laws for arrays of parameters, as a family of SciPy's."""

import math

import numpy as np
from scipy import stats

from stochproc.processes.distributions.frozen import Law, Size, quiet
from stochproc.processes.distributions.mixture import GammaMixture
from stochproc.processes.distributions.quadrature import Number
from stochproc.support.arrays import Floats, Mask

# SciPy's ncx2 is quicker, so it is used where it is sound: for these dimensions, up to this
# noncentrality, and for states, densities and probabilities that are not below these.
_SCIPY_DIMENSIONS, _SCIPY_NONCENTRALITY = (1e-2, 1e5), 1e5
SCIPY_STATE, SCIPY_VALUE = 1e-100, 1e-10
POISSON_LIMIT = 1e10
"""NumPy's Poisson draws go astray beyond this noncentrality. A squared normal is within 1e-10."""


class Family(stats.rv_continuous):
    """The laws of a noncentral chi-square variable, or of its root.

    Densities, and what SciPy gets right, are found at once. The rest is found law by law.
    """

    law: type[Law]
    """The class of one such law. A state to its `power` is the chi-square variable."""

    def _argcheck(self, df: Floats, nc: Floats) -> Mask:
        return (df >= 0) & (nc >= 0)

    def _open_support_mask(self, x: Floats, *_: Floats) -> Mask:
        return (x >= 0) & (x < np.inf)  # There may be an atom at 0.

    @quiet
    def _rest(self, method: str, values: Number, *arguments: Number) -> Floats:
        """Fill each NaN by a method of the one law that the last two arguments name."""
        filled, *columns = (np.array(a) for a in np.broadcast_arrays(values, *arguments))
        for where in map(tuple, np.argwhere(np.isnan(filled))):
            *x, df, nc = (column[where].item() for column in columns)
            filled[where] = getattr(self.law(df, nc, 1.0), method)(*x)
        return filled

    @quiet
    def _logpdf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        (x, df, nc), power = np.broadcast_arrays(x, df, nc), self.law.power
        mixture, y = GammaMixture(df / 2, nc / 2, np.log(nc / 2)), x**power / 2
        points = np.array([y, power * np.log(x) - math.log(2), y - mixture.mean])
        logs = mixture.log_density_of_log(points) + math.log(power) - np.log(x)
        return np.where(x > 0, logs, mixture.log_density_at_zero(power))

    def _pdf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        return np.exp(self._logpdf(x, df, nc))

    def _cdf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        return self._rest("cdf", from_scipy("cdf", x**self.law.power, df, nc), x, df, nc)

    def _sf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        return self._rest("sf", from_scipy("sf", x**self.law.power, df, nc), x, df, nc)

    @quiet
    def _logcdf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        logs = np.log(from_scipy("cdf", x**self.law.power, df, nc))
        at_zero = np.where(df > 0, -np.inf, -nc / 2)
        return self._rest("logcdf", np.where(x > 0, logs, at_zero), x, df, nc)

    def _logsf(self, x: Floats, df: Floats, nc: Floats) -> Floats:
        logs = np.log(from_scipy("sf", x**self.law.power, df, nc))
        return self._rest("logsf", logs, x, df, nc)

    def _ppf(self, q: Floats, df: Floats, nc: Floats, method: str = "ppf") -> Floats:
        q, df, nc = np.broadcast_arrays(q, df, nc)
        is_easy = is_usual(df, nc) & (df >= 0.5) & (np.minimum(q, 1 - q) > SCIPY_VALUE)
        y = np.full(q.shape, np.nan)
        y[is_easy] = getattr(stats.ncx2, method)(q[is_easy], df[is_easy], nc[is_easy])
        return self._rest(method, y ** (1 / self.law.power), q, df, nc)

    def _isf(self, q: Floats, df: Floats, nc: Floats) -> Floats:
        return self._ppf(q, df, nc, "isf")

    def _rvs(self, df: Floats, nc: Floats, size: Size, random_state: np.random.Generator) -> Floats:
        counts = random_state.poisson(np.minimum(nc, POISSON_LIMIT) / 2, size)
        draws = 2 * random_state.standard_gamma(df / 2 + counts)
        large = (random_state.standard_normal(size) + np.sqrt(np.abs(nc + df - 1))) ** 2
        return np.where(nc > POISSON_LIMIT, large, draws) ** (1 / self.law.power)

    @quiet
    def _stats(self, df: Floats, nc: Floats) -> tuple[Floats, ...]:
        if self.law.power == 2:
            return np.vectorize(lambda *law: self.law(*law, 1.0).stats("mvsk"))(df, nc)
        mean, spread, *shape = chi_square_summary(df, nc)
        return mean, spread**2, *shape

    def _munp(self, order: int, df: Floats, nc: Floats) -> Floats:
        return self._rest("moment", np.nan, order, df, nc)

    def _entropy(self, df: Floats, nc: Floats) -> Floats:
        return self._rest("entropy", np.nan, df, nc)


def is_usual(df: Floats, nc: Floats) -> Mask:
    is_usual = (df == 0) | ((_SCIPY_DIMENSIONS[0] <= df) & (df <= _SCIPY_DIMENSIONS[1]))
    return is_usual & ((nc == 0) | ((nc > SCIPY_STATE) & (nc <= _SCIPY_NONCENTRALITY)))


def from_scipy(method: str, y: Floats, df: Floats, nc: Floats) -> Floats:
    """Return what SciPy gives for the chi-square variable, or NaN where it is not trusted."""
    y, df, nc = np.broadcast_arrays(y, df, nc)
    values = np.full(y.shape, np.nan)
    is_fit = is_usual(df, nc) & (y > SCIPY_STATE) & (np.abs(np.sqrt(y) - np.sqrt(df + nc)) < 6)
    if (k := is_fit & (df > 0)).any():
        values[k] = getattr(stats.ncx2, method)(y[k], df[k], nc[k])
    if (k := is_fit & (df == 0) & (nc > 0)).any():  # The state and the noncentrality swap roles.
        dual, dual_df = {"pdf": ("pdf", 4), "cdf": ("sf", 2), "sf": ("cdf", 2)}[method]
        values[k] = getattr(stats.ncx2, dual)(nc[k], dual_df, y[k])
    return np.where(values > SCIPY_VALUE, values, np.nan)


def chi_square_summary(df: Floats, nc: Floats) -> tuple[Floats, ...]:
    half = df + 2 * nc
    shape = (df + 3 * nc) / half * np.sqrt(8 / half), (df + 4 * nc) / half * 12 / half
    return df + nc, np.sqrt(2 * half), *shape
