"""Call a user's functions safely."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochproc.processes.base import Process, name_of
from stochproc.support.arrays import Floats
from stochproc.support.checks import shown
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.polynomials import Mask

# The exceptions by which a formula says that it has no value at a state.
_REFUSALS = (ArithmeticError, ValueError)
# An array that makes a function raise is halved, down to this length.
_SHORTEST_ARRAY = 16


def is_usable(diffusion: Floats) -> Mask:
    """Whether a value of the diffusion is positive, and safely within the range of doubles."""
    return (diffusion > 1e-305) & (diffusion < 1e305)


class Sampled:
    """A user's method of one number, as a function of arrays that is NaN where it has no value.

    The method is never called outside `window`, or with NaN.
    """

    def __init__(
        self,
        owner: Any,
        method: str,
        probes: Floats,
        window: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """Find out, at the `probes`, whether the method can be handed whole arrays."""
        self.owner, self.method, self._window = owner, method, window
        self.owner_name = name_of(owner) if isinstance(owner, Process) else type(owner).__name__
        self.name = f"{self.owner_name}.{method}"
        self._check_signature()
        self.takes_arrays = False
        one_by_one = self(probes)
        if not np.array_equal(self(probes), one_by_one, equal_nan=True):
            raise Defect(
                "repeatable",
                f"{self.name} gives other values when it is called again. Make it a function of "
                "the state alone, with no random draws: the scheme supplies the noise.",
            )
        has_value = ~np.isnan(one_by_one)
        if len(probes) and not has_value.any():
            # A slip such as a misspelt name is best shown by its own traceback.
            with contextlib.suppress(*_REFUSALS), np.errstate(all="ignore"):
                self._real(self._function(float(probes[0])))
        # Code for single numbers fails on arrays in many ways.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            # Comparing catches a function that reduces an array to a number, as np.max does.
            at_once = self._at_once(probes[has_value])
            self.takes_arrays = len(at_once) > 1 and np.allclose(
                at_once, one_by_one[has_value], 1e-9, 0
            )

    def __call__(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        is_inside = self.is_inside(x)
        if x.size and is_inside.all():
            return self._values(x.ravel()).reshape(x.shape)
        values = np.full(x.shape, np.nan)
        if is_inside.any():
            values[is_inside] = self._values(x[is_inside])
        return values

    def is_inside(self, x: Floats) -> Mask:
        """Whether each state is within the window."""
        return (self._window[0] <= x) & (x <= self._window[1])

    def leaves_doubles_at(self, x: float, *, underflow: bool) -> bool:
        """Whether some step of the method overflows at `x`, or underflows if that counts."""
        if not self.is_inside(np.array(x)):
            return False
        try:
            with np.errstate(all="ignore", over="raise", under="raise" if underflow else "ignore"):
                self._function(np.array([x]) if self.takes_arrays else np.float64(x))
        except (FloatingPointError, OverflowError):
            return True
        except Exception:
            return False
        return False

    def describe(self, x: float) -> str:
        """Say what the method does at `x`, for an error message."""
        try:
            with np.errstate(all="ignore"):
                outcome = f"is {shown(np.ravel(self._function(self._argument(x)))[0])}"
        except Exception as error:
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
        except Exception:
            if len(x) <= _SHORTEST_ARRAY:
                return self._one_by_one(list(x[:, None].copy()))
        return np.concatenate([self._values(half) for half in np.array_split(x, 2)])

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
                    values.append(value if isinstance(value, float) else self._real(value).item())
                except Exception:  # It is reported if a path comes to that state.
                    values.append(math.nan)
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
                f"{self.name} takes {signature}, but is called here with the state alone. Write "
                f"def {self.method}(self, x).",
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
            f"{name_of(process)}.domain is {shown(domain)}; give a pair of numbers, the "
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
            f"{name_of(process)}.boundaries is {shown(boundaries)}; give a pair, for the "
            'lower and the upper end, each "reflecting", "absorbing" or None.',
        )
    return tuple(boundaries)


def _is_pair(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.shape == (2,)
    return isinstance(value, tuple | list) and len(value) == 2
