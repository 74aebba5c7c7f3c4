"""A fused function, with its memory."""

import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._tracing import Trace
from . import _llvm
from ._arranging import arrange
from ._buffers import Call, Loop, View, is_view
from ._emitting import Emitter
from ._lowering import Lowering


class Program:
    """Computes a trace's results from its first input, with the constants bound in.

    Calls must not overlap, because they share the same buffers.
    """

    def __init__(self, trace: Trace) -> None:
        lowered = Lowering(trace)
        # Keep the steps, since their buffers own the memory that the machine code uses.
        self._steps = arrange(lowered.steps, lowered.input, lowered.outputs)
        emitter = Emitter(torch.get_num_threads() if _llvm.has_threads() else 1)
        stages: list[Any] = []
        for kind, group in itertools.groupby(self._steps, type):
            steps: list[Any] = list(group)
            stages += [emitter.sequence(steps)] if kind is Loop else map(_bound, steps)
        self._engine = _llvm.compiled(str(emitter.module))
        addresses = [buffer.memory.untyped_storage().data_ptr() for buffer in emitter.slots]  # type: ignore[union-attr]
        table = (ctypes.c_int64 * len(addresses))(*addresses)
        native = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
        self._stages = [
            functools.partial(native(self._engine.get_function_address(stage)), table)
            if isinstance(stage, str)
            else stage
            for stage in stages
        ]
        self._input, self._outputs = lowered.input.tensor(), [v.tensor() for v in lowered.outputs]

    @torch.no_grad()
    def __call__(self, x: Tensor) -> list[Tensor]:
        self._input.copy_(x)
        for stage in self._stages:
            stage()
        return [output.clone(memory_format=torch.contiguous_format) for output in self._outputs]


def _bound(call: Call) -> Callable[[], Any]:
    """Bind a call to its tensors, so that it writes its results to their buffers."""
    args, kwargs, targets = pytree.tree_map_only(View, View.tensor, call[1:], is_view)
    function = functools.partial(call.function, *args, **kwargs)
    can_write = len(targets) == 1 and (call.follows_strides or targets[0].is_contiguous())
    if can_write and (writing := _with_out(call.function)):
        return functools.partial(writing, *args, **kwargs, out=targets[0])

    def copying() -> None:
        results = function()
        pairs = zip(targets, results if isinstance(results, Sequence) else [results], strict=False)
        for target, result in pairs:
            if target is not None:
                target.copy_(result)

    return copying


@functools.cache
def _with_out(function: Any) -> Any:
    def signature(overload: Any) -> list[tuple[str, str]]:
        return [(own.name, str(own.type)) for own in overload._schema.arguments]

    packet = function.overloadpacket
    overloads = (getattr(packet, name) for name in packet.overloads())
    wanted = [*signature(function), ("out", "Tensor")]
    return next((overload for overload in overloads if signature(overload) == wanted), None)
