"""Langevin updates fused with their noise, for many tensors in one call.

A row of `table` holds addresses and a length; an address of 0 means "absent". Row i uses
draw `draw + i`. The tensors have the dtype of `settings`.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, int64, types
from numba.extending import intrinsic

from ._jit import Array, Kernel, helper, inline, share
from .noise import BLOCK, fill_block, scratch

_CACHE_LINE = 64


@intrinsic
def _pointer(_context: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), generate


@intrinsic
def _prefetch(_context: Any, _address: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointer = builder.inttoptr(args[0], context.get_value_type(types.voidptr))
        read, locality, data = map(ir.IntType(32), (0, 3, 1))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[read.type] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(function, [pointer, read, locality, data])
        return context.get_dummy_value()

    return types.void(types.int64), generate


@partial(helper, forceinline=True)
def _window(address: int, start: int, count: int, zeros: Array) -> Array:
    """Part of a tensor, which starts on its way to the cache while its noise is being made."""
    if address == 0:
        return carray(_pointer(int64(zeros.ctypes.data)), count, zeros.dtype)
    address += start * zeros.itemsize
    for offset in range(0, count * zeros.itemsize, _CACHE_LINE):
        _prefetch(address + offset)
    return carray(_pointer(address), count, zeros.dtype)


@inline
def _starts(size: int, before: int, first: int, last: int) -> range:
    """The blocks of a tensor that begin in `first .. last` of all values; `before` precede it."""
    skipped = (max(first - before, 0) + BLOCK - 1) // BLOCK
    return range(skipped * BLOCK, min(size, last - before), BLOCK)


@Kernel
def overdamped(
    part: int, parts: int, table: Array, settings: Array, seed: int, shard: int, draw: int
) -> None:
    """x += -lr grad - pull (x - anchor) + scale noise, for rows (x, grad, anchor, length)."""
    lr, pull, scale = settings[0], settings[1], settings[2]
    normals, words = scratch()
    zeros = np.zeros(BLOCK, settings.dtype)
    (first, last), before = share(table[:, 3].sum(), part, parts), 0
    for row in range(len(table)):
        size = table[row, 3]
        for start in _starts(size, before, first, last):
            count = min(BLOCK, size - start)
            x = _window(table[row, 0], start, count, zeros)
            grad = _window(table[row, 1], start, count, zeros)
            anchor = _window(table[row, 2], start, count, zeros)
            if scale != 0:
                fill_block(normals, words, start, count, seed, shard, draw + row)
            for i in range(count):
                x[i] = x[i] - lr * grad[i] + (scale * normals[i] - pull * (x[i] - anchor[i]))
        before += size


@Kernel
def kinetic(
    part: int, parts: int, table: Array, settings: Array, seed: int, shard: int, draw: int
) -> None:
    """Kick, half drift, refresh, half drift, for rows (x, grad, velocity, length)."""
    lr, half_lr, keep, scale = settings[0], settings[1], settings[2], settings[3]
    normals, words = scratch()
    zeros = np.zeros(BLOCK, settings.dtype)
    (first, last), before = share(table[:, 3].sum(), part, parts), 0
    for row in range(len(table)):
        size = table[row, 3]
        for start in _starts(size, before, first, last):
            count = min(BLOCK, size - start)
            x = _window(table[row, 0], start, count, zeros)
            grad = _window(table[row, 1], start, count, zeros)
            velocity = _window(table[row, 2], start, count, zeros)
            fill_block(normals, words, start, count, seed, shard, draw + row)
            for i in range(count):
                kicked = velocity[i] - lr * grad[i]
                refreshed = keep * kicked + scale * normals[i]
                velocity[i] = refreshed
                x[i] += half_lr * (kicked + refreshed)
        before += size


@Kernel
def adam(
    part: int,
    parts: int,
    table: Array,
    settings: Array,
    own: Array,
    seed: int,
    shard: int,
    draw: int,
) -> None:
    """`AdamSGHMC`, for rows (x, grad, start, m, v, u, length), each with its pull and floor."""
    fast, slow, first, second = settings[0], settings[1], settings[2], settings[3]
    lr, keep, scale = settings[4], settings[5], settings[6]
    normals, words = scratch()
    zeros, forces = np.zeros(BLOCK, settings.dtype), np.zeros(BLOCK, settings.dtype)
    (begin, last), before = share(table[:, 6].sum(), part, parts), 0
    for row in range(len(table)):
        size, pull, floor = table[row, 6], own[row, 0], own[row, 1]
        for start in _starts(size, before, begin, last):
            count = min(BLOCK, size - start)
            x = _window(table[row, 0], start, count, zeros)
            grad = _window(table[row, 1], start, count, zeros)
            anchor = _window(table[row, 2], start, count, zeros)
            m = _window(table[row, 3], start, count, zeros)
            v = _window(table[row, 4], start, count, zeros)
            u = _window(table[row, 5], start, count, zeros)
            fill_block(normals, words, start, count, seed, shard, draw + row)
            for i in range(count):
                forces[i] = grad[i] + pull * (x[i] - anchor[i])
            for i in range(count):
                m[i] += fast * (forces[i] - m[i])
                v[i] += slow * (forces[i] * forces[i] - v[i])
                u[i] += fast * (normals[i] - u[i])
            for i in range(count):
                root = np.sqrt(second * np.sqrt(v[i]) + floor)
                x[i] = keep * x[i] - first * (lr * m[i] + scale * root * u[i]) / (root * root)
        before += size
