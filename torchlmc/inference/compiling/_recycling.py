"""Reusing the scratch tensors of a compiled program.

Inductor's program is Python that allocates every intermediate and then calls C++. On a few small
chains, allocating takes ten times as long as the arithmetic, and a large tensor is paged in anew.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

from torch import Tensor

_ALLOCATOR = "empty_strided_cpu"  # its name in the generated module
_SMALL = 2**24  # bytes; larger tensors are not kept, since they would never be freed


def recycled(program: Callable[..., Any], modules: Sequence[ModuleType]) -> Callable[..., Any]:
    """Make a program reuse its scratch tensors, by patching its generated module's allocator.

    The program is returned unchanged unless exactly one of `modules` allocates.
    """
    found = [module for module in modules if hasattr(module, _ALLOCATOR)]
    if len(found) != 1:
        return program
    allocate, local = getattr(found[0], _ALLOCATOR), _Scratch()

    def provide(*layout: Any) -> Tensor:
        tensor = next(local.waiting, None)
        if tensor is None:
            tensor = allocate(*layout)
            if local.recording is not None:
                local.recording.append(tensor)
        return tensor

    def run(*inputs: Tensor) -> Any:
        # The program has no branch, so every call allocates the same tensors in the same order.
        local.waiting, local.recording = iter(local.kept), None if local.kept else []
        try:
            outputs = program(*inputs)
            if local.recording:
                taken = set(map(_memory, outputs))
                local.kept = [
                    tensor if tensor.nbytes <= _SMALL and _memory(tensor) not in taken else None
                    for tensor in local.recording
                ]
            return outputs
        finally:
            local.waiting, local.recording = iter(()), None

    setattr(found[0], _ALLOCATOR, provide)
    return run


class _Scratch(threading.local):
    def __init__(self) -> None:
        self.kept: list[Tensor | None] = []  # None where a fresh tensor is needed
        self.waiting: Iterator[Tensor | None] = iter(())
        self.recording: list[Tensor] | None = None


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
