"""Levels, stops, periods, interfaces and tolerances together, and what a path may depend on."""

import math
import pickle
from concurrent.futures import Executor, Future

import matplotlib.pyplot as plt
import numpy as np
import pytest

import stochproc as sp
from tests.checks import assert_mean
from tests.models import POSITIVE, Formulas
from tests.runs import CIR, LOW_CIR, assert_same, fingerprints, python_output
from tests.timed_models import model_of

STOPS = [0.25, 0.3, 0.8]
STEPS = sp.Piecewise(breaks=[0.3, 0.6], values=[0.1, 1.5, 0.3])
EXACT = [sp.Terminal(), sp.PassageTime(), sp.Minimum(), sp.Maximum(), sp.ValuesAt([0.9, *STOPS])]
BOUNDED = [*EXACT, sp.Integral(), sp.OccupationTime(0.1, 0.5)]


def timed(drift, diffusion, domain=(None, None), **params):
    params |= {"drift": drift, "diffusion": diffusion, "domain": domain}
    return model_of({"params": params, "args": {}})[0]


def falling(t):
    return 1.2 - 0.8 * t


def rising(t):
    return 0.5 * t - 0.3


def jumping(t):
    return 1.0 if t < 0.5 else 0.5


MODELS = {
    "CIR": (CIR, {"lower": 0.05, "upper": 0.9}),
    "band": (LOW_CIR, {"upper": 0.9}),
    "band under a moving level": (LOW_CIR, {"upper": falling}),
    "absorbed": (sp.CEV(mu=0, sigma=1, beta=0.5), {"upper": jumping}),
    "interfaces": (Formulas("-sign(x)", "where(x < 0.4, 1, 0.5)"), {"lower": -0.5, "upper": 0.4}),
    "wall": (Formulas("-1", "1", POSITIVE, ("reflecting", None)), {"upper": falling}),
    "travelling": (sp.OrnsteinUhlenbeck(kappa=2, theta=1, sigma=0.03), {"upper": 0.9}),
    "periods": (sp.CIR(kappa=1, theta=STEPS, sigma=1), {"upper": 0.9}),
    "smooth time": (
        timed("sin(5*t) - x**3", "(1 + t/2)*sqrt(1 + x*x)/2"),
        {"lower": rising, "upper": falling},
    ),
    "typed periods": (timed("-x", "where(t < 0.3, 0.5 + abs(x), 1)"), {"lower": -0.5}),
}
each_model = pytest.mark.parametrize(("process", "levels"), MODELS.values(), ids=MODELS)


class Pickling(Executor):
    """Runs each task at once, on a copy, as another process would."""

    def submit(self, function, /, *args, **kwargs):
        function, args, kwargs = pickle.loads(pickle.dumps((function, args, kwargs)))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*args, **kwargs))))
        return future


def run(process, method, **options):
    options = {"x0": 0.3, "t_end": 1.0, "rng": 16, "n_paths": 60, "stops": STOPS, **options}
    if method == "exact":
        return sp.measure(process, EXACT, **options)
    if method == "measure":
        return sp.measure(process, options.pop("functionals", BOUNDED), tol=0.1, **options)
    if method == "simulate":
        return sp.simulate(process, **{"tol": 0.1, **options})
    return sp.first_passage(process, **options)


def level_at(level, times):
    return np.array([level(t) if callable(level) else level for t in times])


@each_model
@pytest.mark.parametrize("method", ["exact", "measure", "simulate", "first_passage"])
@pytest.mark.one_in(3)
def test_a_path_depends_on_nothing_but_its_index(process, levels, method):
    expected = fingerprints(run(process, method, workers=1, **levels))
    run(process, method, x0=0.1, n_paths=5, rng=1, **levels)
    with np.errstate(all="raise"):
        assert_same(run(process, method, first_path=41, n_paths=1, **levels), expected[41:42])
    assert_same(run(process, method, n_paths=9, executor=Pickling(), **levels), expected[:9])
    if method != "simulate":
        assert fingerprints(run(process, method, n_paths=700, workers=2, **levels))[:60] == expected


def test_a_first_run_works_where_numpy_raises_every_error():
    code = (
        "import numpy as np, stochproc as sp; np.seterr(all='raise'); "
        "print(sp.sample(sp.CIR(kappa=1, theta=0.1, sigma=1), x0=0.1, times=1, rng=0).size)"
    )
    assert python_output("-c", code).strip() == b"1"


@each_model
def test_with_a_tolerance_a_path_is_the_same_whatever_is_read_from_it(process, levels):
    together, paths = run(process, "measure", **levels), run(process, "simulate", **levels)
    for functional, expected in zip(BOUNDED, together, strict=True):
        assert_same(run(process, "measure", functionals=functional, **levels), expected)
        for name in ("value", "lower", "upper"):
            stored = getattr(functional(paths), name)
            assert stored == pytest.approx(getattr(expected, name), rel=1e-12, abs=1e-14), (
                functional
            )


@each_model
@pytest.mark.parametrize("method", ["exact", "measure"])
def test_a_path_ends_where_it_meets_a_level(process, levels, method):
    end, when, low, top, dates, *sums = run(process, method, n_paths=400, **levels)
    hit, times = np.isfinite(when.value), np.minimum(when.value, 1)
    assert hit.any() and (when.value[hit] <= 1).all()
    lower = level_at(levels.get("lower", -math.inf), times)
    upper = level_at(levels.get("upper", math.inf), times)
    gaps = np.minimum(end.value - lower, upper - end.value)
    is_swept = (times == 0.5) & (levels.get("upper") is jumping)
    assert (gaps[~hit] > 0).all() and np.abs(gaps[hit & ~is_swept]).max() < 1e-9
    assert (low.lower <= end.value).all() and (end.value <= top.upper).all()
    assert (low.value[:, None] <= dates.upper).all() and (dates.lower <= top.value[:, None]).all()
    assert top.value.max() <= level_at(levels.get("upper", math.inf), [0])
    assert low.value.min() >= level_at(levels.get("lower", -math.inf), [0])
    rows, columns = np.nonzero(when.value[:, None] <= EXACT[-1].times)
    assert np.array_equal(dates.value[rows, columns], end.value[rows])
    assert np.allclose(dates.lower[:, 1:], dates.upper[:, 1:], rtol=0, atol=1e-9)
    if sums:
        area, stay = sums
        assert (stay.upper <= times + 1e-12).all()
        assert (low.lower * times - 1e-12 <= area.lower).all()
        assert (area.upper <= top.upper * times + 1e-12).all()


@each_model
@pytest.mark.parametrize("has_levels", [False, True])
@pytest.mark.parametrize(("tol", "rtol"), [(0.03, 0.0), (0.01, 0.2)])
@pytest.mark.one_in(2)
def test_stored_paths_keep_within_the_tolerance(process, levels, has_levels, tol, rtol):
    paths = run(
        process, "simulate", tol=tol, rtol=rtol, n_paths=12, **(levels if has_levels else {})
    )
    assert rtol or paths.error_bound <= tol
    for path in paths:
        t, x = path.times, path.values
        assert (np.diff(t) >= 0).all() and np.isin([s for s in STOPS if s < t[-1]], t).all()
        is_long = np.diff(t) > 1e-12
        middles = (t[1:] + t[:-1])[is_long] / 2
        (low, high), held = path.bounds(middles), path(middles)
        assert (np.maximum(high - held, held - low) <= tol + rtol * np.abs(held)).all()
        # The true path is continuous, so a step's bounds hold its next knot too.
        assert ((low - 1e-9 <= x[1:][is_long]) & (x[1:][is_long] <= high + 1e-9)).all()
        assert path(1.0) == x[-1]


@each_model
def test_the_bounds_hold_the_exact_extremes_on_average(process, levels):
    """Each z-test has a false-alarm rate of 1e-6."""
    exact = run(process, "exact", n_paths=1000, **levels)
    bounded = run(process, "measure", functionals=EXACT, n_paths=1000, rng=17, **levels)
    for k in (0, 2, 3):
        half_width = np.mean(bounded[k].upper - bounded[k].lower) / 2
        middle = (bounded[k].upper + bounded[k].lower) / 2
        assert_mean(exact[k].value - middle, 0, slack=half_width + 1e-12)


@each_model
def test_a_slice_of_paths_pickles_small_and_whole(process, levels):
    paths = run(process, "simulate", n_paths=300, **levels)
    copy = pickle.loads(pickle.dumps(paths[5:8]))
    assert_same(copy, fingerprints(paths[5:8]))
    more = run(process, "simulate", n_paths=1500, **levels)
    assert len(pickle.dumps(more[5:8])) < 1.5 * len(pickle.dumps(paths[5:8]))


def test_stopped_paths_become_frames_and_plots():
    pytest.importorskip("pandas")
    process, levels = MODELS["periods"]
    paths = run(process, "simulate", n_paths=6, **levels)
    frame = paths.to_frame()
    for i, path in enumerate(paths):
        rows = frame[frame["path"] == i]
        assert np.array_equal(rows["time"], path.times) and np.array_equal(
            rows["value"], path.values
        )
        assert ((rows["lower"] <= rows["value"]) & (rows["value"] <= rows["upper"])).all()
    passages = run(process, "first_passage", **levels)
    assert np.array_equal(passages.to_frame()["time"], passages.times)
    try:
        assert len(paths.plot().lines) >= 6
        with pytest.raises(TypeError, match=r"path\.plot\(\)"):
            plt.plot(paths[0])
    finally:
        plt.close("all")


@pytest.mark.parametrize("method", ["exact", "measure", "simulate"])
def test_a_start_on_or_beyond_a_level_stays_there(method):
    result = run(CIR, method, x0=[0.0, 0.1, 0.3, 0.9, 5.0], n_paths=5, lower=0.1, upper=0.9)
    results = [functional(result) for functional in EXACT] if method == "simulate" else result
    end, when, low, top, dates = (e.value[[0, 1, 3, 4]] for e in results[:5])
    assert (when == 0).all()
    for states in (end, low, top, *dates.T):
        assert list(states) == [0.0, 0.1, 0.9, 5.0]
