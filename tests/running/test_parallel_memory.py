"""Memory beyond the results does not grow with the paths or with the horizon."""

import tracemalloc

import pytest

import stochproc as sp
from tests.runs import run

MEGABYTE = 10**6


def peak_bytes(scheme, method, **options):
    tracemalloc.start()
    try:
        run(scheme, method, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("scheme", ["exact-band", "exact-table", "doss", "paper"])
def test_measuring_keeps_no_knots_however_long_the_horizon(scheme):
    """The longer run has hundreds of thousands of steps, whose knots would take megabytes."""
    options = {"n_paths": 40, "workers": 1}
    run(scheme, "measure", t_end=600, **options)  # Tables and buffers are made once.
    short, long = (peak_bytes(scheme, "measure", t_end=t, **options) for t in (150, 600))
    assert long < short + MEGABYTE


@pytest.mark.parametrize("method", ["measure", "first_passage"])
def test_more_paths_cost_only_their_results(method):
    """A result takes 24 bytes a path. One more array of floats would make that 32."""
    options = {"t_end": 0.01, "workers": 1}
    options |= {"functionals": sp.Maximum()} if method == "measure" else {}
    run("exact", method, n_paths=20_000, **options)
    fewer, more = (peak_bytes("exact", method, n_paths=n, **options) for n in (300_000, 600_000))
    assert more - fewer < 28 * 300_000
