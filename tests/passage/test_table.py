"""The quantile tables err by at most 1e-11 in probability, as the kernels read them."""

import mpmath
import numpy as np
import pytest

import stochproc as sp
from stochproc.compiled.jit import kernel
from stochproc.passage.kernels import hitting_time
from stochproc.passage.table import check_role, tabulate


@kernel
def fill_times(table, words, times):
    for k in range(len(words)):
        times[k] = hitting_time(table, words[k])


def drawn(sampler, n):
    """Return times, whether each is in the late tail, and the chance that its word stands for."""
    rng = np.random.default_rng(0)
    ranks = rng.integers(2**52, size=n) >> (rng.integers(52, size=n) * (np.arange(n) % 2))
    is_late, times = rng.random(n) < 0.5, np.empty(n)
    fill_times(tabulate(sampler).table, (2 * ranks + is_late).astype(np.uint64), times)
    return times, is_late, (ranks + 0.5) * 2.0**-53


@pytest.mark.parametrize(
    "sampler",
    [
        sp.BrownianExit(),
        *(sp.BesselHitting(d, start) for d, start in [(0.01, 0.5), (0.3, 0), (1.5, 0.5), (500, 0)]),
    ],
    ids=repr,
)
def test_a_table_inverts_its_samplers_law(sampler):
    times, is_late, chances = drawn(sampler, 100_000)
    assert np.abs(np.where(is_late, sampler.sf(times), sampler.cdf(times)) - chances).max() < 1e-11


@pytest.mark.parametrize(
    ("sampler", "survival"),
    [
        (
            sp.BrownianExit(),
            lambda t: (
                4
                / mpmath.pi
                * mpmath.fsum(
                    (-1) ** k
                    / mpmath.mpf(2 * k + 1)
                    * mpmath.exp(-(((2 * k + 1) * mpmath.pi) ** 2) * t / 8)
                    for k in range(40)
                )
            ),
        ),
        (
            sp.BesselHitting(3, 0),
            lambda t: 1 - mpmath.jtheta(4, 0, mpmath.exp(-(mpmath.pi**2) * t / 2)),
        ),
    ],
    ids=["exit", "dimension 3"],
)
def test_a_table_inverts_the_classical_series(sampler, survival):
    for time, is_late, chance in zip(*drawn(sampler, 200), strict=True):
        assert abs(survival(time) - (chance if is_late else 1 - chance)) < 1e-11


class SmoothCdf(sp.PassageTimeSampler):
    law = "brownian_exit"
    cdf, position_cdf = sp.BrownianExit().cdf, sp.BrownianExit().position_cdf


class RoughPpf(SmoothCdf):
    def ppf(self, p):
        return sp.BrownianExit().ppf(p).round(2) + 0.01


def test_a_rough_ppf_is_refused_and_a_smooth_cdf_alone_serves():
    with pytest.raises(ValueError, match="only a smooth cdf"):
        tabulate(RoughPpf())
    assert tabulate(SmoothCdf()).error < 1e-10


def test_a_sampler_in_the_wrong_role_is_told_one_that_fits():
    with pytest.raises(ValueError, match="such as BrownianExit"):
        check_role("exits", sp.BesselHitting(3, 0), "brownian_exit")
    with pytest.raises(TypeError, match=r"call it: BrownianExit\(...\)"):
        check_role("exits", sp.BrownianExit, "brownian_exit")
    assert check_role("exits", sp.BrownianExit(), "brownian_exit") == sp.BrownianExit()
