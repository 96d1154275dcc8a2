"""A quantity whose mean is zero, read from a path at its Poisson times and at its end.

Let D be the discount factor, c its rate, L the generator and tau the time at which the path stops.
By Dynkin's formula, and Campbell's for Poisson times of the rate lam, every spline f gives one::

    D f at tau  -  f at the start  -  sum over Poisson times of D (df/dt + L f - c f) / lam

If f is the value of the payoff, then the payoff less this is constant. No other knot may be read,
as a stepper knows when the next Poisson time is due.
"""

import math

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.controls.bounds import UNBOUNDED, Bound, gauge_for
from stochproc.controls.splines import Points, Spline, add_sums, sums, values_at
from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import Block, at_last_knot, marked_steps
from stochproc.functionals.run import Run
from stochproc.processes.base import Process, name_of
from stochproc.processes.path_functions import evaluate
from stochproc.results.enclosure import Enclosure
from stochproc.support.arrays import Floats, Indices, every

# A flat end is read from this share of the way to the middle.
_INSIDE = 1e-8

_EXTREME, _LAST, _DISCOUNT = range(3)
"""What is kept of a path: its extreme, its last state, and then the discount's own state."""


@attrs.frozen(eq=False)
class Reader(Functional):
    """Reads the points of that formula. Its result is where each path ends."""

    drift: UserFunction
    diffusion: UserFunction
    sign: int
    """+1 to follow the running maximum, -1 the minimum, or 0."""
    gauge: Floats
    """The polynomial that measures the gap to it, as in `Spline`."""
    inside: tuple[float, float]
    """A state beyond these is read there, since a drift may be infinite on an end."""

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return Needs(poisson_rate=1.0)  # The run's inputs have the real rate.

    def start(self, run: Run) -> Floats:
        own = [] if run.inputs.discount is None else [run.inputs.discount.start(run)]
        return np.column_stack([run.x0, run.x0, *own])

    def update(self, state: Floats, block: Block) -> Floats:
        if self.sign:
            latest = block.maximum if self.sign > 0 else block.minimum
            state[:, _EXTREME] = self._farther(state[:, _EXTREME], latest)
        if math.isinf(block.whole.t_end):  # The run does not keep where it left an escaping path.
            state[:, _LAST] = block.course.states(at_last_knot(block.steps, "knots"))
        if state.shape[1] > _DISCOUNT:
            own = state[:, _DISCOUNT:].copy()
            state[:, _DISCOUNT:] = block.whole.inputs.discount.update(own, block)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        x, weight = np.where(run.never_stops, state[:, _LAST], run.final[0]), np.ones(run.n_paths)
        if run.inputs.discount is not None:
            stopped = attrs.evolve(run, side=np.ones_like(run.side))
            weight = run.inputs.discount.finish(state[:, _DISCOUNT:], stopped).value
        gap = self._gap(state[:, _EXTREME], x) if self.sign else np.zeros(run.n_paths)
        ends = np.array([run.last_times, x, gap, weight]).T
        return Enclosure(value=ends, lower=ends, upper=ends)

    def poisson_points(self, state: Floats, block: Block) -> Points:
        """Return a block's Poisson times, given the state before it."""
        rows, t, x, rates, weights, discount_rates = block.poisson_times
        gap = np.zeros(len(rows))
        if self.sign:
            z = np.asarray(block.steps.running_extremes)[
                (*marked_steps(block)[0], int(self.sign > 0))
            ]
            gap = self._gap(self._farther(state[rows, _EXTREME], block.course.states(z)), x)
        points = self.points(rows, t, x, gap, weights / rates, discount_rates.copy())
        for end in block.course.holding_ends:
            points.drift[x == end.x] = points.noise[x == end.x] = 0
        if not every(is_sound := np.isfinite(points.drift + points.noise)):
            k = int(is_sound.argmin())
            faulty = self.diffusion if np.isfinite(points.drift[k]) else self.drift
            raise ValueError(
                f"{faulty.describe(points.x[k], t[k])}, where a control reads it; make it finite "
                "there, or pass controls=False."
            )
        return points

    def points(
        self, rows: Indices, t: Floats, x: Floats, gap: Floats, weight: Floats, rate: Floats
    ) -> Points:
        """Return points with the coefficients of the process."""
        x = x.clip(*self.inside)
        drift, noise = (evaluate(f, rows, x, t) for f in (self.drift, self.diffusion))
        return Points(rows, t, x, gap, weight, drift, noise, rate)

    def _farther(self, a: Floats, b: Floats) -> Floats:
        return np.maximum(a, b) if self.sign > 0 else np.minimum(a, b)

    def _gap(self, m: Floats, x: Floats) -> Floats:
        _, g1, g2, g3 = self.gauge
        return np.maximum((m - x) * (g1 + g2 * (m + x) + g3 * (m * m + m * x + x * x)), 0.0)


def reader_for(
    process: Process, sign: int = 0, bounds: tuple[Bound, Bound] = UNBOUNDED, middle: float = 0.0
) -> Reader:
    """Return the reader of a process whose states lie around some `middle`."""
    name = name_of(process)
    drift = UserFunction.of_state(process.drift, f"{name}.drift", warns=False)
    diffusion = UserFunction.of_state(process.diffusion, f"{name}.diffusion", warns=False)
    low, high = (b.x + _INSIDE * (middle - b.x) if b.is_flat else b.x for b in bounds)
    return Reader(drift, diffusion, sign, gauge_for(bounds, sign), (low, high))


@attrs.frozen(eq=False)
class Control(Functional):
    """The quantity itself, with a column for each of a payoff's."""

    reader: Reader
    spline: Spline
    coefficients: Floats
    """A row for each column. One of zeros leaves its column as it is."""

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return self.reader.exact_needs(t0, t_end)

    def start(self, run: Run) -> Floats:
        first = values_at(np.array([run.t0]), run.x0[:1], np.zeros(1), np.ones(1))
        opening = sums(self.spline, self.coefficients, first, 1).repeat(run.n_paths, axis=0)
        return np.hstack([opening, self.reader.start(run)])

    def update(self, state: Floats, block: Block) -> Floats:
        read = state[:, len(self.coefficients) :]
        add_sums(self.spline, self.coefficients, self.reader.poisson_points(read, block), state)
        self.reader.update(read, block)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        n = len(self.coefficients)
        ends = values_at(*self.reader.finish(state[:, n:], run).value.T)
        control = sums(self.spline, self.coefficients, ends, run.n_paths) - state[:, :n]
        return Enclosure(value=control, lower=control, upper=control)
