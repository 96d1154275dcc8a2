"""What the plots draw."""

import math

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import stochproc as sp
from tests.runs import CIR, SCHEMES, run

RESULTS = {
    "path": lambda: run("exact", "simulate")[0],
    "paths": lambda: run("doss", "simulate", n_paths=3),
    "passages": lambda: run("exact", "first_passage", n_paths=50),
}


@pytest.fixture
def ax():
    return Figure().add_subplot()


def band_of(ax):
    (band,) = ax.collections
    (outline,) = band.get_paths()
    return outline


def height_of(line, t):
    times, shares = line.get_data()
    assert line.get_drawstyle() == "steps-post"
    return shares[np.searchsorted(times, t, side="right") - 1]


@pytest.mark.parametrize("result", RESULTS)
def test_a_plot_draws_on_the_given_axes_and_keeps_their_labels(result, ax):
    ax.set_ylabel("variance")
    figures = pyplot.get_fignums()
    assert RESULTS[result]().plot(ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "variance")
    assert ax.lines
    assert pyplot.get_fignums() == figures


@pytest.mark.parametrize("result", RESULTS)
def test_a_plot_without_axes_makes_a_labelled_figure(result):
    ax = RESULTS[result]().plot()
    assert ax.figure.number in pyplot.get_fignums()
    pyplot.close(ax.figure)
    assert ax.get_xlabel() == "time"
    assert ax.get_ylabel()
    assert ax.lines


def test_each_path_has_a_band_of_its_own_colour(ax):
    RESULTS["paths"]().plot(ax)
    colours = [pyplot.matplotlib.colors.to_rgb(line.get_color()) for line in ax.lines]
    assert [tuple(band.get_facecolor()[0, :3]) for band in ax.collections] == colours
    assert len(set(colours)) == 3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_band_that_is_drawn_is_the_paths_bounds(scheme, ax):
    path = run(scheme, "simulate", x0=0.05, t0=1.0, t_end=2.0)[0]
    band, t = band_of(path.plot(ax)), np.linspace(1, 2, 301)[1:-1]
    lower, upper = path.bounds(t)
    for share, is_inside in ((-0.02, False), (0.02, True), (0.98, True), (1.02, False)):
        points = np.column_stack([t, lower + share * (upper - lower)])
        assert (band.contains_points(points) == is_inside).all()
    line = np.interp(t, *ax.lines[0].get_data())
    np.testing.assert_allclose(line, path(t), atol=0.02 * path.error_bound)


@pytest.mark.parametrize("stepper", [sp.ExactStepper(0.001), sp.DossSussmann(0.001)], ids=repr)
def test_a_million_knots_are_drawn_with_few_points_and_keep_the_bands_extremes(stepper, ax):
    path = sp.UniformScheme(sp.BrownianMotion(), stepper).simulate(x0=0, t_end=1.01, rng=0)[0]
    band, line = band_of(path.plot(ax)), ax.lines[0].get_ydata()
    assert path.n_steps > 10**6
    assert len(band.vertices) + len(line) < 30_000
    heights, extremes = band.vertices[:, 1], (sp.Minimum()(path).lower, sp.Maximum()(path).upper)
    assert (heights.min(), heights.max()) == pytest.approx(np.ravel(extremes), abs=1e-12)
    assert (line.min(), line.max()) == (path.values.min(), path.values.max())
    t = np.random.default_rng(0).uniform(0, 1.01, 300)
    lower, upper = path.bounds(t)
    for edge in (lower + 1e-9, upper - 1e-9):
        assert band.contains_points(np.column_stack([t, edge])).all()
    assert not band.contains_points(np.column_stack([t, upper + 0.15])).any()


@pytest.mark.parametrize("t_end", [1.0, math.inf])
@pytest.mark.parametrize("n_paths", [50, 20_000])
def test_passages_draw_the_share_that_has_hit_each_level_by_each_time(t_end, n_paths, ax):
    passages = run("exact", "first_passage", lower=0.1, t_end=t_end, n_paths=n_paths)
    passages.plot(ax)
    sides = {"either level": (-1, 1), "lower level": (-1,), "upper level": (1,)}
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(sides)
    assert len(ax.lines) == 3
    t = np.linspace(0, 1, 30)
    for line in ax.lines:
        is_counted = np.isin(passages.side, sides[line.get_label()])
        expected = ((passages.times <= t[:, None]) & is_counted).mean(axis=1)
        np.testing.assert_allclose(height_of(line, t), expected, atol=1e-3)
        assert np.isfinite(line.get_xdata()).all()
        assert len(line.get_xdata()) < 3000


def test_passages_with_no_hit_draw_a_flat_line(ax):
    sp.first_passage(CIR, x0=1, t_end=1, upper=99, n_paths=5, rng=0).plot(ax)
    (line,) = ax.lines
    assert line.get_xydata().tolist() == [[0, 0], [1, 0]]


def test_a_histogram_lies_between_the_sure_and_the_possible_shares(ax):
    times = sp.Enclosure(
        value=[0.5, 1.5, 3, math.inf], lower=[0.2, 0.9, 2.5, 2.5], upper=[0.7, 1.6, 3, math.inf]
    )
    line, band = (patch.get_data() for patch in times.plot(ax, bins=[0, 1, 2, 3]).patches)
    assert (4 * line.values).tolist() == [1, 1, 1]
    assert ((4 * band.baseline).tolist(), (4 * band.values).tolist()) == ([1, 0, 1], [2, 1, 2])
    assert len(times[:, None].plot(Figure().add_subplot()).patches) == 2


@pytest.mark.parametrize("bins", [40, "auto"])
@pytest.mark.parametrize("values", [[0.3, 0.1 + 0.2], [1e20, 1e20], [1e-200, 2e-200], [0.0, 0.0]])
def test_values_that_hardly_differ_are_drawn(values, bins):
    ax = sp.Enclosure(value=values, lower=values, upper=values).plot(Figure().subplots(), bins=bins)
    shares, edges, _ = ax.patches[0].get_data()
    assert shares.sum() == 1
    assert edges[0] <= min(values) <= max(values) <= edges[-1]


@pytest.mark.parametrize(("result", "n_paths"), [("path", 1), ("paths", 3)])
def test_paths_take_a_colour_and_share_a_label(result, n_paths, ax):
    RESULTS[result]().plot(ax, color="red", label="mine")
    assert [each.get_color() for each in ax.lines] == ["red"] * n_paths
    assert [x.get_facecolor().tolist() for x in ax.collections] == [[[1, 0, 0, 0.3]]] * n_paths
    assert ax.get_legend_handles_labels()[1] == ["mine"]
