"""Say what is wrong with a coefficient in a span that no polynomial fits, and how to mend it."""

import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.polynomials import EPSILON
from stochproc.transforms.tabulation.refinement import NARROW_DEPTH, Spans, singularity
from stochproc.transforms.tabulation.sampling import Sampled


def diagnose(
    coefficient: Sampled, domain: tuple[float, float], span: Spans, *, is_ordinary: bool
) -> Defect:
    """Return the defect that `coefficient`, a drift or a diffusion, has in or beside a span."""
    left, right = float(span["left"]), float(span["right"])
    is_narrow = span["depth"] >= NARROW_DEPTH
    # A fault may lie just outside the span that it spoils, and is often at a round number.
    margin = (right - left) * (8 if is_narrow else 1 / 16)
    place = _roundest(left - margin, right + margin) if is_narrow else left / 2 + right / 2
    x = np.append(place, np.linspace(left - margin, right + margin, 35))
    defect = bad_value(coefficient, domain, x[(domain[0] < x) & (x < domain[1])])
    if defect is not None:
        # At absurd states a sound formula can fail in any way at all, through rounding alone.
        return defect if is_ordinary else Defect("resolution", str(defect))
    if is_narrow and is_ordinary:
        defect = _bad_shape(coefficient, domain, place, left, right)
    return defect or Defect(
        "resolution",
        f"{coefficient.name} cannot be tabulated near x = {place:.12g}: it is too large or too "
        "small there, varies too fast, or loses too many digits to rounding. Rescale the state, "
        "write the formula in a more stable form, or keep paths away with a shorter horizon or a "
        "passage level.",
    )


def out_of_range(coefficient: Sampled, x: float, cause: str) -> Defect:
    """Return the error for a path that goes where doubles give out."""
    return Defect(
        "resolution",
        f"{type(coefficient.owner).__name__} cannot be followed as far as x = {x:.15g}, where "
        f"{cause}. Shorten the horizon, stop paths at a passage level, or simulate a function of "
        "the state, such as its logarithm.",
    )


def bad_value(coefficient: Sampled, domain: tuple[float, float], x: Floats) -> Defect | None:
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
        return _not_positive(coefficient, domain, coefficient.describe(at))
    return _not_finite(coefficient, domain, coefficient.describe(at))


def _bad_shape(
    coefficient: Sampled, domain: tuple[float, float], place: float, left: float, right: float
) -> Defect | None:
    """Look for a zero between samples, a pole, a jump, a cusp or a kink."""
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
        return _not_positive(coefficient, domain, f"{name} falls to 0 at {at}")
    if abs(here) > 100 * max(abs(below), abs(above)):
        return _not_finite(coefficient, domain, f"{name} grows without bound at {at}")
    (order,), (size,) = singularity(coefficient, np.array([left]), np.array([right]))
    if not (order < 1.2 and size > 4 * EPSILON * abs(here)):  # or else it is only rounding
        return None
    if order <= 0.1:
        return Defect(
            "continuous",
            f"{name} jumps at {at}, by {above - below:.3g}, but the error bound needs "
            "continuous coefficients. Spread the jump over a short stretch, with tanh for example.",
        )
    if is_diffusion:
        return Defect(
            "smooth diffusion",
            f"{name} has a {'kink' if order > 0.95 else 'cusp'} at {at}, but its slope is part of "
            "the drift in unit coordinates, which must be continuous. Round the corner off, as "
            "sqrt(x**2 + 1e-4) does for abs(x).",
        )
    return Defect(
        "bounded slope",
        f"{name} has a cusp at {at}, like a power {order:.2g} of the distance, but the error bound "
        "needs a bounded slope. Round the cusp off; a kink is fine.",
    )


def _not_positive(diffusion: Sampled, domain: tuple[float, float], finding: str) -> Defect:
    return Defect(
        "positive diffusion",
        f"Lamperti needs diffusion(x) > 0 inside the domain ({domain[0]:g}, {domain[1]:g}), but "
        f"{finding}. If the process stays on one side of a zero of its diffusion, give "
        f"{type(diffusion.owner).__name__} a domain that ends at that zero.",
    )


def _not_finite(coefficient: Sampled, domain: tuple[float, float], finding: str) -> Defect:
    return Defect(
        "finite",
        f"Lamperti needs a finite {coefficient.method}(x) inside the domain ({domain[0]:g}, "
        f"{domain[1]:g}), but {finding}. Mend the formula there, or give "
        f"{type(coefficient.owner).__name__} a domain that leaves that state out.",
    )


def _roundest(low: float, high: float) -> float:
    """Return a number with the fewest digits from `low` to `high`."""
    if low <= 0 <= high:
        return 0.0
    candidates = (float(f"{low / 2 + high / 2:.{digits}e}") for digits in range(17))
    return next(x for x in candidates if low <= x <= high)
