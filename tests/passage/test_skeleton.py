"""The exits of a broken line."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import stochproc as sp
from tests import drivers

from_path = sp.BrownianSkeleton.from_path


@pytest.mark.parametrize(
    ("t", "w", "times", "values"),
    [
        ([0, 4], [0, 2], [0, 1, 2, 3, 4], [0, 0.5, 1, 1.5, 2]),
        ([0, 1, 2], [0, 0.4, -0.4], [0, 2], [0, -0.4]),
        ([0, 1, 2], [0, 0.5, 0.25], [0, 1, 2], [0, 0.5, 0.25]),
        ([0, 1, 3, 4], [0, 0.5, 0.5, 0.75], [0, 1, 4], [0, 0.5, 0.75]),
        ([0, 3, 9], [0, 0.75, -0.75], [0, 2, 6, 8, 9], [0, 0.5, 0, -0.5, -0.75]),
        ([-2, 1], [7, 6.25], [-2, 0, 1], [7, 6.5, 6.25]),
        ([0, 1, 1, 2], [0, 0, 1, 1], [0, 1, 1, 2], [0, 0.5, 1, 1]),
        ([0, 1, 1], [0, 0, 0.75], [0, 1, 1], [0, 0.5, 0.75]),
    ],
    ids=["ramp", "no exit", "touch", "rest on a wall", "turn", "shifted", "jump", "last jump"],
)
def test_exits_match_those_found_by_hand(t, w, times, values):
    skeleton = from_path(t, w, radius=0.5)
    assert_allclose(skeleton.times, times, atol=1e-15)
    assert_array_equal(skeleton.values, values)
    assert skeleton.radius == 0.5


def assert_is_the_skeleton(t, w, radius):
    skeleton = from_path(t, w, radius)
    times, values = skeleton.times, skeleton.values
    assert (times[0], times[-1], values[0], values[-1]) == (t[0], t[-1], w[0], w[-1])
    assert_allclose(values, np.interp(times, t, w), atol=1e-9)
    assert_allclose(np.abs(np.diff(values))[:-1], radius, rtol=1e-9)
    held = values[np.searchsorted(times, t, side="right") - 1]
    assert np.abs(w - held).max() <= radius * (1 + 1e-12)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    corners=st.lists(st.tuples(st.floats(1e-3, 3), st.floats(-5, 5)), min_size=2, max_size=20),
    radius=st.floats(0.01, 4),
)
def test_the_line_meets_each_knot_and_stays_within_a_radius_of_it(corners, radius):
    waits, w = np.array(corners).T
    assert_is_the_skeleton(np.cumsum(waits), w, radius)


def test_a_long_path_gathers_no_rounding():
    t, w = drivers.brownian(1.0, 0.003, seed=0, points_per_step=2)
    assert_is_the_skeleton(t, w, 0.003)
    multiples = from_path(t, w, 0.003).values[:-1] / 0.003
    assert_allclose(multiples, np.round(multiples), rtol=1e-15)


def test_a_driver_that_loiters_inside_a_wall_gives_back_its_script():
    exits, waits = np.array([1, 1, -1, 1, -1, -1, -1]), np.arange(1.0, 8.0)
    skeleton = from_path(*drivers.scripted(exits, waits, 0.1, 1), 0.1)
    assert_allclose(np.diff(skeleton.times), waits)
    assert_allclose(np.diff(skeleton.values), 0.1 * exits)


def test_a_skeleton_is_a_frozen_copy_and_stays_so_through_a_pickle():
    times = np.array([0.0, 1.0])
    skeleton = sp.BrownianSkeleton(times, [0.0, 0.1], 0.1)
    times[1] = 2.0
    for one in (skeleton, pickle.loads(pickle.dumps(skeleton))):
        assert_array_equal(one.times, [0, 1])
        with pytest.raises(ValueError, match="read-only"):
            one.values[0] = 1.0
        assert repr(one) == "BrownianSkeleton(1 step of radius 0.1 on [0, 1])"


@pytest.mark.parametrize(
    ("t", "w", "radius", "message"),
    [
        ([0, 1], [0, 1, 2], 0.1, r"t has shape \(2,\) and w has shape \(3,\)"),
        ([0], [0], 0.1, "at least 2"),
        ([[0, 1]], [[0, 1]], 0.1, "1-D"),
        ([0, 2, 1], [0, 1, 2], 0.1, r"t goes from 2\.0 to 1\.0"),
        ([1, 1], [0, 1], 0.1, "rising times"),
        ([0, 1], [0, math.nan], 0.1, "w holds nan"),
        ([0, math.inf], [0, 1], 0.1, "t holds inf"),
        ([0, 1], [0, 1], 0, "radius is 0"),
        ([0, 1], [0, 1], 1e-12, "radius is 1e-12.*larger radius"),
        ([0, 1], [1e18, 1e18 + 1024], 0.1, "radius is 0.1.*rounding"),
    ],
)
def test_a_bad_line_is_refused(t, w, radius, message):
    with pytest.raises(ValueError, match=message):
        from_path(t, w, radius)


def test_a_step_longer_than_the_radius_is_refused():
    with pytest.raises(ValueError, match=r"step of 0\.2.*radius 0\.1.*from_path"):
        sp.BrownianSkeleton([0, 1], [0, 0.2], 0.1)
