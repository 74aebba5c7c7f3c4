"""The stochastic orthogonal Runge-Kutta-Chebyshev method."""

import functools
import math
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..prox import Box, Prox
from . import _multi, _settings
from ._base import Sampler
from ._block import Block
from ._multi import Setting, per_chain

_DAMPING = 0.05


class SKROCK(Sampler):
    """SK-ROCK (Pereyra, Vargas Mieles and Zygalakis, 2020): a long step from `stages` gradients.

    With Q = sqrt(2 lr T) noise, and weights taken from Chebyshev polynomials,

        K_1 = x - mu_1 lr grad U(x + nu_1 Q) + kappa_1 Q
        K_j = nu_j K_(j-1) + (1 - nu_j) K_(j-2) - mu_j lr grad U(K_(j-1)),  x' = K_stages

    It is stable up to about lr = 1.9 (stages - 1/2)^2 / L, where L is the largest curvature. Its
    bias shrinks with lr; near that limit the narrowest directions come out too narrow. It needs
    `step(closure)`.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        stages: At least 2.
        prox, smoothing: As for `MYULA`, if U has a nonsmooth term.
        reflect: As for `MYULA`. Within a step, U is continued past the bounds by reflection.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.SKROCK([x], lr=0.05, stages=3, seed=0)
        >>> for _ in range(60):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    can_temper = True
    needs_closure = True
    is_elementwise = True
    optional_settings = ("prox", "smoothing", "reflect")

    @staticmethod
    def stability_limit(stages: int) -> float:
        """The largest stable lr, times the largest curvature of U."""
        return (stages - 0.5) ** 2 * (2 - 4 * _DAMPING / 3) - 1.5

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        stages: int,
        prox: Prox | None = None,
        smoothing: Setting | None = None,
        reflect: Box | None = None,
    ) -> None:
        settings = {"stages": stages, "prox": prox, "smoothing": smoothing, "reflect": reflect}
        super().__init__(params, lr, temperature, seed, **settings)
        if smoothing is not None:
            self.require_prox()

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        if group["prox"] is not None and group["smoothing"] is None:
            raise ValueError("SKROCK needs a positive smoothing beside its prox, not None")
        limit = self.stability_limit(group["stages"])
        _settings.warn_of_overshoot(type(self).__name__, group, limit)

    def take_step(self, closure: Any) -> Any:
        value = None if self.driven else self.call_closure(closure)
        blocks = self.make_blocks(value, everything=self.driven)
        sites = [(block, i, x) for block in blocks for i, x in enumerate(block.xs)]
        (mu, nu, kappa), *later = _weights(self.shared_setting("stages"))
        earlier = [x.clone() for _, _, x in sites]
        kicks = [
            per_chain(2 * block["lr"] * block["temperature"], x) ** 0.5 * block.normal(i)
            for block, i, x in sites
        ]
        for (_, _, x), kick in zip(sites, kicks, strict=True):
            x.add_(kick, alpha=nu)
        slopes = self._slopes(blocks, closure)
        for (block, _, x), kick, slope in zip(sites, kicks, slopes, strict=True):
            _multi.add([x.add_(kick, alpha=kappa - nu)], [slope], block["lr"], -mu)
        for mu, nu, _ in later:
            for k, slope in enumerate(self._slopes(blocks, closure)):
                block, _, x = sites[k]
                _multi.add([stage := earlier[k].lerp_(x, nu)], [slope], block["lr"], -mu)
                earlier[k] = x.clone()
                x.copy_(stage)
        for block in blocks:
            block.reflect()
            block.commit()
        return value

    def _slopes(self, blocks: list[Block], closure: Any) -> list[Tensor]:
        """The gradient of the smoothed U, at the blocks' positions."""
        # Reflecting a stage permanently would break the recurrence, so each is restored afterwards.
        mirrored = {}
        for block in blocks:
            if (walls := block.group.get("reflect")) is not None:
                for x in block.xs:
                    inside, is_reversed = walls.reflect(x)
                    mirrored[x] = x.clone(), is_reversed
                    x.copy_(inside)
            block.commit()
        self.call_closure(closure)
        slopes = []
        for block in blocks:
            block.read_gradients()
            for x, grad in zip(block.xs, block.grads, strict=True):
                slope = x.new_zeros(x.shape) if grad is None else grad
                if block["prox"] is not None:
                    smoothing = per_chain(block["smoothing"], x)
                    pull = x - block["prox"](x, smoothing)
                    slope = _multi.plus(slope, pull, 1 / smoothing)
                if x in mirrored:
                    slope = (-slope).where(mirrored[x][1], slope)
                slopes.append(slope)
        for x, (stage, _) in mirrored.items():
            x.copy_(stage)
        return slopes


@functools.cache
def _weights(stages: int) -> list[tuple[float, float, float]]:
    """(mu, nu, kappa) of each stage."""
    w0 = 1 + _DAMPING / stages**2
    angle = math.acosh(w0)
    chebyshev = [math.cosh(j * angle) for j in range(stages + 1)]
    w1 = chebyshev[-1] * math.sinh(angle) / (stages * math.sinh(stages * angle))
    ratios = [2 * chebyshev[j - 1] / chebyshev[j] for j in range(2, stages + 1)]
    first = (w1 / w0, stages * w1 / 2, stages * w1 / w0)
    return [first, *((w1 * ratio, w0 * ratio, 1 - w0 * ratio) for ratio in ratios)]
