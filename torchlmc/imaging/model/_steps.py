"""Step sizes that follow from the blur and the prior, with constants fitted to exact posteriors.

All are in the chain's units, where the data term has a curvature of at most 1.
"""

import math

import torch

from ...samplers import SKROCK
from ._likelihood import Likelihood
from ._observation import Observation
from .priors import Prior

MYULA, MYULA_SMOOTHING, ULPDA = 0.2, 1.0, 0.95  # the paper's
SKROCK_STAGES = 10


class Steps:
    """Knows the data term's curvature at each spatial frequency, as far as that is known.

    Attributes:
        shortening: A factor on the step of kinetic Langevin, which a divergence lowers.
    """

    shortening = 1.0

    def __init__(self, observation: Observation, likelihood: Likelihood) -> None:
        # Unless it is known better: as stiff as can be somewhere, and blind somewhere else.
        self._fine_curvature, self._curvatures = 1.0, torch.zeros(1, device="cpu")
        self._longest, self._dims = likelihood.longest_step, observation.dims
        curvatures = observation.squared_transfer() if likelihood.follows_spectrum else None
        if curvatures is not None:
            size = curvatures.shape
            waves = [(math.pi * torch.arange(n, device="cpu") / n).sin() ** 2 for n in size]
            roughness = torch.stack(torch.meshgrid(*waves, indexing="ij")).sum(0).clamp_max(1)
            if likelihood.is_uniform:
                self._fine_curvature = float((curvatures * roughness).max())
            if observation.keep is None:
                self._curvatures = curvatures

    def _typical_rate(self, prior: Prior, scale: float) -> float:
        """About 1 over a pixel's standard deviation, which the softest frequencies set."""
        return float((self._curvatures + prior.rate(scale) ** 2).reciprocal().mean().rsqrt())

    def kinetic(self, prior: Prior, scale: float) -> float:
        """The time step. Data and prior stiffen each other only in fine detail."""
        joint = (0.6 * self._fine_curvature + prior.time_step(scale, self._dims) ** -2) ** -0.5
        return min(self._longest, joint) * self.shortening

    def friction(self, prior: Prior, scale: float) -> float:
        """The friction under which kinetic Langevin mixes best."""
        return self._typical_rate(prior, scale) * prior.damping

    def overdamped(self, prior: Prior, scale: float) -> float:
        """ULA's step."""
        return MYULA / (1 + prior.stiffness(scale, self._dims))

    def skrock(self, prior: Prior, scale: float) -> float:
        """Stable, and short enough that a typical direction does not come out too narrow."""
        stable = SKROCK.stability_limit(SKROCK_STAGES) / (1 + prior.stiffness(scale, self._dims))
        return min(stable / 2, 0.3 / self._typical_rate(prior, scale) ** 2)
