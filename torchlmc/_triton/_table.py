"""A table of addresses, through which one launch reaches many tensors.

A row describes tensors of one shape and layout, such as a parameter with its gradient and its
state. Each program takes one block of one row.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ._launch import Kernel, helper, only_if, uploaded

Column = Sequence[Tensor | None]
Reserve = Callable[[], tuple[int, int, int]]  # It sets draws aside, as `NoiseStream.reserve` does.

# The entries of a row. The addresses follow, and one of 0 means that a tensor is absent.
FIRST_BLOCK, SIZE, CHANNELS, PIXELS, FAN_IN, KINDS, ADDRESSES = map(tl.constexpr, range(7))
ROW = tl.constexpr(ADDRESSES.value + 7)
# The first three columns are positions, their remainders and their gradients.
POSITION, REMAINDER, GRADIENT, STATE = map(tl.constexpr, range(4))
FLOAT32, FLOAT16, BFLOAT16 = map(tl.constexpr, range(3))

_KINDS = {torch.float32: 0, torch.float16: 1, torch.bfloat16: 2}
_TYPES = (Tensor, torch.nn.Parameter)
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class Table(NamedTuple):
    """The rows on the device, their number, the blocks in all of them, and a block's size."""

    entries: Tensor
    rows: int
    blocks: int
    block: int

    def launch(self, kernel: Kernel, *arguments: object) -> None:
        """Run a kernel, whose first arguments are the table and its length, on every block."""
        if self.blocks:
            kernel(self.blocks, self.entries, self.rows, *arguments, BLOCK=self.block)


def table(kernel: Kernel, columns: Sequence[Column], fans: Sequence[int] = ()) -> Table | None:
    """The table of some tensors, or None unless the kernel can read them all."""
    xs: Sequence[Tensor] = columns[0]  # type: ignore[assignment]  # Positions are never absent.
    device, layouts = xs[0].device, list(map(_layout, xs))
    if None in layouts:
        return None
    entries = np.zeros((len(xs), ROW.value), np.int64)
    for index, column in enumerate(columns):
        dtypes = _KINDS if index in (POSITION.value, GRADIENT.value) else (torch.float32,)
        for tensor, layout in zip(column, layouts, strict=True):
            if tensor is not None and not (
                type(tensor) in _TYPES
                and tensor.dtype in dtypes
                and tensor.device == device
                and (not index or _layout(tensor) == layout)
            ):
                return None
        entries[:, ADDRESSES.value + index] = [0 if t is None else t.data_ptr() for t in column]
        if dtypes is _KINDS:
            kinds = [0 if tensor is None else _KINDS[tensor.dtype] for tensor in column]
            entries[:, KINDS.value] += np.array(kinds) << 2 * index
    entries[:, SIZE.value : FAN_IN.value] = layouts
    entries[: len(fans), FAN_IN.value] = fans
    block = kernel.block(int(entries[:, SIZE.value].max()))
    ends = np.cumsum(-(-entries[:, SIZE.value] // block))
    entries[1:, FIRST_BLOCK.value] = ends[:-1]
    return Table(uploaded(entries, device), len(xs), int(ends[-1]), block)


def _layout(x: Tensor) -> tuple[int, int, int] | None:
    """The size, and the lengths of two axes that are swapped in memory, as in channels-last."""
    if x.is_contiguous():
        return x.numel(), 1, 1
    if x.ndim == 2 and x.stride() == (1, len(x)):
        return x.numel(), len(x), x.shape[1]
    if x.ndim in _CHANNELS_LAST and x.is_contiguous(memory_format=_CHANNELS_LAST[x.ndim]):
        return x.numel(), x.shape[1], x.shape[2:].numel()
    return None


@helper
def own_block(entries: tl.tensor, rows: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The number of this program's row, the index of its first value, and its `place`.

    The place is the row, the offsets of the block's values in memory, and which of them exist.
    """
    low, high = rows * 0, rows
    while high - low > 1:
        middle = (low + high) // 2
        is_later = tl.load(entries + middle * ROW + FIRST_BLOCK) <= tl.program_id(0)
        low, high = tl.where(is_later, middle, low), tl.where(is_later, high, middle)
    row = entries + low * ROW
    first = (tl.program_id(0) - tl.load(row + FIRST_BLOCK)) * BLOCK
    at = first + tl.arange(0, BLOCK)
    inside = at < tl.load(row + SIZE)
    channels, pixels = tl.load(row + CHANNELS), tl.load(row + PIXELS)
    if channels > 1:
        line = at // pixels
        channel = line % channels
        at = (line - channel) * pixels + (at - line * pixels) * channels + channel
    return low, first, (row, at, inside)


@helper
def _pointers(place: tl.tuple, COLUMN: tl.constexpr, DTYPE: tl.constexpr) -> tl.tuple:
    row, at, inside = place
    address = tl.load(row + ADDRESSES + COLUMN)
    return address.to(tl.pointer_type(DTYPE)) + at, only_if(address != 0, inside)


@helper
def _kind(place: tl.tuple, COLUMN: tl.constexpr) -> tl.tensor:
    return (tl.load(place[0] + KINDS) >> 2 * COLUMN) & 3


@helper
def read(place: tl.tuple, COLUMN: tl.constexpr) -> tl.tensor:
    """A block of a float32 column, which is zero where the tensor is absent."""
    pointers, mask = _pointers(place, COLUMN, tl.float32)
    return tl.load(pointers, mask, 0.0)


@helper
def write(place: tl.tuple, COLUMN: tl.constexpr, values: tl.tensor) -> None:
    """Store a block of a float32 column, unless the tensor is absent."""
    pointers, mask = _pointers(place, COLUMN, tl.float32)
    tl.store(pointers, values, mask)


@helper
def read_widened(place: tl.tuple, COLUMN: tl.constexpr) -> tl.tensor:
    """A block of positions or gradients, in float32."""
    kind = _kind(place, COLUMN)
    if kind == FLOAT32:
        values = read(place, COLUMN)
    else:
        pointers, mask = _pointers(place, COLUMN, tl.uint16)
        values = _widened(tl.load(pointers, mask, 0), kind)
    return values


@helper
def read_position(place: tl.tuple) -> tl.tensor:
    """A block of positions, with what half precision rounded away from them."""
    return read_widened(place, POSITION) + read(place, REMAINDER)


@helper
def write_position(place: tl.tuple, values: tl.tensor) -> None:
    """Store positions, and keep what half precision rounds away as their remainders."""
    kind = _kind(place, POSITION)
    if kind == FLOAT32:
        write(place, POSITION, values)
    else:
        pointers, mask = _pointers(place, POSITION, tl.uint16)
        bits = _narrowed(values, kind)
        tl.store(pointers, bits, mask)
        write(place, REMAINDER, values - _widened(bits, kind))


# Cards before sm_80 have no instructions for bfloat16, so it is handled as the upper half of the
# bits of a float32.


@helper
def _widened(bits: tl.tensor, kind: tl.tensor) -> tl.tensor:
    half = bits.to(tl.float16, bitcast=True).to(tl.float32)
    return tl.where(kind == FLOAT16, half, (bits.to(tl.uint32) << 16).to(tl.float32, bitcast=True))


@helper
def _narrowed(values: tl.tensor, kind: tl.tensor) -> tl.tensor:
    """The bits of the nearest value, with ties to even as in torch."""
    bits = values.to(tl.uint32, bitcast=True)
    nearest = tl.where(values == values, bits + 0x7FFF + ((bits >> 16) & 1), 0x7FC00000)
    half = values.to(tl.float16).to(tl.uint16, bitcast=True)
    return tl.where(kind == FLOAT16, half, (nearest >> 16).to(tl.uint16))
