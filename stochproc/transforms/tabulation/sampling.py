"""Call a user's functions safely, and choose the states at which no feature may hide."""

import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochproc._checks import Floats, shown
from stochproc.processes.base import Process
from stochproc.transforms.tabulation.errors import Defect

ORDINARY_OCTAVES = 26
"""States within this many octaves of 1 are surveyed before a run; others when a path nears them."""

# (first octave, last octave + 1, points in each), as `witnesses` states it.
_DENSITIES = (
    (-100, -ORDINARY_OCTAVES, 4),
    (-ORDINARY_OCTAVES, -4, 128),
    (-4, 6, 1024),
    (6, ORDINARY_OCTAVES, 128),
    (ORDINARY_OCTAVES, 100, 4),
)
_REFUSALS = (ArithmeticError, ValueError)


def witnesses(domain: tuple[float, float]) -> Floats:
    """Return, sorted, the fixed states at which every fit must agree with the user's functions.

    They are graded by their distance from 0, and from each finite end. Each octave of distance,
    from ``2**k`` to ``2**(k + 1)``, holds evenly spaced points:

    - 1,024 from 1/16 to 64, so that up to 16 they are less than 0.008 apart;
    - 128 elsewhere from ``2**-26`` (1.5e-8) to ``2**26`` (6.7e7);
    - 4 elsewhere from ``2**-100`` to ``2**100``.

    Besides these, each polynomial is fitted and tested at points of its own: 19 for a plain cell,
    which is never wider than an octave of distance from the nearer end (on the real line, from 0).
    """
    distances = np.concatenate(
        [
            np.outer(2.0 ** np.arange(first, last), 1 + np.arange(count) / count).ravel()
            for first, last, count in _DENSITIES
        ]
    )
    lower, upper = domain
    centres = {centre for centre in (lower, 0.0, upper) if math.isfinite(centre)}
    x = np.concatenate([centre + way * distances for centre in centres for way in (-1, 1)])
    return np.unique(x[(lower < x) & (x < upper)])


def points_within(points: Floats, left: Floats, right: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the sorted `points` that lie in each interval, and the index of that interval."""
    first = np.searchsorted(points, left)
    counts = np.searchsorted(points, right) - first
    owner = np.repeat(np.arange(len(left)), counts)
    return points[np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]], owner


class Sampled:
    """A user's method of one number, as a function of arrays that is NaN where it has no value."""

    def __init__(self, owner: object, method: str, probes: Floats) -> None:
        """Find out, at the `probes`, whether the method can be handed whole arrays."""
        self.owner, self.method = owner, method
        self.name = f"{type(owner).__name__}.{method}"
        self._check_signature()
        self.takes_arrays = False
        one_by_one = self(probes)
        if not np.array_equal(self(probes), one_by_one, equal_nan=True):
            raise Defect(
                "repeatable",
                f"{self.name} gives other values when it is called again. Make it a function of "
                "the state alone, with no random draws: the scheme supplies the noise.",
            )
        self.takes_arrays = True
        try:
            # Comparing catches a function that reduces an array to a number, as np.max does.
            self.takes_arrays = np.allclose(self._at_once(probes), one_by_one, 1e-9, 0, True)
        except Exception:
            # Code for single numbers fails on arrays in many ways. A true fault was raised above.
            self.takes_arrays = False

    def __call__(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        return self._values(x.ravel()).reshape(x.shape)

    def leaves_doubles_at(self, x: float, *, underflow: bool) -> bool:
        """Whether some step of the method overflows at `x`, or underflows if that counts."""
        try:
            with np.errstate(all="ignore", over="raise", under="raise" if underflow else "ignore"):
                self._function(np.array([x]) if self.takes_arrays else np.float64(x))
        except (FloatingPointError, OverflowError):
            return True
        except _REFUSALS:
            pass
        return False

    def describe(self, x: float) -> str:
        """Say what the method does at `x`, for an error message."""
        try:
            with np.errstate(all="ignore"):
                outcome = f"is {shown(np.ravel(self._function(self._argument(x)))[0])}"
        except _REFUSALS as error:
            outcome = f"raises {error!r}"
        return f"{self.name}({x:.12g}) {outcome}"

    @property
    def _function(self) -> Callable[[Any], Any]:
        return getattr(self.owner, self.method)

    def _argument(self, x: float) -> Floats | float:
        return np.array([x]) if self.takes_arrays else float(x)

    def _values(self, x: Floats) -> Floats:
        if not self.takes_arrays:
            return self._one_by_one(x.tolist())
        try:
            return self._at_once(x)
        except _REFUSALS:
            return self._one_by_one(list(x[:, None].copy()))

    def _at_once(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            # The copy is for a function that works in place.
            return np.broadcast_to(self._real(self._function(x.copy())), x.shape).copy()

    def _one_by_one(self, arguments: list[Any]) -> Floats:
        function, values = self._function, []
        with np.errstate(all="ignore"):
            for argument in arguments:
                try:
                    value = function(argument)
                except _REFUSALS:
                    value = math.nan
                values.append(value if isinstance(value, float) else self._real(value).item())
        return np.array(values, dtype=np.float64)

    def _real(self, result: Any) -> Floats:
        values = np.asarray(result)
        if values.dtype.kind == "c":  # Python's root of a negative number
            return np.where(values.imag == 0, values.real, np.nan)
        if values.dtype.kind not in "biuf" and not isinstance(result, numbers.Real):
            raise TypeError(f"{self.name} returns {shown(result)}; make it return a number.")
        return values.astype(np.float64, copy=False)

    def _check_signature(self) -> None:
        if not callable(self._function):
            raise Defect(
                "signature",
                f"{self.name} is {shown(self._function)}, which cannot be called. Write it as a "
                f"method, def {self.method}(self, x), which may return a constant.",
            )
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # a compiled function, which does not tell
            return
        try:
            signature.bind(0.0)
        except TypeError:
            raise Defect(
                "signature",
                f"{self.name} takes {signature}, but is called with the state alone: coefficients "
                f"cannot depend on time. Write def {self.method}(self, x).",
            ) from None


def checked_domain(process: Process) -> tuple[float, float]:
    """Return the process's domain as two floats, if it is a proper interval."""
    domain: Any = process.domain
    if not (
        _is_pair(domain)
        and all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in domain)
        and domain[0] < domain[1]
    ):
        raise Defect(
            "domain",
            f"{type(process).__name__}.domain is {shown(domain)}; give a pair of numbers, the "
            "lower end first, such as (0.0, math.inf).",
        )
    return float(domain[0]), float(domain[1])


def checked_boundaries(process: Process) -> tuple[str | None, ...]:
    """Return the process's boundaries as a tuple, if each is a known choice."""
    boundaries = process.boundaries
    if not (
        _is_pair(boundaries) and all(b in (None, "reflecting", "absorbing") for b in boundaries)
    ):
        raise Defect(
            "boundaries",
            f"{type(process).__name__}.boundaries is {shown(boundaries)}; give a pair, for the "
            'lower and the upper end, each "reflecting", "absorbing" or None.',
        )
    return tuple(boundaries)


def _is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape == (2,)
    return isinstance(value, tuple | list) and len(value) == 2
