"""Functionals against the stored paths of the same seed."""

import functools

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests import models
from tests.checks import assert_law
from tests.runs import CIR, LOW_CIR, assert_same

EXACT, DOSS = sp.ExactStepper(0.04), sp.DossSussmann(0.05)
GBM = sp.GeometricBrownianMotion(mu=0.3, sigma=0.8)
OU = sp.OrnsteinUhlenbeck(kappa=2.0, theta=0.1, sigma=0.7)
ABSORBING_WALL = models.Walled(boundaries=("absorbing", None))
CASES = {
    "exact-brownian": (sp.BrownianMotion(mu=-0.3), EXACT),
    "exact-cir": (CIR, EXACT),
    "exact-gbm-rtol": (GBM, sp.ExactStepper(0.0, 0.05)),
    "exact-reflecting": (LOW_CIR, EXACT),
    "exact-absorbing": (sp.CEV(mu=0.1, sigma=1.0, beta=0.5), EXACT),
    "exact-table": (models.DoubleWell(), EXACT),
    "exact-table-reflecting": (sp.Jacobi(kappa=0.25, theta=0.5, sigma=1.0), EXACT),
    "exact-table-absorbing": (models.WrightFisher(), EXACT),
    "exact-reflecting-wall": (models.Walled(), EXACT),
    "exact-absorbing-wall": (ABSORBING_WALL, EXACT),
    "doss-cir": (CIR, DOSS),
    "doss-gbm": (GBM, DOSS),
    "doss-ou": (OU, DOSS),
    "doss-reflecting": (sp.CIR(kappa=1.0, theta=0.25, sigma=1.0), DOSS),
    "doss-table": (models.DoubleWell(), DOSS),
    "doss-table-reflecting": (models.Walled(), DOSS),
    "paper": (CIR, None),
}
RUN = {"x0": 0.3, "t0": 0.5, "t_end": 2.0, "n_paths": 12, "rng": 3}
TIMES = [1.3, 2.0, 0.5, 0.77, 1.3, 1.999]
LEVELS = (0.01, 0.45)
FUNCTIONALS = {
    "end": sp.Terminal(),
    "at": sp.ValuesAt(TIMES),
    "max": sp.Maximum(),
    "min": sp.Minimum(),
    "area": sp.Integral(),
    "time": sp.OccupationTime(*LEVELS),
}
every_case = pytest.mark.parametrize("case", CASES)
close = functools.partial(pytest.approx, rel=1e-6, abs=1e-8)


def scheme_of(case, finer=1):
    process, stepper = CASES[case]
    if stepper is None:
        return sp.milstein_schoenmakers(process, 0.05 / finer)
    if isinstance(stepper, sp.DossSussmann):
        return sp.UniformScheme(process, sp.DossSussmann(stepper.radius / finer))
    return sp.UniformScheme(process, sp.ExactStepper(stepper.tol / finer, stepper.rtol / finer))


@functools.cache
def outcome(case):
    scheme = scheme_of(case)
    measured = scheme.measure(list(FUNCTIONALS.values()), **RUN)
    return scheme.simulate(**RUN), dict(zip(FUNCTIONALS, measured, strict=True))


def band_of(path):
    """Return each step's length, and `bounds` just after its start and just before its end."""
    lengths = np.diff(path.times)
    t = path.times[:-1, None] + lengths[:, None] * [1e-7, 1 - 1e-7]
    t = np.minimum(t, np.nextafter(path.times[1:, None], 0))
    lower, upper = path.bounds(
        np.maximum(t, np.nextafter(path.times[:-1, None], np.inf)).clip(max=2)
    )
    return lengths, lower, upper


@every_case
def test_one_pass_gives_the_functional_of_the_stored_path(case):
    paths, measured = outcome(case)
    for name, functional in FUNCTIONALS.items():
        assert_same(functional(paths), measured[name])
        assert_same(functional(paths[7]), measured[name][7])


@every_case
def test_a_functional_does_not_depend_on_the_others_asked_for(case):
    for name, functional in FUNCTIONALS.items():
        assert_same(scheme_of(case).measure(functional, **RUN), outcome(case)[1][name])


@every_case
def test_values_at_and_terminal_read_the_path_and_its_bounds(case):
    paths, measured = outcome(case)
    at, end = measured["at"], measured["end"]
    np.testing.assert_array_equal(at.value, paths(TIMES))
    np.testing.assert_array_equal((at.lower, at.upper), paths.bounds(TIMES))
    assert_same(at[:, 1], end)
    assert end.value.tolist() == [path.values[-1] for path in paths]
    assert (np.array([at.value[:, 2], at.lower[:, 2], at.upper[:, 2]]) == RUN["x0"]).all()
    assert (end.lower == end.upper).all() == case.startswith("exact")


@every_case
def test_extremes_are_as_tight_as_the_band_allows(case):
    paths, measured = outcome(case)
    top, bottom = measured["max"], measured["min"]
    for i, path in enumerate(paths):
        _, lower, upper = band_of(path)
        assert (top.upper[i], bottom.lower[i]) == close((upper.max(), lower.min()))
        assert lower.max() - 1e-9 <= top.lower[i] <= path.values.max()
        assert upper.min() + 1e-9 >= bottom.upper[i] >= path.values.min()
        if case.startswith("exact"):  # The true path passes through the knots.
            assert (top.lower[i], bottom.upper[i]) == (path.values.max(), path.values.min())


@every_case
def test_the_bracket_of_an_integral_is_the_area_of_the_band(case):
    paths, measured = outcome(case)
    area = measured["area"]
    for i, path in enumerate(paths):
        lengths, lower, upper = band_of(path)
        least, most = lengths @ lower.mean(axis=1), lengths @ upper.mean(axis=1)
        # A band that moves during a step is taken at its widest.
        waste = 1e-9 if case.startswith("exact") else 0.1 * (most - least)
        assert least - waste <= area.lower[i] <= least + 1e-9
        assert most + waste >= area.upper[i] >= most - 1e-9


@every_case
def test_the_bracket_of_an_occupation_time_counts_the_steps_surely_and_possibly_inside(case):
    paths, measured = outcome(case)
    time = measured["time"]
    for i, path in enumerate(paths):
        lengths, lower, upper = band_of(path)
        lower, upper = lower.min(axis=1), upper.max(axis=1)
        # A bound may fall on a level, to within rounding.
        for margin, holds in ((1e-9, np.greater_equal), (-1e-9, np.less_equal)):
            bottom, top = LEVELS[0] + margin, LEVELS[1] - margin
            surely = lengths @ ((bottom <= lower) & (upper <= top))
            possibly = lengths @ ((bottom <= upper) & (lower <= top))
            assert holds([time.lower[i] + margin, time.upper[i] + margin], [surely, possibly]).all()


@pytest.mark.parametrize("case", [case for case in CASES if case != "paper"])
def test_brackets_halve_with_the_tolerance(case):
    """The mean width of 600 paths has a relative error below 4%, so 0.36 and 0.66 are 5 apart."""
    functionals = [sp.Maximum(), sp.Integral(), sp.OccupationTime(0.2, 0.5), sp.ValuesAt([0.1])]
    coarse, fine = (
        scheme_of(case, finer).measure(functionals, x0=0.3, t_end=0.25, n_paths=600, rng=1)
        for finer in (1, 2)
    )
    for wide, narrow in zip(coarse, fine, strict=True):
        assert 0.36 < (narrow.upper - narrow.lower).mean() / (wide.upper - wide.lower).mean() < 0.66


@pytest.mark.parametrize("stepper", [sp.ExactStepper(0.003), sp.DossSussmann(0.003)], ids=repr)
def test_a_path_of_many_blocks_gives_the_functional_of_the_stored_path(stepper):
    scheme, run = sp.UniformScheme(CIR, stepper), {**RUN, "x0": 1.0, "n_paths": 2}
    paths, functionals = scheme.simulate(**run), list(FUNCTIONALS.values())
    assert paths[0].n_steps > 2**16
    assert_same([each(paths) for each in functionals], scheme.measure(functionals, **run))


@pytest.mark.parametrize("case", ["exact-cir", "exact-reflecting", "doss-cir", "paper"])
def test_values_at_the_times_of_the_knots_are_the_knots(case):
    path = outcome(case)[0][0]
    at = scheme_of(case).measure(sp.ValuesAt(path.times), **RUN)
    is_last_at_its_time = np.append(np.diff(path.times) > 0, True)
    np.testing.assert_array_equal(
        at.value[0, is_last_at_its_time], path.values[is_last_at_its_time]
    )


@pytest.mark.parametrize(
    ("times", "n_columns"), [(0.5, 1), ([0.5], 1), (np.arange(253) / 252, 253)]
)
@pytest.mark.parametrize("n_paths", [1, 3])
def test_values_at_has_a_row_for_each_path_and_a_column_for_each_time(times, n_columns, n_paths):
    at = sp.measure(CIR, sp.ValuesAt(times), x0=1, t_end=1, tol=0.1, n_paths=n_paths, rng=0)
    assert at.value.shape == at.lower.shape == at.upper.shape == (n_paths, n_columns)
    assert at.mean().value.shape == (n_columns,)


def test_values_at_keeps_its_own_copy_of_the_times():
    times = np.array([0.2, 0.1])
    functional = sp.ValuesAt(times)
    times[0] = 0.9
    assert functional.times.tolist() == [0.2, 0.1]


@pytest.mark.parametrize("case", ["exact-reflecting", "exact-table-absorbing", "doss-cir", "paper"])
def test_occupation_of_everywhere_of_nowhere_and_of_two_halves_add_up(case):
    parts = [(None, None), (-2, -1), (None, 0.02), (0.02, None)]
    functionals = [sp.OccupationTime(*levels) for levels in parts]
    everywhere, nowhere, below, above = scheme_of(case).measure(functionals, **RUN)
    assert everywhere.lower == close(1.5)
    assert not nowhere.upper.any()
    assert below.value + above.value == close(1.5)
    assert below.lower + above.upper == close(1.5)


def test_a_list_gives_a_list_and_one_functional_gives_one_enclosure():
    scheme = scheme_of("exact-cir")
    alone = scheme.measure(sp.Maximum(), **RUN)
    assert isinstance(alone, sp.Enclosure)
    for functionals in ([sp.Maximum()], (sp.Maximum(),), iter([sp.Maximum()])):
        (enclosure,) = scheme.measure(functionals, **RUN)
        assert_same(enclosure, alone)


def test_the_shorthand_is_a_scheme_with_an_exact_stepper():
    paths, measured = outcome("exact-gbm-rtol")
    assert_same(sp.measure(GBM, sp.Integral(), tol=0, rtol=0.05, **RUN), measured["area"])
    assert_same(sp.simulate(GBM, tol=0, rtol=0.05, **RUN), paths)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.ValuesAt([]), r"times has shape \(0,\); pass"),
        (lambda: sp.ValuesAt([[0.1, 0.2]]), r"times has shape \(1, 2\); pass"),
        (lambda: sp.ValuesAt([0.1, np.nan]), "times holds nan; pass"),
        (lambda: sp.OccupationTime(2, 1), "lower is 2.0 and upper is 1.0; pass"),
        (lambda: sp.OccupationTime("0", 1), "lower is '0'; pass"),
        (lambda: sp.Maximum()([1.0, 2.0]), r"path is \[1.0, 2.0\]; pass a Path"),
        (lambda: sp.ValuesAt([1, 2.5])(outcome("doss-cir")[0]), "times holds 2.5, outside"),
        (lambda: scheme_of("doss-cir").measure(sp.ValuesAt(0.4), **RUN), "holds 0.4, outside"),
    ],
)
def test_a_bad_argument_of_a_functional_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


class MaximumAtHalf(sp.Functional):
    """The running maximum that the stepper gives at the stop 0.5."""

    def exact_needs(self, t0, t_end):
        return sp.Needs(stops=[0.5], maximum=True, poisson_rate=3.0)

    def start(self, run):
        return np.zeros(run.n_paths)

    def update(self, state, block):
        rows, j = np.nonzero((block.times[:, 1:] == 0.5) & (block.durations > 0))
        state[rows] = block.steps.running_extremes[rows, j, 1]
        return state

    def finish(self, state, run):
        return sp.Enclosure(value=state, lower=state, upper=state)


def test_the_running_maximum_after_a_step_has_the_law_of_the_maximum_so_far():
    run = {"x0": 0.0, "t_end": 1.0, "n_paths": 20_000, "rng": 0}
    early, whole = sp.measure(sp.BrownianMotion(), [MaximumAtHalf(), sp.Maximum()], **run)
    assert_law(early.value, stats.halfnorm(scale=0.5**0.5))
    assert_law(whole.value, stats.halfnorm())
