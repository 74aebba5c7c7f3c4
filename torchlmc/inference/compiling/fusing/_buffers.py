"""Tensors as strided views of buffers, each of which is a formula or is written by steps."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from .._tracing import aten

_FOLLOW_STRIDES = (aten.mm, aten.bmm, aten.addmm, aten.mv, aten.copy_)


@dataclasses.dataclass(eq=False)
class Buffer:
    """Memory that is written once. A buffer with a `formula` may be inlined instead of stored.

    Attributes:
        size: Its number of values, gaps included.
        laid_out: The actual strides of its memory, if they differ from those that its views use.
        memory: The tensor that holds it, once it has one.
    """

    dtype: torch.dtype
    size: int
    shape: tuple[int, ...] = ()
    strides: tuple[int, ...] = ()
    formula: "Formula | None" = None
    is_stored: bool = True
    laid_out: tuple[int, ...] | None = None
    memory: Tensor | None = None


class View(NamedTuple):
    """A strided view of a buffer, as from `as_strided`.

    Attributes:
        lookup: A view of integers that gives each element an extra offset, for indexing.
    """

    buffer: Buffer
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    lookup: "View | None" = None
    is_conjugated: bool = False

    def expand(self, shape: Sequence[int]) -> "View":
        """Broadcast to a shape."""
        own = [0 if size == 1 else s for size, s in zip(self.shape, self.strides, strict=True)]
        return self._replace(shape=tuple(shape), strides=(0,) * (len(shape) - len(own)) + (*own,))

    def narrow(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        """A slice along an axis."""
        shape, strides = list(self.shape), list(self.strides)
        offset = self.offset + start * strides[axis]
        shape[axis], strides[axis] = length, step * strides[axis]
        return self._replace(shape=tuple(shape), strides=tuple(strides), offset=offset)

    def unsqueeze(self, axis: int) -> "View":
        """Insert an axis of length 1 at a non-negative position."""
        shape, strides = (
            (*x[:axis], n, *x[axis:]) for x, n in ((self.shape, 1), (self.strides, 0))
        )
        return self._replace(shape=shape, strides=strides)

    def in_memory(self) -> "View":
        """The same view, in terms of the actual strides of the buffer's memory."""
        if (strides := self.buffer.laid_out) is None:
            return self
        found = seen_through(self, View(self.buffer, self.buffer.shape, strides))
        assert found is not None
        return found

    def tensor(self) -> Tensor:
        """The values, once the buffer has memory."""
        assert self.buffer.memory is not None
        values = self.buffer.memory.as_strided(*self.in_memory()[1:4])
        return values.conj() if self.is_conjugated else values


class Formula(NamedTuple):
    """`rule(*operands)` elementwise, on operands of one shape that are cast to `dtype`."""

    rule: Callable[..., Any]
    operands: tuple[View, ...]
    dtype: torch.dtype
    cost: int = 0  # in instructions


class Loop(NamedTuple):
    """Assigns a formula to each element of `target`, or accumulates it if `adds` is true."""

    target: View
    formula: Formula
    adds: bool = False


class Call(NamedTuple):
    """One of torch's operations, with views in place of its tensors."""

    function: Any
    args: Any
    kwargs: Any
    results: list[View | None]

    @property
    def follows_strides(self) -> bool:
        """Whether the operation is correct for any strides. Many assume torch's usual layout.

        For example, softmax assumes a contiguous `out`, and layer norm's backward pass assumes
        contiguous saved means.
        """
        is_listed = self.function.overloadpacket in _FOLLOW_STRIDES
        return is_listed or torch.Tag.pointwise in self.function.tags


Step = Loop | Call


def is_view(item: Any) -> bool:
    """The leaf test for pytree, which would otherwise descend into a `View` as into any tuple."""
    return isinstance(item, View)


def views_in(step: Step) -> list[View]:
    """The views of stored buffers that a step reads or writes. A loop's target comes first."""
    if isinstance(step, Call):
        return list(filter(is_view, pytree.tree_leaves(step[1:], is_view)))
    views = [step.target, *leaves(step.formula)]
    return views + [view.lookup for view in views if view.lookup]


def leaves(formula: Formula) -> Iterator[View]:
    """The views of stored buffers that a formula reads after inlining, possibly with repeats."""
    for view in dict.fromkeys(formula.operands):
        yield from (view,) if view.buffer.is_stored else leaves(inlined(view))


def inlined(view: View) -> Formula:
    """The formula of a buffer that is not stored, reindexed to the elements of a view of it."""
    formula = view.buffer.formula
    assert formula is not None
    operands: Any = (seen_through(view, operand) for operand in formula.operands)
    return formula._replace(operands=tuple(operands))


def whole(buffer: Buffer) -> View:
    """The view of a whole buffer, in the buffer's own shape."""
    return View(buffer, buffer.shape, buffer.strides)


def seen_through(view: View, operand: View) -> View | None:
    """Reindex an operand of a buffer's formula to match a view of that buffer.

    The result is `None` if strides cannot express it, as when the view merges two axes.
    """
    buffer = view.buffer
    axes = sorted(
        (a for a, n in enumerate(buffer.shape) if n > 1), key=lambda a: -buffer.strides[a]
    )

    def place(offset: int) -> list[int]:
        index = [0] * len(buffer.shape)
        for axis in axes:
            index[axis], offset = divmod(offset, buffer.strides[axis])
        return index

    first = place(view.offset)
    moves = [place(stride * (n > 1)) for n, stride in zip(view.shape, view.strides, strict=True)]
    for axis in axes:
        reach = sum(move[axis] * (n - 1) for move, n in zip(moves, view.shape, strict=True))
        if first[axis] + reach >= buffer.shape[axis]:
            return None

    def moved(own: View) -> View:
        start, *strides = (sum(map(int.__mul__, index, own.strides)) for index in (first, *moves))
        lookup = own.lookup and moved(own.lookup)
        return View(own.buffer, view.shape, tuple(strides), own.offset + start, lookup)

    return moved(operand)
