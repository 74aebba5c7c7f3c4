"""Pictures whose values are sRGB codes. A lens blurs the light, and not its code."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._coordinates import AddPrior, Coordinates, scaled_product
from .._likelihood import Likelihood, rounded
from .._observation import Observation
from ._base import Clipping, Noise, Pixelwise

_TOE, _KNEE = 12.92, 0.04045  # the slope near black, and the code at which that ends
_LONGEST_STEP, _STABLE_STEP = 1.3, 1.6  # the latter at a curvature of 1, where the limit is 2


def _power(base: Tensor, exponent: float) -> Tensor:
    """A CPU's `pow` is several times slower than this, and a GPU pays for each launch."""
    return base.log().mul_(exponent).exp_() if base.is_cpu else base.pow(exponent)


def decoded(code: Tensor) -> tuple[Tensor, Tensor]:
    """The light of codes in 0..1, and its derivative. Beyond white it goes on straight."""
    base = (code.clamp(_KNEE, 1) + 0.055).div_(1.055)
    power = _power(base, 1.4)
    slope = (power * (2.4 / 1.055)).masked_fill_(code < _KNEE, 1 / _TOE)
    return (code - code.clamp(_KNEE, 1)).mul_(slope).addcmul_(power, base), slope


def encoded(light: Tensor, white: float) -> tuple[Tensor, Tensor]:
    """The inverse of `decoded` times the code of white, and its derivative."""
    base = light.clamp(_KNEE / _TOE, 1)
    slope = _power(base, 1 / 2.4 - 1).mul_(white * 1.055 / 2.4)
    code = scaled_product(slope, base, 2.4).sub_(0.055 * white)
    return code.addcmul_(light - base, slope.masked_fill_(light < base, _TOE * white)), slope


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

    def slope_for(self, observed: Tensor) -> Callable[[Tensor], Tensor]:
        return self.noise.slope_for(observed)

    def estimates(self) -> dict[str, Any]:
        return {"noise": self.noise, "white": self.white}

    def light(self, observed: Tensor) -> tuple[Tensor, Tensor]:
        light, slope = decoded(observed / self.white)
        return light * self.white, slope

    def likelihood(self, observation: Observation, clipping: Clipping) -> Likelihood:
        return _InLight(observation, self, clipping)

    def __repr__(self) -> str:
        return f"{self.noise} on sRGB codes"


class Sensor(Noise):
    """Gaussian noise on sRGB codes: the sensor's, affine in the light, plus some of their own."""

    def __init__(self, weights: list[float], white: float) -> None:
        self.weights, self.white = weights, white

    def variance(self, expected: Tensor) -> Tensor:
        terms = zip(self.weights, sensor_terms(expected / self.white), strict=True)
        return torch.stack([weight * term for weight, term in terms]).sum(0)

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        """The variance is that at the observed code, which the blur has made a good guide."""
        return (expected - observed).square() / (2 * self.variance(observed))

    def slope(self, observed: Tensor, expected: Tensor) -> Tensor:
        return (expected - observed) / self.variance(observed)

    def slope_for(self, observed: Tensor) -> Callable[[Tensor], Tensor]:
        variance = self.variance(observed)
        return lambda expected: (expected - observed).div_(variance)

    def estimates(self) -> dict[str, Any]:
        return {"weights": self.weights, "white": self.white}

    def __repr__(self) -> str:
        dark, light = self.spread(torch.tensor([0.1, 0.9]) * self.white).tolist()
        return f"Gaussian noise of {dark:.3g} in the shadows and {light:.3g} in the highlights"


def sensor_terms(code: Tensor) -> list[Tensor]:
    """The variance that a unit of noise in the code, the readout and the photons each adds."""
    light, slope = decoded(code.clamp(0, 1))
    return [torch.ones_like(code), slope**-2, light / slope**2]


class _Power(Coordinates):
    """The code, but for its toe: the light is |u|^2.4, where u = (code + 0.055) / 1.055.

    Light cannot be negative, so a pixel's share of the light that a blur gives its neighbour is at
    most 1. That bounds the likelihood's curvature, however dark the neighbour is.

    Args:
        unit, offset: Of the chain's x, over white.
    """

    def __init__(self, unit: float, offset: float) -> None:
        self._unit, self._offset, self.lowest = unit, offset, -offset / unit
        self._at_zero = torch.tensor((offset + 0.055) / 1.055, dtype=torch.float32, device="cpu")

    def _u(self, x: Tensor) -> Tensor:
        return torch.add(self._at_zero, x, alpha=self._unit / 1.055)

    def start(self, scene: Tensor) -> list[Tensor]:
        code = (scene * self._unit).add_(self._offset)
        toe = (code.clamp_min(0.1 * self._unit) / _TOE).pow_(1 / 2.4).mul_(1.055).sub_(0.055)
        return [scene.where(code > _KNEE, toe.sub_(self._offset).div_(self._unit))]

    def scene(self, state: list[Tensor]) -> Tensor:
        size = self._u(state[0]).abs_()
        code = (size * 1.055).sub_(0.055)
        code = code.where(code > _KNEE, _power(size, 2.4).mul_(_TOE))
        return code.sub_(self._offset).div_(self._unit)

    def linear_intensity(self, state: list[Tensor]) -> Tensor:
        """Beyond white it goes on straight."""
        u = self._u(state[0])
        size = u.abs()
        base = size.clamp_max(1)
        power = _power(base, 1.4)
        self._slope = power.copysign(u)
        return base.lerp_(size, 2.4).mul_(power)

    def pull_back(self, state: list[Tensor], slope: Tensor, add_prior: AddPrior) -> list[Tensor]:
        """The light of this state must be the last that was asked for."""
        slope = scaled_product(slope, self._slope, 2.4 * self._unit / 1.055, slope)
        return [add_prior(slope, state[0])]


class _InLight(Pixelwise):
    """The scene and the prior stay in codes, which the eye sees as even steps."""

    is_uniform = False
    noise: Srgb

    def __init__(self, observation: Observation, noise: Srgb, clipping: Clipping) -> None:
        super().__init__(observation, noise, clipping)
        self._stray = self._background if self._background.any() else None  # saves a launch
        # The stiffest pixel is a bright one in the dark, which gives a share k of its light and
        # k^(1 / 2.4) of its code to each neighbour.
        spill = observation.spill(2 / 2.4)
        sharpest = self.unit * observation.norm / float(noise.spread(self.observed).min())
        self.longest_step = min(_LONGEST_STEP, rounded(_STABLE_STEP / sharpest / math.sqrt(spill)))

    def coordinates(self) -> Coordinates:
        return _Power(self.unit / self.noise.white, self.offset / self.noise.white)

    def _without_scene(self, observation: Observation) -> Tensor:
        beyond = decoded(observation.y.new_tensor(observation.beyond / self.noise.white))[0]
        return (beyond * observation.stray()).expand_as(observation.y).contiguous()

    def _encoded(self, light: Tensor) -> tuple[Tensor, Tensor]:
        """The expected codes, and their derivative in the blurred light."""
        return encoded(self.operator.affine(light, 1.0, self._stray), self.noise.white)

    def expected(self, x: Tensor) -> Tensor:
        code = (x * self.unit).add_(self.offset).div_(self.noise.white)
        return self._encoded(decoded(code)[0])[0]

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        expected, encoding = self._encoded(x)
        return self.operator.adjoint(self.slope(expected).mul_(encoding))

    def linear_intensity(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        image, spread = self._completed(x, noise)
        light, slope = decoded(image / self.noise.white)
        return light, (spread * slope / self.noise.white).square()
