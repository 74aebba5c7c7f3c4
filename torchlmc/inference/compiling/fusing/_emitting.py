"""Emits LLVM IR for loops."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from llvmlite import ir

from ._buffers import Buffer, Formula, Loop, View, inlined, leaves, views_in
from ._numbers import TYPES, Number, number

INDEX, _BYTE, _INT = ir.IntType(64), ir.IntType(8), ir.IntType(32)
_IN_MEMORY = TYPES | {torch.bool: _BYTE, torch.long: INDEX}
_WORTH_THREADS = 2**14  # elements
_TABLE = ir.FunctionType(ir.VoidType(), [INDEX.as_pointer()])
_TEAM = ir.FunctionType(ir.VoidType(), [_TABLE.as_pointer(), INDEX.as_pointer(), _INT, _INT])


class Emitter:
    """Builds one module, whose functions take a table of the buffers' addresses.

    Args:
        threads: The number of OpenMP threads that share each large loop.

    Attributes:
        slots: Each buffer's index in the table.
    """

    def __init__(self, threads: int) -> None:
        self.module, self.slots, self._threads = ir.Module(), dict[Buffer, int](), threads
        self._team = ir.Function(self.module, _TEAM, "GOMP_parallel")
        self._own, self._count = (
            ir.Function(self.module, ir.FunctionType(_INT, []), f"omp_get_{name}")
            for name in ("thread_num", "num_threads")
        )

    def sequence(self, loops: Sequence[Loop]) -> str:
        """Add a function that runs these loops in turn, and return its name."""
        function = self._function(_TABLE)
        builder, (table,) = ir.IRBuilder(function.append_basic_block()), function.args
        for loop in loops:
            kernel, is_shared = self._kernel(loop)
            if is_shared:
                builder.call(self._team, [kernel, table, _INT(self._threads), _INT(0)])
            else:
                builder.call(kernel, [table])
        builder.ret_void()
        function.linkage = ""
        return function.name

    def _function(self, kind: Any) -> Any:
        function = ir.Function(self.module, kind, self.module.get_unique_name("f"))
        function.linkage = "internal"
        return function

    def _kernel(self, loop: Loop) -> tuple[Any, bool]:
        target = loop.target.in_memory()
        buffers = list(dict.fromkeys(view.buffer for view in views_in(loop)))
        # Order the loops by the strides of the largest view, which in a sum is not the target.
        views = (*map(View.in_memory, leaves(loop.formula)), target) if loop.adds else (target,)
        strides = max(views, key=_extent).strides
        axes = [axis for axis, length in enumerate(target.shape) if length > 1]
        axes.sort(key=lambda axis: -(strides[axis] or 1 / target.shape[axis]))
        # Threads must write to disjoint elements, so the result does not depend on their number.
        is_apart = bool(axes) and target.strides[axes[0]] > 0
        is_shared = is_apart and self._threads > 1 and math.prod(target.shape) >= _WORTH_THREADS
        pointers = [_IN_MEMORY[buffer.dtype].as_pointer() for buffer in buffers]
        body = self._function(ir.FunctionType(ir.VoidType(), pointers))
        body.attributes.add("noinline")
        # On Intel's AVX-512 processors LLVM would stop at 256 bits.
        set.add(body.attributes, '"prefer-vector-width"="512"')
        for argument in body.args:
            argument.add_attribute("noalias")
        builder = ir.IRBuilder(body.append_basic_block())
        with contextlib.ExitStack() as nest:
            index = {}
            for axis in axes:
                ends = INDEX(0), INDEX(target.shape[axis])
                if is_shared and axis == axes[0]:
                    ends = self._share(builder, target.shape[axis])
                index[axis] = nest.enter_context(_counting(builder, *ends))
            _Body(builder, dict(zip(buffers, body.args, strict=True)), index).run(loop)
        builder.ret_void()
        kernel = self._function(_TABLE)
        builder = ir.IRBuilder(kernel.append_basic_block())
        slots = [INDEX(self.slots.setdefault(buffer, len(self.slots))) for buffer in buffers]
        addresses = [builder.load(builder.gep(kernel.args[0], [slot])) for slot in slots]
        builder.call(body, list(map(builder.inttoptr, addresses, pointers)))
        builder.ret_void()
        return kernel, is_shared

    def _share(self, builder: Any, length: int) -> tuple[Any, Any]:
        own, count = (builder.zext(builder.call(f, []), INDEX) for f in (self._own, self._count))
        start, stop = (
            builder.udiv(builder.mul(part, INDEX(length)), count)
            for part in (own, builder.add(own, INDEX(1)))
        )
        return start, stop


def _extent(view: View) -> int:
    return math.prod(n for n, stride in zip(view.shape, view.strides, strict=True) if stride)


@contextlib.contextmanager
def _counting(builder: Any, start: Any, stop: Any) -> Iterator[Any]:
    before = builder.block
    head, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(head)
    builder.position_at_end(head)
    (count := builder.phi(INDEX)).add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", count, stop), body, after)
    builder.position_at_end(body)
    yield count
    count.add_incoming(builder.add(count, INDEX(1), flags=["nsw"]), builder.block)
    builder.branch(head)
    builder.position_at_end(after)


class _Body:
    """Emits the body of a loop, which computes one element."""

    def __init__(self, builder: Any, pointers: dict[Buffer, Any], index: dict[int, Any]) -> None:
        self._builder, self._pointers, self._index = builder, pointers, index
        self._known: dict[View, Number] = {}

    def run(self, loop: Loop) -> None:
        builder, dtype, place = self._builder, loop.target.buffer.dtype, self._address(loop.target)
        code = self._evaluate(loop.formula, dtype).code
        if loop.adds:  # Allow reassociation, so that the sum can be vectorised.
            code = builder.fadd(builder.load(place), code, flags=["reassoc", "nsz"])
        builder.store(builder.zext(code, _BYTE) if dtype == torch.bool else code, place)

    def _address(self, view: View) -> Any:
        builder, offset = self._builder, INDEX((view := view.in_memory()).offset)
        for axis, count in self._index.items():
            if view.strides[axis]:
                step = builder.mul(count, INDEX(view.strides[axis]), flags=["nsw"])
                offset = builder.add(offset, step, flags=["nsw"])
        if view.lookup:
            offset = builder.add(offset, builder.load(self._address(view.lookup)), flags=["nsw"])
        return builder.gep(self._pointers[view.buffer], [offset], inbounds=True)

    def _evaluate(self, formula: Formula, dtype: torch.dtype) -> Number:
        operands = (self._read(view).cast(formula.dtype) for view in formula.operands)
        return number(self._builder, formula.rule(*operands), dtype)

    def _read(self, view: View) -> Number:
        builder, dtype = self._builder, view.buffer.dtype
        if view not in self._known and not view.buffer.is_stored:
            self._known[view] = self._evaluate(inlined(view), dtype)
        elif view not in self._known:
            code = builder.load(self._address(view))
            code = builder.icmp_unsigned("!=", code, _BYTE(0)) if dtype == torch.bool else code
            self._known[view] = Number(builder, code, dtype)
        return self._known[view]
