"""Correlation of images or stacks with a kernel, directly or by its separable factors."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from ._launch import Floats, bound, helper, kernel, only_if, shifted, source, tile

ZERO, CIRCULAR, REFLECT = map(tl.constexpr, range(3))
_MODES = {"zero": ZERO.value, "circular": CIRCULAR.value, "reflect": REFLECT.value}
_COLUMNS = 128


@helper
def _behind(at: tl.tensor, size: tl.tensor, mode: tl.tensor) -> tl.tuple:
    """The index behind a position of a padded axis, and whether there is one."""
    before = tl.where(mode == CIRCULAR, at + size, -at)
    after = tl.where(mode == CIRCULAR, at - size, 2 * size - 2 - at)
    index = tl.where(mode == ZERO, at, tl.where(at < 0, before, tl.where(at < size, at, after)))
    return index, (index >= 0) & (index < size)


@kernel(ROWS=8, COLUMNS=_COLUMNS)
def _correlate(
    x: Floats,
    out: Floats,
    offset: Floats,
    taps: Floats,
    across: Floats,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    out_rows: tl.int32,
    out_planes: tl.int32,
    out_height: tl.int32,
    out_width: tl.int32,
    tap_planes: tl.int32,
    tap_rows: tl.int32,
    tap_columns: tl.int32,
    front: tl.int32,
    top: tl.int32,
    left: tl.int32,
    across_size: tl.int32,
    mode: tl.int32,
    offset_size: tl.int32,
    scale: tl.float32,
    offset_scale: tl.float32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Correlate a tile with `taps`, and then its rows with `across`, which shortens them."""
    kept = COLUMNS - tl.maximum(across_size - 1, 0)
    tiles_across = tl.cdiv(out_width, kept)
    rows, columns = tile(ROWS, COLUMNS)
    out_row = tl.program_id(0) // tiles_across * ROWS + rows
    out_plane, i = out_row // out_height, out_row % out_height
    j = tl.program_id(0) % tiles_across * kept + columns
    total = tl.zeros((ROWS * COLUMNS,), tl.float32)
    for z in range(bound(tap_planes)):
        plane, has_plane = _behind(out_plane % out_planes + z - front, planes, mode)
        has_plane &= out_row < out_rows
        image = x + (out_plane // out_planes * planes + plane) * height * width
        for b in range(bound(tap_columns)):
            column, has_column = _behind(j + b - left, width, mode)
            for a in range(bound(tap_rows)):
                row, has_row = _behind(i + a - top, height, mode)
                values = tl.load(image + row * width + column, has_plane & has_row & has_column, 0)
                total += tl.load(taps + (z * tap_rows + a) * tap_columns + b) * values
    if across_size > 0:
        sums, total = total, tl.zeros((ROWS * COLUMNS,), tl.float32)
        for b in range(bound(across_size)):
            total += tl.load(across + b) * shifted(sums, b)
    at = out_row * out_width + j
    inside = (out_row < out_rows) & (j < out_width) & (columns < kept)
    added = tl.load(offset + at % tl.maximum(offset_size, 1), only_if(offset_size > 0, inside), 0.0)
    tl.store(out + at, scale * total + offset_scale * added, inside)


def correlate(
    x: Tensor,
    factors: Sequence[Tensor],
    before: Sequence[int],
    size: Sequence[int],
    mode: str,
    scale: float,
    offset: Tensor | None,
    offset_scale: float,
    out: Tensor | None,
) -> Tensor:
    """scale * (sum over j of taps[j] x[i + j - before]) + offset_scale * offset, for i in `size`.

    `factors` is the taps alone, or a line for each of their axes, whose outer product they are.
    """
    shape = (*x.shape[: -len(size)], *size)
    if out is None or out.shape != shape or not out.is_contiguous():
        out = x.new_empty(shape)
    if offset is not None and offset is not out:
        repeats = offset.shape == shape[len(shape) - offset.ndim :]
        offset = source(offset if repeats else offset.expand(shape), out)
    if len(size) == 2:  # An image is a stack of one plane.
        x, before, size = x.unsqueeze(-3), (0, *before), (1, *size)
    x, taps, across, pads = source(x, out), factors[0], None, list(before)
    if len(factors) > 1:
        # One launch sums down the columns and then across a tile, if that keeps half of the tile.
        *lines, last = factors
        if len(last) <= _COLUMNS // 2:
            taps, across = lines.pop()[:, None], last
        else:
            taps = last
        for axis, line in enumerate(lines, 3 - len(factors)):
            x, pads[axis] = _along(x, axis, line, pads[axis], size[axis], mode), 0
    _launch(x, out, size, taps, across, pads, mode, scale, offset, offset_scale)
    return out


def _along(x: Tensor, axis: int, line: Tensor, before: int, length: int, mode: str) -> Tensor:
    """Correlate stacks along one of their three axes."""
    size, pads = list(x.shape[-3:]), [0, 0, 0]
    size[axis], pads[axis] = length, before
    out = x.new_empty(*x.shape[:-3], *size)
    _launch(x, out, size, line.view(-1, *[1] * (2 - axis)), None, pads, mode)
    return out


def _launch(
    x: Tensor,
    out: Tensor,
    size: Sequence[int],
    taps: Tensor,
    across: Tensor | None,
    before: Sequence[int],
    mode: str,
    scale: float = 1.0,
    offset: Tensor | None = None,
    offset_scale: float = 1.0,
) -> None:
    across_size, out_rows = 0 if across is None else len(across), out.numel() // size[2]
    rows = _correlate.block(out_rows, "ROWS", 1024)
    _correlate(
        triton.cdiv(out_rows, rows) * triton.cdiv(size[2], _COLUMNS - max(across_size - 1, 0)),
        x,
        out,
        x if offset is None else offset,
        taps.contiguous(),
        x if across is None else across,
        *x.shape[-3:],
        out_rows,
        *size,
        *(1, 1, *taps.shape)[-3:],
        *before,
        across_size,
        _MODES[mode],
        0 if offset is None else offset.numel(),
        float(scale),
        float(offset_scale),
        ROWS=rows,
    )
