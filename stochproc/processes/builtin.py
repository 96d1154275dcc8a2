"""The built-in diffusions.

Each parameter is a number, an array with an entry for each path, or a function of time.
"""

import math
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.base import Process
from stochproc.processes.parameters import (
    Parameter,
    Parametric,
    follows_parameters,
    parameter,
    require_numbers,
    values_at,
    varying,
    within_limits,
)
from stochproc.processes.per_path import at_row, number_or_column
from stochproc.support.arrays import Floats, Mask, some


@final
@attrs.frozen(kw_only=True)
class BrownianMotion(Parametric):
    r"""Brownian motion with drift, :math:`dX = \mu\,dt + \sigma\,dW`."""

    mu: Parameter = parameter("mu", 0.0)
    sigma: Parameter = parameter("sigma", 1.0, above=0)

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        (mu,) = values_at(self, t, "mu")
        return mu + np.zeros_like(x, dtype=float)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        (sigma,) = values_at(self, t, "sigma")
        return sigma + np.zeros_like(x, dtype=float)

    def transition(self, x0: ArrayLike, t: ArrayLike) -> Any:
        """Return the normal law of the state a time `t` after `x0`."""
        return _laws().brownian(self.mu, self.sigma, *_checked(self, x0, t))


@final
@attrs.frozen(kw_only=True)
class GeometricBrownianMotion(Parametric):
    r"""Geometric Brownian motion, :math:`dX = \mu X\,dt + \sigma X\,dW`."""

    mu: Parameter = parameter("mu")
    sigma: Parameter = parameter("sigma", above=0)
    domain = (0.0, math.inf)

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        (mu,) = values_at(self, t, "mu")
        return np.multiply(mu, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        (sigma,) = values_at(self, t, "sigma")
        return np.multiply(sigma, x)

    def transition(self, x0: ArrayLike, t: ArrayLike) -> Any:
        """Return the lognormal law of the state a time `t` after `x0`."""
        return _laws().geometric(
            self.mu, self.sigma, *_checked(self, _within("x0", x0, above=0), t)
        )


@final
@attrs.frozen(kw_only=True)
class OrnsteinUhlenbeck(Parametric):
    r"""The Ornstein-Uhlenbeck process, :math:`dX = \kappa(\theta - X)\,dt + \sigma\,dW`.

    `kappa` may be zero or negative.
    """

    kappa: Parameter = parameter("kappa")
    theta: Parameter = parameter("theta")
    sigma: Parameter = parameter("sigma", above=0)

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        kappa, theta = values_at(self, t, "kappa", "theta")
        return kappa * np.subtract(theta, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        (sigma,) = values_at(self, t, "sigma")
        return sigma + np.zeros_like(x, dtype=float)

    def transition(self, x0: ArrayLike, t: ArrayLike) -> Any:
        """Return the normal law of the state a time `t` after `x0`."""
        x0, t = _checked(self, x0, t)
        return _laws().ornstein_uhlenbeck(self.kappa, self.theta, self.sigma, x0, t)


@final
@attrs.frozen(kw_only=True)
class CIR(Parametric):
    r"""The Cox-Ingersoll-Ross process, :math:`dX = \kappa(\theta - X)\,dt + \sigma\sqrt{X}\,dW`.

    It reflects at zero. If ``kappa * theta`` is 0 it is Feller's branching diffusion, which zero
    absorbs. `kappa` may be negative if `theta` is not positive.
    """

    kappa: Parameter = parameter("kappa")
    theta: Parameter = parameter("theta")
    sigma: Parameter = parameter("sigma", above=0)
    domain = (0.0, math.inf)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if callable(self.kappa) or callable(self.theta):
            return
        is_outward = np.less(self.kappa * self.theta, 0)
        if some(is_outward):
            row = int(np.argmax(is_outward))
            raise ValueError(
                f"kappa is {at_row(self.kappa, row)} and theta is {at_row(self.theta, row)}"
                f"{f' in row {row}' if is_outward.ndim else ''}, so the drift at zero would push "
                "the process below zero; pass values whose product is at least 0."
            )

    @property
    def dimension(self) -> Parameter:
        """``4 kappa theta / sigma**2``, the dimension of the Bessel process it is near zero."""
        require_numbers(self, "has no single dimension", "build a CIR from the values at one time")
        dimension = square_root_dimension(self.kappa, self.theta, self.sigma)
        # Parameters chosen to give 1 or 2 must not fall on the wrong side of it by rounding.
        if isinstance(dimension, float):
            return next((d for d in (1.0, 2.0) if abs(dimension - d) < 1e-14), dimension)
        nearest = np.where(dimension < 1.5, 1.0, 2.0)
        return np.where(abs(dimension - nearest) < 1e-14, nearest, dimension)

    @property
    def reaches_zero(self) -> bool | Mask:
        """Whether paths can reach zero, that is, whether Feller's condition fails."""
        return self.dimension < 2

    @property
    def boundaries(self) -> tuple[str | None, str | None]:  # type: ignore[override]
        return "reflecting" if varying(self) else _square_root_end(self.dimension), None

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        kappa, theta = values_at(self, t, "kappa", "theta")
        return kappa * np.subtract(theta, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        (sigma,) = values_at(self, t, "sigma")
        return sigma * np.sqrt(x)

    def transition(self, x0: ArrayLike, t: ArrayLike) -> Any:
        """Return the scaled noncentral chi-square law of the state a time `t` after `x0`."""
        x0, t = _checked(self, x0, t)
        return _laws().cir(self.kappa, self.dimension, self.sigma, x0, t)


@final
@attrs.frozen(kw_only=True)
class Bessel(Parametric):
    r"""The Bessel process of dimension d, :math:`dX = \frac{d - 1}{2X}\,dt + dW`.

    It reflects at zero.
    """

    dimension: Parameter = parameter("dimension", above=0)
    domain = (0.0, math.inf)

    @property
    def boundaries(self) -> tuple[str | None, str | None]:  # type: ignore[override]
        return "reflecting" if varying(self) else _square_root_end(self.dimension), None

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        (dimension,) = values_at(self, t, "dimension")
        return np.divide((dimension - 1) / 2, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        return 1.0 + np.zeros_like(x, dtype=float)

    def transition(self, x0: ArrayLike, t: ArrayLike) -> Any:
        """Return the noncentral chi law of the state a time `t` after `x0`."""
        return _laws().bessel(self.dimension, *_checked(self, x0, t))


@final
@attrs.frozen(kw_only=True)
class CEV(Parametric):
    r"""Constant elasticity of variance, :math:`dX = \mu X\,dt + \sigma X^\beta\,dW`.

    Zero absorbs if `beta` is below 1, and is never reached otherwise.
    """

    mu: Parameter = parameter("mu")
    sigma: Parameter = parameter("sigma", above=0)
    beta: Parameter = parameter("beta")
    domain = (0.0, math.inf)

    @property
    def boundaries(self) -> tuple[str | None, str | None]:  # type: ignore[override]
        return "absorbing" if callable(self.beta) or some(self.beta < 1) else None, None

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        (mu,) = values_at(self, t, "mu")
        return np.multiply(mu, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        sigma, beta = values_at(self, t, "sigma", "beta")
        return sigma * np.power(x, beta)


@final
@attrs.frozen(kw_only=True)
class Jacobi(Parametric):
    r"""The Jacobi process, :math:`dX = \kappa(\theta - X)\,dt + \sigma\sqrt{X(1 - X)}\,dW`.

    It reflects at 0 and 1, except that an end where the drift vanishes absorbs. With `kappa` 0 it
    is the neutral Wright-Fisher diffusion.
    """

    kappa: Parameter = parameter("kappa", at_least=0)
    theta: Parameter = parameter("theta", at_least=0, at_most=1)
    sigma: Parameter = parameter("sigma", above=0)
    domain = (0.0, 1.0)

    @property
    def boundaries(self) -> tuple[str | None, str | None]:  # type: ignore[override]
        if varying(self):
            return "reflecting", "reflecting"
        # A table snaps a dimension within 1e-11 of 0 or 2, unless the end is to reflect. With a
        # margin of half that, rounding cannot set the two at odds.
        dimensions = (4 * self.kappa * gap / self.sigma**2 for gap in (self.theta, 1 - self.theta))
        lower, upper = (
            "reflecting" if np.all(abs(d - 1) < 1 - 5e-12) else None for d in dimensions
        )
        return lower, upper

    @follows_parameters
    def drift(self, x: Any, t: Any = None) -> Any:
        kappa, theta = values_at(self, t, "kappa", "theta")
        return kappa * np.subtract(theta, x)

    @follows_parameters
    def diffusion(self, x: Any, t: Any = None) -> Any:
        (sigma,) = values_at(self, t, "sigma")
        return sigma * np.sqrt(x * np.subtract(1, x))


_BUILT_IN = (BrownianMotion, GeometricBrownianMotion, OrnsteinUhlenbeck, CIR, Bessel, CEV, Jacobi)


def is_built_in(process: Process) -> bool:
    """Whether its parameters tell all about a process. A subclass may have changed the equation."""
    return type(process) in _BUILT_IN


def admits(process: Process, values: dict[str, Floats]) -> Any:
    """Whether each of some sets of parameters is one that the class would accept."""
    is_valid = within_limits(process, values)
    if isinstance(process, CIR):
        is_valid &= values["kappa"] * values["theta"] >= 0
    return is_valid


def square_root_dimension(kappa: Any, theta: Any, sigma: Any) -> Any:
    """Return the dimension at zero under the drift and diffusion of `CIR`."""
    return 4 * kappa * theta / sigma / sigma


def _square_root_end(dimension: float | Floats) -> str | None:
    """Return what zero does to the paths that reach it, or None if they differ or none does."""
    least, most = (
        (dimension, dimension)
        if isinstance(dimension, float)
        else (dimension.min(), dimension.max())
    )
    return "absorbing" if most <= 0 else "reflecting" if 0 < least < 2 else None


def _checked(process: Process, x0: ArrayLike, t: ArrayLike) -> tuple[Parameter, Parameter]:
    require_numbers(
        process,
        "has no transition law in closed form",
        "draw from the law with sample(process, ...), which is exact",
    )
    limits = {"at_least": process.domain[0]} if math.isfinite(process.domain[0]) else {}
    return _within("x0", x0, **limits), _within("t", t, above=0)


def _within(name: str, value: ArrayLike, **limits: float) -> Parameter:
    """Return a number, or an array of any shape, that is within the limits of `real`."""
    if np.ndim(value) < 2:
        return number_or_column(name, value, finite=True, **limits)
    return number_or_column(name, np.ravel(value), finite=True, **limits).reshape(np.shape(value))


def _laws() -> Any:
    # Importing scipy.stats takes longer than importing the whole package.
    from stochproc.processes import laws

    return laws
