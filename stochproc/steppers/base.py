"""The abstract stepper."""

import abc
import math

import numpy as np

from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.steppers.batch import Batch
from stochproc.steppers.course import Course, Setup
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats


class Stepper(abc.ABC):
    """Advances a batch of paths in unit coordinates, and says what encloses each step.

    Implement `advance`. The `Steps` that it returns must satisfy:

    1. They start at ``batch.time`` and ``batch.z``, never go back in time, and never pass
       ``batch.course.horizon``. A path that is there takes steps of no length, or has them left
       out of ``count``.
    2. Throughout a step, the true path is within ``radius`` of the `flow` from the step's first
       knot, or of the end for an end step. At a knot it is within ``error`` of it.
       Every bound of a result rests on this.
    3. All randomness comes from `batch`, and a row's steps depend on no other row.
    4. What must last from one call to the next is kept in ``batch.memory``, not on the stepper,
       which several threads may be using.

    The other members are optional.
    """

    supports: frozenset[str] = frozenset()
    """What the stepper can do beyond `advance`. A scheme refuses the rest.

    ``"first_passage"``
        Knots have the diffusion's exact law, no step crosses ``course.lower`` or ``course.upper``,
        and a path that lands on one stops there.
    ``"solve"``
        The path is a function of the driving noise, and `follow` is implemented.
    ``"band"``
        It takes end steps when ``setup.band`` is given.
    ``"ends"``
        It treats an end of the domain that paths can reach as ``setup.ends`` says.
    ``"interfaces"``
        It crosses jumps in the drift, and jumps and kinks in the diffusion.
    ``"stops"``
        Every path has a knot at each of ``course.stops``.
    ``"extremes"``
        It fills in `Steps.minimum` and `Steps.maximum` when the course needs them.
    ``"marks"``
        Every path has a knot at each time of a Poisson process of the rate ``batch.mark_rates``,
        which is independent of the path, and `Steps.marked` says which. These are the Poisson
        times, which discounts and controls need.
    ``"time"``
        It follows ``course.drift``, ``course.levels`` and ``course.keeps``, and fills in
        `Steps.stopped`. It is started afresh in each period, from its last knots, which must be
        exact.
    ``"per_path"``
        Where ``batch.own`` is given, it follows that in place of the course, and starts from
        ``batch.time``, which need not be 0. Without this, it is given groups of equal rows.
        Jumps need it too, as a path is started afresh after each.
    """

    has_tolerance: bool = True
    """False if its steps are exact but too wide to bound anything closely. `measure` then gives
    exact answers, and refuses a functional that needs a tolerance.
    """

    block_length: int | None = 256
    """``batch.n_steps``. None lets the scheme vary it, so it must not affect the paths."""

    @abc.abstractmethod
    def advance(self, batch: Batch) -> Steps:
        """Take about ``batch.n_steps`` steps on every path of the batch."""

    def check(self, setup: Setup) -> None:  # noqa: B027
        """Raise ValueError if the bound would not hold with these parts."""

    def prepare(self, course: Course) -> object:
        """Do the work that a whole run shares. The result becomes ``course.plan``."""
        return None

    def expected_steps(self, course: Course, z0: Floats) -> float:
        """Estimate the steps that a path from a typical one of `z0` takes; NaN if unknown."""
        return math.nan

    def cost_advice(self, course: Course, z0: Floats) -> str:
        """Say how to take fewer steps, as a clause for the message that refuses a run."""
        return "take longer steps"

    def start(self, batch: Batch) -> np.ndarray:
        """Return the first ``batch.memory``, an array with a row for each path."""
        return np.zeros(batch.n_paths)

    def flow(self, setup: Setup, z: Floats, elapsed: Floats) -> Floats:
        """Return where the path is drawn `elapsed` after a knot at `z`. By default it is held."""
        return z

    def follow(self, course: Course, z0: float, noise: BrownianSkeleton) -> Steps:
        """Return the steps of the one path that `noise` drives, with time counted from 0."""
        raise NotImplementedError(f"{type(self).__name__} must implement follow to support solve.")


def is_held(stepper: Stepper) -> bool:
    """Whether the stepper holds a path at its last knot, having no flow of its own."""
    return type(stepper).flow is Stepper.flow
