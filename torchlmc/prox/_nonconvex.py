"""Penalties that level off, so that they leave large values unbiased."""

from typing import Any

import torch
from torch import Tensor

from .. import _fast
from ._base import Step, one_number, total
from ._norms import Weighted


class _Folded(Weighted):
    """A function of each modulus, whose curvature is at least -1 over its `_longest_step`."""

    elementwise = True
    is_convex = False

    def _longest_step(self, x: Tensor) -> Any:
        raise NotImplementedError

    def _shrunk(self, size: Tensor, step: Step) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, step: Step) -> Tensor:
        limit = self._longest_step(x)
        # A trace cannot branch on a tensor, and a compiled run takes an eager step first.
        if not _fast.tracing() and torch.as_tensor(step >= limit).any():
            longest, most = (torch.as_tensor(v).max().item() for v in (step, limit))
            raise ValueError(
                f"the prox of {type(self).__name__} is not unique at a step of {longest:g}; keep "
                f"the step, which is MYULA's smoothing, below {most:g}"
            )
        return x.sgn() * self._shrunk(x.abs(), step)


class MCP(_Folded):
    """The minimax concave penalty (Zhang, 2010).

    Each entry counts weight |x| - x^2 / (2 gamma) up to |x| = gamma weight, and no more beyond. The
    prox is firm thresholding, and needs a step below gamma.

    Args:
        weight: The slope at 0.
        gamma: Larger is closer to `L1`.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.MCP(1.0, gamma=3.0)(torch.tensor([0.5, 2.0, -5.0]), 1.0)
        tensor([ 0.0000,  1.5000, -5.0000])
    """

    def __init__(self, weight: float | Tensor, gamma: float | Tensor) -> None:
        super().__init__(weight)
        self.hold_constant("gamma", one_number("gamma", gamma))

    def _longest_step(self, x: Tensor) -> Any:
        return self.constant_like("gamma", x)

    def _shrunk(self, size: Tensor, step: Step) -> Tensor:
        soft = (size - self._threshold(size, step)).relu()
        return torch.minimum(soft / (1 - step / self._longest_step(size)), size)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        weight, gamma = (self.constant_like(name, x) for name in ("weight", "gamma"))
        size = x.abs().clamp_max(gamma * weight)
        return total(size * (weight - size / (2 * gamma)), batch_dims)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation (Fan and Li, 2001).

    Its slope in |x| is `weight` up to |x| = weight, and falls linearly to 0 at a times that. The
    prox needs a step below a - 1.

    Args:
        weight: The slope at 0.
        a: Above 1. Larger is closer to `L1`.

    Example:
        >>> import torch
        >>> from torchlmc import prox
        >>> prox.SCAD(1.0, a=3.0)(torch.tensor([0.5, 2.5, -5.0]), 1.0)
        tensor([ 0.,  2., -5.])
    """

    def __init__(self, weight: float | Tensor, a: float | Tensor = 3.7) -> None:
        super().__init__(weight)
        if (a := one_number("a", a)) <= 1:
            raise ValueError(f"a must be above 1, not {a}")
        self.hold_constant("a", a)

    def _longest_step(self, x: Tensor) -> Any:
        return self.constant_like("a", x) - 1

    def _shrunk(self, size: Tensor, step: Step) -> Tensor:
        threshold, span = self._threshold(size, step), self._longest_step(size)
        firm = (span * size - (span + 1) * threshold) / (span - step)
        return torch.minimum(torch.maximum((size - threshold).relu(), firm), size)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        weight, a = (self.constant_like(name, x) for name in ("weight", "a"))
        size = x.abs().clamp_max(a * weight)
        return total(weight * size - (size - weight).relu().square() / (2 * (a - 1)), batch_dims)
