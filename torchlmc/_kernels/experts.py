"""The gradient of a field of experts, on float32 (images, rows, columns) arrays.

The energy is the sum over pixels and j of a[j] log(1 + sum over k of A[j, k] (f[k] * x)^2). Its
gradient is four matrix products, which a tile of one row goes through while it is in the cache.
Consecutive images may be the channels of one scene. Each then has its own share of the filters.
"""

from typing import Any

import numpy as np
from numba import int64

from ._jit import Array, Kernel, aligned_zeros, helper, inline, share
from ._products import LANES, ROWS, WIDTH, inverted, multiplied, plain, product, squared

SIDE = 5  # of a filter

_respond = product(ROWS, squared)
_pool = product(ROWS, inverted)
_weigh = product(ROWS, multiplied)
_spread = product(SIDE, plain)


@inline
def _at(array: Array, floats: int = 0) -> Any:
    return int64(array.ctypes.data) + 4 * floats


@helper
def _blocked(matrix: Array) -> Array:
    """A matrix as `product` reads it: blocks of `ROWS` rows, each transposed."""
    blocks = np.zeros(((len(matrix) + ROWS - 1) // ROWS, matrix.shape[1], ROWS), np.float32)
    for m in range(len(matrix)):
        for k in range(matrix.shape[1]):
            blocks[m // ROWS, k, m % ROWS] = matrix[m, k]
    return blocks


@inline
def _row(ring: Array, taps: Array, width: int, weights: Any, offsets: Any, work: Any) -> None:
    """What the experts of one row add to the padded rows around it, into `work[0]`."""
    (filters, pooling, back, adjoint), (tiled, shifted) = weights, offsets
    lines, responses, squares, inverses, slopes = work
    count, experts, stride = pooling.shape[1], back.shape[1], slopes.shape[1]
    channels = len(ring) // SIDE
    for k in range(count):
        slopes[k, WIDTH : WIDTH + LANES] = 0
    for left in range(0, width + SIDE - 1, WIDTH):
        for b in range(len(filters)):
            tile, channel = b * ROWS * WIDTH, b * channels // len(filters)
            source = _at(ring[channel * SIDE], left), _at(taps), taps.size
            _respond(_at(squares, tile), WIDTH, _at(filters[b]), *source, _at(responses, tile))
        for b in range(len(pooling)):
            source = _at(squares), _at(tiled), count
            _pool(_at(inverses, b * ROWS * WIDTH), WIDTH, _at(pooling[b]), *source, 0)
        for k in range(count):  # the adjoint reaches back into the tile before
            head, tail = slopes[k], slopes[k, WIDTH:]
            for j in range(LANES):
                head[j] = tail[j]
        for b in range(len(back)):
            target, source = _at(slopes[b * ROWS], LANES), (_at(inverses), _at(tiled), experts)
            _weigh(target, stride, _at(back[b]), *source, _at(responses, b * ROWS * WIDTH))
        if left + WIDTH > width:
            for k in range(count):
                slopes[k, LANES + max(width - left, 0) :] = 0
        for channel in range(channels):
            k = channel * count // channels
            source = _at(slopes[k]), _at(shifted), shifted.size
            _spread(_at(lines[channel * SIDE], left), lines.shape[1], _at(adjoint[k]), *source, 0)


@inline
def _pad(line: Array, row: Array, columns: Array, reach: int) -> None:
    inner = line[reach:]
    for j in range(row.size):
        inner[j] = row[j]
    for j in range(reach):
        line[j], inner[row.size + j] = row[columns[j]], row[columns[reach + row.size + j]]


@inline
def _fold(row: Array, line: Array, columns: Array, reach: int) -> None:
    """The adjoint of `_pad`, added to the row."""
    inner = line[reach:]
    for j in range(row.size):
        row[j] += inner[j]
    for j in range(reach):
        row[columns[j]] += line[j]
        row[columns[reach + row.size + j]] += inner[row.size + j]


@Kernel
def gradient(
    part: int,
    parts: int,
    x: Array,
    out: Array,
    rows: Array,
    columns: Array,
    filters: Array,
    pooling: Array,
    back: Array,
    adjoint: Array,
    channels: int,
) -> None:
    """Add the gradient to `out`. `rows` and `columns` are the indices behind the padded image.

    `filters` is (k, taps), `pooling` is A, `back` is (k, j) and holds 2 a[j] A[j, k], and
    `adjoint` is the filters as (k, column, row). With several `channels`, each must have a
    multiple of 8 filters.
    """
    height, width = x.shape[1], x.shape[2]
    reach, length = SIDE // 2, width + 2 * SIDE + WIDTH
    weights = _blocked(filters), _blocked(pooling), _blocked(back), adjoint
    count, experts = len(weights[0]) * ROWS, len(weights[1]) * ROWS
    ring, lines = (
        aligned_zeros(channels * SIDE, length, x),
        aligned_zeros(channels * SIDE, length, x),
    )
    responses, squares = aligned_zeros(count, WIDTH, x), aligned_zeros(count, WIDTH, x)
    slopes, inverses = aligned_zeros(count, LANES + WIDTH, x), aligned_zeros(experts, WIDTH, x)
    work = lines, responses, squares, inverses, slopes
    taps = np.empty(SIDE * SIDE, np.int64)
    shifted = np.empty(len(filters) // channels * SIDE, np.int64)
    for t in range(shifted.size):
        shifted[t] = t // SIDE * slopes.shape[1] + LANES - t % SIDE
    offsets = np.arange(max(count, experts)) * WIDTH, shifted
    first, last = share(len(x) // channels * height, part, parts)
    for n in range(first // height, (last + height - 1) // height):
        top, bottom = max(first - n * height, 0), min(last - n * height, height)
        begin = max(top - reach, 0)  # the few rows that reach into the band are computed again
        for i in range(begin, min(bottom + reach, height)):
            for t in range(SIDE):
                slot = (i + t) % SIDE
                if i == begin or t == SIDE - 1:
                    for c in range(channels):
                        _pad(
                            ring[c * SIDE + slot], x[n * channels + c, rows[i + t]], columns, reach
                        )
                for j in range(SIDE):
                    taps[t * SIDE + j] = slot * ring.shape[1] + j
            _row(ring, taps, width, weights, offsets, work)
            for t in range(SIDE):
                if top <= rows[i + t] < bottom:
                    for c in range(channels):
                        row = out[n * channels + c, rows[i + t]]
                        _fold(row, lines[c * SIDE + t], columns, reach)
