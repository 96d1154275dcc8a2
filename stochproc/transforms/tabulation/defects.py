"""Say what is wrong with a coefficient in a span that no polynomial fits, and how to mend it."""

import numpy as np

from stochproc._checks import Floats
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.refinement import singularity
from stochproc.transforms.tabulation.sampling import Sampled


def diagnose(
    coefficient: Sampled, domain: tuple[float, float], left: float, right: float
) -> Defect:
    """Return the defect that `coefficient`, a drift or a diffusion, has in or beside a span."""
    width = right - left
    is_narrow = width < 2.0**-16 * max(abs(left), abs(right)) or width < 2.0**-60
    # A fault may lie just outside the span that it spoils, and is often at a round number.
    margin = width * (8 if is_narrow else 1 / 16)
    place = _roundest(left - margin, right + margin) if is_narrow else left / 2 + right / 2
    x = np.append(place, np.linspace(left - margin, right + margin, 35))
    x = x[(domain[0] < x) & (x < domain[1])]
    with np.errstate(all="ignore"):
        defect = _bad_value(coefficient, domain, x)
        if defect is None and is_narrow:
            defect = _bad_shape(coefficient, domain, place, left, right)
    return defect or Defect(
        "resolution",
        f"{coefficient.name} cannot be tabulated near x = {place:.12g}: it is too large there, "
        "varies too fast, or loses too many digits to rounding. Rescale the state, write the "
        "formula in a more stable form, or keep paths away with a shorter horizon or a passage level.",
    )


def out_of_range(name: str, x: float, cause: str) -> Defect:
    """Return the error for a path that goes where doubles give out."""
    return Defect(
        "resolution",
        f"{name} cannot be followed past x = {x:.15g}, where {cause}. Shorten the horizon, stop "
        "paths at a passage level, or simulate a function of the state, such as its logarithm.",
    )


def _bad_value(coefficient: Sampled, domain: tuple[float, float], x: Floats) -> Defect | None:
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
        cause = f"{coefficient.name} overflows or underflows"
        return out_of_range(type(coefficient.owner).__name__, at, cause)
    if np.isfinite(value):
        return _not_positive(coefficient, domain, at, coefficient.describe(at))
    return _not_finite(coefficient, domain, coefficient.describe(at))


def _bad_shape(
    coefficient: Sampled, domain: tuple[float, float], place: float, left: float, right: float
) -> Defect | None:
    """Look for a zero between samples, a pole, a jump, a cusp or a kink."""
    name, at, width = coefficient.name, f"x = {place:.12g}", right - left
    is_diffusion = coefficient.method == "diffusion"
    below, here, above = coefficient([left - 4096 * width, left, right + 4096 * width])
    if (
        coefficient.leaves_doubles_at(left, underflow=False)
        and np.isfinite([below, above]).sum() < 2
    ):
        return None
    if is_diffusion and here < min(below, above) / 10:
        return _not_positive(coefficient, domain, place, f"{name} falls to 0 at {at}")
    if abs(here) > 100 * max(abs(below), abs(above)):
        return _not_finite(coefficient, domain, f"{name} grows without bound at {at}")
    (order,), _ = singularity(coefficient, np.array([left]), np.array([right]))
    if not order < 1.2:
        return None
    if order <= 0.1:
        return Defect(
            "continuous",
            f"{name} jumps at {at}, from {below:.6g} to {above:.6g}, but the error bound needs "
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


def _not_positive(
    diffusion: Sampled, domain: tuple[float, float], at: float, finding: str
) -> Defect:
    return Defect(
        "positive diffusion",
        f"Lamperti needs diffusion(x) > 0 inside the domain ({domain[0]:g}, {domain[1]:g}), but "
        f"{finding}. If the process stays on one side of a zero of its diffusion, give "
        f"{type(diffusion.owner).__name__} a domain that ends there, such as ({at:.12g}, {domain[1]:g}).",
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
