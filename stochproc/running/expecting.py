"""The mean of a payoff, over a given number of paths or to a given standard error."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from stochproc.controls.errors import cautious_spread, paths_for, standard_error, table_error
from stochproc.functionals.discount import DiscountFactor
from stochproc.functionals.points import Terminal
from stochproc.processes.per_path import number_or_column, warn_if_dated
from stochproc.results.estimate import Estimate, Moments, Source
from stochproc.running.arguments import MOST_PATHS, Given, Options, checked_inputs, checked_options
from stochproc.running.averaging import average, payoff_of, row_width
from stochproc.running.controlling import Choice, choose_control, may_control
from stochproc.running.jobs import Groups, job_for
from stochproc.running.measuring import listed, narrow_jobs, state_bytes, trial_run
from stochproc.running.parts import Parts
from stochproc.running.poisson_rates import with_poisson_rates, with_stops_at_breaks
from stochproc.running.progress import Bar
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats
from stochproc.support.checks import real, shown, whole

MAX_PATHS = 10**10

_FIRST_ROUND = 1024
# A round multiplies the paths by at most the first, and aims past the target by the second.
_MOST_GROWTH, _MARGIN = 8, 1.02
# With this many paths for each unit of kurtosis, a variance is good to a tenth. For a rare event,
# it is how often the event has been seen.
_PATHS_PER_KURTOSIS = 100
# A variance that is not yet that good is pursued for this many steps, even if the target is met.
_PATIENCE = 2**30
# An event that was never seen is taken to have been due this often, which misses once in 20,000.
_UNSEEN = 10
# A control is looked for once there are so many paths for each unit of kurtosis, or else the second
# number of them. Its own first round is no longer than that.
_GLIMPSED, _LONGEST_ROUND = 5, 2**16


def estimate_payoff(parts: Parts, given: Given, **model: Any) -> Estimate:
    """Check the arguments of `expect`, and run it."""
    functionals, _ = listed("of", Terminal() if given["of"] is None else given["of"])
    read: Given = {"functionals": functionals, "discount": _discount(given["discount"])}
    inputs = checked_inputs(given, goes_round=True, payoff=given["payoff"], **read, **model)
    options, is_exact = checked_options(given), not parts.stepper.has_tolerance
    payoff, (target, max_paths) = payoff_of(inputs, is_exact), _check_target(given, inputs)
    if not isinstance(controls := given["controls"], bool | np.bool_):
        raise TypeError(f"controls is {shown(controls)}; pass True or False.")
    if is_exact and "stops" in parts.stepper.supports:
        inputs = with_stops_at_breaks(inputs)
    groups = Groups(parts, inputs, is_exact)
    if is_exact:
        inputs = with_poisson_rates(groups, inputs, options)
    trial = trial_run(*(first := groups.group(0, inputs)))
    width, n_bytes = row_width(trial), sum(state_bytes(trial))

    plain_job = job_for(*first, options)

    def run(paths: range, choice: Choice | None, bar: Bar | None = None) -> Moments:
        chosen = attrs.evolve(choice.inputs if choice else inputs, paths=paths)
        jobs = [(choice.job, chosen)] if choice else narrow_jobs(groups(chosen), options, n_bytes)
        return average(jobs, len(paths), options, width, bar)

    def choose(n_plain: Floats, plain: Moments | None = None) -> Choice | None:
        if not (controls and may_control(plain_job, inputs, options)):
            return None
        if plain is not None and target is not None:
            _check_floor(plain, target)
        ((job, _),) = narrow_jobs([first], options, n_bytes)
        return choose_control(job, first[1], options, n_plain, target)

    origin = int(inputs.paths[0])
    if target is None:
        choice = choose(np.array(inputs.n_paths, float))
        moments = run(range(origin, origin + inputs.n_paths), choice)
    else:
        moments, choice = _pursue(
            run, choose, inputs, options, plain_job.path_cost, target, max_paths
        )
    if np.isnan(moments.value.mean).any():
        raise ValueError(
            f"The payoff {payoff} is inf on some paths and -inf on others, so it has no mean; "
            "make it finite."
        )
    source = Source(options.seed, range(origin, origin + moments.n_paths))
    return _controlled(moments, choice, source) if choice else moments.estimate(source)


def _controlled(moments: Moments, choice: Choice, source: Source) -> Estimate:
    """Return the estimate, from the moments with and without a control."""
    left, plain = moments.part(0), moments.part(1)
    is_served = choice.is_served.reshape(np.shape(plain.is_share))
    with np.errstate(all="ignore"):
        error = standard_error(plain, cautious_spread(left), left.n_paths)
        left = left.floored(np.where(is_served & np.isfinite(error), error, 0.0))
        ratio = (plain.value.stderr / left.value.stderr) ** 2
    return left.estimate(source, np.where(is_served & (ratio > 0), ratio, 1.0))


def _check_floor(plain: Moments, target: float) -> None:
    if target < (floor := np.max(table_error(plain))):
        raise ValueError(
            f"stderr is {target:g}, below the error of about {floor:.1g} that the tables and "
            "rounding may leave in this mean, however many the paths. Raise stderr."
        )


def _discount(rate: object) -> DiscountFactor | None:
    if rate is None or callable(rate):
        return None if rate is None else DiscountFactor(rate)
    warn_if_dated("discount", rate)
    try:
        return DiscountFactor(number_or_column("discount", rate))
    except TypeError:
        raise TypeError(
            f"discount is {shown(rate)}; pass a rate: a number, or a function as for a drift."
        ) from None


def _check_target(given: Given, inputs: PathInputs) -> tuple[float | None, int]:
    max_paths = given["max_paths"]
    max_paths = MOST_PATHS if max_paths == math.inf else whole("max_paths", max_paths, at_least=2)
    max_paths = min(max_paths, MOST_PATHS - int(inputs.paths[0]))
    if given["stderr"] is None:
        if given["n_paths"] is None and not inputs.varying:
            raise ValueError(
                "n_paths and stderr are both None; pass the number of paths as n_paths, or the "
                "standard error that you want as stderr."
            )
        return None, max_paths
    target = real("stderr", given["stderr"], above=0)
    if given["n_paths"] is not None:
        raise ValueError(
            f"n_paths is {inputs.n_paths} and stderr is {target:g}; pass only one of them. To "
            "limit a run with stderr, pass max_paths."
        )
    if max_paths < inputs.n_rows:
        raise ValueError(
            f"max_paths is {max_paths}, too few to go round the {inputs.n_rows} entries; raise it."
        )
    return target, max_paths - max_paths % inputs.n_rows


def _pursue(
    run: Callable[[range, Choice | None, Bar], Moments],
    choose: Callable[[Floats, Moments], Choice | None],
    inputs: PathInputs,
    options: Options,
    cost: float,
    target: float,
    max_paths: int,
) -> tuple[Moments, Choice | None]:
    """Run rounds, each sized by the paths before it, until the standard error meets the target.

    They are plain until they show the variance. If a control would pay, they begin again with it.
    """

    def in_whole_rounds(n_paths: float) -> int:
        return min(math.ceil(n_paths / inputs.n_rows) * inputs.n_rows, max_paths)

    n_paths, origin = in_whole_rounds(_FIRST_ROUND), int(inputs.paths[0])
    patience = min(max(_PATIENCE / cost, _MOST_GROWTH * _FIRST_ROUND), max_paths)
    bar, choice, is_open, n_done, n_lost = Bar(n_paths, options.progress), None, True, 0, 0
    try:
        moments = run(range(origin, origin + n_paths), None, bar)
        while True:
            bar.finish_round(n_paths - n_done)
            each = _paths_wanted(moments, choice, target, patience)
            is_seen = n_paths >= min(_GLIMPSED * np.max(moments.kurtosis), _LONGEST_ROUND)
            if is_open and (is_seen or each.max() > max_paths):
                is_open = False
                if choice := choose(each, moments):
                    n_lost = n_paths
                    n_paths = in_whole_rounds(min(_MARGIN * choice.n_paths, _LONGEST_ROUND))
                    n_done, patience = 0, patience / choice.dearness
                    bar.retarget(n_lost + n_paths)
                    moments = run(range(origin, origin + n_paths), choice, bar)
                    continue
            left = moments.part(0) if choice else moments
            _check_reach(left, each, target, patience, max_paths)
            note = f"stderr {np.max(left.value.stderr):.2g}, target {target:.2g}"
            if each.max() <= n_paths:
                bar.retarget(n_lost + n_paths, note)
                return moments, choice
            wanted = in_whole_rounds(min(_MARGIN * each.max(), max_paths))
            bar.retarget(n_lost + wanted, note)
            n_done, n_paths = n_paths, min(wanted, _MOST_GROWTH * n_paths)
            moments = moments.merged(run(range(origin + n_done, origin + n_paths), choice, bar))
    finally:
        bar.close()


def _paths_wanted(
    moments: Moments, choice: Choice | None, target: float, patience: float
) -> Floats:
    """Return the paths that the target seems to take in each column."""
    left = moments.part(0) if choice else moments
    mean, stderr = left.value.mean, left.value.stderr
    if not np.isfinite(stderr).all():
        raise ValueError(
            "The payoff or its variance is infinite, so no number of paths gives "
            f"stderr={target:g}; make the payoff finite, or pass n_paths."
        )
    with np.errstate(all="ignore"):
        needed = left.n_paths * (stderr / target) ** 2
        unseen = _UNSEEN * np.maximum(np.abs(mean), 1) / target
        cautious = np.maximum(np.where(stderr == 0, unseen, needed * _doubt(left)), patience)
        trusted = np.minimum(_PATHS_PER_KURTOSIS * np.asarray(left.kurtosis), cautious)
        if choice:  # What a control leaves has a vast kurtosis, and its own allowances for that.
            controlled = paths_for(moments.part(1), cautious_spread(left), target)
            trusted = np.where(choice.is_served.reshape(np.shape(mean)), controlled, trusted)
    return np.asarray(np.maximum(needed, trusted))


def _doubt(moments: Moments) -> Floats:
    """Return how many times what it seems a variance may be: three of its own standard errors."""
    doubt = 1 + 3 * np.sqrt(np.minimum(moments.kurtosis / moments.n_paths, 1))
    return np.where(moments.value.stderr == 0, 1.0, doubt)


def _check_reach(
    moments: Moments, wanted: Floats, target: float, patience: float, max_paths: int
) -> None:
    """Refuse a target that surely takes too many paths."""
    n, mean, stderr = moments.n_paths, moments.value.mean, moments.value.stderr
    with np.errstate(all="ignore"):
        is_flat, needed, doubt = stderr == 0, n * (stderr / target) ** 2, _doubt(moments)
    if (is_flat & (wanted > max_paths)).any() and n >= patience:
        raise ValueError(
            f"The payoff{', in some column,' if np.ndim(mean) else ''} was the same on all {n:,} "
            f"paths, so its error is unknown: an event may be too rare to have been seen. To rule "
            f"that out for stderr={target:g} would take about {np.max(wanted):.2g} paths, over the "
            f"limit max_paths={max_paths:.3g}. Raise max_paths or stderr, or pass n_paths."
        )
    # The fourth power, since a variance from a few rare events may be far too high.
    if (needed / doubt**4 > max_paths).any() or np.max(wanted) > n == max_paths:
        n_paths = np.max(wanted if n == max_paths else needed)
        raise ValueError(
            f"stderr={target:g} would take about {n_paths:.2g} paths, over the limit "
            f"max_paths={max_paths:.3g}: after {n:,} paths the standard error is "
            f"{np.max(stderr):.2g}. Raise stderr or max_paths."
        )
