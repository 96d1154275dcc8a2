"""Sample a coefficient, and say what is wrong with it where no polynomial fits."""

import contextlib
import inspect
import math

import numpy as np
from numpy.typing import ArrayLike

from stochproc.approximation.breaks import GAP, NOISIEST, is_cusp, roughest, roundest, singularity
from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import recorded_steps
from stochproc.approximation.polynomials import EPSILON
from stochproc.approximation.pulses import steps_inside
from stochproc.approximation.refinement import MOST_FEATURES, Spans, Verdict
from stochproc.processes.base import Defect, Process, name_of
from stochproc.support.arrays import Floats, Mask
from stochproc.support.checks import shown
from stochproc.transforms.base import Transform

# A span this deep is narrow enough to say what kind of singularity it holds.
_NARROW_DEPTH = 10


def is_usable(diffusion: Floats) -> Mask:
    """Whether a value of the diffusion is positive, and safely within the range of doubles."""
    return (diffusion > 1e-305) & (diffusion < 1e305)


class Coefficient:
    """A method of one number, of a process or a transform. It is not called outside `window`."""

    def __init__(
        self,
        owner: Process | Transform,
        method: str,
        probes: Floats,
        window: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        """Find out, at the `probes`, whether the method can be handed whole arrays."""
        self.owner, self.method, self._window = owner, method, window
        self.owner_name = name_of(owner) if isinstance(owner, Process) else type(owner).__name__
        self.name = f"{self.owner_name}.{method}"
        self._check_signature()
        # Its one variable takes the place of the time.
        self._function = UserFunction(self.name, self._call, False, True, takes_arrays=False)
        with recorded_steps() as calls:
            values = self(probes)
        self._calls_steps = bool(calls)
        if not np.array_equal(values, self(probes), equal_nan=True):
            raise Defect(
                "repeatable",
                f"{self.name} gives other values when it is called again. Make it a function of "
                "the state alone, with no random draws: the scheme supplies the noise.",
            )
        self._function = self._function.settled(probes, probes, values)
        self.takes_arrays = self._function.takes_arrays

    def __call__(self, x: ArrayLike) -> Floats:
        x = np.asarray(x, dtype=np.float64)
        is_inside = self.is_inside(x)
        if x.size and is_inside.all():
            return self._function.along(x.ravel()).reshape(x.shape)
        values = np.full(x.shape, np.nan)
        if is_inside.any():
            values[is_inside] = self._function.along(x[is_inside])
        return values

    def between_steps(self, x: Floats) -> Floats:
        """Return a state between each two steps, among the sorted `x`, of a `Piecewise` in it."""
        steps = steps_inside(self._function, np.zeros(1), x) if self._calls_steps else x[:0]
        return steps[1:] / 2 + steps[:-1] / 2

    def is_inside(self, x: Floats) -> Mask:
        """Whether each state is within the window."""
        return (self._window[0] <= x) & (x <= self._window[1])

    def leaves_doubles_at(self, x: float, *, underflow: bool) -> bool:
        """Whether some step of the method overflows at `x`, or underflows if that counts."""
        if not self.is_inside(np.array(x)):
            return False
        try:
            with np.errstate(all="ignore", over="raise", under="raise" if underflow else "ignore"):
                self._function.at_point(0.0, np.float64(x))
        except Exception as error:
            return isinstance(error, FloatingPointError | OverflowError)
        return False

    def describe(self, x: float) -> str:
        """Say what the method does at `x`, for an error message."""
        return f"{self.name}({x:.12g}) {self._function.outcome(0.0, x)}"

    def _call(self, _: ArrayLike, x: ArrayLike) -> ArrayLike:
        # Looked up at each call, so that a method which has been replaced is noticed.
        return getattr(self.owner, self.method)(x)

    def _check_signature(self) -> None:
        if not callable(function := getattr(self.owner, self.method)):
            raise Defect(
                "signature",
                f"{self.name} is {shown(function)}, which cannot be called. Write it as a "
                f"method, def {self.method}(self, x), which may return a constant.",
            )
        try:
            with contextlib.suppress(ValueError):  # A compiled function does not tell.
                inspect.signature(function).bind(0.0)
        except TypeError:
            raise Defect(
                "signature",
                f"{self.name} takes {inspect.signature(function)}, but is called here with the "
                f"state alone. Write def {self.method}(self, x).",
            ) from None


def diagnose(
    coefficient: Coefficient,
    domain: tuple[float, float],
    span: Spans,
    heading: int,
    *,
    is_ordinary: bool,
) -> Defect:
    """Return the defect of a drift or a diffusion that a path meets in or beside a span.

    `heading` is 1 if the path comes from below, and -1 if it comes from above.
    """
    left, right = float(span["left"]), float(span["right"])
    width, is_narrow = right - left, span["depth"] >= _NARROW_DEPTH
    if span["verdict"] == Verdict.CROWDED and is_ordinary and (crowd := _crowd(coefficient, span)):
        return crowd
    if span["verdict"] == Verdict.FAULTY and not is_narrow:
        gap = np.array([GAP * EPSILON * (abs(left) + width)])
        rough = roughest(coefficient, left + gap, right - gap, gap)
        if rough.n_looks[0] > 2:
            width, is_narrow = 16 * max(rough.doubt[0], gap[0]), np.array(True)
            left, right = rough.place[0] - width / 2, rough.place[0] + width / 2
    # A fault may lie just outside the span that it spoils, and is often at a round number.
    margin = width * (8 if is_narrow else 1 / 16)
    place = roundest(left - margin, right + margin) if is_narrow else left / 2 + right / 2
    entry = (left, right)[heading < 0]
    first = entry + heading * (1e-11 * abs(entry) + 64 * EPSILON * width)
    x = np.linspace(left - margin, right + margin, 35)[::heading]
    x = np.append([roundest(*sorted((2 * entry - first, first))), first, place], x)
    defect = bad_value(coefficient, x[coefficient.is_inside(x) & (domain[0] < x) & (x < domain[1])])
    if defect is not None:
        # At absurd states a sound formula can fail in any way at all, through rounding alone.
        return defect if is_ordinary else Defect("resolution", str(defect))
    if is_narrow and is_ordinary and span["verdict"] != Verdict.CROWDED:
        defect = _bad_shape(coefficient, place, left, right)
    return defect or Defect(
        "resolution",
        f"{coefficient.name} cannot be tabulated near x = {place:.12g}: it is too large or too "
        "small there, varies too fast, or loses too many digits to rounding. Rescale the state, "
        "write the formula in a more stable form, or keep paths away with a shorter horizon or a "
        "passage level.",
    )


def undeclared_end(process: Process, x: float) -> Defect:
    """Return the error for a state inside the domain at which the diffusion ends."""
    diffusion = Coefficient(process, "diffusion", np.empty(0))
    return _not_positive(diffusion, diffusion.describe(x))


def out_of_range(coefficient: Coefficient, x: float, cause: str) -> Defect:
    """Return the error for a path that goes where doubles give out."""
    return Defect(
        "resolution",
        f"{coefficient.owner_name} cannot be followed as far as x = {x:.15g}, where "
        f"{cause}. Shorten the horizon, stop paths at a passage level, or simulate a function of "
        "the state, such as its logarithm.",
    )


def bad_value(coefficient: Coefficient, x: Floats) -> Defect | None:
    """Look for a value that is not finite or, for a diffusion, not positive."""
    values = coefficient(x)
    is_diffusion = coefficient.method == "diffusion"
    is_bad = ~np.isfinite(values) | (is_diffusion & (values <= 0))
    if not is_bad.any():
        return None
    at, value = x[is_bad][0], values[is_bad][0]
    # The math module underflows without a signal, but a value that fades away shows it too.
    fades = value == 0 and np.any((values > 0) & (values < 1e-250))
    is_negative = -np.inf < value < 0
    if fades or (not is_negative and coefficient.leaves_doubles_at(at, underflow=True)):
        return out_of_range(coefficient, at, f"its {coefficient.method} overflows or underflows")
    if np.isfinite(value):
        return _not_positive(coefficient, coefficient.describe(at))
    return _not_finite(coefficient, coefficient.describe(at))


def _bad_shape(coefficient: Coefficient, place: float, left: float, right: float) -> Defect | None:
    """Look for a zero between samples, a pole or a cusp."""
    name, at, width = coefficient.name, f"x = {place:.12g}", right - left
    is_diffusion = coefficient.method == "diffusion"
    (below, _), (here, _), (above, _) = nearby = coefficient(
        left + np.outer([-1, 0, 1], [2.0**12, 2.0**24]) * width
    )
    if coefficient.leaves_doubles_at(
        right + width, underflow=False
    ) != coefficient.leaves_doubles_at(left - width, underflow=False):
        return None
    # The wider window is for a zero that rounding has flattened, such as that of 1 + sin(x).
    shares = [0.1, 1e-6 if 2.0**24 * width < max(abs(left), 1) else 0]
    if is_diffusion and np.any(here < np.minimum(nearby[0], nearby[2]) * shares):
        return _not_positive(coefficient, f"{name} falls to 0 at {at}")
    (order,), (size,) = singularity(coefficient, np.array([left + width / 2]), np.array([width]))
    if order < -0.1 or abs(here) > 100 * max(abs(below), abs(above)):
        return _not_finite(coefficient, f"{name} grows without bound at {at}")
    if not (is_cusp(order) and size > 4 * EPSILON * abs(here)):  # or else it is only rounding
        return None
    return Defect(
        "bounded slope",
        f"{name} has a cusp at {at}, like a power {order:.2g} of the distance, but the error bound "
        "needs a bounded slope. Round the cusp off; a kink is fine.",
    )


def _crowd(coefficient: Coefficient, span: Spans) -> Defect | None:
    """Name some of the breaks in a span that has too many features."""
    width = span["right"] - span["left"]
    # The windows come in many widths, since a break stands out only if few others are near.
    sizes = np.arange(40)
    left = span["left"] + width * (sizes / np.pi % 0.5)
    right = left + width / 2.0**sizes
    gap = GAP * EPSILON * (np.abs(left) + width)
    rough = roughest(coefficient, left, right, gap)
    # Rounding makes steps too, but they are tiny.
    reach = np.maximum(rough.doubt, gap)
    order, size = singularity(coefficient, rough.place, reach)
    is_jump = (np.abs(order) < 0.1) & (size > NOISIEST * np.abs(coefficient(rough.place)))
    is_kink = np.abs(order - 1) < 0.1
    places = np.unique(rough.place[rough.is_break & (rough.n_looks > 1) & (is_jump | is_kink)])
    if not len(places):
        return None
    named = " and ".join(dict.fromkeys(f"{x:.12g}" for x in places[[0, -1]]))
    return Defect(
        "interfaces",
        f"{coefficient.name} has more than {MOST_FEATURES:,} jumps or kinks close together, such "
        f"as at x = {named}, and a path must stop at each. Use fewer knots or a smooth formula, "
        "in double precision.",
    )


def _not_positive(diffusion: Coefficient, finding: str) -> Defect:
    return Defect(
        "positive diffusion",
        f"Lamperti needs diffusion(x) > 0 inside the domain {_declared(diffusion)}, but "
        f"{finding}. If the process stays on one side of a zero of its diffusion, give "
        f"{diffusion.owner_name} a domain that ends at that zero.",
    )


def _not_finite(coefficient: Coefficient, finding: str) -> Defect:
    return Defect(
        "finite",
        f"Lamperti needs a finite {coefficient.method}(x) inside the domain "
        f"{_declared(coefficient)}, but {finding}. Fix the formula there, or give "
        f"{coefficient.owner_name} a domain that leaves that state out.",
    )


def _declared(coefficient: Coefficient) -> str:
    lower, upper = getattr(coefficient.owner, "domain", (-math.inf, math.inf))
    return f"({lower:g}, {upper:g})"
