"""Kinetic Langevin Monte Carlo."""

import math

from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block
from ._multi import Setting


class KLMC(Sampler):
    """Kinetic Langevin dynamics, split as BAOAB (Leimkuhler and Matthews, 2013).

        v = v - lr grad U(x);  x = x + lr v / 2
        v = c v + sqrt((1 - c^2) T) noise,  with c = exp(-friction lr);  x' = x + lr v / 2

    The half kicks of neighbouring steps are merged, so a step takes one gradient. The velocity
    starts at zero. It samples a Gaussian exactly and other targets up to a bias of order lr^2. Here
    lr is a time step: keep it below 2 / sqrt(L), where L is the largest curvature of U.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        friction: The rate at which the velocity decorrelates. About 1 over the widest standard
            deviation of the target mixes best.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.KLMC([x], lr=0.1, friction=1.0, seed=0)
        >>> for _ in range(200):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    can_temper = True
    is_elementwise = True
    _is_one_update = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        friction: Setting,
    ) -> None:
        super().__init__(params, lr, temperature, seed, friction=friction)

    def move_block(self, block: Block) -> None:
        keep = math.e ** (-block["friction"] * block["lr"])
        block.kinetic(block["lr"], keep, variance=(1 - keep**2) * block["temperature"])
