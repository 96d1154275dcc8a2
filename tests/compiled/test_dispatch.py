"""Kernels run on a numba that our compiler does not fit, and a long wait is explained."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from stochproc.compiled import compiler, dispatch, streams
from stochproc.compiled.jit import kernel, outlined
from stochproc.passage.kernels import fill_brownian_positions

DRAW = """
import numpy as np
import stochproc as sp
from stochproc.compiled import streams
print(streams.open_streams(streams.stream_key(0, 0), np.arange(1)).ravel())
print("from disk:", bool(streams._seed_streams.stats.cache_hits))
"""
RUN = """
import stochproc as sp
well, run = sp.Diffusion(drift=lambda x: x - x**3, diffusion=0.7), dict(x0=0, t_end=1, n_paths=9)
print(sp.measure(well, sp.Maximum(), **run, rng=0).value.round(9))
print(sp.simulate(well, tol=0.1, **run, rng=0)[0](0.5).round(9))
"""
NO_MODULE = "import sys; sys.modules['stochproc.compiled.compiler'] = None\n"


def python(script, **variables):
    options = {"env": os.environ | variables, "cwd": Path(__file__).parents[2]}
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)


def new_kernel():
    @outlined
    def doubled(x):
        return max(2 * x, -9.0)

    @kernel
    def add_to(out, x):
        out[0] += doubled(x)
        if x < 0:
            raise ValueError("negative")

    return add_to


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(dispatch.Compiled, "uses_own_compiler", True)
    return str(tmp_path)


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (compiler._Dispatcher, "__init__"),
        (compiler._Dispatcher, "get_call_template"),
        (compiler._Compiler, "define_pipelines"),
        (compiler._SubroutineCode, "add_ir_module"),
        (compiler._KernelCode, "_optimize_final_module"),
        (compiler._Cache, "load_overload"),
        (compiler._Cache, "save_overload"),
    ],
)
def test_a_changed_signature_brings_in_numbas_own_compiler(monkeypatch, owner, method):
    monkeypatch.setattr(owner, method, lambda: None)
    add_to, out = new_kernel(), np.zeros(1)
    with pytest.warns(UserWarning, match="does not fit numba"):
        add_to(out, 1.5)
    add_to(out, 1.0)
    assert (out[0], type(add_to.dispatcher())) == (5, type(numba.njit(lambda: 0)))


def test_a_failed_import_brings_in_numbas_own_compiler_and_cache(folder):
    runs = [python(NO_MODULE + DRAW, NUMBA_CACHE_DIR=folder) for _ in range(2)]
    words = streams.open_streams(streams.stream_key(0, 0), np.arange(1)).ravel()
    assert [run.stdout for run in runs] == [f"{words}\nfrom disk: {x}\n" for x in (False, True)]
    assert runs[0].stderr.count("does not fit numba") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "variables"), [(NO_MODULE, {}), ("", {"NUMBA_DISABLE_JIT": "1"})]
)
def test_whole_runs_are_the_same_however_they_are_compiled(folder, start, variables):
    assert (
        python(start + RUN, NUMBA_CACHE_DIR=folder, **variables).stdout == python(RUN).stdout != ""
    )


def test_kernels_compile_though_numba_is_switched_off(folder):
    run = python(DRAW, NUMBA_CACHE_DIR=folder, NUMBA_DISABLE_JIT="1")
    assert run.stdout.endswith("from disk: False\n")


def test_the_fallback_says_that_it_cannot_run_with_numba_switched_off(monkeypatch):
    monkeypatch.setattr(dispatch.Compiled, "uses_own_compiler", False)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(RuntimeError, match=r"NUMBA_DISABLE_JIT is set.*unset it"):
        new_kernel()(np.zeros(1), 1.0)


def test_a_kernels_own_error_is_not_laid_on_the_compiler():
    add_to, out = new_kernel(), np.zeros(1)
    with pytest.raises(ValueError, match="negative"):
        add_to(out, -1.0)
    assert out[0] == -2  # It ran once.
    with pytest.raises(numba.TypingError):
        add_to(0.0, 1.0)
    assert dispatch.Compiled.uses_own_compiler


def test_an_error_from_a_signal_handler_is_not_laid_on_the_compiler():
    def interrupted(*_):
        raise TimeoutError

    add_to = new_kernel()
    add_to._own = interrupted
    with pytest.raises(TimeoutError):
        add_to(np.zeros(1), 1.0)
    assert dispatch.Compiled.uses_own_compiler


def test_a_kernel_pickles_by_name():
    assert pickle.loads(pickle.dumps(fill_brownian_positions)) is fill_brownian_positions


def test_a_long_wait_is_explained_once_and_does_not_recur(folder):
    script = "from stochproc.compiled import dispatch; dispatch._PATIENT_SECONDS = 0\n" + DRAW
    cold, warm = (python(script, NUMBA_CACHE_DIR=folder).stderr for _ in range(2))
    assert (cold.count("is compiling"), cold.count("will not recur"), warm) == (1, 1, "")
