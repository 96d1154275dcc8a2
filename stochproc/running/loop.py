"""The one loop that every run goes through: advance a batch, and hand each block to a consumer."""

import math
from typing import Any

import attrs
import numpy as np

from stochproc.compiled.streams import Words, open_streams
from stochproc.functionals.block import UnitBlock
from stochproc.functionals.run import UnitRun
from stochproc.running.itinerary import is_reachable, place, sides_at_start
from stochproc.running.job import Consumer, Job, start_run
from stochproc.running.progress import Monitor
from stochproc.steppers.leg import Leg
from stochproc.steppers.live import LiveBatch, Workspace
from stochproc.steppers.vetting import first_memory, require, vetted
from stochproc.support.arrays import Floats, Indices, quiet_underflow, some

# A stepper that counts its own steps may return none for a while, but not for this many blocks.
_MOST_IDLE = 1000
# A path that a level has met by degrees is far nearer to it than this share of its range.
_NEAR_LEVEL = 2.0**-20


def run_paths(job: Job, x0: Floats, first_path: int, n_paths: int, monitor: Monitor) -> list[Any]:
    """Run consecutive paths, a batch at a time, and return each batch's part of the result."""
    parts = []
    with Workspace.borrowed() as workspace, quiet_underflow():
        for first in range(0, n_paths, job.batch_size):
            size = min(job.batch_size, n_paths - first)
            run = start_run(job.itinerary, x0[first : first + size] if x0.ndim else x0, size)
            consumer = job.goal.consumer(run, first_path + first, job.leg_steps)
            streams = open_streams(job.key, first_path + first, size)
            _Trip(job, run, consumer, streams, workspace, monitor, np.zeros(size, np.intp)).go()
            parts.append(consumer.finish())
    return parts


@attrs.define(eq=False)
class _Trip:
    """One batch on its way through the legs."""

    job: Job
    run: UnitRun
    consumer: Consumer
    streams: Words
    workspace: Workspace
    monitor: Monitor
    n_taken: Indices
    reported: float = 0.0

    def go(self) -> None:
        run = self.run
        rows = (run.side == 0).nonzero()[0]
        z = run.z0[rows]
        for leg in self.job.itinerary if len(rows) else ():
            if leg.index:
                run.legs.append(leg)
                x = run.final[0, rows]
                run.side[rows] = side = sides_at_start(leg, x)
                rows, z = rows[side == 0], place(leg, x, side)[side == 0]
            if len(rows):
                rows = self._run_leg(leg, rows, z)
            if len(rows) and (ends := self.job.itinerary.last_resting_places(leg)):
                rows = rows[~np.isin(run.final[0, rows], ends)]
            if not len(rows):
                break
        self.monitor.advance(run.n_paths - self.reported)

    def _run_leg(self, leg: Leg, entrants: Indices, z: Floats) -> Indices:
        """Take paths through a leg, and return those that go on to the next."""
        job, stepper, n = self.job, self.run.stepper, len(entrants)
        _check_can_stop(leg)
        is_whole, is_last = n == self.run.n_paths, leg.stop == self.run.t_end
        batch = LiveBatch(
            course=leg,
            time=np.zeros(n),
            z=z,
            n_steps=job.block_length,
            mark_rates=np.full(n, leg.mark_rate),
            streams=self.streams if is_whole else self.streams.take(entrants, 1),
            workspace=self.workspace,
        )
        batch.memory = first_memory(stepper, batch)
        # The time, place and error of each entrant's last knot, and the moving level that it met.
        lasts: list[Any] = [batch.time, z, np.zeros(n), np.zeros(n, np.int8)]
        is_over, going = leg.is_over(batch.time, z), np.arange(n)
        rows, run = entrants, self.run if is_whole else self.run.select(entrants)
        n_taken, n_idle, before = self.n_taken[rows], 0, self.n_taken[rows[0]]
        while True:
            if some(is_over):
                if not is_last:
                    self.streams[:, rows], self.n_taken[rows] = batch.streams, n_taken
                if not len(kept := (~is_over).nonzero()[0]):
                    return finish_leg(self.run, leg, entrants, *lasts)
                rows, going, n_taken, run = rows[kept], going[kept], n_taken[kept], run.select(kept)
                batch.keep(kept)
            self._report(leg, batch, n if not is_last else len(rows))
            batch.n_steps = job.next_length(len(rows), n_taken[0] - before)
            block = UnitBlock(
                run, leg, *vetted(stepper, leg, batch.time, batch.z, stepper.advance(batch))
            )
            batch.time, batch.z, stopped = (
                block.last("times"),
                block.last("knots"),
                block.steps.stopped,
            )
            is_over = leg.is_over(batch.time, batch.z)
            if stopped is not None:
                is_over |= stopped != 0
            n_idle = 0 if block.count.any() or some(is_over) else n_idle + 1
            require(stepper, n_idle < _MOST_IDLE, "a path that did not advance")
            n_taken += block.count
            if n_taken.max() > job.max_steps:
                raise RuntimeError(
                    f"A path of {run.name} took more than max_steps={job.max_steps:.3g} steps. "
                    f"Raise max_steps, or {stepper.cost_advice(leg, z)}."
                )
            if math.isinf(leg.horizon) and some(rests := np.isinf(batch.time)):
                # The endless step of a path that is absorbed would only spoil sums.
                block = UnitBlock(run, leg, attrs.evolve(block.steps, count=block.count - rests))
            self.consumer.add(rows, block, batch)
            latest = block.last("times"), batch.z, block.last("error"), stopped
            for k, values in enumerate(latest):
                if values is not None and len(going) == n:
                    lasts[k] = values.copy()
                elif values is not None:
                    lasts[k][going] = values

    def _report(self, leg: Leg, batch: LiveBatch, n_unfinished: int) -> None:
        """Tell the monitor how far the paths have got. It raises if the run has been given up."""
        run, done = self.run, float(self.run.n_paths - n_unfinished)
        if math.isfinite(run.t_end):
            shares = n_unfinished - batch.n_paths + batch.time.sum() / leg.horizon
            elapsed = n_unfinished * (leg.start - run.t0) + shares * (leg.stop - leg.start)
            done += elapsed / (run.t_end - run.t0)
        self.reported += self.monitor.advance(done - self.reported)


def _check_can_stop(leg: Leg) -> None:
    if math.isinf(leg.horizon) and not any(is_reachable(leg.period, side) for side in (0, 1)):
        raise ValueError(
            f"From t = {leg.start:g} on, no path of {leg.chart.name} can reach a level, and t_end "
            "is infinite; pass a finite t_end."
        )


def finish_leg(
    run: UnitRun, leg: Leg, rows: Indices, time: Floats, z: Floats, error: Floats, stopped: Any
) -> Indices:
    """Note in `run` how some paths left a leg, and return those that go on to the next."""
    chosen = slice(None) if len(rows) == run.n_paths else rows
    side = stopped + (z >= leg.unit_levels[1]) - (z <= leg.unit_levels[0])
    bounds = (z - error, z + error) if some(error != 0) else (z, z)
    final = np.array(run.enclose(leg, z, *bounds, chosen)[: len(run.final)])
    if len(met := stopped.nonzero()[0]):
        levels = np.where(stopped < 0, *leg.period.levels(leg.elapsed(time)))
        # A level that has swept past a path faster than time is resolved has jumped past it.
        reach = _NEAR_LEVEL * (math.sqrt(leg.horizon) + np.abs(z[met]))
        reach *= leg.chart.diffusion_bounds(z[met], z[met])
        jumped = met[np.abs(levels - final[0])[met] > reach]
        levels[jumped] = final[0, jumped]
        np.copyto(final, levels, where=stopped != 0)
    if math.isinf(leg.horizon):
        for end, has_escaped in zip(leg.chart.ends, (z <= leg.lower, z >= leg.upper), strict=True):
            has_escaped &= side == 0
            if not run.is_exact and some(has_escaped):
                raise ValueError(
                    f"A path of {run.name} drifts away and never meets a level, so no tolerance "
                    "can hold until t_end = inf. Pass a finite t_end, or a second level."
                )
            final[:, has_escaped] = end.x
    run.side[chosen], run.final[:, chosen] = side, final
    run.last_times[chosen] = leg.user_times(time)
    return rows[side == 0] if leg.stop < run.t_end else rows[:0]
