"""A sampler as the kernels see it: a table of its quantile function."""

import functools

import attrs
import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from stochproc._checks import Floats, instance
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.brownian import BrownianExit
from stochproc.passage.kernels import CELL_BITS, N_COEFFICIENTS, N_OCTAVES, fill_brownian_positions
from stochproc.streams import Words, draw_uniforms

_WORST_ERROR = 1e-6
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
        uniforms = draw_uniforms(streams, rows, 1)[:, 0]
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
    return _tabulate_once(sampler) if is_ours else _tabulate(sampler)


def _tabulate(sampler: PassageTimeSampler) -> TabulatedLaw:
    octave, part = np.divmod(np.arange(N_OCTAVES << CELL_BITS), 1 << CELL_BITS)
    width = np.ldexp(1.0, octave - N_OCTAVES - 1 - CELL_BITS)[:, None]
    middle = width * ((1 << CELL_BITS) + part[:, None] + 0.5)
    probabilities = middle + width * np.append(_NODES, _CHECK)
    tails = [np.asarray(tail(probabilities.ravel()), float) for tail in (sampler.ppf, sampler.isf)]
    times = np.stack([tail.reshape(probabilities.shape) for tail in tails], axis=1)
    name = type(sampler).__name__
    if not (np.isfinite(times) & (times > 0)).all():
        raise ValueError(
            f"{name}.ppf or .isf gave {times[~(np.isfinite(times) & (times > 0))][0]}; both must "
            "be finite and positive for probabilities from 2**-54 to 1/2."
        )
    nodes, check = times[..., :-1], times[..., -1]
    # Summed in a fixed order, not by BLAS, so that every machine of a cluster gets the same bits.
    rises = nodes - nodes[..., :1]
    coefficients = sum(rises[..., [j]] * _lagrange(j) for j in range(N_COEFFICIENTS))
    assert isinstance(coefficients, np.ndarray)
    coefficients[..., 0] += nodes[..., 0]
    miss = np.abs(polynomial.polyval(_CHECK, coefficients.transpose(2, 0, 1)) - check)
    share = np.minimum(1.0, miss / (np.ptp(nodes, axis=2) + 1e-9 * check))
    # Far in a tail a sampler may give only noise, through which a polynomial could turn negative.
    swing = polynomial.polyval(0.5, np.abs(coefficients[..., 1:]).transpose(2, 0, 1)) / 2
    is_wild = swing >= coefficients[..., 0]
    coefficients[is_wild] = 0.0
    coefficients[is_wild, 0], share[is_wild] = nodes[is_wild, N_COEFFICIENTS // 2], 1.0
    error = float((share * width).max())
    if error > _WORST_ERROR:
        raise ValueError(
            f"{name}.ppf is too rough to tabulate: the error in probability would be {error:.1g}, "
            f"over the limit of {_WORST_ERROR:g}. Give it a smooth ppf, or only a smooth cdf."
        )
    return TabulatedLaw(sampler, np.ascontiguousarray(coefficients).ravel(), error)


def _lagrange(j: int) -> Floats:
    """The coefficients of the polynomial that is 1 at node j and 0 at the others."""
    others = np.delete(_NODES, j)
    return polynomial.polyfromroots(others) / np.prod(_NODES[j] - others)


_tabulate_once = functools.lru_cache(maxsize=64)(_tabulate)
