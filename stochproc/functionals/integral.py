"""The integral of a path, or of a function of it, over time."""

import math
from collections.abc import Iterable, Iterator
from typing import final

import attrs
import numpy as np

from stochproc.approximation.functions import UserFunction
from stochproc.approximation.signatures import Formula
from stochproc.functionals.base import EVERY_ABILITY, Functional
from stochproc.functionals.block import Block, is_abreast, kernel_arrays
from stochproc.functionals.integral_kernels import (
    N_PASSED,
    RECORDS,
    add_listed,
    integrate_abreast,
    integrate_in_turn,
    list_steps,
)
from stochproc.functionals.integrand import Integrand
from stochproc.functionals.points import optional_times
from stochproc.functionals.run import Run, check_finite, check_times
from stochproc.results.enclosure import Enclosure
from stochproc.results.intervals import Bounds
from stochproc.steppers.inputs import Numbers, in_rows
from stochproc.support.arrays import Floats, Indices, ragged
from stochproc.support.checks import shown
from stochproc.transforms.kernels import LINE, SQUARE, new_memo

# A function is given about this many steps at a time, so that its arrays stay in the cache.
_STEPS_AT_ONCE = 2**14
# A path that rests takes long steps. For a function of time, they are cut to this share of the run.
_LONGEST_PIECE = 2.0**-8


def _integrand_of(f: object) -> Integrand | None:
    if f is None or isinstance(f, Integrand):
        return f
    if not callable(f):
        raise TypeError(f"f is {shown(f)}; pass a function of the state, or dates as times=.")
    return Integrand(f, UserFunction.of_state(f, "The integrand"))


@final
@attrs.frozen(repr=False)
class Integral(Functional):
    """The integral of the state, or of a function of it, from `t0` until the path stops.

    It needs a tolerance. The bracket's width falls as ``tol``. The bias of ``value`` falls as
    ``tol**2``, unless `f` jumps or is infinitely steep where paths go. For the time spent in an
    interval, use `OccupationTime`.

    Parameters
    ----------
    f : callable, optional
        A function as for a drift, so it may also take the time. It is given enclosures, so write
        it with NumPy's arithmetic and functions. It need not be monotone.
    times : array_like, optional
        Times from `t0` to `t_end`, in any order. The result then has a column for each, which
        holds the integral up to that time.

    Examples
    --------
    >>> energy = sp.Integral(lambda x: x**2, times=[0.5, 1.0])
    >>> area = sp.measure(sp.BrownianMotion(), energy, x0=0, t_end=1, tol=0.1, n_paths=10**4, rng=0)
    >>> area.mean().value.round(1)
    array([0.1, 0.5])
    """

    f: Formula | None = None
    times: Floats | None = optional_times()
    _integrand: Integrand | None = attrs.field(init=False, eq=False)
    _dates: Floats = attrs.field(init=False, eq=False)

    supports = EVERY_ABILITY

    @_integrand.default
    def _wrapped(self) -> Integrand | None:
        return _integrand_of(self.f)

    @_dates.default
    def _in_order(self) -> Floats:
        return np.empty(0) if self.times is None else np.unique(self.times)

    def __repr__(self) -> str:
        given = [] if self.f is None else [repr(self._integrand)]
        given += [] if self.times is None else [f"times={shown(self.times.tolist())}"]
        return f"Integral({', '.join(given)})"

    def start(self, run: Run) -> Floats:
        check_times("times", self._dates, run.inputs.t0, run.inputs.t_end)
        return np.zeros((run.n_paths, RECORDS + 3 * len(self._dates)))

    def update(self, state: Floats, block: Block) -> Floats:
        course, model = block.course, block.course.chart.model
        if self._integrand is not None:
            for rows, times, x in _steps_of(block):
                self._add(state, rows, times, x, course.start, block.whole, block.rows)
        elif is_abreast(block) and model.shape in (SQUARE, LINE) and self.times is None:
            totals = state[:, :3].T.copy()
            integrate_abreast(model, new_memo(), kernel_arrays(block, as_written=True), *totals)
            state[:, :3] = totals.T
        else:
            integrate_in_turn(
                model, new_memo(), kernel_arrays(block), self._after(course.start), state
            )
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        if self.f is None:
            check_finite(run, state)
        if math.isinf(run.t_end) and len(rows := np.flatnonzero(run.side == 0)):
            self._add_rest(state, rows, run)
        totals = state[:, :3]
        if self.times is not None:
            is_passed = np.arange(len(self._dates)) < state[:, N_PASSED, None]
            records = state[:, RECORDS:].reshape(len(state), -1, 3)
            totals = np.where(is_passed[..., None], records, totals[:, None])
            totals = totals[:, self._dates.searchsorted(self.times)]
        value, lower, upper = np.moveaxis(totals, -1, 0)
        value = np.minimum(np.maximum(value, lower), upper)
        return Enclosure(value=value, lower=np.minimum(lower, upper), upper=upper)

    def _after(self, origin: float) -> Floats:
        """Return the dates as the kernels read them."""
        return np.concatenate([self._dates - origin, [math.inf]])

    def _add(
        self,
        state: Floats,
        rows: Indices,
        times: Floats,
        x: Floats,
        origin: float,
        run: Run,
        paths: Indices,
    ) -> None:
        """Add steps, given their rows of the state, their two times from `origin`, and their three
        states. `paths` says where each row of the state is in the run."""
        dates, inputs = self._after(origin), run.inputs
        parts: Iterable[tuple[Indices, Floats, Floats]] = [(rows, times, x)]
        if self._integrand is not None and self._integrand.wrapped.reads_time:
            end = self._dates[-1] if math.isinf(run.t_end) and len(self._dates) else inputs.t_end
            parts = _pieces(rows, times, x, _LONGEST_PIECE * in_rows(end - inputs.t0, paths[rows]))
        for rows, times, x in parts:
            opening, closing = origin + times
            t = Bounds(opening / 2 + closing / 2, opening, closing)
            f = self._heights(x, t, inputs.index[paths[rows]])
            heights = tuple(np.require(a, float, ("C", "W")) for a in (f.value, f.lower, f.upper))
            add_listed(rows, times, heights, dates, state)

    def _heights(self, x: Floats, t: Bounds, paths: Indices) -> Bounds:
        return Bounds(*x) if self._integrand is None else self._integrand(Bounds(*x), t, paths)

    def _add_rest(self, state: Floats, rows: Indices, run: Run) -> None:
        """Add the endless stay of paths that are absorbed, and so meet no level."""
        x, since = run.final[:, rows], run.last_times[rows]
        if self.times is not None:
            times = np.array([since, np.full(len(rows), self._dates[-1])])
            if (is_due := since < self._dates[-1]).any():
                self._add(
                    state,
                    rows[is_due],
                    times[:, is_due].copy(),
                    x[:, is_due],
                    0.0,
                    run,
                    np.arange(run.n_paths),
                )
            return
        f = self._heights(
            x, Bounds(since, since, np.full(len(rows), math.inf)), run.inputs.index[rows]
        )
        signs = np.sign(f.lower)
        if self._integrand is not None and (is_unknown := signs != np.sign(f.upper)).any():
            k = is_unknown.argmax()
            raise self._integrand.fault(
                f"has no known integral over the endless stay at x = {x[0, k]:g} from "
                f"t = {since[k]:g} on; pass a finite t_end, or put a level on that end.",
                run.inputs.index[rows[k]],
            )
        state[rows, :3] += np.where(signs == 0, 0.0, np.copysign(math.inf, signs))[:, None]


def _groups(counts: Indices) -> list[Indices]:
    """Cut the indices of the counts that are not zero into runs of about `_STEPS_AT_ONCE`."""
    chosen = np.flatnonzero(counts)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts[chosen]) // _STEPS_AT_ONCE)) + 1
    return np.split(chosen, cuts) if len(chosen) else []


def _steps_of(block: Block) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield some steps at a time: their rows, their two times, and their three states."""
    steps, period, inputs = kernel_arrays(block), block.course.period, block.whole.inputs
    for rows in _groups(block.n_steps):
        each = np.repeat(rows, block.n_steps[rows])
        times, x = np.empty((2, len(each))), np.empty((3, len(each)))
        list_steps(period.chart.model, new_memo(), steps, rows, times, x)
        check_finite(block.whole, x)
        # The function need have no value beyond a level. One that moves is NaN, and is ignored.
        np.fmin(np.fmax(x, period.lower, out=x), period.upper, out=x)
        for cut, level in (np.maximum, inputs.lower), (np.minimum, inputs.upper):
            if isinstance(level, np.ndarray):
                cut(x, level[block.rows[each]], out=x)
        np.minimum(x[0], x[1], out=x[1])
        np.maximum(x[0], x[2], out=x[2])
        yield each, times, x


def _pieces(
    rows: Indices, times: Floats, x: Floats, longest: Numbers
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield steps again, with each that is longer than `longest` cut into equal pieces."""
    durations = times[1] - times[0]
    counts = np.clip(
        np.ceil(durations / np.where(longest, longest, math.inf)), 1, 1 / _LONGEST_PIECE
    ).astype(int)
    for chosen in _groups(counts):
        k, rank = ragged(np.zeros_like(chosen), counts[chosen])
        k = chosen[k]
        edges = times[0, k] + durations[k] * (np.array([rank, rank + 1]) / counts[k])
        yield rows[k], edges, x.take(k, axis=1)
