"""Convolution with a point-spread function."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _fast, _precision, _separable
from ._base import LinearOperator, by_parts, with_adjoint
from ._correlate import Padding, correlate, there_and_back

BOUNDARIES = ("zero", "circular", "reflect", "valid")


class Blur(LinearOperator):
    """A true convolution of the last two axes with `kernel`, whose centre is at index k // 2.

    Args:
        kernel: A matrix of any size, used as given: it is not normalised.
        boundary: What lies outside the image. `"zero"` pads with zeros, `"circular"` wraps around,
            and `"reflect"` mirrors about the edge pixel, as torch's `pad` does. `"valid"` keeps
            only pixels that need nothing from outside, so each side shrinks by k - 1.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Blur(torch.tensor([[1.0, 2.0, 3.0]]))(torch.tensor([[0.0, 1, 0, 0]]))
        tensor([[1., 2., 3., 0.]])
    """

    _is_opaque = False
    kernel: Tensor

    def __init__(self, kernel: Any, boundary: str = "zero") -> None:
        super().__init__()
        kernel = _checks.finite("kernel", _checks.real_tensor("kernel", kernel))
        if kernel.ndim != 2 or kernel.numel() == 0:
            raise ValueError(f"kernel must be a matrix, but has shape {tuple(kernel.shape)}")
        self.hold_constant("kernel", kernel)
        self.boundary = _checks.choice("boundary", boundary, BOUNDARIES)

    def forward(self, x: Tensor) -> Tensor:
        return self._differentiable(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._differentiable(y, adjoint=True)

    def _differentiable(self, x: Tensor, adjoint: bool) -> Tensor:
        if self.kernel.requires_grad:
            return self._convolve(x, adjoint)
        return with_adjoint(self._convolve, x, adjoint)

    def _convolve(self, x: Tensor, adjoint: bool) -> Tensor:
        return self.affine(x, 1.0, adjoint=adjoint)

    def affine(
        self,
        x: Tensor,
        scale: float,
        offset: Tensor | None = None,
        offset_scale: float = 1.0,
        *,
        adjoint: bool = False,
        out: Tensor | None = None,
    ) -> Tensor:
        if x.is_complex() or (offset is not None and offset.is_complex()):
            result = by_parts(lambda parts: self.affine(parts, scale, adjoint=adjoint), x + 0j)
            return result if offset is None else result.add(offset, alpha=offset_scale)
        self.check_input(x, may_be_small=adjoint and self.boundary == "valid")
        if not adjoint or self.boundary != "reflect":
            return self._correlate(x, adjoint, scale, offset, offset_scale, out)
        padding = self._paddings()[0]
        result = _fold(
            self._correlate(x, True, scale, None, 1.0, None), -1, padding.left, padding.right
        )
        result = _fold(result, -2, padding.top, padding.bottom)
        return result if offset is None else result.add_(offset, alpha=offset_scale)

    def _correlate(
        self,
        x: Tensor,
        adjoint: bool,
        scale: float,
        offset: Tensor | None,
        offset_scale: float,
        out: Tensor | None,
    ) -> Tensor:
        taps = self.constant_like("kernel", x, flip=() if adjoint else (0, 1))
        padding, affine = self._paddings()[adjoint], (scale, offset, offset_scale, out)
        if _CORRELATE.takes(x, taps, offset) and (factors := self._factors(taps, adjoint)):
            before, size = (padding.top, padding.left), padding.size(x, taps)
            return _CORRELATE(x, factors, before, size, padding.mode, *affine)
        return correlate(x, taps, padding, *affine)

    def _factors(self, taps: Tensor, adjoint: bool) -> list[Tensor]:
        """The factors, cached to avoid device synchronisation. Not for a varying kernel."""
        kernel = self.kernel
        if kernel.requires_grad or kernel.is_inference():
            return _separable.whole(taps)
        kept, key = vars(self).setdefault("_kept", {}), (id(kernel), kernel._version, taps.device)
        if adjoint not in kept or kept[adjoint][0] != key:
            kept[adjoint] = key, _separable.factors(taps), kernel
        return kept[adjoint][1]

    def gram(
        self,
        x: Tensor,
        scale: float | Tensor,
        data: Tensor | None = None,
        terms: Sequence[tuple[float, Tensor]] = (),
        out: Tensor | None = None,
    ) -> Tensor:
        if x.is_complex():
            return super().gram(x, scale, data, terms)
        self.check_input(x)
        fused = None
        if self.boundary != "reflect" and not isinstance(scale, Tensor):
            kernel = self.constant_like("kernel", x)
            fused = there_and_back(x, kernel, *self._paddings(), scale, data, terms, out)
        return super().gram(x, scale, data, terms, out) if fused is None else fused

    def _paddings(self) -> tuple[Padding, Padding]:
        """For the blur and for its adjoint."""
        rows, columns = self.kernel.shape
        full = Padding(columns - 1, columns - 1, rows - 1, rows - 1, "zero")
        if self.boundary == "valid":
            return Padding(0, 0, 0, 0, "zero"), full
        same = Padding((columns - 1) // 2, columns // 2, (rows - 1) // 2, rows // 2, self.boundary)
        mirrored = Padding(same.right, same.left, same.bottom, same.top, self.boundary)
        return same, full if self.boundary == "reflect" else mirrored

    def check_input(self, x: Tensor, may_be_small: bool = False) -> None:
        """Raise if x is not an image, or is smaller than the kernel."""
        if x.ndim < 2 or not x.is_floating_point():
            raise ValueError(
                f"Blur needs floating-point images, not {x.dtype} of shape {tuple(x.shape)}"
            )
        (rows, columns), (height, width) = self.kernel.shape, x.shape[-2:]
        if (rows > height or columns > width) and not may_be_small:
            raise ValueError(
                f"the {rows}x{columns} kernel is larger than the {height}x{width} image; "
                "crop the kernel or use a larger image"
            )

    def _any_shape_norm(self) -> float:
        # Schur's test: the geometric mean of the largest absolute row sum and column sum.
        weights = self.kernel.detach().abs()
        ones = weights.new_ones([2 * side + 1 for side in weights.shape])
        if self.boundary == "reflect":
            return math.sqrt(weights.sum() * Blur(weights, "reflect").adjoint(ones).max())
        return float(weights.sum())

    def norm_bound(self, x: Tensor) -> float:
        return self._any_shape_norm()


def _trial(x: Tensor) -> list[Tensor]:
    rough, line = x[0, 0, :4, :3], x[0, 0, 0, :6].exp()
    blurs = Blur(rough, "circular"), Blur(rough, "reflect"), Blur(line[:5, None] * line)
    return [blur.affine(x[0], 0.7, x[1, 0], -0.4) for blur in blurs]


_CORRELATE = _fast.Triton("blur.correlate", _trial)


def _fold(padded: Tensor, axis: int, before: int, after: int) -> Tensor:
    """The adjoint of reflective padding along one axis."""
    size = padded.shape[axis] - before - after
    head, body, tail = padded.split((before, size, after), axis)
    body = body.clone(memory_format=torch.contiguous_format)
    body.narrow(axis, 1, before).add_(head.flip(axis))
    body.narrow(axis, size - 1 - after, after).add_(tail.flip(axis))
    return body


def box_kernel(size: int) -> Tensor:
    """The uniform `size` by `size` kernel that sums to 1, in float64.

    Args:
        size: Its side, in pixels.

    Returns:
        A matrix.

    Example:
        >>> from torchlmc import linops
        >>> linops.box_kernel(2).tolist()
        [[0.25, 0.25], [0.25, 0.25]]
    """
    size = _checks.count("size", size)
    return torch.full((size, size), 1 / size**2, dtype=torch.float64)


def gaussian_kernel(std: float | Tensor) -> Tensor:
    """A Gaussian of `std` pixels, cut at four times that, that sums to 1, in float64.

    Args:
        std: Its standard deviation, in pixels. If it is a tensor, the kernel is differentiable with
            respect to it.

    Returns:
        A matrix.

    Example:
        >>> from torchlmc import linops
        >>> linops.gaussian_kernel(1.5).shape
        torch.Size([13, 13])
    """
    dtype = _precision.widest(std.device) if isinstance(std, Tensor) else torch.float64
    width = torch.as_tensor(_checks.positive("std", std), dtype=dtype)
    reach = math.ceil(4 * width.item())
    offsets = torch.arange(-reach, reach + 1, dtype=width.dtype, device=width.device)
    profile = (offsets / width.reshape(())).square().div(-2).exp()
    return torch.outer(profile, profile) / profile.sum() ** 2


def paper_blur(number: int) -> Blur:
    """The paper's H1, H2 or H3: a box of side 5, 6 or 7 with a zero boundary.

    Args:
        number: 1, 2 or 3.

    Returns:
        A `Blur`.

    Example:
        >>> from torchlmc import linops
        >>> linops.paper_blur(3).kernel.shape
        torch.Size([7, 7])
    """
    return Blur(box_kernel(4 + _checks.choice("number", number, (1, 2, 3))), "zero")
