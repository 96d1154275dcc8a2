"""Whatever NumPy call an enclosure takes, the result holds what NumPy gives on the true values."""

import collections
import operator
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import stochproc as sp
from stochproc.results.array_functions import FUNCTIONS
from stochproc.results.intervals import _RULES
from tests.results.test_enclosure import around, parts

UFUNCS = [getattr(np, name, None) or getattr(special, name) for name in _RULES] + [np.matmul]
UNARY = [operator.neg, operator.pos, operator.abs, operator.invert]
BINARY = [
    getattr(operator, name)
    for name in [
        "add",
        "sub",
        "mul",
        "truediv",
        "pow",
        "matmul",
        "and_",
        "or_",
        "xor",
        "lt",
        "le",
        "gt",
        "ge",
        "eq",
        "ne",
    ]
]
OWN = [
    operator.getitem,
    "astype",
    "clip",
    "sum",
    "prod",
    "cumsum",
    "cumprod",
    "max",
    "min",
    "any",
    "all",
    "std",
    "var",
    "mean",
]
N_POINTS = 6


class Bracketed:
    """An operand: an enclosure, and true values within it, of which the first is its `value`."""

    def __init__(self, rng, shape):
        centre = rng.choice([0.0, 0.5, 2.0]) + rng.choice([0.2, 2.0]) * rng.normal(size=shape)
        width = rng.choice([0.0, 0.1, 1.0]) * rng.random(shape)
        low, high = (end.round(rng.choice([1, 9])) for end in (centre - width, centre + width))
        low, high = np.minimum(low, high), np.maximum(low, high)
        shares = rng.uniform(-0.5, 1.5, (N_POINTS, *shape))
        points = np.clip(low + shares * (high - low), low, high)
        view = pick(rng, [lambda x: x] * 3 + [lambda x: x > 0.5] * 2 + [lambda x: x.astype(int)])
        ends = (points[0], points[0]) if not width.any() and rng.random() < 0.5 else (low, high)
        points = points if ends[0] is low else [ends[0]] * N_POINTS
        value = ends[0] if ends[0] is not low else points[0]
        self.enclosure = view(sp.Enclosure(value=value, lower=ends[0], upper=ends[1]))
        self.points = [view(point) for point in points]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def arguments(f, rng):
    """Draw a call. Lengths from 1 to 3 make square shapes common."""
    shape = tuple(int(n) for n in rng.integers(1, 4, pick(rng, [1, 2, 2, 2, 2, 3])))
    a, axis = Bracketed(rng, shape), pick(rng, [1, 1, 1, -1, -1, 0, 2, -2, None])

    def other():
        like = pick(
            rng,
            [shape] * 4
            + [
                (),
                shape[1:],
                shape[:1],
                shape[-1:],
                (*shape[:-1], 1),
                (1, *shape[1:]),
                (shape[-1], 2),
            ],
        )
        made = Bracketed(rng, like or (1,))
        return made if like and rng.random() < 0.5 else made.points[0].reshape(like)

    def some(**options):
        return {name: value for name, value in options.items() if rng.random() < 0.5}

    def index():
        whole = [0, -1, np.array(0), np.int64(0)]
        return pick(
            rng,
            [
                *whole,
                slice(None),
                slice(None, None, -1),
                ...,
                None,
                [0, 0],
                rng.random(shape[0]) < 0.7,
            ],
        )

    name = f if isinstance(f, str) else f.__name__
    if f in UFUNCS + UNARY + BINARY:
        is_unary = f in UNARY or getattr(f, "nin", 2) == 1
        return ([a] if is_unary else pick(rng, [[a, other()], [other(), a], [a, a]])), {}
    pieces = pick(rng, [a, [a, other()], (other(), a, a)])
    knots = np.sort(rng.normal(size=4).round(1))
    dtype = pick(rng, [bool, int, float])
    kept = some(keepdims=True)
    return {
        "getitem": ([a, pick(rng, [index(), (index(), index()), (..., index(), index())])], {}),
        "astype": ([a, dtype], {}),
        "where": (pick(rng, [[a, other(), other()], [other(), other(), a]]), {}),
        "select": (
            [[np.asarray(rng.random(shape) < 0.5), a], [other(), other()]],
            some(default=other()),
        ),
        "clip": ([a, pick(rng, [None, other()]), other()], {}),
        "interp": ([a, knots, rng.normal(size=4)], some(left=3.0, right=-3.0)),
        "round": ([a], some(decimals=int(rng.integers(-1, 2)))),
        "dot": ([a, other()], {}),
        "diff": ([a], some(n=int(rng.integers(3)), axis=axis, prepend=other(), append=False)),
        "average": ([a, axis], some(weights=other()) | kept),
        "full_like": ([a, pick(rng, [0.5, -2, True])], some(dtype=dtype)),
        **dict.fromkeys(["zeros_like", "ones_like"], ([a], some(dtype=dtype))),
        **dict.fromkeys(["stack", "concatenate"], ([pieces], some(axis=axis))),
        **dict.fromkeys(["hstack", "column_stack"], ([pieces], {})),
        **dict.fromkeys(["shape", "ndim"], ([a], {})),
        **dict.fromkeys(["std", "var"], ([a, axis], some(ddof=1) | kept)),
        **dict.fromkeys(
            ["cumsum", "cumprod", "accumulate", "sort", "size"], ([a], some(axis=axis))
        ),
    }.get(name, pick(rng, [([a, axis], kept), ([a], {"axis": axis} | kept)]))


def call(f, args, options, point=None):
    def filled(x):
        if isinstance(x, Bracketed):
            return x.enclosure if point is None else x.points[point]
        return type(x)(map(filled, x)) if isinstance(x, list | tuple) else x

    first, *rest = filled(args)
    options = {name: filled(x) for name, x in options.items()}
    return getattr(first, f)(*rest, **options) if isinstance(f, str) else f(first, *rest, **options)


def is_sum_of_truths(f, args):
    """The one difference that the manual names."""
    arrays = [x.points[0] if isinstance(x, Bracketed) else x for x in args]
    return f in (np.add, operator.add) and all(x.dtype == bool for x in arrays)


def assert_holds(result, truths):
    if isinstance(result, sp.Estimate):
        result = collections.namedtuple("Ends", "value lower upper")(result.value, *result.bracket)
    elif not isinstance(result, sp.Enclosure):
        assert result == truths[0]
        return
    # NumPy takes functions of a bool in half precision.
    slack = max(1e-12, 4 * np.finfo(truths[0].dtype).eps if truths[0].dtype.kind == "f" else 0)
    np.testing.assert_allclose(np.ravel(result.value), 1.0 * truths[0].ravel(), slack, slack)
    for truth in truths:
        truth = truth.astype(float).reshape(np.shape(result.value))
        margin = slack * (1 + np.abs(np.where(np.isinf(truth), 0, truth)))
        assert ((result.lower <= truth + margin) & (truth - margin <= result.upper)).all()


@pytest.mark.parametrize("n_calls", [25, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "f", [*UFUNCS, *UNARY, *BINARY, *FUNCTIONS, *OWN], ids=lambda f: getattr(f, "__name__", f)
)
def test_a_result_holds_what_numpy_gives(f, n_calls):
    rng, n_compared = np.random.default_rng(0), 0
    for _ in range(100 * n_calls):
        args, options = arguments(f, rng)
        with warnings.catch_warnings(record=True) as said, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            try:
                truths = [call(f, args, options, point) for point in range(N_POINTS)]
            except (TypeError, ValueError, IndexError, ZeroDivisionError):
                continue
            try:
                result = call(f, args, options)
            except (TypeError, ValueError, IndexError, ZeroDivisionError) as refusal:
                assert "Bounds" not in str(refusal)
                continue
        is_paths_mean = f == "mean" and isinstance(result, sp.Estimate)
        if is_sum_of_truths(f, args) or is_paths_mean or UserWarning in [x.category for x in said]:
            continue
        if f in (np.divide, operator.truediv, np.reciprocal):  # Not with a divisor of exactly 0.
            truths = truths[:1] + [truth for truth in truths if np.isfinite(truth).all()]
        assert_holds(result, truths)
        if isinstance(result, sp.Enclosure):
            is_one_path = f is operator.getitem and result.shape == (1, *truths[0].shape)
            assert is_one_path or result.shape == truths[0].shape
            # What follows may differ for booleans, whole numbers and floats.
            if not (f in (np.reciprocal, np.sign) and truths[0].dtype != float):
                assert np.full_like(result, 2.5).value.flat[0] == truths[0].dtype.type(2.5)
        if (n_compared := n_compared + 1) == n_calls:
            break
    assert n_compared == n_calls


def test_crossings_are_counted_as_on_an_array():
    above = around([[1, -1, 1, -1, 1]]) > 0
    assert parts(np.diff(above).sum(axis=1)) == ([4], [4], [4])
    assert np.diff(above.astype(int)).sum(axis=1).value == 0
    assert (above + above).value.max() == 2


def test_a_weighted_average_takes_a_weight_for_each_entry():
    mean = np.average(around([[1, 2], [3, 4]]), axis=1, weights=[[1, 0], [1, 3]])
    assert parts(mean) == parts(around([1, 3.75]))


@pytest.mark.parametrize(
    "index", [np.array(0), np.s_[..., 0, :], (np.array(0), ...), np.s_[..., 0, [0, 1]]]
)
def test_one_path_stays_a_row_however_it_is_chosen(index):
    q = around([[1, 2], [3, 4]])
    assert parts(q[index]) == parts(q[0]) == parts(around([[1, 2]]))


def test_an_enclosure_may_be_the_sequence_or_a_keyword():
    q = around([[1, 2], [3, 4]])
    assert (np.hstack(q).value.tolist(), parts(np.stack(q))) == ([1, 2, 3, 4], parts(q))
    assert np.mean(a=q[:, 0]).value == 2
    assert parts(np.hstack(tup=[q, q]))[1] == [[1, 2, 1, 2], [3, 4, 3, 4]]


def test_where_numpy_would_mean_something_else_the_caller_is_told_and_the_advice_works():
    table, each = around([[1, 2], [3, 4]]), around([1, 3])
    with pytest.raises(ValueError, match="for paths or for columns"):
        table - each
    assert (table - each[:, None]).value.tolist() == [[0, 1], [0, 1]]
    assert (table - each.value[None, :]).value.tolist() == [[0, -1], [2, 1]]
    with pytest.warns(UserWarning, match="path by path") as said:
        assert (table[:, :1] - each).value.tolist() == [[0], [0]]
    assert said[0].filename == __file__
    with pytest.warns(UserWarning, match="keeps its columns apart"):
        assert np.mean(table).value.tolist() == np.mean(table, axis=0).value.tolist() == [2, 3]
    assert table.mean(axis=1).mean().value == 2.5


@pytest.mark.parametrize(
    "put",
    [
        lambda frame, x: frame.assign(x=x),
        lambda _, x: pd.Series(x),
        lambda frame, x: pd.DataFrame({"a": frame.a, "x": x}),
    ],
)
def test_pandas_does_not_put_the_whole_enclosure_in_each_row(put):
    frame, x = pd.DataFrame({"a": [1, 2]}), around([3, 4])
    with pytest.raises(TypeError, match=r"to_frame\(\).*\.value"):
        put(frame, x)
    assert put(frame, x.value).to_numpy().max() == x.to_frame().value.max() == 4


MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.mark.parametrize(
    "use",
    [
        lambda x: around([1, 2]) + x,
        lambda x: np.multiply(x, around([1, 2])),
        lambda x: around([1, 2]) == x,
        lambda x: np.where(x > 1, around([1, 2]), 0),
        lambda x: np.column_stack([around([1, 2]), x]),
        lambda x: around([[1, 2]]) @ x,
        lambda x: around([1, 2]).map(lambda y: y + x),
        lambda x: around([1, 2]).mean() + x,
        lambda x: sp.Enclosure(value=[x], lower=[x], upper=[x]),
        lambda x: sp.sample(sp.BrownianMotion(), x0=x, times=[1.0]),
        lambda x: sp.sample(sp.BrownianMotion(), x0=0.0, times=x),
        lambda x: sp.sample(sp.BrownianMotion(), x0=0.0, t0=x[1], times=[3.0]),
        lambda x: sp.BrownianMotion(mu=x[1]),
        lambda x: sp.Piecewise([1.0], x),
    ],
)
def test_a_mask_is_never_dropped(use):
    with pytest.raises(TypeError, match=r"masked entries.*filled"):
        use(MASKED)
    use(MASKED.filled(2.0))
    use(np.ma.array(MASKED.data))


def test_masked_entries_can_be_left_out():
    assert sp.sample(sp.BrownianMotion(), x0=MASKED.compressed(), times=[1.0]).shape == (1, 1)
    with pytest.raises(TypeError):
        MASKED * around([1, 2])
