"""The default transform, and the choice of a chart for any transform."""

import collections
import threading
from typing import final

import attrs
from numpy.typing import ArrayLike

from stochproc.processes.base import Process, Snapshot, name_of
from stochproc.processes.builtin import Jacobi
from stochproc.processes.parameters import depends_on_time
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance
from stochproc.transforms.base import Scope, Transform
from stochproc.transforms.chart import Chart
from stochproc.transforms.closed import closed_chart
from stochproc.transforms.tabulation.chart import TableChart
from stochproc.transforms.tabulation.sampling import sampling_for

# So many charts are kept for later calls. A process with time needs some for each period.
_N_REMEMBERED, _N_SNAPSHOTS = 16, 64
# An entry holds its process and transform, so that their ids cannot be reused while it lives.
_remembered: collections.OrderedDict[object, tuple[TableChart, object]] = collections.OrderedDict()
_lock = threading.Lock()


def checked_process(process: Process) -> Process:
    """Return `process`, if it is an instance of `Process`."""
    return instance("process", process, Process)


@final
@attrs.frozen
class Lamperti(Transform):
    """The map to unit coordinates, ``forward(x) = integral of 1 / diffusion``, for any process.

    It is in closed form for the built-in processes other than `Jacobi`. For the rest it is a table
    of piecewise polynomials, which grows as paths need it and follows any change of parameters.

    >>> lamperti = sp.Lamperti(sp.CIR(kappa=0.75, theta=1.0, sigma=1.0))
    >>> float(lamperti.forward(4.0)), float(lamperti.drift(4.0))
    (4.0, -1.25)
    """

    process: Process = attrs.field(converter=checked_process)

    @property
    def accuracy(self) -> float:
        """The relative accuracy of the map, as checked between the points that were fitted."""
        return chart_for(self.process, self).accuracy

    def forward(self, x: ArrayLike) -> Floats:
        return chart_for(self.process, self).forward(x)

    def inverse(self, z: ArrayLike) -> Floats:
        return chart_for(self.process, self).inverse(z)

    def drift(self, z: ArrayLike) -> Floats:
        return chart_for(self.process, self).drift(z)


def chart_for(
    process: Process, transform: Transform | None = None, scope: Scope | None = None
) -> Chart:
    """Return a chart that matches the process as it is now, for a run in `scope`.

    The chart depends on the arguments alone, whether it is new or remembered.
    """
    supplied: Transform | None = transform
    is_own = isinstance(transform, Lamperti) and _is_same(transform.process, process)
    if transform is None or is_own:
        if closed := closed_chart(process):
            return closed
        supplied = None
    if depends_on_time(process):
        raise ValueError(
            f"{name_of(process)} depends on time, so it has no one map to unit coordinates. Leave "
            "out the transform: a run with ExactStepper makes one for each period."
        )
    sampling, starts = sampling_for(process, scope)
    is_snapshot = isinstance(process, Snapshot)
    identity = process.identity if isinstance(process, Snapshot) else id(process)
    shared = (process if type(process) is Jacobi else identity, id(supplied), sampling)
    own = (*shared, starts.tobytes())
    with _lock:
        found = [_remembered[key][0] if key in _remembered else None for key in (shared, own)]
    is_shared = found[0] is not None and found[0].is_shared_by(starts)
    key, chart = (shared, found[0]) if is_shared else (own, found[1])
    if chart is None or not chart.is_current():
        chart = TableChart(process, supplied, scope)
        key = shared if chart.is_shared_by(starts) else own
    with _lock:
        _remembered[key] = chart, (process, supplied)
        _remembered.move_to_end(key)
        while len(_remembered) > (_N_SNAPSHOTS if is_snapshot else _N_REMEMBERED):
            _remembered.popitem(last=False)
    return chart


def _is_same(first: Process, second: Process) -> bool:
    try:
        return first is second or bool(first == second)
    except ValueError:  # Fields that are arrays have no single truth value.
        return False
