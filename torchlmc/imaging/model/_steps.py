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
# The least damping per step under haze, where the prior's rate says nothing about the data term.
_HAZY_DAMPING = 0.025
# The step at a curvature of 1, where the limit of stability is 2. It is safe with haze or many
# photons, which keep each Poisson rate near its count.
_STEADY_STEP = 1.5


class Steps:
    """Knows the data term's curvature at each spatial frequency, as far as that is known.

    Attributes:
        shortening: A factor on the step of kinetic Langevin, which a divergence lowers.
    """

    shortening, _least_damping = 1.0, 0.0

    def __init__(self, observation: Observation, likelihood: Likelihood) -> None:
        # By default, assume the worst case: a curvature of 1 in some directions, and 0 in others.
        self._fine_curvature, self._curvatures = 1.0, torch.zeros(1, device="cpu")
        self._longest, self._dims = likelihood.longest_step, observation.dims
        if stiffness := observation.stiffness(likelihood.weights):
            self._longest, self._fine_curvature = _STEADY_STEP / stiffness**0.5, stiffness / 10
            self._least_damping = _HAZY_DAMPING
            return
        curvatures = observation.squared_transfer() if likelihood.follows_spectrum else None
        if curvatures is not None:
            size = curvatures.shape
            waves = [(math.pi * torch.arange(n, device="cpu") / n).sin() ** 2 for n in size]
            roughness = torch.stack(torch.meshgrid(*waves, indexing="ij")).sum(0).clamp_max(1)
            if likelihood.is_uniform:
                self._fine_curvature = float((curvatures * roughness).max())
            if observation.keep is None:
                self._curvatures = curvatures

    def lengthen(self, curvature: float | None) -> None:
        """Take the steps that suit a data term whose curvature never exceeds this."""
        if curvature and not self._least_damping:
            self._longest = _STEADY_STEP / curvature**0.5
            self._fine_curvature *= curvature

    def _typical_rate(self, prior: Prior, scale: float) -> float:
        """About 1 over a pixel's standard deviation, which weakly constrained frequencies set."""
        return float((self._curvatures + prior.rate(scale) ** 2).reciprocal().mean().rsqrt())

    def kinetic(self, prior: Prior, scale: float) -> float:
        """The time step. The data's and the prior's curvatures add only at high frequencies."""
        joint = (0.6 * self._fine_curvature + prior.time_step(scale, self._dims) ** -2) ** -0.5
        return min(self._longest, joint) * self.shortening

    def friction(self, prior: Prior, scale: float) -> float:
        """The friction under which kinetic Langevin mixes best."""
        least = self._least_damping / self.kinetic(prior, scale)
        return max(self._typical_rate(prior, scale) * prior.damping, least)

    def overdamped(self, prior: Prior, scale: float) -> float:
        """ULA's step."""
        return MYULA / (1 + prior.stiffness(scale, self._dims))

    def skrock(self, prior: Prior, scale: float) -> float:
        """Stable, and short enough that a typical direction does not come out too narrow."""
        stable = SKROCK.stability_limit(SKROCK_STAGES) / (1 + prior.stiffness(scale, self._dims))
        return min(stable / 2, 0.3 / self._typical_rate(prior, scale) ** 2)
