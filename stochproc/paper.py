"""Milstein and Schoenmakers' own scheme for the CIR process, and their own estimates."""

import math
from typing import Any, cast

import attrs
import numpy as np

from stochproc.functionals.base import Functional
from stochproc.functionals.block import Block
from stochproc.functionals.run import Run
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import LARGEST_DIMENSION, SMALLEST_DIMENSION, BesselHitting
from stochproc.paths.path import Path
from stochproc.processes.builtin import CIR
from stochproc.results.enclosure import Enclosure
from stochproc.scheme import UniformScheme
from stochproc.steppers.doss_sussmann.stepper import DossSussmann
from stochproc.steppers.end_zone import Band, BandSampler
from stochproc.steppers.steps import in_full
from stochproc.support.arrays import Floats
from stochproc.support.checks import instance, real, reals


def milstein_schoenmakers(
    cir: CIR,
    radius: float,
    *,
    A: float | None = None,
    a: float = 1 / 3,
    exit_sampler: PassageTimeSampler | None = None,
    band_sampler: BandSampler = BesselHitting,
) -> UniformScheme:
    """Return the paper's scheme: Doss-Sussmann steps of this `radius` r, and an end zone at zero.

    The zone is entered when ``sqrt(V)`` is below ``A * r**a / 2``, and an end step stays below
    ``A * r**a``. `A` is ``cir.sigma`` by default.
    """
    cir, stepper = instance("cir", cir, CIR), DossSussmann(radius)
    r, a = stepper.radius, real("a", a, above=0, below=0.5)
    A = cir.sigma if A is None else real("A", A, above=0)
    if not cir.dimension > 1:
        raise ValueError(
            f"The paper needs dimension > 1, that is 4 kappa theta > sigma**2, but {cir!r} has "
            f"dimension {cir.dimension:g}; use ExactStepper, which takes any dimension."
        )
    _require_reversion(cir, "ExactStepper")
    largest = 2 / 3 * math.sqrt(2 * _alpha(cir) / (cir.kappa * cir.sigma**2))
    if not r < largest:
        raise ValueError(
            f"radius is {r}, which breaks the paper's condition (67), r < (2/3) sqrt(2 alpha / "
            f"(kappa sigma**2)); pass a radius below {largest:.6g}."
        )
    if not A * r**a > 3 * cir.sigma * r:
        raise ValueError(
            f"radius is {r} and A is {A}, which breaks the paper's condition (70), A r**a / 2 > "
            f"3 sigma r / 2; pass a radius below {(A / (3 * cir.sigma)) ** (1 / (1 - a)):.6g}, or "
            f"an A above {3 * cir.sigma * r ** (1 - a):.6g}."
        )
    band = Band(height=2 * A * r**a / cir.sigma)
    return UniformScheme(
        cir, stepper, exit_sampler=exit_sampler, band=band, band_sampler=band_sampler
    )


def paper_error_estimate(path: Path) -> Floats:
    """Return the paper's estimate (62) of the error in ``sqrt(V)`` at each knot of a path.

    It is ``r * sum((D1 + D2 / V) * dt)`` over the steps so far; an end step adds nothing. The
    paper assumes ``sqrt(V) >= sigma r`` at each ordinary step, and after one that breaks this the
    estimate is infinite.
    """
    path = instance("path", path, Path)
    return path.measure(_ErrorEstimate(path.n_steps)).value[0].copy()


@attrs.frozen
class _ErrorEstimate(Functional):
    """For one stored path, which is read in one block."""

    n_steps: int

    def start(self, run: Run) -> Floats:
        cir, stepper = run.courses[0].setup.process, run.stepper
        if not (isinstance(cir, CIR) and isinstance(stepper, DossSussmann) and cir.kappa >= 0):
            raise ValueError(
                f"path is of {cir!r} by {stepper!r}; pass a path of a CIR process with kappa >= 0, "
                "made by DossSussmann."
            )
        return np.zeros((1, self.n_steps + 1))

    def update(self, state: Floats, block: Block) -> Floats:
        cir, r = cast(CIR, block.course.setup.process), cast(DossSussmann, block.run.stepper).radius
        start = block.values[0, :-1]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            d1 = cir.sigma * cir.kappa / 2
            d2 = 4 * _alpha(cir) * cir.sigma / 3 * np.exp(cir.kappa * block.course.horizon / 2)
            terms = r * (d1 + (d2 / start if _alpha(cir) else 0.0)) * block.durations[0]
        terms = np.where((start < (cir.sigma * r) ** 2) | np.isnan(terms), np.inf, terms)
        state[0, 1:] = np.cumsum(np.where(in_full(block.steps, "band")[0] == 0, terms, 0.0))
        return state

    def finish(self, state: Floats, run: Run) -> Enclosure:
        return Enclosure(value=state, lower=state, upper=state)


def paper_hitting_bounds(cir: CIR, *, x0: float, level: float, t: Any) -> tuple[Any, Any]:
    """Return the paper's bounds ``u-`` and ``u+`` on the chance of reaching `level` by time `t`.

    They freeze the drift at its least and its greatest value below the level, so `level` must be
    below ``theta``.
    """
    cir = instance("cir", cir, CIR)
    _require_reversion(cir, "first_passage")
    level = real("level", level, above=0)
    if not level < cir.theta:
        raise ValueError(
            f"level is {level}, and the paper's bounds need a level below theta, {cir.theta}; "
            "use first_passage."
        )
    most: float = cir.dimension
    least = most * (1 - level / cir.theta)
    if not SMALLEST_DIMENSION <= least <= most <= LARGEST_DIMENSION:
        raise ValueError(
            f"level is {level}, so the bounds for {cir!r} need Bessel laws from dimension "
            f"{least:g} to dimension {most:g}, and BesselHitting covers {SMALLEST_DIMENSION:g} to "
            f"{LARGEST_DIMENSION:g}; use first_passage."
        )
    start = math.sqrt(real("x0", x0, at_least=0, below=level) / level)
    bessel_time = np.multiply(cir.sigma**2 / (4 * level), reals("t", t, finite=False))
    lower, upper = (BesselHitting(dimension, start).cdf(bessel_time) for dimension in (least, most))
    return lower, upper


def _require_reversion(cir: CIR, instead: str) -> None:
    if cir.kappa <= 0:
        raise ValueError(f"kappa is {cir.kappa}, and the paper needs kappa > 0; use {instead}.")


def _alpha(cir: CIR) -> float:
    return (cir.dimension - 1) * cir.sigma**2 / 8
