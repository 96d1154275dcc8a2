"""Estimates move with numbers, and batches merge into the moments of the whole sample."""

import base64
import functools
import pickle
import zlib

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from stochproc.results.estimate import Moments, Source
from tests.results.test_enclosure import around

# An enclosure and ``10 - 2 * enclosure.mean()``, as commit 3feb2bb pickled them.
OLD_PICKLE = """
eJyNUk2L00AYTtqmzaIrIlbK2ovgoQUp7HopuGiwrIWN9qDu4i0k6ZQp5mvnQykorIetLgx72dc/oTd/gHjboz9i/QH+A51k
kraRHnwPmZfnmWeeeZ/Mce3zz6qWlbhNWezjhMR+jyDKA0Z7KPKDmHKCQGzsLfpz6H6A99ARxhs34JK7FfEwmfUcPyaoF0rl
1CXEnYG46hDkxxFlhPtM6oSR7QTRiMZqyznY2gkMdA8+wnPo2LpdPQG8IYwxmyWplahM+nD6SbFVoe/CaDTa/yMr+9gaA+90
0FIz/H6kVs1SS8sCSQsjiN8iAtjEV1I3vLnq1VyoF5Wrb+ZqniT/oS68zVzdVuoaRWgMts49sbUmYMqmoctkhuZe0RbxYmNo
Xc//TZ2yMSIEhpaZfH/a7nyTCTqJyzAFGUrDI67/GjFJGwdpHQ6tZtYczOXJThiHKGIUcFc0nuX90kWihvOCh0tM6FF6bC1E
bgS4Lt19N3CJ5HFzYBZjwlzmIBr0iLtyHMAPl+S9nDR87v1D7RS6ScxJev8V8viVIrmHt3A/v98Du4p31aavX9KqqE34sQIP
szm7OfhEgffPLvtnl60c3FfgLwn1r71ceNxZ56Fi2yx7KOOdsgdrXxy1L7bLHiQDUeEhzCl1KJYBpXPeEBVve/Uxv1vzmAe6
VojrTho8KuWn/VD5SQ5PJ6zE3S1s59D7C1h4Vk4=
"""


def in_batches(sample, radius=0.0):
    batches = np.split(sample, [1, 8, 300])
    each = [
        Moments.of(x, x - radius, x + radius) if radius else Moments.of(x, x, x) for x in batches
    ]
    return pickle.loads(pickle.dumps(functools.reduce(Moments.merged, each)))


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("radius", [0, 0.5])
def test_merged_batches_have_the_moments_of_the_whole(offset, radius):
    sample = np.random.default_rng(0).exponential(size=(1000, 2))
    moments = in_batches(sample + offset, radius)
    mean = moments.estimate() - offset
    assert mean.n_paths == moments.n_paths == 1000
    assert mean.bracket[0] == pytest.approx(sample.mean(axis=0) - radius)
    assert mean.stderr == pytest.approx(stats.sem(sample))
    assert moments.kurtosis == pytest.approx(stats.kurtosis(sample, fisher=False))


def test_a_constant_has_no_spread_though_its_sum_is_rounded():
    moments = in_batches(np.full(1000, 0.1))
    assert (moments.kurtosis, moments.estimate().stderr) == (np.inf, 0)


def test_a_share_stays_one_only_if_every_batch_is():
    sample = 1.0 * (np.arange(1000) % 400 == 5)
    exact = stats.binomtest(3, 1000).proportion_ci()
    assert in_batches(sample).estimate().interval() == pytest.approx(tuple(exact))
    sample[-1] = 0.5
    student = stats.ttest_1samp(sample, 0).confidence_interval()
    assert in_batches(sample).estimate().interval() == pytest.approx(tuple(student))


def test_an_infinite_value_gives_no_nan():
    mean = in_batches(np.where(np.arange(1000) == 3, np.inf, 1.0)).estimate()
    assert (mean.value, mean.stderr, mean.interval()) == (np.inf, np.inf, (-np.inf, np.inf))


@pytest.mark.filterwarnings("ignore:The operands have shapes")
@pytest.mark.parametrize(
    "f",
    [
        lambda x: 3 - 2 * x,
        lambda x: -(x + 1) / 4 - 2,
        lambda x: np.array([[2.0, -1.0, 0.0]]) * x + np.float64(3),
        lambda x: x + np.array([[1.0, 2.0]]),
    ],
)
def test_a_moved_estimate_is_that_of_the_moved_sample(f):
    sample = around([1.0, 2.0, 6.0]) * 1.5 + around([0, 0, 0]) ** 2
    with np.errstate(all="raise"):
        found, expected = (
            np.ravel([mean.value, mean.stderr, *mean.bracket, *mean.interval()])
            for mean in (f(sample.mean()), f(sample).mean())
        )
    assert found == pytest.approx(expected)


def test_a_moved_share_keeps_clopper_and_pearsons_interval():
    low, high = stats.binomtest(0, 40).proportion_ci()
    moved = 5 - 100 * np.mean(around(np.zeros(40), 0))
    assert moved.interval() == pytest.approx((5 - 100 * high, 5 - 100 * low))


def test_estimates_of_unknown_paths_are_not_combined_nor_divided_by_zero():
    mean = around([1.0, 2.0]).mean()
    with pytest.raises(TypeError, match="may share their paths"):
        mean - mean
    with pytest.raises(ZeroDivisionError):
        mean / 0


def expect(payoff=lambda x: x, **options):
    return sp.expect(sp.BrownianMotion(), payoff, **{"x0": 0, "t_end": 1, "n_paths": 50} | options)


@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e-90, 1e-30, 1e90, 1e200, 1e306])
def test_moments_scale_with_the_sample(scale):
    sample = np.random.default_rng(0).exponential(size=(1000, 3))
    sample[:300, 1] = 0  # Whole batches say nothing of this column's size.
    scales = np.array([scale, scale, 1.0])
    moments = in_batches(sample * scales)
    assert moments.estimate().value / scales == pytest.approx(sample.mean(axis=0))
    assert moments.estimate().stderr / scales == pytest.approx(stats.sem(sample))
    assert moments.kurtosis == pytest.approx(stats.kurtosis(sample, fisher=False))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_run_to_a_standard_error_scales_with_the_payoff(scale):
    plain = expect(np.abs, n_paths=None, stderr=0.005, rng=0)
    scaled = expect(lambda x: np.abs(x) * scale, n_paths=None, stderr=0.005 * scale, rng=0)
    assert (scaled.n_paths, scaled.stderr / scale) == pytest.approx((plain.n_paths, plain.stderr))


def test_a_difference_has_its_errors_in_quadrature():
    x, y = np.random.default_rng(0).normal(size=(2, 4000, 2)) * [[[1]], [[3]]]
    first, second = around(x, 0.25, seed=1).mean(), around(y[:, 0], 0.5, seed=2).mean()
    found = (1 + first - 2 * second) / 2
    value = (1 + x.mean(axis=0) - 2 * y[:, 0].mean()) / 2
    error = np.sqrt(stats.sem(x) ** 2 + 4 * stats.sem(y[:, 0]) ** 2) / 2
    np.testing.assert_allclose([found.value, found.stderr], [value, error])
    np.testing.assert_allclose(found.bracket, [value - 0.625, value + 0.625])
    reach = 0.625 + stats.t.ppf(0.995, 3999) * error
    np.testing.assert_allclose(found.interval(0.99), [value - reach, value + reach])
    assert (found.n_paths, first.variance_ratio, *found.variance_ratio) == (8000, 1, 1, 1)
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_the_difference_of_two_events_that_were_never_seen_is_not_known_exactly():
    first, second = (around(np.zeros(n), 0, seed=n).mean() for n in (40, 400))
    most = [stats.binomtest(0, n).proportion_ci().high for n in (40, 400)]
    assert (first - second).interval() == pytest.approx((-most[1], most[0]))


def test_the_variance_ratio_of_a_sum_is_that_of_the_summed_variances():
    x = np.array([0.0, 2.0])
    first, second = (Moments.of(x, x, x).estimate(Source(k), k) for k in (4, 9))
    assert (first - 2 * second).variance_ratio == pytest.approx((4 + 4 * 9) / (1 + 4))


def test_estimates_that_share_paths_are_refused_and_others_are_not():
    first, other = expect(rng=1), expect(rng=2)
    run = {"x0": 0, "t_end": 1, "n_paths": 9, "rng": 1}
    for shared in (
        first,
        other + 2 * first,
        expect(rng=np.random.SeedSequence(1), x0=1),
        expect(rng=1, first_path=49),
        sp.measure(sp.BrownianMotion(), sp.Terminal(), **run).mean(),
        sp.first_passage(sp.BrownianMotion(), upper=1, **run).probability,
    ):
        with pytest.raises(TypeError, match=r"the same seed.*its own rng"):
            first - shared
    halves = (first + expect(rng=1, first_path=50)) / 2
    assert halves.value == pytest.approx(expect(rng=1, n_paths=100).value)
    assert sum([first, other, expect()]).n_paths == 150


def test_an_older_pickle_opens():
    enclosure, old = pickle.loads(zlib.decompress(base64.b64decode(OLD_PICKLE)))
    new = 10 - 2 * (enclosure + 0).mean()
    assert (repr(old / 2), old.interval(), old.variance_ratio) == (repr(new / 2), new.interval(), 1)
