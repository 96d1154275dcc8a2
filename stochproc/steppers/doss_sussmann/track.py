"""Where the Doss-Sussmann kernels write their steps."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.jit import NEXT, inlined
from stochproc.support.arrays import Floats


class Track(NamedTuple):
    """Where steps are written: a row for each step, a column for each path.

    An error, a radius or a band that is the same for every step has no columns.
    """

    times: Floats
    knots: Floats
    flowed: Floats
    noise: Floats
    error: Floats
    radius: Floats
    band: NDArray[np.int8]


class Row(NamedTuple):
    """One step of every path. Loops over these views vectorise, where those over a track do not."""

    opening: Floats
    closing: Floats
    start: Floats
    flowed: Floats
    noise: Floats
    stop: Floats
    old_error: Floats
    new_error: Floats
    radius: Floats
    band: NDArray[np.int8]


@inlined
def step_row(track: Track, j: Any) -> Row:
    return Row(
        track.times[j],
        track.times[j + NEXT],
        track.knots[j],
        track.flowed[j],
        track.noise[j],
        track.knots[j + NEXT],
        track.error[j],
        track.error[j + NEXT],
        track.radius[j],
        track.band[j],
    )


@inlined
def path_row(track: Track, i: Any) -> Row:
    """Return every step of one path, in the same form."""
    band = track.band[:, i] if track.band.size else track.band[0, :0]
    return Row(
        track.times[:-1, i],
        track.times[1:, i],
        track.knots[:-1, i],
        track.flowed[:, i],
        track.noise[:, i],
        track.knots[1:, i],
        track.error[:-1, i] if track.error.size else track.noise[:0, i],
        track.error[1:, i] if track.error.size else track.noise[:0, i],
        track.radius[:, i] if track.radius.size else track.noise[:0, i],
        band,
    )
