"""Small runs of every kind, and the comparison of their results to the last bit."""

import math
import os
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np

import stochproc as sp
from tests import models

CIR = sp.CIR(kappa=0.75, theta=1.0, sigma=1.0)
LOW_CIR = sp.CIR(kappa=0.5, theta=0.04, sigma=1.0)  # Dimension 0.08.
FUNCTIONALS = [
    sp.Terminal(),
    sp.ValuesAt([0.7, 0.0, 0.31, 1.0]),
    sp.Maximum(),
    sp.Minimum(),
    sp.Integral(),
    sp.OccupationTime(0.02, 0.4),
]
SCHEMES = {
    "exact": lambda: sp.UniformScheme(CIR, sp.ExactStepper(0.1)),
    "exact-band": lambda: sp.UniformScheme(LOW_CIR, sp.ExactStepper(0.05)),
    "exact-table": lambda: sp.UniformScheme(models.DoubleWell(), sp.ExactStepper(0.1)),
    "doss": lambda: sp.UniformScheme(CIR, sp.DossSussmann(0.1)),
    "doss-table": lambda: sp.UniformScheme(models.DoubleWell(), sp.DossSussmann(0.1)),
    "paper": lambda: sp.milstein_schoenmakers(CIR, 0.1),
}
METHODS = ("simulate", "measure", "first_passage")
RUNS = [
    (name, method)
    for name in SCHEMES
    for method in METHODS
    if method != "first_passage" or name.startswith("exact")
]


def run(scheme, method, **options):
    """Run a scheme, or one of `SCHEMES` by name, by one of `METHODS`."""
    scheme = SCHEMES[scheme]() if isinstance(scheme, str) else scheme
    extra = {"measure": {"functionals": FUNCTIONALS}, "first_passage": {"upper": 0.9}}
    usual = {"x0": 0.3, "t_end": 1.0, "rng": 5, **extra.get(method, {})}
    return getattr(scheme, method)(**{**usual, **options})


def fingerprints(result):
    """Return, for each path, the bytes of all that a result says of it."""
    if isinstance(result, sp.Paths):
        rows = [(p.times, p.values, *p.bounds(np.linspace(*p.times[[0, -1]], 5))) for p in result]
    elif isinstance(result, sp.Passages):
        rows = zip(result.side, result.times, result.values, strict=True)
    else:
        enclosures = result if isinstance(result, list) else [result]
        columns = (part for e in enclosures for part in (e.value, e.lower, e.upper))
        rows = np.column_stack(list(columns))[:, None]
    return [b"".join(part.tobytes() for part in row) for row in rows]


def assert_same(got, expected):
    """Compare two results, or a result and some `fingerprints`."""
    got = fingerprints(got)
    is_raw = isinstance(expected, list) and isinstance(expected[0], bytes)
    expected = expected if is_raw else fingerprints(expected)
    assert len(got) == len(expected)
    differing = [i for i, (a, b) in enumerate(zip(got, expected, strict=True)) if a != b]
    assert not differing


def seed_of(result):
    return (result[0] if isinstance(result, list) else result).seed


def start_python(*arguments, **options):
    """Start a fresh interpreter that imports this copy of the package and of the tests."""
    folders = [Path(sp.__file__).parents[1], Path(__file__).parents[1]]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, **options)


def python_output(*arguments):
    """Return the bytes that a fresh interpreter prints."""
    with start_python(*arguments) as child:
        try:
            output = child.communicate(timeout=300)[0]
        finally:
            child.kill()
    assert child.returncode == 0
    return output


@attrs.frozen
class Probe(sp.Functional):
    """Calls a function on each block, wherever that runs, and gives its last answer."""

    function: object

    def start(self, run):
        return np.full(run.n_paths, math.nan)

    def update(self, state, block):
        state[:] = self.function()
        return state

    def finish(self, state, run):
        return sp.Enclosure(value=state, lower=state, upper=state)


def fail():
    raise LookupError("raised in a worker")
