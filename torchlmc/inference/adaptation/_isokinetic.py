"""MCLMC with a Metropolis test (Robnik, Cohn-Gordon and Seljak, 2025), for very many values.

A Hamiltonian path conserves energy. The scale of a hierarchical model is tied to the size of all
its effects, so it moves only as fast as resampling the momenta changes the energy. At a constant
speed, U is free to change.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...samplers import HMC, Flat, Point

# The first and last kick of each pair of steps, where leapfrog has 0.5 (Blanes, Casas and
# Sanz-Serna, 2014). It allows steps about 1.4 times as long.
_OUTER_KICK = 0.42356


class Isokinetic(HMC):
    """`HMC` until `is_on`. Then the speed is sqrt(dimension), so lr keeps the same scale."""

    is_on = False

    def propose(
        self, flat: Flat, current: Point, evaluate: Callable[[Tensor], Point]
    ) -> tuple[Point, Tensor]:
        if not self.is_on:
            return super().propose(flat, current, evaluate)
        steps, jitter = self.shared_setting("steps"), self.shared_setting("jitter")
        velocity = self.noise.normal(current.x)
        speed = torch.linalg.vector_norm(velocity, dim=1, keepdim=True)
        self.chain_state["energy"] = current.value + speed[:, 0].square() / 2
        spread = self.noise.uniform(speed) * (2 * jitter) + (1 - jitter)
        length = flat.setting("lr") * flat.size**0.5 * spread
        outer, unit = 0.5 if steps % 2 else _OUTER_KICK, length / (flat.size - 1)
        kicks, point = (2 * outer * unit, (2 - 2 * outer) * unit), current
        gained = _kick(velocity.div_(speed), point.grad, outer * unit)
        for step in range(1, steps + 1):
            point = evaluate(point.x.addcmul(length, velocity))
            gained += _kick(velocity, point.grad, kicks[step % 2] if step < steps else outer * unit)
        return point, (1 - flat.size) * gained[:, 0]


def _kick(velocity: Tensor, grad: Tensor, time: Tensor) -> Tensor:
    """Turn unit rows downhill, in place. Return the kinetic energy gained for each dimension."""
    size = torch.linalg.vector_norm(grad, dim=1, keepdim=True).clamp_min_(1e-30)
    against = 1 + torch.linalg.vecdot(velocity, grad)[:, None] / size
    turn = time * size
    lost = (-turn).expm1()  # in this form nothing overflows
    excess = against * lost * (lost + 2) / 2
    downhill = lost * (against * lost + 2) / (2 * size)
    velocity.mul_((1 + lost) / (1 + excess)).addcmul_(downhill / (1 + excess), grad)
    return turn + excess.log1p()
