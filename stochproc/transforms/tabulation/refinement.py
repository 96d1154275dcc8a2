"""Halve spans of x until a polynomial fits each, or it is plain that none will.

A span's verdict depends on that span alone. So the pieces do not depend on the order of the work.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stochproc._checks import Floats

Spans = NDArray[Any]
Mask = NDArray[np.bool_]

# `root` is the index of the span from which this one came, by `depth` halvings.
_SPAN = np.dtype(
    [("left", float), ("right", float), ("root", int), ("depth", int), ("verdict", int)]
)
_DEEPEST = 64
NARROW_DEPTH = 10
"""A span this deep is narrow enough to say what kind of singularity it holds."""
# The largest relative error that is put down to rounding in the user's formula.
_NOISIEST = 1e-8
# A fit can match a kink to 1/1000 of its bend, so kinks are looked for well above that.
_FAINT = 2**14


class Verdict(enum.IntEnum):
    """What is known of a span."""

    OPEN = 0
    """Not yet tried, or tried and in need of halving."""
    GOOD = 1
    KINK = 2
    """So narrow that a straight line will do, around a jump in the slope."""
    FAULTY = 3


class Fits(NamedTuple):
    """Polynomials tried on some spans. Errors are multiples of what the fitter allows."""

    coefficients: Floats
    """The last axis runs over the spans."""
    error: Floats
    """NaN where a sample had no usable value."""
    allowed: Floats
    """The absolute error allowed in the fitter's `function`."""
    bend: Floats
    """How far that function strays from its chord."""
    is_hopeless: Mask
    """Whether halving could not help, or is not worth the time."""


class Fitter(Protocol):
    """A way to fit spans."""

    tolerance: float

    def function(self, x: Floats) -> Floats:
        """Return the function whose singularities stop a fit."""

    def fit(self, spans: Spans) -> Fits:
        """Try a polynomial on each span."""


def spans_between(edges: Floats) -> Spans:
    """Return open root spans between consecutive edges."""
    spans = np.zeros(len(edges) - 1, _SPAN)
    spans["left"], spans["right"], spans["root"] = edges[:-1], edges[1:], np.arange(len(spans))
    return spans


def halves(spans: Spans) -> Spans:
    """Return the two halves of each span, in order."""
    children = np.repeat(spans, 2)
    children["right"][::2] = children["left"][1::2] = spans["left"] / 2 + spans["right"] / 2
    children["depth"] += 1
    return children


def is_crowded(spans: Spans, limits: NDArray[np.int_]) -> Mask:
    """Whether each span's root has more of these spans than its entry in `limits`."""
    return (np.bincount(spans["root"], minlength=len(limits)) > limits)[spans["root"]]


def is_usable(diffusion: Floats) -> Mask:
    """Whether a value of the diffusion is positive, and safely within the range of doubles."""
    return (diffusion > 1e-305) & (diffusion < 1e305)


def is_narrowest(width: Floats, blur: Floats) -> Mask:
    """Whether spans are too narrow to halve again, when rounding moves a point by `blur`."""
    return ~(width > 1024 * blur)


def judge(fitter: Fitter, spans: Spans) -> tuple[Spans, Fits]:
    """Fit the spans, and return them with their verdicts."""
    fits, spans = fitter.fit(spans), spans.copy()
    is_good = fits.error <= 1
    maybe_noise = ~is_good & (fits.error * fitter.tolerance <= _NOISIEST)
    if maybe_noise.any():
        is_good[maybe_noise] = _is_noise(fitter, spans[maybe_noise], fits.error[maybe_noise])
    is_last = fits.is_hopeless | (spans["depth"] >= _DEEPEST)
    verdict = np.where(is_good, Verdict.GOOD, np.where(is_last, Verdict.FAULTY, Verdict.OPEN))

    # Halved often enough, a kink or a cusp would pass as smooth. Catch it shortly before that.
    is_faint = (fits.bend <= _FAINT * fits.allowed) & (spans["depth"] >= NARROW_DEPTH)
    suspects = np.flatnonzero(~is_good & (is_faint | is_last) & np.isfinite(fits.error))
    if len(suspects):
        order, size = singularity(
            fitter.function, spans["left"][suspects], spans["right"][suspects]
        )
        # Otherwise the span lies on the skirts of a narrow feature, which may well be smooth.
        is_inside = (size < 100 * fits.bend[suspects]) & (fits.bend[suspects] < 100 * size)
        verdict[suspects[is_inside & (order > 0.1) & (order <= 0.95)]] = Verdict.FAULTY
        verdict[suspects[is_inside & (order > 0.95) & (order < 1.2)]] = Verdict.KINK
    spans["verdict"] = verdict
    return spans, fits


def singularity(
    function: Callable[[Floats], Floats], left: Floats, right: Floats
) -> tuple[Floats, Floats]:
    """Return the order p of a singularity ``|x - c|**p`` in each interval, and its size there.

    A jump has order 0 and a kink order 1. The order is NaN where no one power holds over windows
    from 32 to 2,048 times the interval's width.
    """
    steps = np.multiply.outer([32, 256, 2048], right - left)
    a, b, c, d, e = function((left + right) / 2 + np.multiply.outer(np.arange(-2, 3), steps))
    # A fourth and a third difference: blind to a parabola, but not to an even or odd singularity.
    near, middle, far = np.abs(a - 4 * b + 6 * c - 4 * d + e) + np.abs(a - 2 * b + 2 * d - e)
    inner, outer = np.log2(middle / near) / 3, np.log2(far / middle) / 3
    order = np.where(np.abs(inner - outer) < 0.2, outer, np.nan)
    return order, near / 32**order / 8


def _is_noise(fitter: Fitter, spans: Spans, error: Floats) -> Mask:
    """Whether the error is as large in two small windows. A feature could be in one at most."""
    windows = np.tile(spans, 2)
    width = windows["right"] - windows["left"]
    windows["left"] += width * np.repeat([0.27, 0.69], len(spans))
    windows["right"] = windows["left"] + width / 47
    return fitter.fit(windows).error.reshape(2, -1).min(axis=0) > error / 16
