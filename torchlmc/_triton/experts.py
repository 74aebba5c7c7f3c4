"""The gradient of a field of experts on planes, which go on past their edges as mirror images.

The energy is the sum over pixels and j of a[j] log(1 + sum over k of A[j, k] (f[k] * x)^2). Three
launches write its derivative in each response, apply the filters' adjoints, and undo the padding.
"""

import triton
import triton.language as tl
from torch import Tensor

from ._launch import Floats, helper, kernel, tile

SIDE, REACH = tl.constexpr(5), tl.constexpr(2)
MOST = tl.constexpr(16)  # of the filters, and of the experts


@helper
def _mirrored(at: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.where(at < 0, -1 - at, tl.where(at < size, at, 2 * size - 1 - at))


@kernel(BLOCK=128)
def _slopes(
    x: Floats,
    slopes: Floats,
    filters: Floats,
    pooling: Floats,
    back: Floats,
    count: tl.int32,
    height: tl.int32,
    width: tl.int32,
    filter_count: tl.int32,
    expert_count: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)[None, :]
    inside, i, j = at < count, at // width % height, at % width
    rows, columns = tl.arange(0, MOST)[:, None], tl.arange(0, MOST)[None, :]
    responses = tl.zeros((MOST, BLOCK), tl.float32)
    for first in range(0, SIDE * SIDE, MOST):
        tap = first + rows
        down = _mirrored(i + tap // SIDE - REACH, height) - i
        across = _mirrored(j + tap % SIDE - REACH, width) - j
        patches = tl.load(x + at + down * width + across, inside & (tap < SIDE * SIDE), 0.0)
        exists = (rows < filter_count) & (first + columns < SIDE * SIDE)
        taps = tl.load(filters + rows * SIDE * SIDE + first + columns, exists, 0.0)
        responses = tl.dot(taps, patches, responses, input_precision="ieee")
    exists = (rows < expert_count) & (columns < filter_count)
    matrix = tl.load(pooling + rows * filter_count + columns, exists, 0.0)
    inverses = 1 / (1 + tl.dot(matrix, responses * responses, input_precision="ieee"))
    exists = (rows < filter_count) & (columns < expert_count)
    matrix = tl.load(back + rows * expert_count + columns, exists, 0.0)
    responses *= tl.dot(matrix, inverses, input_precision="ieee")
    tl.store(slopes + rows.to(tl.int64) * count + at, responses, inside & (rows < filter_count))


@kernel(ROWS=4, COLUMNS=32)
def _spread(
    slopes: Floats,
    padded: Floats,
    filters: Floats,
    count: tl.int32,
    height: tl.int32,
    width: tl.int32,
    padded_rows: tl.int32,
    filter_count: tl.int32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """The filters' adjoints, on planes that are padded by their reach."""
    padded_height, padded_width = height + 2 * REACH, width + 2 * REACH
    tiles_across = tl.cdiv(padded_width, COLUMNS)
    rows, columns = tile(ROWS, COLUMNS)
    padded_row = tl.program_id(0) // tiles_across * ROWS + rows
    i, j = padded_row % padded_height, tl.program_id(0) % tiles_across * COLUMNS + columns
    inside, k = (padded_row < padded_rows) & (j < padded_width), tl.arange(0, MOST)[:, None]
    pixel = (padded_row // padded_height * height + i) * width + j
    fields = slopes + k.to(tl.int64) * count + pixel
    total = tl.zeros((MOST, ROWS * COLUMNS), tl.float32)
    for a in range(SIDE):
        has_row = (k < filter_count) & (inside & (i >= a) & (i - a < height))
        for b in range(SIDE):
            tap = tl.load(filters + (k * SIDE + a) * SIDE + b, k < filter_count, 0.0)
            found = has_row & ((j >= b) & (j - b < width))
            total += tap * tl.load(fields - (a * width + b), found, 0.0)
    tl.store(padded + padded_row * padded_width + j, tl.sum(total, 0), inside)


@helper
def _images(at: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Where a pixel and its mirror images lie on a padded axis, and whether each is on it."""
    places = at + REACH, REACH - 1 - at, 2 * size + REACH - 1 - at
    return places, (at >= 0, at < REACH, at >= size - REACH)


@kernel(BLOCK=256)
def _fold(
    padded: Floats,
    out: Floats,
    count: tl.int32,
    height: tl.int32,
    width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """The adjoint of the padding: each pixel gathers what lies at it and at its mirror images."""
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    rows, has_row = _images(at // width % height, height)
    columns, has_column = _images(at % width, width)
    top, total = at // width // height * (height + 2 * REACH), tl.load(out + at, at < count)
    for a in tl.static_range(3):
        for b in tl.static_range(3):
            there = padded + (top + rows[a]) * (width + 2 * REACH) + columns[b]
            total += tl.load(there, (at < count) & has_row[a] & has_column[b], 0.0)
    tl.store(out + at, total, at < count)


def gradient(out: Tensor, x: Tensor, filters: Tensor, pooling: Tensor, back: Tensor) -> bool:
    """Add the gradient at (count, Y, X) to `out`, unless the sizes do not suit the kernels.

    `filters` is (k, 5, 5), `pooling` is A, and `back` is (k, j) and holds 2 a[j] A[j, k].
    """
    (count, height, width), size, reach = x.shape, x.numel(), REACH.value
    padded_rows, padded_width = count * (height + 2 * reach), width + 2 * reach
    fits = reach <= min(height, width) and padded_rows * padded_width < 2**31
    if not (fits and max(pooling.shape) <= MOST.value):
        return False
    x, filters, pooling, back = (part.contiguous() for part in (x, filters, pooling, back))
    slopes, padded = x.new_empty(len(filters), size), x.new_empty(padded_rows, padded_width)
    shape = size, height, width
    _slopes.over(size, x, slopes, filters, pooling, back, *shape, len(filters), len(pooling))
    rows = _spread.block(padded_rows, "ROWS", 256)
    columns = _spread.block(padded_width, "COLUMNS", 256)
    tiles = triton.cdiv(padded_rows, rows) * triton.cdiv(padded_width, columns)
    arguments = slopes, padded, filters, *shape, padded_rows, len(filters)
    _spread(tiles, *arguments, ROWS=rows, COLUMNS=columns)
    _fold.over(size, padded, out, *shape)
    return True
