"""A field of experts on planes: its energy, and its gradient by the kernel or by plain torch."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .... import _fast, _precision
from .._padding import axis_padding
from ._mirroring import mirrored, mirrored_on

SIDE = 5
_REACH = SIDE // 2
_PIXELS_AT_ONCE = 2**20  # the plain form holds some 50 arrays of so many


class Experts(NamedTuple):
    """U(x) = sum over pixels and j of weights[j] log(1 + sum over k of pooling[j, k] r[k]^2).

    r[k] is the response to `filters[k]`. Past its edge, a plane goes on as its mirror image.
    Experts on colour have filters (channels, k, 5, 5), pool the responses of all channels, and
    take planes (count, channels, Y, X).
    """

    filters: Tensor
    pooling: Tensor
    weights: Tensor

    def _responses(self, planes: Tensor) -> Tensor:
        sources = mirrored_on(planes.shape[-2:], _REACH, planes.device)
        padded = planes.reshape(len(planes), self.channels, -1)[..., sources]
        convolve = functools.partial(functional.conv2d, groups=self.channels)
        return _precision.convolved(convolve, padded, self.filters.reshape(-1, 1, SIDE, SIDE))

    @property
    def channels(self) -> int:
        """How many planes each expert sees."""
        return self.filters.shape[:-3].numel()

    def of_channel(self, channel: int) -> "Experts":
        """Those that act on one channel while the others are flat."""
        pooling = self.pooling.unflatten(1, (self.channels, -1))[:, channel]
        return Experts(self.filters[channel], pooling, self.weights)

    def to(self, like: Tensor) -> "Experts":
        """With the device and dtype of a tensor."""
        return Experts(*(part.to(like) for part in self))

    def energy(self, planes: Tensor) -> Tensor:
        """The energy at each pixel of (count, Y, X)."""
        pooled = self.pooling @ self._responses(planes).square().flatten(2)
        return (self.weights @ pooled.log1p()).view(len(planes), *planes.shape[-2:])

    def curvature(self) -> Tensor:
        """The largest that U has anywhere, which is at a flat plane."""
        passed = torch.fft.rfft2(self.filters, (32, 32)).abs().square().flatten(-2)
        return 2 * ((self.weights @ self.pooling).view(self.channels, 1, -1) @ passed).max()

    def scaled(self, scale: float | Tensor, weight: float = 1.0) -> "Experts":
        """The experts of weight * U(scale * x)."""
        return Experts(self.filters * scale, self.pooling, self.weights * weight)

    def back(self) -> Tensor:
        """From the experts' inverses to the filters' slopes."""
        return 2 * (self.weights[:, None] * self.pooling).T

    def add_gradient(self, out: Tensor, planes: Tensor, back: Tensor | None = None) -> Tensor:
        """Add the gradient at (count, Y, X) to `out`. A caller may keep `back()` between calls."""
        back = self.back() if back is None else back
        if planes.dtype == torch.float32 and _fast.usable(planes, out) and out.is_contiguous():
            filters = self.filters.flatten(0, -3)
            matrices = filters.flatten(1), self.pooling, back, filters.transpose(1, 2)
            indices = (mirrored(size, _REACH) for size in planes.shape[-2:])
            arguments = *indices, *(m.contiguous() for m in matrices), self.channels
            images = map(_fast.images, (planes, out))
            _fast.run("experts.gradient", 10 * planes.numel(), *images, *arguments)
            return out
        tensors = out, planes, self.filters, self.pooling, back
        is_grey = self.channels == 1
        if is_grey and out.is_contiguous() and _GRADIENT.takes(*tensors) and _GRADIENT(*tensors):
            return out
        with _precision.full():
            return self._add_plainly(out, planes, back)

    def _add_plainly(self, out: Tensor, planes: Tensor, back: Tensor) -> Tensor:
        rows, columns = (
            axis_padding(size, _REACH, _REACH, "symmetric", out.device) for size in out.shape[-2:]
        )
        count, one = max(_PIXELS_AT_ONCE // planes[0].numel(), 1), _one(out.dtype, out.device)
        for target, part in zip(out.split(count), planes.split(count), strict=True):
            responses = self._responses(part)
            pooling, spreading = (m.expand(len(part), -1, -1) for m in (self.pooling, back))
            inverses = one.baddbmm(pooling, responses.square().flatten(2)).reciprocal_()
            slopes = responses.mul_(spreading.bmm(inverses).view_as(responses))
            filters = self.filters.reshape(-1, 1, SIDE, SIDE)
            padded = functional.conv_transpose2d(slopes, filters, groups=self.channels)
            target.add_(columns.fold(rows.fold(padded, 2), 3).view_as(target))
        return out


@functools.cache
def _one(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.ones((), dtype=dtype, device=device)


def _trial(x: Tensor) -> list[Tensor]:
    values = x[1].flatten()
    filters, pooling = values[: 16 * SIDE**2].view(16, SIDE, SIDE) / SIDE, values[-128:].square()
    experts = Experts(filters, pooling.view(8, 16), values[:8].exp())
    return [experts.add_gradient(x[0, :1].cos(), x[0, :1])]


_GRADIENT = _fast.Triton("experts.gradient", _trial)
