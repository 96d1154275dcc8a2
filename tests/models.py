"""Processes as a user would write them: a drift, a diffusion and a domain, with no closed forms."""

import functools
import math

import attrs
import numpy as np
from scipy.interpolate import CubicSpline

from stochproc.processes.base import Process

POSITIVE = (0.0, math.inf)


@attrs.frozen
class BareCIR(Process):
    kappa: float = 0.75
    theta: float = 1.0
    sigma: float = 1.0
    boundaries: tuple = attrs.field()
    domain = POSITIVE

    @boundaries.default
    def _reflect_if_reached(self):
        return ("reflecting" if 0 < self.dimension < 2 - 1e-12 else None, None)

    @property
    def dimension(self):
        return 4 * self.kappa * self.theta / self.sigma**2

    def drift(self, x):
        return self.kappa * (self.theta - x)

    def diffusion(self, x):
        return self.sigma * np.sqrt(x)


@attrs.frozen
class BareGBM(Process):
    mu: float = 0.05
    sigma: float = 0.3
    domain = POSITIVE

    def drift(self, x):
        return self.mu * x

    def diffusion(self, x):
        return self.sigma * x


@attrs.frozen
class BareOU(Process):
    kappa: float = 1.0
    theta: float = 0.0
    sigma: float = 1.0

    def drift(self, x):
        return self.kappa * (self.theta - x)

    def diffusion(self, x):
        return self.sigma


@attrs.frozen
class BareCEV(Process):
    mu: float = 0.05
    sigma: float = 0.3
    beta: float = 0.5
    boundaries: tuple = (None, None)
    domain = POSITIVE

    def drift(self, x):
        return self.mu * x

    def diffusion(self, x):
        return self.sigma * x**self.beta


@attrs.frozen
class BareJacobi(Process):
    kappa: float = 2.0
    theta: float = 0.4
    sigma: float = 0.8
    boundaries: tuple = (None, None)
    domain = (0.0, 1.0)

    def drift(self, x):
        return self.kappa * (self.theta - x)

    def diffusion(self, x):
        return self.sigma * np.sqrt(x * (1 - x))


@attrs.frozen
class WrightFisher(Process):
    selection: float = 0.0
    domain = (0.0, 1.0)

    def drift(self, x):
        return self.selection * x * (1 - x)

    def diffusion(self, x):
        return np.sqrt(x * (1 - x))


@attrs.frozen
class Walled(Process):
    """Brownian motion with drift, between walls."""

    mu: float = 0.0
    sigma: float = 1.0
    domain: tuple = POSITIVE
    boundaries: tuple = ("reflecting", None)

    def drift(self, x):
        return self.mu

    def diffusion(self, x):
        return self.sigma


@attrs.frozen
class DoubleWell(Process):
    sigma: float = 0.7

    def drift(self, x):
        return x - x**3

    def diffusion(self, x):
        return self.sigma


@attrs.frozen
class Logistic(Process):
    growth: float = 1.0
    noise: float = 0.4
    domain = POSITIVE

    def drift(self, x):
        return self.growth * x * (1 - x)

    def diffusion(self, x):
        return self.noise * x


@attrs.frozen
class CKLS(Process):
    kappa: float = 0.5
    theta: float = 0.08
    sigma: float = 0.4
    gamma: float = 0.75
    boundaries: tuple = (None, None)
    domain = POSITIVE

    def drift(self, x):
        return self.kappa * (self.theta - x)

    def diffusion(self, x):
        return self.sigma * x**self.gamma


@attrs.frozen
class AitSahalia(Process):
    """A short rate with a drift that is steep at both ends."""

    domain = POSITIVE

    def drift(self, x):
        return 0.0007 / x - 0.035 + 0.7 * x - 4 * x**2

    def diffusion(self, x):
        return 0.8 * x**1.5


@attrs.frozen
class Gompertz(Process):
    growth: float = 1.0
    capacity: float = 2.0
    sigma: float = 0.4
    domain = POSITIVE

    def drift(self, x):
        return self.growth * x * np.log(self.capacity / x)

    def diffusion(self, x):
        return self.sigma * x


@attrs.frozen
class BlackKarasinski(Process):
    """A short rate whose logarithm is an Ornstein-Uhlenbeck process about ``log(level)``."""

    kappa: float = 0.5
    level: float = 0.05
    sigma: float = 0.3
    domain = POSITIVE

    def drift(self, x):
        return x * (self.kappa * np.log(self.level / x) + self.sigma**2 / 2)

    def diffusion(self, x):
        return self.sigma * x


@attrs.frozen
class TiltedCosine(Process):
    tilt: float = 0.5
    sigma: float = 0.8

    def drift(self, x):
        return self.tilt - np.sin(x)

    def diffusion(self, x):
        return self.sigma


@attrs.frozen
class QuadraticNeuron(Process):
    """Quadratic integrate-and-fire. It explodes upward, unless a threshold stops it."""

    current: float = -0.5
    sigma: float = 0.8

    def drift(self, x):
        return x**2 + self.current

    def diffusion(self, x):
        return self.sigma


class SplineDrift(Process):
    """A cubic spline through 13 points on [-3, 3], which runs on in straight lines."""

    def __init__(self):
        knots = np.linspace(-3, 3, 13) + 0.03 * np.sin(np.arange(13) * np.pi / 6)
        self.spline = CubicSpline(knots, np.sin(2 * knots) / 2 - knots, bc_type="natural")

    def drift(self, x):
        inside = np.clip(x, -3, 3)
        return self.spline(inside) + self.spline(inside, 1) * (x - inside)

    def diffusion(self, x):
        return 0.8


@attrs.frozen
class KinkedDrift(Process):
    """Pulled back to `kink` three times as hard from above as from below."""

    kink: float = 0.3

    def drift(self, x):
        return -2 * (x - self.kink) - np.abs(x - self.kink)

    def diffusion(self, x):
        return 1.0


@attrs.frozen
class SpikedDrift(Process):
    centre: float = 0.7
    height: float = 30.0
    width: float = 0.01

    def drift(self, x):
        return self.height * np.exp(-(((x - self.centre) / self.width) ** 2)) - x

    def diffusion(self, x):
        return 1.0


class ScalarOnly(Process):
    """Written with `math` and `if`, as a plain class whose parameter can be changed."""

    def __init__(self, pull=1.0):
        self.pull = pull

    def drift(self, x):
        if x > 0.5:
            return -self.pull * (0.5 + math.sinh(x - 0.5))
        return -self.pull * x

    def diffusion(self, x):
        return 1 + 0.5 * math.exp(-x * x)


class Formulas(Process):
    """A process from two expressions in `x`, with NumPy's names and `math` in scope."""

    def __init__(self, drift, diffusion, domain=(-math.inf, math.inf), boundaries=(None, None)):
        self.formulas, self.domain, self.boundaries = (drift, diffusion), domain, boundaries

    def __repr__(self):
        return f"Formulas{(*self.formulas, self.domain)}"

    def drift(self, x):
        return _compiled(self.formulas[0])(x)

    def diffusion(self, x):
        return _compiled(self.formulas[1])(x)


@functools.cache
def _compiled(formula):
    return eval(f"lambda x: {formula}", {**vars(np), "math": math})
