"""Settings for the whole suite."""

import os

import pytest

os.environ["MPLBACKEND"] = "Agg"  # Subprocesses inherit it, so no test opens a window.
pytest.register_assert_rewrite("tests.interruption", "tests.parallel", "tests.runs")
