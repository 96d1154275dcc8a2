"""Values for each path: how they are read, compared, split and refused."""

import math
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

import stochproc as sp
from stochproc.approximation.signatures import with_time
from stochproc.processes.parameters import depends_on_time
from stochproc.processes.per_path import at_row, columns, common_length, distinct_rows, take


def leaky(x, v, leak):
    return v - leak * x


@attrs.frozen
class Logistic(sp.Process):
    growth: float
    knots: object = None

    def drift(self, x):
        return self.growth * x * (1 - x)

    def diffusion(self, x):
        return x


@pytest.mark.parametrize(
    "values",
    [[1, 0], np.array([1, 0]), pd.Series([1, 0], index=[9, 3]), [True, False], np.arange(2) < 1],
)
def test_sequences_become_read_only_floats_by_position(values):
    drift = sp.PerPath(leaky, v=values, leak=0.25)
    column = drift.values["v"]
    assert column.dtype == float and column.tolist() == [1, 0] and not column.flags.writeable
    assert drift.function is leaky and drift.values["leak"] == 0.25


def test_an_array_is_copied():
    mu = np.array([1.0, 2.0])
    process = sp.BrownianMotion(mu=mu)
    mu[0] = 7
    assert process.mu.tolist() == [1, 2]


@pytest.mark.parametrize(
    "make", [lambda v: sp.PerPath(lambda x, mu: mu, mu=v), lambda v: sp.BrownianMotion(mu=v)]
)
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, math.nan, math.nan], r"mu\[1\] is nan"),
        (math.nan, "mu is nan"),
        ([1, 2, "3"], r"mu\[2\] is '3'"),
        ([1, [2, 3]], r"mu\[1\] is \[2, 3\]"),
        (pd.Series([1, None], dtype="Float64"), r"mu\[1\] is"),
        (np.ones((3, 1)), r"mu has shape \(3, 1\)"),
        ([], r"mu has shape \(0,\)"),
        (np.ma.array([1, 2, 3], mask=[0, 0, 1]), r"mu\[2\] is masked"),
    ],
)
def test_bad_values_name_the_row(make, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(values)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.BrownianMotion(sigma=[1, -1, 0]), r"sigma\[1\] is -1.0; .* above 0"),
        (lambda: sp.Jacobi(kappa=1, theta=[1, 2], sigma=1), r"theta\[1\] is 2.0; .* at most 1"),
        (
            lambda: sp.CIR(kappa=[1, -2], theta=3, sigma=1),
            "kappa is -2.0 and theta is 3.0 in row 1",
        ),
        (
            lambda: sp.CIR(kappa=[1, 2], theta=[1, 2, 3], sigma=1),
            "CIR.kappa has 2 entries and CIR.theta has 3.*Piecewise",
        ),
        (lambda: sp.PerPath(leaky, v=[1, 2], leak=[1]), "v has 2 entries and PerPath.leak has 1"),
        (lambda: sp.PerPath(leaky, speed=[1, 2]), r"\(speed\), but .* takes \(x, v, leak\)"),
        (lambda: sp.PerPath([1, 2]), "pass a function"),
        (lambda: sp.Diffusion(drift=sp.PerPath(leaky, v=[1]), diffusion=1), r"takes \(x, leak\)"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_series_by_date_is_told_of_piecewise():
    curve = pd.Series([0.1, 0.2], index=pd.date_range("2020", periods=2))
    with pytest.warns(UserWarning, match="mu is a Series indexed by time.*Piecewise") as caught:
        sp.BrownianMotion(mu=curve)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "make",
    [
        lambda v: sp.CIR(kappa=v, theta=1, sigma=1),
        lambda v: sp.Diffusion(drift=sp.PerPath(leaky, v=v, leak=1), diffusion=1),
        lambda v: sp.PerPath(Logistic, growth=v),
    ],
)
def test_things_compare_hash_print_and_pickle_by_value(make):
    thing = make([1, 2, 3])
    assert thing == make(np.arange(1.0, 4.0)) == pickle.loads(pickle.dumps(thing))
    assert len({thing, make([1, 2, 3]), make([1, 2, 4]), make(1)}) == 3
    assert "[1., 2., 3.]" in repr(thing)
    assert take(thing, slice(1, 3)) == make([2, 3])
    assert all(column.base is None for column in columns("", take(thing, slice(1, 3))).values())


def test_columns_are_found_at_any_depth():
    mu = sp.PerPath(lambda t, a: a * t, a=[1, 2])
    process = sp.BrownianMotion(mu=mu, sigma=[3, 4])
    assert list(columns("process", process)) == ["BrownianMotion.mu.a", "BrownianMotion.sigma"]
    assert list(columns("upper", mu)) == ["upper.a"]
    assert common_length(columns("process", process)) == 2
    second = at_row(process, 1)
    assert (second.mu(5.0), second.sigma) == (10, 4)


@pytest.mark.parametrize("thing", [1.0, leaky, sp.BrownianMotion(), Logistic(1.0, np.ones(3))])
def test_a_shared_thing_is_left_alone(thing):
    assert common_length(columns("process", thing)) is None
    assert take(thing, slice(1)) is thing and at_row(thing, 5) is thing


def test_a_row_is_a_plain_process():
    assert at_row(sp.PerPath(Logistic, growth=[1, 2]), 1) == Logistic(2.0)
    made = sp.PerPath(lambda mu, sigma=3: sp.BrownianMotion(mu=mu, sigma=sigma), mu=[1, 2])
    assert at_row(made, 1) == sp.BrownianMotion(mu=2, sigma=3)
    drift = sp.PerPath(lambda x, v, t: v * t - x, v=[1, 2])
    typed = at_row(sp.Diffusion(drift=drift, diffusion=1), 1)
    assert depends_on_time(typed) and with_time(typed.drift, "drift")(1.0, 3.0) == 5


def test_cir_has_a_dimension_for_each_path():
    cir = sp.CIR(kappa=[0.1, 0.3, 1], theta=0.3, sigma=math.sqrt(0.18))
    assert cir.dimension == pytest.approx([2 / 3, 2, 20 / 3])
    assert cir.reaches_zero.tolist() == [True, False, False]


def test_distinct_rows_come_in_order_of_appearance():
    first, groups = distinct_rows({"a": np.array([5.0, 1, 5, 5]), "b": np.array([2.0, 2, 0, 2])})
    assert (first.tolist(), groups.tolist()) == ([0, 1, 2], [0, 1, 2, 0])
