"""The built-in processes in closed form. Each has the drift ``pole / z - rate * z + constant``."""

import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from stochproc.processes import builtin
from stochproc.processes.base import Process
from stochproc.processes.parameters import require_numbers
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.cells import missing_row
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import End, choose_behaviour
from stochproc.transforms.kernels import EXPONENTIAL, LINE, POWER, SQUARE, Model

# A return that is less likely than exp(-45) is beyond the resolution of any random draw.
_NEGLIGIBLE_EXPONENT = 45.0
_SLOWEST_REVERSION = 1e-6


class ClosedChart(Chart):
    """A chart that needs no table."""

    accuracy = float(np.finfo(float).eps)

    def __init__(self, process: Process, model: Model) -> None:
        self.process, self.name, self._model = process, type(process).__name__, model
        if not all(map(math.isfinite, model[5:])):
            raise ValueError(
                f"The drift of {process!r} overflows in unit coordinates; rescale its parameters."
            )
        self.ends = self._end(process, 0, model.lowest), self._end(process, 1, model.highest)

    @property
    def model(self) -> Model:
        return self._model

    def speed(self, values: dict[str, Floats]) -> Floats:
        """Return the speed of the clock on which other parameters give this chart's diffusion."""
        if "sigma" not in values:
            return np.ones_like(values["dimension"])
        return (values["sigma"] / getattr(self.process, "sigma", 1.0)) ** 2

    def weights(self, values: dict[str, Floats]) -> Floats:
        """Return the pole, rate and constant that other parameters give, on that clock."""
        speed, own = self.speed(values), self._model
        p = types.SimpleNamespace(**values)
        for name in values.keys() & {"sigma", "beta"}:
            setattr(p, name, getattr(self.process, name))
        for name in values.keys() & {"mu", "kappa"}:
            setattr(p, name, values[name] / speed)
        if isinstance(self.process, builtin.CIR):
            p.dimension = builtin.square_root_dimension(p.kappa, p.theta, p.sigma)
        if isinstance(self.process, builtin.OrnsteinUhlenbeck):
            model = _reverting(p, own.offset)
        else:
            model = CLOSED_FORMS[type(self.process)](p)
        return np.column_stack(np.broadcast_arrays(model.pole, model.rate, model.constant))

    def _end(self, process: Process, side: int, z: float) -> End:
        x = process.domain[side]
        if math.isinf(z):
            return End(x=x, z=z, behaviour=choose_behaviour(process, side, math.inf)[0])
        dimension = getattr(process, "dimension", 2 * self._model.pole + 1)
        behaviour, problem = choose_behaviour(process, side, dimension)
        return End(
            x=x,
            z=z,
            behaviour=behaviour,
            dimension=dimension,
            zone=math.inf,
            regular=(0.0, -self._model.rate),
            is_bessel_like=True,
            problem=problem,
        )

    def _forward(self, x: Floats) -> Floats:
        model = self._model
        with np.errstate(divide="ignore", over="ignore"):  # An end may lie at an infinite z.
            if model.shape == LINE:
                return np.asarray((x - model.offset) / model.scale)
            if model.shape == SQUARE:
                return np.asarray(np.sqrt(x) / model.scale)
            # Flat and contiguous, so that NumPy rounds each entry alike whatever the shape.
            flat = np.ascontiguousarray(x).ravel()
            scaled = np.log(flat) if model.shape == EXPONENTIAL else flat ** (1 / model.power)
            return (scaled / model.scale).reshape(x.shape)

    def point_of_no_return(self, level: float, direction: int) -> float:
        weights = np.array([[self._model.pole, self._model.rate, self._model.constant]])
        return float(points_of_no_return(weights, self.ends, level, direction)[0])


def points_of_no_return(
    weights: Floats, ends: tuple[End, End], level: Floats | float, direction: int
) -> Floats:
    """Do as `Chart.point_of_no_return` does, for rows of a pole, a rate and a constant."""
    pole, rate, constant = weights.T

    def is_beyond(z: Floats) -> Mask:
        # The chance of a return from z is the scale function's tail at z over its tail at the
        # level. That is at most exp(-2 * integral of the drift), times z / level with a pole.
        exponent = (2 * constant - rate * (level + z)) * (z - level)
        exponent += np.where(pole, (2 * pole - 1) * np.log(z / level), 0.0)
        return exponent > _NEGLIGIBLE_EXPONENT

    with np.errstate(all="ignore"):
        # Measure from where the drift surely points outward.
        turn = np.where(rate < 0, np.sqrt((1 + abs(pole)) / -rate) + abs(constant / rate), -np.inf)
        level, power = direction * np.maximum(direction * level, turn), np.full(len(pole), 329.0)
        has_one = (
            is_beyond(level + direction * 2**power) & (rate <= 0) & ((level != 0) | (pole == 0))
        )
        for fall in 2.0 ** np.arange(9, -1, -1):
            power -= fall * is_beyond(level + direction * 2 ** (power - fall))
    has_one &= math.isinf(ends[direction > 0].z)
    return np.where(has_one, level + direction * 2**power, direction * math.inf)


def closed_chart(process: Process) -> ClosedChart | None:
    """Return the closed form, if there is one. A subclass may have changed the equation."""
    form = CLOSED_FORMS.get(type(process))
    if form is None:
        return None
    require_numbers(process, "has no single transform", "use the values at one time")
    return ClosedChart(process, form(process))


def _model(shape: int, lowest: float = -math.inf, highest: float = math.inf, **form: Any) -> Model:
    return Model(shape, lowest, highest, np.array([lowest, highest]), missing_row(), **form)


def _brownian(p: builtin.BrownianMotion) -> Model:
    return _model(LINE, constant=p.mu / p.sigma, scale=p.sigma)


def _geometric(p: builtin.GeometricBrownianMotion | builtin.CEV) -> Model:
    return _model(EXPONENTIAL, constant=p.mu / p.sigma - p.sigma / 2, scale=p.sigma)


def _ornstein_uhlenbeck(p: builtin.OrnsteinUhlenbeck) -> Model:
    # Measured from theta, z keeps digits where the process settles. If it hardly reverts, theta
    # may be so far off that the states themselves would be lost.
    return _reverting(p, p.theta if abs(p.kappa) > _SLOWEST_REVERSION else 0.0)


def _reverting(p: Any, offset: float) -> Model:
    constant = p.kappa * (p.theta - offset) / p.sigma
    return _model(LINE, rate=p.kappa, constant=constant, offset=offset, scale=p.sigma)


def _cir(p: builtin.CIR) -> Model:
    pole = (p.dimension - 1) / 2
    return _model(SQUARE, 0.0, pole=pole, rate=p.kappa / 2, scale=p.sigma / 2, power=2.0)


def _bessel(p: builtin.Bessel) -> Model:
    return _model(LINE, 0.0, pole=(p.dimension - 1) / 2)


def _cev(p: builtin.CEV) -> Model:
    gap = 1 - p.beta
    if gap == 0:
        return _geometric(p)
    return _model(
        SQUARE if gap == 0.5 else POWER,
        *((0.0, math.inf) if gap > 0 else (-math.inf, -0.0)),
        pole=-p.beta / (2 * gap),
        rate=-p.mu * gap,
        scale=p.sigma * gap,
        power=1 / gap,
    )


CLOSED_FORMS: dict[type, Callable[[Any], Model]] = {
    builtin.BrownianMotion: _brownian,
    builtin.GeometricBrownianMotion: _geometric,
    builtin.OrnsteinUhlenbeck: _ornstein_uhlenbeck,
    builtin.CIR: _cir,
    builtin.Bessel: _bessel,
    builtin.CEV: _cev,
}
