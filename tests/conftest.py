"""Settings for the whole suite."""

import gc
import os

import pytest

os.environ["MPLBACKEND"] = "Agg"  # Subprocesses inherit it, so no test opens a window.
gc.set_threshold(50_000)  # numba keeps so many objects that frequent collections slow the suite.
pytest.register_assert_rewrite("tests.interruption", "tests.parallel", "tests.runs")
