"""How fast the bias of a functional's point value falls with the tolerance."""

import math

import numpy as np
from scipy import integrate, stats

import stochproc as sp
from tests.benchmarks.baseline import CIR, KAPPA, THETA
from tests.benchmarks.figures import Figure
from tests.reference import ROWS, process_of

COARSE, FINE, N_PATHS = 0.4, 0.1, 2**22


def _problems():
    """A name, a process, a functional, x0, t_end and the true mean."""
    yield "Brownian maximum", sp.BrownianMotion(), sp.Maximum(), 0.0, 1.0, math.sqrt(2 / math.pi)
    row = next(r for r in ROWS if (r["quantity"], r["process"]) == ("expected_maximum", "CIR"))
    yield "CIR maximum", process_of(row), sp.Maximum(), row["x0"], row["args"]["T"], row["value"]
    area = THETA + (0.5 - THETA) * -math.expm1(-KAPPA) / KAPPA
    yield "CIR integral", CIR, sp.Integral(), 0.5, 1.0, area
    stay = integrate.quad(lambda t: stats.norm.sf(0.25 / math.sqrt(t)), 0, 1)[0]
    yield "Brownian occupation time", sp.BrownianMotion(), sp.OccupationTime(0.25), 0.0, 1.0, stay


def bias():
    for name, process, functional, x0, t_end, truth in _problems():
        options = {"x0": x0, "t_end": t_end, "n_paths": N_PATHS, "rng": 0, "progress": False}
        coarse, fine = (
            sp.measure(process, functional, tol=tol, **options).mean() for tol in (COARSE, FINE)
        )
        for tol, mean in ((COARSE, coarse), (FINE, fine)):
            yield Figure(f"{name}: bias at tol {tol}", mean.value - truth, f"+- {mean.stderr:.1g}")
        order = np.log(abs((coarse.value - truth) / (fine.value - truth))) / np.log(COARSE / FINE)
        is_resolved = abs(fine.value - truth) > 3 * fine.stderr
        if is_resolved:
            yield Figure(f"{name}: order", order, "", at_least=1)
