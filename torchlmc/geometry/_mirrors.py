"""Mirror maps: Legendre functions whose gradient carries a domain onto the whole space."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._constants import ConstantsModule
from ._preconditioners import as_preconditioner, on_last_axes


class MirrorMap(ConstantsModule):
    """A Legendre function phi.

    A subclass that is a sum over entries writes `value`, `forward`, `inverse` and `curvature`.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> class Exponential(geometry.MirrorMap):
        ...     value = forward = curvature = staticmethod(torch.exp)
        ...     inverse = staticmethod(torch.log)
        >>> Exponential().hessian_sqrt(torch.zeros(2), torch.tensor([1.0, 2.0]))
        tensor([1., 2.])
    """

    def value(self, x: Tensor) -> Tensor:
        """The terms of phi(x), one per entry."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x)")

    def forward(self, x: Tensor) -> Tensor:
        """The gradient of phi."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def inverse(self, y: Tensor) -> Tensor:
        """The gradient of the conjugate of phi, which undoes `forward`."""
        raise NotImplementedError(f"{type(self).__name__} must define inverse(y)")

    def curvature(self, x: Tensor) -> Tensor:
        """The diagonal of the Hessian of phi."""
        raise NotImplementedError(f"{type(self).__name__} must define curvature(x)")

    def hessian(self, x: Tensor, v: Tensor) -> Tensor:
        """The Hessian of phi at x, times v."""
        return self.curvature(x) * v

    def hessian_sqrt(self, x: Tensor, v: Tensor) -> Tensor:
        """The symmetric square root of the Hessian of phi at x, times v."""
        return self.curvature(x).sqrt() * v

    def divergence(self, x: Tensor, y: Tensor) -> Tensor:
        """The terms of the Bregman divergence phi(x) - phi(y) - <grad phi(y), x - y>."""
        return self.value(x) - self.value(y) - self(y) * (x - y)

    def balance_points(self, x: Tensor, force: Tensor) -> tuple[Tensor, ...]:
        """Candidate solutions y of curvature(y) (x - y) = force. Some may be spurious or NaN."""
        raise NotImplementedError


class HyperbolicEntropy(MirrorMap):
    """phi(x) = sum of x arsinh(x / beta) - sqrt(x^2 + beta^2), on the whole space.

    Args:
        beta: A positive number, or a tensor that broadcasts against the last axes.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> mirror = geometry.HyperbolicEntropy()
        >>> y = mirror(torch.tensor([0.0, 1.0]))
        >>> y, mirror.inverse(y)
        (tensor([0.0000, 0.8814]), tensor([0., 1.]))
    """

    def __init__(self, beta: Any = 1.0) -> None:
        super().__init__()
        _checks.positive("beta", _checks.real_tensor("beta", beta))
        self.hold_constant("beta", beta)

    def value(self, x: Tensor) -> Tensor:
        return x * self(x) - 1 / self.curvature(x)

    def forward(self, x: Tensor) -> Tensor:
        return torch.asinh(x / self.constant_like("beta", x))

    def inverse(self, y: Tensor) -> Tensor:
        return self.constant_like("beta", y) * torch.sinh(y)

    def curvature(self, x: Tensor) -> Tensor:
        return (x.square() + self.constant_like("beta", x) ** 2).rsqrt()

    def balance_points(self, x: Tensor, force: Tensor) -> tuple[Tensor, ...]:
        beta, rest = self.constant_like("beta", x), 1 - force.square()
        root = force * (x.square() + rest * beta**2).sqrt()
        # The second form is the same root as the first, and stays finite at |force| = 1.
        return (x - root) / rest, (x.square() - (force * beta) ** 2) / (x + root), (x + root) / rest


class NegativeEntropy(MirrorMap):
    """phi(x) = sum of x log x - x, for x > 0. Start the chain inside that domain.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> mirror = geometry.NegativeEntropy()
        >>> y = mirror(torch.tensor([1.0, 2.0]))
        >>> y, mirror.inverse(y)
        (tensor([0.0000, 0.6931]), tensor([1., 2.]))
    """

    def value(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x) - x

    def forward(self, x: Tensor) -> Tensor:
        return x.log()

    def inverse(self, y: Tensor) -> Tensor:
        return y.exp().clamp_min(torch.finfo(y.dtype).tiny)  # rounding must not reach the edge

    def curvature(self, x: Tensor) -> Tensor:
        return 1 / x

    def balance_points(self, x: Tensor, force: Tensor) -> tuple[Tensor, ...]:
        return (x / (1 + force),)


class BoxEntropy(MirrorMap):
    """phi(x) = sum of (x - lower) log(x - lower) + (upper - x) log(upper - x), inside a box.

    Start the chain strictly inside.

    Args:
        lower, upper: Finite bounds, which may be tensors.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> mirror = geometry.BoxEntropy()
        >>> y = mirror(torch.tensor([0.25, 0.5]))
        >>> y, mirror.inverse(y)
        (tensor([-1.0986,  0.0000]), tensor([0.2500, 0.5000]))
    """

    def __init__(self, lower: Any = 0.0, upper: Any = 1.0) -> None:
        super().__init__()
        width = _checks.real_tensor("upper", upper) - _checks.real_tensor("lower", lower)
        _checks.positive("upper - lower", width)
        self.hold_constant("lower", lower)
        self.hold_constant("upper", upper)

    def _gaps(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x - self.constant_like("lower", x), self.constant_like("upper", x) - x

    def value(self, x: Tensor) -> Tensor:
        below, above = self._gaps(x)
        return torch.xlogy(below, below) + torch.xlogy(above, above)

    def forward(self, x: Tensor) -> Tensor:
        below, above = self._gaps(x)
        return below.log() - above.log()

    def inverse(self, y: Tensor) -> Tensor:
        lower, upper = self.constant_like("lower", y), self.constant_like("upper", y)
        margin = torch.finfo(y.dtype).eps * (abs(lower) + abs(upper))  # as for NegativeEntropy
        return (lower + (upper - lower) * y.sigmoid()).clamp(lower + margin, upper - margin)

    def curvature(self, x: Tensor) -> Tensor:
        below, above = self._gaps(x)
        return 1 / below + 1 / above

    def balance_points(self, x: Tensor, force: Tensor) -> tuple[Tensor, ...]:
        below, above = self._gaps(x)
        root = ((1 + force).square() - 4 * force * below / (below + above)).sqrt()
        return (x - below + 2 * below / (1 + force + root),)


class Quadratic(MirrorMap):
    """phi(x) = x'Ax / 2. With A the inverse of M, `MLA` is `PULA` with the preconditioner M.

    Args:
        matrix: A, as a vector, a matrix or a `Preconditioner`. `None` is the identity.

    Example:
        >>> import torch
        >>> from torchlmc import geometry
        >>> mirror = geometry.Quadratic(torch.tensor([2.0, 4.0]))
        >>> y = mirror(torch.tensor([1.0, 1.0]))
        >>> y, mirror.inverse(y)
        (tensor([2., 4.]), tensor([1., 1.]))
    """

    def __init__(self, matrix: Any = None) -> None:
        super().__init__()
        self.matrix = as_preconditioner("matrix", [1.0] if matrix is None else matrix)

    def _times(self, action: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        return action(on_last_axes(v, self.matrix.size)).reshape(v.shape)

    def value(self, x: Tensor) -> Tensor:
        return x * self(x) / 2

    def forward(self, x: Tensor) -> Tensor:
        return self._times(self.matrix, x)

    def inverse(self, y: Tensor) -> Tensor:
        return self._times(self.matrix.solve, y)

    def hessian(self, x: Tensor, v: Tensor) -> Tensor:
        return self(v)

    def hessian_sqrt(self, x: Tensor, v: Tensor) -> Tensor:
        return self._times(self.matrix.sqrt, v)
