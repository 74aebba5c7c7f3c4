"""Decides which intermediate results to store, their layouts, and which of them share memory."""

import collections
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch

from ._buffers import Buffer, Call, Loop, Step, View, seen_through, views_in, whole

DEAR = 6  # the cost of a division, a square root or a lookup, in instructions
# A formula is stored, and not inlined, if recomputing it for further readers would cost more than
# `_TO_REPEAT` instructions, or if it costs more than `_TO_NEST` by itself.
_TO_REPEAT, _TO_NEST = 12, 120
# An axis up to this length is too short to vectorise, or to split a sum among threads.
_SHORT_AXIS = 32


def arrange(steps: Sequence[Step], first: View, last: Sequence[View]) -> list[Step]:
    """Drop the steps that are inlined, and allocate the buffers of those that remain.

    `first` is the program's input, and `last` holds its outputs.
    """
    _store_dear_formulas([step for step in steps if isinstance(step, Loop)])
    steps = [step for step in steps if isinstance(step, Call) or step.target.buffer.is_stored]
    uses = [[first], *map(views_in, steps), list(last)]
    rigid = [step for step in steps if isinstance(step, Call) and not step.follows_strides]
    as_recorded = {view.buffer for call in rigid for view in views_in(call)}
    _turn_long_axes_inward([v for views in uses for v in views if v.buffer not in as_recorded])
    _allocate([list(dict.fromkeys(view.buffer for view in views)) for views in uses])
    return steps


def _store_dear_formulas(loops: Sequence[Loop]) -> None:
    readers = collections.Counter[Buffer]()
    for view in (view for loop in loops for view in set(loop.formula.operands)):
        if (formula := view.buffer.formula) and formula.operands:
            readers[view.buffer] += -(-math.prod(view.shape) // view.buffer.size)
            view.buffer.is_stored |= seen_through(view, formula.operands[0]) is None

    @functools.cache
    def cost(buffer: Buffer) -> int:
        assert buffer.formula is not None
        operands = set(buffer.formula.operands)
        inner = sum(cost(view.buffer) for view in operands if not view.buffer.is_stored)
        return buffer.formula.cost + inner + DEAR * sum(bool(view.lookup) for view in operands)

    for buffer in (loop.target.buffer for loop in loops if loop.target.buffer.formula):
        own = cost(buffer)
        buffer.is_stored |= own > _TO_NEST or own * (readers[buffer] - 1) > _TO_REPEAT


def _turn_long_axes_inward(views: Sequence[View]) -> None:
    """Make a buffer's longest axis the innermost, if its innermost axis is short.

    For example, `vmap` lays out `data @ slopes` with the short axis of chains innermost.
    """
    fixed = {
        view.buffer
        for view in views
        if view.buffer.memory is not None
        or math.prod(view.buffer.shape) != view.buffer.size
        or view.lookup
        or seen_through(view, whole(view.buffer)) is None
    }
    for buffer in {view.buffer for view in views} - fixed:
        shape = buffer.shape
        axes = sorted((a for a, n in enumerate(shape) if n > 1), key=buffer.strides.__getitem__)
        if axes and shape[axes[0]] <= _SHORT_AXIS < max(shape) / 4:
            axes.sort(key=lambda axis: shape[axis] != max(shape))
            strides = {axis: math.prod(shape[a] for a in axes[:n]) for n, axis in enumerate(axes)}
            buffer.laid_out = tuple(strides.get(axis, 1) for axis in range(len(shape)))


def _allocate(uses: Sequence[Sequence[Buffer]]) -> None:
    """Buffers whose lifetimes do not overlap share memory, which then stays in the cache."""
    last = {b: turn for turn, own in enumerate(uses) for b in own if b.memory is None}
    spare: dict[Any, list[Any]] = collections.defaultdict(list)
    for turn, buffers in enumerate(uses):
        for buffer in (buffer for buffer in buffers if buffer.memory is None):
            if not (pool := spare[buffer.dtype, buffer.size]):
                pool.append(torch.zeros(buffer.size, dtype=buffer.dtype, device="cpu"))
            buffer.memory = pool.pop()
        for buffer in (buffer for buffer in buffers if last.get(buffer) == turn):
            spare[buffer.dtype, buffer.size].append(buffer.memory)
