"""Maximum likelihood, with standard errors."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.inference.search import CONVERGED, Search
from stochproc.results.plots import frame
from stochproc.support.arrays import Floats, frozen
from stochproc.support.checks import real, shown

if TYPE_CHECKING:
    from pandas import DataFrame

Bounds = Mapping[str, tuple[float | None, float | None]]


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
    with contextlib.closing(Search(log_likelihood, names, x, low, high)) as search:
        summit = search.run()
    for chosen, message in (
        (summit.is_on_bound, "on a bound, with no standard error; widen the bound, or fix"),
        (summit.is_flat, "not identified, as the data leave a direction flat; fix or drop"),
    ):
        if listed := [name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen]:
            verb, them = ("is", "it") if len(listed) == 1 else ("are", "one of them")
            warnings.warn(f"{' and '.join(listed)} {verb} {message} {them}.", stacklevel=2)
    converged = summit.distance < CONVERGED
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
