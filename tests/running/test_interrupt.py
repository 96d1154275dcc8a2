"""Ctrl-C stops a run, and leaves nothing working."""

import sys

import pytest

from tests.interruption import RUNS, STOP_LIMIT, interruptible

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to a child")


@pytest.fixture(scope="module")
def interrupt():
    with interruptible() as function:
        yield function


@pytest.mark.parametrize("where", ["1", "2", "thread-pool", "process-pool"])
@pytest.mark.parametrize(("stepper", "method"), RUNS)
@pytest.mark.one_in(3)
def test_ctrl_c_stops_the_run_and_its_workers(interrupt, stepper, method, where):
    assert interrupt(stepper, method, where) < STOP_LIMIT
