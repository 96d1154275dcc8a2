"""Applying functionals to the blocks of some paths, whether those are being drawn or are stored."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import Block
from stochproc.functionals.run import Run, check_times
from stochproc.results.enclosure import Enclosure
from stochproc.steppers.inputs import PathInputs, greatest, least
from stochproc.support.checks import shown


def readers(inputs: PathInputs) -> list[Functional]:
    """Return what reads a run's blocks. The discount comes first, as the others may use it."""
    return [*([] if inputs.discount is None else [inputs.discount]), *inputs.functionals]


def needs_of(inputs: PathInputs) -> Needs:
    """Return what a run's functionals need together, if it has no tolerance."""
    each, t0, t_end = [Needs()], least(inputs.t0), greatest(inputs.t_end)
    for functional in readers(inputs):
        name, needs = type(functional).__name__, functional.exact_needs(t0, t_end)
        if needs is None:
            raise ValueError(
                f"{name} needs a tolerance, and there is none; pass tol or rtol. With none, a "
                "functional must be exact, as Terminal, ValuesAt, Maximum, Minimum and PassageTime "
                "are."
            )
        if not isinstance(needs, Needs):
            raise TypeError(f"{name}.exact_needs returned {shown(needs)}; return Needs or None.")
        check_times(f"{name}'s list of stops", needs.stops, t0, t_end)
        each.append(needs)
    return Needs(
        stops=np.concatenate([needs.stops for needs in each]),
        minimum=any(needs.minimum for needs in each),
        maximum=any(needs.maximum for needs in each),
        poisson_rate=max(needs.poisson_rate for needs in each),
    )


def apply(functionals: Sequence[Functional], run: Run, blocks: Iterable[Block]) -> list[Enclosure]:
    """Pass each block to the functionals in turn, and check what their hooks return."""
    states = [first_state(functional, run) for functional in functionals]
    # The states of the paths that are still going are taken out, until those paths change.
    rows, going = None, states
    voters = [k for k, f in enumerate(functionals) if reads_poisson_times(f, run)]
    for block in blocks:
        if block.rows is not rows:
            states = states if rows is None else _put_back(states, going, rows)
            rows, is_whole = block.rows, len(block.rows) == run.n_paths
            going = states if is_whole else [state.take(rows, 0) for state in states]
        going = [_updated(*pair, block) for pair in zip(functionals, going, strict=True)]
        if voters and block.mark_rates is not None:
            votes = (functionals[k].wants_poisson_times(going[k]) for k in voters)
            block.mark_rates *= functools.reduce(np.logical_or, votes)
    states = states if rows is None else _put_back(states, going, rows)
    return [_finished(*pair, run) for pair in zip(functionals, states, strict=True)]


def first_state(functional: Functional, run: Run) -> np.ndarray:
    if run.inputs.jumps and "jumps" not in functional.supports:
        raise ValueError(
            f"{type(functional).__name__} does not support 'jumps', so it was promised continuous "
            "paths. If its bracket holds across a step of no length that changes the state, give "
            'it supports = frozenset({"jumps"}).'
        )
    state = functional.start(run)
    if not (isinstance(state, np.ndarray) and state.shape[:1] == (run.n_paths,)):
        raise _misfit(functional, "start", state, f"an array with {run.n_paths} rows")
    is_ours = type(functional).__module__.startswith("stochproc.")
    return np.ascontiguousarray(state if is_ours else state.copy())  # It may be the functional's.


def reads_poisson_times(functional: Functional, run: Run) -> bool:
    if not (run.is_exact and np.count_nonzero(run.inputs.poisson_rate)):
        return False
    needs = functional.exact_needs(run.t0, run.t_end)
    return needs is not None and needs.poisson_rate > 0


def _updated(functional: Functional, state: np.ndarray, block: Block) -> np.ndarray:
    updated = functional.update(state, block)
    if not (isinstance(updated, np.ndarray) and updated.shape == state.shape):
        raise _misfit(functional, "update", updated, f"the state, of shape {state.shape}")
    # A view of the block would be overwritten by the next one.
    return updated if updated is state else np.array(updated, order="C")


def _put_back(
    states: list[np.ndarray], going: list[np.ndarray], rows: np.ndarray
) -> list[np.ndarray]:
    if not states or len(rows) == len(states[0]):
        return going
    states = [
        state.astype(part.dtype, copy=False) for state, part in zip(states, going, strict=True)
    ]
    for state, part in zip(states, going, strict=True):
        state[rows] = part
    return states


def _finished(functional: Functional, state: np.ndarray, run: Run) -> Enclosure:
    result = functional.finish(state, run)
    if not (isinstance(result, Enclosure) and len(result) == run.n_paths):
        raise _misfit(functional, "finish", result, f"an Enclosure of {run.n_paths} rows")
    return result


def _misfit(functional: Functional, hook: str, result: object, wanted: str) -> ValueError:
    got = f"shape {result.shape}" if isinstance(result, np.ndarray) else shown(result)
    return ValueError(f"{type(functional).__name__}.{hook} returned {got}; return {wanted}.")
