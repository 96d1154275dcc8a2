"""Compiling a function at its first use: by our compiler if it fits numba, and else by numba's."""

import contextlib
import functools
import inspect
import multiprocessing
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import ClassVar

import numba
from numba import types
from numba.core import event
from numba.extending import typeof_impl

from stochproc.compiled import cache

_PATIENT_SECONDS = 3.0
_NO_NRT = {"_nrt": False}
"""Without numba's runtime no references are counted, by operations that cost more than a step."""

_Dispatcher = Callable[..., object]


class Compiled:
    """A kernel or a subroutine. Its other attributes are those of numba's dispatcher."""

    uses_own_compiler: ClassVar[bool] = True

    def __init__(self, function: FunctionType, is_kernel: bool, is_inlined: bool) -> None:
        functools.update_wrapper(self, function)
        self.py_func, self._is_kernel, self._is_inlined = function, is_kernel, is_inlined
        try:  # The source is read now, while it is as it was imported.
            self._is_cached = is_kernel and bool(cache.version(Path(inspect.getfile(function))))
        except OSError:  # Without it, stale code could not be told.
            self._is_cached = False

    def __call__(self, *args: object, **kwargs: object) -> object:
        if not Compiled.uses_own_compiler:
            return self._public(*args, **kwargs)
        try:
            return self._own(*args, **kwargs)
        except Exception as error:
            _, *frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
            modules = (frame.f_globals.get("__name__", "") for frame in frames)
            if not any(name.startswith(("numba", "stochproc.compiled")) for name in modules):
                raise  # It comes from the kernel or a signal, and the kernel must not run twice.
            misfit = error
        Compiled.uses_own_compiler = False
        try:
            result = self._public(*args, **kwargs)
        except Exception:  # Then the fault is not the compiler's.
            Compiled.uses_own_compiler = True
            raise
        warnings.warn(
            f"stochproc's compiler does not fit numba {numba.__version__} ({misfit!r:.200}), so "
            "numba's own is used, which is slower. Upgrade stochproc, or install an earlier numba.",
            stacklevel=2,
        )
        return result

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.dispatcher(), name)

    def __reduce__(self) -> str | tuple[type["Compiled"], tuple[FunctionType, bool, bool]]:
        if "<locals>" not in self.py_func.__qualname__:
            return self.py_func.__qualname__
        return Compiled, (self.py_func, self._is_kernel, self._is_inlined)

    def dispatcher(self) -> _Dispatcher:
        return self._own if Compiled.uses_own_compiler else self._public

    def _options(self) -> dict[str, object]:
        # There is no fastmath: vector and scalar loops must round alike. An option that is left
        # out would be taken over from the first caller.
        inlining = {"forceinline": self._is_inlined}
        return {"nogil": True, "error_model": "numpy", "boundscheck": None, **inlining}

    @functools.cached_property
    def _own(self) -> _Dispatcher:
        try:
            from stochproc.compiled import compiler

            made = compiler.dispatcher(self.py_func, self._is_kernel, **self._options(), **_NO_NRT)
            if self._is_cached:
                made.enable_caching()
        except AttributeError as error:  # Python would hide it, and turn to __getattr__.
            raise ImportError(error) from error
        return made

    @functools.cached_property
    def _public(self) -> _Dispatcher:
        if numba.config.DISABLE_JIT:
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but stochproc's kernels cannot run as Python; unset it."
            )
        options, function = self._options() | _accepted(**_NO_NRT), self.py_func
        with contextlib.suppress(OSError, RuntimeError):  # No source, or no folder to write in.
            # numba would miss an edit to another file, but it names its cache after the function.
            function = _renamed(function, cache.label(function))
            if self._is_cached:
                made = numba.njit(function, cache=True, **options)
                cache.prune(Path(made.stats.cache_path), Path(inspect.getfile(function)).parent)
                return made
        return numba.njit(function, **options)


@typeof_impl.register(Compiled)
def _type_in_a_kernel(function: Compiled, _: object) -> types.Type:
    return numba.typeof(function.dispatcher())


@functools.cache
def _accepted(**options: bool) -> dict[str, bool]:
    """Return undocumented options if this numba takes them, and else none."""
    try:
        numba.njit(lambda: None, **options)()
    except Exception:
        return {}
    return options


def _renamed(function: FunctionType, name: str) -> FunctionType:
    parts = function.__globals__, function.__name__, function.__defaults__, function.__closure__
    copy = FunctionType(function.__code__, *parts)
    copy.__qualname__ = name
    return copy


class _Notice(event.Listener):
    """Says once why the wait is long, in one plain line that suits a log as well as a terminal.

    It speaks from the thread that compiles, so a notebook shows it under the cell that waits.
    """

    def __init__(self) -> None:
        self._depth, self._seconds, self._since = 0, 0.0, 0.0
        self._is_said, self._is_saved = False, True

    def on_start(self, compiling: event.Event) -> None:
        if self._depth:
            self._seconds += time.monotonic() - self._since
        elif str(compiling.data["dispatcher"].py_func.__module__).startswith("stochproc."):
            self._is_saved = compiling.data["dispatcher"].stats.cache_path is not None
        else:
            return
        self._depth, self._since = self._depth + 1, time.monotonic()
        if self._seconds >= _PATIENT_SECONDS and not self._is_said:
            self._is_said = True
            self._say()

    def on_end(self, compiling: event.Event) -> None:
        if self._depth:
            now = time.monotonic()
            self._depth, self._seconds = self._depth - 1, self._seconds + now - self._since
            self._since = now

    def _say(self) -> None:
        if multiprocessing.parent_process() is not None:  # Each worker would say it again.
            return
        outcome = (
            "They are saved, so this will not recur for this kind of run."
            if self._is_saved
            else "To save them for later runs, set NUMBA_CACHE_DIR to a folder that can be written."
        )
        with contextlib.suppress(AttributeError, OSError, ValueError):  # There may be no console.
            sys.stderr.write(f"stochproc is compiling its inner loops. {outcome}\n")
            sys.stderr.flush()


event.register("numba:compile", _Notice())
