"""Hamiltonian Monte Carlo."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._flat import Flat
from ._metropolis import Evaluate, Metropolis
from ._multi import Setting
from ._proposals import Point

DIVERGENT = 1000.0  # An energy error above this marks a path as divergent.


class Hamiltonian(Metropolis):
    """A sampler that follows leapfrog paths, and records where they diverge."""

    target_acceptance = 0.8
    step_power = 2
    has_density = True

    @property
    def divergences(self) -> Tensor:
        """How many paths of each chain have diverged, which happens where U curves sharply."""
        return self._tally("divergences")

    def step_statistics(self) -> dict[str, Tensor]:
        state = self.chain_state
        own = {"diverging": state["diverging"], "acceptance_rate": state["probability"]}
        return own | {"energy": state["energy"]}

    def _complete(self) -> None:
        super()._complete()
        if "probability" in self.chain_state:  # an older state has no energy
            self.chain_state.setdefault("energy", self.chain_state["probability"] * torch.nan)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._complete()

    def _momentum(self, flat: Flat, current: Point) -> Tensor:
        """A fresh one. The Hamiltonian that it gives the path is kept as `energy`."""
        momentum = flat.setting("temperature") ** 0.5 * self.noise.normal(current.x)
        self.chain_state["energy"] = current.value + momentum.square().sum(1) / 2
        return momentum

    def _diverges(self, log_ratio: Tensor, energy: Tensor, correction: Tensor) -> Tensor:
        is_at_a_wall = ~energy.isfinite() & (correction.abs() < DIVERGENT)
        return ~((log_ratio > -DIVERGENT) | is_at_a_wall)

    def _leap(
        self,
        flat: Flat,
        point: Point,
        momentum: Tensor,
        lr: Tensor,
        evaluate: Evaluate,
        steps: int = 1,
    ) -> tuple[Point, Tensor]:
        """Leapfrog steps, with the half kicks between them merged."""
        matrix, half = self.preconditioner, lr / 2

        def kicked(momentum: Tensor, point: Point, time: Tensor) -> Tensor:
            if matrix is None:
                return momentum.addcmul(time, point.grad, value=-1)
            return momentum - flat.times(matrix, time * point.grad, root=True)

        for step in range(steps):
            momentum = kicked(momentum, point, lr if step else half)
            point = evaluate(point.x.addcmul(lr, flat.times(matrix, momentum, root=True)))
        return point, kicked(momentum, point, half)


class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo (Neal, 2011).

    It draws a momentum p of variance T and proposes the end of `steps` leapfrog steps, each

        p = p - lr M^(1/2) grad U(x) / 2;  x = x + lr M^(1/2) p;  p = p - lr M^(1/2) grad U(x) / 2

    It samples exp(-U / T) exactly. Here lr is a time step. It needs `step(closure)`.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        steps: Leapfrog steps, and so gradients, in each proposal.
        preconditioner, cache: As for `MALA`. M is the inverse of the mass matrix.
        jitter: Vary lr by up to this fraction at random, so that a path cannot keep ending where
            it began. `None` is 0, and becomes 0.5 under `sample(adapt=True)`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.HMC([x], lr=0.3, steps=4, seed=0)
        >>> for _ in range(30):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    optional_settings = ("jitter",)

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

    def prepare_to_adapt(self) -> None:
        for group in self.param_groups:
            group["jitter"] = 0.5 if group["jitter"] is None else group["jitter"]

    def propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        column, jitter = current.x[:, :1], self.shared_setting("jitter")
        start = self._momentum(flat, current)
        spread = self.noise.uniform(column) * (2 * jitter) + (1 - jitter) if jitter else None
        lr = flat.setting("lr") * (torch.ones_like(column) if spread is None else spread)
        point, end = self._leap(flat, current, start, lr, evaluate, self.shared_setting("steps"))
        return point, ((start - end) * (start + end)).sum(1) / 2
