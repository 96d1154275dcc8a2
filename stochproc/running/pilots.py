"""The paths from which a control is learnt. They share no random numbers with the run."""

import itertools
from typing import NamedTuple

import attrs
import numpy as np

from stochproc.controls.control import Reader
from stochproc.controls.fitting import Ends
from stochproc.controls.splines import Points, Spline, sums, values_at
from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import Block
from stochproc.functionals.run import Run
from stochproc.results.enclosure import Enclosure
from stochproc.results.estimate import Moments
from stochproc.running.averaging import read_columns, worth
from stochproc.running.jobs import Job
from stochproc.running.progress import Monitor
from stochproc.steppers.course import Course
from stochproc.steppers.inputs import PathInputs
from stochproc.support.arrays import Floats


class Pilot(NamedTuple):
    """What was seen of some paths."""

    ends: Ends
    moments: Moments
    """Those of the discounted payoff."""
    visits: Points
    """Their Poisson times, in order of time, if they were kept."""
    courses: list[Course]
    n_steps: float
    """The mean for a path."""

    def explained_share(self) -> float:
        """Return the share of the payoff's variance that a quadratic in the ends explains."""
        points, paid = self.ends.points, self.ends.paid - self.moments.value.mean
        if not np.isfinite(paid).all():
            return 0.0
        terms = [points.t, points.x, points.gap, points.weight]
        terms = [(term - term.mean()) / term.std() for term in terms if np.ptp(term)]
        pairs = itertools.combinations_with_replacement([np.ones(len(paid)), *terms], 2)
        design = np.column_stack([a * b for a, b in pairs])
        fitted = design @ np.linalg.lstsq(design, paid, rcond=None)[0]
        return float(fitted.var(axis=0).sum() / paid.var(axis=0).sum())

    def variance_left(self, spline: Spline, coefficients: Floats) -> Floats:
        """Return the variance of each column of the payoff, less a control."""
        n_paths = len(self.ends.paid)
        last, during = (
            sums(spline, coefficients, x, n_paths) for x in (self.ends.points, self.visits)
        )
        return np.asarray((self.ends.paid - last + during).var(axis=0))


def run_pilot(job: Job, inputs: PathInputs, reader: Reader, *, keeps_visits: bool = False) -> Pilot:
    """Run the paths of `inputs` in this thread."""
    recorder = _Recorder(reader, keeps_visits)
    recorded = attrs.evolve(inputs, functionals=(*inputs.functionals, recorder))
    *columns, lasts = read_columns(job, recorded, Monitor())
    paid = worth(inputs, columns, is_exact=True).value.reshape(inputs.n_paths, -1)
    visits = values_at(*np.empty((4, 0)))
    if keeps_visits:
        rows, t, *rest = map(np.concatenate, zip(*(x[:-1] for x in recorder.visits), strict=True))
        order = t.argsort()
        visits = Points._make([*(x[order] for x in (rows - inputs.paths[0], t, *rest)), 1.0])
    courses, n_steps = list(recorder.courses.values()), sum(recorder.steps) / inputs.n_paths
    return Pilot(
        Ends(values_at(*lasts.value.T), paid),
        Moments.of(paid, paid, paid),
        visits,
        courses,
        n_steps,
    )


@attrs.frozen(eq=False)
class _Recorder(Functional):
    """Keeps what a reader sees."""

    reader: Reader
    keeps_visits: bool
    visits: list[Points] = attrs.field(factory=list)
    courses: dict[int, Course] = attrs.field(factory=dict)
    steps: list[int] = attrs.field(factory=list)

    def exact_needs(self, t0: float, t_end: float) -> Needs:
        return self.reader.exact_needs(t0, t_end) if self.keeps_visits else Needs()

    def start(self, run: Run) -> Floats:
        return self.reader.start(run)

    def update(self, state: Floats, block: Block) -> Floats:
        self.courses[block.course.index] = block.course
        self.steps.append(int(block.n_steps.sum()))
        if self.keeps_visits:
            points = self.reader.poisson_points(state, block)
            paths = block.whole.inputs.index[block.rows[points.rows]]
            self.visits.append(points._replace(rows=paths))
        return self.reader.update(state, block)

    def finish(self, state: Floats, run: Run) -> Enclosure:
        return self.reader.finish(state, run)
