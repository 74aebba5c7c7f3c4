"""The one place that chooses between a Numba kernel, a Triton kernel and their plain torch form.

Numba kernels run on the CPU and Triton kernels on CUDA. `TORCHLMC_KERNELS=0` turns both off, and
`TORCHLMC_KERNELS=triton` uses the Triton kernels on every device.
"""

import contextlib
import contextvars
import functools
import importlib
import importlib.util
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
_MOST_VALUES = 2**30  # Triton's kernels index images in 32 bits, and look a little past the end.
_TRIAL_SHAPE, _TRIAL_TOLERANCE = (2, 3, 47, 131), 2e-4  # It spans several blocks, and fills none.
_loading, _trying = threading.Lock(), threading.RLock()
# While a kernel's self-test runs, only these kernels are enabled.
_on_trial: contextvars.ContextVar[list["Triton"] | None] = contextvars.ContextVar(
    "on_trial", default=None
)
_tape: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("tape", default=None)


def tracing() -> bool:
    """Whether torch's operations are being traced, in which case a kernel would be missed."""
    return (
        torch.compiler.is_compiling()
        or torch._C._len_torch_dispatch_stack() > 0
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state() is not None
        or forward_ad._current_level >= 0
    )


def enabled() -> bool:
    """Whether Numba's kernels may run at all."""
    is_chosen = os.environ.get("TORCHLMC_KERNELS") not in ("0", "triton")
    return not tracing() and is_chosen and _on_trial.get() is None and _numba_starts()


@functools.cache
def _numba_starts() -> bool:
    with _loading:
        threads = torch.get_num_threads()
        try:
            importlib.import_module("torchlmc._kernels._jit").start_pool()
        except (ImportError, OSError, ValueError, RuntimeError) as error:
            _warn("Numba cannot start", error, "mend Numba")
            return False
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
    return True


def _warn(fault: str, error: Exception, remedy: str) -> None:
    reason = " ".join(str(error).split())[-200:]
    warnings.warn(
        f"{fault} ({reason}), so torchlmc takes its slower plain path in PyTorch; {remedy}, "
        "or set TORCHLMC_KERNELS=0 to choose that path",
        stacklevel=3,
    )


def on_triton(x: Tensor) -> bool:
    """Whether Triton's kernels are the choice for a tensor's device."""
    if tracing() or (switch := os.environ.get("TORCHLMC_KERNELS")) == "0":
        return False
    is_forced = switch == "triton" and not x.is_meta
    return (is_forced or (x.is_cuda and _has_triton())) and _triton_starts(x.device)


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _triton_starts(device: torch.device) -> bool:
    try:
        version = importlib.import_module("triton").__version__
        if tuple(map(int, version.split(".")[:2])) < (3, 6):
            raise ImportError(f"its version is {version}")
        importlib.import_module("torchlmc._triton._launch").start(device)
    except Exception as error:  # It runs a C compiler and loads the driver, and either may fail.
        remedy = "it needs a C compiler and Triton 3.6, which comes with torch 2.10; install those"
        _warn(f"Triton cannot start on {device}", error, remedy)
        return False
    return True


class Triton:
    """The Triton kernel `module.function`. It runs on a device after a self-test passes there.

    Args:
        trial: The self-test. It does the kernel's job on a small batch of stacks, through the code
            that calls the kernel. It runs on the device with the kernel, and on the CPU in plain
            torch.
    """

    def __init__(self, name: str, trial: Callable[[Tensor], Sequence[Tensor]]) -> None:
        self.name, self._trial = name, trial
        self._passed: dict[torch.device, bool] = {}
        self._calls = 0

    def runs_beside(self, x: Tensor) -> bool:
        """Whether this kernel is the one to use on a tensor's device."""
        if tracing():
            return False
        if (chosen := _on_trial.get()) is not None:
            return self in chosen
        if not on_triton(x):
            return False
        if x.device not in self._passed:
            self._try_on(x.device)
        return self._passed[x.device]

    def takes(self, first: Tensor, *others: Tensor | None) -> bool:
        """Whether it runs, and can take these tensors. It has no backward pass."""
        needs_graph = torch.is_grad_enabled()
        return all(
            type(tensor) in TYPES
            and tensor.dtype == torch.float32
            and tensor.device == first.device
            and 0 < tensor.numel() < _MOST_VALUES
            and not (needs_graph and tensor.requires_grad)
            for tensor in (first, *others)
            if tensor is not None
        ) and self.runs_beside(first)

    def __call__(self, *args: Any) -> Any:
        result = self._function(*args)
        self._calls += result is not False  # False says that it could not take its arguments.
        return result

    @functools.cached_property
    def _function(self) -> Callable[..., Any]:
        module, function = self.name.split(".")
        return getattr(importlib.import_module(f"torchlmc._triton.{module}"), function)

    def _try_on(self, device: torch.device) -> None:
        with _trying:
            if device in self._passed:
                return
            try:
                self._compare(device)
            # Whatever made the kernel fail, the plain torch code can do the same work.
            except Exception as error:
                self._passed[device] = False
                _warn(f"the Triton kernel {self.name} failed on {device}", error, "report this")
            else:
                self._passed[device] = True

    def _compare(self, device: torch.device) -> None:
        before, found = self._calls, self._outcome(device, [self])
        if self._calls == before:
            raise RuntimeError("its self-test did not reach it")
        for got, expected in zip(found, self._outcome("cpu", []), strict=True):
            error = float((got.cpu() - expected).abs().max() / expected.abs().max())
            if not error <= _TRIAL_TOLERANCE:
                raise ArithmeticError(f"it differs from plain torch by {error:.1g} of its result")

    def _outcome(self, device: torch.device | str, kernels: list["Triton"]) -> Sequence[Tensor]:
        """The results of the self-test, independent of any torch modes that the caller has set."""
        values = np.random.default_rng(0).standard_normal(_TRIAL_SHAPE, np.float32)
        token = _on_trial.set(kernels)
        try:
            with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
                return self._trial(torch.from_numpy(values).to(device))
        finally:
            _on_trial.reset(token)


def usable(first: Tensor, *others: Tensor | None, differentiable: bool = False) -> bool:
    """Whether Numba can take these tensors; `differentiable` if the caller has a backward."""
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
    """Call Numba's `module.function` on about `work` values; tensors go in as array views."""
    threads = max(1, min(torch.get_num_threads(), work // _VALUES_PER_THREAD))
    arrays = [arg.detach().numpy() if isinstance(arg, Tensor) else arg for arg in args]
    _kernel(name)(threads, *arrays)
    if (tape := _tape.get()) is not None:
        tape.append(functools.partial(_kernel(name), threads, *arrays))


@contextlib.contextmanager
def recording() -> Iterator[list[functools.partial[None]]]:
    """Yield a list that gets each Numba kernel that runs, with its arguments."""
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
