"""Where a run takes place."""

import math

import attrs


@attrs.frozen
class Scope:
    """What a table needs to know of a run, in order to look only where its paths go."""

    starts: tuple[float, ...]
    """A few of the starts, in increasing order, with the least and the greatest among them."""
    lower: float = -math.inf
    """No path goes below this state."""
    upper: float = math.inf
    """No path goes above this state."""
    horizon: float = math.inf
    """For how long paths run."""
