"""The stochastic gradient Nose-Hoover thermostat."""

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import _multi
from ._base import Sampler
from ._block import Block
from ._multi import Setting

# Caps, so that the descent from a distant start does not build up a huge friction.
_MOST_HEAT, _MOST_FRICTION = 25.0, 4.0


class SGNHT(Sampler):
    """`SGHMC` with a thermostat (Ding et al., 2014), one for each entry (Gan et al., 2015).

        v' = momentum exp(-t) v - sqrt(lr num_data) (grad loss + weight_decay x)
             + sqrt(2 (1 - momentum) T) noise
        x' = x + sqrt(lr / num_data) v';  t' = t + rate (((v + v') / 2)^2 / T - 1)

    The extra friction t grows until it takes away the heat that noisy gradients add. It measures
    the temperature from the mean of two velocities, whose variance on a Gaussian is the temperature
    of x at any step. It has the same target as `SGLD`, and temperature 0 is SGD with momentum.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        num_data, weight_decay, anchor, momentum: As for `SGHMC`.
        rate: The thermostat takes about 1 / rate steps to settle, and fluctuates by about
            sqrt(rate).

    Example:
        >>> import torch, torchlmc
        >>> data, x = torch.linspace(1, 3, 100), torch.full((1000, 1), 2.0).requires_grad_()
        >>> sampler = torchlmc.SGNHT([x], lr=0.01, num_data=100, seed=0)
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
        rate: float = 0.002,
        anchor: bool = False,
    ) -> None:
        settings = {"num_data": num_data, "weight_decay": weight_decay, "momentum": momentum}
        super().__init__(params, lr, temperature, seed, rate=rate, anchor=anchor, **settings)

    def move_block(self, block: Block) -> None:
        lr, temperature, momentum = block["lr"], block["temperature"], block["momentum"]
        is_on = temperature / (temperature + 1e-30)  # with no heat to hold, it must not act
        for piece in block.pieces():
            velocities, frictions = piece.buffers("velocity"), piece.buffers("thermostat")
            new = _multi.times(frictions, -is_on)
            torch._foreach_exp_(new)
            torch._foreach_mul_(new, _multi.times(velocities, momentum))
            force, heat = (lr * block["num_data"]) ** 0.5, 2 * (1 - momentum) * temperature
            piece.langevin(force, piece.decayed_grads(), heat, onto=new)
            _multi.add(piece.xs, new, (lr / block["num_data"]) ** 0.5)
            if isinstance(temperature, Tensor) or temperature > 0:
                _multi.add(velocities, new)
                torch._foreach_mul_(velocities, velocities)
                heats = _multi.times(velocities, 1 / (4 * temperature + 1e-30))
                torch._foreach_clamp_max_(heats, _MOST_HEAT)
                torch._foreach_sub_(heats, 1.0)
                _multi.add(frictions, heats, block["rate"] * is_on)
                torch._foreach_clamp_max_(frictions, _MOST_FRICTION)
            _multi.copy(velocities, new)
