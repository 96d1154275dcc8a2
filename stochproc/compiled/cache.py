"""The disk cache of compiled kernels, which any number of processes and machines may share.

numba's own cache numbers its files through an index that it does not lock. Here a file's name is a
hash of all that decides its code, so processes that write the same file write equivalent code.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import re
import secrets
import sys
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba import types
from numba.core import caching, registry, serialize

_ROOT = Path(__file__).parents[2]
_PACKAGE_IMPORT = re.compile(rb"^from (stochproc[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")
"""Those of numba's settings that change the code, and are no part of the processor's name."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Dispatcher(registry.CPUDispatcher):
    """A compiled function that uses this cache in place of numba's."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # A constant argument needs no version of its own, as the optimiser folds it in anyway.
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def enable_caching(self) -> None:
        with contextlib.suppress(OSError):  # Without its source, stale code could not be told.
            self._cache = _Cache(self.py_func)


class _Cache(caching.NullCache):
    """A file for each signature. Any fault in reading or writing one is a miss, and no error."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._source = _source_digest(function)  # Now, while the files are as they were imported.

    @functools.cached_property
    def _store(self) -> Any:
        """numba's choice of a writable folder, and its way to turn code into data and back."""
        return caching.CompileResultCacheImpl(self._function)

    def _file(self, signature: Any, codegen: Any) -> Path:
        key = (
            self._source,
            _described(self._function),
            [_described(argument) for argument in signature],
            codegen.magic_tuple(),
            (sys.version, numba.__version__, llvmlite.__version__, np.__version__),
            [getattr(numba.config, name, None) for name in _SETTINGS],
        )
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return Path(self._store.locator.get_cache_path(), f"{self._function.__name__}-{digest}.nbc")

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with contextlib.suppress(Exception):
            file = self._file(sig, target_context.codegen())
            content = file.read_bytes()
            checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(file, data):
                return self._store.rebuild(target_context, pickle.loads(data))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(Exception):
            file = self._file(sig, cres.codegen)
            if self._store.check_cachable(cres):
                data = serialize.dumps(self._store.reduce(cres))
                _write_whole(file, _checksum(file, data) + data)


def _checksum(file: Path, data: bytes) -> bytes:
    """It covers the name too, so that sound code in the wrong file is not run."""
    return hashlib.sha256(file.name.encode() + data).digest()


def _write_whole(file: Path, content: bytes) -> None:
    """A reader finds all of the content or none of it."""
    draft = file.with_suffix(f".{secrets.token_hex(8)}.tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def _described(thing: Any) -> Any:
    """Describe a type, a function or a value that it closes over, alike in every process."""
    if isinstance(thing, types.Dispatcher):
        raise TypeError("Code that takes a function as an argument holds for one process only.")
    if isinstance(thing, types.BaseTuple):
        kind = getattr(thing, "instance_class", tuple)
        fields = getattr(thing, "fields", None)
        return kind.__module__, kind.__qualname__, fields, [_described(item) for item in thing]
    if isinstance(thing, types.Type):
        return str(thing)
    if inspect.isfunction(function := getattr(thing, "py_func", thing)):
        cells = [_described(cell.cell_contents) for cell in function.__closure__ or ()]
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        return place, _source_digest(function), cells
    return pickle.dumps(thing)


def _source_digest(function: Any) -> str:
    """Hash a function's file with every file of the package that it imports, however remotely."""
    files = [Path(inspect.getfile(function))]
    for file in files:
        files.extend(other for other in _read(file)[1] if other not in files)
    return hashlib.sha256(b"".join(_read(file)[0] for file in files)).hexdigest()


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Return a file's hash, and the files of the package that it imports."""
    source, imported = file.read_bytes(), []
    for module, names in _PACKAGE_IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        if place.is_dir():
            members = ["__init__", *re.findall(r"\w+", names.decode())]
            imported += [place / f"{member}.py" for member in members]
        else:
            imported.append(place.with_suffix(".py"))
    return hashlib.sha256(source).digest(), [other for other in imported if other.exists()]
