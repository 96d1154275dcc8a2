"""Sending functions and classes to another process as code, and not by name.

pickle sends a name. A lambda has none, and a worker that was started earlier knows a name in a
script by its old meaning, or not at all.
"""

import functools
import io
import os
import pickle
import secrets
import weakref
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Generic, TypeVar

import attrs
import cloudpickle

from stochproc.support.checks import shown

_Content = TypeVar("_Content")
_ProcessId = tuple[int, int]

_INTERPRETER = secrets.randbits(64)
_DEFINED_IN: weakref.WeakKeyDictionary[type, _ProcessId] = weakref.WeakKeyDictionary()


@attrs.frozen(eq=False)
class ByValue(Generic[_Content]):
    """Its content is pickled by cloudpickle, which sends the code of what cannot be imported."""

    content: _Content
    parts: Mapping[str, object] = attrs.field(factory=dict)
    """The user's arguments that it holds, by name, so that an error can say which is at fault."""

    def __reduce__(self) -> tuple[Callable[[bytes], "ByValue[object]"], tuple[bytes]]:
        return _loaded, (self.pickled(),)

    def pickled(self) -> bytes:
        try:
            return _dumps(self.content)
        except Exception as error:
            raise TypeError(
                f"{_unpicklable(self.parts)} cannot be sent to another process ({error}). Define "
                "it at the top of a module that the workers can import, or leave out executor to "
                "run on threads."
            ) from error


def by_value(
    thing: _Content, executor: futures.Executor | None, parts: Mapping[str, object]
) -> _Content | ByValue[_Content]:
    """Return `thing` in a form that the executor can send. Threads get it as it is."""
    if executor is None or isinstance(executor, futures.ThreadPoolExecutor):
        return thing
    wrapped = ByValue(thing, parts)
    if isinstance(executor, futures.ProcessPoolExecutor):  # Another may never need to pickle.
        wrapped.pickled()
    return wrapped


class _Pickler(cloudpickle.Pickler):
    """Leaves a class as it is when it comes back, in a result, to the process that defined it.

    cloudpickle would replace its methods by copies, which no longer see the script's variables.
    """

    def reducer_override(self, thing: object) -> object:
        reduced = super().reducer_override(thing)
        if not (isinstance(thing, type) and isinstance(reduced, tuple) and len(reduced) == 6):
            return reduced
        *recipe, set_state = reduced
        origin = _DEFINED_IN.setdefault(thing, _this_process())
        return *recipe, functools.partial(_update_class, origin, set_state)


def _update_class(
    origin: _ProcessId, set_state: Callable[[type, object], object], cls: type, state: object
) -> None:
    if origin != _this_process():
        set_state(cls, state)
        _DEFINED_IN[cls] = origin


def _this_process() -> _ProcessId:
    return _INTERPRETER, os.getpid()  # A forked process differs only in the second.


def _dumps(thing: object) -> bytes:
    with io.BytesIO() as file:
        _Pickler(file).dump(thing)
        return file.getvalue()


def _loaded(data: bytes) -> ByValue[object]:
    return ByValue(pickle.loads(data))


def _unpicklable(parts: Mapping[str, object]) -> str:
    for name, part in parts.items():
        try:
            _dumps(part)
        except Exception:
            return f"The {name}, {shown(part)},"
    return "A part of the run"
