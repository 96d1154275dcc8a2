"""How much memory this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Every machine has this much, so a smaller result needs no inquiry.
_SURELY_FITS = 2**24
_PROC = Path("/proc")


def usable_bytes(wanted: float) -> float:
    """Return the least of the limits that the system is known to set, or infinity."""
    if wanted <= _SURELY_FITS:
        return math.inf
    memory, swap, groups = math.inf, _kilobytes("meminfo", "SwapTotal"), list(_control_groups())
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    memory = min(memory, _least(groups, "memory.max", "memory.limit_in_bytes"))
    may_swap = _least(groups[:1], "memory.swappiness") > 0
    swap = min(swap, _least(groups, "memory.swap.max")) if may_swap else 0
    limits = [memory + swap, _least(groups, "memory.memsw.limit_in_bytes")]
    with contextlib.suppress(ImportError):
        import resource

        for kind, used in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(limit - _kilobytes("self/status", used))
    return min(limits)


def _control_groups() -> Iterator[Path]:
    """Yield the folder of this process's control group for memory, and then those above it."""
    memberships = (line.split(":", 2) for line in _lines(_PROC / "self/cgroup"))
    groups = {name: group for _, names, group in memberships for name in names.split(",")}
    kind, group = (
        ("cgroup", groups["memory"]) if "memory" in groups else ("cgroup2", groups.get(""))
    )
    for fields in map(str.split, _lines(_PROC / "self/mountinfo")):
        root = fields[3]
        top = Path(fields[4])
        (its_kind, *_, options) = fields[fields.index("-") + 1 :]
        if group and its_kind == kind and (kind == "cgroup2" or "memory" in options.split(",")):
            # A container may see only its own part of the tree, under another name.
            is_inside = Path(group).is_relative_to(root) and ".." not in Path(group).parts
            below = Path(group).relative_to(root) if is_inside else Path()
            yield from (top / folder for folder in (below, *below.parents))


def _least(groups: list[Path], *names: str) -> float:
    """Return the least number in the groups' files of these names. One with no limit says "max"."""
    lines = (line for group in groups for name in names for line in _lines(group / name))
    return min((int(line) for line in lines if line.isdigit()), default=math.inf)


def _kilobytes(file: str, name: str) -> float:
    """Return, in bytes, an entry of one of Linux's lists of sizes; 0 on another system."""
    entries = (line.split() for line in _lines(_PROC / file) if line.startswith(f"{name}:"))
    return next((1024 * int(entry[1]) for entry in entries), 0)


def _lines(file: Path) -> list[str]:
    try:
        return [os.fsdecode(line) for line in file.read_bytes().splitlines()]
    except OSError:
        return []
