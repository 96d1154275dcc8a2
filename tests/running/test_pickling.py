"""What a script defines reaches a pool as it is now, and comes back unharmed."""

import multiprocessing
import threading
from concurrent import futures

import pytest

import stochproc as sp
from stochproc.running.pickling import by_value
from tests.runs import python_output

SCRIPT = """
import multiprocessing, operator
from concurrent import futures
from stochproc.running.pickling import by_value

def there(thing):
    return pool.submit(operator.methodcaller("content"), by_value(thing, pool, {})).result()

def payoff(): return 1
class Model:
    def __call__(self): return rate

rate = 5
with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(there(payoff), there(Model()))
    def payoff(): return 2
    def new_name(): return 3
    rate = 6
    print(there(payoff), there(new_name), there(Model()))
    back = pool.submit(operator.getitem, [by_value(Model(), pool, {})], 0).result().content
    rate = 7
    print(type(back) is Model, Model()(), there(Model()))
"""
PAYOFFS = """
import multiprocessing, stochproc as sp
from concurrent import futures

def mean(payoff):
    run = dict(x0=0, t_end=1, n_paths=4, executor=pool)
    return sp.expect(sp.BrownianMotion(), payoff, **run).value

def helper(): return 1
def payoff(x): return 0 * x + helper()
with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(mean(payoff))
    def helper(): return 2
    print(mean(payoff))
    def payoff(x): return 0 * x + 3
    def new_name(x): return 0 * x + 4
    print(mean(payoff), mean(new_name))
"""
needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)


@needs_fork
def test_a_forked_pool_runs_the_payoff_as_it_is_now():
    assert python_output("-c", PAYOFFS).split() == [b"1.0", b"2.0", b"3.0", b"4.0"]


@needs_fork
def test_a_forked_pool_runs_what_the_script_defines_now():
    assert python_output("-c", SCRIPT).decode().splitlines() == ["1 5", "2 3 6", "True 7 7"]


def test_the_argument_that_cannot_be_sent_is_named():
    parts = {"process": 1.0, "payoff": threading.Lock()}
    with futures.ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="The payoff, <"):
        by_value(list(parts.values()), pool, parts)
    with futures.ThreadPoolExecutor(1) as pool:
        assert by_value(parts, pool, parts) is parts


LOCK = threading.Lock()


def importable(x, lock=LOCK):
    with lock:
        return 0 * x + 1


def test_a_payoff_that_cannot_be_sent_runs_as_the_error_advises():
    def local(x, lock=LOCK):
        return importable(x, lock)

    def mean(payoff, **options):
        return sp.expect(sp.BrownianMotion(), payoff, x0=0, t_end=1, n_paths=4, **options).value

    with futures.ProcessPoolExecutor(1) as pool:
        with pytest.raises(TypeError, match=r"top of a module.*leave out executor"):
            mean(local, executor=pool)
        assert mean(importable, executor=pool) == mean(local) == 1
