"""Arithmetic, `map` and indexing keep every true value inside its bracket."""

import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochproc as sp

quickly = settings(derandomize=True, deadline=None, max_examples=40, database=None)
numbers = st.floats(-1e6, 1e6)
operations = st.sampled_from([operator.add, operator.sub, operator.mul])


@st.composite
def enclosed(draw):
    """An enclosure of two paths, and a true value for each."""
    rows = st.lists(st.lists(numbers, min_size=4, max_size=4), min_size=2, max_size=2)
    lower, first, second, upper = np.sort(draw(rows)).T
    value, truth = (first, second) if draw(st.booleans()) else (second, first)
    return sp.Enclosure(value=value, lower=lower, upper=upper), truth


def around(value, radius=0.5, **extra):
    value = np.asarray(value, float)
    return sp.Enclosure(value=value, lower=value - radius, upper=value + radius, **extra)


def parts(enclosure):
    return enclosure.lower.tolist(), enclosure.value.tolist(), enclosure.upper.tolist()


def assert_encloses(enclosure, truth):
    assert ((enclosure.lower <= truth) & (truth <= enclosure.upper)).all()


@quickly
@given(enclosed(), enclosed(), operations)
def test_arithmetic_of_enclosures_is_sure_and_tight(first, second, operation):
    (a, true_a), (b, true_b) = first, second
    result = operation(a, b)
    assert_encloses(result, operation(true_a, true_b))
    np.testing.assert_array_equal(result.value, operation(a.value, b.value))
    possible = [operation(x, y) for x in (a.lower, a.upper) for y in (b.lower, b.upper)]
    np.testing.assert_array_equal(result.lower, np.min(possible, axis=0))
    np.testing.assert_array_equal(result.upper, np.max(possible, axis=0))


@quickly
@given(enclosed(), numbers, st.sampled_from([float, np.float64, lambda x: np.array([x, -x])]))
def test_numbers_and_arrays_act_as_brackets_of_no_width_on_either_side(pair, number, kind):
    a, other = pair[0], kind(number)
    point = around(np.broadcast_to(other, 2), 0.0)
    for operation in (operator.add, operator.sub, operator.mul):
        assert parts(operation(a, other)) == parts(operation(a, point))
        assert parts(operation(other, a)) == parts(operation(point, a))


@quickly
@given(
    enclosed(), st.sampled_from([np.cbrt, np.negative, np.floor, lambda x: np.maximum(3 - x, 0)])
)
def test_a_monotone_map_takes_brackets_to_their_images(pair, f):
    a, truth = pair
    result = a.map(f)
    assert_encloses(result, f(truth))
    np.testing.assert_array_equal(result.value, f(a.value))
    np.testing.assert_array_equal(
        [result.lower, result.upper], np.sort(f(np.array(parts(a))), 0)[::2]
    )


def test_negation_and_division_turn_brackets_over():
    assert parts(-around([1.0])) == ([-1.5], [-1.0], [-0.5])
    assert parts(around([1.0]) / -2) == ([-0.75], [-0.5], [-0.25])
    with pytest.raises(ZeroDivisionError, match="divisor holds 0"):
        around([1.0, 2.0]) / [1, 0]


def test_an_indicator_brackets_what_surely_and_possibly_happened():
    assert parts(around([0.0, 1.9, 3.0]).map(lambda x: x > 2)) == ([0, 0, 1], [0, 0, 1], [0, 1, 1])
    assert parts(around([1.0, 2.0]) * np.array([False, True])) == ([0, 1.5], [0, 2], [0, 2.5])


def test_infinite_bounds_survive_maps_and_products_with_zero():
    wide = sp.Enclosure(value=[1, 1], lower=[-np.inf, 0], upper=[2, np.inf])
    assert parts(wide * [0, -1]) == ([0, -np.inf], [0, -1], [0, 0])
    assert parts(wide.map(np.sign)) == ([-1, 0], [1, 1], [1, 1])


@pytest.mark.parametrize(
    "f",
    [np.abs, np.square, np.cos, lambda x: np.abs(x) < 0.2, lambda x: np.abs(x - 0.59)],
    ids=["abs", "square", "cos", "window", "turn-beside-an-edge"],
)
def test_map_refuses_a_function_that_turns_inside_a_bracket(f):
    with pytest.raises(ValueError, match=r"not monotone on the bracket \[-0.4, 0.6\] of path 1"):
        around([2.0, 0.1]).map(f)


def test_map_refuses_a_spike_that_only_the_value_meets():
    with pytest.raises(ValueError, match="not monotone"):
        sp.Enclosure(value=[0.1], lower=[0], upper=[1]).map(lambda x: x == 0.1)


def test_map_accepts_a_function_that_turns_only_between_brackets():
    assert parts(around([-2.0, 2.0]).map(np.abs)) == ([1.5, 1.5], [2, 2], [2.5, 2.5])


def test_map_forgives_rounding():
    flat = around(np.linspace(0, 9, 1000)).map(lambda x: np.sin(x) ** 2 + np.cos(x) ** 2)
    assert flat.upper == pytest.approx(1)


def test_a_map_that_works_in_place_leaves_the_enclosure_alone():
    a = around([1.0])
    assert parts(a.map(lambda x: np.negative(x, out=x))) == ([-1.5], [-1], [-0.5])
    assert parts(a) == ([0.5], [1], [1.5])


def test_an_array_is_matched_with_paths_or_with_columns_by_its_length():
    table = around(np.zeros((2, 3)))
    assert (table + np.array([1, 2])).value.tolist() == [[1, 1, 1], [2, 2, 2]]
    assert (table + np.array([1, 2, 3])).value.tolist() == [[1, 2, 3], [1, 2, 3]]
    assert (table + around([1, 2])).upper.tolist() == [[2, 2, 2], [3, 3, 3]]
    with pytest.warns(UserWarning, match="matched path by path"):
        assert (around([5, 6]) - np.array([[1, 2]])).value.tolist() == [[4, 3], [5, 4]]


@pytest.mark.parametrize(
    ("index", "value"),
    [
        (1, [[3, 4, 5]]),
        (np.int64(-1), [[3, 4, 5]]),
        (np.s_[1, :], [[3, 4, 5]]),
        (np.s_[1, 2], [5]),
        (np.s_[:, 1], [1, 4]),
        (np.s_[::-1, 1:], [[4, 5], [1, 2]]),
        (np.array([True, False]), [[0, 1, 2]]),
    ],
)
def test_indexing_keeps_a_row_for_each_path(index, value):
    chosen = around(np.arange(6).reshape(2, 3), seed=4)[index]
    assert parts(chosen) == parts(around(value))
    assert (len(chosen), chosen.seed) == (len(value), 4)


def test_the_seed_is_kept_until_two_runs_are_mixed():
    a, unseeded = around([1.0], seed=1), around([1.0])
    results = [2 - a, a * a, a.map(np.exp), unseeded + a, a + around([1.0], seed=2)]
    assert [result.seed for result in results] == [1, 1, 1, 1, None]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.Enclosure(value=[3], lower=[0], upper=[2]), "value holds 3.0, where lower"),
        (lambda: sp.Enclosure(value=[-1], lower=[0], upper=[2]), "value holds -1.0, where lower"),
        (lambda: sp.Enclosure(value=[1, 1], lower=[0], upper=[2]), r"shapes \(2,\), \(1,\) and"),
        (lambda: sp.Enclosure(value=[1], lower=[np.nan], upper=[2]), "lower holds nan"),
        (lambda: around([1, 2]) + around([1]), r"shapes \(2,\) and \(1,\)"),
        (lambda: around([1]) + np.ones(3), r"shapes \(1,\) and \(3,\)"),
        (lambda: around(np.ones((2, 3))) + np.ones((2, 2)), r"shapes \(2, 3\) and \(2, 2\)"),
        (lambda: around(np.ones((2, 2))) * [1, 2], "could be for paths or for columns"),
        (lambda: around([1]) + "2", "operand is '2'"),
        (lambda: around([1]).map(2), "f is 2; pass"),
        (lambda: around([1, 2]).map(np.sum), "entry by entry"),
        (lambda: around([0.25]).map(lambda x: np.where(x < 0, np.nan, x)), "NaN at -0.25"),
        (lambda: around([1])[:0], "selects nothing"),
        (lambda: np.asarray(around([1, 2])), "take its value, lower or upper"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call()
