"""Constraints: g is 0 inside a convex set and infinite outside, and its prox projects."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks, _deterministic
from ._base import Prox, Step, one_number, total
from ._norms import lengths, project_lengths


def _indicator(inside: Tensor, x: Tensor, batch_dims: int) -> Tensor:
    zeros = torch.zeros_like(inside, dtype=x.dtype.to_real())
    return total(zeros.masked_fill(~inside, math.inf), batch_dims)


def _rounding(x: Tensor) -> float:
    """The relative error of a sum along the last axis, which a projected point may keep."""
    return 8 * math.sqrt(x.shape[-1]) * torch.finfo(x.dtype).eps


class Box(Prox):
    """The constraint lower <= x <= upper.

    Args:
        lower, upper: Numbers or tensors, which may be infinite.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Box(0.0, 1.0)(torch.tensor([-3.0, 0.5, 2.0]))
        tensor([0.0000, 0.5000, 1.0000])
    """

    elementwise = True
    is_finite = False

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        super().__init__()
        if not (_checks.real_tensor("lower", lower) <= _checks.real_tensor("upper", upper)).all():
            raise ValueError(f"lower must not exceed upper, but they are {lower} and {upper}")
        self.hold_constant("lower", lower)
        self.hold_constant("upper", upper)

    def forward(self, x: Tensor, step: Step = 1.0) -> Tensor:
        return x.clamp_min(self.constant_like("lower", x)).clamp_max(self.constant_like("upper", x))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        inside = (x >= self.constant_like("lower", x)) & (x <= self.constant_like("upper", x))
        return _indicator(inside, x, batch_dims)

    def reflect(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Reflect x at the bounds until it lies inside, and report which entries were reversed."""
        lower, upper = (self.constant_like(name, x) for name in ("lower", "upper"))
        # Between two walls, reflections repeat with a period of twice the width.
        period = 2 * (upper - lower)
        is_far = (x < lower - period / 2) | (x > upper + period / 2)
        x = (lower + (x - lower).remainder(period)).where(is_far & (period > 0), x)
        nearest = self(x)
        return self(2 * nearest - x), nearest != x


class NonNegative(Box):
    """The constraint x >= 0.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.NonNegative()(torch.tensor([-3.0, 0.5, 2.0]))
        tensor([0.0000, 0.5000, 2.0000])
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Ball(Prox):
    """The constraint that the Euclidean length of the last `dims` axes is at most `radius`.

    Args:
        radius: A positive number.
        dims: How many of the last axes make one vector.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Ball(1.0)(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    is_finite = False

    def __init__(self, radius: float | Tensor = 1.0, dims: int = 1) -> None:
        super().__init__()
        self.hold_constant("radius", one_number("radius", radius))
        self.dims = _checks.count("dims", dims)

    def forward(self, x: Tensor, step: Step = 1.0) -> Tensor:
        radius = self.constant_like("radius", x)
        return project_lengths(x.flatten(-self.dims), radius, -1).reshape(x.shape)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        x = x.flatten(-self.dims)
        inside = lengths(x, -1).squeeze(-1) <= self.constant_like("radius", x) * (1 + _rounding(x))
        return _indicator(inside, x, batch_dims)


class Simplex(Prox):
    """The constraint that the last axis is non-negative and sums to `total`.

    The set has no volume, so a Metropolis sampler would reject every proposal: use `PGLD`.

    Args:
        total: The positive sum.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    is_finite = False

    def __init__(self, total: float | Tensor = 1.0) -> None:
        super().__init__()
        self.hold_constant("total", one_number("total", total))

    def forward(self, x: Tensor, step: Step = 1.0) -> Tensor:
        wanted = self.constant_like("total", x)
        x = x - x.amax(-1, keepdim=True)  # the same projection, without cancellation
        sums = _deterministic.cumsum(x.sort(-1, descending=True).values, -1) - wanted
        kept = torch.arange(1, x.shape[-1] + 1, device=x.device)
        projected = (x - (sums / kept).amax(-1, keepdim=True)).clamp_min(0)
        return projected * (wanted / projected.sum(-1, keepdim=True))

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        wanted = self.constant_like("total", x)
        sums_up = (x.sum(-1) - wanted).abs() <= wanted * _rounding(x)
        return _indicator((x >= 0).all(-1) & sums_up, x, batch_dims)
