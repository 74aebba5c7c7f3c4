"""Norms that promote sparsity."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _fast, _precision
from ._base import Prox, Step, checked, total


def _soft_threshold(x: Tensor, threshold: Step) -> Tensor:
    return x - x.clamp(-threshold, threshold)  # type: ignore[arg-type]  # both of one kind


def lengths(x: Tensor, dim: int) -> Tensor:
    """Euclidean lengths along `dim`, kept as an axis, with a derivative of 0 at 0."""
    squares = x.square().sum(dim, keepdim=True)
    if not squares.requires_grad:
        return squares.sqrt_()
    zero = squares == 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def project_lengths(x: Tensor, radius: Step, dim: int) -> Tensor:
    """Shorten each vector along `dim` to at most `radius`."""
    floor = torch.finfo(x.dtype).tiny
    pairs = dim == -3 and x.shape[dim] == 2
    if pairs and isinstance(radius, float) and radius > _fast.SMALLEST_RADIUS and _fast.usable(x):
        out, field = x.new_empty(x.shape), _fast.images(x, 3)
        settings = np.array([radius], field.dtype)
        _fast.run("differences.project", x.numel(), field, _fast.images(out, 3), settings)
        return out
    floor_or_radius = radius.clamp_min(floor) if isinstance(radius, Tensor) else max(radius, floor)
    return x * (radius / lengths(x, dim).clamp_min(floor_or_radius))


class Weighted(Prox):
    """A term whose first argument is its weight."""

    weight: Any

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        super().__init__()
        self.hold_constant("weight", _checks.positive("weight", weight, or_zero=True))

    def _threshold(self, x: Tensor, step: Step) -> Step:
        return checked(step) * self.constant_like("weight", x)


class OneWeight(Weighted):
    """A term that couples entries, so that its weight cannot vary between them."""

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        if isinstance(weight, Tensor) and weight.ndim:
            raise ValueError(f"weight must be one number, but has shape {tuple(weight.shape)}")
        super().__init__(weight)


class L1(Weighted):
    """g(x) = sum of weight |x - center|: a Laplace prior.

    Args:
        weight, center: Numbers, or tensors that broadcast against x.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.L1(1.0)(torch.tensor([-3.0, 0.5, 2.0]), 1.0)  # soft thresholding
        tensor([-2.,  0.,  1.])
    """

    elementwise = True

    def __init__(self, weight: float | Tensor = 1.0, center: Any = 0.0) -> None:
        super().__init__(weight)
        _checks.finite("center", _checks.real_tensor("center", center))
        self.hold_constant("center", center)

    def forward(self, x: Tensor, step: Step) -> Tensor:
        center = self.constant_like("center", x)
        return center + _soft_threshold(x - center, self._threshold(x, step))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return total(
            self.constant_like("weight", x) * (x - self.constant_like("center", x)).abs(),
            batch_dims,
        )

    def conjugate(self, u: Tensor, step: Step) -> Tensor:
        weight = self.constant_like("weight", u)
        return (u - checked(step) * self.constant_like("center", u)).clamp(-weight, weight)


class ElasticNet(Weighted):
    """g(x) = sum of weight |x| + ridge x^2 / 2.

    Args:
        weight, ridge: The weights of the two terms.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.ElasticNet(1.0, ridge=1.0)(torch.tensor([-3.0, 0.5, 2.0]), 1.0).abs()
        tensor([1.0000, 0.0000, 0.5000])
    """

    elementwise = True

    def __init__(self, weight: float | Tensor = 1.0, ridge: float | Tensor = 1.0) -> None:
        super().__init__(weight)
        self.hold_constant("ridge", _checks.positive("ridge", ridge, or_zero=True))

    def forward(self, x: Tensor, step: Step) -> Tensor:
        return _soft_threshold(x, self._threshold(x, step)) / (
            1 + step * self.constant_like("ridge", x)
        )

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        terms = (
            self.constant_like("weight", x) * x.abs()
            + self.constant_like("ridge", x) * x.square() / 2
        )
        return total(terms, batch_dims)


class L21(OneWeight):
    """g(x) = weight times the sum of the Euclidean lengths along `dim`: the group lasso.

    The default axis is the one that `linops.Gradient` adds to an image, which makes g(Dx) the
    isotropic total variation.

    Args:
        weight: The weight of the term.
        dim: The axis of a group.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.L21(1.0, dim=-1)(torch.tensor([3.0, 4.0]), 1.0)
        tensor([2.4000, 3.2000])
    """

    def __init__(self, weight: float | Tensor = 1.0, dim: int = -3) -> None:
        super().__init__(weight)
        self.dim = dim

    def forward(self, x: Tensor, step: Step) -> Tensor:
        return x - project_lengths(x, self._threshold(x, step), self._axis(x))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        norms = lengths(x, self._axis(x)).squeeze(self.dim)
        return self.constant_like("weight", x) * total(norms, batch_dims)

    def conjugate(self, u: Tensor, step: Step) -> Tensor:
        return project_lengths(u, self.constant_like("weight", u), self._axis(u))

    def _axis(self, x: Tensor) -> int:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(
                f"L21 groups along dim={self.dim}, but x has shape {tuple(x.shape)}; "
                "pass the axis of the groups, such as dim=-1"
            )
        return self.dim


class Nuclear(OneWeight):
    """g(x) = weight times the sum of the singular values of the last two axes.

    Args:
        weight: The weight of the term.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Nuclear(1.0)(torch.tensor([[3.0, 0], [0, 0.5]]), 1.0).diagonal().abs()
        tensor([2., 0.])
    """

    def forward(self, x: Tensor, step: Step) -> Tensor:
        # The SVD raises on NaN; passing it on lets a driver name the step that diverged.
        finite = x.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        left, singular, right = torch.linalg.svd(x.where(finite, 0), full_matrices=False)
        shrunk = (singular.unsqueeze(-2) - self._threshold(x, step)).clamp_min(0)
        return _precision.product(left * shrunk, right).where(finite, torch.nan)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return self.constant_like("weight", x) * total(torch.linalg.svdvals(x).sum(-1), batch_dims)
