"""The reference rows, which `reference_values.md` describes and credits."""

import json
from pathlib import Path

import pytest

ROWS = json.loads(Path(__file__).with_name("reference_values.json").read_text())


def rows(*quantities, process=None):
    """The rows for these quantities, as pytest parameters."""
    chosen = [
        pytest.param(row, id=row["id"])
        for row in ROWS
        if row["quantity"] in quantities and process in (None, row["process"])
    ]
    assert chosen, f"no reference row for {quantities} and {process}"
    return chosen
