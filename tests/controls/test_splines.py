"""The splines of a control, against SciPy's."""

import numpy as np
import pytest
from scipy import interpolate

from stochproc.controls import splines

EDGES = [np.array(e) for e in ([-1, 0.1, 0.3, 2], [0, 0.5, 1.5], [0, 0.2, 0.9, 1.0])]
GAUGE, NONE = np.array([0.0, 1.0, 0.2, 0.05]), (False, False)


def spline_with(gaps):
    edges = EDGES[0], gaps, EDGES[2]
    return splines.spline_on(*(splines.axis_on(e, NONE) for e in edges), GAUGE)


def test_the_generator_is_that_of_finite_differences_with_the_extreme_held():
    rng, spline = np.random.default_rng(0), spline_with(EDGES[1])
    coefficients = rng.normal(size=(6, 5, 6))
    bases = [interpolate.BSpline(np.pad(e, 3, "edge"), np.eye(len(e) + 2), 3) for e in EDGES]
    g = np.polynomial.Polynomial(GAUGE)
    t, x, rise, weight, drift, noise, rate = rng.uniform(0.01, 0.7, (7, 50))
    top, h = x + rise, 1e-4

    def f(t, x):
        at = (basis(u) for basis, u in zip(bases, (x, g(top) - g(x), t), strict=True))
        return np.einsum("ijk,ni,nj,nk->n", coefficients, *at)

    expected = (f(t + h, x) - f(t - h, x) + drift * (f(t, x + h) - f(t, x - h))) / (2 * h)
    expected += noise**2 / 2 * (f(t, x + h) - 2 * f(t, x) + f(t, x - h)) / h**2 - rate * f(t, x)
    points = splines.Points(np.arange(50), t, x, g(top) - g(x), weight, drift, noise, rate)
    found = splines.sums(spline, coefficients.reshape(1, -1), points, 50)
    np.testing.assert_allclose(found[:, 0], weight * expected, atol=1e-4)


@pytest.mark.parametrize("edges", [EDGES[0], np.array([0.0, 2.0])])
def test_flat_ends_have_no_slope_and_constants_remain(edges):
    pieces = splines.axis_on(edges, (True, True)).pieces
    np.testing.assert_allclose(pieces[0, 1], 0, atol=1e-14)
    np.testing.assert_allclose(np.arange(4) @ pieces[-1], 0, atol=1e-14)
    np.testing.assert_allclose(pieces.sum(axis=2) - [1, 0, 0, 0], 0, atol=1e-14)


def test_least_squares_solve_the_heat_equation_backward():
    rng, spline, n = np.random.default_rng(1), spline_with(np.zeros(1)), 2000
    t, x, zeros, ones = rng.random(n), rng.uniform(-1, 2, n), np.zeros(n), np.ones(n)
    roots = splines.Points(np.arange(n), t, x, zeros, ones, zeros, ones, zeros)
    lasts = np.append(x[2:], [-1, 2])
    data = splines.values_at(ones, lasts, zeros, ones)
    coefficients = splines.least_squares(spline, data, np.column_stack([lasts**2, lasts**3]), roots)
    found = splines.sums(spline, coefficients, splines.values_at(t, x, zeros, ones), n)
    np.testing.assert_allclose(found.T, [x**2 + 1 - t, x**3 + 3 * x * (1 - t)], atol=0.02)
