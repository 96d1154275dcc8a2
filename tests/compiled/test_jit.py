"""The disk cache of compiled kernels never serves stale code, and is never required."""

import shutil
import subprocess
import sys
from pathlib import Path

import numba

import stochproc as sp
from stochproc.compiled.jit import kernel, outlined

DRAW = """
import numpy as np
from stochproc.passage import kernels
out = np.empty(1)
kernels.fill_brownian_positions(np.ones(1), np.ones((4, 1), np.uint64), np.arange(1), out)
print(out[0])
"""
NOWHERE_WRITABLE = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import stochproc as sp
print(len(sp.BrownianSkeleton.from_path([0, 1], [0.0, 1.0], radius=0.25).times))
"""


def output(script, folder=None):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def test_an_edit_to_a_function_inlined_from_another_file_takes_effect(tmp_path):
    package, ignore = tmp_path / "stochproc", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sp.__file__).parent, package, ignore=ignore)
    before, inlined = output(DRAW, tmp_path), package / "compiled" / "streams.py"
    inlined.write_text(inlined.read_text().replace("_rotate(s0 + s3, 23)", "_rotate(s0 + s3, 61)"))
    assert output(DRAW, tmp_path) != before


def test_kernels_run_where_no_cache_folder_is_writable():
    assert output(NOWHERE_WRITABLE) == "5\n"


def test_a_kernels_copy_of_a_subroutine_serves_no_other_code():
    """The copy has lost its first argument, so another caller would pass it the wrong one."""

    @outlined
    def second(unread, x):
        return 2 * x

    @kernel
    def twice(x):
        return second(x + 1, x) + second(x + 2, x + 1)

    assert twice(1.0) == 6
    assert numba.njit(lambda x: second(x + 5, x))(1.0) == 2
