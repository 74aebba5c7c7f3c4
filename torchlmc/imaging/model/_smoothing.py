"""A box filter, a local gradient, and the filling of missing pixels."""

import torch
from torch import Tensor
from torch.nn import functional


def local_mean(values: Tensor, dims: int) -> Tensor:
    """Over three pixels along each of the last axes, with the edges continued."""
    for axis in range(-dims, 0):
        size, total = values.shape[axis], values.clone()
        for target, source, length in ((1, 0, size - 1), (0, 1, size - 1), (0, 0, 1), (-1, -1, 1)):
            total.narrow(axis, target, length).add_(values.narrow(axis, source, length))
        values = total.div_(3)
    return values


def filled(y: Tensor, keep: Tensor) -> Tensor:
    """Each missing pixel as the mean of the smallest block around it that holds observed ones."""
    if y.ndim < 2 or max(y.shape[-2:]) == 1 or keep.all():
        return y.where(keep, y[keep].mean())
    sums, counts = (
        functional.avg_pool2d(t.reshape(-1, *y.shape[-2:]), 2, ceil_mode=True)
        for t in (y.where(keep, 0), keep.to(y.dtype))
    )
    coarse = filled(sums / counts, counts > 0).repeat_interleave(2, -1).repeat_interleave(2, -2)
    return y.where(keep, coarse[..., : y.shape[-2], : y.shape[-1]].reshape(y.shape))


def local_slope(image: Tensor, variance: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The rms gradient within planes over 3 by 3 pixels, less what white noise adds to it."""
    squares = -variance * len(axes) / 2  # each central difference has half of it
    for axis in (axis for axis in axes if image.shape[axis] > 1):
        squares = squares + torch.gradient(image, dim=axis)[0].square()
    return local_mean(squares, 2).clamp_min(0).sqrt()
