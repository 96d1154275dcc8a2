"""The reference rows, which `reference_values.md` describes and credits."""

import json
import math
from pathlib import Path

import pytest

import stochproc as sp
from tests.models import Formulas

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


def process_of(row):
    """The process that a row is about."""
    name, params = row["process"], row["params"]
    if name == "Custom":
        lower, upper = params["domain"]
        domain = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        return Formulas(params["drift"], params["diffusion"], domain)
    if name == "Bessel":
        return sp.Bessel(dimension=params["delta"])
    long_names = {"GBM": "GeometricBrownianMotion", "OU": "OrnsteinUhlenbeck"}
    return getattr(sp, long_names.get(name, name))(**params)
