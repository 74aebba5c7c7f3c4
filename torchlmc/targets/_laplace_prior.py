"""A Gaussian mixture likelihood with a Laplace prior."""

from typing import Any

import torch
from torch import Tensor

from ..noise import NoiseStream
from ..prox import L1
from ._mixtures import GaussianMixture, Target

_BATCH = 2**16
_MAX_BATCHES = 2000


class GaussianMixtureWithLaplacePrior(Target):
    """U = f + g, not normalised, with f the mixture's potential and g = rate |x - center|_1.

    This is the target of section 6.3 of the paper. Give a proximal sampler `likelihood` and
    `prior`. Exact samples come by rejection from the mixture, which is refused if the prior leaves
    almost none.

    Args:
        likelihood: A `GaussianMixture`.
        rate, center: The rate and the centre of the Laplace prior.

    Attributes:
        prior: g, a `prox.L1`.

    Example:
        >>> import torch
        >>> from torchlmc import targets
        >>> mixture = targets.paper_gaussian_mixture()
        >>> target = targets.GaussianMixtureWithLaplacePrior(mixture, rate=0.5)
        >>> x = torch.tensor([1.0, -2.0])
        >>> print(f"{target(x) - target.likelihood(x):.1f}")
        1.5
    """

    def __init__(self, likelihood: GaussianMixture, rate: float = 0.15, center: Any = 0.0) -> None:
        super().__init__()
        self.likelihood, self.prior = likelihood, L1(rate, center)

    def forward(self, x: Tensor) -> Tensor:
        return self.likelihood(x) + self.prior.value(x, x.ndim - 1)

    def _draw(self, count: int, noise: NoiseStream) -> Tensor:
        kept: list[Tensor] = []
        while sum(map(len, kept)) < count:
            points = self.likelihood._draw(_BATCH, noise)
            chance = (-self.prior.value(points, 1)).exp()
            if count > chance.sum() * _MAX_BATCHES:
                raise ValueError(
                    f"the prior keeps only {chance.mean():.1e} of the mixture's samples, too few "
                    f"to draw {count} by rejection; lower its rate, or use MYMALA"
                )
            kept.append(points[noise.uniform(chance) < chance])
        return torch.cat(kept)[:count]
