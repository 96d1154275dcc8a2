"""Heston's model, from a CIR variance and its integral."""

from concurrent.futures import Executor
from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from stochproc.calls import measure
from stochproc.compiled.streams import (
    SECOND_FACTOR,
    Random,
    Words,
    draw_uniforms,
    open_streams,
    stream_key,
)
from stochproc.functionals.integral import Integral
from stochproc.functionals.points import ValuesAt, checked_times, horizon_of
from stochproc.processes.builtin import CIR
from stochproc.processes.per_path import column_field, columns, common_length, number_or_column
from stochproc.results.enclosure import Enclosure
from stochproc.results.operands import numpy_broadcasting
from stochproc.running.arguments import MAX_STEPS
from stochproc.running.keywords import public_call
from stochproc.steppers.inputs import Numbers
from stochproc.support.arrays import Floats
from stochproc.support.checks import real, reals, shown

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
    `Process`. Each parameter may have a value for each path.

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

    mu: Numbers = column_field("mu")
    kappa: Numbers = column_field("kappa")
    theta: Numbers = column_field("theta")
    sigma: Numbers = column_field("sigma", above=0)
    rho: Numbers = column_field("rho", at_least=-1, at_most=1)

    def __attrs_post_init__(self) -> None:
        common_length(columns("process", self))
        _ = self.variance  # It checks its parameters together.

    @property
    def variance(self) -> CIR:
        """The process of the variance."""
        return CIR(kappa=self.kappa, theta=self.theta, sigma=self.sigma)

    @public_call
    def sample(
        self,
        *,
        s0: ArrayLike,
        v0: ArrayLike,
        times: ArrayLike,
        tol: float | None = None,
        rtol: float = 0.0,
        lower: None = None,
        upper: None = None,
        stops: ArrayLike | None = None,
        t0: ArrayLike = 0.0,
        n_paths: int | None = None,
        rng: Random = None,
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
        options |= self._tightened(tol, rtol)
        s0, v0 = _checked_starts(s0, v0, n_paths, columns("process", self))
        t0 = number_or_column("t0", t0)
        dates, order = np.unique(checked_times(times), return_inverse=True)
        options["stops"] = dates if stops is None else np.append(reals("stops", stops), dates)
        functionals, t_end = [ValuesAt(dates), Integral(times=dates)], horizon_of(dates, t0)
        variance, area = measure(self.variance, functionals, x0=v0, t_end=t_end, **options)
        s0, v0, t0 = (np.broadcast_to(start, len(area))[:, None] for start in (s0, v0, t0))
        key, prices = stream_key(area.seed, SECOND_FACTOR), np.empty((3, len(area), len(order)))
        n_rows = max(_PRICES_AT_ONCE // len(dates), 1)
        for first in range(0, len(area), n_rows):
            rows = slice(first, first + n_rows)
            rise = variance.value[rows] - v0[rows]
            normals = _normals(key, int(first_path) + first, rise.shape)
            with numpy_broadcasting(), np.errstate(under="ignore", over="ignore"):
                price = (
                    np.exp(self._log_return(rows, dates - t0[rows], rise, area[rows], normals))
                    * s0[rows]
                )
            prices[:, rows] = [part[:, order] for part in (price.value, price.lower, price.upper)]
        if not np.isfinite(prices[0]).all():
            raise OverflowError(f"A price of {self} overflowed; pass earlier times.")
        shape = (len(area), *np.shape(times))
        value, low, high = prices.reshape(3, *shape)
        price = Enclosure(value=value, lower=low, upper=high, seed=area.seed)
        return price, variance.value[:, order].reshape(shape)

    def _tightened(self, tol: float | None, rtol: float) -> dict[str, float]:
        """Return tolerances that are fine enough for the price. Mean reversion sets the scale."""
        kappa, theta, sigma = np.broadcast_arrays(self.kappa, self.theta, self.sigma)
        scale = sigma[kappa > 0] ** 2 / (2 * kappa[kappa > 0])
        size = scale + theta[kappa > 0]  # The long-run mean of V**2 over that of V.
        widest = _COARSEST * np.sqrt(scale * size)
        return {
            "tol": float(widest.min(initial=real("tol", tol or 0.0, at_least=0))),
            "rtol": float((widest / size).min(initial=real("rtol", rtol, at_least=0))),
        }

    def _log_return(
        self, rows: slice, elapsed: Floats, rise: Floats, area: Enclosure, normals: Floats
    ) -> Any:
        """Bound the log return to each date, from the variance's rise and its integral."""
        # The variance's own equation gives the part of the noise that it shares with the price.
        given = self.mu, self.kappa, self.theta, self.sigma, self.rho
        mu, kappa, theta, sigma, rho = (
            x[rows, None] if isinstance(x, np.ndarray) else x for x in given
        )
        lever = rho / sigma
        known = mu * elapsed + lever * (rise - kappa * theta * elapsed)
        # Each bound is a sum over steps, so its differences bound the integral between dates.
        value, low, high = np.diff([area.value, area.lower, area.upper], prepend=0)
        low, high = np.maximum(np.minimum(low, high), 0), np.maximum(high, 0)
        between = Enclosure(value=np.clip(value, low, high), lower=low, upper=high)
        own = np.cumsum(np.sqrt((1 - rho**2) * between) * normals, axis=1)  # type: ignore[call-overload]
        return (lever * kappa - 0.5) * area + own + known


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


def _checked_starts(
    s0: ArrayLike, v0: ArrayLike, n_paths: int | None, parameters: dict[str, Floats]
) -> tuple[Floats, Floats]:
    """Return the two starts. If anything has an entry for each path, so has the variance's."""
    starts = {"s0": reals("s0", s0), "v0": reals("v0", v0)}
    for name, start in starts.items():
        n_paths = start.size if start.ndim and n_paths is None else n_paths
        if start.ndim and (start.shape != (n_paths,) or not start.size):
            raise ValueError(
                f"{name} has shape {start.shape}, for {n_paths} paths; pass a number, or one for "
                "each path."
            )
    n_rows = common_length(parameters | {name: x for name, x in starts.items() if x.ndim})
    for name, is_bad, fix in (
        ("s0", starts["s0"] <= 0, "a positive price"),
        ("v0", starts["v0"] < 0, "at least 0"),
    ):
        if is_bad.any():
            verb, row = (
                ("holds", f" This is in row {is_bad.argmax()}.") if is_bad.ndim else ("is", "")
            )
            raise ValueError(
                f"{name} {verb} {starts[name].flat[is_bad.argmax()]}; pass {fix}.{row}"
            )
    return starts["s0"], starts["v0"] if n_rows is None else np.full(n_rows, starts["v0"])
