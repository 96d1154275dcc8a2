"""Compare a table with a user's own transform, and with the process as it is now."""

from collections.abc import Sequence

import numpy as np

from stochproc.approximation.polynomials import EPSILON
from stochproc.approximation.refinement import Spans, Verdict
from stochproc.processes.base import Defect, Process, declared
from stochproc.support.arrays import Floats
from stochproc.transforms.base import Transform
from stochproc.transforms.tabulation.coefficients import Coefficient
from stochproc.transforms.tabulation.unit_map import UnitMap

_TOLERANCE = 1e-7

# About how many states are watched, for a function of single numbers and for one of arrays.
_FEW, _MANY = 256, 2048


class SuppliedTransform:
    """A user's transform, once it has been found to agree with the process."""

    def __init__(
        self, transform: Transform, unit_map: UnitMap, drift: Coefficient, witnesses: Floats
    ) -> None:
        x = witnesses[unit_map.is_ordinary(witnesses)][::16]
        x = x[np.isfinite(unit_map.unit_drift(drift, x))]
        # Nearest the centre first, so that a fault is reported at an everyday state.
        x = x[np.argsort(np.abs(x - unit_map.centre), kind="stable")]
        few = slice(None, None, 1 + len(x) // 16)
        self._forward = Coefficient(transform, "forward", x[few])
        z = self._forward(x)
        self._inverse = Coefficient(transform, "inverse", z[few])
        self._drift = Coefficient(transform, "drift", z[few])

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
    method: Coefficient, at: Floats, found: Floats, expected: Floats, slack: Floats, reason: str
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


class Fingerprint:
    """What a process declares, the numbers that it holds, and as many samples as are cheap.

    The numbers give away a change to a feature that is too narrow for the samples.
    """

    def __init__(
        self, process: Process, coefficients: Sequence[Coefficient], states: Floats
    ) -> None:
        self._process, self._held = process, declared(process)
        self._samples = [
            _sample(f, _thinned(states, _MANY if f.takes_arrays else _FEW)) for f in coefficients
        ]
        self._drift = coefficients[0]
        self._finest = _sample(self._drift, np.empty(0))

    def watch(self, spans: Spans) -> None:
        """Watch the drift in the cells that had to be split, where any narrow feature is."""
        split = spans[(spans["depth"] > 2) & (spans["verdict"] != Verdict.OPEN)]
        if len(split) and self._agrees(*self._finest):
            middles = split["left"] / 2 + split["right"] / 2
            self._finest = _sample(self._drift, _thinned(middles, _FEW))

    def matches(self) -> bool:
        """Whether the process is as it was."""
        samples = [*self._samples, self._finest]
        return declared(self._process) == self._held and all(self._agrees(*s) for s in samples)

    @staticmethod
    def _agrees(function: Coefficient, x: Floats, values: Floats) -> bool:
        return np.array_equal(function(x), values, equal_nan=True)


def _sample(function: Coefficient, x: Floats) -> tuple[Coefficient, Floats, Floats]:
    """Sample where the function has values: an exception is too slow to raise at each run."""
    values = function(x)
    is_kept = ~np.isnan(values)
    is_kept[:: 1 + len(x) // 16] = True
    return function, x[is_kept], values[is_kept]


def _thinned(x: Floats, count: int) -> Floats:
    return x[:: 1 + len(x) // count]
