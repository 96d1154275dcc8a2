"""First passages, as three functionals of a run with no tolerance."""

import math

import attrs
import numpy as np

from stochproc.functionals.base import Functional
from stochproc.functionals.points import Outcome, PassageTime, Terminal
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.passages import Passages
from stochproc.running.itinerary import Itinerary, is_reachable, sides_at_start
from stochproc.running.measuring import measure_paths
from stochproc.running.options import Request
from stochproc.support.arrays import Floats, every


@attrs.frozen
class _Side(Outcome):
    def finish(self, state: Floats, run: Run) -> Enclosure:
        side = run.side.astype(float)
        return Enclosure(value=side, lower=side, upper=side)


def find_passages(itinerary: Itinerary, request: Request) -> Passages:
    """Run each path to a level or to the horizon."""
    first, span, values = itinerary.first, (itinerary.span.t0, itinerary.span.t_end), None
    side = sides_at_start(first, request.x0)
    has_level = any(is_reachable(first.period, k) for k in (0, 1))
    if math.isinf(first.horizon) and not has_level and not every(side):
        side = np.full(request.n_paths, side, np.int64)
        times = np.where(side != 0, span[0], math.inf)
    else:
        functionals: list[Functional] = [_Side(), PassageTime(), Terminal()]
        (side,), (times,), (values,) = measure_paths(itinerary, request, functionals)
        sides = side.view(np.int64)
        sides[:], side = side, sides  # In place, so that memory stays that of the results.
    return Passages(side=side, times=times, seed=request.seed, values=values, span=span)
