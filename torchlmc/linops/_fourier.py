"""The Fourier transform of an image, as an MRI scanner measures it."""

import itertools
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ._base import kept_values, with_adjoint
from ._simple import KnownNorm


class Fourier(KnownNorm):
    """A x = mask * fft2(coils * x), with the unitary transform of the last two axes.

    The zero frequency is first, as in `torch.fft.fft2`; apply `torch.fft.ifftshift` to a mask and
    to data that are centred. The adjoint's result is complex. To sample a complex scene, compose
    this with `AsComplex`.

    Args:
        mask: 1 where k-space is measured and 0 elsewhere. It broadcasts against the result, so a
            shape of (rows, 1) keeps whole rows.
        coils: The sensitivity maps, as (coil, row, column). The result then has a coil axis too.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> rows, coils = torch.tensor([[1.0], [0.0]]), torch.ones(3, 2, 2)
        >>> linops.Fourier(rows, coils)(torch.ones(2, 2)).abs()[0]
        tensor([[2., 0.],
                [0., 0.]])
    """

    mask: Tensor | None
    coils: Tensor | None

    def __init__(self, mask: Any = None, coils: Any = None) -> None:
        super().__init__()
        if mask is not None:
            mask = _checks.finite("mask", _checks.real_tensor("mask", mask))
        if coils is not None:
            coils = _checks.finite("coils", _checks.real_or_complex_tensor("coils", coils))
            if coils.ndim != 3:
                raise ValueError(f"coils must be (coil, row, column), not {tuple(coils.shape)}")
        self.hold_constant("mask", mask)
        self.hold_constant("coils", coils)
        self.is_orthogonal = mask is None and coils is None

    def forward(self, x: Tensor) -> Tensor:
        coils = () if self.coils is None else (len(self.coils),)
        self._check_shape((*x.shape[:-2], *coils, *x.shape[-2:]))
        return self._differentiable(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check_shape(y.shape)
        return self._differentiable(y, True)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError(f"Fourier transforms images, not the shape {tuple(shape)}")
        if self.coils is not None and self.coils.shape != shape[-3:]:
            raise ValueError(
                f"the coils' maps have the shape {tuple(self.coils.shape)}, and the input needs "
                f"{tuple(shape[-3:])}"
            )
        sides = () if self.mask is None else self.mask.shape
        pairs = itertools.zip_longest(sides[::-1], shape[::-1], fillvalue=1)
        if any(side not in (1, n) for side, n in pairs):
            raise ValueError(f"the mask has the shape {tuple(sides)}, and k-space {tuple(shape)}")

    def _differentiable(self, x: Tensor, adjoint: bool) -> Tensor:
        if any(held is not None and held.requires_grad for held in (self.mask, self.coils)):
            return self._transform(x, adjoint)
        return with_adjoint(self._transform, x, adjoint)

    def _transform(self, x: Tensor, adjoint: bool) -> Tensor:
        mask, coils = self.constant_like("mask", x), self.constant_like("coils", x)
        if not adjoint:
            spectra = torch.fft.fft2(x if coils is None else coils * x.unsqueeze(-3), norm="ortho")
            return spectra if mask is None else _times_own(spectra, mask)
        images = torch.fft.ifft2(x if mask is None else mask * x, norm="ortho")
        if coils is None:
            return images
        conjugates = self.derived_constant(
            "coils", ("conjugate", x.device, images.dtype), lambda c: c.to(images).conj_physical()
        )
        return _times_own(images, conjugates).sum(-3)

    def rank(self, x: Tensor) -> int:
        return min(super().rank(x), kept_values(1.0 if self.mask is None else self.mask, self(x)))

    def _any_shape_norm(self) -> float:
        factors = self.mask, None if self.coils is None else self.coils.norm(dim=0)
        mask, coils = (1.0 if f is None else float(f.detach().abs().max()) for f in factors)
        return mask * coils


def _times_own(own: Tensor, factor: Tensor) -> Tensor:
    """In place where that is safe, since a new array costs as much as the product does."""
    is_free = not (torch.is_grad_enabled() and (own.requires_grad or factor.requires_grad))
    return own.mul_(factor) if is_free and factor.ndim <= own.ndim else own * factor
