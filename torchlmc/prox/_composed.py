"""A term of a linear function of x."""

from typing import Any

import torch
from torch import Tensor

from .. import _complex
from ..linops import as_operator
from ._base import Prox, Step, aligned, checked
from ._iterative import Iterative, momenta
from ._norms import Norm


class Composed(Iterative):
    """g(A x).

    If A is orthogonal, as a `Wavelet` is, the prox is A' prox_g(A x). Otherwise it is found by
    accelerated proximal gradient steps on the dual, and a constraint is then met only
    approximately.

    Args:
        g: A `Prox`, which must be convex unless A is orthogonal.
        operator: A, as a `linops.LinearOperator` or deepinv's physics.
        iterations: How many dual steps to take; by default 30, with a warning if that is too few.

    Example:
        >>> import torch
        >>> from torchlmc import linops, prox
        >>> prior = prox.Composed(prox.L1(0.5**0.5), linops.Wavelet("haar", 1, dims=1))
        >>> prior(torch.tensor([4.0, 3.5]), 1.0)
        tensor([3.2500, 3.2500])
    """

    def __init__(self, g: Prox, operator: Any, *, iterations: int | None = None) -> None:
        super().__init__()
        if not isinstance(g, Prox):
            raise TypeError(f"g must be a torchlmc.prox.Prox, not {g!r:.80}")
        self.g, self.operator = g, as_operator("operator", operator)
        self.is_convex, self.is_finite = g.is_convex, g.is_finite
        self._set_iterations(iterations, default=30)
        self._is_square: dict[Any, bool] = {}

    def _is_closed_form(self, x: Tensor) -> bool:
        """Whether A is orthogonal and square. A unitary map from real to complex is not square."""
        if not self.operator.is_orthogonal:
            return False
        if (key := (x.shape, x.dtype)) not in self._is_square:
            with torch.no_grad():
                image = self.operator(x)
            self._is_square[key] = image.numel() * image.itemsize == x.numel() * x.itemsize
        return self._is_square[key]

    def forward(self, x: Tensor, step: Step) -> Tensor:
        if not self._is_closed_form(x):
            return super().forward(x, step)
        image = self.operator(x)
        return self.operator.adjoint(self.g(image, aligned(step, x, image)))

    def _approximate(self, x: Tensor, step: Step, iterations: int) -> Tensor:
        operator, tiny = self.operator, torch.finfo(x.dtype).tiny ** 0.5
        dual = ahead = torch.zeros_like(operator(x))
        product = checked(step) * operator.current_norm_bound(x) ** 2
        rate = aligned(1 / (product + tiny), x, dual)

        def primal(dual: Tensor) -> Tensor:
            return x - step * _complex.restricted(operator.adjoint(dual), x)

        for momentum in momenta(iterations):
            moved = self.g.conjugate(ahead + rate * operator(primal(ahead)), rate)
            ahead, dual = moved + momentum * (moved - dual), moved
        return primal(dual)

    def value(self, x: Tensor, batch_dims: int = 0) -> Tensor:
        return self.g.value(self.operator(x), batch_dims)

    def envelope(self, x: Tensor, step: Step, batch_dims: int = 0) -> Tensor:
        if not self._is_closed_form(x):
            return super().envelope(x, step, batch_dims)
        # Applying A' and then A would round a point on a constraint's boundary to outside it.
        image = self.operator(x)
        return self.g.envelope(image, aligned(step, x, image), batch_dims)

    def log_normaliser(self, x: Tensor) -> Tensor | None:
        if (image := self.operator(x.detach())).requires_grad:
            return None
        share = self.operator.rank(x) / (image.numel() * (1 + image.is_complex()))
        # A norm has one factor of its weight for each direction of x that A does not lose.
        is_scalable = isinstance(self.g, Norm) and torch.as_tensor(self.g.weight).numel() == 1
        whole = self.g.log_normaliser(image) if share == 1 or is_scalable else None
        return None if whole is None else share * whole
