"""Notice that a process has changed since it was tabulated."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochproc.processes.base import Process
from stochproc.support.arrays import Floats
from stochproc.transforms.tabulation.refinement import Spans, Verdict
from stochproc.transforms.tabulation.sampling import Sampled, checked_boundaries, checked_domain

# About how many states are watched, for a function of single numbers and for one of arrays.
_FEW, _MANY = 256, 2048


class Fingerprint:
    """What a process declares, the numbers that it holds, and as many samples as are cheap.

    The numbers give away a change to a feature that is too narrow for the samples.
    """

    def __init__(self, process: Process, coefficients: Sequence[Sampled], states: Floats) -> None:
        self._process, self._held = process, _held(process)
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
        return _held(self._process) == self._held and all(self._agrees(*s) for s in samples)

    @staticmethod
    def _agrees(function: Sampled, x: Floats, values: Floats) -> bool:
        return np.array_equal(function(x), values, equal_nan=True)


def _held(process: Process) -> tuple[Any, ...]:
    fields = getattr(process, "__dict__", {}).items()
    numbers = {name: repr(value) for name, value in fields if isinstance(value, float)}
    return checked_domain(process), checked_boundaries(process), numbers


def _sample(function: Sampled, x: Floats) -> tuple[Sampled, Floats, Floats]:
    """Sample where the function has values: an exception is too slow to raise at each run."""
    values = function(x)
    is_kept = ~np.isnan(values)
    is_kept[:: 1 + len(x) // 16] = True
    return function, x[is_kept], values[is_kept]


def _thinned(x: Floats, count: int) -> Floats:
    return x[:: 1 + len(x) // count]
