"""The implicit midpoint Langevin algorithm."""

from torch.optim.optimizer import ParamsT

from ..prox import Prox
from ._base import Sampler
from ._block import Block
from ._multi import Setting


class IMLA(Sampler):
    """Implicit midpoint Langevin (Klatzer et al., 2024), for a U that has a prox.

        x' = 2 prox_(lr U / 2)(x + sqrt(lr T / 2) noise) - x

    That solves x' = x - lr grad U((x + x') / 2) + sqrt(2 lr T) noise. It is stable at any lr, and
    samples a Gaussian exactly; other targets have a bias that shrinks with lr. It mixes best near
    lr = 2 / sqrt(m L), where m and L are the least and the largest curvature. It needs no gradient;
    a `.grad`, if present, is that of a further smooth term, and takes an explicit step.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        prox: U, as a `prox.Prox`, such as a `prox.Sum` of a data term and a prior.

    Example:
        >>> import torch, torchlmc
        >>> x, term = torch.zeros(2000, requires_grad=True), torchlmc.prox.GaussianData(5.0, 3.0)
        >>> sampler = torchlmc.IMLA([x], lr=40.0, prox=term, seed=0)  # ULA would diverge
        >>> for _ in range(20):
        ...     sampler.step()
        >>> print(f"{x.mean():.0f} {x.std():.0f}")
        5 3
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
        half, starts = block["lr"] / 2, [x.clone() for x in block.xs]
        block.langevin(half, block.grads, half * block["temperature"])
        for x, start, middle in zip(block.xs, starts, block.proxes(block.xs, half), strict=True):
            x.copy_(start.lerp_(middle, 2.0))
