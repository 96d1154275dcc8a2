"""The mean of a payoff, over a given number of paths or to a given standard error."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from stochproc.functionals.points import Terminal
from stochproc.functionals.tally import Tally
from stochproc.results.estimate import Estimate, Moments, Source
from stochproc.running.averaging import Averaging, average, row_width
from stochproc.running.discounting import Marked, discount_of
from stochproc.running.itinerary import Itinerary
from stochproc.running.job import Job, plan_job, start_run
from stochproc.running.kit import Kit
from stochproc.running.marks import marked_itinerary
from stochproc.running.measuring import Measuring, listed, needs_of, widest_batch
from stochproc.running.options import Request, check_request, check_span
from stochproc.running.payoffs import Payoff
from stochproc.running.progress import Bar
from stochproc.running.workers import path_cost
from stochproc.support.checks import real, whole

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


def estimate_payoff(kit: Kit, given: dict[str, Any]) -> Estimate:
    """Check the arguments of `expect`, and run it."""
    functionals, _ = listed("of", Terminal() if given["of"] is None else given["of"])
    is_exact = not kit.stepper.has_tolerance
    payoff = Payoff(given["payoff"], [type(f).__name__ for f in functionals], is_exact)
    discount = discount_of(given["discount"], is_exact)
    span, request = check_span(given), check_request(given)
    target, max_paths = _check_target(given, request)
    needs = needs_of(functionals, span) if is_exact else None
    build = functools.partial(Itinerary, kit, span, request.x0, needs)
    goal = Averaging(payoff, discount, Measuring(functionals))
    if isinstance(discount, Marked):
        itinerary = marked_itinerary(build, request, goal, span.t_end - span.t0)
    else:
        itinerary = build()
    trial = start_run(itinerary, request.x0.ravel()[:1], 1)
    widest = widest_batch([Tally(functional, trial) for functional in functionals])
    goal = attrs.evolve(goal, of=Measuring(functionals, widest))
    job, width = plan_job(itinerary, request, goal), row_width(goal, trial)
    if target is None:
        moments = average(job, request, width)
    else:
        moments = _pursue(job, request, width, target, max_paths)
    if np.isnan(moments.value.mean).any():
        raise ValueError(
            f"The payoff {payoff} is inf on some paths and -inf on others, so it has no mean; "
            "make it finite."
        )
    indices = range(request.first_path, request.first_path + moments.n_paths)
    return moments.estimate(Source(request.seed, indices))


def _check_target(given: dict[str, Any], request: Request) -> tuple[float | None, int]:
    max_paths = given["max_paths"]
    max_paths = 2**62 if max_paths == math.inf else whole("max_paths", max_paths, at_least=2)
    max_paths = min(max_paths, 2**62 - request.first_path)
    if given["stderr"] is None:
        if given["n_paths"] is None and not request.x0.ndim:
            raise ValueError(
                "n_paths and stderr are both None; pass the number of paths as n_paths, or the "
                "standard error that you want as stderr."
            )
        return None, max_paths
    target = real("stderr", given["stderr"], above=0)
    if given["n_paths"] is not None:
        raise ValueError(
            f"n_paths is {request.n_paths} and stderr is {target:g}; pass only one of them. To "
            "limit a run with stderr, pass max_paths."
        )
    if request.x0.ndim:
        raise ValueError(
            f"x0 has {len(request.x0)} entries, one for each path, so stderr cannot choose the "
            "number of paths; pass one number as x0, or leave out stderr."
        )
    return target, max_paths


def _pursue(job: Job, request: Request, width: int, target: float, max_paths: int) -> Moments:
    """Run rounds, each sized by the paths before it, until the standard error meets the target."""
    n_paths, moments = min(_FIRST_ROUND, max_paths), None
    patience = min(max(_PATIENCE / path_cost(job), _MOST_GROWTH * _FIRST_ROUND), max_paths)
    bar = Bar(n_paths, request.progress)
    try:
        while True:
            n_done = moments.n_paths if moments else 0
            more = attrs.evolve(
                request, first_path=request.first_path + n_done, n_paths=n_paths - n_done
            )
            latest = average(job, more, width, bar)
            moments = moments.merged(latest) if moments else latest
            bar.finish_round(more.n_paths)
            wanted = _paths_wanted(moments, target, patience, max_paths)
            note = f"stderr {np.max(moments.value.stderr):.2g}, target {target:.2g}"
            if wanted <= n_paths:
                bar.retarget(n_paths, note)
                return moments
            wanted = math.ceil(min(_MARGIN * wanted, max_paths))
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
