"""SGLD preconditioned as in RMSprop."""

import torch
from torch.optim.optimizer import ParamsT

from . import _multi
from ._base import Sampler
from ._block import Block
from ._multi import Setting


class PSGLD(Sampler):
    """Preconditioned SGLD (Li, Chen, Carlson and Carin, 2016). With g = grad loss + weight_decay x,

        v = alpha v + (1 - alpha) g^2;  G = 1 / (sqrt(v) + eps)
        x' = x - lr G g + sqrt(2 lr T G / num_data) noise

    Temperature 0 is RMSprop. As is usual, the correction term for a varying G is omitted. So it
    samples the same distribution as `SGLD` only if v averages over a time much longer than the
    chain takes to mix.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor: As for `SGLD`.
        alpha: The decay rate of the moving average v. Closer to 1 is less biased.
        eps: Bounds G. A weight whose gradient has always been zero, such as an unused row of an
            embedding, has no scale to go by, and its G is at most 1.

    Example:
        >>> import torch, torchlmc
        >>> data, x = torch.linspace(1, 3, 100), torch.zeros(1000, 1, requires_grad=True)
        >>> sampler = torchlmc.PSGLD([x], lr=0.005, num_data=100, seed=0)
        >>> for _ in range(800):
        ...     batch = data[torch.randint(100, (1000, 50))]  # one for each of 1,000 chains
        ...     _ = sampler.step(lambda: (x - batch).square().mean(1) / 2)
        >>> print(f"{x.mean():.1f} {x.std():.1f}")  # the data's mean, and 1 / sqrt(100)
        2.0 0.1
    """

    is_elementwise = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        num_data: float,
        weight_decay: float = 0.0,
        alpha: float = 0.99,
        eps: float = 1e-5,
        anchor: bool = False,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "alpha": alpha, "eps": eps}
        super().__init__(params, lr, temperature, seed, anchor=anchor, **settings)

    def move_block(self, block: Block) -> None:
        alpha, heat = block["alpha"], 2 * block["temperature"] / block["num_data"]
        eps = block["eps"]
        for piece in block.pieces():
            grads, squares = piece.decayed_grads(), piece.buffers("square_avg")
            torch._foreach_mul_(squares, alpha)
            torch._foreach_addcmul_(squares, grads, grads, value=1 - alpha)
            roots = torch._foreach_sqrt(squares)
            unseen = torch._foreach_sign(roots)
            torch._foreach_sub_(unseen, 1.0)
            torch._foreach_add_(roots, eps)
            torch._foreach_add_(roots, unseen, alpha=min(eps - 1, 0))
            torch._foreach_reciprocal_(roots)
            steps = _multi.times(roots, block["lr"])
            torch._foreach_addcmul_(piece.xs, steps, grads, value=-1)
            spreads = _multi.times(steps, heat)
            torch._foreach_sqrt_(spreads)
            torch._foreach_addcmul_(piece.xs, spreads, piece.normals())
