"""Sharing a run among threads or an executor. How it is cut changes no path."""

import contextlib
import itertools
import math
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import NamedTuple, TypeVar

import attrs

from stochproc.running.arguments import Options
from stochproc.running.jobs import Job
from stochproc.running.pickling import ByValue, by_value
from stochproc.running.progress import Bar, Monitor, Stopped, held_lease
from stochproc.steppers.inputs import PathInputs, select

_Result = TypeVar("_Result")

# The steps in a task: some tens of milliseconds for a thread, and more where it must be sent.
_THREAD_TASK, _EXECUTOR_TASK = 2**23, 2**25
# A narrower batch is slow for a stepper that works across paths.
_NARROWEST_TASK = 64
_NOT_WORTH_THREADS = 2**18
# Enough for a modest cluster, and few enough that Ctrl-C cancels them quickly.
_TASKS_SENT, _BATCHES_SENT = 64, 16
_POLL_SECONDS, _CANCEL_SECONDS = 0.1, 0.5


class Task(NamedTuple):
    """Some consecutive paths of a job, with their own rows alone."""

    job: Job
    inputs: PathInputs
    number: int
    """How many jobs come before this one."""
    first: int
    """How many of the job's paths come before these."""


def share_out(
    jobs: Iterable[tuple[Job, PathInputs]],
    n_paths: int,
    options: Options,
    work: Callable[[Task, Monitor], _Result],
    collect: Callable[[Task, _Result], None],
    shared_bar: Bar | None = None,
) -> None:
    """Run every path of some jobs. `collect` gets what `work` makes of each task, in any order.

    A bar that several rounds share is left open.
    """
    later = iter(jobs)
    first = next(later)
    # Small groups spend their time in Python, where threads only hinder each other.
    is_heavy = first[0].path_cost * first[1].n_paths > _NOT_WORTH_THREADS
    n_threads = min(options.workers, n_paths) if is_heavy else 1
    bar = shared_bar or Bar(n_paths, options.progress)
    tasks = _tasks(itertools.chain([first], later), n_paths, options, n_threads)
    with contextlib.ExitStack() as stack:
        executor, window = options.executor, max(_TASKS_SENT, 2 * options.workers)
        if executor is not None:
            bar.lease = stack.enter_context(held_lease())
        elif n_threads > 1:
            pool = futures.ThreadPoolExecutor(n_threads, thread_name_prefix="stochproc")
            executor, window = stack.enter_context(pool), 2 * n_threads
        # This runs first, so that the pool's threads stop and can be joined.
        stack.push(lambda failure, *_: bar.close() if failure or not shared_bar else None)
        if executor is None:
            for task in tasks:
                collect(task, work(task, bar))
        else:
            _gather(executor, window, work, tasks, collect, bar)
        bar.draw(n_paths)


def _tasks(
    jobs: Iterable[tuple[Job, PathInputs]], n_in_all: int, options: Options, n_threads: int
) -> Iterator[Task]:
    for number, (job, inputs) in enumerate(jobs):
        size = math.ceil(_task_size(job, n_in_all, options, n_threads) / job.grain) * job.grain
        for first in range(0, inputs.n_paths, size):
            yield Task(job, select(inputs, slice(first, first + size)), number, first)


def _task_size(job: Job, n_paths: int, options: Options, n_threads: int) -> int:
    """Return the paths in a task, so that workers finish together and return small lots."""
    if options.executor is not None:
        size = min(_EXECUTOR_TASK / job.path_cost, n_paths / 8)
    else:
        share = n_paths / (4 * n_threads) if n_threads > 1 else n_paths
        # Each fresh start of a batch is a turn in Python, however few its paths.
        narrowest = job.batch_size // 4 if job.schedule.first.has_restarts else 0
        size = max(min(_THREAD_TASK / job.path_cost, share), _NARROWEST_TASK, narrowest)
    if size > job.batch_size:
        # Results that wait for the rest of a task take fresh memory, which is slow to touch.
        most = 1 if options.executor is None else _BATCHES_SENT
        size = min(size // job.batch_size, most) * job.batch_size
    n_rounds = math.ceil(n_paths / max(size, 1) / n_threads)
    return math.ceil(n_paths / n_rounds / n_threads)


def _arguments(task: Task) -> dict[str, object]:
    """Return what the user passed, by name."""
    given = attrs.asdict(task.inputs, recurse=False)
    return given | attrs.asdict(task.job.schedule.parts, recurse=False)


def _attempt(
    work: Callable[[Task, Monitor], _Result], task: Task | ByValue[Task], monitor: Monitor
) -> _Result | ByValue[_Result] | None:
    """Run a task, or give None if it was told to stop, which is no error for a worker's log."""
    try:
        if isinstance(task, ByValue):  # Stored paths bring the process back with them.
            return ByValue(work(task.content, monitor))
        return work(task, monitor)
    except Stopped:
        return None


def _gather(
    executor: futures.Executor,
    window: int,
    work: Callable[[Task, Monitor], _Result],
    tasks: Iterator[Task],
    collect: Callable[[Task, _Result], None],
    bar: Bar,
) -> None:
    """Keep at most `window` tasks in flight, so that memory does not grow with the run."""
    pending: dict[futures.Future, Task] = {}
    # Not futures.wait: Ctrl-C inside it leaves futures locked, and the executor then hangs.
    done: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()
    n_returned = 0

    def send(task: Task) -> None:
        future = executor.submit(_attempt, work, by_value(task, executor, _arguments(task)), bar)
        pending[future] = task
        future.add_done_callback(done.put)

    try:
        while True:
            for task in itertools.islice(tasks, window - len(pending)):
                send(task)
            if not pending:
                return
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass
            else:
                task = pending.pop(future)
                if (result := future.result()) is None:
                    # That worker cannot see our files, so from now on each task runs to its end.
                    bar.lease = None
                    send(task)
                else:
                    collect(task, result.content if isinstance(result, ByValue) else result)
                    n_returned += task.inputs.n_paths
            bar.draw(n_returned)
    finally:
        if pending:  # Dask answers each cancellation, and the caller must not wait on it for long.
            canceller = threading.Thread(target=lambda: [f.cancel() for f in pending], daemon=True)
            canceller.start()
            canceller.join(_CANCEL_SECONDS)
