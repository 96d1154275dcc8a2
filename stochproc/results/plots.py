"""Drawing results. Matplotlib is imported only when it is needed."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats

N_COLUMNS = 2000
"""A path with more steps than this is drawn from the extremes in each of so many spans of time."""


class Outline(NamedTuple):
    """A path's line and band, ready to draw."""

    line_times: Floats
    line: Floats
    band_times: Floats
    lower: Floats
    upper: Floats


def draw_paths(outlines: list[Outline], ax: Any) -> Any:
    """Draw each path inside its band."""
    ax = _axes(ax, "time", "state")
    for outline in outlines:
        (line,) = ax.plot(outline.line_times, outline.line, linewidth=0.7)
        band = outline.band_times, outline.lower, outline.upper
        ax.fill_between(*band, color=line.get_color(), alpha=0.3, linewidth=0)
    return ax


def draw_passages(times: Floats, side: NDArray[Any], span: tuple[float, float], ax: Any) -> Any:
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


def _axes(ax: Any, x_label: str, y_label: str) -> Any:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=ax.get_xlabel() or x_label, ylabel=ax.get_ylabel() or y_label)
    return ax
