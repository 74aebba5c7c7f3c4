"""Discrete Langevin proposals."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.optim.optimizer import ParamsT

from .. import _deterministic
from ._flat import Flat
from ._metropolis import Evaluate, Metropolis
from ._multi import Setting, per_chain
from ._proposals import Point


class DMALA(Metropolis):
    """The discrete Metropolis-adjusted Langevin algorithm (Zhang, Liu and Liu, 2022).

    It restricts `MALA`'s proposal to the values that x can take, and updates every variable at
    once:

        q(y | x) is proportional to exp(-|y - x + lr grad U(x)|^2 / (4 lr T))

    It samples exp(-U / T) exactly. It needs `step(closure)`, with a U that is differentiable as if
    x were real. An lr of 0.1 to 0.3 is usual; below 0.05 hardly anything moves.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        categorical: The last axis of each parameter holds one-hot rows. Otherwise each entry is 0
            or 1.
        cache: As for `MALA`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(4000).requires_grad_()
        >>> sampler = torchlmc.DMALA([x], lr=0.3, seed=0)
        >>> for _ in range(50):
        ...     _ = sampler.step(lambda: -1.4 * x)
        >>> print(f"{x.mean():.1f}")  # the logistic function of 1.4
        0.8
    """

    takes_preconditioner = False
    largest_lr = 10.0

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        categorical: bool = False,
        cache: bool = False,
    ) -> None:
        super().__init__(params, lr, temperature, seed, categorical=categorical, cache=cache)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        for p in (p for p in group["params"] if p.requires_grad and not p.is_meta):
            if (odd := p[(p != 0) & (p != 1)]).numel():
                raise ValueError(f"DMALA's parameters must hold 0 or 1, not {odd[0].detach():g}")
            if group["categorical"] and not (p.ndim and (p.sum(-1) == 1).all()):
                raise ValueError("with categorical=True, each row of the last axis needs one 1")

    def _logs(self, flat: Flat, point: Point) -> list[Tensor]:
        """For each parameter, the log of the chance of each value, on a last axis."""
        found = []
        parts = zip(flat.groups, flat.scatter(point.x), flat.scatter(point.grad), strict=True)
        for group, x, grad in parts:
            if group["categorical"]:
                slopes, distances = grad - (grad * x).sum(-1, keepdim=True), 2 * (1 - x)
            else:
                moves = torch.stack((-x, 1 - x), -1)
                slopes, distances = grad.unsqueeze(-1) * moves, moves.square()
            heat = per_chain(group["temperature"], slopes) + 1e-20
            costs = slopes / 2 + distances / (4 * per_chain(group["lr"], slopes) + 1e-10)
            found.append((-costs / heat).log_softmax(-1))
        return found

    def propose(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        forth, parts = self._logs(flat, current), []
        for group, logs in zip(flat.groups, forth, strict=True):
            below = _deterministic.cumsum(logs[..., :-1].exp(), -1)
            passed = below < self.noise.uniform(logs[..., :1])
            chosen = passed.sum(-1)
            parts.append(
                functional.one_hot(chosen, logs.shape[-1]) if group["categorical"] else chosen
            )
        new = evaluate(flat.gather([part.to(current.x) for part in parts]))

        def log_chance(logs: list[Tensor], x: Tensor) -> Tensor:
            terms = (
                each.where(part == 1, 0)
                if group["categorical"]
                else each[..., 1].where(part == 1, each[..., 0])
                for group, each, part in zip(flat.groups, logs, flat.scatter(x), strict=True)
            )
            return flat.gather(list(terms))

        ratios = log_chance(self._logs(flat, new), current.x) - log_chance(forth, new.x)
        return new, (flat.setting("temperature") * ratios).sum(1)
