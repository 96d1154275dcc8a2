"""A transform that the user supplies in closed form."""

import numpy as np

from stochproc.support.arrays import Floats
from stochproc.transforms.base import Transform
from stochproc.transforms.tabulation.errors import Defect
from stochproc.transforms.tabulation.polynomials import EPSILON
from stochproc.transforms.tabulation.sampling import Sampled
from stochproc.transforms.tabulation.unit_map import UnitMap

_TOLERANCE = 1e-7


class SuppliedTransform:
    """A user's transform, once it has been found to agree with the process."""

    def __init__(
        self, transform: Transform, unit_map: UnitMap, drift: Sampled, witnesses: Floats
    ) -> None:
        x = witnesses[unit_map.is_ordinary(witnesses)][::16]
        x = x[np.isfinite(unit_map.unit_drift(drift, x))]
        # Nearest the anchor first, so that a fault is reported at an everyday state.
        x = x[np.argsort(np.abs(x - unit_map.anchor), kind="stable")]
        few = slice(None, None, 1 + len(x) // 16)
        self._forward = Sampled(transform, "forward", x[few])
        z = self._forward(x)
        self._inverse = Sampled(transform, "inverse", z[few])
        self._drift = Sampled(transform, "drift", z[few])

        own_z, diffusion = unit_map.forward(x), unit_map.diffusion(x)
        own_drift = unit_map.unit_drift(drift, x)
        # The length in z over which things change, and how far rounding can move a point.
        length = unit_map.octave_width(x) / diffusion
        blur = (
            64
            * EPSILON
            * (np.abs(z) + np.abs(own_z) + abs(own_z[0]) + abs(z[0]) + np.abs(x) / diffusion)
        )
        slack = _TOLERANCE * length + blur
        rise = own_z - own_z[0]
        _compare(
            self._forward,
            x,
            z,
            z[0] + rise,
            slack + _TOLERANCE * np.abs(rise),
            f"its value at {x[0]:.12g} and a derivative of 1 / diffusion(x)",
        )
        _compare(self._inverse, z, self._inverse(z), x, slack * diffusion, "undoing forward")
        moved = np.abs(unit_map.unit_drift(drift, x + slack * diffusion) - own_drift)
        _compare(
            self._drift,
            z,
            self._drift(z),
            own_drift,
            slack / length * (np.abs(own_drift) + 1 / length) + moved,
            "drift(x) / diffusion(x) - diffusion'(x) / 2 at x = inverse(z)",
        )

    def unit_drift(self, x: Floats) -> Floats:
        """Return the drift of Z at the states `x`."""
        return self._drift(self._forward(x))


def _compare(
    method: Sampled, at: Floats, found: Floats, expected: Floats, slack: Floats, reason: str
) -> None:
    """Raise at the first point where `method` is off, unless it merely overflows there."""
    for i in np.flatnonzero(~(np.abs(found - expected) <= slack) & ~np.isnan(slack)):
        if not method.leaves_doubles_at(at[i], underflow=False):
            break
    else:
        return
    raise Defect(
        "transform",
        f"The transform disagrees with the process: {method.describe(at[i])}, where {reason} "
        f"gives {expected[i]:.12g}. Fix {method.name}, or leave the transform out to have it "
        "found numerically.",
    )
