"""A child interpreter that starts endless runs, and the parent's side of pressing Ctrl-C in it."""

import contextlib
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import stochproc as sp
from tests.runs import CIR, run, start_python

PATIENCE = 120
"""Seconds before a child is killed. It allows for compiling; each run would take far longer."""
STOP_LIMIT = 10
"""Seconds in which a run must stop, on a machine that may be busy. It needs milliseconds."""
RUNS = [
    ("ExactStepper", "simulate"),
    ("ExactStepper", "measure"),
    ("ExactStepper", "first_passage"),
    ("DossSussmann", "simulate"),
    ("DossSussmann", "measure"),
]


@contextlib.contextmanager
def interruptible(*arguments):
    """Start the child. Give a function that interrupts one run, and returns the seconds it took."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with start_python("-m", "tests.interruption", *arguments, process_group=0, **pipes) as child:

        def kill():  # The child's pool goes with it.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)

        def read_until(wanted):
            lines = []
            for line in child.stdout:
                lines.append(line)
                if wanted in line:
                    return
            raise AssertionError(f"The child never wrote {wanted!r}:\n{''.join(lines[-30:])}")

        def interrupt(stepper, method, where):
            watchdog = threading.Timer(PATIENCE, kill)
            watchdog.start()
            try:
                print(stepper, method, where, file=child.stdin, flush=True)
                read_until("warmed up")  # The last run's bar may have been drawn once more.
                read_until(" paths [")  # The bar shows that the run is under way.
                began = time.monotonic()
                child.send_signal(signal.SIGINT)
                read_until("all is idle")
                return time.monotonic() - began
            finally:
                watchdog.cancel()

        try:
            yield interrupt
            child.communicate(timeout=PATIENCE)
        finally:
            if child.returncode is None:
                kill()


def _serve(stack, address=None):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    spawn = multiprocessing.get_context("spawn")
    pools = {"thread-pool": ThreadPoolExecutor(1), "process-pool": ProcessPoolExecutor(1, spawn)}
    for pool in pools.values():
        stack.enter_context(pool)
    if address:
        from distributed import Client

        pools["dask"] = stack.enter_context(Client(address)).get_executor(pure=False)
    for line in sys.stdin:
        stepper, method, where = line.split()
        scheme, pool = sp.UniformScheme(CIR, getattr(sp, stepper)(0.1)), pools.get(where)
        run(scheme, method, executor=pool)  # Compiles, and starts the pool.
        options = {"t_end": 1e10, "n_paths": 3, "max_steps": float("inf"), "progress": True}
        options |= {"executor": pool} if pool else {"workers": int(where)}
        if method == "simulate":  # Slow enough to store little, should it fail to stop.
            options |= {"t_end": 2.0, "n_paths": 10**7, "max_bytes": float("inf")}
        elif method == "first_passage":
            options |= {"upper": 1e3}
        gc.collect()
        print("warmed up", flush=True)
        before = set(threading.enumerate())
        try:
            run(scheme, method, **options)
        except KeyboardInterrupt:
            if pool:  # A pool that has one worker answers only when that is free.
                pool.submit(int).result()
            else:
                assert set(threading.enumerate()) <= before, threading.enumerate()
            print("\nall is idle", flush=True)


if __name__ == "__main__":
    with contextlib.ExitStack() as exits:
        _serve(exits, *sys.argv[1:])
