"""A denoiser as a prior."""

import math
from collections.abc import Callable

from torch import Tensor, nn

from ....prox import denoised
from .._likelihood import Likelihood
from .._observation import Observation
from ._base import Prior


class Denoising(Prior):
    """The prior whose score is tau (D(x) - x) / level^2, by Tweedie's formula, for a denoiser D.

    It has no energy, and its scale is that weight tau.
    """

    name = "denoiser"
    tunes_scale = False
    damping = 1.0  # a denoiser need not be a gradient, and then it stirs the chain up

    def __init__(self, denoiser: Callable[..., Tensor], level: float, units: Likelihood) -> None:
        self._denoiser, self._units = denoiser, units
        self._stiffness = (units.unit / level) ** 2
        self._level = level
        weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
        self._dtype = next((w.dtype for w in weights), units.scene_dtype)

    def first_scale(self, seen: Observation, likelihood: Likelihood) -> float:
        return 1.0

    def tau(self, scale: float, likelihood: Likelihood) -> float:
        return scale

    def stiffness(self, scale: float, dims: int) -> float:
        """The largest curvature, if x - D(x) does not expand distances."""
        return scale * self._stiffness

    def time_step(self, scale: float, dims: int) -> float:
        return 1 / math.sqrt(1 + scale * self._stiffness)

    def rate(self, scale: float) -> float:
        return math.sqrt(scale * self._stiffness)

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        unit = self._units.unit
        images = (x.to(self._dtype) * unit + self._units.offset).view(len(x), -1, *x.shape[-2:])
        clean = denoised(self._denoiser, images, self._level)
        return out.add_((images - clean).view_as(x), alpha=scale * self._stiffness / unit)

    def add_to_channels(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        """A denoiser sees the colours together."""
        return self.add_gradient(out, x, scale)
