"""deepinv's linear physics as an operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._base import LinearOperator, seeded_normals
from ._check import adjoint_error, nonlinearity
from ._function import Function

_TOLERANCE = 0.01  # This is far above rounding, and a larger error would bias a scene.


class Physics(LinearOperator):
    """An object with the methods `A` and `A_adjoint`, such as deepinv's, as an operator.

    Samplers and proxes take such an object as it is, so this is needed only for `@` and `+`. The
    first input must have deepinv's shape, (batch, channels, *space); later ones may have any
    leading axes. That first call tests the object. If `A_adjoint` is only approximate, the adjoint
    is taken from autograd.

    Args:
        physics: The object. `A` must be linear.

    Attributes:
        adjoint_error: The relative error of `A_adjoint` if it has been replaced, and else 0.

    Example:
        >>> import torch, types
        >>> from torchlmc import linops
        >>> physics = types.SimpleNamespace(A=lambda x: 2 * x, A_adjoint=lambda y: y / 2)
        >>> linops.Physics(physics).adjoint(torch.ones(1, 1, 1, 2))  # the inverse is not taken
        tensor([[[[2., 2.]]]])
    """

    def __init__(self, physics: Any) -> None:
        super().__init__()
        if not is_physics(physics):
            raise TypeError(f"physics must have the methods A and A_adjoint, not {physics!r:.80}")
        self.physics, self._dims, self._error = physics, (0, 0), 0.0
        self._takes_batches = True

    @property
    def adjoint_error(self) -> float:
        return self._error

    def forward(self, x: Tensor) -> Tensor:
        if not any(self._dims):
            self._probe(x)
        return self._batched(self.physics.A, x, self._dims[0])

    def adjoint(self, y: Tensor) -> Tensor:
        if not any(self._dims):
            self._probe(self.physics.A_adjoint(y))
        if not self._error:
            return self._batched(self.physics.A_adjoint, y, self._dims[1])
        exact = Function(lambda x: self.physics.A(x[None])[0], *self._scene)
        return exact.adjoint(y)

    def _batched(self, function: Callable[[Tensor], Tensor], x: Tensor, dims: int) -> Tensor:
        batch = x.reshape(-1, *x.shape[-dims:])
        parts = [batch] if self._takes_batches else batch.split(1)
        result = torch.cat([function(part) for part in parts])
        return result.reshape(x.shape[:-dims] + result.shape[1:])

    @torch.no_grad()
    def _probe(self, x: Tensor) -> None:
        forward, one = self.physics.A, x[:1]
        if (error := nonlinearity(forward, one)) > _TOLERANCE:
            raise ValueError(
                f"the operator is not linear: it is {error:.0%} off on a sum of two scenes. Take "
                "any offset, clipping, magnitude or noise out of it"
            )
        error = adjoint_error(forward, self.physics.A_adjoint, one)
        self._error = error if error > _TOLERANCE else 0.0
        pair = torch.cat(seeded_normals(one, 2))
        apart = torch.cat([forward(scene) for scene in pair.split(1)])
        try:
            gap = (forward(pair) - apart).norm() / apart.norm()
            self._takes_batches = bool(gap < _TOLERANCE)
        except (RuntimeError, ValueError, AssertionError):  # It was built for a batch of one.
            self._takes_batches = False
        self._dims, self._scene = (one.ndim - 1, apart.ndim - 1), (one.shape[1:], one.dtype)


def is_physics(value: Any) -> bool:
    """Whether it has the methods of deepinv's linear physics."""
    return hasattr(value, "A") and hasattr(value, "A_adjoint")


def as_operator(name: str, value: Any) -> LinearOperator:
    """The argument `name`, which may also be deepinv's physics."""
    if isinstance(value, LinearOperator):
        return value
    if not is_physics(value):
        raise TypeError(
            f"{name} must be a torchlmc.linops.LinearOperator or deepinv's physics, "
            f"not {value!r:.80}"
        )
    return Physics(value)
