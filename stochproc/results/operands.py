"""How the operands of one operation on enclosures are matched with each other."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np

from stochproc.compiled.streams import Seed
from stochproc.results.intervals import Bounds
from stochproc.support.checks import reals

_IS_AS_NUMPY = contextvars.ContextVar("is_as_numpy", default=False)


@contextlib.contextmanager
def numpy_broadcasting() -> Iterator[None]:
    """Match a plain array with the last axes, even if it has as many entries as there are paths.

    A payoff is called on batches of any size, and must mean the same on each.
    """
    token = _IS_AS_NUMPY.set(True)
    try:
        yield
    finally:
        _IS_AS_NUMPY.reset(token)


def as_bounds(operand: Any) -> Bounds:
    if isinstance(operand, Bounds):
        return operand
    array = np.asarray(operand)
    array = array.astype(float) if array.dtype == bool else operand
    return Bounds.exact(reals("the operand", array, finite=False), has_paths=False)


def aligned(*operands: Any) -> list[Bounds]:
    """Reshape the operands so that they broadcast to a row for each path."""
    given = [as_bounds(operand) for operand in operands]
    shapes = [x.value.shape for x in given]
    lengths = {len(x.value) for x in given if x.has_paths}
    n_paths, n_axes = max(lengths), max(map(len, shapes))
    widths = {shape[-1] for shape in shapes if len(shape) == n_axes}

    def padded(x: Bounds) -> Bounds:
        if x.value.ndim in (0, n_axes) or not (x.has_paths or is_for_paths(x.value.shape)):
            return x
        return x.each(lambda part: part.reshape(part.shape + (1,) * (n_axes - part.ndim)))

    def is_for_paths(shape: tuple[int, ...]) -> bool:
        if _IS_AS_NUMPY.get() or (n_paths == 1 and n_axes == 2):
            return False
        if n_axes == 2 and shape[0] == n_paths and n_paths in widths:
            raise ValueError(
                f"The operand's {n_paths} entries could be for paths or for columns; pass "
                "array[:, None] for paths, or array[None, :] for columns."
            )
        return shape[0] == n_paths or (shape[0] == 1 and len(shape) > 1)

    result = [padded(x) for x in given]
    try:
        shape = np.broadcast_shapes(*(x.value.shape for x in result))
    except ValueError:
        shape = (0,)
    if lengths != {shape[0]} or 0 in shape:
        raise ValueError(
            f"The operands have shapes {' and '.join(map(str, shapes))}; pass a number, or "
            "something with a row for each path, or an entry for each column."
        )
    return result


def common_seed(seeds: list[Seed | None]) -> Seed | None:
    """Return the seed of the operands that have one, or None if they come from different runs."""
    known: list[Any] = [seed for seed in seeds if seed is not None]
    first, *others = known or [None]
    is_one_run = all(seed is first or _identity(seed) == _identity(first) for seed in others)
    return first if is_one_run else None


def _identity(seed: Any) -> tuple[Any, ...]:
    if not isinstance(seed, np.random.SeedSequence):
        return (np.ravel(seed).tolist(),)
    entropy: Any = seed.entropy
    return np.ravel(entropy).tolist(), tuple(seed.spawn_key), seed.pool_size
