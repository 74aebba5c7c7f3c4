"""Operators of a few lines: identity, inpainting, downsampling and complex scenes."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ._base import LinearOperator, kept_values


class KnownNorm(LinearOperator):
    """An operator whose norm has a bound in closed form."""

    _is_opaque = False

    def norm_bound(self, x: Tensor) -> float:
        return self._any_shape_norm()


class Identity(KnownNorm):
    """A x = x, for denoising.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Identity().adjoint(torch.ones(2))
        tensor([1., 1.])
    """

    is_orthogonal = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


class AsComplex(KnownNorm):
    """From (..., 2) real and imaginary parts to complex values, since samplers move real ones.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> (linops.Fourier() @ linops.AsComplex())(torch.ones(2, 2, 2))[0, 0]
        tensor(2.+2.j)
    """

    is_orthogonal = True

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1:] != (2,) or x.is_complex():
            raise ValueError(
                "AsComplex needs real values with a last axis of 2, as torch.view_as_real gives, "
                f"not {x.dtype} of shape {tuple(x.shape)}"
            )
        return torch.view_as_complex(x.contiguous())

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.view_as_real(y.to(y.dtype.to_complex()).resolve_conj())


class Mask(KnownNorm):
    """Multiplication by `keep`, for inpainting.

    Args:
        keep: 1 where a pixel is observed, and 0 elsewhere.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Mask(torch.tensor([[1.0, 0.0]]))(torch.tensor([[5.0, 7.0]]))
        tensor([[5., 0.]])
    """

    keep: Tensor

    def __init__(self, keep: Any) -> None:
        super().__init__()
        self.hold_constant("keep", _checks.finite("keep", _checks.real_tensor("keep", keep)))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.constant_like("keep", x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def _any_shape_norm(self) -> float:
        return float(self.keep.detach().abs().max())

    def rank(self, x: Tensor) -> int:
        return kept_values(self.keep, x)


class Downsample(KnownNorm):
    """The mean of each `factor` by `factor` block of an image, for super-resolution.

    Args:
        factor: The side of a block.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Downsample(2)(torch.arange(8.0).view(2, 4))
        tensor([[2.5000, 4.5000]])
    """

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = _checks.count("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        factor = self.factor
        if x.ndim < 2 or x.shape[-2] % factor or x.shape[-1] % factor:
            raise ValueError(f"crop x of shape {tuple(x.shape)} to multiples of factor={factor}")
        return x.unflatten(-1, (-1, factor)).mean(-1).unflatten(-2, (-1, factor)).mean(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        spread = y / self.factor**2
        return spread.repeat_interleave(self.factor, -1).repeat_interleave(self.factor, -2)

    def _any_shape_norm(self) -> float:
        return 1 / self.factor
