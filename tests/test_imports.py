"""Imports point one way, between the folders and between the modules."""

import ast
import graphlib
from pathlib import Path

import pytest

import stochproc

ROOT = Path(stochproc.__file__).parent
LAYERS = [
    ["support"],
    ["compiled", "approximation"],
    ["processes", "passage", "results"],
    ["transforms"],
    ["timing"],
    ["steppers"],
    ["functionals"],
    ["paths", "controls"],
    ["running"],
    ["scheme", "diagnosis", "inference"],
    ["calls", "paper"],
    ["heston"],
]
HEIGHTS = {name: height for height, layer in enumerate(LAYERS) for name in layer}


@pytest.fixture(scope="module")
def imports():
    """The modules that each module imports, inside its functions too."""
    files = {".".join(f.relative_to(ROOT).with_suffix("").parts): f for f in ROOT.rglob("*.py")}
    del files["__init__"]
    found = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                base = getattr(node, "module", "")
                names = [base, *(f"{base}.{alias.name}".lstrip(".") for alias in node.names)]
                ours = {x.removeprefix("stochproc.") for x in names if x.startswith("stochproc.")}
                found[module] |= ours & files.keys()
    return found


def test_a_folder_imports_only_those_below_it(imports):
    folders = {(a.split(".")[0], b.split(".")[0]) for a in imports for b in imports[a]}
    assert {name for pair in folders for name in pair} == HEIGHTS.keys()
    assert [(a, b) for a, b in folders if a != b and HEIGHTS[a] <= HEIGHTS[b]] == []


def test_no_module_imports_itself_by_way_of_others(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) == imports.keys()
