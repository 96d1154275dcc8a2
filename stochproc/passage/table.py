"""A sampler as the kernels see it: a table of its quantile function."""

import functools

import attrs
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stochproc.compiled.polynomials import N_COEFFICIENTS
from stochproc.compiled.streams import Words, draw_uniforms
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.brownian import BrownianExit
from stochproc.passage.kernels import (
    CELL_BITS,
    N_OCTAVES,
    N_PARTS,
    fill_brownian_positions,
)
from stochproc.support.arrays import Floats, quiet_underflow
from stochproc.support.checks import instance

NO_TABLE = np.empty(0)
"""What a kernel is given in place of a table that it does not need, or that is not yet built."""

_SOUGHT_ERROR, _WORST_ERROR = 1e-11, 1e-6
_MOST_CELLS = 2**12
_NODES = -np.cos(np.pi * (np.arange(N_COEFFICIENTS) + 0.5) / N_COEFFICIENTS) / 2
_CHECK = -0.5  # The error of interpolation at Chebyshev nodes peaks at the edge of a cell.


@attrs.frozen(eq=False)
class TabulatedLaw:
    """A sampler with its table, and the table's largest error in probability."""

    sampler: PassageTimeSampler
    table: Floats
    error: float

    @property
    def has_compiled_positions(self) -> bool:
        """Whether kernels can draw the positions themselves."""
        return type(self.sampler) is BrownianExit

    def draw_positions(self, times: Floats, streams: Words, rows: NDArray[np.intp]) -> Floats:
        """Draw a position at each time, given no passage, from the streams in `rows`."""
        if self.has_compiled_positions:
            positions = np.empty(len(rows))
            fill_brownian_positions(times, streams, rows, positions)
            return positions
        return self.positions(draw_uniforms(streams, rows, 1)[:, 0], times)

    def positions(self, uniforms: Floats, times: Floats) -> Floats:
        """Return quantiles of the position at each time, given no passage."""
        positions = np.asarray(self.sampler.position_ppf(uniforms, times), dtype=float)
        least = -1.0 if self.sampler.law == "brownian_exit" else 0.0
        outside = ~((positions >= least) & (positions <= 1))
        if outside.any():
            raise ValueError(
                f"{type(self.sampler).__name__}.position_ppf gave {positions[outside][0]} at time "
                f"{times[outside][0]:g}; a position before the passage lies in [{least:g}, 1]."
            )
        return positions


def check_role(name: str, sampler: object, law: str) -> PassageTimeSampler:
    """Return `sampler`, if it declares this law."""
    checked: PassageTimeSampler = instance(name, sampler, PassageTimeSampler)
    if checked.law != law:
        example = "BrownianExit" if law == "brownian_exit" else "BesselHitting"
        raise ValueError(
            f"{name} is {checked!r}, which draws the law {checked.law!r}; this role needs a "
            f"sampler of the law {law!r}, such as {example}."
        )
    return checked


def tabulate(sampler: PassageTimeSampler) -> TabulatedLaw:
    """Tabulate a sampler. Ours cannot change, so their tables are kept."""
    is_ours = type(sampler) in (BrownianExit, BesselHitting)
    with quiet_underflow():
        return _tabulate_once(sampler) if is_ours else _tabulate(sampler)


def _tabulate(sampler: PassageTimeSampler) -> TabulatedLaw:
    octave, part = np.divmod(np.arange(N_OCTAVES << CELL_BITS).repeat(2), 1 << CELL_BITS)
    width = np.ldexp(1.0, octave - N_OCTAVES - 1 - CELL_BITS)
    left, is_late = width * ((1 << CELL_BITS) + part), np.arange(len(part)) % 2 == 1
    levels: list[Floats] = []
    error = 0.0
    while len(left):
        cells, errors = _fit(sampler, left, width, is_late)
        levels.append(cells)
        n_cells = sum(map(len, levels))
        # Only end steps can afford to look for parts. They need them at a small dimension, where
        # a path hits at once or lingers at zero, and the quantile leaps between the two.
        is_split = (errors > _SOUGHT_ERROR) & (sampler.law == "bessel_hitting")
        if n_cells + N_PARTS * is_split.sum() > _MOST_CELLS:
            is_split[:] = False
        cells[is_split, 0] = -(n_cells + N_PARTS * np.arange(is_split.sum())) * N_COEFFICIENTS
        error = max(error, float(errors[~is_split].max(initial=0.0)))
        width = width[is_split] / N_PARTS
        left = (left[is_split, None] + width[:, None] * np.arange(N_PARTS)).ravel()
        width, is_late = width.repeat(N_PARTS), is_late[is_split].repeat(N_PARTS)
    if error > _WORST_ERROR:
        raise ValueError(
            f"{type(sampler).__name__}.ppf is too rough to tabulate: the error in probability "
            f"would be {error:.1g}, over the limit of {_WORST_ERROR:g}. Give it a smooth ppf, or "
            "only a smooth cdf."
        )
    return TabulatedLaw(sampler, np.concatenate(levels).ravel(), error)


def _fit(
    sampler: PassageTimeSampler, left: Floats, width: Floats, is_late: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Return each cell's polynomial, and its error in probability."""
    probabilities = left[:, None] + width[:, None] * (np.append(_NODES, _CHECK) + 0.5)
    times = np.empty_like(probabilities)
    for tail, chosen in ((sampler.ppf, ~is_late), (sampler.isf, is_late)):
        if chosen.any():
            times[chosen] = np.reshape(tail(probabilities[chosen].ravel()), (chosen.sum(), -1))
    if not (is_time := np.isfinite(times) & (times > 0)).all():
        raise ValueError(
            f"{type(sampler).__name__}.ppf or .isf gave {times[~is_time][0]}; both must be finite "
            "and positive for probabilities from 2**-54 to 1/2."
        )
    nodes, check = times[:, :-1], times[:, -1]
    # Summed in a fixed order, not by BLAS, so that every machine of a cluster gets the same bits.
    cells = np.zeros_like(nodes)
    for j in range(N_COEFFICIENTS):
        cells += (nodes[:, [j]] - nodes[:, :1]) * _lagrange(j)
    cells[:, 0] += nodes[:, 0]
    miss = np.abs(polynomial.polyval(_CHECK, cells.T) - check)
    share = np.minimum(1.0, miss / (np.ptp(nodes, axis=1) + 1e-9 * check))
    # Far in a tail a sampler may give only noise, through which a polynomial could turn negative.
    is_wild = polynomial.polyval(0.5, np.abs(cells[:, 1:]).T) / 2 >= cells[:, 0]
    cells[is_wild] = 0.0
    cells[is_wild, 0], share[is_wild] = nodes[is_wild, N_COEFFICIENTS // 2], 1.0
    return cells, share * width


def _lagrange(j: int) -> Floats:
    """The coefficients of the polynomial that is 1 at node j and 0 at the others."""
    others = np.delete(_NODES, j)
    return polynomial.polyfromroots(others) / np.prod(_NODES[j] - others)


_tabulate_once = functools.lru_cache(maxsize=64)(_tabulate)
