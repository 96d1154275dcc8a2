"""Polynomials read from a table, one at a time and four abreast."""

import numba
import numpy as np
import pytest

from stochproc.compiled.polynomials import N_COEFFICIENTS, fill_polynomials, polynomial_at


@numba.njit
def both_ways(table, firsts, places, n):
    abreast = places.copy()
    fill_polynomials(table, firsts, abreast, n)
    return abreast, np.array([polynomial_at(table, firsts[k], places[k]) for k in range(n)])


@pytest.mark.parametrize("n", [1, 3, 4, 7, 64])
def test_both_ways_give_the_same_bits_and_touch_only_the_first_n(n):
    rng = np.random.default_rng(0)
    rows, chosen = rng.normal(size=(9, N_COEFFICIENTS)), rng.integers(9, size=70)
    places, firsts = rng.random(70), (chosen * N_COEFFICIENTS).astype(np.uint64)
    abreast, singly = both_ways(rows.ravel(), firsts, places, n)
    expected = np.polynomial.polynomial.polyval(places, rows[chosen].T, tensor=False)
    np.testing.assert_allclose(singly, expected[:n], atol=1e-14)
    np.testing.assert_array_equal(abreast, np.r_[singly, places[n:]])
