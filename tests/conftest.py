"""Settings for the whole suite."""

import collections
import gc
import math
import os

import pytest

from stochproc.compiled import dispatch

os.environ["MPLBACKEND"] = "Agg"  # Subprocesses inherit it, so no test opens a window.
dispatch._PATIENT_SECONDS = math.inf  # Its notice would fall into some test's output.
gc.set_threshold(50_000)  # numba keeps so many objects that frequent collections slow the suite.
pytest.register_assert_rewrite("tests.interruption", "tests.parallel", "tests.runs")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of the quick cases of a test marked ``one_in(n)``, leave all but every n-th to `-m slow`."""
    counts = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("one_in")) and not item.get_closest_marker("slow"):
            if counts[item.function] % mark.args[0]:
                item.add_marker("slow")
            counts[item.function] += 1
