"""A user's function is called on arrays, however it is written."""

import math

import numpy as np
import pytest

from stochproc.approximation.functions import UserFunction

X, T = np.linspace(1, 2, 12), np.tile(np.linspace(0, 3, 4), 3)


@pytest.mark.parametrize(
    ("rate", "wanted"),
    [
        (lambda t, r: r if t < 1.5 else math.exp(r), np.where(T < 1.5, X, np.exp(X))),
        (lambda r: 2 * r, 2 * X),
        (lambda x, t: np.max(x), X),
    ],
)
def test_a_function_is_called_on_arrays_however_it_is_written(rate, wanted):
    assert np.allclose(UserFunction.of_state(rate, "discount").pairs(X, T), wanted, rtol=1e-15)


def test_a_function_is_nan_where_it_has_no_value_and_says_why():
    rate = UserFunction.of_state(lambda x, t: np.log(t - x), "discount")
    assert np.array_equal(np.isnan(rate.pairs(X, T)), T < X)
    assert rate.describe(1.0, 0.0) == "discount is nan at x = 1 when t = 0"
