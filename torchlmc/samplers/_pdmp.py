"""Piecewise deterministic samplers, by the splittings of Bertazzi, Dobson and Monmarché (2023).

Their step is half a drift, a bounce and half a drift. Here the parameter holds the point between
the halves, where the gradient is taken, so that a bare `step()` after `backward()` is enough.
"""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._base import Sampler
from ._block import Block
from ._closure import count_chains
from ._flat import Flat
from ._multi import Setting, per_chain


def _bounces(rise: Tensor, temperature: Setting, normal: Tensor) -> Tensor:
    """True with the probability 1 - exp(-rise / temperature), and so never downhill."""
    return rise > -temperature * torch.special.log_ndtr(normal)


class ZigZag(Sampler):
    """The Zig-Zag sampler, split as DBD (Bertazzi, Dobson and Monmarché, 2023).

    Each entry has a velocity v of 1 or -1. With one gradient a step,

        v' = -v with the probability 1 - exp(-lr max(v grad U(x), 0) / T);  x' = x + lr v'

    It cannot diverge, since its speed is constant, and it takes the subgradient of a nonsmooth U as
    it is. Its bias is of order lr^2: a Gaussian's variance comes out lr^2 / 4 too large. Here lr is
    a length, and draws lie on a grid of that spacing, so keep it below half the narrowest
    standard deviation.

    Args:
        params, lr, temperature, seed: As for `Sampler`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.ZigZag([x], lr=0.1, seed=0)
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
        columns = block.xs, block.grads, block.buffers("velocity"), block.normals()
        for x, grad, velocity, normal in zip(*columns, strict=True):
            lr, heat = per_chain(block["lr"], x), per_chain(block["temperature"], x)
            slope = torch.zeros_like(x) if grad is None else grad
            # A new chain starts in a random direction, or downhill if it has no noise.
            first = (heat * normal - lr * slope).sign()
            turned = (-velocity).where(_bounces(lr * velocity * slope, heat, normal), velocity)
            velocity.copy_(first.where(velocity == 0, turned))
            x.add_(lr * velocity + 0 * slope)  # A gradient that is not finite must show in x.


class BouncyParticle(Sampler):
    """The bouncy particle sampler, split as RDBDR (Bertazzi, Dobson and Monmarché, 2023).

    A chain has a standard normal velocity v. With g = grad U(x), and one gradient a step,

        v = v - 2 (v . g) g / |g|^2 with the probability 1 - exp(-lr max(v . g, 0) / T)
        v' = fresh noise with the probability 1 - exp(-lr refresh), and else v
        x' = x + lr (v + v') / 2

    Its bias is of order lr^2. Keep lr below the narrowest standard deviation over the square root
    of the number of values in a chain. The closure's value declares the chains, so give it one for
    each.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        refresh: The rate at which the velocity is drawn anew. About 1 over the widest standard
            deviation mixes best.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.BouncyParticle([x], lr=0.1, seed=0)
        >>> for _ in range(200):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    can_temper = True

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        refresh: Setting = 1.0,
        temperature: Setting = 1.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, lr, temperature, seed, refresh=refresh)

    def check_group(self, group: dict[str, Any]) -> None:
        super().check_group(group)
        self.shared_setting("temperature")

    def move_blocks(self, blocks: list[Block], value: Any) -> None:
        params = [p for block in blocks for p in block.params]
        flat = Flat(blocks, count_chains(value, params) if isinstance(value, Tensor) else None)
        buffers = [buffer for block in blocks for buffer in block.buffers("velocity")]
        velocity, lr = flat.gather(buffers), flat.setting("lr")
        fresh = flat.gather([normal for block in blocks for normal in block.normals()])
        clocks = self.noise.normal(velocity.new_empty(flat.rows, 2))
        ones = torch.ones_like(clocks[:, :1])
        heat = ones * per_chain(self.shared_setting("temperature"), ones)
        # With lr in the gradient, groups that differ in lr are a change of scale, and stay right.
        rise = lr * flat.gradient()
        unit = rise / rise.norm(dim=1, keepdim=True).clamp_min(torch.finfo(rise.dtype).tiny)
        fresh = fresh.where(heat > 0, -unit)
        velocity = velocity.where(velocity.any(1, keepdim=True), fresh)  # A new chain has none.
        mirrored = velocity - 2 * (velocity * unit).sum(1, keepdim=True) * unit
        is_bounced = _bounces((velocity * rise).sum(1, keepdim=True), heat, clocks[:, :1])
        bounced = mirrored.where(is_bounced, velocity)
        rate = (ones * lr * flat.setting("refresh")).mean(1, keepdim=True) * (heat > 0)
        refreshed = fresh.where(_bounces(rate, 1.0, clocks[:, 1:]), bounced)
        # A gradient that is not finite must show in x.
        flat.write(flat.gather(flat.xs) + lr * (bounced + refreshed) / 2 + 0 * rise)
        for buffer, part in zip(buffers, flat.scatter(refreshed), strict=True):
            buffer.copy_(part)
