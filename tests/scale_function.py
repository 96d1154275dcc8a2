"""Exit probabilities, mean exit times and stationary laws, by quadrature in the state itself.

The formulas are those of Feller's scale function and speed measure. They use no transform.
"""

import numpy as np
from scipy import integrate, special


class Interval:
    """A process between two states, on a grid that crowds toward both, where it may be singular."""

    def __init__(self, process, lower, upper, n_points=2**16 + 1):
        self._u = np.linspace(-28, 28, n_points)
        self.x = lower + (upper - lower) * special.expit(self._u)
        self._stretch = (upper - lower) * special.expit(self._u) * special.expit(-self._u)
        variance = _values(process.diffusion, self.x) ** 2
        potential = self._integral(2 * _values(process.drift, self.x) / variance)
        self._log_scale, self._log_speed = -potential, potential + np.log(2 / variance)

    def upper_exit_probability(self, x0):
        return np.interp(x0, self.x, self._share(self._log_scale))

    def mean_exit_time(self, x0):
        scale = self._integral(np.exp(self._log_scale))
        below, above = scale - scale[0], scale[-1] - scale
        green = np.minimum(below, np.interp(x0, self.x, below)) / below[-1]
        green *= np.minimum(above, np.interp(x0, self.x, above))
        return np.ptp(self._integral(green * np.exp(self._log_speed)))

    def ppf(self, p):
        """The quantiles of the stationary law, if it has next to no mass outside the interval."""
        return np.interp(p, self._share(self._log_speed), self.x)

    def _share(self, log_density):
        total = self._integral(np.exp(log_density - log_density.max()))
        return (total - total[0]) / np.ptp(total)

    def _integral(self, values):
        """Integrate outward from the middle, so that a singular end costs the rest no digits."""
        values, middle, step = values * self._stretch, len(values) // 2, self._u[1] - self._u[0]
        down, up = (
            integrate.cumulative_trapezoid(half, dx=step, initial=0)
            for half in (values[middle::-1], values[middle:])
        )
        return np.concatenate([-down[:0:-1], up])


def _values(function, x):
    try:
        return function(x) + np.zeros_like(x)
    except (TypeError, ValueError):
        return np.array([function(point) for point in x.tolist()])
