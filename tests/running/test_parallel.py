"""Threads, thread pools and process pools give the results of one thread."""

import multiprocessing
import os
import pickle
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import stochproc as sp
from tests.parallel import ExecutorContract, Roaming
from tests.runs import METHODS, Probe, assert_same, fail, run


def places(function, **options):
    """Return the answers of a function, from wherever the blocks of a run are read."""
    return set(run("exact", "measure", functionals=Probe(function), **options).value)


class TestThreadPool(ExecutorContract):
    @pytest.fixture
    def executor(self):
        with ThreadPoolExecutor(1) as pool:
            yield pool

    def test_the_work_is_done_in_the_pool(self, executor):
        assert threading.get_native_id() not in places(threading.get_native_id, executor=executor)


class TestProcessPool(ExecutorContract):
    @pytest.fixture(scope="class")
    @staticmethod
    def executor():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool

    def test_the_work_is_done_in_the_pool(self, executor):
        assert os.getpid() not in places(os.getpid, executor=executor)

    def test_what_cannot_be_sent_raises_and_does_not_hang(self, executor):
        lock = threading.Lock()
        with pytest.raises((pickle.PicklingError, TypeError), match="lock"):
            places(lambda: lock.locked(), executor=executor)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("workers", [3, None])
def test_threads_give_the_results_of_one(method, workers):
    options = {"n_paths": 9000} if method == "first_passage" else {"n_paths": 41, "t0": -100.0}
    got, expected = (run("exact", method, workers=n, **options) for n in (workers, 1))
    assert_same(got, expected)


def test_threads_that_grow_one_table_at_once_give_the_results_of_one():
    stepper, options = sp.DossSussmann(0.1), {"x0": 1e5, "n_paths": 2500}
    got, expected = (
        run(sp.UniformScheme(Roaming(), stepper), "measure", workers=n, **options) for n in (4, 1)
    )
    assert_same(got, expected)


def test_workers_is_the_number_of_threads_and_none_outlives_the_run():
    before, together = threading.enumerate(), threading.Barrier(3)
    met = threading.local()

    def meet():
        if not hasattr(met, "index"):
            met.index = together.wait(timeout=60)
        return threading.get_native_id()

    assert len(places(meet, workers=3, n_paths=6000)) == 3
    assert places(threading.get_native_id, workers=1, n_paths=6000) == {threading.get_native_id()}
    assert set(threading.enumerate()) <= set(before)


def test_a_threads_error_stops_the_others_and_reaches_the_caller():
    """Each path would take minutes."""
    before, first = threading.enumerate(), threading.Lock()
    probe = Probe(lambda: fail() if first.acquire(blocking=False) else 0.0)
    with pytest.raises(LookupError, match="raised in a worker"):
        run("doss", "measure", functionals=probe, t_end=9e7, n_paths=2, workers=2)
    assert set(threading.enumerate()) <= set(before)


class Remote(ThreadPoolExecutor):
    """Sends tasks by pickle, to a worker that cannot see the caller's temporary files."""

    def __init__(self, folder):
        super().__init__(1)
        self.folder, self.n_hidden = folder, 0

    def submit(self, function, *arguments):
        for file in self.folder.iterdir():
            file.unlink()
            self.n_hidden += 1
        return super().submit(function, *pickle.loads(pickle.dumps(arguments)))


def test_a_worker_on_another_machine_gives_the_same_results(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Remote(tmp_path) as executor:
        got = run("exact", "measure", n_paths=20, executor=executor)
    assert executor.n_hidden == 1
    assert_same(got, run("exact", "measure", n_paths=20))


@pytest.mark.parametrize("folder", [".", "missing"])
def test_a_run_needs_no_temporary_folder_and_leaves_nothing_in_one(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / folder))
    with ThreadPoolExecutor(1) as executor:
        assert_same(run("exact", "measure", executor=executor), run("exact", "measure"))
    assert not list(tmp_path.iterdir())
