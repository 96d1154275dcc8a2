"""Comparing a process's closed forms, its map and its transition law, with its coefficients."""

import math

import numpy as np

from stochproc.processes.base import Process
from stochproc.support.checks import shown
from stochproc.transforms.base import Transform
from stochproc.transforms.chart import Chart
from stochproc.transforms.lamperti import Lamperti
from stochproc.transforms.tabulation.chart import TableChart

# Beyond this ratio of a state to its local length, differences are lost in rounding.
_COARSEST = 1e4
_TOO_COARSE = "not compared, since the noise is too weak beside the state; pass another x0"


def _local_length(process: Process, chart: Chart, x: float) -> float:
    """Return a distance in z over which little changes near `x`, or 0 if rounding hides it."""
    z, diffusion = float(chart.forward(x)), float(np.ravel(process.diffusion(np.float64(x)))[0])
    room = min(min(abs(z - end.z), abs(x - end.x) / diffusion) for end in chart.ends)
    length = min(1.0, room / 2)
    while abs(chart.drift(z + length) - chart.drift(z - length)) * length > 1:
        length /= 2
    return length if max(abs(x) / diffusion, abs(z) / 1e4) < _COARSEST * length else 0.0


def check_transform(process: Process, transform: Transform, chart: Chart, x: float) -> str:
    """Compare a built-in closed form with the coefficients. A table was compared as it was made."""
    if isinstance(chart, TableChart):
        origin = "found numerically" if isinstance(transform, Lamperti) else "agrees with yours"
        return f"{origin}, with a relative accuracy of {chart.accuracy:.0e}"
    length = _local_length(process, chart, x)
    if not length:
        return f"in closed form; {_TOO_COARSE}"
    step = length / 1000
    z = chart.forward(x) + length * np.linspace(-0.5, 0.5, 5)
    below, here, above = (chart.inverse(z + shift) for shift in (-step, 0, step))
    diffusion, drift = process.diffusion(here), chart.drift(z)
    slope = (process.diffusion(above) - process.diffusion(below)) / (above - below)
    errors = (
        (chart.forward(here) - z) / length,
        (above - below) / (2 * step * diffusion) - 1,
        (process.drift(here) / diffusion - slope / 2 - drift) / (np.abs(drift) + 1 / length),
    )
    if not np.all(np.abs(errors) < 1e-5):
        raise ValueError(
            f"Its closed form disagrees with its drift and diffusion near x = {x:g}, by a share of "
            f"{np.abs(errors).max():.2g}. Please report this."
        )
    return f"in closed form, which agrees with the coefficients near x = {x:g}"


def check_transition(process: Process, chart: Chart, x: float) -> str:
    """Test the law against the backward equation and its initial condition, which determine it."""
    try:
        law = process.transition(x, 1.0)
    except NotImplementedError:
        return "none is given, and none is needed"
    if not (hasattr(law, "cdf") and hasattr(law, "ppf")):
        raise ValueError(
            f"{chart.name}.transition returns {shown(law)}; make it return a frozen SciPy "
            "distribution, such as scipy.stats.norm(mean, deviation)."
        )
    length = _local_length(process, chart, x)
    if not length:
        return _TOO_COARSE
    short, long = length**2 / 100, length**2
    for t, holds in ((short, _starts_right), (short, _evolves_right), (long, _evolves_right)):
        if not holds(process, chart, x, t):
            raise ValueError(
                f"{chart.name}.transition({x:g}, {t:g}) is not the law that its drift and "
                "diffusion give. Fix it, or leave it out: no simulation needs it."
            )
    return f"agrees with the coefficients near x = {x:g}"


def _starts_right(process: Process, chart: Chart, x: float, t: float) -> bool:
    """Whether Z moves as a Brownian motion with drift does, over the short time `t`."""
    states = process.transition(x, t).ppf([0.158655, 0.5, 0.841345])
    if not np.all((chart.ends[0].x < states) & (states < chart.ends[1].x)):
        return False
    z, deviation = chart.forward(x), math.sqrt(t)
    (low, median, high), shift = chart.forward(states), chart.drift(z) * t
    is_centred = abs(median - z - shift) < 0.1 * (deviation + abs(shift))
    return bool(is_centred and abs((high - low) / 2 - deviation) < 0.1 * deviation)


def _evolves_right(process: Process, chart: Chart, x: float, t: float) -> bool:
    """Whether the cdf u, as a function of the start and the time, has u_t = b u_z + u_zz / 2."""
    z, levels = chart.forward(x), process.transition(x, t).ppf([0.2, 0.5, 0.8])
    drift, dz = float(chart.drift(z)), math.sqrt(t) / 100
    dt = min(t / 100, dz / abs(drift)) if drift else t / 100
    below, here, above, earlier, later = (
        process.transition(float(chart.inverse(z + i * dz)), t + j * dt).cdf(levels)
        for i, j in ((-1, 0), (0, 0), (1, 0), (0, -1), (0, 1))
    )
    terms = np.array(
        [
            (earlier - later) / (2 * dt),
            drift * (above - below) / (2 * dz),
            (above - 2 * here + below) / (2 * dz**2),
        ]
    )
    return bool(np.abs(terms.sum(axis=0)).max() <= 1e-3 * np.abs(terms).max())
