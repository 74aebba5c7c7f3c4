"""The one place that chooses between a Numba kernel and its plain torch twin."""

import contextlib
import contextvars
import functools
import importlib
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

DTYPES = (torch.float32, torch.float64)
TYPES = (Tensor, torch.nn.Parameter)
SMALLEST_RADIUS = 1e-15  # kernels square it in float32
_VALUES_PER_THREAD = 16384  # with less work, waking a thread costs more than it saves
_loading = threading.Lock()
_tape: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("tape", default=None)


def tracing() -> bool:
    """Whether something is watching torch's operations, and would miss a kernel's."""
    return (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state() is not None
        or forward_ad._current_level >= 0
    )


def enabled() -> bool:
    """Whether kernels may run at all."""
    return not tracing() and os.environ.get("TORCHLMC_KERNELS") != "0" and _numba_starts()


@functools.cache
def _numba_starts() -> bool:
    with _loading:
        threads = torch.get_num_threads()
        try:
            importlib.import_module("torchlmc._kernels._jit").start_pool()
        except (ImportError, OSError, ValueError, RuntimeError) as error:
            reason = " ".join(str(error).split())[:200]
            warnings.warn(
                f"Numba cannot start ({reason}), so torchlmc takes its slower plain path; "
                "mend Numba, or set TORCHLMC_KERNELS=0 to choose that path",
                stacklevel=2,
            )
            return False
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
    return True


def usable(first: Tensor, *others: Tensor | None, differentiable: bool = False) -> bool:
    """Whether a kernel can take these tensors; `differentiable` if the caller has a backward."""
    needs_graph = not differentiable and torch.is_grad_enabled()
    return (
        first.is_cpu
        and enabled()
        and all(
            type(tensor) in TYPES
            and tensor.is_cpu
            and tensor.dtype in DTYPES
            and tensor.dtype == first.dtype
            and tensor.numel() > 0
            and not (needs_graph and tensor.requires_grad)
            for tensor in (first, *others)
            if tensor is not None
        )
    )


@functools.cache
def _kernel(name: str) -> Any:
    module, function = name.split(".")
    _numba_starts()
    with _loading:
        return getattr(importlib.import_module(f"torchlmc._kernels.{module}"), function)


def run(name: str, work: int, *args: Any) -> None:
    """Call the kernel `module.function` on about `work` values; tensors go in as array views."""
    threads = max(1, min(torch.get_num_threads(), work // _VALUES_PER_THREAD))
    arrays = [arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args]
    _kernel(name)(threads, *arrays)
    if (tape := _tape.get()) is not None:
        tape.append(functools.partial(_kernel(name), threads, *arrays))


@contextlib.contextmanager
def recording() -> Iterator[list[functools.partial[None]]]:
    """Yield a list that gets each kernel that runs, with its arguments."""
    calls: list[functools.partial[None]] = []
    token = _tape.set(calls)
    try:
        yield calls
    finally:
        _tape.reset(token)


class Repeated:
    """Work whose kernels, after its first call, run without the Python around them.

    The work must read and write the same memory every time, and be done either wholly by kernels
    or by none.
    """

    def __init__(self, work: Callable[..., Tensor]) -> None:
        self._work = work
        self._calls: list[functools.partial[None]] = []

    def __call__(self, *args: Any) -> Tensor:
        for call in self._calls:
            call()
        if not self._calls:
            with recording() as calls:
                self._result = self._work(*args)
            self._calls = calls
        return self._result


def dot(a: Tensor, b: Tensor) -> float:
    """The sum of a * b. A kernel reads each part on the thread that wrote it, and in one order."""
    if a.numel() < 2 * _VALUES_PER_THREAD or not usable(a, b):
        return float(a.reshape(-1) @ b.reshape(-1))
    first, second = (images(tensor, tensor.ndim).reshape(-1) for tensor in (a, b))
    totals = np.zeros((16, 256), first.dtype)
    run("statistics.products", first.size, first, second, totals)
    return float(totals.sum(dtype=float))


def images(x: Tensor, axes: int = 2) -> NDArray[Any]:
    """`x` as a contiguous array with one axis before its last `axes`; a view if it can be."""
    array = np.ascontiguousarray(x.numpy(force=x.requires_grad))
    return array.reshape(-1, *array.shape[-axes:])


def affine(
    out: Tensor, scale: float, offset: Tensor | None, offset_scale: float, axes: int = 2
) -> tuple[NDArray[Any], ...]:
    """The `out`, `offset` and `weights` of a kernel that writes scale * result + offset."""
    target = images(out, axes)
    if offset is None:
        return target, target, np.array([scale, 0], target.dtype)
    added = images(offset if offset.shape == out.shape else offset.expand(out.shape), axes)
    return target, added, np.array([scale, offset_scale], target.dtype)


def addresses(
    tensors: Sequence[Tensor | None], dtype: torch.dtype, sizes: Sequence[int]
) -> list[int] | None:
    """Where each tensor's values lie, 0 for an absent one; None unless a kernel can read all."""
    found = [
        0
        if tensor is None
        else tensor.data_ptr()
        if type(tensor) in TYPES
        and tensor.is_cpu
        and tensor.dtype is dtype
        and tensor.is_contiguous()
        and tensor.numel() == size
        else -1
        for tensor, size in zip(tensors, sizes, strict=True)
    ]
    return None if -1 in found else found
