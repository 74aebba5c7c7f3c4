"""Stochastic gradient Hamiltonian Monte Carlo."""

from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block, Setting, per_chain


class SGHMC(Sampler):
    """Stochastic gradient HMC (Chen, Fox and Guestrin, 2014), on the scale of SGD with momentum.

        b = momentum b + grad loss + weight_decay x
        w = momentum w + sqrt(2 (1 - momentum)) noise
        x' = x - lr b + sqrt(lr T / num_data) w

    The velocity is kept in two parts, so that a change of lr or temperature acts at once and
    temperature 0 is SGD with momentum under any schedule. The law is that of `SGLD`.

    Args:
        num_data, weight_decay: As for `SGLD`.
        momentum: As in SGD; the friction is 1 - momentum.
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
        momentum: float = 0.9,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "momentum": momentum}
        super().__init__(params, lr, temperature, seed, **settings)

    def _move(self, block: Block) -> None:
        lr, momentum = block["lr"], block["momentum"]
        scale = (lr * block["temperature"] / block["num_data"]) ** 0.5
        buffers, thermals = block.buffers("momentum_buffer"), block.buffers("thermal_velocity")
        block.langevin(0.0, None, 2 * (1 - momentum), pull=1 - momentum, onto=thermals)
        for x, grad, b, w in zip(block.xs, block.grads, buffers, thermals, strict=True):
            b.mul_(momentum).add_(grad.add(x, alpha=block["weight_decay"]))
            x.add_(per_chain(scale, x) * w - per_chain(lr, x) * b)
