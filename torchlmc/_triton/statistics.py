"""Running moments and quantiles of every entry of a stream of draws."""

import numpy as np
import triton.language as tl
from torch import Tensor

from ._launch import Floats, bound, kernel, only_if, uploaded


@kernel(BLOCK=512)
def _accumulate(
    draws: Floats,
    state: Floats,
    gains: Floats,
    size: tl.int32,
    length: tl.int32,
    chains: tl.int32,
    levels: tl.int32,
    count: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    inside, rows, stride = at < size, state + at, size.to(tl.int64)
    origin = tl.load(rows, inside)
    first_mean, first_squares = tl.load(rows + stride, inside), tl.load(rows + 2 * stride, inside)
    mean, squares = first_mean, first_squares
    # A quantile's steps follow the running spread, so each level goes through the draws anew.
    for level in range(bound(tl.maximum(levels, 1))):
        is_tracked, own = levels > 0, rows + (3 + level) * stride
        up, down = (
            tl.load(gains + 2 * level, is_tracked),
            tl.load(gains + 2 * level + 1, is_tracked),
        )
        mean, squares, estimate = (
            first_mean,
            first_squares,
            tl.load(own, only_if(is_tracked, inside)),
        )
        for t in range(bound(length)):
            zero = tl.zeros((BLOCK,), tl.float32)
            total, total_square, net = zero, zero, zero
            for chain in range(bound(chains)):
                x = tl.load(draws + (t * chains + chain) * stride + at, inside) - origin
                total += x - mean
                total_square += (x - mean) * (x - mean)
                net += tl.where(x > estimate, up, down)
            weight = 1 / (chains.to(tl.float32) * (count + t + 1))
            mean += total * weight
            squares += total_square - total * total * weight
            estimate += tl.sqrt(tl.abs(squares) * weight) * (net * weight)
        tl.store(own, estimate, only_if(is_tracked, inside))
    tl.store(rows + stride, mean, inside)
    tl.store(rows + 2 * stride, squares, inside)


def accumulate(draws: Tensor, state: Tensor, count: int, gains: np.ndarray) -> None:
    """Add (draws, chains, entries) to `state`, whose rows are origin, mean, squares, quantiles.

    `count` draws came before. `gains` has a row for each quantile that is tracked: its steps for a
    draw above it and for one below, over the spread and the draw's weight.
    """
    length, chains, size = draws.shape
    steps = uploaded(gains.astype(np.float32), state.device) if len(gains) else state
    arguments = draws.contiguous(), state, steps, size, length, chains, len(gains), float(count)
    _accumulate.over(size, *arguments)
