"""Norms that promote sparsity."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _complex, _fast, _precision
from ._base import Prox, Step, checked, total


def clip_moduli(x: Tensor, limit: Step) -> Tensor:
    """Shorten each real or complex value to at most `limit`."""
    if not x.is_complex():
        return x.clamp(-limit, limit)  # type: ignore[arg-type]  # both of one kind
    if isinstance(limit, float) and limit > _fast.SMALLEST_RADIUS and _fast.usable(x.real):
        parts, out = torch.view_as_real(x.resolve_conj()).contiguous(), x.new_empty(x.shape)
        arrays = parts.view(-1), torch.view_as_real(out).view(-1), parts.new_tensor([limit])
        _fast.run("differences.clip_moduli", x.numel(), *arrays)
        return out
    limit = limit.unsqueeze(-1) if isinstance(limit, Tensor) else limit
    return project_lengths(x.unsqueeze(-1), limit, -1).squeeze(-1)


def _soft_threshold(x: Tensor, threshold: Step) -> Tensor:
    return x - clip_moduli(x, threshold)


def lengths(x: Tensor, dim: int) -> Tensor:
    """Euclidean lengths along `dim`, kept as an axis, with a derivative of 0 at 0."""
    squares = _complex.squared_moduli(x)
    squares = squares if x.shape[dim] == 1 else squares.sum(dim, keepdim=True)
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
        _checks.real_tensor("weight", weight)
        self.hold_constant("weight", _checks.positive("weight", weight, or_zero=True))

    def _threshold(self, x: Tensor, step: Step) -> Step:
        return checked(step) * self.constant_like("weight", x)


class Norm(Weighted):
    """A weight times a function that is homogeneous of degree 1."""

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        weight = self.constant_like("weight", x)
        if not isinstance(weight, Tensor):
            return x.real.new_zeros(())
        # The density has a factor of the weight for each real direction in which g grows.
        return -(1 + x.is_complex()) * self._growing_share(x) * weight.log().expand(x.shape).sum()

    def _growing_share(self, x: Tensor) -> float:
        return 1.0

    def _require_one_weight(self, *axes: int) -> None:
        """Entries that g couples along these axes must share a weight."""
        shape = getattr(self.weight, "shape", ())
        if any(-len(shape) <= axis < 0 and shape[axis] != 1 for axis in axes):
            raise ValueError(
                f"weight must be one number along the axes {list(axes)}, but has shape "
                f"{tuple(shape)}; a weight for each chain needs as many axes as x"
            )


class L1(Norm):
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
        _checks.finite("center", _checks.real_or_complex_tensor("center", center))
        self.hold_constant("center", center)

    def forward(self, x: Tensor, step: Step) -> Tensor:
        center = self.constant_like("center", x)
        if not isinstance(center, Tensor) and center == 0:
            return _soft_threshold(x, self._threshold(x, step))
        return center + _soft_threshold(x - center, self._threshold(x, step))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return total(
            self.constant_like("weight", x) * (x - self.constant_like("center", x)).abs(),
            batch_dims,
        )

    def conjugate(self, u: Tensor, step: Step) -> Tensor:
        weight = self.constant_like("weight", u)
        return clip_moduli(u - checked(step) * self.constant_like("center", u), weight)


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
            + self.constant_like("ridge", x) * _complex.squared_moduli(x) / 2
        )
        return total(terms, batch_dims)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        weight, ridge = (
            torch.as_tensor(self.constant_like(name, x), device=x.device)
            for name in ("weight", "ridge")
        )
        if not weight.requires_grad and not weight.any():
            return -(1 + x.is_complex()) / 2 * ridge.log().expand(x.shape).sum()
        if x.is_complex():
            return None
        if not ridge.requires_grad and not ridge.any():
            return -weight.log().expand(x.shape).sum()
        logs = torch.special.erfcx(weight / (2 * ridge).sqrt()).log() - ridge.log() / 2
        return logs.expand(x.shape).sum()


class L21(Norm):
    """g(x) = weight times the sum of the Euclidean lengths along `dim`: the group lasso.

    The default axis is the one that `linops.Gradient` adds to an image, which makes g(Dx) the
    isotropic total variation.

    Args:
        weight: A number, or a tensor that broadcasts against x and is 1 long along `dim`.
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
        self._require_one_weight(dim)

    def forward(self, x: Tensor, step: Step) -> Tensor:
        return x - project_lengths(x, self._threshold(x, step), self._axis(x))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        terms = self.constant_like("weight", x) * lengths(x, self._axis(x))
        return total(terms.squeeze(self.dim), batch_dims)

    def conjugate(self, u: Tensor, step: Step) -> Tensor:
        return project_lengths(u, self.constant_like("weight", u), self._axis(u))

    def _axis(self, x: Tensor) -> int:
        if not -x.ndim <= self.dim < x.ndim:
            raise ValueError(
                f"L21 groups along dim={self.dim}, but x has shape {tuple(x.shape)}; "
                "pass the axis of the groups, such as dim=-1"
            )
        if self.dim >= 0:
            self._require_one_weight(self.dim - x.ndim)
        return self.dim


class Nuclear(Norm):
    """g(x) = weight times the sum of the singular values of the last two axes.

    Args:
        weight: The weight of the term.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Nuclear(1.0)(torch.tensor([[3.0, 0], [0, 0.5]]), 1.0).diagonal().abs()
        tensor([2., 0.])
    """

    def __init__(self, weight: float | Tensor = 1.0) -> None:
        super().__init__(weight)
        self._require_one_weight(-2, -1)

    def forward(self, x: Tensor, step: Step) -> Tensor:
        # The SVD raises on NaN; passing it on lets a driver name the step that diverged.
        finite = x.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        left, singular, right = torch.linalg.svd(x.where(finite, 0), full_matrices=False)
        shrunk = (singular.unsqueeze(-2) - self._threshold(x, step)).clamp_min(0)
        return _precision.product(left * shrunk, right).where(finite, torch.nan)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        finite = x.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        singular = torch.linalg.svdvals(x.where(finite, 0)).unsqueeze(-2).where(finite, torch.nan)
        terms = self.constant_like("weight", x) * singular
        return total(terms.sum((-2, -1)), batch_dims)
