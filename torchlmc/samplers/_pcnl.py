"""Preconditioned Crank-Nicolson Langevin."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _checks, _precision
from ..geometry import Diagonal, Preconditioner, as_preconditioner
from ._flat import Flat
from ._metropolis import Evaluate, Metropolis
from ._multi import Setting
from ._proposals import Point


class PCNL(Metropolis):
    """Preconditioned Crank-Nicolson Langevin (Cotter, Roberts, Stuart and White, 2013).

    For U = f + x' C^-1 x / 2, which is a likelihood's f under a centred Gaussian prior,

        (2 + lr) proposal = (2 - lr) x - 2 lr C grad f(x) + sqrt(8 lr T) C^(1/2) noise

    The proposal leaves the prior invariant, so acceptance depends only on f, and lr need not shrink
    as a grid is refined. It samples exp(-U / T) exactly. It needs `step(closure)`; the closure
    returns f.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        covariance: C: a vector for a diagonal, a matrix, which may be singular, or an object whose
            `sqrt(v)` applies the symmetric root to each row of v. It acts as `PULA`'s matrix does.
        cache: As for `MALA`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.PCNL([x], lr=0.5, covariance=torch.tensor([1.0]), seed=0)
        >>> for _ in range(50):
        ...     _ = sampler.step(lambda: (x - 2).square() / 2)
        >>> print(f"{x.mean():.0f}")  # halfway from the prior to the datum
        1
    """

    can_temper = False
    takes_preconditioner = False
    largest_lr = 2.0  # at which a proposal no longer depends on x, but for the gradient

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        covariance: Any,
        cache: bool = False,
    ) -> None:
        super().__init__(params, lr, temperature, seed, cache=cache)
        self.covariance = _as_covariance(covariance)

    def _root(self, flat: Flat, v: Tensor) -> Tensor:
        if isinstance(self.covariance, Preconditioner):
            return flat.times(self.covariance, v, root=True)
        return self.covariance.sqrt(v)

    def value_of_terms(self, values: Sequence[Tensor], batch_dims: int) -> Any:
        if not isinstance(self.covariance, Preconditioner):
            raise NotImplementedError("the prior's value needs the covariance as a tensor")
        live, size = set(self.live_params()), self.covariance.size
        moving = [x for p, x in zip(self.all_params(), values, strict=True) if p in live]
        rows = torch.cat([x.reshape(x.shape[:batch_dims].numel(), -1) for x in moving], 1)
        terms = rows * self.covariance.solve(rows.view(-1, size)).view_as(rows)
        return terms.sum(1).view(moving[0].shape[:batch_dims]) / 2

    def holds_prior(self, flat: Flat, point: Point) -> bool:
        if not point.grad.any():  # it is flat, but may have walls
            return False
        misfit = (self._root(flat, self._root(flat, point.grad)) - point.x).norm(dim=0)
        if (misfit > 0.02 * point.x.norm(dim=0)).any() or not point.value.isfinite().all():
            raise ValueError(
                "PCNL's covariance is the prior, and the prior potential would be a second one; "
                "pass prior=None, and put any other term into the likelihood"
            )
        return True

    def propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        if not isinstance(self.covariance, Diagonal):
            self.shared_setting("lr")
        x, lr = current.x, flat.setting("lr")
        noise = (8 * lr * flat.setting("temperature")) ** 0.5 * self.noise.normal(x)
        force = self._root(flat, current.grad)
        new = evaluate(((2 - lr) * x + self._root(flat, noise - 2 * lr * force)) / (2 + lr))
        moved, middle = new.x - x, new.x + x
        squares = force.square() - self._root(flat, new.grad).square()
        terms = 2 * moved * (current.grad + new.grad) + lr * (
            middle * (current.grad - new.grad) + squares
        )
        return new, terms.sum(1) / 4


class _Root(Preconditioner):
    """That of a matrix which, as a smooth kernel's does, may have eigenvalues of about 0."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        values, vectors = torch.linalg.eigh(_checks.finite("covariance", matrix).cpu().double())
        if values[0] < -1e-4 * values[-1] or (matrix - matrix.T).abs().max() > 1e-4 * values[-1]:
            raise ValueError(
                "covariance must be symmetric, with no negative eigenvalue; its smallest is "
                f"{values[0]:.3g}"
            )
        self.hold_constant("root", ((vectors * values.clamp_min(0).sqrt()) @ vectors.T).to(matrix))
        self.size = len(matrix)

    def sqrt(self, v: Tensor) -> Tensor:
        return _precision.product(v, self.constant_like("root", v))

    def solve(self, v: Tensor) -> Tensor:
        """Solve within the range of the matrix, where every draw lies."""
        inverse = self._whitener.to(v)
        return _precision.product(_precision.product(v, inverse), inverse)

    @functools.cached_property
    def _whitener(self) -> Tensor:
        return torch.linalg.pinv(self.get_buffer("root"), hermitian=True)


def _as_covariance(value: Any) -> Any:
    if inspect.isroutine(getattr(value, "sqrt", None)) and not isinstance(value, Tensor):
        return value
    tensor = _checks.real_tensor("covariance", value).detach()
    is_square = tensor.ndim == 2 and len(tensor) == tensor.shape[1]
    return _Root(tensor) if is_square else as_preconditioner("covariance", tensor)
