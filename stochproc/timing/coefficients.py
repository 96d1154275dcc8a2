"""What the process does within a period, and the limits on how far that may vary."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from stochproc.approximation.breaks import bisect
from stochproc.approximation.curves import TOLERANCE, Signal
from stochproc.approximation.polynomials import EPSILON
from stochproc.processes.base import Process, name_of
from stochproc.support.arrays import Floats, Mask
from stochproc.timing.inputs import Inputs
from stochproc.transforms.base import Scope
from stochproc.transforms.chart import Chart
from stochproc.transforms.closed import ClosedChart
from stochproc.transforms.ends import SIDE_NAMES, Behaviour, End

BY_PERIODS = (
    "Hold it constant by periods instead: use Piecewise for a parameter, or a step function of t, "
    "such as np.floor(12 * t) / 12, in place of t."
)
# The most that the diffusion may grow or fall in one period, so that the clock keeps its digits.
_WIDEST_RATIO = 128.0
# Dimensions that differ by less are one. A table knows them no better.
_SAME_DIMENSION = 1e-9
_STEEP_DIMENSION = 1e19
_BRIEF_SHARE = 2.0**-40


class Shorten(Exception):
    """The period must stop at the time in `args`."""


@attrs.frozen(kw_only=True, eq=False)
class Draft:
    """A period that is yet to be built."""

    t0: float
    start: float
    stop: float
    smooth_since: float
    """The last break, which is before `start` if an earlier period was shortened."""
    times: Floats
    """Times in increasing order, close enough to show every feature."""
    scope: Scope
    moves: Mask
    """Whether each level moves."""

    @property
    def middle(self) -> float:
        return float(self.times[len(self.times) // 2])

    def cut(self, is_bad: Callable[[Floats], Mask]) -> float | None:
        """Return the time at which a condition first fails, if it does."""
        for i in np.flatnonzero(is_bad(self.times))[:1]:
            if i == 0:
                return self.start
            return float(bisect(self.times[i - 1 : i], self.times[i : i + 1], is_bad)[0][0])
        return None

    def is_at_start(self, time: float) -> bool:
        return time - self.start <= max(2.0**-24 * (self.stop - self.start), 2**14 * math.ulp(time))


@attrs.frozen(kw_only=True, eq=False)
class Weighting:
    """The weights of the drift are ``linear(signal(t)) + shift``."""

    signal: Signal
    scales: Floats
    """For each column of the signal, a size that makes a difference to paths."""
    linear: Callable[[Floats], Floats]
    shift: Floats

    def __call__(self, times: Floats) -> Floats:
        return self.linear(self.signal(times)) + self.shift


@attrs.frozen(kw_only=True, eq=False)
class Coefficients:
    """The part of a `Period` that comes from the process."""

    process: Process
    chart: Chart
    speed: Callable[[Floats], Floats] | None = None
    """The speed of the clock, at the user's times."""
    weighting: Weighting | None = None
    slices: tuple[Chart, ...] = ()
    check: Callable[[float, float], None] | None = None


def is_constant(values: Floats) -> Mask:
    """Whether each column is constant, to within rounding."""
    is_close = np.ptp(values, axis=0) <= 16 * EPSILON * np.abs(values).min(axis=0)
    return is_close | np.all(values == values[0], axis=0)


def limit_noise(name: str, noise: Callable[[Floats], Floats], draft: Draft) -> None:
    """Shorten a period whose diffusion changes by too large a factor, or refuse one that dies."""
    draft = attrs.evolve(draft, times=np.union1d(draft.times, _dips(noise, draft.times)))
    values = noise(draft.times)
    low, high = values[0] / _WIDEST_RATIO, values[0] * _WIDEST_RATIO
    cut = draft.cut(lambda t: ~((low < (here := noise(t))) & (here < high)))
    if cut is None:
        return
    # An exponential falls by equal factors in equal times. A zero draws the cuts together.
    is_falling = noise(np.array([cut]))[0] < values[0]
    is_plunging = is_falling and 16 * (cut - draft.start) < draft.start - draft.smooth_since
    if not (is_plunging or draft.is_at_start(cut)):
        raise Shorten(cut)
    lowest = int(np.append(np.diff(values) > 0, True).argmax())
    time = {0: draft.start, len(values) - 1: draft.stop}.get(lowest, draft.times[lowest])
    raise ValueError(
        f"{name} vanishes at about t = {time:.6g}, where it is {values[lowest]:.3g}. Keep it above "
        "0 at every time that paths reach, or start and end the run clear of that time."
    )


def _dips(noise: Callable[[Floats], Floats], times: Floats) -> Floats:
    """Return the times of the deep local minima, since a zero may lie between two samples."""
    values = noise(times)
    before, here, after = values[:-2], values[1:-1], values[2:]
    dips = np.flatnonzero((here <= np.minimum(before, after)) & (before + after > 3 * here))
    left, right = times[dips], times[dips + 2]
    for _ in range(8 if len(dips) else 0):
        grid = np.linspace(left, right, 18, axis=1)
        least = noise(grid[:, 1:-1].ravel()).reshape(len(dips), -1).argmin(axis=1)
        left, right = (grid[np.arange(len(dips)), least + shift] for shift in (0, 2))
    return left


def steady_end(
    name: str, side: int, ends: Sequence[End], dimension: Callable[[Floats], Floats], at: Draft
) -> End:
    """Return what holds at one end throughout a period, given that end in each of its charts."""
    end = next((end for end in ends if end.problem), ends[0])
    if math.isnan(end.dimension):
        return end
    end = attrs.evolve(
        end,
        zone=min(other.zone for other in ends),
        is_bessel_like=all(other.is_bessel_like for other in ends),
    )
    # Against a push that is steeper than any pole, only the sign means anything.
    if all(other.dimension * math.copysign(1, end.dimension) > _STEEP_DIMENSION for other in ends):
        return end
    dimensions = dimension(at.times)
    if np.abs(dimensions - end.dimension).max() <= _SAME_DIMENSION * (1 + abs(end.dimension)):
        return end
    least, level = float(dimensions.min()), (at.scope.lower, at.scope.upper)[side]
    is_shielded = math.isfinite(level) and level != end.x
    cut = None if is_shielded else at.cut(lambda t: dimension(t) < 2 - _SAME_DIMENSION)
    if cut is None:
        # While the dimension is constant to rounding, one Bessel step takes paths off the end.
        is_on_end = at.start == at.t0 and end.x in at.scope.starts and dimensions[0] < 3
        soon = at.start + max(_BRIEF_SHARE * (at.stop - at.start), 2**10 * math.ulp(at.start))
        if is_on_end and not is_shielded and soon < at.stop:
            raise Shorten(soon)
        return attrs.evolve(
            ends[0],
            behaviour=Behaviour.UNREACHED,
            dimension=max(least, 2.0),
            is_bessel_like=False,
            problem="",
        )
    if not at.is_at_start(cut):
        raise Shorten(cut)
    raise ValueError(
        f"{name} reaches its {SIDE_NAMES[side]} end, x = {end.x:g}, from t = {cut:.6g} on, and the "
        f"dimension there changes with time, between {least:.6g} and {dimensions.max():.6g}. "
        f"Below 2 it cannot vary within a period. {BY_PERIODS}"
    )


def closed_coefficients(inputs: Inputs, chart: ClosedChart, draft: Draft) -> Coefficients:
    """Return the coefficients on the chart of the period's middle, which is its own to change."""
    name, model = name_of(inputs.process), chart.model
    values = inputs.parameters(draft.times)
    if "beta" in values and not is_constant(values["beta"]):
        raise ValueError(
            f"{name}.beta changes smoothly from t = {draft.start:.6g} on, so the diffusion is no "
            f"product of a function of time and a function of the state. {BY_PERIODS}"
        )

    def speed(times: Floats) -> Floats:
        return chart.speed(inputs.parameters(times))

    has_clock = not is_constant(speed(draft.times))
    if has_clock:
        limit_noise(f"{name}.sigma", lambda t: inputs.parameters(t)["sigma"], draft)
    length = draft.stop - draft.start
    # The constant is a difference of states, and has their rounding.
    drift_scale = 1 / math.sqrt(length) + 1e-3 * abs(model.rate * model.offset / model.scale)
    scales = np.array([1.0, 1 / length, drift_scale])
    own = np.array([model.pole, model.rate, model.constant])
    change = np.abs(chart.weights(values) - own).max(axis=0)
    varies = change > TOLERANCE / 10 * (scales + np.abs(own))
    weighting = Weighting(
        signal=lambda times: chart.weights(inputs.parameters(times)),
        scales=scales,
        linear=lambda rows: rows * varies,
        shift=np.where(varies, 0.0, own),
    )
    if varies[0]:
        lower, upper = (
            steady_end(name, side, [end], lambda t: 2 * weighting(t)[:, 0] + 1, draft)
            for side, end in enumerate(chart.ends)
        )
        chart.ends = lower, upper
    return Coefficients(
        process=chart.process,
        chart=chart,
        speed=speed if has_clock else None,
        weighting=weighting if varies.any() else None,
    )
