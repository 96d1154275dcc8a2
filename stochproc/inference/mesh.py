"""Spectral elements for the forward equation, on a mesh that moves with the levels.

The density is a polynomial on each element. Beside an end of dimension d it has the factor
``z**(d - 1)`` if the end reflects or is not reached, and z if it absorbs. A level is an absorbing
end of dimension 1, and a cut, beyond which no path matters, a reflecting one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import legendre

from stochproc.support.arrays import Floats, Indices

_HIGHEST_DIMENSION = 7.0  # Higher powers cost too many digits. Ever smaller elements stand in.


class Boundary(NamedTuple):
    """An edge of the mesh."""

    absorbs: bool = False
    dimension: float = 1.0

    @property
    def power(self) -> float:
        """That of the distance, in the density."""
        return 1.0 if self.absorbs else min(self.dimension, _HIGHEST_DIMENSION) - 1

    @property
    def test_power(self) -> float:
        """That in the test functions, which solve the backward equation."""
        return min(2 - self.dimension, 6.0) if self.absorbs else 0.0

    @property
    def pole(self) -> float:
        """The part of the drift, times the distance, that those powers account for."""
        return (self.dimension - 1) / 2 if self.absorbs else self.power / 2


class _Element:
    """The basis on (0, 1), with a boundary at 0, or at 1 if it is `mirrored`."""

    def __init__(self, degree: int, boundary: Boundary, mirrored: bool) -> None:
        from scipy.special import roots_jacobi  # SciPy takes longer to import than the package.

        self.boundary, self.mirrored = boundary, mirrored
        power, test_power = boundary.power, boundary.test_power
        inner = roots_jacobi(degree - 1, 1, 1 + power + test_power)[0]
        # One polynomial is 1 at each knot. The first lies where the weight leaves it some mass.
        first = -1.0 if power < 2 else 2 * inner[0] - inner[1]
        knots = np.concatenate([[max(first, -1.0)], inner, [1.0]])
        self._series = np.linalg.inv(legendre.legvander(knots, degree))[:, :: -1 if mirrored else 1]
        exponent = test_power - 1 if boundary.absorbs else power - (power > 1)
        s, weights = _rule(degree + 3, exponent)
        self.nodes = 1 - s if mirrored else s
        values = self.polynomials(s)
        slopes = 2 * legendre.legvander(2 * s - 1, degree - 1) @ legendre.legder(self._series)

        def with_power(k: float) -> tuple[Floats, Floats]:
            factor, way = s[:, None] ** k, -1 if mirrored else 1
            return factor * values, way * factor * (slopes + k * values / s[:, None])

        (trial, trial_slopes), (test, test_slopes) = with_power(power), with_power(test_power)
        self.mass = test.T * weights @ trial
        self.stiffness = test_slopes.T * weights @ trial_slopes / 2
        self.transport = np.einsum("q,qi,qj->qij", weights, test_slopes, trial).reshape(len(s), -1)
        s, weights = _rule(degree + 1, power)
        self.integrals = weights * s**power @ self.polynomials(s)

    def polynomials(self, s: Floats) -> Floats:
        """Return the basis, without its power, at some distances from the boundary."""
        return legendre.legvander(2 * s - 1, len(self._series) - 1) @ self._series


@functools.lru_cache(maxsize=64)
def _rule(n: int, power: float) -> tuple[Floats, Floats]:
    """Return Gauss's nodes and weights on (0, 1), for a polynomial times a power."""
    from scipy.special import roots_jacobi

    nodes, weights = roots_jacobi(n, 0, power)
    return (1 + nodes) / 2, weights / 2 / (1 + nodes) ** power


_element = functools.lru_cache(maxsize=128)(_Element)


@attrs.frozen(kw_only=True, eq=False)
class Mesh:
    """At least two elements. Neighbours share one coefficient."""

    anchors: Callable[[Floats], Floats]
    """For each unit time, a row with the lower boundary, the breakpoints and the upper boundary."""
    blend: Floats
    """A column for each edge, with the weights of the anchors in it."""
    boundaries: tuple[Boundary, Boundary]
    factors: Floats
    """For each element, the density over the polynomial. It jumps where the diffusion does."""
    degree: int

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.factors) * self.degree + 1

    def edges(self, u: Floats) -> Floats:
        """Return a row of edges for each unit time."""
        return self.anchors(u) @ self.blend

    def nodes(self) -> Floats:
        """Return for each element the shares of its width at which `operators` needs the drift."""
        return self._each("nodes")

    def masses(self) -> Floats:
        """Return each element's mass matrix, for a width of 1."""
        return self._each("mass") * self.factors[:, None, None]

    def operators(self, widths: Floats, drifts: Floats) -> Floats:
        """Return for each time and element the weak form of ``p'' / 2 - (b p)'``."""
        matrices = np.empty((*widths.shape, self.degree + 1, self.degree + 1))
        for element, chosen in self._elements():
            part = matrices[:, chosen]
            part[...] = (drifts[:, chosen] @ element.transport).reshape(part.shape)
            part -= element.stiffness / widths[:, chosen, None, None]
        return matrices * self.factors[:, None, None]

    def places(self, elements: Indices) -> Indices:
        """Return a row with the numbers of the coefficients of each of some elements."""
        return elements[:, None] * self.degree + np.arange(self.degree + 1)

    def basis(self, z: Floats, edges: Floats, *, is_test: bool) -> tuple[Indices, Floats, Floats]:
        """Return at each point the coefficients that count, their polynomials, and a log-factor."""
        last = len(self.factors) - 1
        elements = np.clip(edges.searchsorted(z, "right") - 1, 0, last)
        values = np.empty((len(z), self.degree + 1))
        logs = np.zeros(len(z)) if is_test else np.log(self.factors[elements])
        for element, chosen in self._elements():
            rows = np.flatnonzero((chosen.start <= elements) & (elements < chosen.stop))
            left, right = edges[elements[rows]], edges[elements[rows] + 1]
            s = np.clip(
                (right - z[rows] if element.mirrored else z[rows] - left) / (right - left), 0, 1
            )
            values[rows] = element.polynomials(s)
            if power := element.boundary.test_power if is_test else element.boundary.power:
                logs[rows] += power * np.log(s)
        return self.places(elements), values, logs

    def outflow(self, widths: Floats) -> Floats:
        """Return, for each time and side, the flux that a unit of the outer coefficient gives."""
        rates = [boundary.absorbs * (1 - boundary.dimension / 2) for boundary in self.boundaries]
        return rates * self.factors[[0, -1]] / widths[..., [0, -1]]

    def integral(self, widths: Floats, coefficients: Floats) -> Floats:
        """Return the mass, for each time and each column of coefficients."""
        local = coefficients[:, self.places(np.arange(len(self.factors)))]
        return np.einsum("te,ei,teic->tc", widths * self.factors, self._each("integrals"), local)

    def quadrature(self, edges: Floats, cuts: Floats) -> tuple[Floats, Floats]:
        """Return nodes and weights for the density times a function that is smooth between cuts."""
        gaps = np.abs(cuts[:, None] - edges).min(axis=1, initial=np.inf)
        is_new = (edges[0] < cuts) & (cuts < edges[-1]) & (gaps > 1e-9 * np.diff(edges).min())
        points = np.union1d(edges, cuts[is_new])
        widths, n = np.diff(points)[:, None], 2 * self.degree + 4
        s, weights = (np.tile(part, (len(widths), 1)) for part in _rule(n, 0.0))
        s[0], weights[0] = _rule(n, self.boundaries[0].power)
        s[-1], weights[-1] = _rule(n, self.boundaries[1].power)
        s[-1] = 1 - s[-1]
        return (points[:-1, None] + widths * s).ravel(), (widths * weights).ravel()

    def _elements(self) -> list[tuple[_Element, slice]]:
        last, (lower, upper) = len(self.factors) - 1, self.boundaries
        return [
            (_element(self.degree, lower, False), slice(0, 1)),
            (_element(self.degree, Boundary(), False), slice(1, last)),
            (_element(self.degree, upper, True), slice(last, last + 1)),
        ]

    def _each(self, name: str) -> Floats:
        parts = np.array([getattr(element, name) for element, _ in self._elements()])
        return np.repeat(parts, [1, len(self.factors) - 2, 1], axis=0)
