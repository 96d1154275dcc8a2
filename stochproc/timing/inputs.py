"""Everything in a run that may depend on time: levels, parameters and coefficients."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from stochproc.approximation.curves import margin
from stochproc.approximation.functions import UserFunction
from stochproc.approximation.piecewise import Piecewise, checked_breaks
from stochproc.approximation.pulses import jumps_at
from stochproc.approximation.signatures import Formula
from stochproc.approximation.stretches import Probe
from stochproc.processes.base import Process, checked_domain, name_of
from stochproc.processes.builtin import admits, is_built_in
from stochproc.processes.parameters import depends_on_time, limits_of, varying
from stochproc.support.arrays import Floats, Mask
from stochproc.transforms.ends import SIDE_NAMES

Level = float | Formula


class Inputs:
    """A run's functions of time, read together."""

    def __init__(self, process: Process, lower: Level, upper: Level) -> None:
        name = name_of(process)
        self.process, self.domain = process, checked_domain(process)
        self.is_process_timed = depends_on_time(process)
        self.is_typed = self.is_process_timed and not is_built_in(process)
        self.drift = UserFunction.of_state(process.drift, f"{name}.drift", warns=False)
        self.diffusion = UserFunction.of_state(process.diffusion, f"{name}.diffusion", warns=False)
        parameters = varying(process)
        self._parameters = {
            k: UserFunction.of_time(f, f"{name}.{k}") for k, f in parameters.items()
        }
        self._levels = [
            UserFunction.of_time(level, side) if callable(level) else level
            for side, level in zip(SIDE_NAMES, (lower, upper), strict=True)
        ]
        typed = (self.drift, self.diffusion) if self.is_typed else ()
        named = [*self._parameters.values(), *typed, *self._levels]
        self.names = tuple(f.name for f in named if isinstance(f, UserFunction) and f.reads_time)
        functions = [*parameters.values(), *filter(callable, (lower, upper))]
        listed = [f.breaks for f in functions if isinstance(f, Piecewise)]
        self.is_stepwise = len(listed) == len(functions) and not self.is_typed
        """Whether everything is known to be constant between the listed breaks."""
        if self.is_process_timed:
            listed.append(checked_breaks(process.breaks))
        self.breaks = np.unique(np.concatenate([[math.inf], *listed]))
        self.probes = [
            Probe(f)
            for f, given in zip(
                [*self._parameters.values(), *self._levels],
                [*parameters.values(), lower, upper],
                strict=True,
            )
            if isinstance(f, UserFunction) and not isinstance(given, Piecewise)
        ]
        """The parameters and levels whose breaks must be found from samples."""

    def add_dates(self, dates: Floats, t0: float, t_end: float) -> None:
        """List as a break each date on which a level jumps, if only for that instant."""
        dates = dates[(t0 < dates) & (dates < t_end)]
        gap = margin(dates, t_end - t0 if math.isfinite(t_end) else 4 * (dates - t0))
        gap = np.minimum(gap, np.minimum(dates - t0, t_end - dates) / 2)
        for level, _, _ in self.probes:
            if level.name in SIDE_NAMES and len(dates):
                with np.errstate(all="ignore"):
                    self.breaks = np.union1d(self.breaks, dates[jumps_at(level, dates, gap)])

    def given_levels(self, times: Floats) -> Floats:
        """Return a column for each level."""
        return np.column_stack(
            [
                level.along(times)
                if isinstance(level, UserFunction)
                else np.full(len(times), level)
                for level in self._levels
            ]
        )

    def levels(self, times: Floats) -> Floats:
        """Return the levels, with infinity for one that has left the domain by its own end."""
        (low, high), (lower, upper) = self.domain, self.given_levels(times).T
        return np.column_stack(
            [
                np.where(lower < low, -np.inf, np.minimum(lower, high)),
                np.where(upper > high, np.inf, np.maximum(upper, low)),
            ]
        )

    def are_closed(self, levels: Floats) -> Mask:
        """Whether the levels leave no room for a path."""
        lower, upper = levels.T
        return np.maximum(lower, self.domain[0]) >= np.minimum(upper, self.domain[1])

    def parameters(self, times: Floats) -> dict[str, Floats]:
        """Return every parameter of a built-in process."""
        kind: type = type(self.process)
        return {
            name: self._parameters[name].along(times)
            if name in self._parameters
            else np.full(len(times), getattr(self.process, name))
            for name in limits_of(kind)
        }

    def built_in_at(self, time: float) -> Process:
        """Return a built-in process with the numbers that its parameters are at one time."""
        at, process = np.array([time]), self.process
        values = {name: float(f.along(at)[0]) for name, f in self._parameters.items()}
        return attrs.evolve(process, **values)  # type: ignore[misc]

    def read(self, probes: Sequence[Probe], times: Floats) -> tuple[Floats, Mask]:
        """Return the values, with 0 for any that is not finite, and flags that tell their kind."""
        levels = self.levels(times)
        columns, flags = [levels], [levels == self.domain, self.are_closed(levels)]
        if self._parameters:
            parameters = self.parameters(times)
            columns += [parameters[name] for name in self._parameters]
            flags.append(admits(self.process, parameters))
        columns += [self._usable(coefficient, x, times) + lift for coefficient, x, lift in probes]
        values = np.column_stack(columns)
        is_finite = np.isfinite(values)
        return np.where(is_finite, values, 0.0), np.column_stack(
            [*flags, is_finite, np.isnan(levels)]
        )

    def check_levels(self, start: float, time: float) -> None:
        """Raise if a level has no value at a `time` that stands for those just after `start`."""
        for level in self._levels:
            if isinstance(level, UserFunction) and np.isnan(level.along(np.array([time]))[0]):
                raise ValueError(
                    f"{level.describe(0.0, time, start)}; make it a function of the time alone "
                    "that returns a number at every time that paths reach, or an infinity for no "
                    "level."
                )

    def check_process(self, probes: Sequence[Probe], start: float, time: float) -> None:
        """Do as `check_levels` does, for the parameters and the coefficients."""
        at = np.array([time])
        fix = "at every time that paths reach, or end the run sooner with t_end"
        for parameter in self._parameters.values():
            if not np.isfinite(parameter.along(at)[0]):
                raise ValueError(
                    f"{parameter.describe(0.0, time, start)}; make it a function of the time "
                    f"alone that returns a finite number {fix}."
                )
        if self._parameters and not admits(self.process, self.parameters(at))[0]:
            try:
                self.built_in_at(time)
            except ValueError as error:
                raise ValueError(
                    f"A parameter of {name_of(self.process)} leaves its range at t = "
                    f"{start:.12g}: just after that, {str(error)[:-1]} {fix}."
                ) from None
        for coefficient, x, _ in probes:
            if not np.isfinite(self._usable(coefficient, x, at)).any():
                kind = "positive" if coefficient is self.diffusion else "finite"
                raise ValueError(
                    f"{coefficient.describe(x[0], time, start)}; "
                    f"make it return a {kind} number {fix}."
                )

    def _usable(self, coefficient: UserFunction, x: Floats, times: Floats) -> Floats:
        values = coefficient.grid(x, times)
        return np.where(values > 0, values, np.nan) if coefficient is self.diffusion else values
