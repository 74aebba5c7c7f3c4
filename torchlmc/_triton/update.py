"""Langevin updates fused with their noise, for many tensors in one launch.

Each function takes columns of positions, remainders, gradients and state, and says whether it could
read them all. Row i uses the i-th of the draws that `reserve` sets aside.
"""

from collections.abc import Sequence

import torch
import triton.language as tl

from . import _table
from ._launch import Floats, Integers, Kernel, kernel
from ._table import (
    FAN_IN,
    FIRST_BLOCK,
    GRADIENT,
    ROW,
    SIZE,
    STATE,
    Column,
    Reserve,
    own_block,
    read,
    read_position,
    read_widened,
    write,
    write_position,
)
from .noise import normals

_BLOCK = 1024


@kernel(BLOCK=_BLOCK)
def _overdamped(
    entries: Integers,
    rows: tl.int32,
    seed: tl.int64,
    shard: tl.int32,
    draw: tl.int64,
    lr: tl.float32,
    pull: tl.float32,
    scale: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, first, place = own_block(entries, rows, BLOCK)
    x, grad, anchor = read_position(place), read_widened(place, GRADIENT), read(place, STATE)
    noise = normals(first, seed, shard, draw.to(tl.int64) + number, BLOCK)
    # The move is summed first, so that x is rounded once.
    write_position(place, x + (scale * noise - pull * (x - anchor) - lr * grad))


@kernel(BLOCK=_BLOCK)
def _kinetic(
    entries: Integers,
    rows: tl.int32,
    seed: tl.int64,
    shard: tl.int32,
    draw: tl.int64,
    lr: tl.float32,
    half_lr: tl.float32,
    keep: tl.float32,
    scale: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, first, place = own_block(entries, rows, BLOCK)
    x, kicked = read_position(place), read(place, STATE) - lr * read_widened(place, GRADIENT)
    noise = normals(first, seed, shard, draw.to(tl.int64) + number, BLOCK)
    refreshed = keep * kicked + scale * noise
    write(place, STATE, refreshed)
    write_position(place, x + half_lr * (kicked + refreshed))


def _update(
    update: Kernel, columns: Sequence[Column], reserve: Reserve, settings: Sequence[float]
) -> bool:
    if table := _table.table(update, columns):
        table.launch(update, *reserve(), *map(float, settings))
    return table is not None


def overdamped(columns: Sequence[Column], reserve: Reserve, settings: Sequence[float]) -> bool:
    """x += -lr grad - pull (x - anchor) + scale noise. The state is the anchor."""
    return _update(_overdamped, columns, reserve, settings)


def kinetic(columns: Sequence[Column], reserve: Reserve, settings: Sequence[float]) -> bool:
    """Kick, half drift, refresh, half drift. The state is the velocity."""
    return _update(_kinetic, columns, reserve, settings)


@kernel(BLOCK=_BLOCK)
def _squared_distances(
    entries: Integers, rows: tl.int32, sums: Floats, BLOCK: tl.constexpr
) -> None:
    _, _, place = own_block(entries, rows, BLOCK)
    distance = read_position(place) - read(place, STATE)
    tl.store(sums + tl.program_id(0), tl.sum(distance * distance))


@kernel(BLOCK=_BLOCK)
def _pulls(
    entries: Integers,
    sums: Floats,
    pulls: Floats,
    block: tl.int32,
    strength: tl.float32,
    variance: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """One program adds up the blocks of a tensor, so that their order is always the same."""
    row = entries + tl.program_id(0) * ROW
    size, start = tl.load(row + SIZE), tl.load(row + FIRST_BLOCK)
    end, total = start + tl.cdiv(size, block), tl.zeros((BLOCK,), tl.float32)
    while start < end:
        at = start + tl.arange(0, BLOCK)
        total += tl.load(sums + at, at < end, 0.0)
        start += BLOCK
    square = tl.sum(total) / tl.maximum(size, 1).to(tl.float32)
    fan_in = tl.load(row + FAN_IN).to(tl.float32)
    tl.store(pulls + tl.program_id(0), strength / (square + variance / fan_in))


@kernel(warps=8, BLOCK=_BLOCK)
def _adam(
    entries: Integers,
    rows: tl.int32,
    pulls: Floats,
    has_prior: tl.int32,
    seed: tl.int64,
    shard: tl.int32,
    draw: tl.int64,
    fast: tl.float32,
    slow: tl.float32,
    first_correction: tl.float32,
    second_correction: tl.float32,
    lr: tl.float32,
    keep: tl.float32,
    scale: tl.float32,
    eps: tl.float32,
    heat: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, first, place = own_block(entries, rows, BLOCK)
    x, grad, start = read_position(place), read_widened(place, GRADIENT), read(place, STATE)
    mean, square, thermal = read(place, STATE + 1), read(place, STATE + 2), read(place, STATE + 3)
    force = grad + tl.load(pulls + number, has_prior != 0, 0.0) * (x - start)
    noise = normals(first, seed, shard, draw.to(tl.int64) + number, BLOCK)
    mean += fast * (force - mean)
    square += slow * (force * force - square)
    thermal += fast * (noise - thermal)
    floor = eps + heat * tl.sqrt(tl.load(place[0] + FAN_IN).to(tl.float32))
    stiffness = second_correction * tl.sqrt(square) + floor
    move = first_correction * (lr * mean + scale * tl.sqrt(stiffness) * thermal) / stiffness
    write(place, STATE + 1, mean)
    write(place, STATE + 2, square)
    write(place, STATE + 3, thermal)
    write_position(place, keep * x - move)


def adam(
    columns: Sequence[Column],
    reserve: Reserve,
    settings: Sequence[float],
    fans: Sequence[int],
    prior: tuple[float, float] | None,
) -> bool:
    """`AdamSGHMC`, whose state is the start and the means of the force, its square and the noise.

    The prior pulls a tensor towards its start by prior[0] / (d + prior[1] / fan-in) times their
    distance, where d is the mean square of that distance.
    """
    table = _table.table(_adam, columns, fans)
    if table is None:
        return False
    pulls = table.entries.new_empty(table.rows, dtype=torch.float32)
    if prior is not None and table.blocks:
        sums = pulls.new_empty(table.blocks)
        table.launch(_squared_distances, sums)
        _pulls(table.rows, table.entries, sums, pulls, table.block, *map(float, prior))
    table.launch(_adam, pulls, int(prior is not None), *reserve(), *map(float, settings))
    return True
