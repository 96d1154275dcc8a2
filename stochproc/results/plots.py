"""Results as figures and tables. Matplotlib and pandas are imported only when they are needed."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochproc.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType
    from pandas import DataFrame

N_COLUMNS = 2000
"""A path with more steps than this is drawn from the extremes in each of so many spans of time."""
_ROUNDING = 1e-11  # Values that differ by less, relative to their size, are drawn as one.


class Outline(NamedTuple):
    """A path's line and band, ready to draw."""

    line_times: Floats
    line: Floats
    band_times: Floats
    lower: Floats
    upper: Floats


def draw_paths(
    outlines: list[Outline],
    ax: "Axes | None",
    color: "ColorType | None" = None,
    label: str | None = None,
) -> "Axes":
    """Draw each path inside its band. The paths share one entry in a legend."""
    ax = _axes(ax, "time", "state")
    for outline in outlines:
        (line,) = ax.plot(outline.line_times, outline.line, linewidth=0.7, color=color, label=label)
        label = None
        band = outline.band_times, outline.lower, outline.upper
        ax.fill_between(*band, color=line.get_color(), alpha=0.3, linewidth=0)
    return ax


def draw_passages(
    times: Floats, side: NDArray[np.int64], span: tuple[float, float], ax: "Axes | None"
) -> "Axes":
    """Draw the empirical distribution function of the hits, and of each side if both were hit."""
    ax = _axes(ax, "time", "share of paths that have hit")
    curves = {"either level": side != 0, "lower level": side < 0, "upper level": side > 0}
    has_both = bool(curves["lower level"].any() and curves["upper level"].any())
    end = span[1] if math.isfinite(span[1]) else times[side != 0].max(initial=span[0])
    for label, chosen in curves.items() if has_both else [("", side != 0)]:
        hits = np.sort(times[chosen])
        ranks = np.linspace(0, len(hits) - 1, min(len(hits), N_COLUMNS)).round().astype(int)
        counts = np.concatenate([[0], ranks + 1, [len(hits)]])
        at = np.concatenate([[span[0]], hits[ranks], [end]])
        ax.step(at, counts / len(times), where="post", label=label or None)
    if has_both:
        ax.legend()
    return ax


def draw_histograms(columns: Floats, bins: ArrayLike, ax: "Axes | None") -> "Axes":
    """Draw each column, given as its values, lower bounds and upper bounds."""
    edges = _bin_edges(columns[np.isfinite(columns)], bins)
    ax = _axes(ax, "value", "share of paths")
    n_bins, n_paths = len(edges) - 1, columns.shape[-1]

    def shares(places: NDArray[np.intp]) -> Floats:
        return np.bincount(places, minlength=n_bins + 2) / n_paths

    for k, column in enumerate(columns):
        # Place 0 is below the first bin. The last bin includes its upper edge, as in NumPy.
        at, first, last = np.searchsorted(edges, column, side="right") - (column == edges[-1])
        sure = shares(first[first == last])[1:-1]
        possible = (np.cumsum(shares(first) - shares(last)) + shares(last))[1:-1]
        label = f"column {k}" if len(columns) > 1 else None
        line = ax.stairs(shares(at)[1:-1], edges, label=label)
        ax.stairs(possible, edges, baseline=sure, fill=True, color=line.get_edgecolor(), alpha=0.3)
    if len(columns) > 1:
        ax.legend()
    return ax


def _bin_edges(values: Floats, bins: ArrayLike) -> Floats:
    if not values.size or np.ptp(values) > _ROUNDING * np.abs(values).max():
        return np.histogram_bin_edges(values, bins)
    middle, half_width = values[0], max(0.5, 1e-3 * abs(values[0]))
    # Off centre, so that no edge falls between values that differ by rounding.
    span = middle - half_width, middle + math.sqrt(1.05) * half_width
    return np.histogram_bin_edges(values[:1], bins, span)


def _axes(ax: "Axes | None", x_label: str, y_label: str) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=ax.get_xlabel() or x_label, ylabel=ax.get_ylabel() or y_label)
    return ax


def frame(columns: Mapping[str, ArrayLike]) -> "DataFrame":
    """Return a DataFrame that holds copies of the columns."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            'to_frame needs pandas; install it with pip install "stochproc[pandas]".'
        ) from error
    return pandas.DataFrame(columns, copy=True)
