"""The check on a process's jumps."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.diagnosis.report import ProcessReport, named
from stochproc.processes.base import Process
from stochproc.processes.jumps import Jumps, landings, rate_function, sizes
from stochproc.running.arguments import checked_starts
from stochproc.running.jumps.rates import Rate
from stochproc.transforms.tabulation.approach import centre_of

_SHARES = np.array([1e-9, 1e-3, 0.25, 0.5, 0.75, 1 - 1e-3, 1 - 1e-9])  # Of the sizes of jumps.


def with_jumps(
    report: ProcessReport,
    process: Process,
    jumps: tuple[Jumps, ...],
    x0: ArrayLike | None,
    span: tuple[float, float],
) -> ProcessReport:
    """Try each kind of jump at the starts, over the span of time and across its sizes."""
    starts = np.ravel(centre_of(process.domain) if x0 is None else checked_starts(x0))
    x, t = (part.ravel() for part in np.meshgrid(starts, np.linspace(*span, len(_SHARES))))
    rows, shares = np.zeros(len(x), np.intp), _SHARES.repeat(len(starts))
    (bottom, top), found = process.domain, []
    for kind in jumps:
        with named(report.name, "jumps"), np.errstate(all="ignore"):
            rates = Rate(kind, rate_function(kind)).at(rows, x, t, rows)
            landed = landings(kind, rows, x, sizes(kind, rows, shares))
            for k in np.flatnonzero(~np.isfinite(landed))[:1]:
                raise ValueError(f"A jump from x = {x[k]:g} lands at {landed[k]}; mend size or to.")
        leaves = (
            ", and may leave the domain, so it needs a level"
            if np.any((landed < bottom) | (landed > top))
            else ""
        )
        found.append(
            f"one has a rate from {rates.min():.3g} to {rates.max():.3g} at the start{leaves}"
        )
    checks = report.checks | {"jumps": "; ".join(found), "DossSussmann": "it takes no jumps"}
    return attrs.evolve(
        report, checks=checks, steppers=tuple(set(report.steppers) - {"DossSussmann"})
    )
