"""The files of compiled kernels, which any number of processes, environments and machines share.

A file is named ``module.function-installation-version-variant``. The version is a hash of the
module's source and of the packages that compile it, and the variant of all else that decides the
code. So no file is ever stale, and processes that write the same file write equivalent code.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import platform
import re
import secrets
import sys
import time
from pathlib import Path
from types import FunctionType

import llvmlite
import numba
import numpy as np
from numba import types

_ROOT = Path(__file__).parents[2]
_PACKAGE_IMPORT = re.compile(rb"^ *from (stochproc[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_PACKAGES = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
_INSTALLATION = (platform.node(), sys.prefix)
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")
"""Those of numba's settings that change the code, and are no part of the processor's name."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_FILE_NAME = re.compile(r"(\w+)\.\w+-([0-9a-f]{8})-([0-9a-f]{16})-[0-9a-f]{32}.*\.(?:nbc|nbi|tmp)")
_UNVERSIONED_NAME = re.compile(r"\w+-[0-9a-f]{32}\.nbc")
_UNUSED_SECONDS = 30 * 24 * 3600


def label(function: FunctionType, *variant: object) -> str:
    """Return a name that changes with all that decides a function's code."""
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    hashes = (
        _hash(_INSTALLATION, 8),
        version(Path(inspect.getfile(function))),
        _hash((described(function), settings, variant), 32),
    )
    return "-".join([function.__name__.strip("<>"), *hashes])


def version(module: Path) -> str:
    """Hash a file with every file of the package that it imports, however remotely."""
    files = [module]
    for file in files:
        files.extend(other for other in _read_source(file)[1] if other not in files)
    return _hash(([_read_source(file)[0] for file in files], _PACKAGES), 16)


def described(thing: object) -> object:
    """Describe a type, a function or a value that it closes over, alike in every process."""
    if isinstance(thing, types.BaseTuple):
        kind = getattr(thing, "instance_class", tuple)
        fields = getattr(thing, "fields", None)
        return kind.__module__, kind.__qualname__, fields, [described(item) for item in thing]
    if isinstance(thing, types.Dispatcher):
        raise pickle.PicklingError("Code that takes a function holds for one process only.")
    if isinstance(thing, types.Type):
        return str(thing)
    if inspect.isfunction(function := getattr(thing, "py_func", thing)):
        cells = [described(cell.cell_contents) for cell in function.__closure__ or ()]
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        return place, version(Path(inspect.getfile(function))), cells
    return pickle.dumps(thing)


def read(file: Path) -> bytes | None:
    """Return what any installation wrote for this version and variant, if it is undamaged."""
    for found in file.parent.glob(f"*-{_contents_name(file)}"):
        with contextlib.suppress(OSError):
            content = found.read_bytes()
            checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(found, data):
                with contextlib.suppress(OSError):
                    os.utime(found)
                return data
    return None


def write(file: Path, data: bytes) -> None:
    """Write so that a reader finds all of the data or none of it."""
    draft = file.with_suffix(f".{secrets.token_hex(8)}.tmp")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(_checksum(file, data) + data)
        os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def prune(folder: Path, sources: Path) -> None:
    """Delete the files of other versions of the modules in `sources`.

    This installation's own can serve it no more. What another has installed cannot be seen from
    here, so its files go only after a month without use.
    """
    for file in folder.glob("*-*"):
        with contextlib.suppress(OSError):
            is_unused = time.time() - file.stat().st_mtime > _UNUSED_SECONDS
            if match := _FILE_NAME.fullmatch(file.name):
                module, installation, its_version = match.groups()
                source = sources / f"{module}.py"
                if source.exists() and its_version == version(source) and file.suffix != ".tmp":
                    continue
                if is_unused or (installation == _hash(_INSTALLATION, 8) and file.suffix != ".tmp"):
                    file.unlink()
            elif is_unused and _UNVERSIONED_NAME.fullmatch(file.name):
                file.unlink()


def _hash(thing: object, n_digits: int) -> str:
    return hashlib.sha256(repr(thing).encode()).hexdigest()[:n_digits]


def _contents_name(file: Path) -> str:
    return file.name.split("-", 2)[-1]


def _checksum(file: Path, data: bytes) -> bytes:
    """It covers the name too, so that sound code in the wrong file is not run."""
    return hashlib.sha256(_contents_name(file).encode() + data).digest()


@functools.cache
def _read_source(file: Path) -> tuple[bytes, list[Path]]:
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
