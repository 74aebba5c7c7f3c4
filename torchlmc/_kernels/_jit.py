"""How kernels are compiled, cached and spread over threads."""

import hashlib
import os
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import prange
from numpy.typing import NDArray

from ._llvm import WideCompiler, rsqrt

Array = NDArray[Any]

# No "nnan" or "ninf": those would let the compiler hide a diverging chain.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "nogil": True}

# Numba checks only a function's own file for changes, not the files it calls into.
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_REVISION = hashlib.sha256(_SOURCES).hexdigest()[:10]

_pool_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # a child never gets the lock
    os.register_at_fork(after_in_child=lambda: _pool_lock.acquire(blocking=False))


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": True, **options}
    return numba.njit(**_OPTIONS, **options, pipeline_class=WideCompiler)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that allocates nothing, so its row views need no reference counts."""
    return helper(function, forceinline=True, _nrt=False)


def start_pool() -> None:
    """Start Numba's threads. Under OpenMP this resets the process's thread count."""
    numba.get_num_threads()
    # glibc returns image-sized temporaries to the system, and faults them in again on every step,
    # until it has once freed a larger block. This one is never touched, so it costs no memory.
    np.empty(30 * 2**20, np.uint8)


def _band(part: int, parts: int, *args: Any) -> None:
    """The name that `Kernel` rebinds in its copy of `_spread`."""


def _spread(parts: int, *args: Any) -> None:
    if parts == 1:
        _band(numba.int64(0), parts, *args)
    else:
        for part in prange(parts):
            _band(numba.int64(part), parts, *args)


class Kernel:
    """Decorates `band(part, parts, *args)`; the result is called as `kernel(threads, *args)`.

    A band does the share `part` of `parts` of the work, and the result must not depend on
    `parts`.
    """

    def __init__(self, band: Callable[..., None]) -> None:
        spread = types.FunctionType(_spread.__code__, {**globals(), "_band": helper(band)})
        spread.__qualname__ = f"{band.__name__}_{_REVISION}"
        try:
            self._run = numba.njit(**_OPTIONS, parallel=True, cache=True)(spread)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            self._run = numba.njit(**_OPTIONS, parallel=True)(spread)

    def __call__(self, threads: int, *args: Any) -> None:
        # Numba's pools abort when entered from a forked child or from two threads at once.
        if threads > 1 and _pool_lock.acquire(blocking=False):
            try:
                self._run(threads, *args)
            finally:
                _pool_lock.release()
        else:
            self._run(1, *args)


@inline
def inverse_length(a: Any, b: Any, floor: Any) -> Any:
    """1 / max(|(a, b)|, floor)."""
    square, least = a * a + b * b, floor * floor
    return rsqrt(least if square < least else square)


@inline
def share(count: int, part: int, parts: int) -> tuple[int, int]:
    """The half-open range of `count` items that falls to one band."""
    return count * part // parts, count * (part + 1) // parts


@helper
def aligned_zeros(rows: int, columns: int, like: Array) -> Array:
    """Zeros whose rows, at least `columns` long, each begin on a cache line."""
    columns = (columns + 15) // 16 * 16
    flat = np.zeros(rows * columns + 16, like.dtype)
    skip = (64 - numba.int64(flat.ctypes.data) % 64) % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)
