"""A level counts at every instant, and a coefficient or a discount at none, in all five calls.

Correct code fails each statistical check on 1e-6 of seeds.
"""

import math

import numpy as np
import pytest
from scipy import stats

import stochproc as sp
from tests.checks import Z_LIMIT, assert_share

BM, INF, N = sp.BrownianMotion(), math.inf, 1000
CALLS = ["sample", "simulate", "measure", "expect", "first_passage"]
each_call = pytest.mark.parametrize(
    ("call", "tol"),
    [(call, None) for call in CALLS if call != "simulate"]
    + [(call, 0.5) for call in ("simulate", "measure", "expect")],
)
each_side = pytest.mark.parametrize(("name", "sign"), [("upper", 1), ("lower", -1)])
each_start = pytest.mark.parametrize("t0", [0.0, 2.1])


def assert_stopped(call, tol, when, chance, process=BM, *, t_end, **run):
    """Check that paths stop at one time with some chance, and that the others never do."""
    run |= {"x0": 0.0, "n_paths": N, "rng": 8}
    if call == "sample":  # A path that has stopped keeps its state.
        stops = [] if (given := run.pop("stops", None)) is None else given
        x = sp.sample(process, times=[*stops, np.max(t_end), np.max(t_end) + 1], **run)
        return assert_share(x[:, -1] == x[:, -2], chance)
    run |= {"t_end": t_end} | ({} if tol is None else {"tol": tol})
    if call == "expect":
        share = sp.expect(process, lambda t: t < 1e9, of=sp.PassageTime(), controls=False, **run)
        return assert_share(np.arange(N) < round(N * share.value), chance)
    if call == "first_passage":
        passages = sp.first_passage(process, **run)
        times = np.where(passages.hit, passages.times, INF)
    elif call == "measure":
        times = sp.measure(process, sp.PassageTime(), **run).value
    else:
        times = sp.simulate(process, **run).measure(sp.PassageTime()).value
    assert ((times == when) | (times == INF)).all()
    return assert_share(times < INF, chance)


def only_at(instant, value, elsewhere):
    return lambda t: np.where(t == instant, value, elsewhere)


def beyond(level, elapsed):
    return stats.norm.sf(level / np.sqrt(elapsed))


@each_call
@each_side
@each_start
@pytest.mark.parametrize("elsewhere", [INF, 9.0])
@pytest.mark.parametrize("instant", ["t0", "stop", "break", "horizon"])
@pytest.mark.one_in(5)
def test_a_level_that_holds_at_one_instant_is_met_then(
    call, tol, name, sign, t0, elsewhere, instant
):
    elapsed = {"t0": 0.0, "stop": 0.5, "break": 0.7, "horizon": 1.0}[instant]
    level, chance = (0.3, beyond(0.3, elapsed)) if elapsed else (-0.3, 1.0)
    process = sp.BrownianMotion(mu=sp.Piecewise([t0 + 0.7], [0, 0.5])) if instant == "break" else BM
    run = {name: only_at(t0 + elapsed, sign * level, sign * elsewhere), "stops": [t0 + 0.5]}
    assert_stopped(call, tol, t0 + elapsed, chance, process, t0=t0, t_end=t0 + 1.0, **run)


@each_call
@each_side
@each_start
def test_a_level_that_starts_at_the_horizon_is_met_there(call, tol, name, sign, t0):
    level = sp.Piecewise([t0 + 1, t0 + 1 + 1e-9], sign * np.array([INF, 0.3, INF]))
    assert_stopped(call, tol, t0 + 1, beyond(0.3, 1), t0=t0, t_end=t0 + 1, **{name: level})


@each_call
def test_levels_that_meet_at_the_horizon_stop_every_path(call, tol):
    lower, upper = sp.Piecewise([2], [-9, 0]), sp.Piecewise([2], [9, 0])
    assert_stopped(call, tol, 2.0, 1.0, t_end=2.0, lower=lower, upper=upper)


@each_call
@each_side
def test_a_level_in_plain_python_is_read_at_a_stop(call, tol, name, sign):
    run = {name: lambda t: sign * (0.3 if t == 0.5 else INF), "stops": [0.5]}
    assert_stopped(call, tol, 0.5, beyond(0.3, 0.5), t_end=1.0, **run)


@pytest.mark.parametrize(("call", "tol"), each_call.args[1][1:])
@each_side
class TestEachPathHasItsOwn:
    @pytest.mark.one_in(3)
    def test_horizon(self, call, tol, name, sign):
        t_end = np.tile([0.4, 0.7, 1.0, 1.3], N // 4)
        run = {name: only_at(0.7, sign * 0.0, sign * INF), "t_end": t_end}
        assert_stopped(call, tol, 0.7, 1 / 8, **run)

    @pytest.mark.one_in(3)
    def test_start(self, call, tol, name, sign):
        t0 = np.tile([0.0, 0.3, 0.6, 0.9], N // 4)
        run = {name: only_at(0.3, -sign, sign * INF), "t0": t0}
        assert_stopped(call, tol, 0.3, 1 / 4, t_end=1.0, **run)

    @pytest.mark.one_in(3)
    def test_level_at_its_own_horizon(self, call, tol, name, sign):
        t_end = np.linspace(0.5, 1.5, N)
        level = sp.PerPath(lambda t, last: sign * np.where(t == last, 0.0, 9.0), last=t_end)
        assert_stopped(call, tol, t_end, 1 / 2, t_end=t_end, **{name: level})

    @pytest.mark.one_in(5)
    def test_level_on_a_date_that_few_rows_watch(self, call, tol, name, sign):
        dates = np.resize(np.linspace(0.1, 0.9, 25), N)
        dates[(dates > 0.52) & (dates < 0.55)] = 0.53
        level = sp.PerPath(lambda t, date: sign * np.where(t == date, -9.0, 9.0), date=dates)
        run = {name: level, "stops": [0.53]}
        assert_stopped(call, tol, 0.53, np.mean(dates == 0.53), t_end=1.0, **run)


def ends(call, tol, process, **run):
    run |= {"x0": 0.0, "n_paths": N, "rng": 8} | ({} if tol is None else {"tol": tol})
    if call == "sample":
        return sp.sample(process, times=run.pop("t_end"), **run)
    if call == "simulate":
        return sp.simulate(process, **run)(run["t_end"])
    if call == "measure":
        return sp.measure(process, sp.Terminal(), **run).value
    if call == "expect":
        return sp.expect(process, lambda x: x, controls=False, **run).value
    return sp.first_passage(process, upper=99.0, **run).values


@each_call
@pytest.mark.parametrize("instant", [0.5, 1.0, 1.2, 1.5], ids=["t0", "stop", "break", "horizon"])
@pytest.mark.parametrize("spoilt", ["mu", "sigma", "drift", "diffusion"])
@pytest.mark.one_in(5)
def test_a_coefficient_at_one_instant_does_not_count(call, tol, instant, spoilt):
    def value(name, t, usual):
        return np.where((t == instant) & (name == spoilt), 1e6, usual)

    mu = sp.Piecewise([1.2], [0.0, 1.0])
    process = sp.BrownianMotion(
        mu=lambda t: value("mu", t, mu(t)), sigma=lambda t: value("sigma", t, 0.01)
    )
    if spoilt in ("drift", "diffusion"):
        process = sp.Diffusion(
            lambda x, t: value("drift", t, mu(t)), lambda x, t: value("diffusion", t, 0.01)
        )
    x = ends(call, tol, process, t0=0.5, t_end=1.5, stops=[1.0])
    assert abs(np.mean(x) - 0.3) < Z_LIMIT * 0.01 / math.sqrt(N)
    assert np.std(x) < 0.012


@pytest.mark.parametrize("tol", [None, 0.5])
@pytest.mark.parametrize("instant", [0.5, 1.0, 1.5], ids=["t0", "stop", "horizon"])
def test_nor_does_a_discount(tol, instant):
    def rate(x, t):
        return np.where(t == instant, 1e6, 0.1)

    run = {"x0": 0.0, "t0": 0.5, "t_end": 1.5, "stops": [1.0], "tol": tol, "n_paths": 50, "rng": 8}
    if tol:
        assert sp.measure(BM, sp.DiscountFactor(rate), **run).value == pytest.approx(math.exp(-0.1))
    assert sp.expect(BM, lambda x: 1.0, discount=rate, **run).value == pytest.approx(math.exp(-0.1))
