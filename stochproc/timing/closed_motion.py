"""A period of a built-in process that has a closed form."""

import math

import numpy as np

from stochproc.processes.base import name_of
from stochproc.support.arrays import Floats
from stochproc.timing.fitting import TOLERANCE
from stochproc.timing.inputs import Inputs
from stochproc.timing.motion import (
    BY_PERIODS,
    Motion,
    Setting,
    Weighting,
    is_constant,
    limit_noise,
    steady_end,
)
from stochproc.transforms.closed import ClosedChart


def closed_motion(inputs: Inputs, chart: ClosedChart, setting: Setting) -> Motion:
    """Return the motion on the chart of the period's middle, which is its own to change."""
    name, model = name_of(inputs.process), chart.model
    values = inputs.parameters(setting.times)
    if "beta" in values and not is_constant(values["beta"]):
        raise ValueError(
            f"{name}.beta changes smoothly from t = {setting.start:.6g} on, so the diffusion is no "
            f"product of a function of time and a function of the state. {BY_PERIODS}"
        )

    def speed(times: Floats) -> Floats:
        return chart.speed(inputs.parameters(times))

    has_clock = not is_constant(speed(setting.times))
    if has_clock:
        limit_noise(f"{name}.sigma", lambda t: inputs.parameters(t)["sigma"], setting)
    length = setting.stop - setting.start
    # The constant is a difference of states, and has their rounding.
    drift_scale = 1 / math.sqrt(length) + 1e-3 * abs(model.rate * model.offset / model.scale)
    scales = np.array([1.0, 1 / length, drift_scale])
    own = np.array([model.pole, model.rate, model.constant])
    change = np.abs(chart.weights(values) - own).max(axis=0)
    varies = change > TOLERANCE / 10 * (scales + np.abs(own))
    weighting = Weighting(
        signal=lambda times: chart.weights(inputs.parameters(times)),
        scales=scales,
        linear=lambda rows: rows * varies,
        shift=np.where(varies, 0.0, own),
    )
    if varies[0]:
        lower, upper = (
            steady_end(name, side, [end], lambda t: 2 * weighting(t)[:, 0] + 1, setting)
            for side, end in enumerate(chart.ends)
        )
        chart.ends = lower, upper
    return Motion(
        process=chart.process,
        chart=chart,
        speed=speed if has_clock else None,
        weighting=weighting if varies.any() else None,
    )
