"""The mean of a payoff, over a given number of paths or to a given standard error."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.discount import DiscountFactor
from stochproc.functionals.points import Terminal
from stochproc.processes.per_path import number_or_column, warn_if_dated
from stochproc.results.estimate import Estimate, Moments, Source
from stochproc.running.arguments import MOST_PATHS, Given, Options, checked_inputs, checked_options
from stochproc.running.averaging import average, payoff_of, row_width
from stochproc.running.jobs import Groups, job_for
from stochproc.running.measuring import listed, narrow_jobs, state_bytes, trial_run
from stochproc.running.parts import Parts
from stochproc.running.poisson_rates import with_poisson_rates
from stochproc.running.progress import Bar
from stochproc.steppers.inputs import PathInputs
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


def estimate_payoff(parts: Parts, given: Given, **model: Any) -> Estimate:
    """Check the arguments of `expect`, and run it."""
    functionals, _ = listed("of", Terminal() if given["of"] is None else given["of"])
    read: Given = {"functionals": functionals, "discount": _discount(given["discount"])}
    inputs = checked_inputs(given, goes_round=True, payoff=given["payoff"], **read, **model)
    options, is_exact = checked_options(given), not parts.stepper.has_tolerance
    payoff, (target, max_paths) = payoff_of(inputs, is_exact), _check_target(given, inputs)
    groups = Groups(parts, inputs, is_exact)
    if is_exact:
        inputs = with_poisson_rates(groups, inputs, options)
    trial = trial_run(*(first := groups.group(0, inputs)))
    width, n_bytes = row_width(trial), sum(state_bytes(trial))

    def run(paths: range | None = None, bar: Bar | None = None) -> Moments:
        chosen = inputs if paths is None else attrs.evolve(inputs, paths=paths)
        return average(
            narrow_jobs(groups(chosen), options, n_bytes), chosen.n_paths, options, width, bar
        )

    if target is None:
        moments = run()
    else:
        cost = job_for(*first, options).path_cost
        moments = _pursue(run, inputs, options, cost, target, max_paths)
    if np.isnan(moments.value.mean).any():
        raise ValueError(
            f"The payoff {payoff} is inf on some paths and -inf on others, so it has no mean; "
            "make it finite."
        )
    indices = range(inputs.paths[0], inputs.paths[0] + moments.n_paths)
    return moments.estimate(Source(options.seed, indices))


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
    run: Callable[[range, Bar], Moments],
    inputs: PathInputs,
    options: Options,
    cost: float,
    target: float,
    max_paths: int,
) -> Moments:
    """Run rounds, each sized by the paths before it, until the standard error meets the target."""

    def in_whole_rounds(n_paths: float) -> int:
        return min(math.ceil(n_paths / inputs.n_rows) * inputs.n_rows, max_paths)

    n_paths, origin, moments = in_whole_rounds(_FIRST_ROUND), int(inputs.paths[0]), None
    patience = min(max(_PATIENCE / cost, _MOST_GROWTH * _FIRST_ROUND), max_paths)
    bar = Bar(n_paths, options.progress)
    try:
        while True:
            n_done = moments.n_paths if moments else 0
            latest = run(range(origin + n_done, origin + n_paths), bar)
            moments = moments.merged(latest) if moments else latest
            bar.finish_round(n_paths - n_done)
            wanted = _paths_wanted(moments, target, patience, max_paths)
            note = f"stderr {np.max(moments.value.stderr):.2g}, target {target:.2g}"
            if wanted <= n_paths:
                bar.retarget(n_paths, note)
                return moments
            wanted = in_whole_rounds(min(_MARGIN * wanted, max_paths))
            bar.retarget(wanted, note)
            n_paths = min(wanted, _MOST_GROWTH * n_paths)
    finally:
        bar.close()


def _paths_wanted(moments: Moments, target: float, patience: float, max_paths: int) -> float:
    """Return the paths that the target seems to take, unless that is surely too many."""
    n, mean, stderr = moments.n_paths, moments.value.mean, moments.value.stderr
    if not np.isfinite(stderr).all():
        raise ValueError(
            "The payoff or its variance is infinite, so no number of paths gives "
            f"stderr={target:g}; make the payoff finite, or pass n_paths."
        )
    with np.errstate(all="ignore"):
        is_flat, trusted = stderr == 0, _PATHS_PER_KURTOSIS * np.asarray(moments.kurtosis)
        needed = n * (stderr / target) ** 2
        # The variance may be this many times what it seems: three of its own standard errors.
        doubt = np.where(is_flat, 1.0, 1 + 3 * np.sqrt(np.minimum(moments.kurtosis / n, 1)))
        unseen = _UNSEEN * np.maximum(np.abs(mean), 1) / target
        cautious = np.maximum(np.where(is_flat, unseen, needed * doubt), patience)
        wanted = np.maximum(needed, np.minimum(trusted, cautious))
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
    return float(np.max(wanted))
