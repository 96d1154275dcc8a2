"""The bar shows on long runs when someone is watching, and never in a log."""

import io
import itertools
import re
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from stochproc.running import progress
from tests.runs import METHODS, Probe, assert_same, fail, run


class Screen(io.StringIO):
    is_terminal = True

    def isatty(self):
        return self.is_terminal


@pytest.fixture
def watch(monkeypatch):
    """Run on a clock that moves by `tick` at each reading, and return what was written."""

    def watched(method="measure", *, tick, is_terminal=True, **options):
        screen, clock = Screen(), itertools.count(step=tick)
        screen.is_terminal = is_terminal
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", screen)
            patch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
            patch.setattr("tqdm.std.time", itertools.count().__next__)
            run("exact", method, **{"n_paths": 1200, **options})
        return screen.getvalue()

    return watched


def percentages(text):
    return [int(number) for number in re.findall(r"(\d+)%\|", text)]


@pytest.mark.parametrize("method", METHODS)
def test_a_long_run_in_a_terminal_shows_a_bar_that_ends_full(watch, method, capsys):
    text = watch(method, tick=5)
    assert "1,200/1,200 paths" in text.split("\r")[-1]
    assert text.endswith("\n")
    assert not capsys.readouterr().out


@pytest.mark.parametrize("n_paths", [1, 3])
def test_the_bar_rises_even_within_one_long_path(watch, n_paths):
    shown = percentages(watch(tick=5, n_paths=n_paths, t_end=3000.0, workers=1))
    assert shown == sorted(shown)
    assert (shown[-1], len(set(shown)) > 5) == (100, True)


def test_the_bar_ends_full_with_threads_and_with_an_executor(watch):
    before = set(threading.enumerate())
    with ThreadPoolExecutor(2) as executor:
        for options in ({"workers": 2}, {"executor": executor}):
            shown = percentages(watch(tick=5, n_paths=6000, **options))
            assert shown == sorted(shown)
            assert shown[0] < shown[-1] == 100
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    "options",
    [{"tick": 1e-3}, {"tick": 5, "is_terminal": False}, {"tick": 5, "progress": False}],
    ids=["short", "log", "declined"],
)
def test_the_bar_stays_away(watch, options):
    assert watch(**options) == ""


def test_a_bar_that_is_asked_for_shows_at_once_and_anywhere(watch):
    assert percentages(watch(tick=0, is_terminal=False, progress=True))[-1] == 100


@pytest.mark.parametrize("has_kernel", [True, False])
def test_a_notebook_is_watched_though_it_is_no_terminal(watch, monkeypatch, has_kernel):
    shell = types.SimpleNamespace(config={}, **({"kernel": object()} if has_kernel else {}))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert bool(watch(tick=5, is_terminal=False)) == has_kernel
    assert watch(tick=1e-3, is_terminal=False) == ""


def test_an_error_leaves_the_bar_unfinished_on_a_line_of_its_own(capsys):
    with pytest.raises(LookupError):
        run("exact", "measure", functionals=Probe(fail), progress=True)
    text = capsys.readouterr().err
    assert text.endswith("\n")
    assert percentages(text)[-1] == 0


def test_a_program_with_no_console_runs(monkeypatch):
    expected = run("exact", "measure")
    monkeypatch.setattr(sys, "stderr", None)
    for wanted in (None, True):
        assert_same(run("exact", "measure", progress=wanted), expected)


def test_the_bar_leaves_the_start_method_open():
    script = (
        "import multiprocessing; from stochproc.running.progress import Bar\n"
        "bar = Bar(3, True); bar.advance(3); bar.close()\n"
        "multiprocessing.set_start_method('spawn')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert b"3/3 paths" in done.stderr


def test_one_bar_counts_through_rounds_whose_total_changes(capsys, monkeypatch):
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    bar = progress.Bar(100, True)
    bar.advance(99.5)
    bar.finish_round(100)
    bar.retarget(1000, "stderr 0.3")
    bar.advance(50)
    bar.draw(paths_returned=200)
    bar.finish_round(400)
    bar.retarget(500, "stderr 0.1")
    bar.close()
    text = capsys.readouterr().err
    shown = list(dict.fromkeys(re.findall(r"(\S+) paths", text)))
    assert shown == ["100/100", "100/1,000", "150/1,000", "300/1,000", "500/1,000", "500/500"]
    assert (text.count("\n"), "stderr 0.1]" in text.split("\r")[-1]) == (1, True)


def test_a_notebooks_widget_follows_the_total(monkeypatch):
    widget = types.SimpleNamespace(max=100)
    box = types.SimpleNamespace(children=[None, widget, None])
    monkeypatch.setattr("tqdm.std.tqdm.container", box, raising=False)
    bar = progress.Bar(100, True)
    bar.finish_round(100)
    bar.retarget(1000)
    bar.close()
    assert widget.max == 1000
