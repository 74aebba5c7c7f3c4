"""Stochastic gradient Hamiltonian Monte Carlo."""

import torch
from torch.optim.optimizer import ParamsT

from . import _multi
from ._base import Sampler
from ._block import Block
from ._multi import Setting


class SGHMC(Sampler):
    """Stochastic gradient HMC (Chen, Fox and Guestrin, 2014), on the scale of SGD with momentum.

        b = momentum b + grad loss + weight_decay x
        w = momentum w + sqrt(2 (1 - momentum)) noise
        x' = x - lr b + sqrt(lr T / num_data) w

    The velocity is kept in two parts, so that a change of lr or temperature acts at once and
    temperature 0 is SGD with momentum under any schedule. It has the same target as `SGLD`.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor: As for `SGLD`.
        momentum: As in SGD; the friction is 1 - momentum.

    Example:
        >>> import torch, torchlmc
        >>> data, x = torch.linspace(1, 3, 100), torch.zeros(1000, 1, requires_grad=True)
        >>> sampler = torchlmc.SGHMC([x], lr=0.01, num_data=100, seed=0)
        >>> for _ in range(300):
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
        momentum: float = 0.9,
        anchor: bool = False,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "momentum": momentum}
        super().__init__(params, lr, temperature, seed, anchor=anchor, **settings)

    def move_block(self, block: Block) -> None:
        lr, momentum = block["lr"], block["momentum"]
        scale = (lr * block["temperature"] / block["num_data"]) ** 0.5
        for piece in block.pieces():
            buffers, thermals = piece.buffers("momentum_buffer"), piece.buffers("thermal_velocity")
            piece.langevin(0.0, None, 2 * (1 - momentum), pull=1 - momentum, onto=thermals)
            torch._foreach_mul_(buffers, momentum)
            _multi.add(buffers, piece.decayed_grads())
            moves = _multi.times(thermals, scale)
            _multi.add(moves, _multi.times(buffers, lr), -1.0)
            _multi.add(piece.xs, moves)
