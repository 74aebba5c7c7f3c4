"""Forward differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks, _fast
from ._base import LinearOperator


class Gradient(LinearOperator):
    """Forward differences along the last `dims` axes, zero at the far end of each.

    An image (..., H, W) becomes (..., 2, H, W): differences down the rows, then across the
    columns. With `dims=1`, a signal (..., N) becomes (..., 1, N).

    Args:
        dims: 1 for signals, 2 for images, 3 for stacks.

    Example:
        >>> import torch
        >>> from torchlmc import linops
        >>> linops.Gradient(dims=1)(torch.tensor([1.0, 4, 9]))
        tensor([[3., 5., 0.]])
    """

    _is_opaque = False

    def __init__(self, dims: int = 2) -> None:
        super().__init__()
        self.dims = _checks.count("dims", dims)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < self.dims:
            raise ValueError(f"Gradient needs {self.dims} axes, but x has shape {tuple(x.shape)}")
        axes = range(-self.dims, 0)
        differences = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in axes]
        return torch.stack(differences, -self.dims - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim <= self.dims or y.shape[-self.dims - 1] != self.dims:
            raise ValueError(
                f"axis {-self.dims - 1} must hold the {self.dims} differences, "
                f"but y has shape {tuple(y.shape)}"
            )
        components = y.unbind(-self.dims - 1)
        x = torch.zeros_like(components[0], memory_format=torch.contiguous_format)
        for axis, component in enumerate(components, -self.dims):
            inner = x.shape[axis] - 1
            x.narrow(axis, 1, inner).add_(component.narrow(axis, 0, inner))
            x.narrow(axis, 0, inner).sub_(component.narrow(axis, 0, inner))
        return x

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
        fits = self.dims == 2 and (x.shape[-3:-2] == (2,) if adjoint else x.ndim >= 2)
        if not (fits and _fast.usable(x, offset)):
            return super().affine(x, scale, offset, offset_scale, adjoint=adjoint)
        batch = x.shape[:-3] if adjoint else (*x.shape[:-2], 2)
        out = x.new_empty(*batch, *x.shape[-2:]) if out is None else out
        target = _fast.affine(out, scale, offset, offset_scale, 2 if adjoint else 3)
        name = "differences.adjoint" if adjoint else "differences.forward"
        _fast.run(name, out.numel(), _fast.images(x, 3 if adjoint else 2), *target)
        return out

    def norm(self, shape: Sequence[int] | None = None) -> float:
        """The exact norm on inputs of `shape`, or its limit, 2 sqrt(dims)."""
        sizes = [math.inf] * self.dims if shape is None else shape[-self.dims :]
        return 2 * math.sqrt(sum(math.cos(math.pi / (2 * size)) ** 2 for size in sizes))

    def norm_bound(self, x: Tensor) -> float:
        return self.norm()

    def rank(self, x: Tensor) -> int:
        return (x.numel() - x.shape[: -self.dims].numel()) * (1 + x.is_complex())
