"""A field of experts as a prior, with the weak terms that photons and stacks add to it."""

import torch
from torch import Tensor
from torch.nn import functional

from ....linops import Gradient
from ....prox import add_huber_gradient
from ._base import Prior
from ._experts import Experts

_STEP = 1.5  # over the root of the curvature, where 2 is unstable; checked against HMC
# In a stack, experts of full weight may draw a fibre's light together into beads. So the data can
# choose a smaller weight, with a weak quadratic term that makes uneven light costly.
_STACK_WEIGHT, _EVENNESS = 0.675, 0.0014  # fitted on soft tubes and shells
_FLATNESS_WIDTH = 3.0  # of Huber's function, in the term that `flatness` weighs
_RATES = {2: 0.15, 3: 0.1}  # set the friction; the law does not depend on them
_NO_KINK = 1e6  # a width under which Huber's function is a square


class FieldOfExperts(Prior):
    """Experts on a plane, or on a stack's planes of all three orientations."""

    name = "learned"
    tunes_scale = False
    edge_friction = 0.3  # fitted in quality.py --tuning; the law does not depend on it
    _weight, _evenness = _STACK_WEIGHT, _EVENNESS

    def __init__(
        self, experts: Experts, dims: int = 2, depth: float = 1.0, flatness: float = 0.0
    ) -> None:
        self.experts, self._dims, self._depth, self._flatness = experts, dims, depth, flatness
        self._curvature = float(f"{experts.curvature():.4g}")

    @property
    def geometry(self) -> tuple[int, float]:
        """The number of axes, and the length of a voxel over its width."""
        return self._dims, self._depth

    def _orientations(self, x: Tensor) -> list[tuple[float, tuple[int, ...]]]:
        """The weight of each, and the order of the axes that puts its planes last."""
        if x.ndim == 3:
            return [(1.0, (0, 1, 2))]
        side = self._weight / 3 / self._depth  # longer voxels say less of their neighbours in z
        return [
            (self._weight - 2 * side, (0, 1, 2, 3)),
            (side, (0, 2, 1, 3)),
            (side, (0, 3, 2, 1)),
        ]

    def energy(self, x: Tensor) -> Tensor:
        experts, total = self.experts.to(x), torch.zeros_like(x)
        for weight, order in self._orientations(x):  # each order is its own inverse
            turned = x.permute(order)
            terms = experts.energy(turned.reshape(-1, *turned.shape[-2:]))
            total = total + weight * terms.view(turned.shape).permute(order)
        if x.ndim == 4:
            slopes = Gradient(3)(x) * x.new_tensor([1 / self._depth, 1, 1]).view(3, 1, 1, 1)
            total = total + self._evenness / 2 * slopes.square().sum(1)
        if self._flatness:
            lengths = (Gradient(2)(x).square().sum(1) + 1e-20).sqrt()
            huber = functional.smooth_l1_loss(
                lengths, 0 * lengths, reduction="none", beta=_FLATNESS_WIDTH
            )
            total = total + self._flatness * huber
        return total

    def _scaled(self, like: Tensor, scale: float, weight: float) -> tuple[Experts, Tensor]:
        """Kept from step to step."""
        kept, key = vars(self).setdefault("_kept", {}), (like.device, like.dtype, scale)
        if kept.get(weight, (None,))[0] != key or kept[weight][1] is not self.experts:
            experts = self.experts.to(like).scaled(scale, weight)
            kept[weight] = key, self.experts, (experts, experts.back())
        return kept[weight][2]

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        for number, (weight, order) in enumerate(self._orientations(x)):
            turned, (experts, back) = x.permute(order).contiguous(), self._scaled(x, scale, weight)
            target = out if number == 0 else torch.zeros_like(turned)
            planes = (-1, *turned.shape[-2:])
            experts.add_gradient(target.view(planes), turned.view(planes), back)
            if number:
                out.add_(target.permute(order))
        if x.ndim == 4 and self._evenness:
            weight = self._evenness * _NO_KINK * scale
            add_huber_gradient(out, x, weight, _NO_KINK / scale, True, 1 / self._depth)
        if self._flatness:
            add_huber_gradient(out, x, self._flatness * scale, _FLATNESS_WIDTH / scale)
        return out

    def stiffness(self, scale: float, dims: int) -> float:
        return self._curvature * scale**2 * (1 if dims == 2 else self._weight)

    def time_step(self, scale: float, dims: int) -> float:
        return _STEP / self.stiffness(scale, dims) ** 0.5

    def rate(self, scale: float) -> float:
        return _RATES[self._dims] * scale
