"""The methods of a frozen SciPy distribution, from the few things in which our laws differ."""

import abc
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from stochproc.processes.distributions.quadrature import ACCEPTED_ERROR, Number, integrate
from stochproc.support.arrays import Floats
from stochproc.support.checks import reals, whole

_P = ParamSpec("_P")
_R = TypeVar("_R")
Integrand = Callable[[float], Number]
Size = int | tuple[int, ...] | None
Seed = int | np.random.Generator | np.random.RandomState | None

SMALLEST = float(np.finfo(float).tiny)
_Frozen: Any = type(stats.norm())
_BLUR_LIMIT = 1e-6
"""The most, in standard deviations, by which rounding may move a law whose density is asked for."""
_QUAD_OPTIONS = {"epsabs", "epsrel", "limit", "complex_func"}
"""Options of SciPy's quadrature that ours has no need of."""


def quiet(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Let tails underflow and zero have a logarithm. The results are what is checked."""

    @functools.wraps(function)
    def call(*args: _P.args, **options: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **options)

    return call


class Law(_Frozen, abc.ABC):
    """A law that SciPy's functions accept. `dist`, `args` and `kwds` name it as SciPy does.

    A subclass maps states to a standard variable, in which the law lies about 0 and is about 1
    wide. It measures from a number that is known exactly, such as the start, so that a narrow law
    is not lost in the rounding of its mean.
    """

    _travel = 0.0
    """How far the law lies from that number, in standard deviations."""

    @abc.abstractmethod
    def _standard(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def _state(self, v: Floats) -> Floats: ...

    @abc.abstractmethod
    def _log_standard_density(self, v: Floats) -> Floats: ...

    @abc.abstractmethod
    def _log_density(self, x: Floats) -> Floats: ...

    @abc.abstractmethod
    def _log_tail(self, x: Floats, is_upper: bool) -> Floats: ...

    @abc.abstractmethod
    def _quantile(self, q: Floats, is_upper: bool) -> Floats: ...

    @abc.abstractmethod
    def _summary(self) -> tuple[Number, ...]:
        """Return the mean, the standard deviation, the skewness and the excess kurtosis."""

    @abc.abstractmethod
    def _moment(self, order: int) -> Number: ...

    def _tail(self, x: Floats, is_upper: bool) -> Floats:
        return np.exp(self._log_tail(x, is_upper))

    def pdf(self, x: ArrayLike) -> Number:
        return self._at(x, lambda x: np.exp(self._log_density(x)))

    def logpdf(self, x: ArrayLike) -> Number:
        return self._at(x, self._log_density)

    def cdf(self, x: ArrayLike) -> Number:
        return self._at(x, self._tail, False)

    def sf(self, x: ArrayLike) -> Number:
        return self._at(x, self._tail, True)

    def logcdf(self, x: ArrayLike) -> Number:
        return self._at(x, self._log_tail, False)

    def logsf(self, x: ArrayLike) -> Number:
        return self._at(x, self._log_tail, True)

    def ppf(self, q: ArrayLike) -> Number:
        return _entrywise(_probabilities("q", q), self._quantile, False)

    def isf(self, q: ArrayLike) -> Number:
        return _entrywise(_probabilities("q", q), self._quantile, True)

    def median(self) -> Number:
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike | None = None) -> tuple[Number, Number]:
        tail = (1 - _probabilities("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[Number, Number]:
        return np.float64(self.a), np.float64(self.b)

    @quiet
    def stats(self, moments: str = "mv") -> Number | tuple[Number, ...]:
        mean, spread, *shape = np.array(self._summary())
        known = dict(zip("mvsk", (mean, spread**2, *shape), strict=True))
        chosen = tuple(value for letter, value in known.items() if letter in moments)
        if np.isnan(chosen).any():
            raise ValueError("The law is one point, so it has no skewness or kurtosis; pass 'mv'.")
        return chosen[0] if len(chosen) == 1 else chosen

    @quiet
    def mean(self) -> Number:
        return np.float64(self._summary()[0])

    @quiet
    def var(self) -> Number:
        return self.std() ** 2

    @quiet
    def std(self) -> Number:
        return np.float64(self._summary()[1])

    @quiet
    def moment(self, order: float | None = None) -> Number:
        value = self._moment(whole("order", order, at_least=0))
        if np.isnan(value):
            raise OverflowError(f"The moment of order {order} overflows; pass a lower order.")
        return np.float64(value)

    @quiet
    def expect(
        self,
        func: Integrand | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        conditional: bool = False,
        **kwds: ArrayLike,
    ) -> Number:
        """Return the expectation of `func` from `lb` to `ub`, with any atom that lies there."""
        points = kwds.pop("points", None)
        if unknown := kwds.keys() - _QUAD_OPTIONS:
            raise TypeError(f"expect takes no {min(unknown)}; make it a part of the function.")
        low = -np.inf if lb is None else float(reals("lb", lb, finite=False))
        high = np.inf if ub is None else float(reals("ub", ub, finite=False))
        if low > high:
            return self.expect(func, high, low, conditional) * (1 if conditional else -1)
        if np.isfinite([low, high]).any():
            self._require_sharp()
        points = self._standard(reals("points", [] if points is None else points))
        total = self._integral(operator.pos if func is None else func, low, high, points)
        if not conditional:
            return total
        if (mass := self._integral(lambda _: 1.0, low, high, points)) < SMALLEST / ACCEPTED_ERROR:
            raise ValueError(f"The law has next to no mass from {low:g} to {high:g}; widen that.")
        return total / mass

    def _integral(self, func: Integrand, low: float, high: float, points: Floats) -> Number:
        def f(v: Floats) -> Floats:
            return np.array([_unless_overflow(func, x) for x in self._state(v).tolist()]).ravel()

        # A law of positive states may have mass below every normal float. That counts as an atom.
        floor = SMALLEST if self.a == 0 else -np.inf
        start, end = self._standard(np.maximum([low, high], floor))
        total = integrate(f, self._log_standard_density, start, end, points) if start < end else 0.0
        if self.a == 0 and low <= 0 <= high:
            return np.asarray(total + self._share_at_zero(func, total, high))[()]
        return np.asarray(total + 0.0)[()]

    def _share_at_zero(self, func: Integrand, rest: Number, high: float) -> Number:
        atom, mass = self._tail(np.array([0.0, min(high, SMALLEST)]), False)
        total = atom * func(0.0) if atom else 0.0
        if mass - atom > np.finfo(float).eps * mass + SMALLEST:
            # The function must have settled to its limit, which is told from a far larger state.
            near, nearer = ((mass - atom) * _unless_overflow(func, x) for x in (1e-200, SMALLEST))
            if abs(near - nearer) <= ACCEPTED_ERROR * (abs(rest) + abs(nearer)):
                total += nearer
            elif mass - atom > np.finfo(float).eps or np.isfinite(nearer):
                total = np.nan
        if not np.isfinite(total):
            raise ValueError(
                f"The law has a mass of {mass:.3g} at or next to 0, where the function has no "
                "finite limit; pass an lb above 0."
            )
        return total

    def _at(self, x: ArrayLike, f: Callable[..., Floats], *options: bool) -> Number:
        self._require_sharp()
        return _entrywise(x, f, *options)

    def _require_sharp(self) -> None:
        if self._travel > _BLUR_LIMIT / np.finfo(float).eps:
            raise ValueError(
                f"The law is {self.std():.3g} wide at {self.mean():g}, so the rounding of its mean "
                "would spoil its density and probabilities; use mean, std, ppf or rvs."
            )


def moment_from(cumulant: Callable[[int], Number], order: int) -> Number:
    """Return a moment about zero."""
    moments: list[Number] = [np.float64(1)]
    for n in range(order):
        terms = (math.comb(n, k) * cumulant(k + 1) * moments[n - k] for k in range(n + 1))
        moments.append(sum(terms, np.float64(0)))
    return moments[-1]


def log_ratio(x: Floats, anchor: float) -> Floats:
    """Return ``log(x / anchor)``, to full precision both near 1 and where the ratio overflows."""
    change = (x - anchor) / anchor
    far = np.log(np.maximum(x, 0)) - math.log(anchor)
    return np.where((change > -0.99) & (change < np.inf), np.log1p(change), far)


def scaled_exp(factor: float, exponent: Number) -> Floats:
    """Return ``factor * exp(exponent)``, even if the second part alone is out of range."""
    power = np.exp(exponent)
    is_normal = (power > SMALLEST) & (power < np.inf)
    return np.where(is_normal, factor * power, np.exp(np.log(factor) + exponent))[()]


@quiet
def _entrywise(x: ArrayLike, f: Callable[..., Floats], *options: bool) -> Number:
    """As in SciPy, a NaN gives a NaN."""
    x = np.asarray(x, dtype=float)
    result, is_number = np.full(x.shape, np.nan), ~np.isnan(x)
    result[is_number] = f(x[is_number], *options)
    return result[()]


def _probabilities(name: str, q: ArrayLike | None) -> Floats:
    q = np.asarray(reals(name, q) if q is None else q, dtype=float)
    if (is_wrong := (q < 0) | (q > 1)).any():
        raise ValueError(f"{name} holds {q[is_wrong][0]}; pass probabilities from 0 to 1.")
    return q


def _unless_overflow(func: Integrand, x: float) -> Number:
    try:
        return func(x)
    except (OverflowError, ZeroDivisionError):
        return np.inf
