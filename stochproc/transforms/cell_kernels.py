"""Reading a table of cells inside a kernel. A missing cell gives NaN."""

import math

import numpy as np

from stochproc.compiled.jit import inlined, multiply_add, outlined, subroutine
from stochproc.support.arrays import Floats
from stochproc.transforms.cells import (
    DIFFUSION_MAX,
    DRIFT,
    DRIFT_MAX,
    DRIFT_MIN,
    DRIFT_SECOND,
    FAULTY,
    KIND,
    MISSING,
    N_TERMS,
    OFFSET,
    ORIGIN,
    PLAIN,
    POLE,
    POWER,
    SCALE,
    SLOPE_MAX,
    SLOPE_MIN,
    STATE,
    STATE_SECOND,
    STATE_THIRD,
    UPWARD_SHARE,
)


@inlined
def find_cell(edges: Floats, z: float, guess: int) -> int:
    """Return the cell that holds z, trying `guess` first. An edge belongs to the cell above it."""
    is_above = z >= edges[np.uintp(guess + 1)]
    if not (is_above or z < edges[np.uintp(guess)]):
        return guess
    guess = min(max(guess + 2 * is_above - 1, 0), len(edges) - 2)
    if edges[np.uintp(guess)] <= z < edges[np.uintp(guess + 1)]:
        return guess
    return _search(edges, z)


@outlined
def _search(edges: Floats, z: float) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[np.uintp(middle)] <= z:
            low = middle
        else:
            high = middle
    return low


@inlined
def _place(rows: Floats, cell: int, z: float) -> float:
    return (z - rows[np.uintp(cell), ORIGIN]) * rows[np.uintp(cell), SCALE]


@inlined
def _polynomial(rows: Floats, cell: int, first: int, t: float) -> tuple[float, float, float]:
    """Return a polynomial and two derivatives. The compiler drops those that go unused."""
    value, slope, half_bend = rows[np.uintp(cell), first + N_TERMS - 1], 0.0, 0.0
    for power in range(N_TERMS - 2, -1, -1):
        half_bend = multiply_add(half_bend, t, slope)
        slope = multiply_add(slope, t, value)
        value = multiply_add(value, t, rows[np.uintp(cell), first + power])
    return value, slope, 2 * half_bend


@inlined
def _value(rows: Floats, cell: int, first: int, t: float) -> float:
    """Return a polynomial alone, by Estrin's scheme, in which few operations wait for others."""
    c, square = rows[np.uintp(cell), first:], t * t
    low = multiply_add(multiply_add(c[3], t, c[2]), square, multiply_add(c[1], t, c[0]))
    high = multiply_add(multiply_add(c[7], t, c[6]), square, multiply_add(c[5], t, c[4]))
    fourth = square * square
    return multiply_add(
        multiply_add(c[9], t, c[8]), fourth * fourth, multiply_add(high, fourth, low)
    )


@inlined
def _raised(t: float, power: float) -> float:
    """Return ``|t|**power``, quickly for the usual powers."""
    if power == 2:
        return t * t
    return abs(t) if power == 1 else abs(t) ** power


@inlined
def _pole_terms(rows: Floats, cell: int, z: float) -> tuple[float, float]:
    """Return the singular part of the drift and of its slope, with the right sign on the end."""
    pole = rows[np.uintp(cell), POLE]
    if pole == 0:
        return 0.0, 0.0
    inverse = 1 / math.copysign(z - rows[np.uintp(cell), ORIGIN], rows[np.uintp(cell), SCALE])
    return pole * inverse, -pole * inverse * inverse


@inlined
def cell_state(rows: Floats, cell: int, z: float) -> float:
    kind, t = rows[np.uintp(cell), KIND], _place(rows, cell, z)
    rise = _value(rows, cell, STATE, t)
    if kind != PLAIN:
        rise *= math.nan if kind <= MISSING else _raised(t, rows[cell, POWER])
    return rows[np.uintp(cell), OFFSET] + rise


@inlined
def cell_drift(rows: Floats, cell: int, z: float) -> tuple[float, float]:
    """Return the drift and its slope."""
    if rows[np.uintp(cell), KIND] <= MISSING:
        return math.nan, math.nan
    t = _place(rows, cell, z)
    value, slope = _value(rows, cell, DRIFT, t), _polynomial(rows, cell, DRIFT, t)[1]
    if not rows[np.uintp(cell), POLE]:
        return value, slope * rows[np.uintp(cell), SCALE]
    pull, pull_slope = _pole_terms(rows, cell, z)
    return value + pull, slope * rows[np.uintp(cell), SCALE] + pull_slope


@subroutine
def _cell_diffusion_bound(rows: Floats, cell: int, low: float, high: float) -> float:
    """Bound the diffusion by Taylor's theorem about the middle of an interval in one cell."""
    if rows[cell, KIND] <= MISSING:
        return math.nan
    scale, power = abs(rows[cell, SCALE]), rows[cell, POWER]
    t, half = _place(rows, cell, (low + high) / 2), (high - low) / 2 * scale
    value, slope, bend = _polynomial(rows, cell, STATE, t)
    if rows[cell, KIND] == PLAIN:
        bound = slope + half * (abs(bend) + half * rows[cell, STATE_THIRD] / 2)
        return min(bound * scale, rows[cell, DIFFUSION_MAX])
    # In a zone the diffusion is t**(power - 1) times the smooth factor bounded here.
    third = abs(power + 2) * rows[cell, STATE_SECOND] + rows[cell, STATE_THIRD]
    factor = abs(power * value + t * slope)
    factor += half * (abs((power + 1) * slope + t * bend) + half * third / 2)
    return scale * factor * _raised(t + half if power > 1 else max(t - half, 0.0), power - 1)


@inlined
def cell_diffusion(rows: Floats, cell: int, z: float) -> float:
    return _cell_diffusion_bound(rows, cell, z, z)


@outlined
def table_diffusion_bound(
    edges: Floats, rows: Floats, guess: int, low: float, high: float
) -> float:
    cell, most = find_cell(edges, low, guess), 0.0
    while True:
        bound = _cell_diffusion_bound(rows, cell, max(low, edges[cell]), min(high, edges[cell + 1]))
        if math.isnan(bound):
            return bound
        most = max(most, bound)
        cell += 1
        if edges[cell] >= high or cell == len(rows):
            return most


@inlined
def table_barriers(
    edges: Floats, rows: Floats, guess: int, z: float, low: float, high: float, has_interfaces: bool
) -> tuple[float, float]:
    """Cut an interval around z at the nearest faulty cells, and at interfaces other than z."""
    below = above = find_cell(edges, z, guess)
    while below > 0 and edges[below] > low:
        is_interface = has_interfaces and rows[below, UPWARD_SHARE] > 0 and edges[below] < z
        if is_interface or rows[below - 1, KIND] == FAULTY:
            low = edges[below]
        below -= 1
    while above + 1 < len(rows) and edges[above + 1] < high:
        above += 1
        if rows[above, KIND] == FAULTY or (has_interfaces and rows[above, UPWARD_SHARE] > 0):
            high = edges[above]
    return low, high


@subroutine
def table_drift_bounds(
    edges: Floats, rows: Floats, guess: int, low: float, high: float
) -> tuple[float, float, float, float]:
    """Return the least and greatest drift and slope, by Taylor's theorem in each cell."""
    least, most, least_slope, most_slope = math.inf, -math.inf, math.inf, -math.inf
    cell = find_cell(edges, low, guess)
    while True:
        if rows[cell, KIND] <= MISSING:
            return math.nan, math.nan, math.nan, math.nan
        left, right, scale = max(low, edges[cell]), min(high, edges[cell + 1]), rows[cell, SCALE]
        half = (right - left) / 2
        value, slope, _ = _polynomial(rows, cell, DRIFT, _place(rows, cell, left + half))
        slope *= scale
        slope_spread = rows[cell, DRIFT_SECOND] * scale * (scale * half)
        spread = half * (abs(slope) + slope_spread / 2)
        if rows[cell, KIND] == PLAIN:
            least = min(least, max(value - spread, rows[cell, DRIFT_MIN]))
            most = max(most, min(value + spread, rows[cell, DRIFT_MAX]))
            least_slope = min(least_slope, max(slope - slope_spread, rows[cell, SLOPE_MIN]))
            most_slope = max(most_slope, min(slope + slope_spread, rows[cell, SLOPE_MAX]))
        else:
            pull_left, slope_left = _pole_terms(rows, cell, left)
            pull_right, slope_right = _pole_terms(rows, cell, right)
            least = min(least, value - spread + min(pull_left, pull_right))
            most = max(most, value + spread + max(pull_left, pull_right))
            least_slope = min(least_slope, slope - slope_spread + min(slope_left, slope_right))
            most_slope = max(most_slope, slope + slope_spread + max(slope_left, slope_right))
        cell += 1
        if edges[cell] >= high or cell == len(rows):
            return least, most, least_slope, most_slope


@subroutine
def table_drift_integral(
    edges: Floats, rows: Floats, guess: int, start: float, stop: float
) -> float:
    low, high = min(start, stop), max(start, stop)
    cell, total = find_cell(edges, low, guess), 0.0
    while True:
        left, right = max(low, edges[cell]), min(high, edges[cell + 1])
        t_left, t_right = _place(rows, cell, left), _place(rows, cell, right)
        # The mean is a divided difference of the antiderivative, formed without cancellation.
        partial, mean = 0.0, 0.0
        for power in range(N_TERMS - 1, -1, -1):
            partial = partial * t_left + rows[cell, DRIFT + power] * (1 / (power + 1))
            mean = mean * t_right + partial
        total += mean * (right - left)
        if rows[cell, POLE]:
            total += rows[cell, POLE] * math.log(t_right / t_left)
        cell += 1
        if edges[cell] >= high or cell == len(rows):
            return total if stop > start else -total
