"""Standard normals from Philox4x32-10 and the Box-Muller transform, as on the CPU."""

import math
from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from ._launch import Integers, helper, kernel
from ._table import Reserve, own_block, table, write_position

_HALF_ANGLE = tl.constexpr(math.pi * 2.0**-32)  # of one unit of a signed word


@helper
def _pair(radius_word: tl.tensor, angle_word: tl.tensor) -> tl.tuple:
    radius = tl.sqrt(-2 * tl.log((radius_word.to(tl.float32) + 0.5) * 2.0**-32))
    # CUDA's own sine keeps a stack for huge angles. Within a right angle, Taylor's series will do.
    half = angle_word.to(tl.int32, bitcast=True).to(tl.float32) * _HALF_ANGLE
    square, cosine, sinc = half * half, 1.0, 1.0
    for power in tl.static_range(12, 0, -2):
        cosine = 1 - square * cosine * (1 / (power * (power - 1)))
        sinc = 1 - square * sinc * (1 / (power * (power + 1)))
    sine = half * sinc
    return radius * (cosine - sine) * (cosine + sine), radius * (2 * sine * cosine)


@helper
def normals(
    first: tl.tensor, seed: tl.tensor, shard: tl.tensor, draw: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """The values of one draw from index `first`, which is a multiple of 4."""
    counters = (first // 4 + tl.arange(0, BLOCK // 4)).to(tl.uint32)
    zero = tl.zeros_like(counters)
    low, high = zero + draw.to(tl.uint32), zero + (draw >> 32).to(tl.uint32)
    words = tl.philox(seed.to(tl.int64), counters, zero + shard.to(tl.uint32), low, high)
    a, b = _pair(words[0], words[1])
    c, d = _pair(words[2], words[3])
    return tl.interleave(tl.interleave(a, c), tl.interleave(b, d))


@kernel(BLOCK=1024)
def _fill(
    entries: Integers,
    rows: tl.int32,
    seed: tl.int64,
    shard: tl.int32,
    draw: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    number, first, place = own_block(entries, rows, BLOCK)
    write_position(place, normals(first, seed, shard, draw.to(tl.int64) + number, BLOCK))


def fill(outs: Sequence[Tensor], reserve: Reserve) -> bool:
    """Fill each tensor with a draw of its own, if the kernel can write them all."""
    if found := table(_fill, [outs]):
        found.launch(_fill, *reserve())
    return found is not None
