"""What a script defines reaches a pool as it is now, and comes back unharmed."""

import multiprocessing
import threading
from concurrent import futures

import pytest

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


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_pool_runs_what_the_script_defines_now():
    assert python_output("-c", SCRIPT).decode().splitlines() == ["1 5", "2 3 6", "True 7 7"]


def test_the_argument_that_cannot_be_sent_is_named():
    parts = {"process": 1.0, "payoff": threading.Lock()}
    with futures.ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="The payoff, <"):
        by_value(list(parts.values()), pool, parts)
    with futures.ThreadPoolExecutor(1) as pool:
        assert by_value(parts, pool, parts) is parts
