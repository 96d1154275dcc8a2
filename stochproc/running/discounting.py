"""The weight ``exp(-integral of a rate)`` of each path, from its start until it stops.

A weight that a path which never stops leaves unknown is given as infinite.
"""

import abc
import math
from typing import Any

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import Piecewise
from stochproc.compiled.jit import NEXT, indices, kernel
from stochproc.functionals.block import UnitBlock
from stochproc.functionals.integral import Integral
from stochproc.functionals.integrand import Integrand, IntegrandError
from stochproc.functionals.run import UnitRun
from stochproc.functionals.tally import Tally
from stochproc.results.intervals import Bounds
from stochproc.running.job import Consumer
from stochproc.steppers.batch import Batch
from stochproc.steppers.live import live
from stochproc.support.arrays import Floats, Indices
from stochproc.support.checks import real, shown
from stochproc.transforms.ends import Behaviour

_NAME = "The discount rate"
# Beyond this integral of the rate, a weight underflows to 0.
_UNDERFLOW = 746.0
# A sampler takes fewer states one by one, which may round differently.
_FEWEST_STATES = 8
# Where a limit at infinity is looked for, and the least rate there that surely adds up to infinity.
_FAR, _LEAST_LIMIT = np.geomspace(1e100, 1e300, 64), 1e-30

AREA, FACTOR, NOISE, N_MARKS, HELD = range(5)
"""What is kept of a path with marks. Its weight is ``FACTOR * exp(-AREA)``, and the marks multiply
the mean square of that by about ``exp(NOISE)``. ``HELD`` is the rate at its last mark."""


class Discount(abc.ABC):
    """A rate, and a way to integrate it."""

    @abc.abstractmethod
    def consumer(self, run: UnitRun, first_path: int) -> Consumer:
        """Return a consumer that finishes with the paths' weights, as `Bounds`."""


def discount_of(rate: Any, is_exact: bool) -> Discount | None:
    """Check the argument `discount`."""
    if rate is None:
        return None
    if isinstance(rate, Piecewise):
        return Known(np.array(rate.breaks, float), np.array(rate.values, float))
    if callable(rate):
        if is_exact:
            return Marked(UserFunction.of_state(rate, _NAME))
        return Bracketed(Integral(Integrand.of(rate, _NAME)))
    try:
        return Known(np.empty(0), np.array([real("discount", rate)]))
    except TypeError:
        raise TypeError(
            f"discount is {shown(rate)}; pass a rate: a number, or a function as for a drift."
        ) from None


def _never_stops(run: UnitRun) -> Any:
    return (run.side == 0) & math.isinf(run.t_end)


@attrs.frozen(eq=False)
class Known(Discount):
    """A rate that is constant between some times, so that no step needs reading."""

    breaks: Floats
    rates: Floats

    def consumer(self, run: UnitRun, first_path: int) -> Consumer:
        return _Waiting(self, run)


@attrs.frozen
class _Waiting(Consumer):
    discount: Known
    run: UnitRun

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        pass

    def finish(self) -> Bounds:
        run, area = self.run, np.zeros(self.run.n_paths)
        stops = np.where(run.side == 0, run.t_end, run.last_times)
        edges = np.maximum([run.t0, *self.discount.breaks, math.inf], run.t0)
        for rate, start, stop in zip(self.discount.rates, edges, edges[1:], strict=False):
            if rate:
                area += rate * (np.clip(stops, start, stop) - start)
        with np.errstate(over="ignore"):
            return Bounds.exact(np.exp(-area))


@attrs.frozen(repr=False)
class Bracketed(Discount):
    """A rate whose integral has a sure bracket, in a run with a tolerance."""

    integral: Integral

    def consumer(self, run: UnitRun, first_path: int) -> Consumer:
        return _Integrating(Tally(self.integral, run), first_path)

    def __repr__(self) -> str:
        return repr(self.integral.f)


@attrs.frozen
class _Integrating(Consumer):
    tally: Tally
    first_path: int

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        try:
            self.tally.add(rows, block)
        except IntegrandError as error:
            raise error.on_path(self.first_path + rows[error.row]) from error.__cause__

    def finish(self) -> Bounds:
        try:
            area = self.tally.enclosure()
        except IntegrandError as error:
            raise error.on_path(self.first_path + error.row) from error.__cause__
        with np.errstate(over="ignore"):
            return Bounds(np.exp(-area.value), np.exp(-area.upper), np.exp(-area.lower))


@attrs.frozen(repr=False)
class Marked(Discount):
    """A rate c that is read at the knots alone, some of which are Poisson marks of the rate lam.

    The rate is held from each mark to the next, which adds the factor ``1 - (change in c) / lam``.
    Given the path, the product's mean is the true weight. A weight may be negative.

    To take up a new rate at the other knots would be biased: a stepper knows when the next mark is
    due, and may place its knots by that.
    """

    rate: UserFunction

    def consumer(self, run: UnitRun, first_path: int) -> "Marking":
        totals = np.zeros((run.n_paths, HELD + 1))
        totals[:, FACTOR] = 1
        return Marking(self.rate, run, first_path, totals)

    def __repr__(self) -> str:
        return shown(getattr(self.rate.function, "function", self.rate.function))


@attrs.frozen(eq=False)
class Marking(Consumer):
    """Builds the weights of a batch from its marks."""

    rate: UserFunction
    run: UnitRun
    first_path: int
    totals: Floats

    def add(self, rows: Indices, block: UnitBlock, batch: Batch) -> None:
        leg, steps, clock = block.leg, block.steps, block.leg.period.clock
        n_knots = max(len(rows) + int(block.count.sum()), _FEWEST_STATES)
        z, time = live(batch).workspace.array("listed knots", (2, n_knots))
        _list_knots(steps.knots, steps.times, block.count, z, time)
        x, elapsed = leg.states(z), leg.elapsed(time)
        t = leg.user_times(time) if self.rate.reads_time else elapsed
        speeds = np.ones(1) if clock is None else clock.speed(elapsed)
        marks = steps.marked, leg.mark_rate * speeds
        i, k = _weigh(self.rate.pairs(x, t), elapsed, marks, block.count, rows, self.totals)
        if i >= 0:
            raise ValueError(
                f"{self.rate.describe(x[k], t[k])}, on path {self.first_path + rows[i]}; make it "
                "return one finite number at every state and time that paths reach."
            )
        # Marks could change nothing more for these paths, and might never end.
        is_settled = self.totals[rows, FACTOR] == 0
        if math.isinf(leg.horizon):
            is_settled |= self._is_absorbed(batch.z, block)
        batch.mark_rates[is_settled] = 0

    @staticmethod
    def _is_absorbed(z: Floats, block: UnitBlock) -> Any:
        ends = zip(block.leg.period.ends, block.leg.keeps, strict=True)
        holding = [end.z for end, keeps in ends if keeps or end.behaviour is Behaviour.ABSORBING]
        return np.isin(z, holding)

    def finish(self) -> Bounds:
        run, factors = self.run, self.totals[:, FACTOR]
        with np.errstate(over="ignore"):
            weights = factors * np.exp(-self.totals[:, AREA])
        goes_on = _never_stops(run) & (factors != 0)
        for x in np.unique(run.final[0, goes_on]):
            if (rest := self._rest(x)) != 1:
                weights[goes_on & (run.final[0] == x)] = rest
        return Bounds.exact(weights)

    def _rest(self, x: float) -> float:
        """Return the weight of an endless stay at an end, or of an endless way toward it."""
        states = np.copysign(_FAR, x) if math.isinf(x) else np.full(len(_FAR), x)
        limits, ends = self.rate.pairs(states, _FAR.copy()), self.run.legs[-1].period.ends
        if (limits > _LEAST_LIMIT).all():
            return 0.0
        is_resting = any(end.x == x and end.behaviour is not Behaviour.UNREACHED for end in ends)
        return 1.0 if is_resting and not limits.any() and not self.rate.reads_time else math.inf


@kernel
def _list_knots(knots: Floats, times: Floats, count: Indices, z: Floats, time: Floats) -> None:
    """Lay the rows end to end, and fill what is left with the first knot."""
    k = np.uintp(0)
    for i in indices(len(count)):
        for j in indices(count[i] + 1):
            z[k], time[k] = knots[i, j], times[i, j]
            k += NEXT
    z[k:], time[k:] = z[0], time[0]


@kernel
def _weigh(
    rates: Floats, elapsed: Floats, marks: Any, count: Indices, rows: Indices, totals: Floats
) -> tuple[Any, Any]:
    """Add each path's steps in order. Return the row and the knot of a rate that is not finite."""
    (marked, mark_rates), k = marks, np.uintp(0)
    stride = np.uintp(len(mark_rates) > 1)
    for i in indices(len(rows)):
        total = totals[rows[i]]
        area, factor, noise, n_marks = total[AREA], total[FACTOR], total[NOISE], total[N_MARKS]
        held = total[HELD] if elapsed[k] else rates[k]
        for j in indices(count[i]):
            here, there = k + j, k + j + NEXT
            if factor == 0:
                break
            if not math.isfinite(rates[here]):
                return np.intp(i), np.intp(here)
            duration, mark_rate = elapsed[there] - elapsed[here], mark_rates[there * stride]
            before, change = (rates[here] - held) / mark_rate, (rates[there] - held) / mark_rate
            if not math.isfinite(change):
                if marked[i, j]:
                    return np.intp(i), np.intp(there)
                change = before  # The rate need have no value where a path stops.
            area += held * duration
            factor = 0.0 if area > _UNDERFLOW else factor * (1 - marked[i, j] * change)
            # The marks and the lengths of the steps each tell the noise. This takes their mean.
            by_length = (before * before + change * change) / 2 * mark_rate * duration
            noise += (marked[i, j] * change * change + by_length) / 2
            n_marks += marked[i, j]
            held = rates[there] if marked[i, j] else held
        total[AREA], total[FACTOR], total[NOISE], total[N_MARKS] = area, factor, noise, n_marks
        total[HELD] = held
        k += np.uintp(count[i] + 1)
    return -1, -1
