"""Total variation with forward differences: its prox, and the gradient of its Huber smoothing."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ._launch import Floats, bound, helper, kernel, only_if, shifted, source, tile, voxel

# Each step costs a tile its outermost pixels, and each launch costs a pass over memory.
_STEPS_AT_ONCE = 10
_WIDEST_RIM = 2 * _STEPS_AT_ONCE + 1


@helper
def _primal(x: tl.tensor, down: tl.tensor, across: tl.tensor, COLUMNS: tl.constexpr) -> tl.tensor:
    """x - D'u, where u is zero for each pixel that has no neighbour along its axis."""
    return x + (down - shifted(down, -COLUMNS)) + (across - shifted(across, -1))


@kernel(warps=16, ROWS=64, COLUMNS=64)
def _iterate(
    x: Floats,
    out: Floats,
    dual: Floats,
    ahead: Floats,
    new_dual: Floats,
    new_ahead: Floats,
    height: tl.int32,
    width: tl.int32,
    dims: tl.int32,
    steps: tl.int32,
    is_warm: tl.int32,
    is_last: tl.int32,
    keeps_dual: tl.int32,
    isotropic: tl.int32,
    radius: tl.float32,
    rate: tl.float32,
    t: tl.float32,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Take `steps` of fast gradient projection on a tile, and store the part that is still right.

    A step spoils one more pixel at each edge of the tile, and the primal one more at the top and
    the left. With `dims` 1, each row is a signal of its own.
    """
    top, left = (steps + 1) * (dims - 1), steps + 1
    kept_rows, kept_columns = ROWS - top - steps * (dims - 1), COLUMNS - left - steps
    tiles_across, tiles_down = tl.cdiv(width, kept_columns), tl.cdiv(height, kept_rows)
    strip, size = tl.program_id(0) // tiles_across, height * width
    rows, columns = tile(ROWS, COLUMNS)
    rows, columns = rows - top, columns - left
    i = strip % tiles_down * kept_rows + rows
    j = tl.program_id(0) % tiles_across * kept_columns + columns
    inside = (i >= 0) & (i < height) & (j >= 0) & (j < width)
    has_below, has_right = only_if(dims == 2, inside & (i < height - 1)), inside & (j < width - 1)
    image, pixel = strip // tiles_down, i * width + j
    down, across = image * dims * size, (image * dims + dims - 1) * size
    data = tl.load(x + image * size + pixel, inside, 0.0)
    p = tl.load(dual + down + pixel, only_if(is_warm != 0, has_below), 0.0)
    q = tl.load(dual + across + pixel, only_if(is_warm != 0, has_right), 0.0)
    r = tl.load(ahead + down + pixel, only_if(is_warm != 0, has_below), 0.0)
    s = tl.load(ahead + across + pixel, only_if(is_warm != 0, has_right), 0.0)
    for _ in range(bound(steps)):
        z = _primal(data, r, s, COLUMNS)
        a = r + rate * tl.where(has_below, shifted(z, COLUMNS) - z, 0.0)
        b = s + rate * tl.where(has_right, shifted(z, 1) - z, 0.0)
        if isotropic != 0:
            shrink = radius / tl.maximum(tl.sqrt(a * a + b * b), radius)
            a, b = a * shrink, b * shrink
        else:
            a = tl.where(a > radius, radius, tl.where(a < -radius, -radius, a))
            b = tl.where(b > radius, radius, tl.where(b < -radius, -radius, b))
        next_t = (1 + tl.sqrt(1 + 4 * t * t)) / 2
        momentum, t = (t - 1) / next_t, next_t
        r, s = a + momentum * (a - p), b + momentum * (b - q)
        p, q = a, b
    kept = inside & (rows >= 0) & (rows < kept_rows) & (columns >= 0) & (columns < kept_columns)
    if is_last != 0:
        tl.store(out + image * size + pixel, _primal(data, p, q, COLUMNS), kept)
    else:
        tl.store(new_ahead + down + pixel, r, only_if(dims == 2, kept))
        tl.store(new_ahead + across + pixel, s, kept)
    if keeps_dual != 0:
        tl.store(new_dual + down + pixel, p, only_if(dims == 2, kept))
        tl.store(new_dual + across + pixel, q, kept)


def prox(
    x: Tensor,
    dual: Tensor | None,
    dims: int,
    settings: tuple[float, float],
    iterations: int,
    isotropic: bool,
    want_dual: bool,
) -> tuple[Tensor, Tensor | None]:
    """The prox, and its dual if that is wanted; `settings` is (radius, rate)."""
    x, out = x.contiguous(), x.new_empty(x.shape)
    shape, width = (*x.shape[:-dims], dims, *x.shape[-dims:]), x.shape[-1]
    height = x.shape[-2] if dims == 2 else x.numel() // width
    rows = _iterate.block(height + _WIDEST_RIM, "ROWS", 512)
    columns = _iterate.block(width + _WIDEST_RIM, "COLUMNS", 512)
    is_warm, t = dual is not None, 1.0
    dual = ahead = x if dual is None else dual.contiguous()  # x stands in for what is not read.
    for done in range(0, iterations, _STEPS_AT_ONCE):
        steps = min(iterations - done, _STEPS_AT_ONCE)
        is_last, rim = done + steps == iterations, 2 * steps + 1
        keeps_dual = want_dual or not is_last
        new_dual = x.new_empty(shape) if keeps_dual else out
        new_ahead = out if is_last else x.new_empty(shape)
        tiles = triton.cdiv(height, rows - rim * (dims - 1)) * triton.cdiv(width, columns - rim)
        flags = map(int, (is_warm, is_last, keeps_dual, isotropic))
        tensors = x, out, dual, ahead, new_dual, new_ahead
        numbers = height, width, dims, steps, *flags, *map(float, settings), t
        _iterate(
            x.numel() // (height * width) * tiles, *tensors, *numbers, ROWS=rows, COLUMNS=columns
        )
        dual, ahead, is_warm = new_dual, new_ahead, True
        for _ in range(steps):
            t = (1 + math.sqrt(1 + 4 * t * t)) / 2
    return out, dual if want_dual else None


@helper
def _huber_field(
    x: tl.tensor, exists: tl.tensor, place: tl.tuple, shape: tl.tuple, settings: tl.tuple
) -> tl.tuple:
    """Dx / max(|Dx|, smoothing) at the voxels that `x` points to, and 0 where they do not exist."""
    k, i, j = place
    planes, height, width = shape
    smoothing, depth = settings
    here = tl.load(x, exists, 0.0)
    deep = depth * (tl.load(x + height * width, exists & (k < planes - 1), here) - here)
    down = tl.load(x + width, exists & (i < height - 1), here) - here
    across = tl.load(x + 1, exists & (j < width - 1), here) - here
    inverse = 1 / tl.maximum(tl.sqrt(deep * deep + down * down + across * across), smoothing)
    return depth * deep * inverse, down * inverse, across * inverse


@kernel(BLOCK=256)
def _huber_gradient(
    x: Floats,
    out: Floats,
    count: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    weight: tl.float32,
    smoothing: tl.float32,
    depth: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    inside, shape, settings = at < count, (planes, height, width), (smoothing, depth)
    k, i, j = voxel(at, planes, height, width)
    own = _huber_field(x + at, inside, (k, i, j), shape, settings)
    front = _huber_field(x + at - height * width, inside & (k > 0), (k - 1, i, j), shape, settings)
    above = _huber_field(x + at - width, inside & (i > 0), (k, i - 1, j), shape, settings)
    left = _huber_field(x + at - 1, inside & (j > 0), (k, i, j - 1), shape, settings)
    slope = (front[0] - own[0]) + (above[1] - own[1]) + (left[2] - own[2])
    tl.store(out + at, tl.load(out + at, inside) + weight * slope, inside)


def huber_gradient(
    out: Tensor, x: Tensor, weight: float, smoothing: float, depth: float | None
) -> None:
    """Add the gradient of Huber-smoothed isotropic TV to `out`; of volumes if there is a depth."""
    shape = (1, *x.shape[-2:]) if depth is None else x.shape[-3:]
    settings = map(float, (weight, smoothing, depth or 0))
    _huber_gradient.over(x.numel(), source(x, out), out, x.numel(), *shape, *settings)
