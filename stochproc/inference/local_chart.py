"""Unit coordinates on a stretch where a process is smooth.

A fit builds a new process at each call, and a full table, with its ends and its search for defects,
takes far longer than the densities. This one takes a millisecond, and gives up at anything unusual.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.polynomials import evaluate
from stochproc.processes.base import Process, name_of
from stochproc.processes.parameters import depends_on_time
from stochproc.support.arrays import Floats
from stochproc.timing.period import Period
from stochproc.transforms.cells import N_TERMS, missing_row, plain_rows
from stochproc.transforms.chart import Chart
from stochproc.transforms.closed import closed_chart
from stochproc.transforms.ends import Behaviour, End
from stochproc.transforms.kernels import TABLE, Model

_NODES, _CHECKS = chebyshev.chebpts2(N_TERMS), np.linspace(-1, 1, 258)[1:-1]
_TO_SERIES = np.linalg.inv(polynomial.polyvander(_NODES, N_TERMS - 1))
_TO_INTEGRAL = polynomial.polyint(_TO_SERIES, lbnd=-1)
_INTEGRATE = polynomial.polyval(_NODES, _TO_INTEGRAL)
_DIFFERENTIATE = polynomial.polyval(_NODES, polynomial.polyder(_TO_SERIES))
_TO_CHECKS = polynomial.polyval(_CHECKS, _TO_SERIES)
_FIRST_CELLS, _MOST_CELLS, _MOST_HALVINGS = 8, 256, 12
_TOLERANCE = 1e-11
_STRIDES = 12


class LocalChart(Chart):
    """Its ends are those of the stretch, and not the process's own."""

    accuracy = _TOLERANCE

    def __init__(self, name: str, x: Floats, ratios: Floats, noises: Floats) -> None:
        """Take a row of nodes for each cell, with the drift over the diffusion, and that."""
        self.name, self._edges = name, np.append(x[:, 0], x[-1, -1])
        halves = np.diff(self._edges)[:, None] / 2
        rises = halves / noises @ _INTEGRATE
        z = np.append(0.0, rises[:, -1].cumsum())
        self._series = _TO_INTEGRAL @ (halves / noises).T
        self._series[0] += z[:-1]
        drifts = ratios - (noises - noises[:, :1]) @ _DIFFERENTIATE / halves / 2
        powers = polynomial.polyvander(2 * rises / rises[:, -1:] - 1, N_TERMS - 1)
        drift, state = np.linalg.solve(powers, np.stack([drifts, x - x[:, :1]], 2)).transpose(
            2, 0, 1
        )
        rows = np.vstack(
            [missing_row(), plain_rows(z[:-1], z[1:], drift, x[:, 0], state), missing_row()]
        )
        edges = np.concatenate([[-np.inf], z[:-1], [np.nextafter(z[-1], np.inf), np.inf]])
        self._model = Model(TABLE, 0.0, float(z[-1]), edges, rows)
        self.ends = (
            End(x=self._edges[0], z=0.0, behaviour=Behaviour.UNREACHED),
            End(x=self._edges[-1], z=z[-1], behaviour=Behaviour.UNREACHED),
        )

    @property
    def model(self) -> Model:
        return self._model

    def _forward(self, x: Floats) -> Floats:
        cell = self._edges[1:-1].searchsorted(x, "right")
        left, right = self._edges[cell], self._edges[cell + 1]
        return np.asarray(evaluate(self._series, ((x - left) - (right - x)) / (right - left), cell))


def local_period(process: Process, low: float, high: float, margin: float) -> Period | None:
    """Return an endless period between two states and a margin in z beyond, if that is simple."""
    (lowest, highest), name = process.domain, name_of(process)
    if not lowest < low <= high < highest or depends_on_time(process) or closed_chart(process):
        return None
    drift = UserFunction.of_state(process.drift, name, warns=False)
    diffusion = UserFunction.of_state(process.diffusion, name, warns=False)
    ends = np.array([low, high])
    for _ in range(_STRIDES if margin else 0):
        farther = ends + diffusion.along(ends) * [-margin, margin] / _STRIDES
        ends = np.clip(farther, (ends[0] + lowest) / 2, (ends[1] + highest) / 2)
    edges = np.linspace(ends[0], ends[1], _FIRST_CELLS + 1)
    for _ in range(_MOST_HALVINGS):
        x = edges[:-1, None] + np.diff(edges)[:, None] * (1 + np.append(_NODES, _CHECKS)) / 2
        mu, noises = (f.along(x.ravel()).reshape(x.shape) for f in (drift, diffusion))
        values = np.array([mu / noises, 1 / noises, noises])
        if not (np.isfinite(values).all() and noises.min() > 0 and np.all(np.diff(edges) > 0)):
            return None
        at_nodes = values[..., :N_TERMS]
        sizes = np.abs(at_nodes).max(axis=2)
        sizes[0] += 1 / (np.diff(edges) @ sizes[1])
        errors = np.abs(at_nodes @ _TO_CHECKS - values[..., N_TERMS:]).max(axis=2)
        # With a diffusion that changes little in a cell, what fits in x fits in z.
        is_coarse = (errors > _TOLERANCE * sizes).any(axis=0) | (sizes[1] * sizes[2] > 1.2)
        if not is_coarse.any():
            chart = LocalChart(name, x[:, :N_TERMS], at_nodes[0], at_nodes[2])
            return Period(
                start=0.0,
                stop=math.inf,
                process=process,
                chart=chart,
                ends=chart.ends,
                keeps=(False, False),
                lower=-math.inf,
                upper=math.inf,
            )
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[is_coarse] / 2)
        if len(edges) > _MOST_CELLS:
            break
    return None
