"""Expectations under a law with one bump, which lies about 0 and is about 1 wide."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from stochproc.support.arrays import Floats

Number = float | Floats
Function = Callable[[Floats], Floats]

# The nodes reach the ends of a panel, so that no jump can hide beside one. They stop just short,
# where a function may have a pole that does no harm.
_NODES = chebyshev.chebpts2(17) * (1 - 1e-13)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_WEIGHTS = chebyshev.chebval(1, chebyshev.chebint(_TO_SERIES, lbnd=-1))
_LADDER = 0.3 * 1.25 ** np.arange(200)
"""The distances of the first panels' edges from the bump. They reach as far as any tail."""
_LOG_UNDERFLOW = -745.0
_GOAL, ACCEPTED_ERROR = 1e-11, 1e-7
"""Errors, relative to the expectation of the absolute value. Rounding may bar the goal."""
_MOST_HALVINGS, _MOST_PANELS = 60, 2000


def integrate(
    f: Function,
    log_density: Function,
    low: float = -np.inf,
    high: float = np.inf,
    points: Sequence[float] | Floats = (),
) -> float:
    """Integrate `f` times the density from `low` to `high`, with panels that end at `points`."""

    def integrand(v: Floats) -> Floats:
        density = np.exp(log_density(v))
        return np.where(density > 0, f(v) * density, 0.0)

    centre = min(max(0.0, low), high)
    below, above = (_edges(f, log_density, centre, end) for end in (low, high))
    inner = [point for point in points if below[-1] < point < above[-1]]
    edges = np.unique([*below, *above, *inner])
    left, right, total, size, error = edges[:-1], edges[1:], 0.0, 0.0, 0.0
    for n_halvings in range(_MOST_HALVINGS + 1):
        middle, half = (left + right) / 2, (right - left) / 2
        nodes = middle[:, None] + half[:, None] * _NODES
        terms = half[:, None] * integrand(nodes.ravel()).reshape(nodes.shape)
        if not np.isfinite(terms).all():
            raise _refusal("is not finite somewhere in the law's range")
        sizes, errors = np.abs(terms) @ _WEIGHTS, np.abs(terms @ _TO_SERIES[-3:].T).sum(axis=1)
        is_last = n_halvings == _MOST_HALVINGS or len(left) > _MOST_PANELS
        is_done = (errors <= _GOAL * (size + sizes.sum())) | is_last
        total += (terms[is_done] @ _WEIGHTS).sum()
        size, error = size + sizes[is_done].sum(), error + errors[is_done].sum()
        if is_done.all():
            break
        left, middle, right = left[~is_done], middle[~is_done], right[~is_done]
        left, right = np.append(left, middle), np.append(middle, right)
    if error > ACCEPTED_ERROR * size:
        raise _refusal(f"is too rough, and leaves a relative error of {error / size:.1g}")
    for side, end in ((below, low), (above, high)):
        rest = np.abs(f(side[-1:])[0]) * np.exp(max(log_density(side[-1:])[0], _LOG_UNDERFLOW))
        if side[-1] != end and rest > max(_GOAL * size, np.finfo(float).tiny / _GOAL):
            raise _refusal("grows too fast in the law's tail")
    return total


def _edges(f: Function, log_density: Function, centre: float, end: float) -> Floats:
    """Go from `centre` toward `end`, until the density underflows or the function overflows."""
    edges = centre + np.copysign(np.append(0.0, _LADDER), end - centre)
    edges = np.clip(edges, min(centre, end), max(centre, end))
    is_far = (edges == end) | (log_density(edges) < _LOG_UNDERFLOW)
    edges = edges[: np.argmax(is_far) + 1] if is_far.any() else edges
    while len(edges) > 1 and edges[-1] != end and not np.isfinite(f(edges[-1:])[0]):
        edges = edges[:-1]
    return edges


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"The expectation cannot be found, since the function {cause}; pass lb and ub to leave "
        "that part out, or average over draws from rvs."
    )
