"""Hamiltonian Monte Carlo."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._block import Setting
from ._flat import Flat
from ._metropolis import Evaluate, Metropolis, Point


class HMC(Metropolis):
    """Hamiltonian Monte Carlo (Neal, 2011).

    It draws a momentum p of variance T and proposes the end of `steps` leapfrog steps, each

        p = p - lr M^(1/2) grad U(x) / 2;  x = x + lr M^(1/2) p;  p = p - lr M^(1/2) grad U(x) / 2

    It samples exp(-U / T) exactly. Here lr is a time step. It needs `step(closure)`.

    Args:
        steps: Leapfrog steps, and so gradients, in each proposal.
        preconditioner, cache: As for `MALA`. M is the inverse of the mass matrix.
        jitter: Vary lr by up to this fraction at random, so that a path cannot keep ending where
            it began. `None` is 0, and becomes 0.5 under `sample(adapt=True)`.
    """

    _optional = ("jitter",)
    _target_acceptance = 0.8

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        steps: int,
        preconditioner: Any = None,
        cache: bool = False,
        jitter: float | None = None,
    ) -> None:
        settings = {"steps": steps, "cache": cache, "jitter": jitter}
        super().__init__(params, lr, temperature, seed, preconditioner, **settings)

    def _propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        lr, matrix, jitter = flat.setting("lr"), self.preconditioner, self._shared("jitter")
        start = flat.setting("temperature") ** 0.5 * self.noise.normal(current.x)
        if jitter:
            lr = lr * (1 + jitter * (2 * self.noise.uniform(current.x[:, :1]) - 1))
        point, momentum = current, start
        for _ in range(self._shared("steps")):
            momentum = momentum - flat.times(matrix, lr * point.grad, root=True) / 2
            point = evaluate(point.x + lr * flat.times(matrix, momentum, root=True))
            momentum = momentum - flat.times(matrix, lr * point.grad, root=True) / 2
        return point, ((start - momentum) * (start + momentum)).sum(1) / 2
