"""What happens at an end of the domain."""

import enum
import math

import attrs

from stochproc.processes.base import Process, Snapshot, name_of

SIDE_NAMES = ("lower", "upper")


class Behaviour(enum.Enum):
    """What a path does at an end."""

    UNREACHED = "never reached"
    ABSORBING = "absorbing"
    REFLECTING = "reflecting"
    UNDECIDED = "open to choice"
    """Reached, and the process has not said whether it reflects. A passage level may stand here."""
    UNSUPPORTED = "reached in a way that cannot be simulated"
    """An explosion, say. Only a run that a passage level keeps away from this end can go ahead."""


@attrs.frozen(kw_only=True)
class End:
    """One end of the domain.

    At a distance ``u < zone`` from an end with a finite `z`, the drift away from the end is
    ``pole / u + sum(regular[j] * u**j)``.
    """

    x: float
    z: float
    behaviour: Behaviour
    dimension: float = math.nan
    """``2 * pole + 1``. NaN where `z` is infinite; huge for a repulsion steeper than ``1 / u``."""
    zone: float = 0.0
    regular: tuple[float, ...] = ()
    is_bessel_like: bool = False
    """Whether the regular part is O(u) across a useful zone, as an end step needs."""
    problem: str = ""
    """For an undecided or unsupported end, the whole error message: place, cause and fix."""

    @property
    def pole(self) -> float:
        """The coefficient of ``1 / u`` in the drift."""
        return (self.dimension - 1) / 2


def declaration(process: Process, side: int, choice: str | None) -> str:
    """Return the line of code that makes a choice for one end."""
    pair = list(process.boundaries)
    pair[side] = choice
    return f"boundaries = {tuple(pair)!r}".replace("'", '"')


def choose_behaviour(process: Process, side: int, dimension: float) -> tuple[Behaviour, str]:
    """Join what the coefficients allow at an end with what `process.boundaries` asks.

    `side` is 0 for the lower end and 1 for the upper. Pass an infinite `dimension` for any end
    that is never reached. Returns the behaviour and, if it is undecided, the message to raise.
    """
    name, asked = name_of(process), process.boundaries[side]
    place = f"{SIDE_NAMES[side]} end, x = {process.domain[side]:g}"
    if 0 < dimension < 2:
        if asked is not None:
            return Behaviour(asked), ""
        return Behaviour.UNDECIDED, (
            f"{name} reaches its {place} (dimension {dimension:.6g}), and the coefficients leave "
            "a choice of what happens there. Declare either "
            f"{declaration(process, side, 'reflecting')} or "
            f"{declaration(process, side, 'absorbing')}, in the class or as an argument of "
            "Diffusion."
        )
    forced = Behaviour.UNREACHED if dimension >= 2 else Behaviour.ABSORBING
    if asked not in (None, forced.value) and not isinstance(process, Snapshot):
        measured = f" (dimension {dimension:.6g})" if abs(dimension) < 1e6 else ""
        raise ValueError(
            f"{name}.boundaries makes its {place}, {asked}, but the coefficients rule that out: "
            f"the end is {forced.value}{measured}. Write {declaration(process, side, None)}."
        )
    return forced, ""
