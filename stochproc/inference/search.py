"""The search for a maximum of a likelihood, and the curvature there."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochproc.running.progress import new_counter
from stochproc.support.arrays import Floats, Mask

_MOST_ROUNDS, _ITERATIONS_A_ROUND = 30, 25
CONVERGED = 3e-3
"""The distance to the maximum, in standard errors, at which the search ends."""
_GAIN = 1e-3  # A log-likelihood that is higher by less is no better.
# These three are in a parameter's scale: its standard error if the others were known.
_GRADIENT_STEP, _HESSIAN_STEP, _ON_BOUND = 1e-4, 0.03, 1e-3
_FLAT, _WEAK = 1e-8, 1e-3
"""Curvatures in those scales. One between the two is believed only if a longer step confirms it."""


class Summit(NamedTuple):
    """What the derivatives at a point say about the maximum."""

    covariance: Floats
    distance: float
    is_on_bound: Mask
    is_flat: Mask
    ridges: Floats
    """A column for each flat direction."""


class Search:
    """Minimises the negative log-likelihood, and remembers the best point."""

    def __init__(
        self, f: Callable[..., ArrayLike], names: list[str], x: Floats, low: Floats, high: Floats
    ) -> None:
        self._f, self._names, self._low, self._high = f, names, low, high
        self.best, self.least = x, math.inf
        self._scales = np.ones(len(x))
        self._bar = new_counter("fit: {n:,} evaluations [{elapsed}{postfix}]")

    def close(self) -> None:
        self._bar.close()

    def run(self) -> Summit:
        """Climb. If that ends on a bound or a plateau, try again for the parameters at fault."""
        start = self.best
        summit = self._climb(start)
        if summit.distance < CONVERGED and not (summit.is_flat | summit.is_on_bound).any():
            return summit
        best, least = self.best, self.least
        again = np.where(summit.is_flat | summit.is_on_bound, start, best)
        if np.any(again != best) and math.isfinite(self._cost(again)):
            other = self._climb(again)
            if self.least < least - _GAIN:
                return other
        self.best, self.least = best, least
        return summit

    def _climb(self, start: Floats) -> Summit:
        """Search in rounds, each in the scales of the point that the last one reached."""
        self.least, self._scales = math.inf, np.where(start == 0, 1e-3, np.abs(start) / 100)
        self._cost(start)
        method, is_stalled = "L-BFGS-B", False
        self._rescale()
        for _ in range(_MOST_ROUNDS):
            before = self.least
            self._descend(method)
            self._rescale()
            if before - self.least > 1e4 and method == "L-BFGS-B":
                continue
            summit = self._inspect()
            if self._leaves_ridge(summit):
                self._rescale()
                continue
            was_stalled, is_stalled = is_stalled, before - self.least < CONVERGED**2
            if summit.distance < CONVERGED or (was_stalled and is_stalled):
                return summit
            # Gradients fail at the edge of what the model accepts, where a simplex goes on.
            method = "Nelder-Mead" if is_stalled or math.isinf(summit.distance) else "L-BFGS-B"
        return self._inspect()

    def _leaves_ridge(self, summit: Summit) -> bool:
        """Look far along each flat direction. Most are straight in the logs, as a product is."""
        x, least = self.best, self.least
        for direction in summit.ridges.T:
            powers = np.divide(direction, x, out=np.zeros_like(x), where=x != 0)
            for way in (1, -1) if powers.any() else ():
                for distance in way * np.arange(1, 17) / np.abs(powers).max():
                    if self._cost(x * np.exp(distance * powers)) > least + 1:
                        break
        if self.least < least - _GAIN:
            return True
        self.best, self.least = x, least
        return False

    def _cost(self, x: Floats) -> float:
        if not np.all((self._low <= x) & (x <= self._high)):
            return math.inf
        try:
            with np.errstate(all="ignore"):
                cost = -float(np.sum(np.asarray(self._f(**self._named(x)), dtype=float)))
        except (ValueError, ArithmeticError):
            cost = math.inf
        cost = cost if math.isfinite(cost) else math.inf
        if cost < self.least:
            self.best, self.least = x, cost
            self._bar.set_postfix_str(f"log-likelihood {-cost:.3f}", refresh=False)
        self._bar.update()
        return cost

    def _named(self, x: Floats) -> dict[str, float]:
        return dict(zip(self._names, x.tolist(), strict=True))

    def _rescale(self) -> None:
        """Find for each parameter the step over which the cost bends by about 1."""
        x, cost = self.best, self.least
        goal = max(0.01, 1e-10 * abs(cost))
        for i, axis in enumerate(np.eye(len(x))):
            step, ceiling = self._scales[i] * math.sqrt(goal), math.inf
            for _ in range(16):
                a, b, c = self._cost(x - step * axis), cost, self._cost(x + step * axis)
                # Beside a bound, or what the model refuses, all three points lie on one side.
                if math.isinf(a) != math.isinf(c):
                    way = 1 if math.isinf(a) else -1
                    a, b, c = cost, min(a, c), self._cost(x + 2 * way * step * axis)
                if math.isinf(max(a, b, c)):
                    step, ceiling = step / 8, step / 4
                    continue
                bend = abs(a - 2 * b + c)
                factor = math.sqrt(goal / max(bend, goal / 1e4))
                if 1 / 4 < factor < 4 or (factor > 1 and step >= ceiling):
                    self._scales[i] = step * (factor if factor < 4 else 1) / math.sqrt(goal)
                    break
                step = min(step * max(factor, 0.01), ceiling)

    def _descend(self, method: str) -> None:
        from scipy import optimize  # It takes longer to import than the whole package.

        origin, first, scales = self.best, self.least, self._scales
        low, high = (self._low - origin) / scales, (self._high - origin) / scales

        def cost(v: Floats) -> float:
            rise = self._cost(np.clip(origin + scales * v, self._low, self._high)) - first
            # A line search backs away from a finite value, and gives up at an infinite one.
            return min(rise, 1 + first - self.least) if math.isinf(rise) else rise

        options: dict[str, object]
        if method == "L-BFGS-B":
            options = {"eps": _GRADIENT_STEP, "maxiter": _ITERATIONS_A_ROUND, "gtol": 1e-3}
            options |= {"ftol": 1e-12, "maxfun": 3 * _ITERATIONS_A_ROUND * (len(low) + 1)}
        else:
            sides = np.where(high > -low, np.minimum(high, 1), np.maximum(low, -1))
            simplex = np.vstack([0 * sides, np.diag(sides)])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6}
            options |= {"maxfev": 100 * len(low)}
        box = optimize.Bounds(low, high)
        optimize.minimize(cost, np.zeros(len(low)), method=method, bounds=box, options=options)

    def _inspect(self) -> Summit:
        """Measure the curvature at the best point, and try Newton's step from it."""
        x, cost = self.best, self.least
        room = np.minimum(x - self._low, self._high - x) / self._scales
        is_free = room > _ON_BOUND
        axes = np.diag(self._scales)[:, is_free]
        steps = np.minimum(_HESSIAN_STEP, room[is_free] / 2.5)
        gradient, hessian = _derivatives(lambda v: self._cost(x + axes @ v) - cost, steps)
        covariance, is_flat = np.full((len(x), len(x)), np.nan), np.zeros(len(x), dtype=bool)
        if not np.isfinite(hessian).all():
            return Summit(covariance, math.inf, ~is_free, is_flat, axes[:, :0])
        curvatures, directions = np.linalg.eigh(hessian)
        is_firm = curvatures > _FLAT
        for k in np.flatnonzero(is_firm & (curvatures < _WEAK)):
            move = axes @ directions[:, k] * 0.03 / math.sqrt(curvatures[k])
            bend = self._cost(x + move) + self._cost(x - move) - 2 * cost
            is_firm[k] = 0.3 < bend / 0.03**2 < 3
        firm = directions[:, is_firm]
        inverse = firm / curvatures[is_firm] @ firm.T
        self._cost(x - axes @ inverse @ gradient)
        slope = np.abs(gradient @ directions[:, ~is_firm]).sum()
        is_saddle = curvatures.min(initial=0) < -_WEAK
        distance = math.inf if is_saddle else math.sqrt(gradient @ inverse @ gradient) + slope
        if not is_saddle:
            covariance[np.ix_(is_free, is_free)] = (axes @ inverse @ axes.T)[is_free][:, is_free]
            is_flat[is_free] = np.abs(directions[:, ~is_firm]).sum(axis=1) > 0.02
            covariance[is_flat] = covariance[:, is_flat] = np.nan
            covariance[is_flat, is_flat] = np.inf
        return Summit(covariance, distance, ~is_free, is_flat, axes @ directions[:, ~is_firm])


def _derivatives(f: Callable[[Floats], float], steps: Floats) -> tuple[Floats, Floats]:
    """Return the gradient and the Hessian at 0, by central differences."""
    from scipy.optimize import approx_fprime

    if not len(steps):
        return np.empty(0), np.empty((0, 0))
    on_lattice = functools.cache(lambda *k: f(np.array(k) * steps))

    def central(g: Callable[[Floats], ArrayLike], at: Floats) -> Floats:
        return (approx_fprime(at, g, 1.0) + approx_fprime(at, g, -1.0)) / 2

    def gradient(at: Floats) -> Floats:
        return central(lambda k: on_lattice(*k), at)

    origin = np.zeros(len(steps))
    with np.errstate(invalid="ignore"):
        return gradient(origin) / steps, central(gradient, origin) / np.outer(steps, steps)
