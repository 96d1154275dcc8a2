"""What stored steps say of a path as a whole: its greatest error, and its picture."""

import numpy as np

from stochproc.functionals.block import Block, flow_ends, hulls
from stochproc.functionals.reading import within_steps
from stochproc.paths.store import Store
from stochproc.results.plots import N_COLUMNS, Outline
from stochproc.steppers.base import is_held
from stochproc.steppers.steps import StepKind, in_full
from stochproc.support.arrays import Floats


def error_bounds(block: Block) -> Floats:
    """Return the most by which the true path can differ from the one drawn, in each step."""
    run, course, steps = block.run, block.course, block.steps
    start, in_band = block.values[:, :-1], in_full(steps, "band") != 0
    least = most = start
    if not is_held(run.stepper) or in_band.any():
        flowed, (rows, j) = flow_ends(block).copy(), np.nonzero(in_band)
        flowed[rows, j] = within_steps(run, course, steps, (rows, rows, j), np.zeros(len(j)))[0]
        later = run.states(course, flowed)
        least, most = np.minimum(start, later), np.maximum(start, later)
    errors = np.maximum(block.upper - least, most - block.lower)
    if not is_held(run.stepper):  # A fast flow makes the hull far wider than the band around it.
        local = in_full(steps, "radius") * course.chart.diffusion_bounds(*hulls(block))
        errors = np.where(in_band, errors, np.minimum(errors, local + np.spacing(abs(start))))
    has_length = np.arange(errors.shape[1]) < block.n_steps[:, None]
    return np.where(has_length & (in_full(steps, "kind") != StepKind.JUMP), errors, 0.0)


def outline(store: Store) -> Outline:
    """Return the line and the band of a store's one path."""
    run, n_steps = store.run, store.n_steps
    parts = [_outline(block, N_COLUMNS * block.n_steps[0] // n_steps) for block in store.blocks()]
    start = np.array([run.t0])
    parts = parts or [Outline(start, run.x0, start, run.x0, run.x0)]
    return Outline(*map(np.concatenate, zip(*parts, strict=True)))


def _outline(block: Block, n_columns: int) -> Outline:
    """Draw each step, or else the range of the steps in each of some columns."""
    run, course, n, times = block.run, block.course, int(block.n_steps[0]), block.times[0]
    is_jump = in_full(block.steps, "kind")[0] == StepKind.JUMP  # It is drawn as a gap.
    if n <= n_columns:
        n_points = 2 if is_held(run.stepper) else max(2, n_columns // n)
        j, shares = np.repeat(np.arange(n), n_points), np.linspace(0, 1, n_points)
        elapsed = np.outer(np.diff(block.steps.times[0]), shares).ravel()
        z = within_steps(run, course, block.steps, (0 * j, 0 * j, j), elapsed)
        line, lower, upper = run.enclose(course, *z, np.zeros_like(j))
        times = times[j] + np.outer(block.durations[0], shares).ravel()
        return Outline(times, np.where(is_jump[j], np.nan, line), times, lower, upper)
    cuts = times.searchsorted(np.linspace(times[0], times[-1], max(n_columns, 2)))
    jumps = np.flatnonzero(is_jump)
    cuts = np.concatenate([cuts, jumps + 1]) if len(jumps) <= n_columns else cuts
    # The step across each cut stands alone, since a long one must not widen its neighbours.
    first = np.unique(np.clip(np.append(cuts - 1, cuts), 0, n - 1))
    times = times[np.column_stack([first, np.append(first[1:], n)])].ravel()
    extremes = (edge.reduceat(block.values[0], first) for edge in (np.minimum, np.maximum))
    lower = np.minimum.reduceat(block.lower[0], first).repeat(2)
    upper = np.maximum.reduceat(block.upper[0], first).repeat(2)
    line, is_gap = np.column_stack(list(extremes)).ravel(), is_jump[first].repeat(2)
    is_gap &= len(jumps) <= n_columns
    line, lower, upper = np.where(is_gap, np.nan, [line, lower, upper])
    return Outline(times, line, times, lower, upper)
