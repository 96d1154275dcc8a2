"""Watching a run: how far it has got, and whether it should stop."""

import sys
import threading
import time
from typing import Any

_QUIET_SECONDS = 2.0


class Stopped(Exception):
    """Raised in a worker when the run has been given up."""


class Monitor:
    """Workers report to it after each block. In another process it is a fresh one, unwatched."""

    def __init__(self) -> None:
        self.paths_done = 0.0
        self.is_stopped = False
        self._lock = threading.Lock()

    def advance(self, n_paths: float) -> float:
        """Note progress, in whole or part paths, and return it. Raise if the run has stopped."""
        if self.is_stopped:
            raise Stopped
        with self._lock:
            self.paths_done += n_paths
        return n_paths

    def __reduce__(self) -> Any:
        return Monitor, ()


class Bar(Monitor):
    """A monitor that draws a progress bar, from the thread that made it."""

    def __init__(self, n_paths: int, progress: bool | None) -> None:
        super().__init__()
        self._n_paths, self._began = n_paths, time.monotonic()
        self._is_wanted = _is_watched() if progress is None else bool(progress)
        self._delay = _QUIET_SECONDS if progress is None else 0.0
        self._owner = threading.get_ident()
        self._tqdm: Any = None

    def advance(self, n_paths: float) -> float:
        super().advance(n_paths)
        if threading.get_ident() == self._owner:
            self.draw()
        return n_paths

    def draw(self, paths_returned: int = 0) -> None:
        """Update the bar. Workers elsewhere are heard from only when they return paths."""
        if not self._is_wanted or time.monotonic() - self._began < self._delay:
            return
        done = min(max(self.paths_done, paths_returned), self._n_paths)
        if self._tqdm is None:
            from tqdm.auto import tqdm

            # With no monitor_interval, tqdm starts no thread that would outlive the run.
            self._tqdm = type("tqdm", (tqdm,), {"monitor_interval": 0})(
                total=self._n_paths,
                initial=done,
                miniters=0,
                bar_format="{l_bar}{bar}| {n:,.0f}/{total:,} paths [{elapsed}<{remaining}]",
            )
        self._tqdm.update(max(min(done - self._tqdm.n, self._n_paths - self._tqdm.n), 0))

    def close(self) -> None:
        """Stop the workers at their next block, and release the terminal."""
        self.is_stopped = True
        if self._tqdm is not None:
            self._tqdm.close()


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr is not None and sys.stderr.isatty())
