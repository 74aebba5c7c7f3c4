"""Standard normals from Philox4x32-10 and a polynomial Box-Muller transform."""

from typing import Any

import numpy as np
from numba import float32, int32, types, uint32, uint64
from numba.extending import intrinsic

from ._jit import Array, Kernel, aligned_zeros, helper, inline, share
from ._llvm import interleave_loops

BLOCK = 256  # values made at a time: few enough that their memory arrives meanwhile


@intrinsic
def _bits_to_float(_context: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.float32))

    return types.float32(types.uint32), generate


@intrinsic
def _float_to_bits(_context: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(types.uint32))

    return types.uint32(types.float32), generate


@inline
def _round(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> Any:
    # Words sit in the low halves of 64-bit lanes, and their high halves may hold anything:
    # the widening multiply ignores those, which saves a shuffle per word.
    low = uint64(0xFFFFFFFF)
    p0 = (c0 & low) * uint64(0xD2511F53)
    p1 = (c2 & low) * uint64(0xCD9E8D57)
    return (p1 >> uint64(32)) ^ c1 ^ k0, p1, (p0 >> uint64(32)) ^ c3 ^ k1, p0


@inline
def _radius(word: Any) -> Any:
    """sqrt(-2 log u) for u = (word + 1/2) / 2^32."""
    bits = _float_to_bits(float32(word) + float32(0.5))
    # u = (1 + f) 2^e with 1 + f in [sqrt(1/2), sqrt(2)), where a fit of log is good to 2e-7.
    exponent = int32(int32(bits - uint32(0x3F3504F3)) >> 23)
    f = _bits_to_float(uint32(bits - uint32(exponent << 23))) - float32(1)
    fit = float32(0.344940266) + f * (float32(-0.324683796) + f * float32(0.202681135))
    fit = float32(-0.666702283) + f * (float32(0.499401434) + f * (float32(-0.397971301) + f * fit))
    fit = float32(-1.99999989) + f * (float32(1.00000726) + f * fit)
    return np.sqrt(float32(int32(32 - exponent)) * float32(2 * np.log(2)) + f * fit)


@inline
def _direction(word: Any) -> Any:
    """Cosine and sine of 2 pi word / 2^32, from least-squares fits good to 1e-7."""
    h = float32(int32(word)) * float32(2.0**-31)
    t = h * h
    cosine = float32(0.235029816) + t * (float32(-0.0253589868) + t * float32(0.0015939108))
    cosine = float32(4.05869484) + t * (float32(-1.33515844) + t * cosine)
    sine = float32(-0.598278757) + t * (float32(0.0804760016) + t * float32(-0.00599063019))
    sine = float32(-5.16767742) + t * (float32(2.54987932) + t * sine)
    cosine = float32(1) + t * (float32(-4.93480113) + t * cosine)
    return cosine, h * (float32(3.1415914) + t * sine)


@inline
def fill_block(
    normals: Array, words: Array, start: int, count: int, seed: int, shard: int, draw: int
) -> None:
    """Put values `start .. start + count` of one draw in `normals`; `start` is a multiple of 4."""
    interleave_loops()
    low, half = uint64(0xFFFFFFFF), uint64(32)
    counters = (count + 3) // 4
    for i in range(counters):
        c0, c1 = uint64(start // 4 + i), uint64(shard)
        c2, c3 = uint64(draw), uint64(draw) >> half
        k0, k1 = uint64(seed), uint64(seed) >> half
        for _ in range(10):
            c0, c1, c2, c3 = _round(c0, c1, c2, c3, k0, k1)
            k0, k1 = k0 + uint64(0x9E3779B9), k1 + uint64(0xBB67AE85)
        words[0, i] = (c0 & low) | (c2 << half)
        words[1, i] = (c1 & low) | (c3 << half)
    radii, angles = words[0].view(np.uint32), words[1].view(np.uint32)
    for i in range(2 * counters):
        radius = _radius(radii[i])
        cosine, sine = _direction(angles[i])
        normals[2 * i] = radius * cosine
        normals[2 * i + 1] = radius * sine


@helper
def scratch() -> tuple[Array, Array]:
    """The `normals` and `words` that `fill_block` needs."""
    normals = aligned_zeros(1, BLOCK, np.empty(0, np.float32))[0]
    return normals, aligned_zeros(2, BLOCK // 4, np.empty(0, np.uint64))


@Kernel
def normal(
    part: int, parts: int, out: Array, stride: int, seed: int, shard: int, draw: int
) -> None:
    """Fill row i of `out` with the draw `draw + i * stride`."""
    normals, words = scratch()
    blocks = (out.shape[1] + BLOCK - 1) // BLOCK
    for index in range(*share(len(out) * blocks, part, parts)):
        row, block = divmod(index, blocks)
        target = out[row, block * BLOCK : (block + 1) * BLOCK]
        fill_block(normals, words, block * BLOCK, target.size, seed, shard, draw + row * stride)
        for i in range(target.size):
            target[i] = normals[i]
