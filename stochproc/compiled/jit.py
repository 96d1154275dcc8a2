"""How kernels are compiled."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from stochproc.compiled.cache import Dispatcher
from stochproc.compiled.compiler import Compiler

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL and may not allocate arrays."""
    compiled: Any = _compile(function)
    compiled.enable_caching()
    return cast(_Function, compiled)


def subroutine(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return _compile(function, no_cpython_wrapper=True)


def outlined(function: _Function) -> _Function:
    """Compile a subroutine that is never expanded in place.

    It suits one that is seldom called, whose work would be hoisted out of its branch, and a hot
    loop, which needs the registers to itself.
    """
    function.is_outlined = True  # type: ignore[attr-defined]
    return subroutine(function)


def inlined(function: _Function) -> _Function:
    """Compile a subroutine that is always expanded in place, for use in hot loops."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def _compile(function: _Function, **options: bool) -> _Function:
    # Without numba's runtime (_nrt) there is no reference counting, whose atomic operations cost
    # more than a step. There is no fastmath: vector and scalar loops must round alike.
    common = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": False}
    # An option that is left out would be taken over from the first caller.
    chosen = {**common, "no_cfunc_wrapper": True, "boundscheck": None, "forceinline": False}
    chosen |= options
    return cast(_Function, Dispatcher(function, targetoptions=chosen, pipeline_class=Compiler))


NEXT = np.uintp(1)
"""Add this to an unsigned index, which a plain 1 would turn into a signed one or a float."""


@inlined
def indices(n: Any) -> range:
    """Return ``range(n)``, unsigned. numba tests a signed index for being negative at each use."""
    return range(np.uintp(n))


@inlined
def as_float(word: Any) -> float:
    return np.uint64(word).view(np.float64)


@inlined
def as_word(number: float) -> Any:
    return np.float64(number).view(np.uint64)


@inlined
def greater(a: float, b: float) -> float:
    """Return the greater number, or `b` if either is NaN. Unlike `max`, it is one instruction."""
    return a if a > b else b


@intrinsic
def has_entries(context: Any, field: Any) -> Any:
    """Whether `field` is an array and not one number. The compiler drops the other branch."""
    is_array = isinstance(field, types.Array)
    return types.boolean(field), lambda context, *_: context.get_constant(types.boolean, is_array)


def entry(field: Any, i: Any, j: Any) -> Any:
    """Return ``field[i, j]``, or `field` itself if it is one number."""
    return field[i, j] if np.ndim(field) else field


@overload(entry, jit_options={"_nrt": False, "forceinline": True}, strict=False)
def _compile_entry(field: Any, i: Any, j: Any) -> Any:
    if isinstance(field, types.Array):
        return lambda field, i, j: field[i, j]
    return lambda field, i, j: field


@intrinsic
def multiply_add(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where the processor has one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function_type = ir.FunctionType(double, [double] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], function_type)
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def finite_max(context: Any, a: Any, b: Any) -> Any:
    """Return the greater of two numbers that cannot be NaN. A loop over it vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = "nnan", "nsz"
        return builder.select(
            builder.fcmp_ordered(">", *arguments, flags=flags), *arguments, flags=flags
        )

    return types.float64(types.float64, types.float64), generate


@intrinsic(prefer_literal=True)
def on_stack(context: Any, like: Any, *shape: Any) -> Any:
    """Return an array of a constant shape, which lasts until the function that asks returns."""
    if not all(isinstance(length, types.IntegerLiteral) for length in shape):
        return None
    kind = types.Array(types.unliteral(like), len(shape), "C")
    lengths = [length.literal_value for length in shape]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(kind.dtype)
        size, room = (
            context.get_abi_sizeof(item),
            cgutils.alloca_once(builder, context.get_value_type(kind)),
        )
        array = context.make_array(kind)(context, builder, ref=room)
        strides = [size * math.prod(lengths[axis + 1 :]) for axis in range(len(lengths))]
        sizes, steps = ([cgutils.intp_t(n) for n in each] for each in (lengths, strides))
        data = cgutils.alloca_once(builder, item, math.prod(lengths))
        context.populate_array(
            array, data=data, shape=sizes, strides=steps, itemsize=size, meminfo=None
        )
        return builder.load(room)

    return kind(like, types.StarArgTuple.from_types(shape)), generate
