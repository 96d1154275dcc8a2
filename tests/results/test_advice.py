"""Each fix that an error about a result offers does work."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stochproc as sp
from tests.results.test_enclosure import around

A, TABLE = around([0.25, 2.0]), around([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
STRIKES = np.array([0.0, 1.0, 2.0])
BM, RUN = sp.BrownianMotion(), {"x0": 0.0, "t_end": 1.0, "n_paths": 8, "rng": 0}
END = sp.measure(BM, sp.Terminal(), **RUN).value


def mean(payoff, **options):
    return sp.expect(BM, payoff, **RUN, **options).value


@pytest.mark.parametrize(
    ("wrong", "advice", "right", "value"),
    [
        (lambda: np.log(A), "np.maximum", lambda: np.log(np.maximum(A, 1)), [0, math.log(2)]),
        (lambda: 1 / A, "np.maximum", lambda: 1 / np.maximum(A, 0.5), [2, 0.5]),
        (lambda: 1 / A, "smaller tolerance", lambda: 1 / around(A.value, 0.1), [4, 0.5]),
        (
            lambda: special.gammainc(1, A),
            "map",
            lambda: (A + 1).map(lambda x: special.gammainc(1, x)),
            -np.expm1([-1.25, -3]),
        ),
        (
            lambda: A.map(np.abs),
            "monotone parts",
            lambda: A.map(lambda x: x.clip(0)) - A.map(lambda x: x.clip(None, 0)),
            A.value,
        ),
        (lambda: A & A, "parentheses", lambda: (A > 0) & (A > 1), [0, 1]),
        (lambda: ~A.astype(int), "a == 0", lambda: A.astype(int) == 0, [1, 0]),
        (
            lambda: np.reciprocal(TABLE.astype(int) + 1),
            "1 / a",
            lambda: 1 / (TABLE[:, 0].astype(int) + 1),
            [0.5, 0.2],
        ),
        (lambda: TABLE.sum(), "axis=1", lambda: TABLE.sum(axis=1), [6, 15]),
        (lambda: TABLE.max(), "quantile", lambda: TABLE.quantile(1), [[4, 5, 6]]),
        (lambda: np.ones(2) @ TABLE, "enclosure @ weights", lambda: TABLE @ STRIKES, [8, 17]),
        (
            lambda: np.average(TABLE, 1, [1, 1]),
            "each of the 3",
            lambda: np.average(TABLE, 1, [1, 1, 0]),
            [1.5, 4.5],
        ),
        (
            lambda: np.interp(A, [1, 0], [0, 1]),
            "rising",
            lambda: np.interp(A, [0, 1], [1, 0]),
            [0.75, 0],
        ),
        (
            lambda: np.add(A, 1, where=[True, False]),
            "np.where",
            lambda: np.where([True, False], A + 1, A),
            [1.25, 2],
        ),
        (lambda: max(A, 1), "np.maximum for max", lambda: np.maximum(A, 1), [1, 2]),
        (lambda: math.exp(A), "np.exp", lambda: np.exp(A), np.exp(A.value)),
        (lambda: A.astype(str), "float, int or bool", lambda: A.astype(int), [0, 2]),
        (lambda: np.argmax(A), r"\.value", lambda: np.argmax(A.value), 1),
        (lambda: A.mean() * A.mean(), r"\.value", lambda: A.mean().value * A.mean(), 1.125**2),
        (lambda: A.mean() + A.mean(), "before the mean", lambda: (A + A).mean(), 2.25),
        (
            lambda: mean(lambda x: max(x, 0)),
            "np.maximum",
            lambda: mean(lambda x: np.maximum(x, 0)),
            END.clip(0).mean(),
        ),
        (
            lambda: mean(lambda x: x - STRIKES),
            "ladder",
            lambda: mean(lambda x: x[:, None] - STRIKES),
            END.mean() - STRIKES,
        ),
        (
            lambda: mean(lambda x: [x, x]),
            "column_stack",
            lambda: mean(lambda x: np.column_stack([x, x])),
            [END.mean()] * 2,
        ),
        (
            lambda: mean(lambda x: np.max(x[:, None])),
            "axis=1",
            lambda: mean(lambda x: np.max(x[:, None], axis=1)),
            END.mean(),
        ),
        (
            lambda: mean(lambda x, y: x),
            "one parameter",
            lambda: mean(lambda x, y: x, of=[sp.Terminal()] * 2),
            END.mean(),
        ),
    ],
)
def test_the_advice_works(wrong, advice, right, value):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=advice):
        wrong()
    result = right()
    np.testing.assert_allclose(getattr(result, "value", result), value)


def test_a_payoff_may_return_a_table_of_floats_and_booleans():
    found = mean(lambda x: pd.DataFrame({"x": x, "up": x > 0, "count": pd.array(1 * (x > 0))}))
    np.testing.assert_allclose(found, [END.mean(), np.mean(END > 0), np.mean(END > 0)])
    with pytest.raises(TypeError, match="return a number or a row"):
        mean(lambda x: pd.DataFrame({"x": x, "name": "1"}))


def test_a_skeleton_can_be_made_as_its_errors_advise():
    with pytest.raises(ValueError, match="from_path"):
        sp.BrownianSkeleton([0, 1], [0.0, 1.0], 0.5)
    w = np.array([0.0, 1.0]) + 2.0**50
    with pytest.raises(ValueError, match=r"subtract w\[0\]"):
        sp.BrownianSkeleton.from_path([0, 1], w, 0.5)
    assert sp.BrownianSkeleton.from_path([0, 1], w - w[0], 0.5).values.tolist() == [0, 0.5, 1]
