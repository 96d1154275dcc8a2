"""Choosing a control for `expect`, or none, by what it would cost and save.

Ever finer splines are fitted to one pilot and judged on another, for as long as that pays. The
pilots are keyed by the seed, and costs are counted and never timed, so the choice is repeatable.
"""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from stochproc.approximation.piecewise import Piecewise
from stochproc.compiled.streams import PILOT, Words, stream_key
from stochproc.controls.bounds import Bound, bound_of
from stochproc.controls.control import Control, Reader, reader_for
from stochproc.controls.errors import largest_move, paths_for, standard_error
from stochproc.controls.fitting import Problem, first_edges, fit_cost
from stochproc.functionals.discount import poisson_weights
from stochproc.functionals.extremes import Maximum, Minimum
from stochproc.functionals.points import Outcome
from stochproc.processes.parameters import depends_on_time
from stochproc.results.estimate import Moments
from stochproc.running.arguments import Options
from stochproc.running.jobs import Job
from stochproc.running.levels import levels_at
from stochproc.running.pilots import Pilot, run_pilot
from stochproc.steppers.course import Course
from stochproc.steppers.inputs import PathInputs, greatest, least
from stochproc.support.arrays import Floats, Mask

# Costs in baseline steps, as the benchmarks count them: a path, a step, a Poisson time, each column
# there, a call of a coefficient that takes no arrays, and the set-up of a fit and of a search.
_PATH, _STEP, _TIME, _COLUMN, _SCALAR_CALL, _FIT, _SEARCH = 45, 55, 90, 3, 300, 1e6, 6e6
# A search may cost this share of the plain run, and whatever it has saved. One try may cost the
# second share of the controlled run. The costs are rough, so a control must save the third.
_STAKE, _INVESTMENT, _LEAST_SAVING = 0.13, 0.4, 1.3
# So many paths are worth a search that is likely to succeed. It is if a quadratic in where they end
# explains this share of a payoff. The second is for an extreme or a target, which risk more.
_FEWEST_PATHS, _EXPLAINED = 8192, (0.5, 0.85)
_TIMES_A_PATH = 8.0
# The paths of a pilot: for a glance, the first fit and the last, and to judge the first.
_GLANCE, _FIRST_FITTED, _MOST_FITTED, _FIRST_JUDGES = 1024, 4096, 2**16, 2048
_MOST_COLUMNS, _MOST_BREAKS, _DEAREST_FIT, _LEAST_PROGRESS = 128, 512, 5e8, 1.2
# A column is left alone until the pilot has so many paths for each unit of its kurtosis. For a rare
# event, that is how often it has been seen.
_SEEN = 40
# With its judges and its first fits, a larger pilot costs this many times its plain paths.
_DEARER = 8
# With a life this many times the mean, Poisson times might cost without limit.
_LONGEST_LIFE = 50
# Tighter limits than these may have been set for the plain run.
_FEWEST_STEPS, _FEWEST_BYTES = 10**4, 2**25


@attrs.frozen(eq=False)
class Choice:
    """A control, and what its pilots showed."""

    job: Job
    inputs: PathInputs
    """The run's, with the control and its Poisson times."""
    is_served: Mask
    """Which columns have it."""
    n_paths: float
    """How many paths the run is expected to take."""
    dearness: float
    """The cost of a path, over that of a plain one."""
    saving: float
    """How many times longer the plain run would take to the same error."""


def may_control(job: Job, inputs: PathInputs, options: Options) -> bool:
    """Whether a run is of a kind that a control can serve."""
    is_plain = not (inputs.varying or inputs.jumps)
    has_room = options.max_steps >= max(_FEWEST_STEPS, 4 * job.path_cost)
    has_room &= (options.max_bytes or math.inf) >= _FEWEST_BYTES
    stepper = job.schedule.parts.stepper
    return is_plain and has_room and not stepper.has_tolerance and "marks" in stepper.supports


def choose_control(
    job: Job, inputs: PathInputs, options: Options, n_plain: Floats, target: float | None
) -> Choice | None:
    """Return the best control that is found, if it pays.

    `n_plain` has the paths that each column would take with none, to a `target` if there is one.
    """
    cost = _path_cost(job, job.course_steps if math.isnan(job.estimate) else job.estimate)
    search = _Search(job, inputs, stream_key(options.seed, PILOT), n_plain, target, cost)
    try:
        with np.errstate(all="ignore"):
            best = max(search.choices(), key=lambda choice: choice.saving, default=None)
    except (ValueError, TypeError, RuntimeError, ArithmeticError):
        return None  # If the fault is the user's, the run will meet it and name a path of its own.
    return best if best is not None and best.saving > _LEAST_SAVING else None


@attrs.define(eq=False)
class _Search:
    """One call's search, and its account."""

    job: Job
    inputs: PathInputs
    key: Words
    n_plain: Floats
    target: float | None
    plain_cost: float
    """That of one path."""
    granted: float = 0.0
    """What may be spent, however short the run."""
    spent: float = 0.0

    def choices(self) -> Iterator[Choice]:
        """Yield controls that follow each extreme that the run has, or else none."""
        inputs, first = self.inputs, self.job.schedule.first
        signs = [-1] * first.needs_minimum + [1] * first.needs_maximum
        if self._stake_left() < _SEARCH + (_FIRST_FITTED + _FIRST_JUDGES) * self.plain_cost / 2:
            if not self._is_likely(signs):
                return
            self.granted = 3 * _SEARCH + 4 * _FIRST_FITTED * self.plain_cost
        reader = reader_for(inputs.process)
        look = self._pilot(reader, _FIRST_FITTED)
        while not _is_known(look).any():
            n_paths = 4 * len(look.ends.paid)
            if n_paths > _MOST_FITTED or n_paths * _DEARER * self.plain_cost > self._stake_left():
                return
            look = self._pilot(reader, n_paths)
        bounds, lives = self._bounds(look), look.ends.points.t - inputs.t0
        is_unfit = any(bound.is_wild and math.isfinite(bound.x) for bound in bounds)
        is_unfit |= lives.max() >= _LONGEST_LIFE * lives.mean()
        is_unfit |= len(_breaks(inputs, look.courses)) > _MOST_BREAKS
        is_unfit |= self._stake_left() < _SEARCH / 2
        if is_unfit or look.ends.paid.shape[1] > _MOST_COLUMNS:
            return
        middle = (look.ends.points.x.mean() + least(inputs.x0)) / 2
        for sign in signs if signs and not any(bound.is_wild for bound in bounds) else [0]:
            reader = reader_for(inputs.process, sign, bounds, middle)
            fitted = self._pilot(reader, len(lives)) if sign else look
            yield from self._refinements(reader, bounds, fitted)
            if self._stake_left() < 4 * _SEARCH:
                return

    def _is_likely(self, signs: list[int]) -> bool:
        """Whether a search would surely pay, in a run that is too short to risk one."""
        inputs, n_paths = self.inputs, self.n_plain.max()
        is_markov = all(isinstance(f, Outcome | Maximum | Minimum) for f in inputs.functionals)
        is_quick = self.target is not None and n_paths * self.plain_cost < 3 * _SEARCH
        if is_quick or n_paths < _FEWEST_PATHS or len(signs) > 1 or not is_markov:
            return False
        glance = self._pilot(reader_for(inputs.process, sum(signs)), _GLANCE)
        return glance.explained_share() > _EXPLAINED[bool(signs or self.target)]

    def _refinements(
        self, reader: Reader, bounds: tuple[Bound, Bound], fitted: Pilot
    ) -> Iterator[Choice]:
        """Yield controls from finer splines and larger pilots, for as long as they may pay."""
        job, inputs, cost = self._with_poisson_times(reader, fitted)
        judges = self._judges(job, inputs, reader, len(fitted.ends.paid), cost)
        breaks = _breaks(inputs, fitted.courses)
        edges = first_edges(bounds, fitted.ends.points, judges.visits, inputs, breaks)
        levels = functools.partial(levels_at, inputs)
        problem = Problem(reader, bounds, inputs, levels, edges, breaks)
        best, n_stalls, n_columns = 0.0, 0, fitted.ends.paid.shape[1]
        while True:
            spline, paid, is_known = problem.spline(edges), fitted.ends.paid, _is_known(fitted)
            self.spent += _FIT + fit_cost(spline, len(paid), n_columns)
            coefficients, noise, finer = problem.fit(spline, fitted.ends, judges.visits, is_known)
            # Judges may be lucky, so a fit is not believed beyond what its own pilot could show.
            plain = fitted.moments
            variance = np.maximum(judges.variance_left(spline, coefficients), noise / 2)
            variance += largest_move(plain) ** 2 / (8 * len(paid))
            is_served = is_known & (variance < plain.value.spread**2 / 2)
            coefficients[~is_served] = 0
            n_paths, gain = self._outlook(plain, variance, is_served)
            functionals = (*inputs.functionals, Control(reader, spline, coefficients))
            controlled = attrs.evolve(inputs, functionals=functionals)
            dearness = cost / self.plain_cost
            yield Choice(job, controlled, is_served, n_paths, dearness, gain / dearness)

            # Finer splines come first. When they stop helping, the pilot is too small for them.
            n_stalls, best = 0 if gain > _LEAST_PROGRESS * best else n_stalls + 1, max(best, gain)
            most = self._outlook(plain, np.zeros(n_columns), is_served | ~is_known)[1]
            if n_stalls > 2 or most < _LEAST_PROGRESS * best:
                return
            n_more = 4 * len(paid) if n_stalls == 1 and len(paid) < _MOST_FITTED else 0
            edges = edges if n_more else finer
            price = _FIT + fit_cost(problem.spline(edges), n_more or len(paid), n_columns)
            price += n_more * (self.plain_cost + cost / 4)
            saved = max(n_paths * (gain * self.plain_cost - cost), 0)
            share = _INVESTMENT * n_paths * cost - (0 if self.target else self.spent / 3 - _SEARCH)
            if not price < min(self._stake_left() + saved, share, _DEAREST_FIT):
                return
            if n_more:
                fitted = self._pilot(reader, n_more)
                judges = self._judges(job, inputs, reader, n_more, cost)

    def _stake_left(self) -> float:
        return max(_STAKE * self.plain_cost * float(self.n_plain.max()), self.granted) - self.spent

    def _pilot(self, reader: Reader, n_paths: int) -> Pilot:
        inputs = attrs.evolve(self.inputs, paths=range(n_paths))
        pilot = run_pilot(attrs.evolve(self.job, key=self.key), inputs, reader)
        self.plain_cost = _path_cost(self.job, pilot.n_steps)
        self.spent += n_paths * self.plain_cost
        return pilot

    def _judges(
        self, job: Job, inputs: PathInputs, reader: Reader, n_fitted: int, cost: float
    ) -> Pilot:
        paths = range(_MOST_FITTED, _MOST_FITTED + max(n_fitted // 4, _FIRST_JUDGES))
        self.spent += len(paths) * cost
        job, inputs = attrs.evolve(job, key=self.key), attrs.evolve(inputs, paths=paths)
        return run_pilot(job, inputs, reader, keeps_visits=True)

    def _with_poisson_times(self, reader: Reader, pilot: Pilot) -> tuple[Job, PathInputs, float]:
        """Return the job and the inputs of a controlled run, and the cost of its paths."""
        (_, t, x, *_), n_columns = pilot.ends.points, pilot.ends.paid.shape[1]
        life, given = float(t.mean() - self.inputs.t0), greatest(self.inputs.poisson_rate)
        rate = max(given, min(max(_TIMES_A_PATH, pilot.n_steps / 2), 4 * _TIMES_A_PATH) / life)
        n_slow = sum(f.at_once(x[:16], t[:16]) is None for f in (reader.drift, reader.diffusion))
        each = _TIME + _COLUMN * n_columns * (4 if reader.sign else 1) + _SCALAR_CALL * n_slow
        steps = pilot.n_steps + (rate - given) * life
        job = attrs.evolve(self.job, course_steps=steps, estimate=math.nan)
        return (
            job,
            attrs.evolve(self.inputs, poisson_rate=rate),
            self.plain_cost + rate * life * each,
        )

    def _bounds(self, look: Pilot) -> tuple[Bound, Bound]:
        inputs = self.inputs
        may_change = max(course.stop for course in look.courses) < least(inputs.t_end)
        may_change &= depends_on_time(inputs.process)
        lower, upper = (
            bound_of(look.courses, side, absent if callable(level) else least(level), may_change)
            for side, level, absent in ((0, inputs.lower, -math.inf), (1, inputs.upper, math.inf))
        )
        return lower, upper

    def _outlook(self, plain: Moments, variance: Floats, is_served: Mask) -> tuple[float, float]:
        """Return the paths that the run would take, and how many plain ones each is worth."""
        whole, left, n_plain = plain.value.spread, np.sqrt(variance), self.n_plain.max()
        if self.target is None:
            left = np.where(is_served, standard_error(plain, left, n_plain) * n_plain**0.5, whole)
            return n_plain, (whole.max() / left.max()) ** 2
        wanted = np.maximum(paths_for(plain, left, self.target), _FIRST_JUDGES)
        n_paths = np.where(is_served, wanted, self.n_plain).max()
        return n_paths, n_plain / n_paths


def _path_cost(job: Job, n_steps: float) -> float:
    """A step from one stop to the next costs a quarter of another."""
    return _PATH + _STEP * (n_steps - 0.75 * min(len(job.schedule.first.stops), n_steps))


def _breaks(inputs: PathInputs, courses: list[Course]) -> Floats:
    """Return the times at which a coefficient or the discount rate may jump."""
    breaks = [course.start for course in courses]
    if (weights := poisson_weights(inputs.discount)) is not None:
        breaks += inputs.stops.tolist() if weights.rate.reads_time else []
    elif inputs.discount is not None and isinstance(inputs.discount.rate, Piecewise):
        breaks += inputs.discount.rate.breaks
    return np.array([time for time in breaks if time > inputs.t0])


def _is_known(pilot: Pilot) -> Mask:
    """Tell which columns the pilot has seen enough of."""
    return np.asarray(_SEEN * pilot.moments.kurtosis <= pilot.moments.n_paths)
