"""SGLD preconditioned as in RMSprop."""

from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block, Setting, per_chain


class PSGLD(Sampler):
    """Preconditioned SGLD (Li, Chen, Carlson and Carin, 2016). With g = grad loss + weight_decay x,

        v = alpha v + (1 - alpha) g^2;  G = 1 / (sqrt(v) + eps)
        x' = x - lr G g + sqrt(2 lr T G / num_data) noise

    Temperature 0 is RMSprop. As usual the drift that a varying G calls for is left out, so the law
    is that of `SGLD` only if v averages over a time much longer than the chain takes to mix.

    Args:
        num_data, weight_decay: As for `SGLD`.
        alpha: The memory of v. Closer to 1 is less biased.
        eps: Bounds G, and with it the noise on a weight whose gradient is zero.
    """

    _elementwise = True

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
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "alpha": alpha, "eps": eps}
        super().__init__(params, lr, temperature, seed, **settings)

    def _move(self, block: Block) -> None:
        alpha, heat = block["alpha"], 2 * block["temperature"] / block["num_data"]
        for index, square_avg in enumerate(block.buffers("square_avg")):
            x = block.xs[index]
            grad = block.grads[index].add(x, alpha=block["weight_decay"])
            square_avg.mul_(alpha).addcmul_(grad, grad, value=1 - alpha)
            step = per_chain(block["lr"], x) / (square_avg.sqrt() + block["eps"])
            x.addcmul_(step, grad, value=-1)
            x.addcmul_((step * per_chain(heat, x)).sqrt_(), block.normal(index))
