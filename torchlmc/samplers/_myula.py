"""Langevin steps on the Moreau envelope of a nonsmooth term."""

from typing import Any

from torch.optim.optimizer import ParamsT

from ..prox import Box, Prox
from . import _settings
from ._base import Sampler
from ._block import Block
from ._multi import Setting


class MYULA(Sampler):
    """The Moreau-Yosida unadjusted Langevin algorithm (section 4.1 of the paper), for U = f + g.

        x' = x - lr grad f(x) - (lr / smoothing) (x - prox_(smoothing g)(x)) + sqrt(2 lr T) noise

    It samples the distribution in which g is replaced by its Moreau envelope, up to a bias of order
    lr. Keep lr below 1 / (L + 1 / smoothing), where L is the largest curvature of f.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        prox: g, applied to each parameter. A group can set its own, or `None`.
        smoothing: The paper's lambda. Smaller is closer to g, and needs a smaller lr.
        reflect: A `prox.Box` or `prox.NonNegative`. The chain is reflected at the bounds, so every
            draw lies inside, and so does every point at which the closure is called.

    Example:
        >>> import torch, torchlmc
        >>> prior = torchlmc.prox.L1(1.0)
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.MYULA([x], lr=0.05, prox=prior, smoothing=0.1, seed=0)
        >>> for _ in range(100):
        ...     _ = sampler.step(lambda: (x - 3).square() / 2)
        >>> print(f"{x.mean():.0f}")  # the Laplace prior pulls it in from 3
        2
    """

    can_temper = True
    is_elementwise = True
    optional_settings = ("prox", "reflect")

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        prox: Prox | None = None,
        smoothing: Setting,
        reflect: Box | None = None,
    ) -> None:
        settings = {"prox": prox, "smoothing": smoothing, "reflect": reflect}
        super().__init__(params, lr, temperature, seed, **settings)
        if all(group["reflect"] is None for group in self.param_groups):
            self.require_prox()

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        _settings.warn_of_overshoot(type(self).__name__, group)

    def move_block(self, block: Block) -> None:
        lr, smoothing = block["lr"], block["smoothing"]
        anchors = block.proxes(block.xs, smoothing)
        block.langevin(lr, block.grads, 2 * lr * block["temperature"], lr / smoothing, anchors)
        block.reflect()


class ProxULA(Sampler):
    """Proximal ULA, the paper's P-ULA: `MYULA` with f = 0 and smoothing = lr.

        x' = prox_(lr g)(x) + sqrt(2 lr T) noise

    It samples exp(-g / T) up to a bias that shrinks with lr. It needs no gradient; a `.grad`, if
    present, counts as that of f.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        prox: The nonsmooth term g, as a `prox.Prox`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.ProxULA([x], lr=0.05, prox=torchlmc.prox.L1(1.0), seed=0)
        >>> for _ in range(300):
        ...     _ = sampler.step()
        >>> print(f"{x.abs().mean():.0f}")  # Laplace's law
        1
    """

    is_elementwise = True
    needs_gradient = False

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(params, lr, temperature, seed, prox=prox)
        self.require_prox()

    def move_block(self, block: Block) -> None:
        lr = block["lr"]
        anchors = block.proxes(block.xs, lr)
        block.langevin(lr, block.grads, 2 * lr * block["temperature"], 1.0, anchors)
