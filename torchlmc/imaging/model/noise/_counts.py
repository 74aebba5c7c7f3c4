"""The Poisson noise of `deconvolve`, whose prior is on the photons themselves."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .... import _checks
from .._coordinates import Coordinates, Reflected
from .._likelihood import Likelihood
from .._observation import Observation
from .._smoothing import local_mean
from ._poisson import PoissonTerm


class Counts(Likelihood):
    """Photon counts y ~ Poisson(A x), for x >= 0."""

    follows_spectrum = is_uniform = False
    only_kinetic = "Poisson noise"

    def __init__(self, observation: Observation, sigma: Any) -> None:
        _check_counts(observation, sigma)
        super().__init__(observation, observation.y)
        y = self.data[None]
        self.sigma = float(y.mean().sqrt())
        rate = torch.minimum(y, local_mean(y, 2) if y.ndim > 2 else y).clamp_min(0.1)
        # Few counts make the potential steep on one side, and at 0 it ends in a wall.
        curvature = self.kept((1.5 * y + 10 * y.clamp_max(1)) / rate**2 + 25 * (y == 0))
        reach = self.operator(y.new_ones(1, *observation.shape))
        # Under a sharp PSF a pixel meets all of that alone.
        sharpness = float(observation.kernel.max())
        stiffness = self.operator.adjoint(curvature * reach) * (1 + 4 * sharpness)
        self._steps = stiffness.clamp_min(1e-30).rsqrt()
        floor = (3 * y * sharpness * self.operator(self._steps)).clamp(rate / 50, rate / 4)
        self._poisson = PoissonTerm.of(self.data, floor)

    def coordinates(self) -> Coordinates:
        return Reflected(self._steps)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        slope = self.kept(self._poisson.slope(self.operator.affine(x, 1.0)))
        return self.operator.affine(slope, 1.0, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        rate = self.operator(x)
        return self.kept((self.data - rate) / rate.clamp_min(self._poisson.floor).sqrt())


def _check_counts(observation: Observation, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError(f"the counts set the level of Poisson noise; drop sigma={sigma}")
    counts = observation.y if observation.keep is None else observation.y[observation.keep]
    _checks.positive("under Poisson noise the image", counts, or_zero=True)
    _checks.positive("under Poisson noise the PSF", observation.kernel, or_zero=True)
    if (counts != counts.round()).any():
        warnings.warn(
            "the image is not whole numbers; Poisson noise is right only in units of photons",
            stacklevel=5,
        )
