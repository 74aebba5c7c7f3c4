"""Step sizes that follow from the blur and the prior, with constants fitted to exact posteriors.

All are in the chain's units, where the data term has a curvature of at most 1.
"""

import math

import torch

from ..linops import Blur
from ..samplers._skrock import stability_limit
from ._observation import Observation
from ._priors import Prior

MYULA, MYULA_SMOOTHING, ULPDA = 0.2, 1.0, 0.95  # the paper's
SKROCK_STAGES = 10
_LONGEST_TIME_STEP = 1.65  # 2 is the limit of stability
_FREQUENCIES = 64


class Steps:
    """Knows the data term's curvature at each spatial frequency, as far as that is known."""

    def __init__(self, seen: Observation, gaussian: bool) -> None:
        # Unless it is known better: as stiff as can be somewhere, and blind somewhere else.
        self._fine_curvature, self._curvatures = 1.0, torch.zeros(1, device="cpu")
        if gaussian and isinstance(seen.operator, Blur):
            kernel = seen.operator.kernel.detach().cpu().double() / seen.norm
            size = [max(side, _FREQUENCIES) for side in kernel.shape]
            curvatures = torch.fft.fft2(kernel, size).abs().square()
            down, across = ((math.pi * torch.arange(n, device="cpu") / n).sin() ** 2 for n in size)
            roughness = (down[:, None] + across).clamp_max(1)
            self._fine_curvature = float((curvatures * roughness).max())
            if seen.keep is None:
                self._curvatures = curvatures

    def _typical_rate(self, prior: Prior) -> float:
        """About 1 over a pixel's standard deviation, which the softest frequencies set."""
        return float((self._curvatures + prior.rate() ** 2).reciprocal().mean().rsqrt())

    def kinetic(self, prior: Prior) -> float:
        """The time step. Data and prior stiffen each other only in fine detail."""
        joint = (0.6 * self._fine_curvature + prior.time_step() ** -2) ** -0.5
        return min(_LONGEST_TIME_STEP, joint)

    def friction(self, prior: Prior) -> float:
        """The friction under which kinetic Langevin mixes best."""
        return self._typical_rate(prior) * prior.damping

    def overdamped(self, prior: Prior) -> float:
        """ULA's step."""
        return MYULA / (1 + prior.curvature())

    def skrock(self, prior: Prior) -> float:
        """Stable, and short enough that a typical direction does not come out too narrow."""
        stable = stability_limit(SKROCK_STAGES) / (1 + prior.curvature())
        return min(stable / 2, 0.3 / self._typical_rate(prior) ** 2)
