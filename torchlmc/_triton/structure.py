"""The gradient of the structure tensor prior, on stacks that go on as their mirror images.

Four launches write the tensor of each voxel, the diffusivity, the flux and its adjoint differences.
Each does the next one's work along x itself, between its lanes, so that less goes through memory.
Axes are z, y and x, and a symmetric matrix is the six fields zz, yy, xx, zy, zx and yx. Past a
face, each field is its own mirror image, but changes sign once for each index along that axis. So
no field needs a halo: the voxel beyond a face is the one at the face, with a sign.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ._launch import Floats, Kernel, helper, kernel, shifted, voxel


@helper
def _neighbours(at: tl.tensor, size: tl.tensor, stride: tl.tensor) -> tl.tuple:
    """The offsets of the voxels before, at and after a place along one axis, and their signs."""
    has_before, has_after = at > 0, at < size - 1
    offsets = tl.where(has_before, -stride, 0), 0, tl.where(has_after, stride, 0)
    return offsets, (tl.where(has_before, 1.0, -1.0), 1.0, tl.where(has_after, 1.0, -1.0))


@helper
def _place(shape: tl.tuple, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's voxels, which of them it writes, and their neighbours along z, y and x.

    The first and the last lane serve only as neighbours.
    """
    count, planes, height, width = shape
    lanes = tl.arange(0, BLOCK)
    at = tl.program_id(0) * (BLOCK - 2) + lanes - 1
    inside = (lanes > 0) & (lanes < BLOCK - 1) & (at < count)
    # Lanes past either end repeat the voxel there, so that no load needs a mask.
    at = tl.minimum(tl.maximum(at, 0), count - 1)
    k, i, j = voxel(at, planes, height, width)
    z, y = _neighbours(k, planes, height * width), _neighbours(i, height, width)
    return at, inside, (z, y, _neighbours(j, width, 1))


@helper
def _first(x: tl.tensor, axis: tl.tuple) -> tl.tensor:
    return tl.load(x + axis[0][2]) - tl.load(x + axis[0][0])


@helper
def _second(x: tl.tensor, axis: tl.tuple) -> tl.tensor:
    return tl.load(x + axis[0][2]) + tl.load(x + axis[0][0]) - 2 * tl.load(x)


@helper
def _mixed(x: tl.tensor, axis: tl.tuple, other: tl.tuple) -> tl.tensor:
    return _first(x + axis[0][2], other) - _first(x + axis[0][0], other)


@helper
def _derivatives(scene: tl.tensor, axes: tl.tuple, weights: tl.tuple) -> tl.tuple:
    """The weighted gradient, and then the Hessian."""
    z, y, x = axes
    first, second, mixed = weights
    return (
        first * _first(scene, z),
        first * _first(scene, y),
        first * _first(scene, x),
        second * _second(scene, z),
        second * _second(scene, y),
        second * _second(scene, x),
        mixed * _mixed(scene, z, y),
        mixed * _mixed(scene, z, x),
        mixed * _mixed(scene, y, x),
    )


@helper
def _beside(values: tl.tensor, x: tl.tuple, SIGN: tl.constexpr) -> tl.tuple:
    """A field at the voxels before and after along x. `SIGN` is that of its mirror image."""
    before = tl.where(x[1][0] > 0, shifted(values, -1), SIGN * values)
    return before, tl.where(x[1][2] > 0, shifted(values, 1), SIGN * values)


@helper
def _store_pooled(
    fields: tl.tensor, stride: tl.tensor, matrix: tl.tuple, x: tl.tuple, inside: tl.tensor
) -> None:
    """Store the sums of a symmetric matrix over three voxels along x."""
    for index in tl.static_range(6):
        before, after = _beside(matrix[index], x, 1 - 2 * (index // 4))  # Only zx and yx are odd.
        tl.store(fields + index * stride, before + matrix[index] + after, inside)


@helper
def _pooled(fields: tl.tensor, stride: tl.tensor, axes: tl.tuple) -> tl.tuple:
    """The sums over 3 by 3 by 3 voxels of a matrix that `_store_pooled` has stored."""
    zero = tl.zeros(fields.shape, tl.float32)
    zz, yy, xx, zy, zx, yx = zero, zero, zero, zero, zero, zero
    z, y, _ = axes
    for plane in tl.static_range(3):
        for row in tl.static_range(3):
            there = fields + (z[0][plane] + y[0][row])
            zz += tl.load(there)
            yy += tl.load(there + stride)
            xx += tl.load(there + 2 * stride)
            zy += tl.load(there + 3 * stride) * (z[1][plane] * y[1][row])
            zx += tl.load(there + 4 * stride) * z[1][plane]
            yx += tl.load(there + 5 * stride) * y[1][row]
    return zz, yy, xx, zy, zx, yx


@kernel(BLOCK=128)
def _tensor(
    scene: Floats,
    tensor: Floats,
    count: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    first: tl.float32,
    second: tl.float32,
    mixed: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    at, inside, axes = _place((count, planes, height, width), BLOCK)
    z, y, x, zz, yy, xx, zy, zx, yx = _derivatives(scene + at, axes, (first, second, mixed))
    values = (
        z * z + zz * zz + zy * zy + zx * zx,
        y * y + zy * zy + yy * yy + yx * yx,
        x * x + zx * zx + yx * yx + xx * xx,
        z * y + zy * (zz + yy) + zx * yx,
        z * x + zx * (zz + xx) + zy * yx,
        y * x + yx * (yy + xx) + zy * zx,
    )
    _store_pooled(tensor + at, count.to(tl.int64), values, axes[2], inside)


@kernel(BLOCK=128)
def _diffusivity(
    tensor: Floats,
    diffusivity: Floats,
    count: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    tail: tl.float32,
    ridge: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """Twice the energy's derivative in the tensor. Cofactors would cancel, so it inverts by LDL."""
    at, inside, axes = _place((count, planes, height, width), BLOCK)
    a, b, c, d, e, f = _pooled(tensor + at, count.to(tl.int64), axes)
    floor = 1 + ridge * (a + b + c)
    first = 1 / (a + floor)
    p, q = d * first, e * first
    second, g = 1 / (b + floor - p * d), f - p * e
    r = g * second
    cc, s = 1 / (c + floor - q * e - r * g), p * r - q
    ac, bc = s * cc, -r * cc
    aa, bb, ab = first + p * p * second + s * ac, second - r * bc, s * bc - p * second
    zz, yy = aa * aa + ab * ab + ac * ac, ab * ab + bb * bb + bc * bc
    xx = ac * ac + bc * bc + cc * cc
    weight, through_ridge = tail / (aa + bb + cc), ridge * (zz + yy + xx)
    values = (
        weight * (zz + through_ridge),
        weight * (yy + through_ridge),
        weight * (xx + through_ridge),
        weight * (ab * (aa + bb) + ac * bc),
        weight * (ac * (aa + cc) + ab * bc),
        weight * (bc * (bb + cc) + ab * ac),
    )
    _store_pooled(diffusivity + at, count.to(tl.int64), values, axes[2], inside)


@kernel(BLOCK=128)
def _flux(
    scene: Floats,
    diffusivity: Floats,
    flux: Floats,
    count: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    first: tl.float32,
    second: tl.float32,
    mixed: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """The energy's derivative in each of the nine differences, with their adjoints along x.

    That leaves six fields: one for the voxel itself, and those of z, y, zz, yy and zy.
    """
    at, inside, axes = _place((count, planes, height, width), BLOCK)
    a, b, c, d, e, f = _pooled(diffusivity + at, count.to(tl.int64), axes)
    z, y, x, zz, yy, xx, zy, zx, yx = _derivatives(scene + at, axes, (first, second, mixed))
    of_x, of_xx = first * (e * z + f * y + c * x), second * (e * zx + f * yx + c * xx)
    of_zx = mixed * ((a + c) * zx + e * (zz + xx) + d * yx + f * zy)
    of_yx = mixed * ((b + c) * yx + f * (yy + xx) + d * zx + e * zy)
    before, after = _beside(of_xx, axes[2], 1)
    values = (
        _adjoint_along_x(of_x, axes[2]) + (before + after - 2 * of_xx),
        first * (a * z + d * y + e * x) + _adjoint_along_x(of_zx, axes[2]),
        first * (d * z + b * y + f * x) + _adjoint_along_x(of_yx, axes[2]),
        second * (a * zz + d * zy + e * zx),
        second * (d * zy + b * yy + f * yx),
        mixed * ((a + b) * zy + d * (zz + yy) + e * yx + f * zx),
    )
    for index in tl.static_range(6):
        tl.store(flux + at + index * count.to(tl.int64), values[index], inside)


@helper
def _adjoint_along_x(values: tl.tensor, x: tl.tuple) -> tl.tensor:
    before, after = _beside(values, x, -1)
    return before - after


@helper
def _first_adjoint(flux: tl.tensor, axis: tl.tuple) -> tl.tensor:
    offsets, signs = axis
    return signs[0] * tl.load(flux + offsets[0]) - signs[2] * tl.load(flux + offsets[2])


@helper
def _mixed_adjoint(flux: tl.tensor, axis: tl.tuple, other: tl.tuple) -> tl.tensor:
    offsets, signs = axis
    before = signs[0] * _first_adjoint(flux + offsets[0], other)
    return before - signs[2] * _first_adjoint(flux + offsets[2], other)


@kernel(BLOCK=128)
def _divergence(
    flux: Floats,
    out: Floats,
    count: tl.int32,
    planes: tl.int32,
    height: tl.int32,
    width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    at, inside, axes = _place((count, planes, height, width), BLOCK)
    fields, stride = flux + at, count.to(tl.int64)
    total = tl.load(fields) + _mixed_adjoint(fields + 5 * stride, axes[0], axes[1])
    for axis in tl.static_range(2):
        total += _first_adjoint(fields + (1 + axis) * stride, axes[axis])
        total += _second(fields + (3 + axis) * stride, axes[axis])
    tl.store(out + at, tl.load(out + at, inside) + total, inside)


def gradient(out: Tensor, x: Tensor, weights: Sequence[float], tail: float, ridge: float) -> None:
    """Add the gradient to `out`. The weights are of first, second and mixed differences."""
    x, count = x.contiguous(), x.numel()
    shape, weights = (count, *x.shape[-3:]), [float(weight) for weight in weights]
    tensor, diffusivity = x.new_empty(6, count), x.new_empty(6, count)
    flux = tensor  # The tensor has been read by the time that the flux is written.
    _cover(_tensor, count, x, tensor, *shape, *weights)
    _cover(_diffusivity, count, tensor, diffusivity, *shape, tail, ridge)
    _cover(_flux, count, x, diffusivity, flux, *shape, *weights)
    _cover(_divergence, count, flux, out, *shape)


def _cover(stage: Kernel, count: int, *arguments: Any) -> None:
    block = stage.block(count + 2)
    stage(triton.cdiv(count, block - 2), *arguments, BLOCK=block)
