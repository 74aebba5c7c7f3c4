"""Image priors, in the chain's units. Each also says how stiff it is, from which steps follow."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks
from ..prox import L1, L21, TV, Prox
from ..prox._tv import add_huber_gradient
from ._likelihoods import Likelihood

NAMES = ("tv", "mc-tv", "me-tv")
# Times 1 / tau, the size of a typical difference between neighbours:
_HUBER_WIDTH = 0.15
_TIME_STEP = 0.3
_GAMMA = 4.5  # the paper's 15, at its tau of 0.3
_ENVELOPE_ITERATIONS = 20


class Variation:
    """tau TV(x), minus the concave part that makes it MC-TV or ME-TV."""

    damping = 0.6

    def __init__(self, name: str, tau: float, gamma: float | None, isotropic: bool) -> None:
        self.name, self.tau, self._gamma, self.isotropic = name, tau, gamma, isotropic
        self._envelope = TV(1.0, _ENVELOPE_ITERATIONS)

    @property
    def gamma(self) -> float:
        """The smoothing of the concave part."""
        return _GAMMA / self.tau if self._gamma is None else self._gamma

    def time_step(self) -> float:
        """The longest accurate step of kinetic Langevin."""
        return _TIME_STEP / self.tau

    def rate(self) -> float:
        """About 1 over the size of the detail that the prior allows."""
        return self.tau

    def curvature(self) -> float:
        """The largest curvature of the smoothed prior."""
        return 8 * self.tau**2 / _HUBER_WIDTH

    def add_gradient(self, out: Tensor, x: Tensor) -> Tensor:
        """Add the gradient of the whole prior, with TV smoothed to Huber's function."""
        add_huber_gradient(out, x, self.tau, _HUBER_WIDTH / self.tau, self.isotropic)
        return self.add_concave_gradient(out, x)

    def add_concave_gradient(self, out: Tensor, x: Tensor, scale: float = 1.0) -> Tensor:
        """Add `scale` times the gradient of the concave part, which is smooth."""
        if self.name == "mc-tv":
            add_huber_gradient(out, x, -scale * self.tau, self.gamma)
        elif self.name == "me-tv":
            out.add_(self._envelope(x, self.gamma).sub_(x), alpha=scale * self.tau / self.gamma)
        return out

    def of_image(self) -> Prox:
        """The convex part, as a function of x."""
        return TV(self.tau, isotropic=self.isotropic)

    def of_differences(self) -> Prox:
        """The convex part, as a function of Dx."""
        return L21(self.tau) if self.isotropic else L1(self.tau)


class Denoising:
    """The prior whose score is tau (D(x) - x) / level^2, by Tweedie's formula, for a denoiser D."""

    name = "denoiser"
    damping = 1.0  # a denoiser need not be a gradient, and then it stirs the chain up

    def __init__(
        self, denoiser: Callable[..., Tensor], level: float, tau: float, units: Likelihood
    ) -> None:
        self.tau, self._denoiser, self._units = tau, denoiser, units
        self._stiffness = tau * (units.unit / level) ** 2
        self._arguments = (level,) if _takes_level(denoiser) else ()
        weights = denoiser.parameters() if isinstance(denoiser, nn.Module) else ()
        self._dtype = next((w.dtype for w in weights), units._scene_dtype)

    def time_step(self) -> float:
        """The longest accurate step of kinetic Langevin."""
        return 1 / math.sqrt(1 + self._stiffness)

    def rate(self) -> float:
        """About 1 over the size of the detail that the prior allows."""
        return math.sqrt(self._stiffness)

    def curvature(self) -> float:
        """The largest curvature, if x - D(x) does not expand distances."""
        return self._stiffness

    def add_gradient(self, out: Tensor, x: Tensor) -> Tensor:
        """Add minus the score."""
        unit = self._units.unit
        images = (x.to(self._dtype) * unit + self._units.offset).view(len(x), -1, *x.shape[-2:])
        with torch.no_grad():
            clean = self._denoiser(images.clone(), *self._arguments)
        if not isinstance(clean, Tensor) or clean.shape != images.shape:
            found = tuple(clean.shape) if isinstance(clean, Tensor) else type(clean).__name__
            raise ValueError(
                f"the denoiser must return the shape {tuple(images.shape)}, not {found}"
            )
        return out.add_((images - clean).view_as(x), alpha=self._stiffness / unit)


Prior = Variation | Denoising


def _takes_level(denoiser: Callable[..., Tensor]) -> bool:
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return positional and (second.default is second.empty or second.name == "sigma")


def check(prior: Any, gamma: float | None, isotropic: bool, denoiser_sigma: float | None) -> None:
    """Refuse a prior that does not exist, or a setting that it would ignore."""
    if callable(prior):
        if gamma is not None or not isotropic:
            raise ValueError("gamma and isotropic belong to the TV priors; drop them")
        if isinstance(prior, Prox):
            raise TypeError(f"prior must be one of {NAMES} or a denoiser, not the prox {prior}")
        return
    _checks.choice("prior", prior, NAMES)
    if gamma is not None and prior == "tv":
        raise ValueError(f"gamma={gamma} belongs to the priors mc-tv and me-tv; drop it")
    if denoiser_sigma is not None:
        raise ValueError(f"denoiser_sigma={denoiser_sigma} needs a denoiser as the prior")
