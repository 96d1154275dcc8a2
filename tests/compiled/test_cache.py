"""Processes that share a cache get the right code, and a fault of the disk stops nothing."""

import errno
import itertools
import os
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import bytecode, codegen

from stochproc.compiled import cache
from stochproc.compiled.jit import kernel, subroutine

TABLE = np.arange(6.0).reshape(2, 3)
Pair = namedtuple("Pair", "first second")
Swapped = namedtuple("Pair", "second first")
# Each process has compiled, and found the folder empty, before either writes.
RACE = """
import os, sys, numpy as np
from tests.compiled.test_cache import TABLE, corner, kernel
def replace(*names, replace=os.replace):
    if str(names[1]).endswith((".nbc", ".nbi")):
        print("ready", flush=True), sys.stdin.readline()
    replace(*names)
os.replace = replace
kernel(corner)(np.array(TABLE, order=sys.argv[1]))
"""


def corner(table):
    return table[0, 1]


def first_of(pair):
    return pair.first


def times(factor):
    @subroutine
    def scaled(x):
        return factor * x

    @kernel
    def call(x):
        return scaled(x)

    return call


def anew(function, *arguments):
    """Return the result of a kernel that holds no code yet, and whether it came from the disk."""
    compiled = kernel(function)
    return compiled(*arguments), bool(compiled.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def files(folder):
    return sorted(file for file in folder.rglob("*") if file.is_file())


def test_two_cold_processes_that_write_at_once_each_keep_their_code(folder):
    options = {"env": {**os.environ, "NUMBA_CACHE_DIR": str(folder)}, "text": True}
    options |= {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command, root = [sys.executable, "-c", RACE], Path(__file__).parents[2]
    racers = [subprocess.Popen([*command, order], cwd=root, **options) for order in "CF"]
    said = [racer.stdout.readline() for racer in racers]
    for racer in racers:
        racer.communicate()
    assert said == ["ready\n"] * 2
    assert [anew(corner, np.array(TABLE, order=order)) for order in "CF"] == [(1, True)] * 2


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda b: b[:-99], lambda b: b[:999] + bytes([b[999] ^ 1]) + b[1000:]],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    anew(corner, TABLE)
    (file,) = files(folder)
    file.write_bytes(damage(file.read_bytes()))
    assert [anew(corner, TABLE), anew(corner, TABLE)] == [(1, False), (1, True)]


def test_sound_code_in_the_wrong_file_is_not_run(folder):
    tables = TABLE, np.asfortranarray(TABLE)
    assert [anew(corner, table) for table in tables] == [(1, False)] * 2
    contents = [file.read_bytes() for file in files(folder)]
    for file, content in zip(files(folder), reversed(contents), strict=True):
        file.write_bytes(content)
    assert [anew(corner, table) for table in tables] == [(1, False)] * 2


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_failed_write_leaves_nothing_behind(folder, monkeypatch, code):
    def fail(file, content):
        file.touch()
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert (anew(corner, TABLE), files(folder)) == ((1, False), [])


def test_code_compiled_without_bounds_checks_is_not_used_with_them(monkeypatch):
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 0)
    anew(corner, TABLE)
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        anew(corner, np.ones((1, 1)))


def test_each_type_of_processor_has_its_own_file(folder, monkeypatch):
    anew(corner, TABLE)
    with monkeypatch.context() as patch:
        patch.setattr(codegen.CPUCodegen, "magic_tuple", lambda _: ("another", "processor", ""))
        assert anew(corner, TABLE) == (1, False)
    assert (anew(corner, TABLE), len(files(folder))) == ((1, True), 2)


def test_tuples_of_one_name_are_told_apart():
    assert [anew(first_of, kind(1.0, 2.0))[0] for kind in (Pair, Swapped)] == [1, 2]


def test_closures_keep_their_code_though_numba_counts_as_in_a_new_process(monkeypatch):
    symbols = set()
    for is_cached in (False, True):
        for factor in (2.0, 3.0):
            monkeypatch.setattr(bytecode.FunctionIdentity, "_unique_ids", itertools.count(10**9))
            call = times(factor)
            assert (call(1.0), bool(call.stats.cache_hits)) == (factor, is_cached)
            symbols |= {code.fndesc.mangled_name for code in call.overloads.values()}
    assert len(symbols) == 2


def test_files_that_no_installed_version_can_use_are_pruned(folder, monkeypatch):
    def written(**changes):
        before = files(folder)
        with monkeypatch.context() as patch:
            patch.setattr(cache, "prune", lambda *_: None)
            for name, value in changes.items():
                patch.setattr(cache, name, value)
            anew(first_of, Pair(1.0, 2.0))
        (file,) = set(files(folder)) - set(before)
        return file

    current, replaced = written(), written(_PACKAGES="an earlier numba")
    in_use, abandoned = (written(_PACKAGES=name, _INSTALLATION=name) for name in "ab")
    unversioned, foreign = (current.with_name(n) for n in (f"f-{'0' * 32}.nbc", "a.f-3.py311.nbi"))
    for file in current, abandoned, unversioned, foreign:
        file.touch()
        os.utime(file, (0, 0))
    anew(corner, TABLE)
    kept = [file.exists() for file in (current, in_use, foreign, replaced, abandoned, unversioned)]
    assert kept == [True] * 3 + [False] * 3
