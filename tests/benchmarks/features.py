"""What a value for each path, jumps, and a model of one's own add to the cost."""

import math
from functools import partial

import numba
import numpy as np
from scipy import stats

import stochproc as sp
from tests.benchmarks.baseline import fill_normals
from tests.benchmarks.peers import installed
from tests.benchmarks.tables import Table, duration, rounded
from tests.benchmarks.timing import (
    CIR,
    N_PATHS,
    N_STEPS,
    ONE_CORE,
    TO_TIME_1,
    best_seconds,
    run_baseline,
)
from tests.reference import scaled

HEADER = ["Work", "Baseline steps a path", "Against", "Times as long"]
# A correct method misses its reference value by this many standard errors once in 1.7 million runs.
ALARM = 5


def _beside(work, run, against, other, n_paths, n_turns=3):
    """Return a row of a table: what a run costs for each path, and over another run."""
    seconds, others, baseline = best_seconds(run, other, run_baseline, n_turns=n_turns)
    steps = seconds / n_paths / baseline * N_PATHS * N_STEPS
    return [work, rounded(steps, 3), against, rounded(seconds / others)]


LEAK, DEADLINE = 0.25, 5.0


def _decisions(v, z, a):
    model = sp.BrownianMotion(mu=v)
    return model, {"x0": z, "lower": -a, "upper": a, "t_end": DEADLINE}


def _rates(kappa, theta, sigma):
    model = sp.CIR(kappa=kappa, theta=theta, sigma=sigma)
    return model, {"x0": 1.0, "upper": 2.0, "t_end": 1.0}


def _leaky_drift(x, v):
    return v - LEAK * x


def _collapsing(t, height, speed):
    return height * np.exp(-speed * t)


def _leaky_decisions(v, height, speed):
    bind = sp.PerPath if np.ndim(v) else partial
    model = sp.Diffusion(drift=bind(_leaky_drift, v=v), diffusion=1.0)
    lower, upper = (bind(_collapsing, height=h, speed=speed) for h in (-height, height))
    return model, {"x0": 0.0, "lower": lower, "upper": upper, "t_end": DEADLINE}


def _ssms_decisions(v, z, a):
    from ssms.basic_simulators.simulator import simulator

    theta = {"v": v, "a": a, "z": (1 + z / a) / 2, "t": np.zeros(len(v))}
    return simulator(theta, "ddm", 1, max_t=DEADLINE, random_state=0)["rts"]


def _ssms_leaky_decisions(v, height, speed):
    """It names no model with this leak and these bounds, but has the simulator and the bounds."""
    import cssm
    from ssms.basic_simulators.boundary_functions import weibull_cdf

    def columns(**values):
        return {name: np.full(len(v), x, np.float32) for name, x in values.items()}

    return cssm.ornstein_uhlenbeck(
        **columns(v=v, z=0.5, g=LEAK, t=0.0, deadline=999.0, s=1.0),
        boundary_fun=weibull_cdf,
        boundary_params=columns(a=height, alpha=1.0, beta=1 / speed),
        max_t=DEADLINE,
        n_samples=1,
        n_trials=len(v),
        random_state=0,
        smooth_unif=True,
    )["rts"]


# For each job: its model, the range of each parameter, and the same job by ssm-simulators.
TRIALS = {
    "Brownian motion with its own drift, start and fixed levels": (
        _decisions,
        [(-0.5, 1.5), (-0.2, 0.2), (0.8, 1.2)],
        _ssms_decisions,
    ),
    "CIR with its own three parameters": (_rates, [(0.5, 1.0), (0.8, 1.2), (0.8, 1.2)], None),
    "A typed leaky drift, between bounds with their own height and speed": (
        _leaky_decisions,
        [(0.0, 2.0), (1.6, 2.4), (1.6, 2.4)],
        _ssms_leaky_decisions,
    ),
}


def _passages(job, values, n_paths):
    """Build the model anew, so that its set-up is counted."""
    model, options = job(*values)
    return sp.first_passage(model, **options, n_paths=n_paths, **ONE_CORE)


def per_path():
    n_paths, rng, rows = scaled(100_000), np.random.default_rng(0), []
    for name, (job, ranges, rival) in TRIALS.items():
        own = [rng.uniform(low, high, n_paths) for low, high in ranges]
        run, shared = (partial(_passages, job, v, n_paths) for v in (own, np.mean(ranges, axis=1)))
        rows.append(_beside(name, run, "Shared numbers", shared, n_paths))
        if rival and installed("ssm-simulators"):
            late = rival(*own).mean() - np.minimum(run().times, DEADLINE).mean()
            work = f"The same by ssm-simulators, whose times are {late * 1000:.0f} ms late"
            rows.append(_beside(work, partial(rival, *own), "stochproc", run, n_paths, n_turns=1))
    yield Table("per_path", HEADER, rows)


# Kou and Wang (2003): the chance that their model reaches the level by time 1.
DRIFT, SIGMA, RATE, UP, DOWN, LEVEL, CHANCE = 0.1, 0.2, 3.0, 0.02, 0.03, 0.3, 0.2558430
ERRORS = {"1e-2": 1e-2, "1e-3": 1e-3, "1e-4": 1e-4}
# A run to a finer error is timed at this one, and scaled up.
FINEST_TIMED = 4e-4


def _kou(rate_up=RATE / 2):
    return sp.JumpDiffusion(
        sp.BrownianMotion(mu=DRIFT, sigma=SIGMA),
        sp.Jumps(rate=rate_up, size=stats.expon(scale=UP)),
        sp.Jumps(rate=RATE / 2, size=stats.expon(scale=DOWN), to=np.subtract),
    )


@numba.njit(fastmath={"contract"}, error_model="numpy")
def _kou_on_a_grid(n_paths, state, rng):
    """The chance of having reached the level, given the states just before and after each jump.

    The coefficients are constant, so steps and bridges are exact, and the jumps are all the grid.
    """
    out, normals, n_used = np.empty(n_paths), np.empty(1024), 1024
    for i in range(n_paths):
        x, left, survival = 0.0, 1.0, 1.0
        while left > 0 and survival > 0:
            if n_used == len(normals):
                fill_normals(normals, state, rng)
                n_used = 0
            dt = min(rng.standard_exponential() / RATE, left)
            y = x + DRIFT * dt + SIGMA * math.sqrt(dt) * normals[n_used]
            survival *= 1 - math.exp(-2 * (LEVEL - x) * max(LEVEL - y, 0.0) / (SIGMA**2 * dt))
            x, left, n_used = y, left - dt, n_used + 1
            if left > 0:
                x += (UP if rng.random() < 0.5 else -DOWN) * rng.standard_exponential()
                survival *= x < LEVEL
        out[i] = 1 - survival
    return out


def kou_on_a_grid(n_paths):
    rng = np.random.default_rng(0)
    return _kou_on_a_grid(n_paths, rng.integers(1, 2**64, 4, np.uint64), rng)


def _jump_accuracy(kou, passage):
    def ours(error):
        found = sp.expect(kou, np.isfinite, of=sp.PassageTime(), stderr=error, **passage)
        return found.value

    variance = kou_on_a_grid(100_000).var()
    methods = {
        "stochproc": ours,
        "numba grid": lambda error: kou_on_a_grid(math.ceil(variance / error**2)).mean(),
    }

    def checked(method, error):
        if abs((value := method(error)) - CHANCE) > ALARM * error:
            raise AssertionError(f"An exact method gives {value}, and not {CHANCE}.")

    rows = [[name] for name in methods]
    for error in ERRORS.values():
        timed = max(error, FINEST_TIMED)
        seconds = best_seconds(*(partial(checked, m, timed) for m in methods.values()), n_turns=2)
        for row, each in zip(rows, seconds, strict=True):
            row.append(duration(each * (timed / error) ** 2))
    return Table("jump_accuracy", ["Method", *ERRORS], rows)


def jumps():
    n_paths, passage = scaled(100_000), {"x0": 0.0, "t_end": 1.0, "upper": LEVEL} | ONE_CORE
    kou = _kou()
    plain, constant, varying = (
        partial(sp.first_passage, model, n_paths=n_paths, **passage)
        for model in (kou.process, kou, _kou(lambda x: RATE / 2 + x * x))
    )
    rows = [
        _beside("A passage of Kou's model, with 3 jumps", constant, "No jumps", plain, n_paths),
        _beside("The same, if a rate reads the state", varying, "Constant", constant, n_paths),
    ]
    yield Table("jumps", HEADER, rows)
    yield _jump_accuracy(kou, passage)


def _local_volatility():
    """Return a new model, whose diffusion changes its shape each month."""

    def diffusion(x, t):
        month = np.floor(12 * t) / 12
        return x * (0.2 + 0.1 * np.tanh(np.log(100 / x) / np.sqrt(0.1 + month)))

    return sp.Diffusion(drift=0.0, diffusion=diffusion, domain=(0, math.inf))


def typed():
    n_paths = scaled(50_000)
    cir = sp.Diffusion(drift=lambda x: 0.75 * (1 - x), diffusion=np.sqrt, domain=(0, math.inf))
    passage = partial(sp.first_passage, upper=2.0, n_paths=n_paths, **TO_TIME_1)
    maximum = partial(sp.measure, functionals=sp.Maximum(), n_paths=n_paths, **TO_TIME_1)
    rows = [
        _beside(work, partial(run, cir), "Built in", partial(run, CIR), n_paths)
        for work, run in (("A first passage of CIR, typed", passage), ("Its maximum", maximum))
    ]

    timed, untimed = (
        partial(passage, sp.Diffusion(drift=drift, diffusion=0.7))
        for drift in (lambda x, t: 0.75 * (1 + 0.3 * np.sin(t) - x), lambda x: 0.75 * (1 - x))
    )
    rows.append(_beside("A passage with a drift in time", timed, "No time", untimed, n_paths))

    one_path = partial(sp.sample, x0=100.0, times=1.0, **ONE_CORE)
    again, first = partial(one_path, _local_volatility()), lambda: one_path(_local_volatility())
    work = "A second call for one path of a monthly local volatility"
    rows.append(_beside(work, again, "The first call", first, 1))

    quiet, n_few = sp.CIR(kappa=0.1, theta=0.05, sigma=1e-4), scaled(100)
    top, end = (
        partial(sp.measure, quiet, functional, x0=0.03, t_end=10.0, n_paths=n_few, **ONE_CORE)
        for functional in (sp.Maximum(), sp.Terminal())
    )
    work = "The maximum of CIR with ``sigma=1e-4``, to time 10"
    rows.append(_beside(work, top, "The end value", end, n_few))
    yield Table("typed", HEADER, rows)
