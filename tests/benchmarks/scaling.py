"""How time and memory grow with the work, and what threads give back."""

import json
import operator
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import stochproc as sp
from tests.benchmarks.baseline import CIR, ratio, run_baseline
from tests.benchmarks.figures import Figure
from tests.benchmarks.steps import DOSS_SUSSMANN, EXACT, measuring

FIRST_PATH = """
import stochproc as sp
cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
sp.UniformScheme(cir, sp.{stepper!r}).simulate(x0=1.0, t_end=1.0, rng=0)[0].values
"""
# The peak is read from /proc, since getrusage counts the parent's memory at the fork.
PEAK_GROWTH = """
import re, stochproc as sp
def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
def run(**size):
    cir = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
    three = [sp.Terminal(), sp.Maximum(), sp.Integral()]
    sp.measure(cir, three, x0=1.0, tol=0.003, rng=0, workers=2, **size)
run(n_paths=1, t_end=0.01)
idle = kilobytes("VmRSS")
run(n_paths={n_paths}, t_end={t_end})
print((kilobytes("VmHWM") - idle) / 1000)
"""


def _run_python(code, **environment):
    command, options = [sys.executable, "-c", code], {"env": os.environ | environment}
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, **options).stdout


def start():
    for stepper in (DOSS_SUSSMANN, sp.ExactStepper(0.01)):
        seconds, name = [], f"Import and a first path, {type(stepper).__name__}"
        with tempfile.TemporaryDirectory() as cache:
            for _ in range(4):
                began = time.perf_counter()
                _run_python(FIRST_PATH.format(stepper=stepper), NUMBA_CACHE_DIR=cache)
                seconds.append(time.perf_counter() - began)
        yield Figure(f"{name}, first time", seconds[0], "s", 20)
        yield Figure(f"{name}, cached", min(seconds[1:]), "s", 2)


def threads():
    with ThreadPoolExecutor(2) as pool:
        gain = 2 * ratio(run_baseline, lambda: list(pool.map(operator.call, [run_baseline] * 2)))
    yield Figure(
        "Two threads, the baseline: the most that the machine gives", gain, "times as fast"
    )
    for stepper, n_paths in ((EXACT, 512), (DOSS_SUSSMANN, 8192)):
        gain = ratio(measuring(CIR, stepper, n_paths), measuring(CIR, stepper, n_paths, workers=2))
        yield Figure(f"Two threads, {type(stepper).__name__}", gain, "times as fast", at_least=1.7)


def growth():
    small = measuring(CIR, EXACT, 128)
    more_paths, later = measuring(CIR, EXACT, 1280), measuring(CIR, EXACT, 128, t_end=10.0)
    yield Figure("Ten times the paths", ratio(more_paths, small, 3), "times the time", 11)
    yield Figure("Ten times the horizon", ratio(later, small, 3), "times the time", 11)


def memory():
    if not os.path.exists("/proc/self/status"):
        print("The memory figures need Linux.")
        return
    for n_paths, t_end in ((90_000, 1.0), (2, 45_000.0)):
        peak = json.loads(_run_python(PEAK_GROWTH.format(n_paths=n_paths, t_end=t_end)))
        yield Figure(f"Memory above idle, 1e10 steps on {n_paths:,} paths", peak, "MB", 100)
