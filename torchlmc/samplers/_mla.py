"""Mirror-Langevin algorithms, smooth and proximal."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry import MirrorMap
from ..prox import Prox
from ._base import Sampler
from ._block import Block
from ._bregman import bregman_prox, check_pair
from ._multi import Setting, per_chain


def _mirror_step(block: Block, index: int, grad: Tensor, inner_steps: int = 1) -> None:
    x, mirror = block.xs[index], block["mirror"]
    lr = per_chain(block["lr"], x)
    scale = (2 * lr * per_chain(block["temperature"], x) / inner_steps) ** 0.5
    y = mirror(x) - lr * grad
    for _ in range(inner_steps):
        here = x if inner_steps == 1 else mirror.inverse(y)
        y = y + scale * mirror.hessian_sqrt(here, block.normal(index))
    x.copy_(mirror.inverse(y))


class MLA(Sampler):
    """The mirror-Langevin algorithm (section 3.4 of the paper).

        x' = grad phi*(grad phi(x) - lr grad U(x) + sqrt(2 lr T) hess phi(x)^(1/2) noise)

    It samples exp(-U / T) on the domain of phi, up to a bias that shrinks with lr.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        mirror: phi, a `geometry.MirrorMap`.
        inner_steps: Above 1, the scheme of Ahn and Chewi: take the gradient step first, and
            then follow the noise for a time lr in this many Euler steps.

    Example:
        >>> import torch, torchlmc
        >>> mirror = torchlmc.geometry.NegativeEntropy()
        >>> x = torch.ones(2000).requires_grad_()
        >>> sampler = torchlmc.MLA([x], lr=0.02, mirror=mirror, seed=0)
        >>> for _ in range(400):
        ...     _ = sampler.step(lambda: x - 2 * x.log())
        >>> print(f"{x.mean():.0f}", bool(x.min() > 0))  # Gamma(3)
        3 True
    """

    can_temper = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        mirror: MirrorMap,
        inner_steps: int = 1,
    ) -> None:
        super().__init__(params, lr, temperature, seed, mirror=mirror, inner_steps=inner_steps)

    def move_block(self, block: Block) -> None:
        for index, grad in enumerate(block.grads):
            _mirror_step(block, index, grad, block["inner_steps"])


class BMUMLA(Sampler):
    """The Bregman-Moreau unadjusted mirror-Langevin algorithm (section 4.6 of the paper).

    An `MLA` step on f plus a Bregman-Moreau envelope of g. With P the Bregman prox, the gradient
    of that envelope is

        left:   hess psi(x) (x - P(x)) / smoothing
        right:  (grad psi(x) - grad psi(P(x))) / smoothing

    It samples the target with g replaced by that envelope, up to a bias that shrinks with lr.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        prox, smoothing: As for `MYULA`.
        mirror: phi, for the step.
        envelope_mirror: psi, for the envelope. `bregman_prox` lists the supported pairs.
        side: `"left"` or `"right"`.

    Example:
        >>> import torch, torchlmc
        >>> prior = torchlmc.prox.L1(1.0)
        >>> mirror = torchlmc.geometry.HyperbolicEntropy()
        >>> maps = {"mirror": mirror, "envelope_mirror": mirror}
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.BMUMLA([x], lr=0.05, prox=prior, smoothing=0.1, **maps, seed=0)
        >>> for _ in range(300):
        ...     _ = sampler.step(lambda: (x - 3).square() / 2)
        >>> print(f"{x.mean():.0f}")  # the Laplace prior pulls it in from 3
        2
    """

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        prox: Prox | None = None,
        smoothing: Setting,
        mirror: MirrorMap,
        envelope_mirror: MirrorMap,
        side: str = "left",
    ) -> None:
        mirrors = {"mirror": mirror, "envelope_mirror": envelope_mirror}
        super().__init__(
            params, lr, temperature, seed, prox=prox, smoothing=smoothing, side=side, **mirrors
        )
        self.require_prox()

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        if group["prox"] is not None:
            check_pair(group["prox"], group["envelope_mirror"], group["side"])

    def move_block(self, block: Block) -> None:
        psi, side = block["envelope_mirror"], block["side"]
        for index, (x, grad) in enumerate(zip(block.xs, block.grads, strict=True)):
            slope = 0.0 if grad is None else grad
            if block["prox"] is not None:
                smoothing = per_chain(block["smoothing"], x)
                p = bregman_prox(block["prox"], x, smoothing, psi, side)
                pull = psi.hessian(x, x - p) if side == "left" else psi(x) - psi(p)
                slope = slope + pull / smoothing
            _mirror_step(block, index, slope)  # type: ignore[arg-type]
