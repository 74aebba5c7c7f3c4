"""Constant folding, and removal of common subexpressions and dead code, in a recorded function."""

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ._tracing import Layout, Operation, Trace, Value, aten

# These in-place reshapes become views, or they would also reshape any alias merged with the tensor.
_AS_VIEWS = {
    aten.squeeze_.default: aten.squeeze.default,
    aten.squeeze_.dim: aten.squeeze.dim,
    aten.squeeze_.dims: aten.squeeze.dims,
    aten.unsqueeze_.default: aten.unsqueeze.default,
    aten.t_.default: aten.t.default,
    aten.transpose_.default: aten.transpose.int,
    aten.detach_.default: aten.detach.default,
}
_FILLS = (aten.ones_like.default, aten.zeros_like.default, aten.new_zeros.default)


def values_in(tree: Any) -> list[Value]:
    """The values among an operation's arguments or results."""
    return [leaf for leaf in pytree.tree_leaves(tree) if isinstance(leaf, Value)]


def simplified(trace: Trace, keeps_fills: bool = False) -> Trace:
    """Remove operations without changing a bit of the results. Mutated memory is left alone.

    Args:
        keeps_fills: Do not fold tensors of ones or zeros into constants, since a compiler can
            optimise a fill that it sees.
    """
    count = len(trace.inputs) - len(trace.constants)
    known = {v: t.detach() for v, t in zip(trace.inputs[count:], trace.constants, strict=True)}
    operations = [op._replace(function=_AS_VIEWS.get(op[0], op[0])) for op in trace.operations]
    recorded = trace.recorded
    if not any(torch.Tag.inplace_view in op.function.tags for op in operations):
        operations, names = _without_repeats(operations, trace, known, keeps_fills)
        recorded = [names.get(value, value) for value in recorded]
    live, needed = set(recorded), []
    for op in reversed(operations):
        results = values_in(op.results)
        if _has_effects(op) or not results or not live.isdisjoint(results):
            live.update(values_in((op.args, op.kwargs)))
            needed.append(op)
    constants = {value: tensor for value, tensor in known.items() if value in live}
    inputs = [*trace.inputs[:count], *constants]
    return trace._replace(
        operations=needed[::-1], inputs=inputs, recorded=recorded, constants=[*constants.values()]
    )


def _has_effects(op: Operation) -> bool:
    return op.function._schema.is_mutable or torch.Tag.nondeterministic_seeded in op.function.tags


def _without_repeats(
    operations: list[Operation], trace: Trace, known: dict[Value, Tensor], keeps_fills: bool
) -> tuple[list[Operation], dict[Value, Value]]:
    """Remove repeated and constant operations. Constant results are added to `known`.

    Return the remaining operations, and a map from each repeated value to its first occurrence.
    """
    layouts, names, kept = trace.layouts, dict[Value, Value](), []
    written = {
        layouts[value.index].storage
        for op in filter(_has_effects, operations)
        for value in values_in(op.results or op.args)
    }
    by_layout: dict[Layout, Value] = {layouts[value.index]: value for value in trace.inputs}
    by_call: dict[str, list[Value]] = {}
    for function, *arguments, outcome in operations:
        args, kwargs = pytree.tree_map_only(Value, lambda v: names.get(v, v), arguments)
        op, reads = Operation(function, args, kwargs, outcome), values_in((args, kwargs))
        results = values_in(outcome)
        is_pure = written.isdisjoint(layouts[value.index].storage for value in reads + results)
        if is_pure and results:
            same = [by_layout.get(layouts[value.index], value) for value in results]
            if same == results or len(results) > 1:
                same = by_call.setdefault(repr(op[:3]), results)
            if same != results:
                names.update(zip(results, same, strict=True))
                continue
            by_layout.update((layouts[value.index], value) for value in results)
            if function in _FILLS and not keeps_fills:
                args = (_blank(layouts[reads[0].index]), *args[1:])
            if all(value in known for value in values_in((args, kwargs))):
                args, kwargs = pytree.tree_map_only(Value, known.get, (args, kwargs))
                tensors = filter(torch.is_tensor, pytree.tree_leaves(function(*args, **kwargs)))
                known.update(zip(results, tensors, strict=True))
                continue
        kept.append(op)
    return kept, names


def _blank(like: Layout) -> Tensor:
    return torch.empty_strided(like.shape, like.addressing[1], dtype=like.dtype, device=like.device)
