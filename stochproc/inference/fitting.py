"""Maximum likelihood, with standard errors."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.results.plots import frame
from stochproc.running.progress import new_counter
from stochproc.support.arrays import Floats, Mask, frozen
from stochproc.support.checks import real, shown

if TYPE_CHECKING:
    from pandas import DataFrame

Bounds = Mapping[str, tuple[float | None, float | None]]

_MOST_ROUNDS, _ITERATIONS_A_ROUND = 30, 25
_CONVERGED = 3e-3
"""The distance to the maximum, in standard errors, at which the search ends."""
# These three are in a parameter's scale: its standard error if the others were known.
_GRADIENT_STEP, _HESSIAN_STEP, _ON_BOUND = 1e-4, 0.03, 1e-3
_FLAT, _WEAK = 1e-8, 1e-3
"""Curvatures in those scales. One between the two is believed only if a longer step confirms it."""


@final
@attrs.frozen(kw_only=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. It prints as a table."""

    params: dict[str, float]
    """The values that maximise the likelihood."""
    covariance: Floats
    """The inverse of the observed information, in the order of `params`. A parameter on a bound has
    NaN, and the others are then given for that value. One that is not identified has infinity."""
    log_likelihood: float
    """The maximum."""
    aic: float
    """Akaike's information criterion. Lower is better."""
    bic: float
    """The Bayesian information criterion. It counts the terms that the function returns, and is NaN
    if that is only their sum."""
    converged: bool
    """Whether `params` is within 0.003 standard errors of a maximum."""

    @property
    def stderr(self) -> dict[str, float]:
        """The standard error of each parameter."""
        return dict(zip(self.params, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    def to_frame(self) -> "DataFrame":
        """Return a pandas DataFrame of ``value`` and ``stderr``, with a row for each parameter."""
        return frame(
            {"value": list(self.params.values()), "stderr": list(self.stderr.values())}
        ).set_axis(list(self.params))

    def __repr__(self) -> str:
        width, stderr = max(map(len, self.params)), self.stderr
        rows = [f"{k:{width}} {v:12.6g} {stderr[k]:10.3g}" for k, v in self.params.items()]
        summary = f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}"
        summary += "" if math.isnan(self.bic) else f", BIC {self.bic:.2f}"
        summary += "" if self.converged else "; not converged"
        return "\n".join([f"{'':{width}} {'value':>12} {'stderr':>10}", *rows, summary])


def fit(
    log_likelihood: Callable[..., ArrayLike],
    start: Mapping[str, float],
    *,
    bounds: Bounds | None = None,
) -> Fit:
    """Find the parameters that maximise a likelihood, and their standard errors.

    It warns if the search has not converged, or if a parameter is on a bound or not identified.

    Parameters
    ----------
    log_likelihood
        Takes the parameters by keyword, and returns a term for each observation, or their sum. A
        trial point at which it raises a ValueError, or has no finite value, counts as ``-inf``.
    start
        A rough value for each parameter, at which the likelihood is not zero.
    bounds
        For any of the parameters, the least and the greatest value. None is no bound.

    Examples
    --------
    >>> x = np.array([0.0, 0.3, 0.2, 0.9, 1.0])
    >>> def log_likelihood(mu, sigma):
    ...     model = sp.BrownianMotion(mu=mu, sigma=sigma)
    ...     return sp.log_density(model, x[1:], x0=x[:-1], t_end=1.0)
    >>> found = sp.fit(log_likelihood, start=dict(mu=0.0, sigma=1.0))
    >>> round(found.params["mu"], 2), round(found.stderr["mu"], 2)
    (0.25, 0.15)
    """
    if not callable(log_likelihood):
        raise TypeError(
            f"log_likelihood is {shown(log_likelihood)}; pass a function of the parameters."
        )
    names, x, low, high = _checked(start, bounds)
    n_terms = _count_terms(log_likelihood, dict(zip(names, x.tolist(), strict=True)))
    with contextlib.closing(_Search(log_likelihood, names, x, low, high)) as search:
        summit = search.run()
    for chosen, message in (
        (summit.is_on_bound, "on a bound, with no standard error; widen the bound, or fix"),
        (summit.is_flat, "not identified, as the data leave a direction flat; fix or drop"),
    ):
        if listed := [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]:
            verb, them = ("is", "it") if len(listed) == 1 else ("are", "one of them")
            warnings.warn(f"{' and '.join(listed)} {verb} {message} {them}.", stacklevel=2)
    converged = summit.distance < _CONVERGED
    if not converged:
        warnings.warn(
            "The fit has not converged, so its values and errors are not to be trusted. Try "
            "another start, or bounds that keep to values which the model accepts.",
            stacklevel=2,
        )
    return Fit(
        params=dict(zip(names, search.best.tolist(), strict=True)),
        covariance=frozen(summit.covariance),
        log_likelihood=-search.least,
        aic=2 * search.least + 2 * len(x),
        bic=2 * search.least + len(x) * math.log(n_terms) if n_terms else math.nan,
        converged=converged,
    )


class _Summit(NamedTuple):
    """What the derivatives at a point say about the maximum."""

    covariance: Floats
    distance: float
    is_on_bound: Mask
    is_flat: Mask


class _Search:
    """Minimises the negative log-likelihood, and remembers the best point."""

    def __init__(
        self, f: Callable[..., ArrayLike], names: list[str], x: Floats, low: Floats, high: Floats
    ) -> None:
        self._f, self._names, self._low, self._high = f, names, low, high
        self.best, self.least = x, math.inf
        self._scales = np.where(x == 0, 1e-3, np.abs(x) / 100)
        self._bar = new_counter("fit: {n:,} evaluations [{elapsed}{postfix}]")

    def close(self) -> None:
        self._bar.close()

    def run(self) -> _Summit:
        """Search in rounds, each in the scales of the point that the last one reached."""
        self._cost(self.best)
        method, is_stalled = "L-BFGS-B", False
        self._rescale()
        for _ in range(_MOST_ROUNDS):
            before = self.least
            self._descend(method)
            self._rescale()
            if before - self.least > 1e4 and method == "L-BFGS-B":
                continue
            summit = self._inspect()
            was_stalled, is_stalled = is_stalled, before - self.least < _CONVERGED**2
            if summit.distance < _CONVERGED or (was_stalled and is_stalled):
                return summit
            # Gradients fail at the edge of what the model accepts, where a simplex goes on.
            method = "Nelder-Mead" if is_stalled or math.isinf(summit.distance) else "L-BFGS-B"
        return self._inspect()

    def _cost(self, x: Floats) -> float:
        if not np.all((self._low <= x) & (x <= self._high)):
            return math.inf
        try:
            with np.errstate(all="ignore"):
                cost = -float(np.sum(np.asarray(self._f(**self._named(x)), dtype=float)))
        except (ValueError, ArithmeticError):
            cost = math.inf
        cost = cost if math.isfinite(cost) else math.inf
        if cost < self.least:
            self.best, self.least = x, cost
            self._bar.set_postfix_str(f"log-likelihood {-cost:.3f}", refresh=False)
        self._bar.update()
        return cost

    def _named(self, x: Floats) -> dict[str, float]:
        return dict(zip(self._names, x.tolist(), strict=True))

    def _rescale(self) -> None:
        """Find for each parameter the step over which the cost bends by about 1."""
        x, cost = self.best, self.least
        goal = max(0.01, 1e-10 * abs(cost))
        for i, axis in enumerate(np.eye(len(x))):
            step, ceiling = self._scales[i] * math.sqrt(goal), math.inf
            for _ in range(16):
                a, b, c = self._cost(x - step * axis), cost, self._cost(x + step * axis)
                # Beside a bound, or what the model refuses, all three points lie on one side.
                if math.isinf(a) != math.isinf(c):
                    way = 1 if math.isinf(a) else -1
                    a, b, c = cost, min(a, c), self._cost(x + 2 * way * step * axis)
                if math.isinf(max(a, b, c)):
                    step, ceiling = step / 8, step / 4
                    continue
                bend = abs(a - 2 * b + c)
                factor = math.sqrt(goal / max(bend, goal / 1e4))
                if 1 / 4 < factor < 4 or (factor > 1 and step >= ceiling):
                    self._scales[i] = step * (factor if factor < 4 else 1) / math.sqrt(goal)
                    break
                step = min(step * max(factor, 0.01), ceiling)

    def _descend(self, method: str) -> None:
        from scipy import optimize  # It takes longer to import than the whole package.

        origin, first, scales = self.best, self.least, self._scales
        low, high = (self._low - origin) / scales, (self._high - origin) / scales

        def cost(v: Floats) -> float:
            rise = self._cost(np.clip(origin + scales * v, self._low, self._high)) - first
            # A line search backs away from a finite value, and gives up at an infinite one.
            return min(rise, 1 + first - self.least) if math.isinf(rise) else rise

        options: dict[str, object]
        if method == "L-BFGS-B":
            options = {"eps": _GRADIENT_STEP, "maxiter": _ITERATIONS_A_ROUND, "gtol": 1e-3}
            options |= {"ftol": 1e-12, "maxfun": 3 * _ITERATIONS_A_ROUND * (len(low) + 1)}
        else:
            sides = np.where(high > -low, np.minimum(high, 1), np.maximum(low, -1))
            simplex = np.vstack([0 * sides, np.diag(sides)])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6}
            options |= {"maxfev": 100 * len(low)}
        box = optimize.Bounds(low, high)
        optimize.minimize(cost, np.zeros(len(low)), method=method, bounds=box, options=options)

    def _inspect(self) -> _Summit:
        """Measure the curvature at the best point, and try Newton's step from it."""
        x, cost = self.best, self.least
        room = np.minimum(x - self._low, self._high - x) / self._scales
        is_free = room > _ON_BOUND
        axes = np.diag(self._scales)[:, is_free]
        steps = np.minimum(_HESSIAN_STEP, room[is_free] / 2.5)
        gradient, hessian = _derivatives(lambda v: self._cost(x + axes @ v) - cost, steps)
        covariance, is_flat = np.full((len(x), len(x)), np.nan), np.zeros(len(x), dtype=bool)
        if not np.isfinite(hessian).all():
            return _Summit(covariance, math.inf, ~is_free, is_flat)
        curvatures, directions = np.linalg.eigh(hessian)
        is_firm = curvatures > _FLAT
        for k in np.flatnonzero(is_firm & (curvatures < _WEAK)):
            move = axes @ directions[:, k] * 0.03 / math.sqrt(curvatures[k])
            bend = self._cost(x + move) + self._cost(x - move) - 2 * cost
            is_firm[k] = 0.3 < bend / 0.03**2 < 3
        firm = directions[:, is_firm]
        inverse = firm / curvatures[is_firm] @ firm.T
        self._cost(x - axes @ inverse @ gradient)
        slope = np.abs(gradient @ directions[:, ~is_firm]).sum()
        is_saddle = curvatures.min(initial=0) < -_WEAK
        distance = math.inf if is_saddle else math.sqrt(gradient @ inverse @ gradient) + slope
        if not is_saddle:
            covariance[np.ix_(is_free, is_free)] = (axes @ inverse @ axes.T)[is_free][:, is_free]
            is_flat[is_free] = np.abs(directions[:, ~is_firm]).sum(axis=1) > 0.02
            covariance[is_flat] = covariance[:, is_flat] = np.nan
            covariance[is_flat, is_flat] = np.inf
        return _Summit(covariance, distance, ~is_free, is_flat)


def _derivatives(f: Callable[[Floats], float], steps: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian at 0, by central differences."""
    from scipy.optimize import approx_fprime

    if not len(steps):
        return np.empty(0), np.empty((0, 0))
    on_lattice = functools.cache(lambda *k: f(np.array(k) * steps))

    def central(g: Callable[[Floats], ArrayLike], at: Floats) -> Floats:
        return (approx_fprime(at, g, 1.0) + approx_fprime(at, g, -1.0)) / 2

    def gradient(at: Floats) -> Floats:
        return central(lambda k: on_lattice(*k), at)

    origin = np.zeros(len(steps))
    with np.errstate(invalid="ignore"):
        return gradient(origin) / steps, central(gradient, origin) / np.outer(steps, steps)


def _checked(start: Any, bounds: Any) -> tuple[list[str], Floats, Floats, Floats]:
    """Return the names, the start and the bounds."""
    bounds = {} if bounds is None else bounds
    if not hasattr(start, "keys") or not len(start):
        raise TypeError(f"start is {shown(start)}; pass values by name, as in dict(sigma=0.1).")
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds is {shown(bounds)}; pass pairs by name: dict(sigma=(0, None)).")
    names, rows = list(start.keys()), []
    for name in bounds.keys() - set(names):
        raise ValueError(f"bounds names {name!r}, which start lacks; use {', '.join(names)}.")
    for name in names:
        pair, label = bounds.get(name, (None, None)), f"bounds[{name!r}]"
        if np.shape(pair) != (2,):
            raise TypeError(f"{label} is {shown(pair)}; pass a pair, such as (0, None).")
        low, high = (
            way * math.inf if bound is None else real(label, bound, finite=False)
            for way, bound in zip((-1, 1), pair, strict=True)
        )
        if low >= high:
            raise ValueError(
                f"{label} is {shown(pair)}; pass a lower bound below the upper. To fix a "
                "parameter, leave it out of start and give it a default in the function."
            )
        limits = {k: v for k, v in (("at_least", low), ("at_most", high)) if math.isfinite(v)}
        rows.append((real(f"start[{name!r}]", start[name], finite=True, **limits), low, high))
    x, lows, highs = np.array(rows).T
    return names, x, lows, highs


def _count_terms(log_likelihood: Callable[..., ArrayLike], start: dict[str, float]) -> int | None:
    """Return the number of terms, or None for a sum. Refuse a start that has no likelihood."""
    try:
        result = log_likelihood(**start)
    except Exception as error:
        error.add_note(f"It was raised at the start of the fit, {start}.")
        raise
    terms = np.asarray(result)
    if terms.dtype.kind not in "iuf" or not terms.size:
        raise TypeError(
            f"log_likelihood returns {shown(result)}; make it return a number for each observation."
        )
    if len(rows := np.flatnonzero(~np.isfinite(terms))):
        listed = ", ".join(map(str, rows[:8])) + (f" and {len(rows) - 8} more" * (len(rows) > 8))
        place = f" in row{'s' * (len(rows) > 1)} {listed}" if terms.ndim else ""
        raise ValueError(
            f"At the start, {start}, log_likelihood is {terms.flat[rows[0]]}{place}. Pass a start "
            "at which every observation is possible, such as a delay below the fastest time, or "
            "leave out those that are not."
        )
    return terms.size if terms.ndim else None
