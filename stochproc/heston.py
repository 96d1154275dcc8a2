"""Heston's model, from a CIR variance and its integral."""

import math
from concurrent.futures import Executor
from typing import Any, final

import attrs
import numpy as np

from stochproc.calls import measure
from stochproc.compiled.streams import SECOND_FACTOR, Words, draw_uniforms, open_streams, stream_key
from stochproc.functionals.integral import Integral
from stochproc.functionals.points import ValuesAt, checked_times, horizon_of
from stochproc.processes.builtin import CIR
from stochproc.results.enclosure import Enclosure
from stochproc.results.operands import numpy_broadcasting
from stochproc.running.arguments import MAX_STEPS
from stochproc.running.keywords import public_call
from stochproc.support.arrays import Floats
from stochproc.support.checks import real, real_field, reals, shown

# Prices are worked out this many at a time, so that the work needs little memory of its own.
_PRICES_AT_ONCE = 2**15
# The tolerance is at most this share of the variance's spread. A wider step would feel the mean
# reversion, and the price magnifies the bias that this leaves in the integral.
_COARSEST = 1 / 12


@final
@attrs.frozen
class Heston:
    r"""Heston's model: :math:`dS = \mu S\,dt + \sqrt{V} S\,dB`, where V is a `CIR` process.

    Given the variance at some dates and its integral between them, the log price is normal. So the
    variance is exact, and the price has a sure bracket. It has two dimensions, so it is no
    `Process`.

    Parameters
    ----------
    mu : float
        The drift of the price.
    kappa, theta, sigma : float
        The variance follows :math:`dV = \kappa(\theta - V)\,dt + \sigma\sqrt{V}\,dW`.
    rho : float
        The correlation of B and W, from -1 to 1.

    Examples
    --------
    >>> sp.Heston(mu=0.0, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9).variance
    CIR(kappa=0.5, theta=0.04, sigma=1.0)
    """

    mu: float = real_field("mu")
    kappa: float = real_field("kappa")
    theta: float = real_field("theta")
    sigma: float = real_field("sigma", above=0)
    rho: float = real_field("rho", at_least=-1, at_most=1)

    def __attrs_post_init__(self) -> None:
        _ = self.variance  # It checks its parameters together.

    @property
    def variance(self) -> CIR:
        """The process of the variance."""
        return CIR(kappa=self.kappa, theta=self.theta, sigma=self.sigma)

    @public_call
    def sample(
        self,
        *,
        s0: Any,
        v0: Any,
        times: Any,
        tol: float | None = None,
        rtol: float = 0.0,
        lower: None = None,
        upper: None = None,
        stops: Any = None,
        t0: float = 0.0,
        n_paths: int | None = None,
        rng: Any = None,
        first_path: int = 0,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        max_steps: float = MAX_STEPS,
        max_bytes: float | None = None,
    ) -> tuple[Enclosure, Floats]:
        """Draw the price and the variance at some dates.

        Parameters
        ----------
        s0, v0 : float or array_like
            The first price and the first variance: each a number, or one for each path.
        tol, rtol : float
            The tolerance of the variance path, as for `simulate`. One of them is needed. One that
            is coarse beside the spread of the variance is tightened, so that a million paths show
            no bias in the price's ``value``.
        lower, upper : None
            A level is refused, since the price is known only at the dates.
        {parameters}

        Returns
        -------
        price : Enclosure
            Of shape ``(n_paths, len(times))``, or ``(n_paths,)`` if `times` is one number.
        variance : ndarray
            Exact, and of the same shape.

        Examples
        --------
        >>> heston = sp.Heston(mu=0.0, kappa=0.5, theta=0.04, sigma=1.0, rho=-0.9)
        >>> price, variance = heston.sample(s0=100, v0=0.04, times=[5, 10], tol=0.02, n_paths=50)
        >>> np.maximum(price[:, 1] - 100, 0).shape
        (50,)
        """
        options = dict(locals())
        for name in "self", "s0", "v0", "times":
            del options[name]
        _check_options(options)
        if self.kappa > 0:
            options |= self._tightened(tol, rtol)
        s0, v0, t0 = *_checked_starts(s0, v0, n_paths), real("t0", t0)
        dates, columns = np.unique(checked_times(times), return_inverse=True)
        options["stops"] = dates if stops is None else np.append(reals("stops", stops), dates)
        functionals, t_end = [ValuesAt(dates), Integral(times=dates)], horizon_of(dates, t0)
        variance, area = measure(self.variance, functionals, x0=v0, t_end=t_end, **options)
        s0, v0 = (np.broadcast_to(start, len(area))[:, None] for start in (s0, v0))
        key, prices = stream_key(area.seed, SECOND_FACTOR), np.empty((3, len(area), len(columns)))
        n_rows = max(_PRICES_AT_ONCE // len(dates), 1)
        for first in range(0, len(area), n_rows):
            rows = slice(first, first + n_rows)
            rise = variance.value[rows] - v0[rows]
            normals = _normals(key, int(first_path) + first, rise.shape)
            with numpy_broadcasting(), np.errstate(under="ignore", over="ignore"):
                price = np.exp(self._log_return(dates - t0, rise, area[rows], normals)) * s0[rows]
            prices[:, rows] = [part[:, columns] for part in (price.value, price.lower, price.upper)]
        if not np.isfinite(prices[0]).all():
            raise OverflowError(f"A price of {self} overflowed; pass earlier times.")
        shape = (len(area), *np.shape(times))
        value, low, high = prices.reshape(3, *shape)
        price = Enclosure(value=value, lower=low, upper=high, seed=area.seed)
        return price, variance.value[:, columns].reshape(shape)

    def _tightened(self, tol: float | None, rtol: float) -> dict[str, float]:
        """Return tolerances that are fine enough for the price. Mean reversion sets the scale."""
        scale = self.sigma**2 / (2 * self.kappa)
        size = scale + self.theta  # The long-run mean of V**2 over that of V.
        widest = _COARSEST * math.sqrt(scale * size)
        return {
            "tol": min(real("tol", tol or 0.0, at_least=0), widest),
            "rtol": min(real("rtol", rtol, at_least=0), widest / size),
        }

    def _log_return(self, elapsed: Floats, rise: Floats, area: Enclosure, normals: Floats) -> Any:
        """Bound the log return to each date, from the variance's rise and its integral."""
        # The variance's own equation gives the part of the noise that it shares with the price.
        lever = self.rho / self.sigma
        known = self.mu * elapsed + lever * (rise - self.kappa * self.theta * elapsed)
        # Each bound is a sum over steps, so its differences bound the integral between dates.
        value, low, high = np.diff([area.value, area.lower, area.upper], prepend=0)
        low, high = np.maximum(np.minimum(low, high), 0), np.maximum(high, 0)
        between = Enclosure(value=np.clip(value, low, high), lower=low, upper=high)
        own = np.cumsum(np.sqrt((1 - self.rho**2) * between) * normals, axis=1)  # type: ignore[call-overload]
        return (lever * self.kappa - 0.5) * area + own + known


def _normals(key: Words, first_path: int, shape: tuple[int, ...]) -> Floats:
    from scipy import special  # Slow to import, and few runs need it.

    streams = open_streams(key, first_path + np.arange(shape[0]))
    return np.asarray(special.ndtri(draw_uniforms(streams, np.arange(shape[0]), shape[1])))


def _check_options(options: dict[str, Any]) -> None:
    for name in "lower", "upper":
        if options[name] is not None:
            raise ValueError(
                f"{name} is {shown(options[name])}, but Heston knows its price only at the dates, "
                "so no path can stop at a level. Leave it out, and compare the prices with it."
            )
    if not (options["tol"] or options["rtol"]):
        raise ValueError(
            f"tol is {options['tol']}, but the price needs the integral of the variance; pass a "
            "positive tol for the variance path, such as 0.01."
        )


def _checked_starts(s0: Any, v0: Any, n_paths: Any) -> tuple[Floats, Floats]:
    """Return the two starts. If either has an entry for each path, so has the variance."""
    s0, v0 = reals("s0", s0), reals("v0", v0)
    for name, start in ("s0", s0), ("v0", v0):
        n_paths = start.size if start.ndim and n_paths is None else n_paths
        if start.ndim and (start.shape != (n_paths,) or not start.size):
            raise ValueError(
                f"{name} has shape {start.shape}, for {n_paths} paths; pass a number, or one for "
                "each path."
            )
    if s0.min() <= 0:
        raise ValueError(f"s0 {'holds' if s0.ndim else 'is'} {s0.min()}; pass a positive price.")
    if v0.min() < 0:
        raise ValueError(f"v0 {'holds' if v0.ndim else 'is'} {v0.min()}; pass at least 0.")
    return s0, np.broadcast_arrays(s0, v0)[1].copy()
