"""Langevin updates fused with their noise, for many tensors in one call.

A row of `table` holds three addresses and a length; an address of 0 means "absent". Row i uses
draw `draw + i`. The tensors have the dtype of `settings`.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from ._jit import Array, Kernel, helper, share
from .noise import BLOCK, fill_block, scratch


@intrinsic
def _pointer(_context: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@helper
def _window(address: int, start: int, count: int, zeros: Array) -> Array:
    if address == 0:
        return zeros[:count]
    return carray(_pointer(address + start * zeros.itemsize), count, zeros.dtype)


@helper
def _blocks(table: Array, part: int, parts: int) -> Array:
    """(row, start, count) of every block that begins in this band's share of all values."""
    total = table[:, 3].sum()
    first, last = share(total, part, parts)
    blocks = np.empty((total // BLOCK + len(table), 3), np.int64)
    found = offset = 0
    for row in range(len(table)):
        size = table[row, 3]
        for start in range(0, size, BLOCK):
            if first <= offset + start < last:
                blocks[found, 0], blocks[found, 1] = row, start
                blocks[found, 2] = min(BLOCK, size - start)
                found += 1
        offset += size
    return blocks[:found]


@Kernel
def overdamped(
    part: int, parts: int, table: Array, settings: Array, seed: int, shard: int, draw: int
) -> None:
    """x += -lr grad - pull (x - anchor) + scale noise, for rows (x, grad, anchor, length)."""
    lr, pull, scale = settings[0], settings[1], settings[2]
    normals, words = scratch()
    normals[:] = 0
    zeros = np.zeros(BLOCK, settings.dtype)
    blocks = _blocks(table, part, parts)
    for b in range(len(blocks)):
        row, start, count = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        x = _window(table[row, 0], start, count, zeros)
        grad = _window(table[row, 1], start, count, zeros)
        anchor = _window(table[row, 2], start, count, zeros)
        if scale != 0:
            fill_block(normals, words, start, count, seed, shard, draw + row)
        for i in range(count):
            x[i] = x[i] - lr * grad[i] + (scale * normals[i] - pull * (x[i] - anchor[i]))


@Kernel
def kinetic(
    part: int, parts: int, table: Array, settings: Array, seed: int, shard: int, draw: int
) -> None:
    """Kick, half drift, refresh, half drift, for rows (x, grad, velocity, length)."""
    lr, half_lr, keep, scale = settings[0], settings[1], settings[2], settings[3]
    normals, words = scratch()
    zeros = np.zeros(BLOCK, settings.dtype)
    blocks = _blocks(table, part, parts)
    for b in range(len(blocks)):
        row, start, count = blocks[b, 0], blocks[b, 1], blocks[b, 2]
        x = _window(table[row, 0], start, count, zeros)
        grad = _window(table[row, 1], start, count, zeros)
        velocity = _window(table[row, 2], start, count, zeros)
        fill_block(normals, words, start, count, seed, shard, draw + row)
        for i in range(count):
            kicked = velocity[i] - lr * grad[i]
            refreshed = keep * kicked + scale * normals[i]
            velocity[i] = refreshed
            x[i] += half_lr * (kicked + refreshed)
