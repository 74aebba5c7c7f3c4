"""A trace as steps on buffers: loops for what can be fused, and calls of torch for the rest."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._simplify import values_in
from .._tracing import Operation, Trace, Value, aten
from . import _rules
from ._buffers import Buffer, Call, Formula, Loop, Step, View, seen_through, whole
from ._numbers import TYPES


def _same(x: Any) -> Any:
    return x


class Lowering:
    """The steps that give a trace's results from its first input.

    It raises `NotImplementedError` for a tensor that strides do not describe.
    """

    def __init__(self, trace: Trace) -> None:
        self._layouts = trace.layouts
        self.steps: list[Step] = []
        # Values that alias share one list of buffers, whose last entry has the current contents.
        self._memory: dict[Value, list[Buffer]] = {}
        self._constants = dict(zip(trace.inputs[1:], trace.constants, strict=True))
        self._written = {
            self._layouts[value.index].storage
            for op in trace.operations
            if op.function._schema.is_mutable
            for value in values_in(op.results)
        }
        self.input = self._fresh(trace.inputs[0])
        for value, tensor in self._constants.items():
            self._memory[value] = [_holding(tensor)]
        for op in trace.operations:
            self._lower(op)
        self.outputs = [self._stored(value) for value in trace.recorded]

    def _geometry(self, value: Value) -> tuple[tuple[int, ...], tuple[int, ...], int]:
        layout = self._layouts[value.index]
        if len(layout.addressing) != 4 or layout.addressing[3]:
            raise NotImplementedError("a sparse or lazily negated tensor cannot be fused")
        return tuple(layout.shape), layout.addressing[1], layout.addressing[0]

    def _view(self, value: Value) -> View:
        buffer, layout = self._memory[value][-1], self._layouts[value.index]
        return View(buffer, *self._geometry(value), is_conjugated=layout.addressing[2])

    def _stored(self, value: Value) -> View:
        (view := self._view(value)).buffer.is_stored = True
        return view

    def _fresh(self, value: Value) -> View:
        shape, strides, offset = self._geometry(value)
        size = offset + 1 + sum(max(n - 1, 0) * s for n, s in zip(shape, strides, strict=True))
        self._memory[value] = [Buffer(self._layouts[value.index].dtype, size, shape, strides)]
        return self._view(value)

    def _lower(self, op: Operation) -> None:
        function, results = op.function, values_in(op.results)
        if function.is_view or function is aten._unsafe_view.default:
            source = self._layouts[op.args[0].index]
            if all(self._layouts[value.index].dtype == source.dtype for value in results):
                self._memory.update(dict.fromkeys(results, self._memory[op.args[0]]))
                return
            if source.storage in self._written:  # Otherwise a copy can replace the view.
                raise NotImplementedError(f"{function} of memory that is written cannot be fused")
        if torch.Tag.inplace_view in function.tags:
            raise NotImplementedError(f"{function} cannot be fused")
        name = function.overloadpacket.__name__
        layouts = [self._layouts[value.index] for value in results]
        if isinstance(op.results, Value) and layouts[0].dtype in TYPES and layouts[0].shape.numel():
            if self._elementwise(name.removesuffix("_"), op):
                return
            structured = getattr(self, f"_lower_{name}", None)
            if structured and self._view(values_in(op.args)[0]).buffer.dtype in TYPES:
                self._result = op.results
                if structured(*op.args, **op.kwargs) is not NotImplemented:
                    return
        self._call(op)

    def _call(self, op: Operation) -> None:
        if op.function._schema.is_mutable:
            written = [a for a in op.function._schema.arguments if a.is_write]
            if [a.name for a in written] != ["self"] or not isinstance(op.args[0], Value):
                raise NotImplementedError(f"{op.function} cannot be fused")
            memory = self._memory[op.args[0]]
            old = self._stored(op.args[0]).buffer
            memory.append(new := Buffer(old.dtype, old.size, old.shape, old.strides))
            flat = (View(own, (old.size,), (1,)) for own in (new, old))
            self.steps.append(Call(aten.copy_.default, tuple(flat), {}, []))
            self._memory[op.results] = memory
        elif torch.Tag.pointwise in op.function.tags and self._call_narrowly(op):
            return
        args, kwargs = pytree.tree_map_only(Value, self._stored, (op.args, op.kwargs))
        results = [] if op.function._schema.is_mutable else pytree.tree_leaves(op.results)
        views = [self._fresh(own) if isinstance(own, Value) else None for own in results]
        self.steps.append(Call(op.function, args, kwargs, views))

    def _call_narrowly(self, op: Operation) -> bool:
        """Call a pointwise operation before broadcasting, if its operands repeat along an axis.

        For example, distributions expand a scalar to the data's shape before they take its lgamma.
        """
        reads = values_in((op.args, op.kwargs))
        if not isinstance(op.results, Value) or self._layouts[op.results.index].dtype not in TYPES:
            return False
        result = self._layouts[op.results.index]
        if not (narrow := _narrowed([self._view(v).expand(result.shape) for v in reads])):
            return False
        if any(
            a.shape == () != b.shape and a.buffer.dtype != result.dtype
            for a, b in zip(map(self._view, reads), narrow, strict=True)
        ):
            # Giving a 0-D operand an axis would change torch's type promotion.
            return False
        for view in narrow:
            view.buffer.is_stored = True
        given, target = dict(zip(reads, narrow, strict=True)), _dense(result.dtype, narrow[0].shape)
        args, kwargs = pytree.tree_map_only(Value, given.get, (op.args, op.kwargs))
        self.steps.append(Call(op.function, args, kwargs, [target]))
        return self._define(op, Formula(_same, (target.expand(result.shape),), result.dtype))

    def _elementwise(self, name: str, op: Operation) -> bool:
        reads, result = values_in((op.args, op.kwargs)), self._layouts[op.results.index]
        dtypes, dtype = [self._layouts[value.index].dtype for value in reads], result.dtype
        if name in _rules.FILLS and not values_in(op.args[1:]):
            fill = _rules.FILLS[name](*op.args)
            return self._define(op, Formula(lambda: fill, (), dtype))
        if not set(dtypes) <= set(TYPES) or "rounding_mode" in op.kwargs:
            return False
        if name in _rules.TESTS and dtype == torch.bool:
            blanks = pytree.tree_map_only(Value, self._blank, op.args)
            rule, dtype = _rules.TESTS[name], torch.result_type(blanks[0], blanks[-1])
            dtype = dtype if dtype in TYPES else torch.float64  # as for a boolean and an integer
        elif name in _rules.ARITHMETIC and dtype != torch.bool:
            rule = _rules.ARITHMETIC[name]
            if name == "pow" and not _rules.is_plain_power(op.args):
                return False
        else:
            return False

        def applied(*numbers: Any) -> Any:
            given = dict(zip(reads, numbers, strict=True))
            args, kwargs = pytree.tree_map_only(Value, given.get, (op.args, op.kwargs))
            return rule(*args, **kwargs)

        operands = tuple(self._view(value).expand(result.shape) for value in reads)
        formula = Formula(applied, operands, dtype, _rules.COSTS.get(name, 1))
        if narrow := _narrowed(operands):
            target = _dense(result.dtype, narrow[0].shape)
            self._set(target, formula._replace(operands=tuple(narrow)))
            formula = Formula(_same, (target.expand(result.shape),), result.dtype)
        return self._define(op, formula)

    def _blank(self, value: Value) -> Tensor:
        layout = self._layouts[value.index]
        return torch.empty([1] * len(layout.shape), dtype=layout.dtype, device="cpu")

    def _define(self, op: Operation, formula: Formula) -> bool:
        """Define an operation's result by a formula. Return False for a partial in-place write."""
        if not op.function._schema.is_mutable:
            self._set(self._fresh(op.results), formula)
            return True
        target, memory = self._view(op.args[0]), self._memory[op.args[0]]
        if math.prod(target.shape) != target.buffer.size:
            return False
        memory.append(Buffer(target.buffer.dtype, target.buffer.size, target.shape, target.strides))
        self._memory[op.results] = memory
        self._set(whole(memory[-1]), formula)
        return True

    def _set(self, target: View, formula: Formula) -> None:
        if math.prod(target.shape) == target.buffer.size:
            target.buffer.formula, target.buffer.is_stored = formula, False
        self.steps.append(Loop(target, formula))

    def _write(self, target: View, source: View | float, adds: bool = False) -> None:
        dtype = target.buffer.dtype
        formula = Formula(lambda: source, (), dtype)
        if isinstance(source, View):
            formula = Formula(_same, (source.expand(target.shape),), dtype)
        if math.prod(target.shape):
            self.steps.append(Loop(target, formula, adds))

    def _reduce(
        self, x: Value, axes: Any, each: Callable[..., Any], end: Callable[..., Any]
    ) -> None:
        """Accumulate sums in float64, so that rounding is not mistaken for a change in energy."""
        source, result = self._view(x), self._fresh(self._result)
        rank = len(source.shape)
        axes = {axis % max(rank, 1) for axis in axes} if axes else set(range(rank))
        totals = Buffer(torch.float64, result.buffer.size, result.shape, result.strides)
        spread = whole(totals)
        for axis in sorted(axes) if len(result.shape) < rank else ():
            spread = spread.unsqueeze(axis)
        self._write(whole(totals), 0.0)
        if math.prod(source.shape):
            formula = Formula(each, (source,), source.buffer.dtype)
            self.steps.append(Loop(spread.expand(source.shape), formula, adds=True))
        self._set(result, Formula(end, (whole(totals),), torch.float64))

    def _lower_sum(
        self, x: Value, dim: Any = None, keepdim: bool = False, dtype: Any = None
    ) -> None:
        self._reduce(x, dim, _same, _same)

    def _lower_all(self, x: Value, *others: Any, **options: Any) -> Any:
        if others or options:
            return NotImplemented
        return self._reduce(x, None, lambda each: each.eq(0), lambda total: total.eq(0))

    def _lower_cat(self, parts: Sequence[Value], dim: int = 0) -> Any:
        return self._join([self._view(part) for part in parts], dim)

    def _lower_stack(self, parts: Sequence[Value], dim: int = 0) -> Any:
        axis = dim % len(self._layouts[self._result.index].shape)
        return self._join([self._view(part).unsqueeze(axis) for part in parts], axis)

    def _join(self, parts: Sequence[View], axis: int) -> Any:
        if any(part.buffer.dtype not in TYPES for part in parts):
            return NotImplemented
        result, start = self._fresh(self._result), 0
        for part in (part for part in parts if math.prod(part.shape)):
            self._write(result.narrow(axis, start, part.shape[axis]), part)
            start += part.shape[axis]
        return None

    def _lower_select_backward(self, grad: Value, sizes: Any, dim: int, index: int) -> None:
        self._write(result := self._fresh(self._result), 0.0)
        source = self._view(grad).unsqueeze(dim % len(sizes))
        self._write(result.narrow(dim, index % sizes[dim], 1), source)

    def _lower_slice_backward(self, grad: Value, sizes: Any, dim: int, *ends: int) -> None:
        self._write(result := self._fresh(self._result), 0.0)
        kept = range(sizes[dim])[slice(*ends)]
        self._write(result.narrow(dim, kept.start, len(kept), kept.step), self._view(grad))

    def _indexed(self, view: View, indices: Sequence[Value | None]) -> View | None:
        """`view[indices]` for a single constant index, known to be in bounds; else None."""
        given = [(axis, own) for axis, own in enumerate(indices) if own is not None]
        index = self._constants.get(given[0][1])
        if len(given) > 1 or index is None or index.dtype != torch.long or not index.numel():
            return None
        axis, length = given[0][0], view.shape[given[0][0]]
        offsets = (index % length * view.strides[axis]).contiguous()
        shape = (*view.shape[:axis], *index.shape, *view.shape[axis + 1 :])
        strides = (*view.strides[:axis], *[0] * index.ndim, *view.strides[axis + 1 :])
        own = (*[0] * axis, *offsets.stride(), *[0] * (len(view.shape) - axis - 1))
        view.buffer.is_stored = True
        return View(view.buffer, shape, strides, view.offset, View(_holding(offsets), shape, own))

    def _lower_index(self, x: Value, indices: Sequence[Value | None]) -> Any:
        if (source := self._indexed(self._view(x), indices)) is None:
            return NotImplemented
        return self._set(self._fresh(self._result), Formula(_same, (source,), source.buffer.dtype))

    def _lower_index_put(
        self, x: Value, indices: Any, values: Value, accumulate: bool = False
    ) -> Any:
        result = self._fresh(self._result)
        if not accumulate or (target := self._indexed(result, indices)) is None:
            return NotImplemented
        self._write(result, self._view(x))
        return self._write(target, self._view(values), adds=True)


def _dense(dtype: torch.dtype, shape: tuple[int, ...]) -> View:
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return whole(Buffer(dtype, math.prod(shape), shape, strides))


def _narrowed(views: Sequence[View]) -> list[View]:
    """Shrink to length 1 each axis along which every view is broadcast; [] if there is none."""
    views = list(map(_source, views))
    constant = [
        axis
        for axis, length in enumerate(views[0].shape)
        if length > 1 and not any(view.strides[axis] for view in views)
    ]
    for axis in constant:
        views = [view.narrow(axis, 0, 1) for view in views]
    return views if constant else []


def _source(view: View) -> View:
    """If a view's buffer is only a copy, return the matching view of the original buffer."""
    formula = view.buffer.formula
    if formula is None or formula.rule is not _same or view.is_conjugated:
        return view
    (operand,) = formula.operands
    is_copy = operand.buffer.dtype == view.buffer.dtype and not operand.lookup
    return (is_copy and seen_through(view, operand)) or view


def _holding(tensor: Tensor) -> Buffer:
    size = tensor.untyped_storage().nbytes() // tensor.itemsize
    return Buffer(
        tensor.dtype, size, memory=(tensor.conj() if tensor.is_conj() else tensor).detach()
    )
