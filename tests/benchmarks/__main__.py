"""Print every figure: ``python -m tests.benchmarks [section ...]``."""

import argparse
import platform

import numba
import numpy as np

from tests.benchmarks import bias, peers, scaling, steps
from tests.benchmarks.baseline import baseline_step

SECTIONS = {
    section.__name__: section
    for section in (
        steps.doss_sussmann,
        steps.band,
        steps.exact,
        steps.passage,
        steps.functionals,
        steps.subclasses,
        scaling.threads,
        scaling.growth,
        scaling.memory,
        scaling.start,
        bias.bias,
        peers.peers,
    )
}

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
names = parser.parse_args().sections or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
print(f"Python {platform.python_version()}, NumPy {np.__version__}, numba {numba.__version__}")
print(f"A baseline step takes {baseline_step() * 1e9:.1f} ns.")
for name in names:
    for figure in SECTIONS[name]():
        print(figure, flush=True)
