"""A payoff written for arrays gives, on enclosures, brackets that hold its true value."""

import math
import operator
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import stochproc as sp
from stochproc.results.operands import numpy_broadcasting
from tests.results.test_enclosure import around, parts

STRIKES, WEIGHTS = np.array([-1.0, 0.5]), np.array([0.5, -2.0, 0.0])
ENTRYWISE = """a + b; a - b; a * b; a * a; a / (abs(b) + 1); 2 / (-1 - b**2); a**2; a**3; a**0
(abs(a) + 1) ** -1.5; (-1 - abs(a)) ** -3; 0.5**a; abs(a) ** abs(b); (abs(a) + 0.1) ** b; -a; +a
a < b; a <= 0; a > b; 0 >= b; a == b; a != 0; np.floor(a) == 1; (a > 0) & (b < 1); ~(a > b)
(a > 0) | (b < 1); (a > 0) ^ (b > 0); np.logical_and(a, b); np.logical_not(a); np.logical_or(a, 0)
np.sin(a); np.cos(3 * a); np.tan(np.tanh(a)); np.cosh(a); np.sinh(a); np.exp(-a); np.expm1(a)
np.log(1 + a**2); np.sqrt(abs(a)); np.arccos(np.sin(a)); np.arcsin(np.cos(a)); np.arctan(a)
np.arccosh(1 + abs(a)); np.sign(a); np.ceil(a); np.round(a, 1); np.heaviside(a, 0.5); np.hypot(a, b)
np.reciprocal(np.exp(a)); special.ndtr(a); special.erfc(a); special.expit(a); np.logaddexp(a, b)
np.maximum(a, b); np.minimum(a, 0); np.clip(a, -1, b); a.clip(max=1); np.where(a > b, a, -b)
np.where(a, 1, b); np.select([a > 1, b > 0], [a, 5], -1); np.zeros_like(a) + np.ones_like(b)
np.interp(a, [-2, 0, 1, 2, 3], [1, -1, 4, 4, 0]); np.interp(a, [0, 1], [0, 1], 3, -3)
a.astype(int); a.astype(bool); (a > 0).astype(float)"""
OF_ROWS = """a.mean(axis=1); np.mean(a, -1); a.sum(1); np.max(a, axis=1); a.min(axis=1); a.prod(1)
(a > 0).any(axis=1); np.all(a, axis=1); a.cumsum(axis=1); np.cumprod(a, 1); np.diff(a)
np.diff(a, 2, prepend=1); a.std(axis=1); np.var(a, axis=1, ddof=1); a @ WEIGHTS; np.sort(a)
a @ np.outer(WEIGHTS, STRIKES); np.average(a, axis=1, weights=WEIGHTS); np.median(a, axis=1)
np.maximum.accumulate(a, axis=1) - a; a - a.mean(axis=1, keepdims=True); a * WEIGHTS
np.stack([a[:, 0], b[:, 1]], axis=1); np.column_stack([a, np.ones(len(a))])
np.concatenate([a, b], axis=1); np.maximum(a[:, 0][:, None] - STRIKES, 0)
np.where(a[:, :1] > STRIKES, STRIKES, b[:, :1])"""
PAYOFFS = [text.strip() for text in f"{ENTRYWISE}\n{OF_ROWS}".replace("\n", ";").split(";")]
WITH_INFINITY = """np.exp(-0.05 * a); a < np.inf; a == np.inf; np.where(np.isinf(a), 2, 1 / (1 + a))
np.isfinite(a); np.minimum(a, b); a + b; a > b; 0.5**a; np.interp(a, [0, 1], [1, 0]); a.max(1)"""


def evaluate(payoff, a, b):
    return eval(payoff, globals(), {"a": a, "b": b, "math": math, "special": special})


def assert_holds(payoff, corners):
    """`corners` has four sorted tables for each operand: a bound, two inner points and a bound."""
    a, b = (sp.Enclosure(lower=x[0], value=x[1], upper=x[3]) for x in corners)
    with np.errstate(all="raise"):
        result = evaluate(payoff, a, b)
    with np.errstate(under="ignore"):
        np.testing.assert_allclose(result.value, 1.0 * evaluate(payoff, a.value, b.value), 0, 1e-9)
        for i, j in [(0, 0), (0, 3), (3, 0), (3, 3), (2, 2), (2, 1)]:
            truth = 1.0 * evaluate(payoff, corners[0][i], corners[1][j])
            slack = 1e-14 * (1 + np.abs(np.where(np.isinf(truth), 0, truth)))
            assert ((result.lower <= truth + slack) & (truth - slack <= result.upper)).all(), payoff


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.lists(st.floats(-9, 9) | st.integers(-2, 2), min_size=24, max_size=24))
def test_brackets_hold_the_truth(numbers):
    corners = np.sort(np.reshape(numbers, (2, 4, 1, 3)).astype(float), axis=1)
    for payoff in PAYOFFS:
        assert_holds(payoff, corners)


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_brackets_hold_the_truth_and_shrink_to_it(payoff):
    rng = np.random.default_rng(0)
    corners = np.sort(rng.normal(0, 2, (2, 4, 500, 3)).round(1), axis=1)
    assert_holds(payoff, corners)
    a, b = rng.normal(size=(2, 20, 3))
    narrow = evaluate(payoff, around(a, 1e-10), around(b, 1e-10))
    assert (narrow.upper - narrow.lower).max() < 1e-6
    exact = evaluate(payoff, *(sp.Enclosure(value=x, lower=x, upper=x) for x in (a, b)))
    assert exact.lower is exact.value is exact.upper
    np.testing.assert_allclose(exact.value, narrow.value)


@pytest.mark.parametrize("payoff", WITH_INFINITY.replace("\n", ";").split(";"))
def test_a_time_that_may_be_infinite_is_bounded(payoff):
    corners = np.random.default_rng(0).choice([0, 0.5, 2, np.inf], (2, 4, 200, 3))
    assert_holds(payoff.strip(), np.sort(corners, axis=1))


def test_a_divisor_that_ends_at_zero_gives_an_infinite_bound():
    ends = sp.Enclosure(value=[1, -1], lower=[-0.0, -2], upper=[2, 0])
    expected = ([0.5, -np.inf], [1, -1], [np.inf, -0.5])
    assert parts(1 / ends) == parts(ends**-1) == expected


@pytest.mark.parametrize(
    "call",
    """1 / a; a**-2; a**0.5; (-2) ** a; np.log(a); np.arcsin(3 * a); np.tan(a + 1.5); bool(a > 0)
    math.exp(a); np.sum(a); a.max(axis=1); np.diff(a); np.argmax(a); special.gamma(a); a @ [1, 1]
    np.add(a, 1, out=np.ones(2)); np.add.outer(a, a); np.stack([a, a]); np.where(a); max(a, a)
    np.ones(2)[a > 0]; np.heaviside(a, 2); np.sum(a[:, None], 1, where=True)""".replace(
        "\n", ";"
    ).split(";"),
)
def test_what_cannot_be_bounded_points_to_the_value(call):
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=r"\.value"):
        evaluate(call.strip(), around([0.1, 2.0]), None)


def test_bitwise_operators_refuse_what_is_no_comparison():
    with pytest.raises(TypeError, match="parentheses"):
        around([3.0]) & 1


def test_an_enclosure_can_still_be_a_key_and_be_compared_with_none():
    a = around([1.0])
    assert ({a: 1}[a], operator.eq(a, None)) == (1, False)


def test_a_payoff_can_have_as_many_strikes_as_its_batch_has_paths():
    end = around([1.0, 2.0])
    with numpy_broadcasting():
        assert ((end[:, None] - STRIKES) * STRIKES).value.tolist() == [[-2, 0.25], [-3, 0.75]]
    assert (end[:, None] - STRIKES).value.tolist() == [[2, 0.5], [3, 1.5]]


@pytest.mark.parametrize("f", [operator.mul, operator.sub, operator.lt, operator.eq, np.maximum])
def test_a_pandas_operand_acts_as_its_array(f):
    series, table = pd.Series([1.0, -2.0]), pd.DataFrame(np.arange(6.0).reshape(2, 3))
    for other in (series, table):
        a = around(np.ones(other.shape))
        assert parts(f(other, a)) == parts(f(other.to_numpy(), a))
        assert parts(f(a, other)) == parts(f(a, other.to_numpy()))


def test_a_pandas_index_acts_as_its_array_or_raises():
    a, index = around([1.0, 1.0]), pd.Index([1.0, -2.0])
    assert parts(index * a) == parts(index.to_numpy() * a)
    with pytest.raises((AttributeError, TypeError)):  # pandas tries to make an Index of the result.
        np.maximum(index, a)


def test_exact_numbers_are_kept_once():
    x = np.arange(3.0)
    a = sp.Enclosure(value=x, lower=x, upper=x)
    assert a.lower is a.upper is x
    assert (copy := pickle.loads(pickle.dumps(a[1:]))).lower is copy.upper
    with pytest.raises(ValueError, match="value holds nan"):
        sp.Enclosure(**dict.fromkeys(["value", "lower", "upper"], x * np.nan))


@pytest.mark.parametrize("make", [list, np.array, np.random.SeedSequence])
def test_a_seed_that_is_a_sequence_is_kept(make):
    a, same, other = (around([1.0], seed=make(words)) for words in ([1, 2], [1, 2], [1, 3]))
    assert (a + same).seed is np.where(a > 0, same, 0).seed is a.seed
    assert (a + other).seed is None


def test_quantiles_are_bracketed_even_beside_infinity():
    sample = np.random.default_rng(0).normal(size=(50, 2))
    found = around(sample).quantile([0.1, 0.5])
    np.testing.assert_allclose(parts(found), parts(around(np.quantile(sample, [0.1, 0.5], 0))))
    late = around([1, 3, np.inf]).quantile([0.25, 0.5, 0.6, 1])
    assert late.upper.tolist() == [2.5, 3.5, np.inf, np.inf]
    with pytest.raises(ValueError, match="q is 50"):
        late.quantile(50)


def test_frames_have_a_row_for_each_number(monkeypatch):
    assert around([1]).to_frame().to_dict("list") == {"value": [1], "lower": [0.5], "upper": [1.5]}
    assert around([[1, 2], [3, 4]]).to_frame().iloc[2].tolist() == [1, 0, 3, 2.5, 3.5]
    hits = sp.first_passage(sp.BrownianMotion(), x0=0, t_end=1, upper=1, n_paths=9, rng=0)
    expected = np.transpose([hits.hit, hits.side, hits.times, hits.values])
    np.testing.assert_array_equal(hits.to_frame().to_numpy(float), expected)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"stochproc\[pandas\]"):
        hits.to_frame()
