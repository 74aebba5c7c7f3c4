"""Refusing work that would not fit in memory, before the system kills the process for it."""

import contextlib
import math
import os
from pathlib import Path

import torch

# (limit, usage, statistics, the statistic of reclaimable cache) in versions 2 and 1 of cgroups
_CGROUPS = (
    ("memory.max", "memory.current", "memory.stat", "inactive_file"),
    (
        "memory/memory.limit_in_bytes",
        "memory/memory.usage_in_bytes",
        "memory/memory.stat",
        "total_inactive_file",
    ),
)


def _field(path: Path, name: str) -> int:
    rows = (line.split() for line in path.read_text().splitlines())
    return int({row[0]: row[1] for row in rows if len(row) > 1}[name])


def available(device: torch.device) -> float:
    """The bytes that can still be allocated; infinite where that cannot be found out."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    bounds = [math.inf]
    unknown = (OSError, ValueError, KeyError, AttributeError, ImportError)
    with contextlib.suppress(*unknown):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(*unknown):
        bounds.append(1024 * _field(Path("/proc/meminfo"), "MemAvailable:"))
    root = Path("/sys/fs/cgroup")
    for limit, usage, statistics, cache in _CGROUPS:
        with contextlib.suppress(*unknown):
            room = int((root / limit).read_text()) - int((root / usage).read_text())
            bounds.append(room + _field(root / statistics, cache))
    with contextlib.suppress(*unknown):
        import resource

        ceiling = resource.getrlimit(resource.RLIMIT_AS)[0]
        if ceiling != resource.RLIM_INFINITY:
            bounds.append(ceiling - 1024 * _field(Path("/proc/self/status"), "VmSize:"))
    return min(bounds)


def require(size: float, what: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise `MemoryError` unless `size` bytes are available."""
    if size < 2**24:
        return
    room = available(device or torch.device("cpu"))
    if size > room:
        raise MemoryError(
            f"{what} needs about {size / 1e9:.1f} GB, and {room / 1e9:.1f} GB is free; {remedy}"
        )
