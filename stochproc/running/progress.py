"""Watching a run: how far it has got, and whether it should stop."""

import contextlib
import os
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2.0
_LAYOUT = "{l_bar}{bar}| {n:,.0f}/{total:,} paths [{elapsed}<{remaining}{postfix}]"


class Stopped(Exception):
    """Raised in a worker when the run has been given up."""


class Monitor:
    """Workers report to it after each block.

    An executor cannot stop a task that has begun, and one path may take minutes. So a worker in
    another process goes on only while a file, the `lease`, exists.
    """

    def __init__(self, lease: str | None = None) -> None:
        self.lease = lease

    def advance(self, n_paths: float) -> float:
        """Note progress, in whole or part paths, and return it. Raise if the run has stopped."""
        if self.lease is not None and not os.path.exists(self.lease):
            raise Stopped
        return n_paths


class Bar(Monitor):
    """The caller's monitor. It draws a progress bar, from the thread that made it.

    A run may come in several rounds, which share the bar until it is closed.
    """

    def __init__(self, n_paths: int, progress: bool | None) -> None:
        super().__init__()
        self._paths_done, self._is_stopped, self._lock = 0.0, False, threading.Lock()
        self._n_paths, self._began = n_paths, time.monotonic()
        is_possible = sys.stderr is not None  # A windowed program has no console.
        self._is_wanted = is_possible and (_is_watched() if progress is None else progress)
        self._delay = _QUIET_SECONDS if progress is None else 0.0
        self._owner = threading.get_ident()
        self._paths_before, self._note = 0, ""
        self._tqdm: tqdm[NoReturn] | None = None

    def advance(self, n_paths: float) -> float:
        if self._is_stopped:
            raise Stopped
        with self._lock:
            self._paths_done += n_paths
        if threading.get_ident() == self._owner:
            self.draw()
        return n_paths

    def retarget(self, n_paths: int, note: str = "") -> None:
        """Set the paths expected in all rounds together, and the words that follow the bar."""
        self._n_paths, self._note = max(n_paths, self._paths_before), note
        self.draw()

    def finish_round(self, n_paths: int) -> None:
        """Count a round of this many paths as done. Later reports are of the next round."""
        self._paths_before, self._paths_done = self._paths_before + n_paths, 0.0
        self.retarget(self._n_paths, self._note)

    def draw(self, paths_returned: int = 0) -> None:
        """Update the bar. Workers elsewhere are heard from only when they return paths."""
        if not self._is_wanted or time.monotonic() - self._began < self._delay:
            return
        done = min(self._paths_before + max(self._paths_done, paths_returned), self._n_paths)
        if self._tqdm is None:
            self._tqdm = _tqdm_class()(
                total=self._n_paths, initial=done, miniters=0, bar_format=_LAYOUT
            )
        if self._tqdm.total != self._n_paths:
            self._tqdm.total = self._n_paths
            # A notebook's widget has a total of its own. tqdm's reset would also restart the clock.
            if box := getattr(self._tqdm, "container", None):
                box.children[1].max = self._n_paths
        self._tqdm.set_postfix_str(self._note, refresh=False)
        self._tqdm.update(max(min(done - self._tqdm.n, self._n_paths - self._tqdm.n), 0))

    def close(self) -> None:
        """Stop the workers at their next block, and release the terminal."""
        self._is_stopped = True
        if self._tqdm is not None:
            self._tqdm.close()

    def __reduce__(self) -> tuple[type[Monitor], tuple[str | None]]:
        return Monitor, (self.lease,)


def new_counter(layout: str) -> "tqdm[NoReturn]":
    """Return a count with no total, which shows only if the work is long and someone watches."""
    is_shown = sys.stderr is not None and _is_watched()
    return _tqdm_class()(bar_format=layout, delay=_QUIET_SECONDS, miniters=0, disable=not is_shown)


def _tqdm_class() -> "type[tqdm[NoReturn]]":
    with warnings.catch_warnings():  # A notebook without widgets gets a bar of text.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto, std

    # With no monitor_interval, tqdm starts no thread that would outlive the run.
    kind: type[tqdm[NoReturn]] = type("tqdm", (auto.tqdm,), {"monitor_interval": 0})
    # The default lock has a part for threads, which other bars share, and a part for processes.
    # To make that one would fix multiprocessing's start method.
    kind.set_lock(vars(std)["TqdmDefaultWriteLock"].th_lock)
    return kind


@contextlib.contextmanager
def held_lease() -> Iterator[str | None]:
    """Keep an empty file in being. Give None if there is no folder to write in."""
    try:
        descriptor, lease = tempfile.mkstemp(prefix="stochproc-")
    except OSError:
        yield None
        return
    try:
        os.close(descriptor)
        yield lease
    finally:
        with contextlib.suppress(OSError):
            os.remove(lease)


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
