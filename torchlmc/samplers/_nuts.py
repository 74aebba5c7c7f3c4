"""The no-U-turn sampler."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._flat import Flat
from ._hmc import DIVERGENT, Hamiltonian
from ._metropolis import Evaluate
from ._multi import Setting, per_chain
from ._proposals import Point


class _Stretch(NamedTuple):
    """The momenta of a stretch of the path: at its two ends, and summed."""

    first: Tensor
    last: Tensor
    total: Tensor

    def join(self, other: "_Stretch") -> tuple["_Stretch", Tensor]:
        """Join this segment to the next, and report whether the result has made no U-turn."""
        total = self.total + other.total
        # Also test each half extended by one step of the other. Otherwise a full orbit could go
        # undetected.
        sums = torch.stack((total, self.total + other.first, self.last + other.total))
        ends = self.first, self.first, self.last, other.last, other.first, other.last
        goes_on = ((torch.stack(ends).unflatten(0, (2, 3)) * sums).sum(3) > 0).flatten(0, 1).all(0)
        return _Stretch(self.first, other.last, total), goes_on


class NUTS(Hamiltonian):
    """The no-U-turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017).

    It doubles a path of `HMC`'s leapfrog steps, forwards or backwards at random, until the sum of
    its momenta points against the momentum at either end. It then moves to a point of the path,
    drawn in proportion to exp(-(U + |p|^2 / 2) / T) with a bias towards the newer half.

    It samples exp(-U / T) exactly. Here lr is a time step. It needs `step(closure)`. Each chain has
    its own path, and a step lasts until the longest path ends. Checking for that synchronises with
    the device.

    Args:
        params, lr, temperature, seed: As for `Sampler`.
        max_depth: The most doublings, for up to 2^max_depth - 1 gradients.
        preconditioner, cache: As for `HMC`.

    Example:
        >>> import torch, torchlmc
        >>> x = torch.zeros(2000).requires_grad_()
        >>> sampler = torchlmc.NUTS([x], lr=0.4, seed=0)
        >>> for _ in range(20):
        ...     _ = sampler.step(lambda: x.exp() - 3 * x)
        >>> print(f"{x.exp().mean():.0f}")  # the log of a Gamma(3) variable
        3
    """

    def __init__(
        self,
        params: ParamsT,
        lr: Setting,
        *,
        temperature: Setting = 1.0,
        seed: int | None = None,
        max_depth: int = 10,
        preconditioner: Any = None,
        cache: bool = False,
    ) -> None:
        settings = {"max_depth": max_depth, "cache": cache}
        super().__init__(params, lr, temperature, seed, preconditioner, **settings)

    @property
    def tree_depth(self) -> Tensor:
        """The doublings in each chain's last path."""
        return self._tally("tree_depth")

    def step_statistics(self) -> dict[str, Tensor]:
        own = {key: self.chain_state[key] for key in ("tree_depth", "n_steps")}
        is_cut_short = own["tree_depth"] == self.shared_setting("max_depth")
        return super().step_statistics() | own | {"reached_max_treedepth": is_cut_short}

    def attempt(self, flat: Flat, current: Point, evaluate: Evaluate) -> tuple[Point, Tensor]:
        like, lr = current.value, flat.setting("lr")
        start = self._momentum(flat, current)
        heat = torch.zeros_like(like) + per_chain(self.shared_setting("temperature"), like)
        heat, kinetic = heat.clamp_min(torch.finfo(like.dtype).tiny), start.square().sum(1) / 2
        back = front = chosen = current
        path, log_weight = _Stretch(start, start, start), torch.zeros_like(like)
        growing = torch.ones_like(like, dtype=torch.bool)
        diverged, walled, moved = ~growing, ~growing, ~growing
        chances, steps, depths = torch.zeros_like(like), moved.long(), moved.long()
        for depth in range(self.shared_setting("max_depth")):
            uniforms = self.noise.uniform(like.new_empty(2 + 2**depth, len(like)))
            forwards, depths = uniforms[0] < 0.5, depths + growing
            ahead = forwards[:, None]
            near, far = path.last.where(ahead, path.first), path.first.where(ahead, path.last)
            point, momentum = front.where(forwards, back), near
            time = lr * (2 * ahead.to(start) - 1)
            found, found_weight = point, torch.full_like(like, -torch.inf)
            halves: list[_Stretch] = []
            for leaf, uniform in enumerate(uniforms[2:], 1):
                point = point._replace(x=point.x.where(growing[:, None], current.x))
                point, momentum = self._leap(
                    flat, point, momentum, time * growing[:, None], evaluate
                )
                slowing = kinetic - momentum.square().sum(1) / 2
                gain = (current.value - point.value + slowing) / heat
                gain = gain.where(point.value.isfinite() & ~gain.isnan(), -torch.inf).clamp_max(
                    1e30
                )
                steps, chances = steps + growing, chances + growing * gain.clamp_max(0).exp()
                diverged = diverged | (growing & self._diverges(gain, point.value, slowing))
                walled = walled | (growing & ~point.value.isfinite())
                growing = growing & (gain > -DIVERGENT)
                found_weight = found_weight.logaddexp(gain)
                found = point.where(uniform <= (gain - found_weight).exp(), found)
                stretch = _Stretch(momentum, momentum, momentum)
                for _ in range((leaf & -leaf).bit_length() - 1):  # the subtrees that end here
                    stretch, goes_on = halves.pop().join(stretch)
                    growing = growing & goes_on
                halves.append(stretch)
                if not growing.any():
                    break
            takes = growing & (uniforms[1] <= (found_weight - log_weight).exp())
            chosen, moved = found.where(takes, chosen), moved | takes
            whole, goes_on = _Stretch(far, near, path.total).join(halves[0])
            if not (growing := growing & goes_on).any():
                break
            log_weight = log_weight.logaddexp(found_weight)
            front, back = point.where(forwards, front), back.where(forwards, point)
            path = _Stretch(far.where(ahead, momentum), momentum.where(ahead, far), whole.total)
        self._count(moved, chances / steps, walled, diverged)
        self.chain_state |= {"tree_depth": depths, "n_steps": steps}
        return chosen, moved
