"""How often the 95% interval holds the truth, over 1,000 seeds for each of five payoffs.

The seeds go round several sizes of run. Two in seven of them use a control, and at a true coverage
of 97% the share of those falls under 93% for one set of seeds in 1,000.
"""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests.reference import scaled

NORMAL = stats.norm()
CALL = math.exp(1 / 32) * NORMAL.cdf(0.25) - 0.5
JOBS = {
    "call": ({"payoff": lambda x: np.maximum(np.exp(x / 4) - 1, 0)}, CALL, 2.5e-4),
    "digital": ({"payoff": lambda x: x > 0.3}, NORMAL.sf(0.3), 8e-4),
    "barrier": ({"payoff": lambda x: x >= 1, "upper": 1.0}, 2 * NORMAL.sf(1), 6e-4),
    "bond": ({"payoff": lambda x: 1.0, "discount": lambda x: x}, math.exp(1 / 6), 1e-3),
    "rare": ({"payoff": lambda x: x > NORMAL.isf(1e-3)}, 1e-3, 1e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize("job", JOBS)
def test_coverage(job):
    given, truth, target = JOBS[job]
    sizes = [{"n_paths": n} for n in (100, 200, 500, 1000, 3000, 8192)] + [{"stderr": target}]
    run, found = {"x0": 0.0, "t_end": 1.0, "workers": 1} | given, []
    for seed, size in zip(range(scaled(1000)), itertools.cycle(sizes)):
        estimate = sp.expect(sp.BrownianMotion(), **run, **size, rng=seed)
        low, high = estimate.interval()
        found.append((low < truth < high, estimate.variance_ratio > 1))
    covers, is_controlled = np.transpose(found)
    assert covers.mean() >= 0.93
    if job != "rare":  # That one is left alone until a pilot has seen it often.
        assert is_controlled.mean() > 0.25
        assert covers[is_controlled].mean() >= 0.93
