"""The noncentral chi-square law, of any dimension from 0 up, and the law of its square root."""

import functools
import math

import numpy as np
from scipy import special, stats

from stochproc.processes.distributions.family import (
    POISSON_LIMIT,
    SCIPY_STATE,
    SCIPY_VALUE,
    Family,
    chi_square_summary,
    from_scipy,
    is_usual,
)
from stochproc.processes.distributions.frozen import (
    Law,
    Seed,
    Size,
    log_ratio,
    moment_from,
    quiet,
    scaled_exp,
)
from stochproc.processes.distributions.mixture import GammaMixture
from stochproc.processes.distributions.quadrature import Number, integrate
from stochproc.support.arrays import Floats

_NEWTON_STEPS, _SOLVED = 20, 1e-12  # After so many steps, bisection alone ends the search.


class ChiSquare(Law):
    """`scale` times a noncentral chi-square variable. `pdf` leaves out the atom of dimension 0.

    If `start` is not 0, that variable's mean is `rise` above its value at `start`.
    """

    power = 1
    """``(x / scale)`` to this power is the chi-square variable."""

    @quiet
    def __init__(
        self,
        df: float,
        nc: float,
        scale: float,
        *,
        log_nc: float | None = None,
        start: float = 0.0,
        rise: float = 0.0,
    ) -> None:
        family = CHIS if self.power == 2 else stats.ncx2 if df else CHI_SQUARES
        super().__init__(family, df, nc, scale=scale)
        log_nc = np.log(nc) if log_nc is None else log_nc
        self._mixture = GammaMixture(df / 2, nc / 2, log_nc - math.log(2))
        self._scale, self._centre = scale, max(df / 2 + nc / 2, 1.0)
        self._width = 1 / math.sqrt(self._centre)
        if not (start and abs(rise) < self._mixture.mean / 2 and self._centre > 1):
            start, rise = scale * (2 * self._centre) ** (1 / self.power), 0.0
            self._travel = 1 / self._width
        else:
            self._travel = (abs(rise) + df) * self._width
        # The logarithm of the chi-square variable at the anchor, over that at the centre.
        self._anchor, self._lag = start, math.log1p(-rise / 2 / self._centre)

    def _standard(self, x: Floats) -> Floats:
        return (self.power * log_ratio(x, self._anchor) + self._lag) / self._width

    def _state(self, v: Floats) -> Floats:
        return scaled_exp(self._anchor, (v * self._width - self._lag) / self.power)

    def _points(self, v: Floats) -> Floats:
        centre, move = self._centre, v * self._width
        gap = centre * np.expm1(move) + (centre - self._mixture.mean)
        return np.array([scaled_exp(centre, move), math.log(centre) + move, gap])

    def _log_standard_density(self, v: Floats) -> Floats:
        return self._mixture.log_density_of_log(self._points(v)) + math.log(self._width)

    def _log_density(self, x: Floats) -> Floats:
        logs = np.log(self._from_scipy("pdf", x)) + math.log(self.power / self._scale)
        if self.power == 2:
            logs += np.log(x) - math.log(self._scale)
        if (is_left := np.isnan(logs)).any():
            rest = x[is_left]
            found = self._mixture.log_density_of_log(self._points(self._standard(rest)))
            found += math.log(self.power) - np.log(rest)
            at_zero = self._mixture.log_density_at_zero(self.power) - math.log(self._scale)
            logs[is_left] = np.select([rest > 0, rest == 0], [found, at_zero], -np.inf)
        return logs

    def _tail(self, x: Floats, is_upper: bool) -> Floats:
        tails = self._from_scipy("sf" if is_upper else "cdf", x)
        if (is_left := np.isnan(tails)).any():
            tails[is_left] = np.exp(self._own_log_tail(x[is_left], is_upper))
        return tails

    def _log_tail(self, x: Floats, is_upper: bool) -> Floats:
        wanted, other = ("sf", "cdf") if is_upper else ("cdf", "sf")
        logs = np.log(self._from_scipy(wanted, x))
        is_large = logs > math.log(0.5)
        logs[is_large] = np.log1p(-self._from_scipy(other, x[is_large]))
        if (is_left := np.isnan(logs)).any():
            logs[is_left] = self._own_log_tail(x[is_left], is_upper)
        return logs

    def _own_log_tail(self, x: Floats, is_upper: bool) -> Floats:
        log_atom = -np.inf if self._mixture.shape else -self._mixture.count
        if is_upper:
            beside = np.log(-np.expm1(log_atom))
            tails = np.where(x < 0, 0.0, beside if beside > -np.inf else self._mixture.log_count)
        else:
            tails = np.where(x < 0, -np.inf, log_atom)
        tails[x > 0] = self._mixture.log_tail(self._points(self._standard(x[x > 0])), is_upper)
        return tails

    def _from_scipy(self, method: str, x: Floats) -> Floats:
        return from_scipy(method, (np.maximum(x, 0) / self._scale) ** self.power, *self.args)

    def _quantile(self, q: Floats, is_upper: bool) -> Floats:
        x = np.empty_like(q)
        for is_small, tail in ((True, q), (False, 1 - q)):
            if (chosen := (q <= 0.5) == is_small).any():
                x[chosen] = self._solve(tail[chosen], is_upper == is_small)
        return x

    def _solve(self, tail: Floats, is_upper: bool) -> Floats:
        """Newton's method in logarithms, kept inside a bracket that is halved when it strays."""
        (df, nc), sign, goal = self.args, -1 if is_upper else 1, np.log(tail)
        spread = math.sqrt(1 + nc / 2 / self._centre)
        x = self._state(sign * special.ndtri(tail) * spread)
        ends = self._own_log_tail(np.array([0.0, math.ulp(0)]), is_upper)
        x[sign * ends[1] >= sign * goal] = 0.0
        x[tail == 0] = np.inf if is_upper and ends[0] > -np.inf else 0.0
        is_open = (tail > 0) & (sign * ends[1] < sign * goal)
        if df and is_usual(df, nc):
            floor = self._mixture.log_tail(self._points(np.log([SCIPY_STATE]) / self._width), False)
            is_easy = is_open & (tail > SCIPY_VALUE)
            is_easy &= (1 - tail if is_upper else tail) > np.exp(floor)
            found = (stats.ncx2.isf if is_upper else stats.ncx2.ppf)(tail[is_easy], df, nc)
            x[is_easy] = self._scale * found ** (1 / self.power)
            is_open &= ~is_easy
        # Positive floats are in the order of their bits, so 63 halvings part any two.
        low, high = (np.full(x.shape, end).view(np.int64) for end in (0.0, np.inf))
        x[is_open] = np.clip(x[is_open], math.ulp(0), np.finfo(float).max)
        n_steps = 0
        while len(k := np.flatnonzero(is_open)):
            now, n_steps = x[k], n_steps + 1
            log_tail = self._log_tail(now, is_upper)
            miss = sign * (log_tail - goal[k])
            low[k] = np.where(miss < 0, now.view(np.int64), low[k])
            high[k] = np.where(miss < 0, high[k], now.view(np.int64))
            step = -miss * np.exp(log_tail - self._log_density(now) - np.log(now))
            bits = (now + now * np.expm1(step)).view(np.int64)
            is_inside = (low[k] < bits) & (bits < high[k])
            is_done = (np.abs(miss) < _SOLVED) | (high[k] - low[k] <= 1)
            is_done |= (bits == now.view(np.int64)) & (np.abs(miss) < 1)
            is_taken = is_inside & (is_done | (n_steps < _NEWTON_STEPS))
            other = np.where(is_done, now.view(np.int64), low[k] + (high[k] - low[k]) // 2)
            x[k], is_open[k] = np.where(is_taken, bits, other).view(float), ~is_done
        return x

    def _summary(self) -> tuple[Number, ...]:
        mean, spread, *shape = chi_square_summary(*np.array(self.args, dtype=float))
        return self._scale * mean, self._scale * spread, *shape

    def _moment(self, order: int) -> Number:
        (df, nc), unit = self.args, np.float64(self._scale) ** self.power

        def cumulant(k: int) -> Number:
            return unit * (df + k * nc) * np.prod(2 * unit * np.arange(1, k))

        return moment_from(cumulant, order)

    @quiet
    def entropy(self) -> Number:
        if not self._mixture.shape:
            raise ValueError("The law has an atom at 0, so it has no differential entropy.")

        def surprise(v: Floats) -> Floats:
            return (v * self._width - self._lag) / self.power - self._log_standard_density(v)

        stretch = math.log(self._anchor) + math.log(self._width / self.power)
        return integrate(surprise, self._log_standard_density) + stretch

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None) -> Number:
        df, nc = self.args
        source = self.random_state if random_state is None else random_state
        if not isinstance(source, np.random.Generator | np.random.RandomState):
            source = self.random_state if source is np.random else np.random.RandomState(source)
        if df <= 1 and nc > POISSON_LIMIT:
            draws = (source.standard_normal(size) + math.sqrt(nc + df - 1)) ** 2
        elif df == 0:
            draws = 2 * source.standard_gamma(source.poisson(nc / 2, size))
        else:
            draws = source.noncentral_chisquare(df, nc, size)
        return (np.sqrt(draws) if self.power == 2 else np.asarray(draws)) * self._scale


class Chi(ChiSquare):
    """`scale` times the square root of a noncentral chi-square variable."""

    power = 2

    def _summary(self) -> tuple[Number, ...]:
        return self._integrated_summary

    @functools.cached_property
    def _integrated_summary(self) -> tuple[Number, ...]:
        """Closed forms overflow in high dimensions, and cancel in the variance of a narrow law."""
        root = math.sqrt(self._mixture.mean)

        def about(origin: Number, order: int) -> Number:
            def f(v: Floats) -> Floats:
                y, _, gap = self._points(v)
                return (gap / (np.sqrt(y) + root) - origin) ** order

            return integrate(f, self._log_standard_density)

        offset = about(0.0, 1)
        second, third, fourth = (about(offset, order) for order in (2, 3, 4))
        unit = self._scale * math.sqrt(2)
        shape = third / second**1.5, fourth / second**2 - 3
        return self._moment(1), unit * np.sqrt(second), *shape

    def _moment(self, order: int) -> Number:
        if order % 2 == 0:
            return super()._moment(order // 2)
        return integrate(lambda v: self._state(v) ** order, self._log_standard_density)


class _ChiSquareFamily(Family):
    law = ChiSquare


class _ChiFamily(Family):
    law = Chi


CHI_SQUARES = _ChiSquareFamily(a=0.0, name="chi_square_with_atom", shapes="df, nc")
CHIS = _ChiFamily(a=0.0, name="noncentral_chi", shapes="df, nc")
