"""Planning a call: which paths can share a schedule, and how much work each is.

Paths whose inputs differ in a way that a stepper or a functional cannot take are put in groups of
equal rows, each with its own tables. That is right for every model, and slow for many groups.
"""

import math
import warnings
from collections.abc import Iterator

import attrs
import numpy as np

from stochproc.compiled.streams import PILOT, WITH_TOLERANCE, WITHOUT_TOLERANCE, Words, stream_key
from stochproc.functionals.applying import needs_of
from stochproc.processes.per_path import distinct_rows
from stochproc.running.arguments import Options
from stochproc.running.parts import Parts
from stochproc.running.per_path.grouping import TOO_VARIED, Unshared, grouping, ranges_of
from stochproc.running.schedule import Schedule
from stochproc.steppers.inputs import PathInputs, greatest, select, shared
from stochproc.support.arrays import Floats, Indices, frozen

# A block is long enough that Python's share is small, and its 8 megabytes or so stay in cache.
BLOCK_STEPS = 2**18
_SHORTEST_BLOCK, _USUAL_BLOCK, _LONGEST_BLOCK = 16, 1024, 2**16
WIDEST_BATCH = 2**13
# A block has room for this many times the steps that are expected.
_ROOM = 1.25
_GUESSED_STEPS, _MOST_STEPS = 1000.0, 1e18
# Starting and finishing a path costs about this many steps.
_PATH_OVERHEAD = 32
# A jump is a step, and cuts another in two.
_JUMP_STEPS = 2
BENEFIT_OF_DOUBT = 1.5
"""An estimate is rough, so a run within this factor of a limit goes ahead and finds out."""
# Up to this many groups keep their schedules, and more are worth a warning.
_FEW_GROUPS = 500
# The quick ways for these may fail, and are tried only for a few groups.
_MAY_FAIL, _FEW_TRIED = {"process", "lower", "upper"}, 32
# A drift that varies too much is tried on ranges of its parameters, if they have so many rows.
_ROWS_IN_RANGE = 100
# The numbers of a group's paths are listed this many at a time, so that memory stays flat.
_PATHS_LISTED = 2**20


@attrs.frozen(kw_only=True, eq=False)
class Job:
    """Everything that a worker needs, apart from which paths are its own."""

    schedule: Schedule
    key: Words
    max_steps: float
    course_steps: float
    """The steps that a path takes in the first course, between two jumps. It may be a guess."""
    estimate: float
    """The steps that it takes in all, or NaN."""
    widest_batch: int = WIDEST_BATCH
    grain: int = 1
    """Each task starts at a multiple of this many paths."""

    @property
    def path_cost(self) -> float:
        """The work on one path, in steps."""
        steps = self.course_steps if math.isnan(self.estimate) else min(self.estimate, _MOST_STEPS)
        return steps + _PATH_OVERHEAD

    @property
    def block_length(self) -> int:
        """The steps in a block while a batch is whole."""
        fitted = int(min(max(_ROOM * self.course_steps, _SHORTEST_BLOCK), _USUAL_BLOCK))
        return self.schedule.parts.stepper.block_length or fitted

    @property
    def batch_size(self) -> int:
        """How many paths advance together."""
        return max(1, min(BLOCK_STEPS // self.block_length, self.widest_batch))

    def next_length(self, n_paths: int, n_taken: float) -> int:
        """Return the steps in a block of so many paths, which have taken so many in this course."""
        useful = max(self.block_length, _ROOM * self.course_steps, 4 * n_taken)
        longest = int(min(BLOCK_STEPS // n_paths, useful, _LONGEST_BLOCK))
        return self.schedule.parts.stepper.block_length or max(longest, 1)


def job_for(
    schedule: Schedule, inputs: PathInputs, options: Options, *, is_pilot: bool = False
) -> Job:
    """Return the job, unless a path would take far too many steps.

    A pilot's paths depend on no seed, and share no random numbers with those of any run.
    """
    first, span = schedule.first, schedule.t_end - schedule.t0
    # Later courses are taken to cost as the first does, unless a level may stop paths before them.
    n_courses = 1.0 if schedule.has_level else span / (first.stop - first.start)
    steps, n_jumps = schedule.first_steps, 0.0
    if math.isfinite(length := first.stop - first.start):
        n_jumps = schedule.jump_rate * length
        steps += greatest(inputs.poisson_rate) * length + n_jumps * _JUMP_STEPS
        if schedule.own & {"t0", "t_end"}:
            steps *= float(np.mean(inputs.t_end - inputs.t0)) / span
    estimate = steps + max(steps - _SHORTEST_BLOCK, 0.0) * (n_courses - 1)
    if estimate > BENEFIT_OF_DOUBT * options.max_steps:
        raise ValueError(
            f"A path of {first.chart.name} would take about {estimate:.2g} steps, over the limit "
            f"max_steps={options.max_steps:.3g}. Either {schedule.cost_advice()}, or raise "
            "max_steps."
        )
    family = WITHOUT_TOLERANCE if first.is_passage else WITH_TOLERANCE
    in_course = _GUESSED_STEPS if math.isnan(steps) else min(steps, _MOST_STEPS)
    return Job(
        schedule=schedule,
        key=stream_key(0, PILOT) if is_pilot else stream_key(options.seed, family),
        max_steps=options.max_steps,
        course_steps=in_course / (1 + n_jumps),
        estimate=estimate,
    )


def _members(keys: dict[str, Floats]) -> list[Indices]:
    """Return the rows of each group in which the keys agree, or nothing if there is one group."""
    first, groups = distinct_rows(keys)
    if len(first) == 1:
        return []
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])


class Groups:
    """The rows of a call, in groups that each share a schedule. Most calls have one group."""

    def __init__(self, parts: Parts, inputs: PathInputs, is_exact: bool) -> None:
        self._parts, self.is_exact, unshared = parts, is_exact, set[str]()
        n_ranges = 1
        while True:
            self._shared, keys = grouping(parts, inputs, is_exact, unshared)
            if n_ranges > 1 and "process" not in unshared:
                keys |= ranges_of(inputs, n_ranges)
            self._rows, self._schedules = _members(keys) if keys else [], dict[int, Schedule]()
            if len(self) > _FEW_TRIED and unshared != _MAY_FAIL:
                unshared = _MAY_FAIL
                continue
            try:
                for k in range(len(self)) if inputs.varying and unshared != _MAY_FAIL else ():
                    self.group(k, inputs)
                break
            except Unshared as failure:
                if TOO_VARIED in failure.args and inputs.n_rows > _ROWS_IN_RANGE * len(self):
                    n_ranges *= 3
                    continue
                # Levels that move are fitted by row for the sake of a typed drift too.
                unshared = (
                    _MAY_FAIL if failure.args[0] in unshared else unshared | {failure.args[0]}
                )
        if len(self) > _FEW_GROUPS:
            warnings.warn(
                f"The paths have {len(self):,} different values of {', '.join(keys)}, and each "
                "needs its own set-up, of some milliseconds. Fewer distinct values would be "
                "quicker, and so would the models that the manual lists under 'A value for each "
                "path'.",
                stacklevel=2,
            )

    def __len__(self) -> int:
        return len(self._rows) or 1

    def __call__(self, inputs: PathInputs) -> Iterator[tuple[Schedule, PathInputs]]:
        """Yield each group's schedule and paths. The inputs have the call's rows, in any rounds."""
        for k in range(len(self)):
            schedule, entries = self.group(k, inputs)
            if not self._rows:
                yield schedule, entries
                continue
            rows, n_rounds = self._rows[k], inputs.n_paths // inputs.n_rows
            at_once = max(_PATHS_LISTED // len(rows), 1)
            for first in range(0, n_rounds, at_once):
                rounds = np.arange(first, min(first + at_once, n_rounds))[:, None]
                paths = (inputs.paths[0] + inputs.n_rows * rounds + rows).ravel()
                yield schedule, attrs.evolve(entries, paths=frozen(paths))

    def group(self, k: int, inputs: PathInputs) -> tuple[Schedule, PathInputs]:
        """Return one group's schedule and rows."""
        rows = self._rows[k] if self._rows else None
        try:
            entries = inputs if rows is None else select(inputs, rows)
            entries = shared(entries, self._shared) if self._shared else entries
            if (schedule := self._schedules.get(k)) is None:
                needs = needs_of(entries) if self.is_exact else None
                schedule = Schedule(self._parts, entries, needs, rows)
        except (ValueError, TypeError, OverflowError) as error:
            if rows is not None and " in row " not in str(error):
                error.args = (*error.args[:-1], f"{error} This is in row {rows[0]}.")
            raise
        if len(self) <= _FEW_GROUPS:
            self._schedules[k] = schedule
        if schedule.needs and schedule.needs.poisson_rate and not np.any(entries.poisson_rate):
            entries = attrs.evolve(entries, poisson_rate=schedule.needs.poisson_rate)
        return schedule, entries
