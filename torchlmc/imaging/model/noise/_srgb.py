"""Pictures whose values are sRGB codes. A lens blurs the light, and not its code."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._likelihood import Likelihood, rounded
from .._observation import Observation
from ._base import Clipping, Noise, Pixelwise
from ._patches import Patches

_TOE, _KNEE = 12.92, 0.04045  # the slope near black, and the code at which that ends


def decoded(code: Tensor) -> tuple[Tensor, Tensor]:
    """The light of codes in 0..1, and its derivative. Beyond white it goes on straight."""
    base = (code.clamp(_KNEE, 1) + 0.055).div_(1.055)
    power = base.log().mul_(1.4).exp_()
    slope = (power * (2.4 / 1.055)).masked_fill_(code < _KNEE, 1 / _TOE)
    return (code - code.clamp(_KNEE, 1)).mul_(slope).addcmul_(power, base), slope


def encoded(light: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `decoded`, and its derivative."""
    base = light.clamp(_KNEE / _TOE, 1)
    root = base.log().div_(2.4).exp_().mul_(1.055)
    slope = (root / base).div_(2.4).masked_fill_(light < base, _TOE)
    return (light - base).mul_(slope).add_(root).sub_(0.055), slope


class Srgb(Noise):
    """Any noise on the codes of a picture that was blurred in linear light."""

    def __init__(self, noise: Noise, white: float) -> None:
        self.noise, self.white = noise, white

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        return self.noise.energy(observed, expected)

    def variance(self, expected: Tensor) -> Tensor | float:
        return self.noise.variance(expected)

    def slope(self, observed: Tensor, expected: Tensor) -> Tensor:
        return self.noise.slope(observed, expected)

    def likelihood(self, seen: Observation, clipping: Clipping) -> Likelihood:
        return _InLight(seen, self, clipping)

    def __repr__(self) -> str:
        return f"{self.noise} on sRGB codes"


class Sensor(Noise):
    """Gaussian noise on sRGB codes: the sensor's, affine in the light, plus some of their own."""

    def __init__(self, patches: Patches, white: float) -> None:
        def design(codes: NDArray[Any]) -> NDArray[Any]:
            return torch.stack(_terms(torch.from_numpy(codes / white)), 1).numpy()

        many = len(patches.groups()[0]) >= 4
        found = patches.regress(design, positive=True)[0] if many else (patches.constant(), 0, 0)
        self._white = white
        self._weights = [rounded(w) for w in np.maximum(found, (patches.rounding, 0, 0))]

    def variance(self, expected: Tensor) -> Tensor:
        terms = zip(self._weights, _terms(expected / self._white), strict=True)
        return torch.stack([weight * term for weight, term in terms]).sum(0)

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        """The variance is that at the observed code, which the blur has made a good guide."""
        return (expected - observed).square() / (2 * self.variance(observed))

    def slope(self, observed: Tensor, expected: Tensor) -> Tensor:
        return (expected - observed) / self.variance(observed)

    def __repr__(self) -> str:
        dark, light = self.spread(torch.tensor([0.1, 0.9]) * self._white).tolist()
        return f"Gaussian noise of {dark:.3g} in the shadows and {light:.3g} in the highlights"


def _terms(code: Tensor) -> list[Tensor]:
    light, slope = decoded(code.clamp(0, 1))
    return [torch.ones_like(code), slope**-2, light / slope**2]


class _InLight(Pixelwise):
    """The scene and the prior stay in codes, which the eye sees as even steps."""

    longest_step = 1.3
    is_uniform = False
    noise: Srgb

    def _without_scene(self, seen: Observation) -> Tensor:
        beyond = decoded(seen.y.new_tensor(seen.beyond / self.noise.white))[0]
        return beyond * seen.stray()

    def _through(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The expected codes, and the derivatives of decoding and of encoding."""
        white = self.noise.white
        light, decoding = decoded((x * self.unit).add_(self.offset).div_(white))
        code, encoding = encoded(self.operator(light) + self._background)
        return code.mul_(white), decoding, encoding

    def expected(self, x: Tensor) -> Tensor:
        return self._through(x)[0]

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        expected, decoding, encoding = self._through(x)
        slope = self.slope(expected).mul_(encoding)
        return decoding.mul_(self.operator.affine(slope, self.unit, adjoint=True, out=out))

    def light(self, x: Tensor, noise: Tensor) -> tuple[Tensor, float]:
        image, spread = self._completed(x, noise)
        light, slope = decoded(image / self.noise.white)
        return light, float((spread * slope / self.noise.white).square().mean())
