"""The time to reach a root-mean-square error, on four jobs, beside the rivals."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import stochproc as sp
from tests.benchmarks import grids, peers, reduced
from tests.benchmarks.plans import N_SEEDS, Controlled, Exact, Grid, Solver
from tests.benchmarks.tables import ROOT, Table, duration, rounded
from tests.benchmarks.timing import best_seconds, in_baseline_steps
from tests.reference import ROWS, WIDER_ROWS, process_of

ERRORS = {"1e-2": 1e-2, "1e-3": 1e-3, "1e-4": 1e-4, "1e-5": 1e-5}
OURS, NUMBA, BRIDGED, PDE = "stochproc", "numba grid", "PyFENG with a bridge", "PyDDM (PDE)"
PLAIN, REDUCED = "stochproc with no control", "numba grid with less variance"
PACKAGES = ("PyFENG", "ssm-simulators", "PyDDM")
STYLES = {
    OURS: {"color": "#0072b2", "marker": "o", "linewidth": 2.8, "zorder": 3},
    PLAIN: {"color": "#0072b2", "marker": "o", "linestyle": "--", "fillstyle": "none"},
    NUMBA: {"color": "#d55e00", "marker": "s"},
    REDUCED: {"color": "#d55e00", "marker": "s", "linestyle": "--", "fillstyle": "none"},
    "PyFENG": {"color": "#009e73", "marker": "^"},
    BRIDGED: {"color": "#009e73", "marker": "v", "linestyle": "--"},
    "ssm-simulators": {"color": "#cc79a7", "marker": "D"},
    PDE: {"color": "#555555", "marker": "x", "linestyle": ":"},
}
# The figure's lines leave it at about a day, or the methods worth using could not be told apart.
LONGEST_SHOWN = 1e5


def _orders(*orders):
    return lambda n: np.array([n**-order for order in orders])


def _bridged_euler(n):
    """The bridge freezes the diffusion for a step, which adds a logarithm to Euler's order."""
    return np.array([1 / n, np.log(n) / n])


def _row(name):
    return next(row for row in ROWS + WIDER_ROWS if row["id"] == name)


def _cir_job(name):
    """Return the reference value, and the first arguments of ours, of a grid and of PyFENG."""
    row = _row(name)
    cir, x0, t_end = process_of(row), float(row["x0"]), float(row["args"]["T"])
    ours = partial(sp.expect, cir, x0=x0, t_end=t_end, workers=1, progress=False)
    return row, ours, ((cir.kappa, cir.theta, cir.sigma), x0, t_end), (cir, x0, t_end)


def _ours(estimate):
    return {OURS: Controlled(estimate), PLAIN: Exact(estimate)}


def _reduced(grid, job, terms, level=0.0):
    ladder = (8, 16, 32, 64, 128) if job == reduced.BOND else (4, 8, 16, 32, 128)
    return Grid(reduced.regressed(reduced.cir, *grid, job, level), ladder, terms)


def _pyfeng_extremes(payoff, cir, x0, t_end):
    if not peers.installed("PyFENG"):
        return {}

    def drawing(reduce):
        return peers.pyfeng_cir(lambda *grid: payoff(reduce(*grid)), cir, x0, t_end)

    return {
        "PyFENG": Grid(drawing(peers.highest), (16, 64), _orders(0.5, 1)),
        BRIDGED: Grid(
            drawing(partial(peers.highest_bridge, cir.sigma)), (1, 2, 3, 4), _orders(2, 3)
        ),
    }


def _barrier():
    row, ours, grid, peer = _cir_job("cir-hit_probability-3abbbc")
    level = float(row["args"]["level"])
    return row["value"], {
        **_ours(partial(ours, np.isfinite, of=sp.PassageTime(), upper=level)),
        NUMBA: Grid(grids.in_batches(grids.barrier, *grid, level), (2, 4, 8, 16), _bridged_euler),
        REDUCED: _reduced(grid, reduced.BARRIER, _orders(1, 2), level),
        **_pyfeng_extremes(lambda top: top >= level, *peer),
    }


def _maximum():
    row, ours, grid, peer = _cir_job("cir-expected_maximum-3e10e3")
    ladder = (2, 3, 4, 6, 8, 12, 16)
    return row["value"], {
        **_ours(partial(ours, lambda top: top, of=sp.Maximum())),
        NUMBA: Grid(grids.in_batches(grids.maximum, *grid), ladder, _bridged_euler),
        # Extrapolation turns the logarithm in the bias into a term of the first order.
        REDUCED: _reduced(grid, reduced.MAXIMUM, _orders(1, 2)),
        **_pyfeng_extremes(lambda top: top, *peer),
    }


def _bond():
    row, ours, grid, peer = _cir_job("cir-bond_price-6a5bdc")
    methods = {
        **_ours(partial(ours, lambda r: 1.0, discount=lambda r: r)),
        # The second-order term outweighs Euler's first-order one until the bias is below 1e-4.
        NUMBA: Grid(grids.in_batches(grids.bond, *grid), (4, 8, 16, 32), _orders(2, 3)),
        REDUCED: _reduced(grid, reduced.BOND, _orders(2, 3)),
    }
    if peers.installed("PyFENG"):
        methods["PyFENG"] = Grid(peers.pyfeng_cir(peers.discount, *peer), (2, 3, 4), _orders(2))
    return row["value"], methods


def _decision():
    model = drift, height, slope = 0.8, 1.2, 0.6
    bounds = {"lower": lambda t: slope * t - height, "upper": lambda t: height - slope * t}
    run = {"x0": 0.0, "t_end": 3.0, "workers": 1, "progress": False} | bounds
    ours = partial(sp.expect, sp.BrownianMotion(mu=drift), lambda t: t, of=sp.PassageTime(), **run)
    methods = {
        **_ours(ours),
        # Steps and bridges are exact, and the midpoint rule gains from the density's flat ends.
        NUMBA: Grid(grids.in_batches(grids.decision, *model), (4, 6, 8), _orders(4)),
        REDUCED: Grid(reduced.regressed(reduced.decision, *model), (4, 6, 8, 16, 32), _orders(4)),
    }
    if peers.installed("ssm-simulators"):
        ladder = (64, 256, 1024, 4096)
        methods["ssm-simulators"] = Grid(peers.ssms_decision(*model), ladder, _orders(0.5, 1))
    if peers.installed("PyDDM"):
        ladder = tuple(round(100 * 2 ** (k / 2)) for k in range(18))
        methods[PDE] = Solver(partial(peers.pyddm_decision, *model), ladder)
    return _row("moving-mean_exit_time-addada")["value"], methods


JOBS = {
    "Barrier probability": _barrier,
    "Mean maximum": _maximum,
    "Bond, Feller condition broken": _bond,
    "Mean decision time": _decision,
}


class Chart(NamedTuple):
    seconds: dict
    """For each job and method, the time to each error."""

    def __str__(self):
        return "With --write, these times are drawn in docs/_static/accuracy.png."

    def write(self):
        figure, lines = Figure(figsize=(8, 6.4), layout="constrained"), {}
        panels = figure.subplots(2, 2, sharex=True, sharey=True)
        for ax, (job, methods) in zip(panels.flat, self.seconds.items(), strict=True):
            for name, seconds in methods.items():
                (lines[name],) = ax.loglog(list(ERRORS.values()), seconds, **STYLES[name])
            ax.set(title=job, xlim=(1.3e-2, 0.77e-5), ylim=(2e-5, LONGEST_SHOWN))
            ax.set_xticks(list(ERRORS.values()), list(ERRORS))
            ax.set_yticks([1e-3, 1, 60, 3600], ["1 ms", "1 s", "1 min", "1 h"])
            ax.minorticks_off()
            ax.grid(alpha=0.3)
        for ax in panels[1]:
            ax.set_xlabel("Root-mean-square error")
        figure.supylabel("Time on one core (lower is better)", fontsize="medium")
        figure.legend(lines.values(), lines, loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(ROOT / "docs" / "_static" / "accuracy.png", dpi=130)


def _seconds(plans):
    """Time the plans of several methods for one error, in turns."""
    made = {name: plan for name, plan in plans.items() if plan}
    parts = best_seconds(*(plan.part for plan in made.values()), n_turns=2)
    seconds = {name: part * made[name].scale for name, part in zip(made, parts, strict=True)}
    return [seconds.get(name, np.nan) for name in plans]


def accuracy():
    rows, controls, chart = [], [], Chart({})
    for job, make in JOBS.items():
        truth, methods = make()
        plans = {name: list(m.plans(truth, ERRORS.values())) for name, m in methods.items()}
        by_error = [_seconds({name: plans[name][k] for name in plans}) for k in range(len(ERRORS))]
        chart.seconds[job] = dict(zip(methods, np.transpose(by_error), strict=True))
        for name, seconds in chart.seconds[job].items():
            times = ["not reached" if np.isnan(time) else duration(time) for time in seconds]
            n_steps = plans[name][-2] and plans[name][-2].n_steps
            steps = rounded(n_steps) if n_steps and n_steps > 10 else str(n_steps or "")
            rows.append([job if name == OURS else "", name, *times, steps])
        run = plans[OURS][-2].part
        found = np.mean([(each.n_paths, each.variance_ratio) for each in run()], axis=0)
        millions = in_baseline_steps(run, n_turns=2) / N_SEEDS / 1e6
        controls.append([job, *map(rounded, (*found, millions))])
    yield Table("accuracy", ["Job", "Method", *ERRORS, "Steps at 1e-4"], rows)
    yield Table("controls", ["Job", "Paths", "Variance ratio", "Million baseline steps"], controls)
    versions = [[name, version] for name in PACKAGES if (version := peers.installed(name))]
    yield Table("packages", ["Package", "Version"], versions)
    yield chart
