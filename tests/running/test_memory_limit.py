"""The default limit on a result is that of the process's own control group and those above it."""

import sys

import pytest

from stochproc.running import memory

MB = 2**20
V1 = "7:cpu:/other\n4:memory:/slurm/job\n0::/", "/ {top} rw shared:9 - cgroup cgroup rw,memory"
V2 = "0::/slurm/job", "/ {top} rw - cgroup2 cgroup2 rw"
CONTAINER = "4:memory:/docker/abc", "/docker/abc {top} rw - cgroup cgroup rw,memory"
LIMIT, WITH_SWAP = "memory.limit_in_bytes", "memory.memsw.limit_in_bytes"


@pytest.mark.parametrize(
    ("system", "files", "expected"),
    [
        (V2, {"slurm/job/memory.max": 100 * MB}, 150),
        (V2, {"slurm/job/memory.max": "max", "slurm/memory.max": 80 * MB}, 130),
        (V2, {"slurm/job/memory.max": 100 * MB, "slurm/memory.swap.max": 0}, 100),
        (V2, {"memory.max": 100 * MB, "slurm/job/memory.swap.max": 7 * MB}, 107),
        (V2, {"memory.max": 100 * MB, "other/memory.max": MB}, 150),
        (V1, {f"slurm/job/{LIMIT}": 2**63 - 4096, f"slurm/{LIMIT}": 100 * MB}, 150),
        (V1, {f"slurm/job/{LIMIT}": 100 * MB, f"slurm/job/{WITH_SWAP}": 110 * MB}, 110),
        (V1, {f"slurm/job/{LIMIT}": 100 * MB, "slurm/job/memory.swappiness": 0}, 100),
        (CONTAINER, {LIMIT: 100 * MB}, 150),
    ],
)
def test_the_limit_is_the_least_along_the_chain(tmp_path, monkeypatch, system, files, expected):
    groups, mount = system
    files = {f"groups/{name}": content for name, content in files.items()} | {
        "meminfo": f"SwapTotal: {50 * 1024} kB",
        "self/cgroup": groups,
        "self/mountinfo": f"1 0 8:1 / / rw - ext4 disk rw\n2 1 0:2 {mount}".format(
            top=tmp_path / "groups"
        ),
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.usable_bytes(1e12) == expected * MB


def test_a_system_with_no_such_files_has_the_limit_of_its_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROC", tmp_path)
    assert memory.usable_bytes(1e12) > 100 * MB
