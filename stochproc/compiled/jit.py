"""How kernels are compiled."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from stochproc.compiled.dispatch import Compiled

if TYPE_CHECKING:  # The class is private, so a run does not rely on it.
    from numba.core.base import BaseContext

Context: TypeAlias = "BaseContext"
Word = np.uint64
"""64 random bits, or the bits of a float."""
Index = int | np.integer
Generated = tuple[object, Callable[..., ir.Value]]
"""What an intrinsic returns: its signature, and the function that writes its instructions."""

_Number = TypeVar("_Number", int, float)
_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL and may not allocate arrays."""
    return _compile(function, is_kernel=True)


def subroutine(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return _compile(function)


def outlined(function: _Function) -> _Function:
    """Compile a subroutine that is never expanded in place.

    It suits one that is seldom called, whose work would be hoisted out of its branch, and a hot
    loop, which needs the registers to itself.
    """
    function.is_outlined = True  # type: ignore[attr-defined]
    return subroutine(function)


def inlined(function: _Function) -> _Function:
    """Compile a subroutine that is always expanded in place, for use in hot loops."""
    return _compile(function, is_inlined=True)


def _compile(function: _Function, is_kernel: bool = False, is_inlined: bool = False) -> _Function:
    """To a type checker the result is the function itself, so that calls of it are checked."""
    return Compiled(function, is_kernel, is_inlined)  # type: ignore[arg-type, return-value]


NEXT = np.uintp(1)
"""Add this to an unsigned index, which a plain 1 would turn into a signed one or a float."""


@inlined
def indices(n: Index) -> range:
    """Return ``range(n)``, unsigned. numba tests a signed index for being negative at each use."""
    return range(np.uintp(n))


@inlined
def as_float(word: Word) -> float:
    return np.uint64(word).view(np.float64)


@inlined
def as_word(number: float) -> Word:
    return np.float64(number).view(np.uint64)


@inlined
def greater(a: float, b: float) -> float:
    """Return the greater number, or `b` if either is NaN. Unlike `max`, it is one instruction."""
    return a if a > b else b


@intrinsic
def has_entries(context: object, field: types.Type) -> Generated:
    """Whether `field` is an array and not one number. The compiler drops the other branch."""
    is_array = isinstance(field, types.Array)
    return types.boolean(field), lambda context, *_: context.get_constant(types.boolean, is_array)


def entry(field: np.ndarray | _Number, i: Index, j: Index) -> _Number:
    """Return ``field[i, j]``, or `field` itself if it is one number."""
    return field[i, j] if isinstance(field, np.ndarray) else field


@overload(entry, jit_options={"forceinline": True}, strict=False)
def _compile_entry(field: types.Type, i: types.Type, j: types.Type) -> Callable[..., float]:
    if isinstance(field, types.Array):
        return lambda field, i, j: field[i, j]
    return lambda field, i, j: field


@intrinsic
def multiply_add(context: object, a: types.Type, b: types.Type, c: types.Type) -> Generated:
    """Return ``a * b + c``, in one instruction where the processor has one."""

    def generate(
        context: Context, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        double = arguments[0].type
        function_type = ir.FunctionType(double, [double] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], function_type)
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def finite_max(context: object, a: types.Type, b: types.Type) -> Generated:
    """Return the greater of two numbers that cannot be NaN. A loop over it vectorises."""

    def generate(
        context: Context, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        flags = "nnan", "nsz"
        return builder.select(
            builder.fcmp_ordered(">", *arguments, flags=flags), *arguments, flags=flags
        )

    return types.float64(types.float64, types.float64), generate


@intrinsic(prefer_literal=True)
def on_stack(context: object, like: types.Type, *shape: types.Type) -> Generated | None:
    """Return an array of a constant shape, which lasts until the function that asks returns."""
    if not all(isinstance(length, types.IntegerLiteral) for length in shape):
        return None
    kind = types.Array(types.unliteral(like), len(shape), "C")
    lengths = [length.literal_value for length in shape]

    def generate(
        context: Context, builder: ir.IRBuilder, _: object, arguments: list[ir.Value]
    ) -> ir.Value:
        item = context.get_data_type(kind.dtype)
        size = context.get_abi_sizeof(item)
        room = cgutils.alloca_once(builder, context.get_value_type(kind))
        array = context.make_array(kind)(context, builder, ref=room)
        strides = [size * math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
        sizes, steps = ([cgutils.intp_t(n) for n in each] for each in (lengths, strides))
        data = cgutils.alloca_once(builder, item, math.prod(lengths))
        context.populate_array(
            array, data=data, shape=sizes, strides=steps, itemsize=size, meminfo=None
        )
        return builder.load(room)

    return kind(like, types.StarArgTuple.from_types(shape)), generate
