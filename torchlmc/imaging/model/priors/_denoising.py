"""A denoiser as a prior."""

import inspect
import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from .... import _precision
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


@torch.no_grad()
def denoised(denoiser: Callable[..., Tensor], images: Tensor, level: float) -> Tensor:
    """Of (batch, channels, Y, X). It gets its own dtype, and the level if it takes one."""
    weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
    given = images.to(next((w.dtype for w in weights), images.dtype), copy=True)
    arguments = (given, level) if _takes_level(denoiser) else (given,)
    clean = _precision.as_caller(denoiser)(*arguments)
    if not isinstance(clean, Tensor) or clean.shape != images.shape:
        found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
        raise ValueError(f"the denoiser must return the shape {tuple(images.shape)}, not {found}")
    return clean.to(images.dtype)


def _takes_level(denoiser: Callable[..., Tensor]) -> bool:
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name == "sigma")
