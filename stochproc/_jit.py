"""How kernels are compiled and cached."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ROOT = Path(__file__).parent.parent
_PACKAGE_IMPORT = re.compile(rb"^from (stochproc\.[\w.]+) import", re.MULTILINE)


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a module's source with that of every module of the package that it imports."""
    location = _ROOT.joinpath(*module.split("."))
    file = location / "__init__.py" if location.is_dir() else location.with_suffix(".py")
    source = file.read_bytes() if file.exists() else b""
    imported = "".join(_source_digest(name.decode()) for name in _PACKAGE_IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:10]


def kernel(function: _Function) -> _Function:
    """Compile a function that Python calls. It releases the GIL and may not allocate arrays."""
    # numba names a cache file after the function and watches only that function's own file.
    # With the digest in the name, an edit to code inlined from another file is noticed too.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    try:
        return _compile(function, cache=True)
    except RuntimeError:  # No folder is writable, so each interpreter compiles for itself.
        return _compile(function)


def subroutine(function: _Function) -> _Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return _compile(function, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """Compile a subroutine that is always expanded in place, for use in hot loops."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True)


def _compile(function: _Function, **options: bool) -> _Function:
    # Without numba's runtime (_nrt) there is no reference counting, whose atomic operations cost
    # more than a step. There is no fastmath: vector and scalar loops must round alike.
    decorate = numba.njit(
        nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options
    )
    return cast(_Function, decorate(function))


NEXT = np.uintp(1)
"""Add this to an unsigned index, which a plain 1 would turn into a signed one or a float."""


@inlined
def indices(n: int) -> range:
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
