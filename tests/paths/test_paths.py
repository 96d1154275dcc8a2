"""Reading and slicing stored paths."""

import collections.abc

import numpy as np
import pytest

import stochproc as sp
from tests.runs import SCHEMES, assert_same, fingerprints, run

T0, T_END, X0 = 0.1, 0.8, 0.3


@pytest.fixture(scope="module", params=SCHEMES)
def paths(request):
    return run(request.param, "simulate", x0=X0, t0=T0, t_end=T_END, n_paths=6)


@pytest.fixture(scope="module")
def few():
    return run("exact", "simulate", n_paths=4)


def test_a_path_runs_from_its_start_to_the_horizon_through_its_knots(paths):
    for path in paths:
        assert (path.times[0], path.times[-1], path.values[0]) == (T0, T_END, X0)
        assert path.times.shape == path.values.shape == (path.n_steps + 1,)
        assert (np.diff(path.times) >= 0).all()
        is_last_at_its_time = np.append(np.diff(path.times) > 0, True)
        times, values = path.times[is_last_at_its_time], path.values[is_last_at_its_time]
        np.testing.assert_array_equal(path(times), values)
        np.testing.assert_array_equal(path(times, interpolate=True), values)
        assert path.bounds(T0) == (X0, X0)


def test_the_error_bound_is_the_farthest_that_the_band_gets_from_the_path(paths):
    for path in paths:
        t = np.concatenate([np.nextafter(path.times[1:], 0), np.nextafter(path.times[:-1], 1)])
        t = np.append(t, np.linspace(T0, T_END, 500)).clip(T0, T_END)
        lower, upper = path.bounds(t)
        for line in (path(t), path(t, interpolate=True)):
            assert ((lower <= line) & (line <= upper)).all()
        farthest = np.maximum(upper - path(t), path(t) - lower).max()
        assert farthest * (1 - 1e-12) <= path.error_bound <= 1.25 * farthest
    assert paths.error_bound == max(path.error_bound for path in paths)


def test_the_interpolated_path_has_no_jump(paths):
    for path in paths:
        is_long = np.diff(path.times) > 1e-7
        before = path(np.nextafter(path.times[1:][is_long], 0), interpolate=True)
        np.testing.assert_allclose(before, path.values[1:][is_long], atol=1e-7)


@pytest.mark.parametrize("t", [1, 0.5, [0.9, 0.2], np.full((2, 3), 0.4), []], ids=str)
def test_reading_keeps_the_shape_of_the_times(few, t):
    path, shape = few[2], np.shape(t)
    assert np.shape(path(t)) == shape
    assert isinstance(path(t), np.ndarray if shape else float)
    assert np.shape(path.bounds(t)) == (2, *shape)
    assert few(t).shape == (4, *shape)
    np.testing.assert_array_equal(few(t)[2], path(t))
    np.testing.assert_array_equal(few(t, interpolate=True)[2], path(t, interpolate=True))
    np.testing.assert_array_equal(np.array(few.bounds(t))[:, 2], path.bounds(t))


@pytest.mark.parametrize(
    ("t", "message"),
    [
        (2, r"t is 2.0, outside the path's span \[0.0, 1.0\]; pass"),
        ([0.5, -0.1], "t holds -0.1, outside"),
        (np.nextafter(1, 2), "t is 1.0000000000000002, outside"),
        (np.nan, "t is nan; pass"),
        ("1", "t is '1'; pass"),
    ],
)
def test_a_time_outside_the_path_is_refused(few, t, message):
    for read in (few, few.bounds, few[0], few[0].bounds):
        with pytest.raises((ValueError, TypeError), match=message):
            read(t)


@pytest.mark.parametrize("chosen", [np.s_[1:3], np.s_[::-1], np.s_[-2:], np.s_[:99:2]], ids=str)
def test_paths_slice_as_a_list_does(few, chosen):
    assert isinstance(few[chosen], sp.Paths)
    assert few[chosen].seed == few.seed
    assert_same(few[chosen], fingerprints(few)[chosen])
    assert_same(few[chosen][1:], fingerprints(few)[chosen][1:])


def test_paths_are_a_sequence(few):
    assert isinstance(few, collections.abc.Sequence)
    ends = [path.values[-1] for path in few]
    assert len(set(ends)) == len(few) == 4
    assert [path.values[-1] for path in reversed(few)] == ends[::-1]
    assert few[np.int64(-3)].values[-1] == ends[1]


def test_an_empty_slice_reads_as_no_paths(few):
    assert few[:0]([0.1, 0.2]).shape == few[:0].bounds([0.1, 0.2])[0].shape == (0, 2)
    assert repr(few[:0]) == "Paths(0 of CIR on [0, 1], 0 steps in all)"


@pytest.mark.parametrize(
    ("index", "error", "message"),
    [
        (4, IndexError, "index is 4, but there are 4 paths"),
        (-5, IndexError, "index is -5, but"),
        ([0.5], TypeError, r"index is \[0.5\]; pass a whole number or a slice"),
        ([0, 4], IndexError, "index holds 4, but there are 4 paths"),
        (np.array([-5]), IndexError, "index holds -5, but"),
        ([True, False], IndexError, "mask has 2 entries, but there are 4 paths"),
        (np.ones((4, 1), bool), TypeError, "whole numbers or of booleans"),
        ((0, 1), TypeError, r"index is \(0, 1\)"),
    ],
)
def test_a_bad_index_is_named(few, index, error, message):
    with pytest.raises(error, match=message):
        few[index]


@pytest.mark.parametrize("mask", [[True, False, False, True], [False] * 4])
def test_a_mask_chooses_paths(few, mask):
    assert np.array_equal(few[np.array(mask)](0.5), few(0.5)[mask])


def test_the_knots_cannot_be_changed_by_accident(paths):
    path = paths[0]
    noise = () if path.noise is None else (path.noise.times, path.noise.values)
    for array in (path.times, path.values, *noise):
        with pytest.raises(ValueError, match="read-only"):
            array[1] = 0.0


def test_a_run_keeps_its_own_copy_of_the_starts():
    x0 = np.array([0.3, 0.4])
    paths = run("exact", "simulate", x0=x0)
    x0[:] = 9.0
    assert paths(0.0).tolist() == [0.3, 0.4]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_only_a_path_that_is_a_function_of_its_noise_has_one(scheme):
    noise = run(scheme, "simulate")[0].noise
    assert isinstance(noise, sp.BrownianSkeleton) if scheme.startswith("doss") else noise is None


def test_a_path_has_no_public_constructor():
    with pytest.raises(TypeError, match="get one from simulate or solve"):
        sp.Path()
