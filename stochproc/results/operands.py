"""How the operands of one operation on enclosures are matched with each other."""

import contextlib
import contextvars
import inspect
import itertools
import operator
import traceback
import warnings
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from stochproc.compiled.streams import Seed, is_same_seed
from stochproc.results.intervals import Bounds, kind_of
from stochproc.support.checks import reals

Operand = Bounds | ArrayLike
_Shape = tuple[int, ...]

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


def as_bounds(operand: Operand) -> Bounds:
    if isinstance(operand, Bounds):
        return operand
    array = np.asarray(operand)
    numbers = reals("the operand", 1.0 * array if array.dtype == bool else operand, finite=False)
    return Bounds.exact(numbers, has_paths=False, kind=kind_of(array.dtype))


def aligned(*operands: Operand) -> list[Bounds]:
    """Reshape the operands so that they broadcast to a row for each path.

    An enclosure's first axis always goes with the paths. A plain array's does only where NumPy's
    own rule, which matches the last axes, does not fit.
    """
    given = [as_bounds(operand) for operand in operands]
    shapes = [x.value.shape for x in given]
    lengths = {len(x.value) for x in given if x.has_paths}
    n_paths, n_axes = max(lengths), max(map(len, shapes))

    def padded(x: Bounds) -> Bounds:
        if x.value.ndim in (0, n_axes):
            return x
        if _IS_AS_NUMPY.get() or n_paths == x.value.ndim == 1:
            is_for_paths = x.has_paths
        elif _common_shape(shapes) is None:
            is_for_paths = x.has_paths or len(x.value) in (1, n_paths)
        else:
            _check_one_meaning(x, shapes)
            is_for_paths = x.has_paths
        new_axes = (..., *[None] * (n_axes - x.value.ndim))
        return x.each(operator.itemgetter(new_axes)) if is_for_paths else x

    result = [padded(x) for x in given]
    shape = _common_shape([x.value.shape for x in result])
    if shape is None or lengths != {shape[0]} or 0 in shape:
        raise ValueError(
            f"The operands have shapes {' and '.join(map(str, shapes))}; pass a number, or "
            "something with a row for each path, or an entry for each column."
        )
    return result


def _common_shape(shapes: list[_Shape]) -> _Shape | None:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return None


def _check_one_meaning(x: Bounds, shapes: list[_Shape]) -> None:
    """Object if `x` has too few axes, and NumPy would match its paths with another's columns."""
    n, n_axes = len(x.value), max(map(len, shapes))
    is_square = any(
        len(shape) == n_axes and shape[0] == shape[-x.value.ndim] == n for shape in shapes
    )
    if is_square and n > 1:
        raise ValueError(
            f"The operand's {n} entries could be for paths or for columns; pass "
            "operand[:, None] for paths, or array[None, :] for columns."
        )
    if x.has_paths:
        warn(
            f"The operands have shapes {' and '.join(map(str, shapes))}. An enclosure is matched "
            "path by path, though NumPy would match it with the columns; write enclosure[:, None], "
            "which means the same to both."
        )


def warn(message: str) -> None:
    """Warn from the caller's line that is nearest outside this package."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    modules = (str(frame.f_globals.get("__name__")) for frame in frames)
    inside = itertools.takewhile(lambda name: name.startswith("stochproc."), modules)
    warnings.warn(message, stacklevel=len(list(inside)) + 1)


def common_seed(seeds: list[Seed | None]) -> Seed | None:
    """Return the seed of the operands that have one, or None if they come from different runs."""
    known = [seed for seed in seeds if seed is not None]
    return known[0] if known and all(is_same_seed(known[0], seed) for seed in known) else None
