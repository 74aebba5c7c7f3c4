"""Keeping full float32 precision in our own arithmetic, despite TF32 or a caller's autocast."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ._tf32 import Switches

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu", "hpu", "xla", "mtia", "privateuseone")
_tf32 = Switches()


class _Thread(threading.local):
    suspended: Sequence[str] = ()  # the device types whose autocast we hold off
    is_full = False


_thread = _Thread()


def _casting() -> list[str]:
    return [kind for kind in _DEVICE_TYPES if torch.is_autocast_enabled(kind)]


@contextlib.contextmanager
def _autocast(kinds: Sequence[str], is_on: bool) -> Iterator[None]:
    before, _thread.suspended = _thread.suspended, () if is_on else kinds
    for kind in kinds:
        torch.set_autocast_enabled(kind, is_on)
    try:
        yield
    finally:
        _thread.suspended = before
        for kind in kinds:
            torch.set_autocast_enabled(kind, not is_on)


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    """Suspend the caller's autocast on every device, except in the functions of `as_caller`."""
    with _autocast(kinds, False) if (kinds := _casting()) else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def no_grad_or_autocast() -> Iterator[None]:
    """Both as one decorator, so that a warning has one frame to skip."""
    with torch.no_grad(), no_autocast():
        yield


@contextlib.contextmanager
def full() -> Iterator[None]:
    """Convolve and multiply matrices in full float32: with no TF32, and no autocast."""
    _tf32.turn_off()
    before, _thread.is_full = _thread.is_full, True
    try:
        with no_autocast():
            yield
    finally:
        _thread.is_full = before
        _tf32.put_back()


def is_full() -> bool:
    """Whether `full` is in force here. A recording must be replayed under it too."""
    return _thread.is_full


def caller_casts() -> bool:
    """Whether the functions of `as_caller` run under autocast."""
    return bool(_thread.suspended)


def as_caller(function: Any) -> Any:
    """A user's function, to run under the autocast that we have suspended. `None` stays `None`."""

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return _cast(function, args, kwargs)
        except RuntimeError as error:
            if not _tf32.mend(error):
                raise
        return _cast(function, args, kwargs)

    return None if function is None else functools.update_wrapper(call, function, (), ())


def _cast(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    if not _thread.suspended:
        return function(*args, **kwargs)
    # Autocast caches its cast of a parameter until the caller's block ends. That copy goes stale
    # when the chain moves.
    torch.clear_autocast_cache()
    try:
        with _autocast(_thread.suspended, True):
            return function(*args, **kwargs)
    finally:
        torch.clear_autocast_cache()


def convolved(convolution: Callable[[Tensor, Tensor], Tensor], x: Tensor, taps: Tensor) -> Tensor:
    """A convolution, or another product, whose backward pass keeps full precision too."""
    if torch.compiler.is_compiling():
        with torch.autocast(x.device.type, enabled=False):
            return convolution(x, taps)
    first = torch.autograd._get_sequence_nr()
    with full():
        result = convolution(x, taps)
    waiting: list[Any] = [result.grad_fn]
    while waiting:  # every new node, since a product may lie beneath views
        if (node := waiting.pop()) and node.next_functions and node._sequence_nr() >= first:
            waiting += [before for before, _ in node.next_functions]
            _keep_full(node)
    return result


def _keep_full(node: Any) -> None:
    releases: list[Callable[[], Any]] = []

    def before(_: Any) -> None:
        for kind in _casting():  # the engine restores its thread's state after each node
            torch.set_autocast_enabled(kind, False)

        def lease() -> None:
            """The backward pass holds this. If the node raises, `after` never runs."""

        _tf32.turn_off()
        releases.append(weakref.finalize(lease, _tf32.put_back))
        torch.autograd.Variable._execution_engine.queue_callback(lease)

    def after(*_: Any) -> None:
        releases.pop()()

    node.register_prehook(before)
    node.register_hook(after)


def product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b in full float32."""
    return multiplied(torch.matmul, a, b)


def multiplied(multiply: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """Like `convolved`, but with no overhead on a CPU without autocast, for small products."""
    is_whole = a.is_cpu and not torch.is_autocast_enabled("cpu")
    return multiply(a, b) if is_whole else convolved(multiply, a, b)


def widest(device: torch.device) -> torch.dtype:
    """Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def moved(x: Tensor, device: torch.device) -> Tensor:
    """On a device, and in float32 if that is the widest there."""
    return x.to(device, widest(device) if x.dtype == torch.float64 else x.dtype)
