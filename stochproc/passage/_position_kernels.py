"""Inverting the law of a Bessel position. It is compiled, as schemes ask for a few at a time."""

import math

from stochproc.compiled.jit import greater, indices, inlined, kernel
from stochproc.support.arrays import Floats

_TINY = 1e-300
_LOG_UNDERFLOW = math.log(math.ulp(0.0)) - 1
_MOST_NEWTON_STEPS = 100
_LAST_STEP = 1e-8  # A Newton step this short leaves an error of the order of its square.


@kernel
def fill_offsets(
    edges: Floats,
    at_edges: Floats,
    table: Floats,
    power: float,
    u: Floats,
    when: Floats,
    basis: Floats,
    series: Floats,
    out: Floats,
) -> None:
    """Find quantiles, measured as `edges` are. `basis` and `series` are scratch.

    The cdf in the first panel has the factor ``fraction**power``, unless `power` is 0.
    """
    for i in indices(len(u)):
        basis[0], basis[1] = 1.0, when[i]
        for degree in range(2, len(basis)):
            basis[degree] = 2 * when[i] * basis[degree - 1] - basis[degree - 2]
        panel, beyond, below, above = 0, len(edges) - 1, 0.0, 1.0
        while beyond - panel > 1:
            middle, mass = (panel + beyond) // 2, 0.0
            for degree in indices(len(basis)):
                mass += basis[degree] * at_edges[degree, middle]
            if mass < u[i]:
                panel, below = middle, mass
            else:
                beyond, above = middle, mass
        series[:] = 0.0
        for degree in range(len(basis) - 1, -1, -1):
            for term in indices(len(series)):
                series[term] += basis[degree] * table[degree, panel, term]
        share = min(max((u[i] - below) / greater(above - below, _TINY), 0.01), 0.99)
        fraction = _solve(series, u[i], power if panel == 0 else 0.0, share)
        out[i] = edges[panel] + (edges[panel + 1] - edges[panel]) * fraction


@inlined
def _solve(series: Floats, u: float, power: float, guess: float) -> float:
    """Find the fraction r of the panel by Newton's method, halving if a step leaves the bracket.

    With a power, solve ``r**power h(2 r**2 - 1) = u`` for log r, in which it is nearly straight.
    """
    x, low, high, log_u = 2 * guess - 1, -1.0, 1.0, 0.0
    if power:
        low, high, log_u = _LOG_UNDERFLOW, 0.0, math.log(u)
        x = (log_u - math.log(greater(_value_and_slope(series, 1.0)[0], _TINY))) / power
        x = min(max(x, low), high)
    for _ in range(_MOST_NEWTON_STEPS):
        square = math.exp(2 * x) if power else 0.0
        value, slope = _value_and_slope(series, 2 * square - 1 if power else x)
        excess = value - u
        if power:
            value = greater(value, _TINY)
            excess, slope = power * x + math.log(value) - log_u, power + 4 * square * slope / value
        low, high = x if excess <= 0 else low, x if excess >= 0 else high
        before, x = x, x - excess / slope
        is_inside = low <= x <= high
        x = x if is_inside else (low + high) / 2
        if abs(x - before) <= (_LAST_STEP if is_inside else _LAST_STEP**2):
            break
    return math.exp(x) if power else (x + 1) / 2


@inlined
def _value_and_slope(series: Floats, x: float) -> tuple[float, float]:
    """Sum a Chebyshev series and its derivative, by Clenshaw's recurrence."""
    current = last = slope = last_slope = 0.0
    for degree in range(len(series) - 1, 0, -1):
        slope, last_slope = (2 * current - last_slope) + 2 * x * slope, slope
        current, last = (series[degree] - last) + 2 * x * current, current
    return series[0] + x * current - last, current + x * slope - last_slope
