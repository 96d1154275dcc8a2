"""Split spans of x until a polynomial fits each, or it is plain that none will.

A span's verdict and its parts depend on that span alone. So the pieces do not depend on the order
of the work.
"""

import enum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stochproc.approximation.breaks import NOISIEST, Roughness, is_cusp, roughest, singularity
from stochproc.support.arrays import Floats, Mask

Spans = NDArray[Any]

# `root` is the index of the span from which this one came, and is about 2**depth times as wide.
# An edge at a kink has a margin, within which the kink's true place is lost in rounding.
_SPAN = np.dtype(
    [(name, float) for name in ("left", "right", "left_margin", "right_margin")]
    + [(name, int) for name in ("root", "depth", "verdict")]
)
_DEEPEST = 64
MOST_FEATURES = 1000
"""So many jumps, kinks or waves in an octave are always tabulated. More may be refused."""
WITNESS_SLACK = 8
"""A witness counts only if it is this many times further off than a fit's own points may be. So
witnesses that find no feature leave the table as it is, and it does not depend on the starts."""
# A span that is fewer gaps wide than this is not split.
_NARROWEST = 128
# Halved often enough, a cusp would pass as smooth. It is caught once its error is down to this.
_FAINT = 1000
# How many halvings toward a steep feature are made at once.
_STRIDE = 4


class Verdict(enum.IntEnum):
    """What is known of a span. No cell stands for one that is `FAULTY` or worse."""

    OPEN = 0
    """Not yet tried, or tried and in need of splitting."""
    GOOD = 1
    FAULTY = 2
    CROWDED = 3
    """It has too many features."""
    CRAMPED = 4
    """It starts at an interface that is too near the next."""
    SWEPT = 5
    """From here the drift carries a path to an end in next to no time."""


class Interior(NamedTuple):
    """The part of each span that is sampled."""

    low: Floats
    high: Floats
    gap: Floats
    """A few rounding errors."""
    is_narrowest: Mask
    """Whether the span is too narrow to split."""


class Cuts(NamedTuple):
    """Where to split some spans. The last axis runs over the spans."""

    places: Floats
    """NaN where a span needs fewer. Any break is in the second row."""
    margin: Floats
    """The margin of that break."""


class Fits(NamedTuple):
    """Polynomials tried on some spans."""

    coefficients: Floats
    """The last axis runs over the spans."""
    error: Floats
    """A multiple of what the fitter allows. NaN where a sample had no usable value."""
    allowed: Floats
    """The absolute error that the fitter allows."""
    variation: Floats
    """How much the samples differ, relative to their size."""
    interior: Interior
    is_void: Mask
    """Whether there is nothing to fit."""


class Fitter(Protocol):
    """A way to fit spans."""

    tolerance: float

    def coefficient(self, x: Floats) -> Floats:
        """Return the user's function, whose singularities stop a fit."""

    def gap(self, x: Floats) -> Floats:
        """Return the distance from each state within which a break counts as lying on it."""

    def fit(self, spans: Spans) -> Fits:
        """Try a polynomial on each span."""


def spans_between(edges: Floats) -> Spans:
    """Return open root spans between consecutive edges."""
    spans = np.zeros(len(edges) - 1, _SPAN)
    spans["left"], spans["right"], spans["root"] = edges[:-1], edges[1:], np.arange(len(spans))
    return spans


def interior(fitter: Fitter, spans: Spans) -> Interior:
    """Return the part of each span that is clear of any break on its edges."""
    left, right = spans["left"], spans["right"]
    gaps, width = fitter.gap(np.array([left, right])), right - left
    margins = np.fmin(gaps + np.array([spans["left_margin"], spans["right_margin"]]), width / 8)
    gap = np.fmin(gaps.min(axis=0), width / 8)
    return Interior(left + margins[0], right - margins[1], gap, ~(width > _NARROWEST * gap))


def is_crowded(spans: Spans, limit: int) -> Mask:
    """Whether each span's root has more than `limit` of these spans."""
    return (np.bincount(spans["root"]) > limit)[spans["root"]]


def try_spans(fitter: Fitter, spans: Spans) -> tuple[Spans, Fits, Cuts]:
    """Fit the spans. Return them with their verdicts, the fits, and where to `split` each."""
    fits, spans = fitter.fit(spans), spans.copy()
    low, high, gap, is_narrowest = fits.interior
    is_good = fits.error <= 1
    maybe_noise = ~is_good & (fits.error * fitter.tolerance <= NOISIEST)
    if maybe_noise.any():
        is_good[maybe_noise] = _is_noise(fitter, spans[maybe_noise], fits.error[maybe_noise])
    # Rounding excuses any misfit in a sliver, even that beside a pole.
    is_sliver = (spans["depth"] > 0) & (high - low < _NARROWEST / 4 * gap)
    is_good &= ~(is_sliver & (fits.variation > 1e-6))
    is_last = fits.is_void | is_narrowest | (spans["depth"] >= _DEEPEST)
    spans["verdict"] = np.select([is_good, is_last], [Verdict.GOOD, Verdict.FAULTY], Verdict.OPEN)

    cuts = Cuts(np.full((_STRIDE, len(spans)), np.nan), np.zeros(len(spans)))
    if len(tried := np.flatnonzero(spans["verdict"] == Verdict.OPEN)):
        gap = gap[tried]
        rough = roughest(fitter.coefficient, low[tried], high[tried], gap)
        order = np.full(len(tried), np.nan)
        # A singularity on an edge stops standing out only at the gap that samples keep from it.
        is_sharp = (rough.is_break & (rough.n_looks > 2)) | (rough.doubt < 16 * gap)
        if is_sharp.any():
            width = np.maximum(8 * rough.doubt, gap)[is_sharp]
            place = rough.place[is_sharp]
            for edge in (spans[side][tried][is_sharp] for side in ("left", "right")):
                place = np.where(np.abs(place - edge) < 4 * width, edge, place)
            order[is_sharp] = singularity(fitter.coefficient, place, width)[0]
        spans["verdict"][tried[is_cusp(order) & (fits.error[tried] <= _FAINT)]] = Verdict.FAULTY
        is_clean = rough.is_break & ~is_cusp(order) & ~(order < -0.1)
        cuts.places[:, tried], cuts.margin[tried] = _cuts(
            spans[tried], rough._replace(is_break=is_clean), gap
        )
    return spans, fits, cuts


def split(spans: Spans, cuts: Cuts) -> Spans:
    """Return, in order, the parts of each span that is open."""
    is_open = spans["verdict"] == Verdict.OPEN
    spans, places, margin = spans[is_open], cuts.places[:, is_open], cuts.margin[is_open]
    edges = np.sort(np.vstack([spans["left"], places, spans["right"]]), axis=0).T
    owner, place = np.nonzero(edges[:, :-1] < edges[:, 1:])
    parts = spans[owner]
    share = (edges[owner, place + 1] - edges[owner, place]) / (parts["right"] - parts["left"])
    parts["left"], parts["right"] = edges[owner, place], edges[owner, place + 1]
    for side in ("left", "right"):
        inherited = np.where(parts[side] == spans[side][owner], parts[f"{side}_margin"], 0)
        at_break = np.where(parts[side] == places[1, owner], margin[owner], 0)
        parts[f"{side}_margin"] = np.maximum(inherited, at_break)
    parts["depth"] += np.maximum(np.rint(-np.log2(share)), 1).astype(int)
    return parts


def windows(spans: Spans, starts: Floats, share: float) -> Spans:
    """Return a `share` of each span from each of the fractions `starts` in turn."""
    parts = np.tile(spans, len(starts))
    width = parts["right"] - parts["left"]
    parts["left"] += width * np.repeat(starts, len(spans))
    parts["right"] = parts["left"] + width * share
    parts["left_margin"] = parts["right_margin"] = 0
    return parts


def _cuts(spans: Spans, rough: Roughness, gap: Floats) -> Cuts:
    """Cut at a break, or else halve: once, or several times toward a steep feature."""
    left, right, place = spans["left"], spans["right"], rough.place
    is_break = rough.is_break & (left + gap / 2 < place) & (place < right - gap / 2)
    # A kink that can hardly be told from an edge is put on it.
    edge = np.where(place - left < right - place, left, right)
    is_on_edge = (np.abs(place - edge) < 8 * rough.margin) & (rough.n_looks > 2)
    margin = np.where(is_break, rough.margin + is_on_edge * np.abs(place - edge), 0)
    place = np.where(is_on_edge, edge, place)
    is_central = np.abs(place - (left / 2 + right / 2)) < (right - left) / 4
    is_steep = ~is_break & (rough.n_looks > 1) & (right - left > 2**_STRIDE * _NARROWEST * gap)
    cuts = np.empty((_STRIDE, len(spans)))
    for cut in cuts:
        cut[:] = left / 2 + right / 2
        left, right = np.where(place < cut, left, cut), np.where(place < cut, cut, right)
    cuts[1:, ~is_steep] = np.nan
    cuts[0, is_break & is_central] = np.nan
    cuts[1, is_break] = place[is_break]
    return Cuts(cuts, margin)


def _is_noise(fitter: Fitter, spans: Spans, error: Floats) -> Mask:
    """Whether the error is as large in two small windows. A feature could be in one at most."""
    fits = fitter.fit(windows(spans, np.array([0.27, 0.69]), 1 / 47))
    errors = np.where(fits.interior.is_narrowest, 0, fits.error)  # These show rounding alone.
    return errors.reshape(2, -1).min(axis=0) > error / 16
