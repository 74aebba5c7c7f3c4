"""White Gaussian noise."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .... import _checks
from ....linops import Blur, LinearOperator
from ....prox import GaussianData
from ...io import Image, as_image
from .._likelihood import Likelihood
from .._observation import Observation
from ._base import Clipping, Noise


class Gaussian(Noise):
    """Noise whose size does not depend on the light.

    Args:
        sigma: Its standard deviation, in the image's units. `None` measures it in each image.
            An array, an `Image` or a path gives one for each pixel.

    Example:
        >>> from torchlmc import imaging
        >>> y, truth = (image[100:148, 200:248] for image in imaging.paper_observation())
        >>> noise = imaging.Gaussian(0.75)
        >>> imaging.restore(y, "box:5", noise=noise, draws=50, progress=False).sigma
        0.75
    """

    map: Image | None = None

    def __init__(self, sigma: Any = None) -> None:
        if isinstance(sigma, str | os.PathLike | Image) or np.ndim(sigma) > 0:
            self.map, sigma = as_image(sigma), None
        self.sigma: Any = None if sigma is None else float(_checks.positive("sigma", sigma))

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        return ((expected - observed) / self.sigma).square() / 2

    def variance(self, expected: Tensor) -> float:
        return self.sigma**2

    def spread(self, expected: Tensor) -> Tensor:
        return expected.new_tensor(self.sigma).expand_as(expected)  # its square may overflow

    def slope(self, observed: Tensor, expected: Tensor) -> Tensor:
        return (expected - observed).div_(self.sigma).div_(self.sigma)

    @property
    def has_unknown_parameters(self) -> bool:
        return self.sigma is None and self.map is None

    def estimates(self) -> dict[str, Any]:
        return {"sigma": self.sigma}

    def rearranged(self, arrange: Callable[[str, Any], Tensor]) -> Noise:
        return self if self.map is None else Gaussian(arrange("sigma", self.map.values))

    def likelihood(self, observation: Observation, clipping: Clipping) -> Likelihood:
        low, high = observation.y.aminmax()
        is_plain = bool(
            type(self).slope is Gaussian.slope and clipping.low < low <= high < clipping.high
        )
        is_plain = is_plain and observation.sigma_map is None and observation.spectrum is None
        return (
            Quadratic(observation, self.sigma)
            if is_plain
            else super().likelihood(observation, clipping)
        )


class Quadratic(Likelihood):
    """The likelihood under white Gaussian noise, whose gradient is one fused pass."""

    def __init__(self, observation: Observation, sigma: float) -> None:
        self.sigma = sigma
        self.unit, self._norm = self.sigma / observation.norm, observation.norm
        # NumPy's sum, unlike torch's, is the same on any number of threads.
        guess = observation.guess()
        self.offset = float(guess.new_tensor(guess.cpu().numpy().mean(dtype=float)))
        self._flat = (
            observation.of_level(self.offset)
            + observation.beyond * observation.stray()
            + observation.haze
        )
        super().__init__(observation, (observation.y - self._flat).div_(self.unit))
        self.is_fused = (
            observation.keep is None
            and type(observation.operator) is Blur
            and observation.operator.boundary != "reflect"
        )
        self._stray = (
            observation.stray() * (observation.beyond - self.offset) + observation.haze
        ) / self.unit

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        if self.keep is None and self.weights is None:
            return self.operator.gram(x, self._norm**-2, self.data, out=out)
        misfit = self.weighted(self.operator.affine(x, 1.0, self.data, -1.0))
        return self.operator.affine(misfit, self._norm**-2, adjoint=True, out=out)

    def expected(self, x: Tensor) -> Tensor:
        return self.operator(x).to(self.scene_dtype) * self.unit + self._flat

    def residual(self, x: Tensor) -> Tensor:
        misfit = self.operator.affine(x, -1 / self._norm, self.data, 1 / self._norm)
        return self.weighted(misfit, 0.5)

    def sensitivity(self, x: Tensor) -> Tensor:
        return self.weighted(torch.full_like(self.data, 1 / self._norm), 0.5)

    def linear_intensity(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        drawn = self.operator(x)[0] + self._norm * noise
        image = self.data if self.keep is None else self.data.where(self.keep, drawn)
        return image + self._stray, torch.full_like(image, self._norm**2)

    def as_prox(self) -> GaussianData:
        operator = self.operator if self.keep is None else _Masked(self.operator, self.keep)
        return GaussianData(self.kept(self.data.clone()), self._norm, operator)


class _Masked(LinearOperator):
    def __init__(self, operator: LinearOperator, keep: Tensor) -> None:
        super().__init__()
        self.operator, self.keep = operator, keep

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x) * self.keep

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y * self.keep)

    def norm_bound(self, x: Tensor) -> float:
        return self.operator.norm_bound(x)
