"""The one loop that every run goes through: advance a batch, and yield each block of its steps."""

import math
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

import attrs
import numpy as np

from stochproc.compiled.streams import Words, open_streams
from stochproc.functionals.block import Block, at_last_knot
from stochproc.functionals.run import ALL, Run
from stochproc.running import endless
from stochproc.running.jobs import Job
from stochproc.running.jumps.thinning import Thinning
from stochproc.running.levels import place, sides_of
from stochproc.running.outcomes import LastKnots, leave, start_run
from stochproc.running.per_path.courses import own_course, with_no_return
from stochproc.running.per_path.drifts import RangeCheck
from stochproc.running.per_path.levels import next_pieces
from stochproc.running.progress import Monitor
from stochproc.steppers.batch import Batch, Workspace, keep_rows
from stochproc.steppers.course import Course, OwnCourse, is_over
from stochproc.steppers.inputs import PathInputs, in_rows, select
from stochproc.steppers.vetting import first_memory, next_steps, require
from stochproc.support.arrays import Floats, Indices, quiet_underflow, some

_Result = TypeVar("_Result")

# A stepper that counts its own steps may return none for a while, but not for this many blocks.
_MOST_IDLE = 1000
# To start paths afresh takes as long as this many steps, so the limit on steps bounds that too.
_ROUND_STEPS, _FEW_ROUNDS = 1000, 10_000


def run_batches(
    job: Job, inputs: PathInputs, monitor: Monitor, read: Callable[[Run, Iterator[Block]], _Result]
) -> list[_Result]:
    """Run some paths a batch at a time, and return what `read` makes of each batch's blocks."""
    results = []
    with Workspace.borrowed() as workspace, quiet_underflow():
        for first in range(0, inputs.n_paths, job.batch_size):
            run = start_run(job.schedule, select(inputs, slice(first, first + job.batch_size)))
            streams = open_streams(job.key, run.inputs.index)
            n_taken = np.zeros(run.n_paths, np.intp)
            results.append(
                read(run, _Loop(job, run, streams, n_taken, workspace, monitor).blocks())
            )
    return results


@attrs.define(eq=False)
class _Loop:
    """One batch on its way through the courses. It notes in `run` how each path ends."""

    job: Job
    run: Run
    streams: Words
    n_taken: Indices
    workspace: Workspace
    monitor: Monitor
    thinning: Thinning | None = None
    check_drifts: RangeCheck | None = None
    n_rounds: int = 0
    reported: float = 0.0

    def blocks(self) -> Iterator[Block]:
        run, schedule, inputs = self.run, self.job.schedule, self.run.inputs
        if inputs.jumps:
            self.thinning = Thinning(run, schedule.rate_kinds, schedule.rate_breaks, self.streams)
        if schedule.combination is not None:
            self.check_drifts = RangeCheck(schedule.combination, inputs)
        rows = (run.side == 0).nonzero()[0]
        for course in schedule if len(rows) else ():
            if course.index:
                run.courses.append(course)
            has_own_t0 = "t0" in inputs.varying
            entrants = rows[in_rows(inputs.t0, rows) < course.stop] if has_own_t0 else rows
            yield from self._through(course, entrants)
            if course.stop >= run.t_end:
                break
            rows = rows[(run.side[rows] == 0) & (in_rows(inputs.t_end, rows) > course.stop)]
            if schedule.may_rest_after(course):
                rows = rows[~np.isin(run.final[0, rows], endless.resting_places(course))]
            if not len(rows):
                break
        self.monitor.advance(run.n_paths - self.reported)

    def _through(self, course: Course, rows: Indices) -> Iterator[Block]:
        """Take some paths through a course."""
        rows, time, z = self._enter(course, rows)
        if not len(rows):
            return
        endless.check_can_stop(course)
        limits = outer = None
        if self.job.schedule.own or course.has_restarts:
            limits = own_course(course, self.run.inputs, self.job.schedule.combination)
            limits = limits if len(rows) == self.run.n_paths else limits.select(rows)
            outer = with_no_return(course, limits, self.run.x0[rows])
            z = np.minimum(np.maximum(z, outer.lower), outer.upper)
        if limits is not None and course.has_restarts:
            lasts = yield from self._in_rounds(course, rows, limits, time, z)
            if some(has_landed := self.run.side[rows] != 0):
                kept = np.flatnonzero(~has_landed)
                rows, limits = rows[kept], limits.select(kept)
                lasts = LastKnots._make(x[kept] for x in lasts)
            outer = limits
        else:
            lasts = yield from self._advance(course, rows, outer, time, z)
        if len(rows):
            leave(self.run, course, rows, lasts, limits, outer)

    def _in_rounds(
        self, course: Course, rows: Indices, limits: OwnCourse, time: Floats, z: Floats
    ) -> Generator[Block, None, LastKnots]:
        """Advance paths to the ends of their levels' pieces or to their next chance of a jump, and
        then again, until they are at their limits."""
        run, schedule, thinning = self.run, self.job.schedule, self.thinning
        lasts = LastKnots(time.copy(), z.copy(), np.zeros(len(rows)), np.zeros(len(rows), np.int8))
        going = np.arange(len(rows))
        usual, widest = schedule.pieces or (0.0, 0.0)
        widths = np.full(run.n_paths, usual)
        while len(rows):
            own = limits
            if course.has_own_curves:
                own = next_pieces(course, run.inputs, rows, own, time, widths, widest)
            if thinning is not None:
                own, wait = thinning.wait(course, rows, own, time, z)
            time, z, _, stopped = yield from self._advance(course, rows, own, time, z)
            lasts.time[going], lasts.z[going], lasts.stopped[going] = time, z, stopped
            goes_on = is_over(own, time, z) & ~is_over(limits, time, z) & (stopped == 0)
            if thinning is not None and len(paused := goes_on.nonzero()[0]):
                chosen, steps = thinning.jump(course, rows, own, wait, time, z, paused)
                if len(chosen):
                    z[chosen], goes_on[chosen] = steps.knots[:, 1], run.side[rows[chosen]] == 0
                    self.n_taken[rows[chosen]] += 1
                    yield Block(run, rows[chosen], course, steps)
                    thinning.check_explosion(
                        rows, wait.bound, course.user_times(time), self.job.max_steps
                    )
            kept = goes_on.nonzero()[0]
            rows, going, time, z = rows[kept], going[kept], time[kept], z[kept]
            limits = limits.select(kept)
            self.n_rounds += 1
            if self.n_rounds > max(self.job.max_steps / _ROUND_STEPS, _FEW_ROUNDS):
                raise self._too_many_steps(course, z)
        return lasts

    def _enter(self, course: Course, rows: Indices) -> tuple[Indices, Floats, Floats]:
        """Stop the paths that a level jumps past as a course starts. Place the others in it."""
        run, time = self.run, np.zeros(len(rows))
        if "t0" in run.inputs.varying:
            time = course.unit_times(np.maximum(run.last_times[rows], course.start))
        if (course.has_own_curves and not course.index) or not (course.index or any(course.moves)):
            return rows, time, run.z0[rows]
        x = run.final[0, rows]
        levels = course.period.levels(course.elapsed(time if some(time > 0) else time[:1]))
        run.side[rows] = side = sides_of(x, *levels)
        z = place(course, x, side) if course.index else run.z0[rows]
        kept = side == 0 if some(side) else ALL
        return rows[kept], time[kept], z[kept]

    def _advance(
        self, course: Course, rows: Indices, own: OwnCourse | None, time: Floats, z: Floats
    ) -> Generator[Block, None, LastKnots]:
        """Start the stepper on some paths, and call it until each is at its horizon or a level."""
        job, run, stepper, n = self.job, self.run, self.run.stepper, len(rows)
        rates = np.full(n, in_rows(run.inputs.poisson_rate, rows), float)
        if course.period.clock is not None:
            rates *= (course.stop - course.start) / course.horizon
        has_rates, is_last = some(rates), course.stop >= run.t_end and not course.has_restarts
        batch = Batch(
            course=course,
            own=own,
            time=time,
            z=z,
            n_steps=job.block_length,
            mark_rates=rates,
            streams=self.streams if n == run.n_paths else self.streams.take(rows, 1),
            workspace=self.workspace,
            all_inputs=run.inputs,
            rows=rows,
        )
        batch.memory = first_memory(stepper, batch)
        lasts = LastKnots(time.copy(), z.copy(), np.zeros(n), np.zeros(n, np.int8))
        has_ended, going = is_over(course if own is None else own, time, z), np.arange(n)
        n_taken, n_idle, before = self.n_taken[rows], 0, self.n_taken[rows[0]]
        while True:
            if some(has_ended):
                if not is_last:
                    self.streams[:, batch.rows], self.n_taken[batch.rows] = batch.streams, n_taken
                if not len(kept := (~has_ended).nonzero()[0]):
                    return lasts
                going, n_taken = going[kept], n_taken[kept]
                keep_rows(batch, kept)
            self._report(course, batch, batch.n_paths if is_last else n)
            batch.n_steps = job.next_length(batch.n_paths, n_taken[0] - before)
            steps, (batch.time, batch.z) = next_steps(stepper, batch)
            limits = course if batch.own is None else batch.own
            has_ended = is_over(limits, batch.time, batch.z)
            if steps.stopped is not None:
                has_ended |= steps.stopped != 0
            if math.isinf(course.horizon):
                steps, rests = endless.until_rest(course, limits.horizon, steps)
                if rests is not None:
                    has_ended, batch.time = has_ended | rests, at_last_knot(steps, "times")
            block = Block(run, batch.rows, course, steps, batch.mark_rates if has_rates else None)
            n_idle = 0 if some(block.n_steps) or some(has_ended) else n_idle + 1
            require(stepper, n_idle < _MOST_IDLE, "a path that did not advance")
            n_taken += block.n_steps
            if n_taken.max() > job.max_steps:
                raise self._too_many_steps(course, z)
            if self.check_drifts is not None:
                self.check_drifts(block)
            yield block
            chosen = ALL if len(going) == n else going
            lasts.time[chosen], lasts.z[chosen] = batch.time, batch.z
            if isinstance(steps.error, np.ndarray) or steps.error:
                lasts.error[chosen] = at_last_knot(steps, "error")
            if steps.stopped is not None:
                lasts.stopped[chosen] = steps.stopped

    def _too_many_steps(self, course: Course, z: Floats) -> RuntimeError:
        advice = self.run.stepper.cost_advice(course, z)
        if math.isinf(self.run.t_end) and (math.isfinite(course.horizon) or course.has_restarts):
            advice = "pass a finite t_end, since a path may never meet a level"
        note = f", counting {_ROUND_STEPS} for a jump" if self.thinning else ""
        return RuntimeError(
            f"A path of {self.run.name} took more than max_steps={self.job.max_steps:.3g} steps"
            f"{note}. Raise max_steps, or {advice}."
        )

    def _report(self, course: Course, batch: Batch, n_unfinished: int) -> None:
        """Tell the monitor how far the paths have got. It raises if the run has been given up."""
        run, done = self.run, float(self.run.n_paths - n_unfinished)
        if course.has_restarts and batch.n_paths < n_unfinished:  # The others may be far from done.
            done = self.reported
        elif math.isfinite(run.t_end):
            shares = n_unfinished - batch.n_paths + batch.time.sum() / course.horizon
            elapsed = n_unfinished * (course.start - run.t0) + shares * (course.stop - course.start)
            done += elapsed / (run.t_end - run.t0)
        self.reported += self.monitor.advance(done - self.reported)
