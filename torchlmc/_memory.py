"""Refusing work that would not fit in memory, and keeping large results out of it."""

import contextlib
import ctypes
import math
import mmap
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import torch

_LARGEST_IN_MEMORY = 2**25  # bytes
_on_disk: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()

# (folder, limit, usage, the statistic of reclaimable cache) in versions 2 and 1 of cgroups
_CGROUPS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def _cgroups(controller: str) -> set[Path]:
    """The folders of this process's group and of all above it, any of which may set a limit."""
    root, own = Path("/sys/fs/cgroup", controller), Path()
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/")) if controller in controllers.split(",") else own
    return {root / folder for folder in (own, *own.parents)}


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
    for controller, limit, usage, cache in _CGROUPS:
        for group in _cgroups(controller):
            with contextlib.suppress(*unknown):
                room = int((group / limit).read_text()) - int((group / usage).read_text())
                bounds.append(room + _field(group / "memory.stat", cache))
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


def zeros(
    count: int, shape: Sequence[int], dtype: torch.dtype, folder: Path | None = None
) -> list[torch.Tensor]:
    """Zero tensors on the CPU. Large ones map unnamed files in `folder` or the temp folder."""
    size = math.prod(shape) * dtype.itemsize
    if size <= _LARGEST_IN_MEMORY:
        return [torch.zeros(tuple(shape), dtype=dtype, device="cpu") for _ in range(count)]
    place = folder or tempfile.gettempdir()
    if (room := shutil.disk_usage(place).free) < count * size:
        raise OSError(
            f"the results need {count * size / 1e9:.1f} GB in {place}, and {room / 1e9:.1f} GB is "
            "free; make room, or give a checkpoint folder on another disk"
        )
    tensors = []
    for _ in range(count):
        with tempfile.TemporaryFile(dir=place) as file:
            file.truncate(size)
            try:
                _on_disk.add(mapping := mmap.mmap(file.fileno(), size))
            except OSError as error:
                raise MemoryError(
                    f"results of shape {tuple(shape)} need {size / 1e9:.1f} GB of address space "
                    f"({error.strerror}); lower keep, crop the image, or raise ulimit -v"
                ) from error
        tensors.append(torch.frombuffer(mapping, dtype=dtype).view(tuple(shape)))
    return tensors


def release() -> None:
    """Release the resident pages of tensors from `zeros`. Their values stay in the files."""
    for mapping in list(_on_disk) if hasattr(mmap, "MADV_DONTNEED") else ():
        mapping.madvise(mmap.MADV_DONTNEED)
    if _on_disk:
        trim()


def trim() -> None:
    """Return free heap memory to the OS, which glibc would otherwise keep."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
