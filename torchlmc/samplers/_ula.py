"""The unadjusted Langevin algorithm."""

from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block
from ._multi import Setting


class ULA(Sampler):
    """The unadjusted Langevin algorithm (section 3.1 of the paper).

        x' = x - lr grad U(x) + sqrt(2 lr T) noise

    It samples exp(-U / T) up to a bias of order lr, and diverges once lr exceeds 2 over the
    largest curvature of U.

    Args:
        params, lr, temperature, seed: As for `Sampler`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.ULA([x], lr=0.02, seed=0)
        >>> for _ in range(200):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    can_temper = True
    is_elementwise = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, lr, temperature, seed)

    def move_block(self, block: Block) -> None:
        lr = block["lr"]
        block.langevin(lr, block._stored_grads, variance=2 * lr * block["temperature"])
