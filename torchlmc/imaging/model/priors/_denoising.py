"""The denoiser of `deconvolve`, which works in the image's own units."""

import math
from collections.abc import Callable

from torch import Tensor, nn

from ....prox import denoised
from .._likelihood import Likelihood
from ._denoiser import ScorePrior


class Denoising(ScorePrior):
    """The score is tau (D(x) - x) / level^2, and the scale is that weight tau."""

    def __init__(self, denoiser: Callable[..., Tensor], level: float, units: Likelihood) -> None:
        self._denoiser, self._level, self._units = denoiser, level, units
        self._stiffness = (units.unit / level) ** 2
        weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
        self._dtype = next((w.dtype for w in weights), units.scene_dtype)

    def time_step(self, scale: float, dims: int) -> float:
        return 1 / math.sqrt(1 + scale * self._stiffness)

    def add_gradient(self, out: Tensor, x: Tensor, scale: float) -> Tensor:
        unit = self._units.unit
        images = (x.to(self._dtype) * unit + self._units.offset).view(len(x), -1, *x.shape[-2:])
        clean = denoised(self._denoiser, images, self._level)
        return out.add_((images - clean).view_as(x), alpha=scale * self._stiffness / unit)
