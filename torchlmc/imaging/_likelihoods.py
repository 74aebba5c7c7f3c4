"""Noise models. Each chooses the units that the chain works in."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import _checks
from ..linops import Blur, LinearOperator
from ..prox import GaussianData
from ._noise_level import estimate_sigma
from ._observation import Observation

_FLOAT32_RANGE = 3e5  # in sigmas; beyond it float32 would round a pixel by over 1% of the noise


class Likelihood:
    """-log p(y | scene) as a function of x = (scene - offset) / unit, with chains on axis 0."""

    unit, offset = 1.0, 0.0
    sigma: float

    def __init__(self, seen: Observation, data: Tensor) -> None:
        self.operator, self.keep, self.frame = seen.operator, seen.keep, seen.frame
        # A blur follows its input's dtype; a user's operator may work only in that of y.
        narrow = seen.is_blur and max(map(abs, data.aminmax())) < _FLOAT32_RANGE
        self.data = data.to(
            torch.float32 if narrow else torch.float64 if seen.is_blur else data.dtype
        )
        self._scene_dtype = seen.y.dtype

    def to_chain(self, scene: Tensor) -> Tensor:
        """A scene in the chain's units."""
        return (scene - self.offset).div_(self.unit).to(self.data.dtype)

    def to_frame(self, x: Tensor, is_spread: bool = False) -> Tensor:
        """The frame of x in the units of y."""
        image = x[self.frame].to(self._scene_dtype) * self.unit
        return image if is_spread else image.add_(self.offset)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        """The gradient at x, which may be written to `out`."""
        raise NotImplementedError

    def residual(self, x: Tensor) -> Tensor:
        """y minus its prediction from x, in standard deviations of the noise; 0 where missing."""
        raise NotImplementedError

    def _kept(self, values: Tensor) -> Tensor:
        return values if self.keep is None else values.mul_(self.keep)


class GaussianNoise(Likelihood):
    """White Gaussian noise. In its units the largest curvature is 1, whatever the units of y."""

    def __init__(self, seen: Observation, sigma: float | None) -> None:
        self.sigma = estimate_sigma(seen.with_gaps()) if sigma is None else sigma
        self.unit, self._norm = self.sigma / seen.norm, seen.norm
        self.offset = float(seen.guess().mean())
        flat = seen.operator(seen.y.new_full((1, *seen.shape), self.offset))[0]
        super().__init__(seen, (seen.y - flat).div_(self.unit))

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        if self.keep is None:
            return self.operator._gram(x, self._norm**-2, self.data, out=out)
        misfit = self._kept(self.operator._affine(x, 1.0, self.data, -1.0))
        return self.operator._affine(misfit, self._norm**-2, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        return self._kept(self.operator._affine(x, -1 / self._norm, self.data, 1 / self._norm))

    def as_prox(self) -> GaussianData:
        """The same term, for a sampler that takes its prox."""
        operator = self.operator if self.keep is None else _Masked(self.operator, self.keep)
        return GaussianData(self._kept(self.data.clone()), self._norm, operator)


class _Masked(LinearOperator):
    def __init__(self, operator: LinearOperator, keep: Tensor) -> None:
        super().__init__()
        self.operator, self.keep = operator, keep

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x) * self.keep

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y * self.keep)

    def _norm_bound(self, x: Tensor) -> float:
        return self.operator._norm_bound(x)


class PoissonNoise(Likelihood):
    """Photon counts y ~ Poisson(A x), for x >= 0.

    Attributes:
        steps: For each pixel of the scene, the time step that its curvature allows.
    """

    def __init__(self, seen: Observation, sigma: Any) -> None:
        _check_counts(seen, sigma)
        super().__init__(seen, seen.y)
        y = self.data[None]
        self.sigma = float(y.mean().sqrt())
        rate = torch.minimum(y, _local_mean(y)).clamp_min(0.1)
        # Few counts make the potential steep on one side, and at 0 it ends in a wall.
        curvature = self._kept((1.5 * y + 10 * y.clamp_max(1)) / rate**2 + 25 * (y == 0))
        reach = self.operator(y.new_ones(1, *seen.shape))
        # Under a sharp PSF a pixel meets all of that alone.
        sharpness = float(self.operator.get_buffer("kernel").max()) if seen.is_blur else 1.0
        stiffness = self.operator.adjoint(curvature * reach) * (1 + 4 * sharpness)
        self.steps = stiffness.clamp_min(1e-30).rsqrt()
        # The force y / rate stops growing where one step of it would throw a pixel far away, at a
        # rate that the posterior all but never visits.
        self._floor = (3 * y * sharpness * self.operator(self.steps)).clamp(rate / 50, rate / 4)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        ratio = self.data / self.operator(x).clamp_min(self._floor)
        return self.operator._affine(self._kept(ratio.sub_(1)), -1.0, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        rate = self.operator(x)
        return self._kept((self.data - rate) / rate.clamp_min(self._floor).sqrt())


def _local_mean(y: Tensor) -> Tensor:
    if y.ndim < 3:
        return y
    return functional.avg_pool2d(functional.pad(y, (1, 1, 1, 1), "replicate"), 3, 1)


def _check_counts(seen: Observation, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError(f"the counts set the level of Poisson noise; drop sigma={sigma}")
    counts = seen.y if seen.keep is None else seen.y[seen.keep]
    _checks.positive("under Poisson noise the image", counts, or_zero=True)
    if isinstance(seen.operator, Blur):
        _checks.positive("under Poisson noise the PSF", seen.operator.kernel, or_zero=True)
    if (counts != counts.round()).any():
        warnings.warn(
            "the image is not whole numbers; Poisson noise is right only in units of photons",
            stacklevel=5,
        )


LIKELIHOODS = {"gaussian": GaussianNoise, "poisson": PoissonNoise}
