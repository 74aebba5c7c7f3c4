"""The gradient of the structure tensor prior, on stacks that go on as their mirror images.

Four launches write the tensor of each voxel, the diffusivity, the flux and its adjoint differences.
Axes are z, y and x, and a symmetric matrix is the six fields zz, yy, xx, zy, zx and yx. Past a
face, each field is its own mirror image, but changes sign once for each index along that axis. So
no field needs a halo: the voxel beyond a face is the one at the face, with a sign.
"""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from ._launch import Floats, helper, kernel, voxel


@helper
def _neighbours(at: tl.tensor, size: tl.tensor, stride: tl.tensor) -> tl.tuple:
    """The offsets of the voxels before, at and after a place along one axis, and their signs."""
    has_before, has_after = at > 0, at < size - 1
    offsets = tl.where(has_before, -stride, 0), 0, tl.where(has_after, stride, 0)
    return offsets, (tl.where(has_before, 1.0, -1.0), 1.0, tl.where(has_after, 1.0, -1.0))


@helper
def _place(shape: tl.tuple, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's voxels, which of them exist, and their neighbours along z, y and x."""
    count, planes, height, width = shape
    at = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK)
    # Lanes past the end repeat the last voxel, so that no load needs a mask.
    inside, at = at < count, tl.minimum(at, count - 1)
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
def _pooled(fields: tl.tensor, stride: tl.tensor, axes: tl.tuple) -> tl.tuple:
    """The sums of a symmetric matrix over 3 by 3 by 3 voxels."""
    z, y, x = axes
    zero = tl.zeros(fields.shape, tl.float32)
    zz, yy, xx, zy, zx, yx = zero, zero, zero, zero, zero, zero
    for row in range(9):
        deep, z_sign = _chosen(z, row // 3)
        down, y_sign = _chosen(y, row % 3)
        for column in tl.static_range(3):
            there = fields + (deep + down + x[0][column])
            zz += tl.load(there)
            yy += tl.load(there + stride)
            xx += tl.load(there + 2 * stride)
            zy += tl.load(there + 3 * stride) * (z_sign * y_sign)
            zx += tl.load(there + 4 * stride) * (z_sign * x[1][column])
            yx += tl.load(there + 5 * stride) * (y_sign * x[1][column])
    return zz, yy, xx, zy, zx, yx


@helper
def _chosen(axis: tl.tuple, which: tl.tensor) -> tl.tuple:
    """The offset and the sign of neighbour 0, 1 or 2, where that is not known when compiling."""
    offsets, signs = axis
    offset = tl.where(which == 0, offsets[0], tl.where(which == 2, offsets[2], 0))
    return offset, tl.where(which == 0, signs[0], tl.where(which == 2, signs[2], 1.0))


@helper
def _store(fields: tl.tensor, stride: tl.tensor, values: tl.tuple, inside: tl.tensor) -> None:
    for index in tl.static_range(len(values)):
        tl.store(fields + index * stride, values[index], inside)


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
    _store(tensor + at, count.to(tl.int64), values, inside)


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
    _store(diffusivity + at, count.to(tl.int64), values, inside)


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
    """The energy's derivative in each of the nine differences."""
    at, inside, axes = _place((count, planes, height, width), BLOCK)
    a, b, c, d, e, f = _pooled(diffusivity + at, count.to(tl.int64), axes)
    z, y, x, zz, yy, xx, zy, zx, yx = _derivatives(scene + at, axes, (first, second, mixed))
    values = (
        first * (a * z + d * y + e * x),
        first * (d * z + b * y + f * x),
        first * (e * z + f * y + c * x),
        second * (a * zz + d * zy + e * zx),
        second * (d * zy + b * yy + f * yx),
        second * (e * zx + f * yx + c * xx),
        mixed * ((a + b) * zy + d * (zz + yy) + e * yx + f * zx),
        mixed * ((a + c) * zx + e * (zz + xx) + d * yx + f * zy),
        mixed * ((b + c) * yx + f * (yy + xx) + d * zx + e * zy),
    )
    _store(flux + at, count.to(tl.int64), values, inside)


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
    fields, stride, total = flux + at, count.to(tl.int64), tl.zeros((BLOCK,), tl.float32)
    for axis in tl.static_range(3):
        total += _first_adjoint(fields + axis * stride, axes[axis])
        total += _second(fields + (3 + axis) * stride, axes[axis])
    total += _mixed_adjoint(fields + 6 * stride, axes[0], axes[1])
    total += _mixed_adjoint(fields + 7 * stride, axes[0], axes[2])
    total += _mixed_adjoint(fields + 8 * stride, axes[1], axes[2])
    tl.store(out + at, tl.load(out + at, inside) + total, inside)


def gradient(out: Tensor, x: Tensor, weights: Sequence[float], tail: float, ridge: float) -> None:
    """Add the gradient to `out`. The weights are of first, second and mixed differences."""
    x, count = x.contiguous(), x.numel()
    shape, weights = (count, *x.shape[-3:]), [float(weight) for weight in weights]
    diffusivity, flux = x.new_empty(6, count), x.new_empty(9, count)
    tensor = flux  # It has been read by the time that the flux is written.
    _tensor.over(count, x, tensor, *shape, *weights)
    _diffusivity.over(count, tensor, diffusivity, *shape, tail, ridge)
    _flux.over(count, x, diffusivity, flux, *shape, *weights)
    _divergence.over(count, flux, out, *shape)
