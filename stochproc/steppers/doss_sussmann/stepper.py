"""The stepper of Milstein and Schoenmakers."""

import math
from typing import final

import attrs
import numpy as np
from numpy.typing import NDArray

from stochproc.compiled.arithmetic import FINEST_STEP
from stochproc.compiled.streams import split_streams
from stochproc.passage.bessel import LARGEST_DIMENSION
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.passage.table import NO_TABLE
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch, Workspace
from stochproc.steppers.course import Course, Setup
from stochproc.steppers.doss_sussmann import flows
from stochproc.steppers.doss_sussmann.kernels import (
    EndZone,
    Noise,
    StepBuffer,
    count_steps,
    run_abreast,
    run_in_turn,
    run_tabulated,
)
from stochproc.steppers.steps import Steps
from stochproc.support.arrays import Floats
from stochproc.support.checks import real_field
from stochproc.transforms.chart import Chart
from stochproc.transforms.ends import SIDE_NAMES, Behaviour
from stochproc.transforms.kernels import TABLE

_FEWEST_ABREAST = 8


@final
@attrs.frozen
class DossSussmann(Stepper):
    """Steps that end when the driving noise has moved by `radius`, with the drift's flow between.

    A path is a function of its noise, so one noise can drive two models: with no `Band`, one seed
    and one radius give every model the same noise. A path takes about ``(t_end - t0) / radius**2``
    steps, however strong the drift. The radius is in unit coordinates, so the error in the state
    is known only afterwards.

    Where the drift does not increase, the error in unit coordinates is at most `radius` at knots
    and twice that between, for every horizon: for `CIR`, ``sigma * radius`` in the square root.
    Elsewhere the bound grows and shrinks along the path. An end that is reached must reflect, and
    have a dimension of at least 1.
    """

    radius: float = real_field("radius", above=0)

    supports = frozenset({"solve", "band", "ends"})
    block_length = None

    def check(self, setup: Setup) -> None:
        chart = setup.chart
        for side, end in zip(SIDE_NAMES, chart.ends, strict=True):
            if end.behaviour is Behaviour.UNSUPPORTED:
                raise ValueError(end.problem)
            place = (
                f"{chart.name} has dimension {end.dimension:.12g} at its {side} end, x = {end.x:g}"
            )
            if end.dimension < 1 or end.behaviour is Behaviour.ABSORBING:
                absorbs = ", which absorbs" if end.behaviour is Behaviour.ABSORBING else ""
                raise ValueError(
                    f"{place}{absorbs}. The bound of DossSussmann holds only where a reached end "
                    "reflects and has dimension at least 1; use ExactStepper."
                )
            if end.behaviour is Behaviour.UNDECIDED:
                raise ValueError(end.problem)
        model, lower = chart.model, chart.ends[0]
        has_clock = model.shape != TABLE and lower.z == 0 and model.rate >= 0
        if setup.band is not None and not (has_clock and lower.dimension <= LARGEST_DIMENSION):
            raise ValueError(
                f"DossSussmann cannot take end steps on {setup.process!r}: they need a built-in "
                f"CIR or Bessel process with kappa at least 0 and dimension at most "
                f"{LARGEST_DIMENSION:g}. Leave out the band, or use ExactStepper."
            )

    def expected_steps(self, course: Course, z0: Floats) -> float:
        self._check_rounding(course.chart, z0)
        return course.horizon / self.radius / self.radius + 1

    def cost_advice(self, course: Course, z0: Floats) -> str:
        return f"raise radius from {self.radius:g} (the cost falls as 1/radius**2)"

    def start(self, batch: Batch) -> np.ndarray:
        states = self._first_states(batch.course.chart, batch.n_paths)
        states["side_stream"] = split_streams(batch.streams).T
        return states

    def flow(self, setup: Setup, z: Floats, elapsed: Floats) -> Floats:
        out = np.empty(z.size)
        flows.fill_flows(setup.chart.model, self.radius, z.flatten(), elapsed.flatten(), out)
        return out.reshape(z.shape)

    def advance(self, batch: Batch) -> Steps:
        setup, horizon, n = batch.course.setup, batch.course.horizon, batch.n_paths
        needed = (horizon - batch.time.min()) / self.radius / self.radius
        length = int(min(batch.n_steps, needed + 3 * math.sqrt(needed) + 4))
        buffer = self._buffer(setup, batch.workspace, length, batch.z, batch.memory)
        buffer.times[0] = batch.time
        scratch = batch.workspace.array("scratch", (1, n), np.uint64)[0]
        exits = Noise(self.radius, horizon, setup.exit_law.table, batch.streams, scratch)
        zone = _end_zone(batch.course, batch.memory)
        self._run(setup.chart, exits, zone, buffer, batch.memory)
        count = np.empty(n, np.intp)
        count_steps(buffer.times, horizon, count)
        if len(finished := np.flatnonzero(buffer.times[-1] >= horizon)):
            self._finish(batch, zone, buffer, finished, count[finished] - 1)
        return self._steps(setup, buffer, count)

    def follow(self, course: Course, z0: float, noise: BrownianSkeleton) -> Steps:
        if not math.isclose(noise.radius, self.radius, rel_tol=1e-12):
            raise ValueError(
                f"The skeleton's radius is {noise.radius}, but the stepper's is {self.radius}; "
                "build them with the same radius."
            )
        setup, length, start = course.setup, len(noise.times) - 1, np.array([z0])
        self._check_rounding(setup.chart, start)
        states = self._first_states(setup.chart, 1)
        buffer = self._buffer(setup, Workspace(), length, start, states)
        buffer.times[:, 0], buffer.noise[:, 0] = noise.times - noise.times[0], np.diff(noise.values)
        no_bits = np.zeros((4, 1), np.uint64)
        exits = Noise(self.radius, course.horizon, NO_TABLE, no_bits, no_bits[0])
        self._run(setup.chart, exits, _end_zone(course, states), buffer, states)
        return self._steps(setup, buffer, np.array([length]))

    def _first_states(self, chart: Chart, n: int) -> np.ndarray:
        states = np.zeros(n, flows.PathState.dtype)
        states["low"] = math.inf
        if chart.model.shape == TABLE:
            states["error"] = self.radius * (1 + flows.SUBSTEP_SHARE)
        elif any(math.isfinite(end.z) for end in chart.ends):
            states["error"] = self.radius
        return states

    def _buffer(
        self, setup: Setup, workspace: Workspace, length: int, z: Floats, states: np.ndarray
    ) -> StepBuffer:
        model, n = setup.chart.model, len(z)
        has_end = model.shape != TABLE and 0 in (model.lowest, model.highest)
        is_steady, has_band = has_end and model.rate >= 0, setup.band is not None
        buffer = StepBuffer(
            workspace.array("times", (length + 1, n)),
            workspace.array("knots", (length + 1, n)),
            workspace.array("flowed", (length, n)),
            workspace.array("noise", (length, n)),
            workspace.array("error", (length + 1, 0 if is_steady else n)),
            workspace.array("radius", (length, n if has_band or not is_steady else 0)),
            workspace.array("band", (length, n if has_band else 0), np.int8),
        )
        buffer.knots[0], buffer.error[0] = z, states["error"][: buffer.error.shape[1]]
        return buffer

    def _run(
        self, chart: Chart, noise: Noise, zone: EndZone, buffer: StepBuffer, states: np.ndarray
    ) -> None:
        if chart.model.shape != TABLE:
            run = run_abreast if len(states) >= _FEWEST_ABREAST else run_in_turn
            run(chart.model, noise, zone, buffer)
            if buffer.error.size:
                states["error"] = buffer.error[-1]
            if zone.height:
                states["side_stream"] = zone.streams.T
        else:
            status, j, i, place = flows.PAUSED, 0, -1, np.empty(2)
            while status != flows.DONE:
                status, j, i = run_tabulated(chart.model, noise, buffer, states, j, i, place)
                if status == flows.NEEDS_CELLS:
                    chart.cover(*place)
                elif status in (flows.TOO_MANY_SUBSTEPS, flows.UNBOUNDED):
                    raise self._failure(chart, status, float(chart.inverse(place[0])))
        self._check_rounding(chart, buffer.knots[-1])

    def _finish(
        self,
        batch: Batch,
        zone: EndZone,
        buffer: StepBuffer,
        paths: np.ndarray,
        last: np.ndarray,
    ) -> None:
        """Draw the end of the step that the horizon cut short, given that it had not ended."""
        setup, streams = batch.course.setup, zone.streams
        if setup.band is not None:
            in_band = buffer.band[last, paths] != 0
            dimension = setup.chart.ends[0].dimension
            for from_end in (False, True):
                chosen = in_band & (zone.cut[0, paths] == from_end)
                if chosen.any():
                    law, rows = setup.hitting_laws.law(dimension, from_end), paths[chosen]
                    positions = law.draw_positions(zone.cut[1, rows], streams, rows)
                    buffer.knots[last[chosen] + 1, rows] = positions * zone.cut[2, rows]
            paths, last = paths[~in_band], last[~in_band]
        times = (batch.course.horizon - buffer.times[last, paths]) / self.radius / self.radius
        jumps = self.radius * setup.exit_law.draw_positions(times, streams, paths)
        buffer.noise[last, paths] = jumps
        buffer.knots[last + 1, paths] = setup.chart.clip(buffer.flowed[last, paths] + jumps)

    def _steps(self, setup: Setup, buffer: StepBuffer, count: NDArray[np.intp]) -> Steps:
        has_band = setup.band is not None
        return Steps(
            times=buffer.times.T,
            knots=buffer.knots.T,
            flowed=buffer.flowed.T,
            radius=buffer.radius.T if buffer.radius.size else 2 * self.radius,
            error=buffer.error.T if buffer.error.size else self.radius,
            noise=None if has_band else buffer.noise.T,
            noise_radius=None if has_band else self.radius,
            band=buffer.band.T if has_band else 0,
            count=count,
        )

    def _check_rounding(self, chart: Chart, z: Floats) -> None:
        size = np.abs(z).max()
        if not FINEST_STEP * size < self.radius:
            raise ValueError(
                f"radius is {self.radius}, which is lost in rounding where {chart.name} has the "
                f"unit coordinate {size:.3g}; pass a larger radius, or an earlier t_end if the "
                "path is growing without limit."
            )

    def _failure(self, chart: Chart, status: int, x: float) -> ValueError:
        if status == flows.TOO_MANY_SUBSTEPS:
            return ValueError(
                f"Near x = {x:g} the drift of {chart.name} is so much stronger than its noise that "
                f"one step needs over a million substeps; lower radius from {self.radius:g}."
            )
        return ValueError(
            f"Near x = {x:g} the bound of DossSussmann has grown to thousands of radii, because "
            f"the drift of {chart.name} drives nearby paths apart; use ExactStepper."
        )


def _end_zone(course: Course, states: np.ndarray) -> EndZone:
    setup, streams = course.setup, states["side_stream"].T.copy()
    if setup.band is None:
        return EndZone(0.0, NO_TABLE, NO_TABLE, streams, np.empty((3, 0)))
    dimension = setup.chart.ends[0].dimension
    from_half, from_end = (
        setup.hitting_laws.law(dimension, start).table for start in (False, True)
    )
    # In a zone far higher than any path can climb, a real start would count as 0.
    height = min(setup.band.height, 1000 * math.sqrt(course.horizon))
    return EndZone(height, from_half, from_end, streams, np.zeros((3, len(states))))
