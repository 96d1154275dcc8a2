"""Rebuild a process's coefficients from its periods, as a kernel would read them."""

import math

import numpy as np
from scipy.integrate import quad

from stochproc.approximation.signatures import with_time
from stochproc.timing.period import FIRST_WEIGHT
from stochproc.timing.timeline import Timeline


def timeline(
    process, t_end=3.0, *, x0=0.5, t0=0.0, lower=-math.inf, upper=math.inf, transform=None
):
    return Timeline(process, transform, t0=t0, t_end=t_end, lower=lower, upper=upper, starts=(x0,))


def periods(line, until=math.inf):
    """The periods up to a time, which must follow one another exactly."""
    found = [line.period(0)]
    while found[-1].stop < min(line.t_end, until):
        found.append(line.period(len(found)))
        assert found[-2].stop == found[-1].start < found[-1].stop <= line.t_end
    return found


def stops(line):
    return [period.stop for period in periods(line)]


def unit_drift(period, u, z):
    if not period.has_weights:
        return period.chart.drift(z)
    parts = [chart.drift(z) for chart in period.slices] or [1 / z, -z, np.ones_like(z)]
    assert period.curves.coefficients.shape[1] == FIRST_WEIGHT + len(parts)
    return sum(period.curves.at(u, FIRST_WEIGHT + i) * part for i, part in enumerate(parts))


def assert_faithful(period, process, states):
    """Compare with Ito's formula. The diffusion must take complex states, for its slope."""
    drift, diffusion = (with_time(f, "f") for f in (process.drift, process.diffusion))
    x, clock, length = np.asarray(states, float), period.clock, period.stop - period.start
    z, shape = period.chart.forward(x), period.process.diffusion(x)
    assert np.allclose(period.chart.diffusion_bounds(z, z), shape, rtol=1e-8, atol=0)
    slope = np.imag(period.process.diffusion(x + 1e-30j)) * 1e30

    def speed(elapsed):
        return (diffusion(x[0], period.start + elapsed) / np.ravel(shape)[0]) ** 2

    for elapsed in length * np.array([0.003, 0.21, 0.5, 0.77, 0.999]):
        t, u = period.start + elapsed, elapsed if clock is None else clock.to_unit(elapsed)
        assert math.isclose(u, quad(speed, 0, elapsed, epsabs=0, epsrel=1e-12)[0], rel_tol=1e-9)
        if clock is not None:
            assert abs(clock.to_elapsed(u) - elapsed) < 1e-10 * length
            assert math.isclose(clock.speed(elapsed), speed(elapsed), rel_tol=1e-10)
        assert np.allclose(diffusion(x, t) ** 2, speed(elapsed) * shape**2, rtol=1e-10, atol=0)
        wanted = np.array([drift(state, t) for state in x]) / speed(elapsed) / shape - slope / 2
        error = np.abs(unit_drift(period, u, z) - wanted)
        assert np.all(error < 1e-9 * (np.abs(wanted) + 1 / math.sqrt(length)))
    period.verify(x.min(), x.max())


def assert_levels(period, lower, upper):
    elapsed = (period.stop - period.start) * np.linspace(0.001, 0.999, 101)
    for found, level in zip(period.levels(elapsed), (lower, upper), strict=True):
        wanted = [level(t) if callable(level) else level for t in period.start + elapsed]
        size = np.abs(np.nan_to_num(wanted, posinf=0, neginf=0)).max()
        assert np.allclose(found, wanted, rtol=0, atol=1e-10 * size)
