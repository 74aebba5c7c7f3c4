"""The Poisson noise of `deconvolve`, whose prior is on the photons themselves."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .... import _checks
from .._coordinates import Coordinates, Reflected
from .._likelihood import Likelihood
from .._observation import Observation


class Counts(Likelihood):
    """Photon counts y ~ Poisson(A x), for x >= 0."""

    follows_spectrum = is_uniform = False
    only_kinetic = "Poisson noise"

    def __init__(self, seen: Observation, sigma: Any) -> None:
        _check_counts(seen, sigma)
        super().__init__(seen, seen.y)
        y = self.data[None]
        self.sigma = float(y.mean().sqrt())
        rate = torch.minimum(y, _local_mean(y)).clamp_min(0.1)
        # Few counts make the potential steep on one side, and at 0 it ends in a wall.
        curvature = self.kept((1.5 * y + 10 * y.clamp_max(1)) / rate**2 + 25 * (y == 0))
        reach = self.operator(y.new_ones(1, *seen.shape))
        # Under a sharp PSF a pixel meets all of that alone.
        sharpness = 1.0 if seen.kernel is None else float(seen.kernel.max())
        stiffness = self.operator.adjoint(curvature * reach) * (1 + 4 * sharpness)
        self._steps = stiffness.clamp_min(1e-30).rsqrt()
        # The force y / rate stops growing where one step of it would throw a pixel far away, at a
        # rate that the posterior all but never visits.
        self._floor = (3 * y * sharpness * self.operator(self._steps)).clamp(rate / 50, rate / 4)

    def coordinates(self) -> Coordinates:
        return Reflected(self._steps)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        ratio = self.data / self.operator(x).clamp_min(self._floor)
        return self.operator.affine(self.kept(ratio.sub_(1)), -1.0, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        rate = self.operator(x)
        return self.kept((self.data - rate) / rate.clamp_min(self._floor).sqrt())


def _local_mean(y: Tensor) -> Tensor:
    if y.ndim < 3:
        return y
    return functional.avg_pool2d(functional.pad(y, (1, 1, 1, 1), "replicate"), 3, 1)


def _check_counts(seen: Observation, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError(f"the counts set the level of Poisson noise; drop sigma={sigma}")
    counts = seen.y if seen.keep is None else seen.y[seen.keep]
    _checks.positive("under Poisson noise the image", counts, or_zero=True)
    if seen.kernel is not None:
        _checks.positive("under Poisson noise the PSF", seen.kernel, or_zero=True)
    if (counts != counts.round()).any():
        warnings.warn(
            "the image is not whole numbers; Poisson noise is right only in units of photons",
            stacklevel=5,
        )
