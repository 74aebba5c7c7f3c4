"""Microcanonical Langevin Monte Carlo."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block
from ._closure import count_chains
from ._flat import Flat
from ._multi import Setting


class MCLMC(Sampler):
    """Microcanonical Langevin dynamics (Robnik, De Luca, Silverstein and Seljak, 2023).

    A chain of d values has a unit velocity u. With g = grad U / T and e = -g / |g|, a kick is

        a = lr |g| / (2 (d - 1));  c = u . e
        u' = (u + e (sinh a + c (cosh a - 1))) / (cosh a + c sinh a)

    and a step is a kick, u = unit(u + sqrt((exp(2 lr / length) - 1) / d) noise), a kick, and x' = x
    + lr u. The speed is constant, so a very large gradient changes a chain's direction but cannot
    throw it far. It samples the target up to a bias of order lr^2. `sample(adapt=True)` gives each
    chain the lr at which a step's squared energy error is 0.0005 d. The closure's value declares
    the chains.

    Args:
        params, lr, temperature, seed: As for `Sampler`. A chain needs at least two values.
        length: The distance over which the velocity decorrelates. About the square root of the sum
            of the target's variances mixes best.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(100, 20).requires_grad_()
        >>> sampler = torchlmc.MCLMC([x], lr=0.5, length=3.0, seed=0)
        >>> for _ in range(200):
        ...     _ = sampler.step(lambda: (x.exp() - 3 * x).sum(1))
        >>> print(f"{x.exp().mean():.0f}")  # the logs of Gamma(3) variables
        3
    """

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        length: Setting,
        temperature: Setting = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, lr, temperature, seed, length=length)

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        params = [p for block in blocks for p in block.params]
        flat = Flat(blocks, count_chains(value, params) if isinstance(value, Tensor) else None)
        if flat.size < 2:
            raise ValueError("MCLMC needs at least two values in each chain; use KLMC for one")
        buffers = [buffer for block in blocks for buffer in block.buffers("velocity")]
        velocity, noise = (
            flat.gather(buffers),
            flat.gather([n for block in blocks for n in block.normals()]),
        )
        ones = velocity.new_ones(flat.rows, 1)
        lr, temperature = ones * flat.setting("lr"), ones * flat.setting("temperature")
        slope = flat.gradient() / temperature.clamp_min(_COLDEST)
        # This half of the last step's kicks had to wait for the gradient. A new chain has no speed.
        velocity = _unit(velocity + _COLDEST * noise)
        velocity, gained = _kicked(velocity, slope * self.chain_state.get("lr", lr).to(lr) / 2)
        decay = (2 * lr / flat.setting("length")).mean(1, keepdim=True).clamp_max(30)
        velocity = _unit(velocity + noise * (temperature > 0) * (decay.expm1() / flat.size).sqrt())
        velocity, owed = _kicked(velocity, slope * lr / 2)
        flat.write(flat.gather(flat.xs) + lr * velocity)
        for buffer, part in zip(buffers, flat.scatter(velocity), strict=True):
            buffer.copy_(part)
        energy = (
            value.detach().reshape(-1) / temperature[:, 0].clamp_min(_COLDEST)
            if isinstance(value, Tensor)
            else 0 * owed
        )
        energy = energy.to(owed)
        error = energy + gained - self.chain_state.get("energy", energy + gained).to(owed)
        self.chain_state.update(
            lr=lr, energy=energy - owed, energy_error=error * isinstance(value, Tensor)
        )

    def step_statistics(self) -> dict[str, Tensor]:
        """The `energy_error` of the step before the last."""
        return {name: value for name, value in self.chain_state.items() if name == "energy_error"}


# At this temperature a kick turns a chain straight downhill, and its square is still finite.
_COLDEST = 1e-12


def _unit(rows: Tensor) -> Tensor:
    return rows / rows.norm(dim=1, keepdim=True).clamp_min(1e-30)


def _kicked(velocity: Tensor, impulse: Tensor) -> tuple[Tensor, Tensor]:
    """The new velocity and the kinetic energy gained, in a form that cannot overflow."""
    freedom, size = velocity.shape[1] - 1, impulse.norm(dim=1, keepdim=True)
    downhill, turn = -impulse / size.clamp_min(1e-30), size / freedom
    along, rest = (velocity * downhill).sum(1, keepdim=True), (-turn).exp()
    turned = torch.addcmul(
        2 * rest * velocity, downhill, (1 - rest) * (1 + rest + along * (1 - rest))
    )
    gained = turn + ((1 - along) / 2 * (-2 * turn).expm1()).log1p()
    return _unit(turned), freedom * gained[:, 0]
