"""Sharing a run among threads or an executor. How it is cut changes no path."""

import contextlib
import itertools
import math
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import attrs

from stochproc.running.job import Job
from stochproc.running.loop import run_paths
from stochproc.running.options import Request
from stochproc.running.pickling import ByValue, by_value
from stochproc.running.progress import Bar, Monitor, Stopped, held_lease
from stochproc.support.arrays import Floats

# The steps in a task: some tens of milliseconds for a thread, and more where it must be sent.
_THREAD_TASK, _EXECUTOR_TASK = 2**23, 2**25
# Starting and finishing a path costs about this many steps.
_PATH_OVERHEAD = 32
# A narrower batch is slow for a stepper that works across paths.
_NARROWEST_TASK = 64
_NOT_WORTH_THREADS = 2**18
# Enough for a modest cluster, and few enough that Ctrl-C cancels them quickly.
_TASKS_SENT, _BATCHES_SENT = 64, 16
_POLL_SECONDS, _CANCEL_SECONDS = 0.1, 0.5

Collect = Callable[[int, Any], None]
Work = Callable[[Job, Floats, int, int, Monitor], Any]


def share_out(
    job: Job,
    request: Request,
    collect: Collect,
    *,
    work: Work = run_paths,
    grain: int = 1,
    shared_bar: Bar | None = None,
) -> None:
    """Run every path. `collect(first, result)` gets what `work` makes of each task, in any order.

    Each task starts at a multiple of `grain`. A bar that several rounds share is left open.
    """
    cost, n_paths = path_cost(job), request.n_paths
    n_threads = min(request.workers, n_paths) if cost * n_paths > _NOT_WORTH_THREADS else 1
    bar = shared_bar or Bar(n_paths, request.progress)
    size = math.ceil(_task_size(job, request, cost, n_threads) / grain) * grain
    tasks = _tasks(by_value(job, request.executor, _arguments(job)), request, size, bar)
    with contextlib.ExitStack() as stack:
        executor, window = request.executor, max(_TASKS_SENT, 2 * request.workers)
        if executor is not None:
            bar.lease = stack.enter_context(held_lease())
        elif n_threads > 1:
            pool = futures.ThreadPoolExecutor(n_threads, thread_name_prefix="stochproc")
            executor, window = stack.enter_context(pool), 2 * n_threads
        # This runs first, so that the pool's threads stop and can be joined.
        stack.push(lambda failure, *_: bar.close() if failure or not shared_bar else None)
        if executor is None:
            for first, arguments in tasks:
                collect(first, work(*arguments))
        else:
            _gather(executor, window, work, tasks, collect, bar)
        bar.draw(n_paths)


def _arguments(job: Job) -> dict[str, object]:
    """Return what the user passed, by name."""
    kit, span = job.itinerary.kit, job.itinerary.span
    parts: dict[str, object] = {"process": kit.process, "lower": span.lower, "upper": span.upper}
    for holder in (kit, job.goal):
        parts |= attrs.asdict(holder, recurse=False) if attrs.has(type(holder)) else {}  # type: ignore[arg-type]
    return parts


def path_cost(job: Job) -> float:
    """Return the work on one path, in steps."""
    return job.expected_steps + _PATH_OVERHEAD


def _task_size(job: Job, request: Request, cost: float, n_threads: int) -> int:
    """Return the paths in a task, so that workers finish together and return small lots."""
    n_paths = request.n_paths
    if request.executor is not None:
        size = min(_EXECUTOR_TASK / cost, n_paths / 8)
    else:
        size = min(_THREAD_TASK / cost, n_paths / (4 * n_threads) if n_threads > 1 else n_paths)
        size = max(size, _NARROWEST_TASK)
    if size > job.batch_size:
        # Results that wait for the rest of a task take fresh memory, which is slow to touch.
        most = 1 if request.executor is None else _BATCHES_SENT
        size = min(size // job.batch_size, most) * job.batch_size
    n_rounds = math.ceil(n_paths / max(size, 1) / n_threads)
    return math.ceil(n_paths / n_rounds / n_threads)


def _tasks(
    job: Job | ByValue[Job], request: Request, size: int, bar: Bar
) -> Iterator[tuple[int, Any]]:
    for first in range(0, request.n_paths, size):
        n_paths = min(size, request.n_paths - first)
        x0 = request.x0[first : first + n_paths] if request.x0.ndim else request.x0
        yield first, (job, x0, request.first_path + first, n_paths, bar)


def _attempt(work: Work, job: Any, *arguments: Any) -> Any:
    """Run a task, or give None if it was told to stop, which is no error for a worker's log."""
    try:
        if isinstance(job, ByValue):  # Stored paths bring the process back with them.
            return ByValue(work(job.content, *arguments))
        return work(job, *arguments)
    except Stopped:
        return None


def _gather(
    executor: futures.Executor,
    window: int,
    work: Work,
    tasks: Iterator[tuple[int, Any]],
    collect: Collect,
    bar: Bar,
) -> None:
    """Keep at most `window` tasks in flight, so that memory does not grow with the run."""
    pending: dict[futures.Future[Any], tuple[int, Any]] = {}
    # Not futures.wait: Ctrl-C inside it leaves futures locked, and the executor then hangs.
    done: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()
    n_returned = 0

    def send(first: int, arguments: Any) -> None:
        future = executor.submit(_attempt, work, *arguments)
        pending[future] = first, arguments
        future.add_done_callback(done.put)

    try:
        while True:
            for first, arguments in itertools.islice(tasks, window - len(pending)):
                send(first, arguments)
            if not pending:
                return
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                pass
            else:
                first, arguments = pending.pop(future)
                if (result := future.result()) is None:
                    # That worker cannot see our files, so from now on each task runs to its end.
                    bar.lease = None
                    send(first, arguments)
                else:
                    collect(first, result.content if isinstance(result, ByValue) else result)
                    n_returned += arguments[3]
            bar.draw(n_returned)
    finally:
        if pending:  # Dask answers each cancellation, and the caller must not wait on it for long.
            canceller = threading.Thread(target=lambda: [f.cancel() for f in pending], daemon=True)
            canceller.start()
            canceller.join(_CANCEL_SECONDS)
