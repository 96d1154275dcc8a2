"""Advance the forward equation on a mesh, by Radau's collocation of order 9.

It damps what the mesh cannot resolve, so it may start from a point mass. The state is the
density's moments against the test functions, and each step solves one banded system for all its
stages. Rounding in that is local, so tails keep their relative accuracy.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.polynomial import legendre

from stochproc.inference.grids import Segment, TooFine
from stochproc.inference.mesh import Mesh
from stochproc.support.arrays import Floats, Indices

_N_STAGES = 5
_STEPS_AT_ONCE, _N_INTERPOLATED = 16, 8
_MOST_STEADY, _MOST_UNSTEADY, _MOST_STORED = 6e6, 6e5, 3e7
"""Coefficients times steps: some seconds of work, and with the columns too, 240 MB."""


def _tableau() -> tuple[Floats, Floats]:
    # The roots are real, but from NumPy 2.5 they come in a complex array.
    roots = legendre.legroots([0] * (_N_STAGES - 1) + [-1, 1]).real
    integrals = legendre.legval(roots, legendre.legint(np.eye(_N_STAGES), lbnd=-1)).T / 2
    stages = np.append((1 + roots[:-1]) / 2, 1.0)
    return stages, integrals @ np.linalg.inv(legendre.legvander(roots, _N_STAGES - 1))


_STAGES, _INTEGRATE = _tableau()
_DIFFERENTIATE = np.linalg.inv(_INTEGRATE)


def advance(segment: Segment, mesh: Mesh, steps: Floats, moments: Floats) -> tuple[Floats, Floats]:
    """Return, at the end of each step, the coefficients and the mass that has left by each side.

    `steps` are times since the segment's start. `moments` has a column for each start.
    """
    is_steady, work = segment.unit.is_steady, mesh.size * len(steps)
    n_columns = moments.shape[1]
    if work > (_MOST_STEADY if is_steady else _MOST_UNSTEADY) or work * n_columns > _MOST_STORED:
        raise TooFine
    history = np.empty((len(steps), mesh.size + 2, n_columns))
    masses, places = mesh.masses(), mesh.places(np.arange(len(mesh.factors)))
    step: Callable[[Floats], Floats]
    last = 0.0
    for k, (length, widths, operators) in enumerate(_systems(segment, mesh, steps)):
        if not is_steady or abs(length - last) > 1e-9 * length:
            step, last = _factorised(mesh, masses, length, widths, operators), length
            if is_steady and n_columns >= 8:  # Products of full matrices are then far quicker.
                matrix = step(np.eye(mesh.size))
                step = functools.partial(np.matmul, np.where(abs(matrix) > 1e-150, matrix, 0.0))
        history[k] = step(moments)
        local = masses @ history[k, places] * widths[-1, :, None, None]
        moments = np.concatenate([local[:, :-1].reshape(-1, n_columns), local[-1, -1:]])
        moments[mesh.degree : -1 : mesh.degree] += local[:-1, -1]
    return history[:, :-2], history[:, -2:].cumsum(axis=0)


def nearest_steps(steps: Floats, first: int, at: Floats) -> Indices:
    """Return for each time the steps, from `first` on, among which to interpolate."""
    n = min(_N_INTERPOLATED, len(steps) - first)
    return np.clip(steps.searchsorted(at) - n // 2, first, len(steps) - n)[:, None] + np.arange(n)


def interpolate(times: Floats, logs: Floats, at: Floats) -> Floats:
    """Interpolate each row by Lagrange's formula, in the log of time."""
    knots, is_same = np.log(times / at[:, None]), np.eye(times.shape[1], dtype=bool)
    ratios = knots[:, None] / np.where(is_same, 1.0, knots[:, None] - knots[..., None])
    found = (logs * np.where(is_same, 1.0, ratios).prod(axis=2)).sum(axis=1)
    # Once the paths have run out, steps are long and values are noise, which must not be magnified.
    after = (knots[:, :-1] < 0).sum(axis=1, keepdims=True)
    ceilings = np.take_along_axis(logs, np.maximum(after - np.arange(2), 0), axis=1).max(axis=1) + 1
    return np.where(np.isneginf(ceilings), -np.inf, np.minimum(found, ceilings))


def _systems(segment: Segment, mesh: Mesh, steps: Floats) -> Iterator[tuple[float, Floats, Floats]]:
    """Yield each step's length, and the elements' widths and operators at its stages."""
    unit, lengths, nodes = segment.unit, np.diff(steps, prepend=0.0), mesh.nodes()
    for first in range(0, 1 if unit.is_steady else len(steps), _STEPS_AT_ONCE):
        chosen = slice(first, first + (1 if unit.is_steady else _STEPS_AT_ONCE))
        u = (
            segment.start
            + steps[chosen, None]
            + lengths[chosen, None] * (np.append(0, _STAGES) - 1)
        )
        edges = mesh.edges(u.ravel()).reshape(*u.shape, -1)
        speeds = _DIFFERENTIATE @ (edges[:, 1:] - edges[:, :1]) / lengths[chosen, None, None]
        edges, speeds = np.concatenate(edges[:, 1:]), np.concatenate(speeds)
        widths = np.diff(edges)
        drifts = unit.drift(u[:, 1:].ravel(), edges[:, :-1, None] + widths[..., None] * nodes)
        drifts -= speeds[:, :-1, None] + np.diff(speeds)[..., None] * nodes
        operators = mesh.operators(widths, drifts)
        if unit.is_steady:
            yield from ((length, widths, operators) for length in lengths)
        else:
            parts = np.split(widths, len(u)), np.split(operators, len(u))
            yield from zip(lengths[chosen], *parts, strict=True)


def _factorised(
    mesh: Mesh, masses: Floats, length: float, widths: Floats, operators: Floats
) -> Callable[[Floats], Floats]:
    """Return the map from moments to the next coefficients, and below them the two losses."""
    from scipy.linalg import lapack  # SciPy takes longer to import than the whole package.

    n, block = mesh.size * _N_STAGES, (mesh.degree + 1) * _N_STAGES
    # The axes: element; the unknown's coefficient and stage; the equation's.
    rates = widths.T[:, None, :, None, None] * (_DIFFERENTIATE.T[:, None] / length)
    blocks = masses.swapaxes(1, 2)[:, :, None, :, None] * rates
    np.einsum("ejaia->aeij", blocks)[...] -= operators
    band = np.zeros((n, 3 * block - 2))
    strides = np.array([(block - _N_STAGES) * band.shape[1], band.shape[1] - 1, 1]) * band.itemsize
    in_band = as_strided(band.ravel()[2 * block - 2 :], (len(blocks), block, block), strides)
    in_band[...] = blocks.reshape(in_band.shape)
    # Neighbours share a corner, in which the later one has overwritten the earlier.
    corners = blocks[:-1, -1, :, -1] + blocks[1:, 0, :, 0]
    in_band[1:, :_N_STAGES, :_N_STAGES] = corners
    factors, pivots, _ = lapack.dgbtrf(band.T, block - 1, block - 1, overwrite_ab=True)
    losses = (length * _INTEGRATE[-1, :, None] * mesh.outflow(widths)).T[:, None]
    memory = _DIFFERENTIATE.sum(axis=1)[:, None] / length

    def step(moments: Floats) -> Floats:
        known = (moments[:, None] * memory).reshape(n, -1)
        stages = lapack.dgbtrs(factors, block - 1, block - 1, known, pivots)[0]
        stages = stages.reshape(mesh.size, _N_STAGES, -1)
        return np.concatenate([stages[:, -1], (losses @ stages[[0, -1]])[:, 0]])

    return step
