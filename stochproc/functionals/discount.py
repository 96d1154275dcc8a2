"""The discount factor ``exp(-integral of a rate)``, and the three ways to find it.

A factor that a path which never stops leaves unknown is given as infinite.
"""

import math
from typing import Any, final

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import Piecewise
from stochproc.compiled.jit import kernel
from stochproc.functionals.applying import reads_poisson_times
from stochproc.functionals.base import EVERY_ABILITY, Functional, Needs
from stochproc.functionals.block import Block, show_discounts
from stochproc.functionals.integral import Integral
from stochproc.functionals.integrand import Integrand
from stochproc.functionals.points import Outcome, optional_times
from stochproc.functionals.run import ALL, Run, check_times
from stochproc.processes.path_functions import evaluate, of_row
from stochproc.processes.per_path import column_field
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.inputs import Numbers, in_rows
from stochproc.support.arrays import Floats, Indices, Mask, Rows, some
from stochproc.support.checks import shown
from stochproc.transforms.ends import Behaviour

_NAME = "The discount rate"
# Beyond this integral of the rate, a factor underflows to 0.
_UNDERFLOW = 746.0
# Where a limit at infinity is looked for, and the least rate there that surely adds up to infinity.
_FAR, _LEAST_LIMIT = np.geomspace(1e100, 1e300, 64), 1e-30
# A rate's value at one instant does not count, so it is taken up this share of the time later.
_JUST_AFTER = 2.0**-40

FEWEST_POISSON_TIMES = 4.0
"""A path has at least this many on average."""

AREA, FACTOR, NOISE, N_TIMES, _HELD, _SINCE, _N_PASSED, _RECORDS = range(8)
"""What is kept of a path with Poisson times. Its weight is ``FACTOR * exp(-AREA)``, and those times
multiply the mean square of that by about ``exp(NOISE)``. Then come the rate that is held, since
when, the number of dates passed, and the weight at each."""


@final
@attrs.frozen(repr=False)
class DiscountFactor(Functional):
    """``exp(-integral of the rate)``, from `t0` to each time or to where the path stops.

    With a tolerance it has a sure bracket. With none, the factor for a function is right only in
    the mean, given the path. So only `expect` takes it, with a payoff that is linear in it.

    Parameters
    ----------
    rate : float, array_like, Piecewise or callable
        A number, one for each path, steps in time, or a function as for a drift.
    times : array_like, optional
        Times from `t0` to `t_end`, in any order. The result then has a column for each.

    Examples
    --------
    >>> cir = sp.CIR(kappa=1.0, theta=0.25, sigma=1.0)
    >>> factors = sp.DiscountFactor(lambda r: r, times=[1, 2])
    >>> coupons = sp.expect(cir, lambda d: d @ [0.1, 1.1], of=factors, x0=0.25, t_end=2,
    ...                     stderr=1e-3, rng=0)
    >>> round(coupons.value, 1)
    0.8
    """

    rate: Any = column_field("rate", or_function=True)
    times: Floats | None = optional_times()
    _exact: Functional = attrs.field(init=False, eq=False)
    _bounded: Functional = attrs.field(init=False, eq=False)

    supports = EVERY_ABILITY

    @_exact.default
    def _with_no_tolerance(self) -> Functional:
        if isinstance(self.rate, Piecewise):
            return _KnownFactor(self.rate.breaks, self.rate.values, self.times)
        if not callable(self.rate):
            return _KnownFactor((), (self.rate,), self.times)
        return PoissonWeights(UserFunction.of_state(self.rate, _NAME), self.times)

    @_bounded.default
    def _with_a_tolerance(self) -> Functional:
        if isinstance(self._exact, PoissonWeights):
            return _BoundedFactor(Integral(Integrand(self.rate, self._exact.rate), self.times))
        return self._exact

    def __repr__(self) -> str:
        times = "" if self.times is None else f", times={shown(self.times.tolist())}"
        return f"DiscountFactor({shown(self.rate)}{times})"

    def method(self, is_exact: bool) -> Functional:
        """Return the functional that does the work, in a run with no tolerance or with one."""
        return self._exact if is_exact else self._bounded

    def exact_needs(self, t0: float, t_end: float) -> Needs | None:
        return self._exact.exact_needs(t0, t_end)

    def start(self, run: Run) -> np.ndarray:
        if self.times is not None:
            check_times("times", self.times, run.inputs.t0, run.inputs.t_end)
        return self.method(run.is_exact).start(run)

    def update(self, state: np.ndarray, block: Block) -> np.ndarray:
        return self.method(block.whole.is_exact).update(state, block)

    def finish(self, state: np.ndarray, run: Run) -> Enclosure:
        return self.method(run.is_exact).finish(state, run)

    def wants_poisson_times(self, state: np.ndarray) -> Mask | bool:
        return self._exact.wants_poisson_times(state)


def poisson_weights(functional: object) -> "PoissonWeights | None":
    """Return the weights behind a functional that, with no tolerance, is right only in the mean."""
    method = functional.method(True) if isinstance(functional, DiscountFactor) else None
    return method if isinstance(method, PoissonWeights) else None


def rates_at(discount: DiscountFactor | None, x: Floats, t: Floats) -> Floats:
    """Return a rate that all paths share, at some states and times."""
    if (weights := poisson_weights(discount)) is not None:
        return evaluate(weights.rate, np.arange(len(x)), x, t)
    rate = 0.0 if discount is None else discount.rate
    return np.full(len(x), rate(t) if callable(rate) else rate)


def _is_shown(functional: Functional, block: Block) -> bool:
    """Whether this is the run's own discount, and others read it at the Poisson times."""
    run, discount = block.whole, block.whole.inputs.discount
    if block.mark_rates is None or discount is None or discount.method(True) is not functional:
        return False
    return any(reads_poisson_times(other, run) for other in run.inputs.functionals)


@attrs.frozen(eq=False)
class _KnownFactor(Outcome):
    """For a rate that is constant between some times, so that no step needs reading."""

    breaks: tuple[float, ...]
    rates: tuple[Numbers, ...]
    times: Floats | None

    def update(self, state: Floats, block: Block) -> Floats:
        if _is_shown(self, block):
            rows, t = block.rows[block.poisson_times.rows], block.poisson_times.times
            each = [in_rows(rate, rows) for rate in self.rates]
            rates = (
                np.array(each)[np.searchsorted(self.breaks, t, "right")] if self.breaks else each[0]
            )
            t0 = np.broadcast_to(block.whole.inputs.t0, block.whole.n_paths)[rows]
            show_discounts(block, self._factors(each, t0, t), rates)
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        stops = np.where(run.side == 0, run.inputs.t_end, run.last_times)
        stops = stops if self.times is None else np.minimum(stops, self.times[:, None])
        factors = self._factors(list(self.rates), run.inputs.t0, stops).T
        return Enclosure(value=factors, lower=factors, upper=factors)

    def _factors(self, rates: list[Numbers], t0: Numbers, t: Floats) -> Floats:
        area = np.zeros(t.shape)
        edges = [np.maximum(edge, t0) for edge in (-math.inf, *self.breaks, math.inf)]
        with np.errstate(over="ignore", invalid="ignore"):  # An endless time at the rate 0 adds 0.
            for rate, start, stop in zip(rates, edges, edges[1:], strict=False):
                area += np.where(rate != 0, rate * (np.clip(t, start, stop) - start), 0.0)
            return np.exp(-area)


@attrs.frozen
class _BoundedFactor(Functional):
    """For a rate whose integral has a sure bracket."""

    integral: Integral

    def start(self, run: Run) -> Floats:
        return self.integral.start(run)

    def update(self, state: Floats, block: Block) -> Floats:
        return self.integral.update(state, block)

    def finish(self, state: Floats, run: Run) -> Enclosure:
        area = self.integral.finish(state, run)
        with np.errstate(over="ignore"):
            value, lower, upper = np.exp(-area.value), np.exp(-area.upper), np.exp(-area.lower)
        return Enclosure(value=np.clip(value, lower, upper), lower=lower, upper=upper)


@attrs.frozen(eq=False)
class PoissonWeights(Functional):
    """For a rate c that is read at Poisson times of the rate lam.

    The rate is held from each to the next, which adds the factor ``1 - (change in c) / lam``.
    Given the path, the product's mean is the true factor. A weight may be negative.

    A new rate may be taken up at a stop too. To do so at the other knots would be biased: a stepper
    knows when the next Poisson time is due, and may place its knots by that.
    """

    rate: UserFunction
    times: Floats | None

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        rate = FEWEST_POISSON_TIMES / (t_end - t0) or 1.0
        return Needs(stops=self._dates()[:-1], poisson_rate=rate)

    def start(self, run: Run) -> Floats:
        state = np.zeros((run.n_paths, _RECORDS + len(self._dates()) - 1))
        rows, t = np.flatnonzero(run.side == 0), _just_after(np.asarray(run.inputs.t0))
        t = np.broadcast_to(t, run.n_paths)[rows]
        state[:, FACTOR], state[:, _SINCE] = 1, run.inputs.t0
        state[rows, _HELD] = rates = evaluate(self.rate, rows, run.x0[rows], t)
        for k in np.flatnonzero(~np.isfinite(rates))[:1]:
            raise self._fault(run, rows[k], run.x0[rows[k]], t[k])
        return state

    def update(self, state: Floats, block: Block) -> Floats:
        rows, t, x, lam = block.poisson_times[:4]
        at = t
        is_poisson: Rows = ALL
        if self.rate.reads_time and some(is_stop := _is_on_stop(block)):
            # A stop is read as a Poisson time of infinite rate, whose factor is 1.
            (more, j), n = np.nonzero(is_stop), np.count_nonzero(is_stop)
            stops = block.times[more, j]
            extra = more, stops, block.values[more, j], np.full(n, math.inf), _just_after(stops)
            readings = [np.append(*pair) for pair in zip((rows, t, x, lam, t), extra, strict=True)]
            order = np.lexsort((readings[1], readings[0]))
            rows, t, x, lam, at = (column[order] for column in readings)
            is_poisson = lam < math.inf
        paths, is_shown = block.rows[rows], _is_shown(self, block)
        rates = np.require(evaluate(self.rate, paths, x, at), float, ("C", "W"))
        weights = np.empty(len(rows) if is_shown else 0)
        if (k := _weigh(rows, t, rates, lam, self._dates(), state, weights)) >= 0:
            raise self._fault(block.whole, paths[k], x[k], at[k])
        if is_shown:
            show_discounts(block, weights[is_poisson], rates[is_poisson])
        return state

    def wants_poisson_times(self, state: Floats) -> Mask:
        return state[:, FACTOR] != 0

    def finish(self, state: Floats, run: Run) -> Enclosure:
        area, factors, held, since = state.T[[AREA, FACTOR, _HELD, _SINCE], :, None]
        dates, stops = self._dates()[:-1], run.last_times[:, None]
        stops = stops if self.times is None else np.minimum(dates, stops)
        with np.errstate(over="ignore", invalid="ignore"):
            weights = np.where(factors != 0, factors * np.exp(-area - held * (stops - since)), 0.0)
        if self.times is not None:
            is_passed = np.arange(len(dates)) < state[:, _N_PASSED, None]
            weights = np.where(is_passed, state[:, _RECORDS:], weights)
            weights = weights[:, dates.searchsorted(self.times)]
        else:
            weights = weights[:, 0]
            self._add_rests(weights, np.flatnonzero(run.never_stops & (factors[:, 0] != 0)), run)
        return Enclosure(value=weights, lower=weights, upper=weights)

    def _dates(self) -> Floats:
        return np.append([] if self.times is None else np.unique(self.times), math.inf)

    def _fault(self, run: Run, row: int, x: float, t: float) -> ValueError:
        return ValueError(
            f"{of_row(self.rate, row).describe(x, t)}, on path {run.inputs.index[row]}; make it "
            "return one finite number at every state and time that paths reach."
        )

    def _add_rests(self, weights: Floats, rows: Indices, run: Run) -> None:
        """Weigh an endless stay at an end, or an endless way toward it."""
        x, far = run.final[0, rows], _FAR[:, None]
        limits = evaluate(self.rate, rows, np.where(np.isinf(x), np.copysign(far, x), x), far)
        reached = [
            e.x for e in run.courses[-1].period.ends if e.behaviour is not Behaviour.UNREACHED
        ]
        is_free = np.isin(x, reached) & ~limits.any(axis=0) & (not self.rate.reads_time)
        unknown = np.where(is_free, weights[rows], math.inf)
        weights[rows] = np.where((limits > _LEAST_LIMIT).all(axis=0), 0.0, unknown)


def _just_after(t: Floats) -> Floats:
    return t + _JUST_AFTER * np.maximum(np.abs(t), _JUST_AFTER)


def _is_on_stop(block: Block) -> Mask:
    """Tell which knots lie on a stop, or on the start of a period after the first."""
    course, times = block.course, block.steps.times
    stops = np.append(course.stops, [0.0] if course.index else [])
    return np.isin(times, stops) & (np.arange(times.shape[1]) <= block.n_steps[:, None])


@kernel
def _weigh(
    rows: Indices, t: Floats, rates: Floats, lam: Floats, dates: Floats, state: Floats, out: Floats
) -> int:
    """Take each reading in turn. Return the first that has no value, or else -1.

    Unless `out` is empty, it gets the weight just before each.
    """
    for k in range(len(rows)):
        kept = state[rows[k]]
        area, factor, held, since = kept[AREA], kept[FACTOR], kept[_HELD], kept[_SINCE]
        while dates[int(kept[_N_PASSED])] <= t[k]:
            passed = int(kept[_N_PASSED])
            kept[_RECORDS + passed] = factor * math.exp(-area - held * (dates[passed] - since))
            kept[_N_PASSED] += 1
        area += held * (t[k] - since)
        if len(out):
            out[k] = factor * math.exp(-area) if factor else 0.0
        if not factor:
            continue
        if math.isfinite(rates[k]):
            change = (rates[k] - held) / lam[k]
            kept[AREA], kept[_HELD], kept[_SINCE] = area, rates[k], t[k]
            kept[FACTOR] = 0.0 if area > _UNDERFLOW else factor * (1 - change)
            kept[NOISE] += change * change
            kept[N_TIMES] += lam[k] < math.inf
        elif lam[k] < math.inf:
            return k
    return -1
