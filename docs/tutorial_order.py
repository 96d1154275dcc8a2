"""The order of the tutorials. Sphinx stores its settings, so this must have an importable name."""

from pathlib import Path


def by_number(path):
    return int(Path(path).name.split("_")[0])
