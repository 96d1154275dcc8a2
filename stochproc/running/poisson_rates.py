"""Choosing the rate of the Poisson times for a discount. Any is unbiased, but a low one is noisy.

A pilot with a fixed key decides, so the rate depends on no seed, number of paths or worker.
"""

import contextlib
import math

import attrs
import numpy as np

from stochproc.approximation.stretches import breaks_of
from stochproc.functionals.applying import readers
from stochproc.functionals.block import Block
from stochproc.functionals.discount import (
    AREA,
    FEWEST_POISSON_TIMES,
    N_TIMES,
    NOISE,
    poisson_weights,
)
from stochproc.functionals.points import Outcome
from stochproc.functionals.run import Run
from stochproc.processes.path_functions import of_row
from stochproc.results.enclosure import Enclosure
from stochproc.results.intervals import Bounds
from stochproc.running.arguments import Options
from stochproc.running.averaging import payoff_of, read_columns, worth
from stochproc.running.jobs import Groups, job_for
from stochproc.running.levels import levels_at
from stochproc.running.progress import Monitor
from stochproc.running.schedule import Schedule
from stochproc.steppers.inputs import PathInputs, greatest, least, select
from stochproc.support.arrays import Floats, frozen

_N_PATHS, _MOST_GROUPS = 1024, 8
# The times may add this share to the variance. It leaves room for the pilot's error under a tenth.
_ADDED_SHARE = 0.07
# A weight's square falls as exp(NOISE - 2 AREA), so its mean is safely finite below this ratio.
_NOISE_TO_AREA = 0.1
# A payoff that has next to no variance of its own is not worth more times a path than the first.
# Beyond the second, the weights are given up.
_AMPLE_TIMES, _MOST_TIMES = 2**9, 2**15
_LEAST_RISE, _MOST_RISE, _MOST_TRIES = 1.15, 4.0, 64
# Where a rate is watched for breaks. The starts play no part, so that a run can be cut into pieces.
_WATCHED = -0.73, 0.037, 1.3, 97.0


def with_stops_at_breaks(inputs: PathInputs) -> PathInputs:
    """Give the paths a stop wherever a rate jumps in time, since a new rate is taken up there.

    Poisson times alone are unbiased, but so seldom fall in a short pulse that a run may miss it.
    """
    stops, (t0, t_end) = [inputs.stops], (least(inputs.t0), greatest(inputs.t_end))
    for weights in filter(None, map(poisson_weights, readers(inputs))):
        if weights.rate.reads_time and math.isfinite(t_end):
            dates = np.append(inputs.stops, [] if weights.times is None else weights.times)
            with contextlib.suppress(ValueError):  # A rate may be as rough as it likes.
                stops.append(breaks_of(of_row(weights.rate, 0), t0, t_end, dates, _WATCHED))
    return attrs.evolve(inputs, stops=np.concatenate(stops))


def with_poisson_rates(groups: Groups, inputs: PathInputs, options: Options) -> PathInputs:
    """Give the paths about the least rate of Poisson times that adds little variance."""
    is_random = [poisson_weights(functional) is not None for functional in readers(inputs)]
    if not any(is_random):
        return inputs
    if inputs.discount is not None and is_random[0] and any(is_random[1:]):
        raise ValueError(
            "With no tolerance, a discount function and a DiscountFactor of a function are each "
            "right only in the mean, so their product is not. Add the two rates in one "
            "DiscountFactor, or pass tol."
        )
    if inputs.varying != ("x0",):
        chosen = np.unique(np.linspace(0, len(groups) - 1, _MOST_GROUPS).astype(int)).tolist()
        rate = max(_least_rate(*groups.group(k, inputs), options) for k in chosen)
        return attrs.evolve(inputs, poisson_rate=rate)
    # A path's rate depends on its own start alone, so that a run can be cut into pieces.
    schedule, entries = groups.group(0, inputs)
    starts, places = np.unique(_rounded_starts(schedule, inputs), return_inverse=True)
    alike = (attrs.evolve(entries, x0=x0, varying=(), n_rows=1) for x0 in starts.tolist())
    rates = np.array([_least_rate(schedule, each, options) for each in alike])
    return attrs.evolve(inputs, poisson_rate=frozen(rates[places]), varying=("x0", "poisson_rate"))


def _rounded_starts(schedule: Schedule, inputs: PathInputs) -> Floats:
    """Round each start by less than the run's noise, and its distance from a level or end."""
    x0, chart = np.asarray(inputs.x0), schedule.first.chart
    lower, upper = levels_at(inputs, np.arange(len(x0)), inputs.t0)
    low, high = np.fmax(lower, chart.ends[0].x), np.fmin(upper, chart.ends[1].x)
    x0 = np.clip(x0, low, high)
    z, span = chart.forward(x0), schedule.t_end - schedule.t0
    with np.errstate(invalid="ignore"):
        noise = chart.diffusion_bounds(z, z) * math.sqrt(span)
    room = np.fmin(np.minimum(x0 - low, high - x0), 2 * noise)
    step = np.ldexp(0.5, np.frexp(room)[1])
    return np.where((room > 0) & (room < math.inf), np.rint(x0 / step) * step, x0)


def _least_rate(schedule: Schedule, inputs: PathInputs, options: Options) -> float:
    """Raise the rate on pilots, whose paths go round a spread of the rows, until it is enough."""
    rows = np.linspace(0, inputs.n_rows - 1, min(inputs.n_rows, _N_PATHS)).astype(np.intp)
    pilot = attrs.evolve(select(inputs, rows), paths=range(_N_PATHS))
    pilot = select(pilot, slice(None))
    duration = float(np.mean(pilot.t_end - pilot.t0))
    if math.isinf(duration):
        timed = attrs.evolve(pilot, functionals=(_Life(),), discount=None, poisson_rate=0.0)
        duration = float(_pilot(schedule, timed, options)[0].value.mean()) or 1.0
    # Other functionals may read Poisson times too, and ask for their own least rate.
    others = (f for f in readers(inputs) if not poisson_weights(f))
    needs = [functional.exact_needs(schedule.t0, schedule.t_end) for functional in others]
    rate = max([FEWEST_POISSON_TIMES / duration, *(each.poisson_rate for each in needs if each)])
    totals = tuple(_Totals(k) for k, f in enumerate(readers(pilot)) if poisson_weights(f))
    for attempt in range(_MOST_TRIES):
        tried = attrs.evolve(pilot, functionals=pilot.functionals + totals, poisson_rate=rate)
        try:
            columns = _pilot(schedule, tried, options)
        except ValueError:  # The run will meet the fault too, and name a path of its own.
            return rate
        columns, kept = columns[: -len(totals)], [x.value.T for x in columns[-len(totals) :]]
        if not attempt:
            _check_linear(pilot, columns)
        n_times = max(each[N_TIMES].mean() for each in kept)
        with np.errstate(all="ignore"):
            excess = max(x[NOISE].mean() / (1 + np.maximum(x[AREA], 0).mean()) for x in kept)
            excess /= _NOISE_TO_AREA
            if n_times < _AMPLE_TIMES:
                noise = np.max([each[NOISE] for each in kept], axis=0)
                excess = max(excess, _added_share(pilot, columns, noise) / _ADDED_SHARE)
        if excess <= 1:
            return rate
        if n_times > _MOST_TIMES:
            break
        # For a smooth rate, the added variance falls as the square of the rate of Poisson times.
        rate *= min(_MOST_RISE, _LEAST_RISE * math.sqrt(excess))
    raise ValueError(
        f"The discount rate varies so much that {n_times:.3g} readings a path leave the weights "
        "too noisy. Bound the rate, or pass an earlier t_end, or a tol."
    )


def _pilot(schedule: Schedule, inputs: PathInputs, options: Options) -> list[Bounds]:
    return read_columns(job_for(schedule, inputs, options, is_pilot=True), inputs, Monitor())


def _added_share(inputs: PathInputs, columns: list[Bounds], noise: Floats) -> float:
    """Return the variance that Poisson times add over that of the rest, in the worst column."""
    try:
        paid = worth(inputs, columns, is_exact=True).value.reshape(len(noise), -1)
    except (TypeError, ValueError):
        return 0.0
    paid = paid / np.abs(paid).max(axis=0)
    added = (paid**2 * -np.expm1(-noise)[:, None]).mean(axis=0)
    shares = added / np.maximum(paid.var(axis=0) - added, 0)
    return float(shares.max(where=added > 0, initial=0.0))


def _check_linear(inputs: PathInputs, columns: list[Bounds]) -> None:
    """Refuse a payoff that is not linear in its factors, which may take any value on a path."""
    is_random = [poisson_weights(functional) is not None for functional in inputs.functionals]
    if not any(is_random):
        return
    payoff, drawn = payoff_of(inputs, is_exact=True), columns[-len(is_random) :]
    rng = np.random.default_rng(0)
    shifts = [
        rng.normal(0, 3, x.value.shape) * moves for x, moves in zip(drawn, is_random, strict=True)
    ]

    def paid(share: float) -> Floats:
        moved = (x.value + share * shift for x, shift in zip(drawn, shifts, strict=True))
        return payoff([Bounds.exact(x) for x in moved], inputs.paths).value

    here = paid(0.0)
    try:
        near, far = paid(0.25), paid(1.0)
    except ValueError:
        is_linear = False
    else:
        with np.errstate(invalid="ignore"):  # An infinite payoff is refused elsewhere.
            bend = np.abs(near - 0.75 * here - 0.25 * far)
            is_linear = not (bend > 1e-9 * (np.abs(here) + np.abs(far)).max(axis=0)).any()
    if not is_linear:
        raise ValueError(
            f"The payoff {payoff} is not linear in its DiscountFactor, which with no tolerance is "
            "right only in the mean. Make it linear, or pass tol or rtol."
        )


@attrs.frozen
class _Life(Outcome):
    """How long each path moves."""

    def finish(self, state: Floats, run: Run) -> Enclosure:
        life = run.last_times - run.inputs.t0
        return Enclosure(value=life, lower=life, upper=life)


@attrs.frozen
class _Totals(Outcome):
    """The sums behind some weights."""

    reader: int
    """Which of the run's functionals has them."""

    def start(self, run: Run) -> Floats:
        return readers(run.inputs)[self.reader].start(run)

    def update(self, state: Floats, block: Block) -> Floats:
        return readers(block.whole.inputs)[self.reader].update(state, block)

    def finish(self, state: Floats, run: Run) -> Enclosure:
        totals = np.nan_to_num(state[:, : N_TIMES + 1], nan=math.inf)
        return Enclosure(value=totals, lower=totals, upper=totals)
