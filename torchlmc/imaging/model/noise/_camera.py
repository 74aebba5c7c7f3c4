"""The Poisson-Gaussian likelihood of a camera's counts, as a shifted Poisson law."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from .... import _checks
from ....noise import NoiseStream
from .._coordinates import Coordinates, Roots
from .._likelihood import Likelihood, rounded
from .._observation import Observation
from .._richardson_lucy import richardson_lucy
from .._smoothing import local_mean
from .._traits import Trait
from ._base import Clipping, Noise, Pixelwise
from ._poisson import PoissonTerm

FEW_PHOTONS = 1.5  # a pixel; a chain adds up to a tenth of one, which is under 7% of this
_MANY_PHOTONS = 100  # from here on, a count is within a tenth of its mean


class Camera(Noise):
    """counts = offset + gain * (Poisson photons + Gaussian read noise).

    The read noise's variance is added to the photons and to their mean, which gives a shifted
    Poisson law. The restored scene is in counts, and never below the offset. Each of the first
    three may be `None`, to be measured in each image.

    Args:
        gain: Counts per photon.
        offset: The counts in darkness.
        read_noise: Its standard deviation, in photons.
        saturation: The counts at which a pixel is full, and so only a lower bound. `None` takes
            the image's largest value if pixels pile up there.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> camera = imaging.Camera(gain=2, offset=100, read_noise=3)
        >>> camera.variance(torch.tensor(132.0))  # of 16 photons, in counts
        tensor(100.)
    """

    can_be_srgb = False
    traits = Trait.COUNTS

    def __init__(
        self,
        gain: float | None = 1.0,
        offset: float | None = 0.0,
        read_noise: float | None = 0.0,
        saturation: float | None = None,
    ) -> None:
        self.gain: Any = None if gain is None else _checks.positive("gain", gain)
        self.offset: Any = _number("offset", offset)
        self.read_noise: Any = read_noise and _checks.positive(
            "read_noise", read_noise, or_zero=True
        )
        self.saturation = _number("saturation", saturation)
        if self.saturation is not None and self.saturation <= (self.offset or 0):
            raise ValueError(
                f"saturation={saturation} must be above offset={offset}; both are in counts"
            )

    def shifted(self, counts: Tensor) -> Tensor:
        """Counts as photons plus the read variance."""
        return (counts - self.offset).div_(self.gain).add_(self.read_noise**2)

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        rate = self.shifted(expected)
        return rate - torch.xlogy(self.shifted(observed), rate)

    def variance(self, expected: Tensor) -> Tensor:
        return self.gain**2 * self.shifted(expected).clamp_min(1e-6)

    def spread(self, expected: Tensor) -> Tensor:
        return self.gain * self.shifted(expected).clamp_min(1e-6).sqrt()

    @property
    def has_unknown_parameters(self) -> bool:
        return None in (self.gain, self.offset, self.read_noise)

    def estimates(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("gain", "offset", "read_noise", "saturation")
        }

    def clipping(self, found: Clipping) -> Clipping:
        """Many pixels may well count no photon, so the darkest value is no bound."""
        return Clipping(high=found.high if self.saturation is None else self.saturation)

    def likelihood(self, observation: Observation, clipping: Clipping) -> Likelihood:
        return Photons(observation, self, clipping)


def _number(name: str, value: Any) -> float | None:
    if value is not None and not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number of counts, not {value!r}")
    return None if value is None else float(value)


class Photons(Pixelwise):
    """A camera's likelihood, as a function of the scene in photons."""

    longest_step = 1.1
    is_uniform = False
    noise: Camera

    def __init__(self, observation: Observation, noise: Camera, clipping: Clipping) -> None:
        if (observation.kernel < 0).any():
            raise ValueError("the PSF has negative values, as no light has; use Gaussian noise")
        super().__init__(observation, noise, clipping)
        counts, sharpness = noise.shifted(self.observed), float(observation.kernel.max())
        floor = torch.maximum(0.1 * sharpness * counts.clamp_max(10), -counts).clamp_min(1e-4)
        self._counts, self._poisson = counts, PoissonTerm.of(counts, floor)
        self._dark = noise.shifted(self._background)
        kind = type(noise)
        self._is_poisson = kind.energy is Camera.energy and kind.slope is Camera.slope
        self._slope = self._slope_in_counts
        self.is_starved = float(counts.mean()) < FEW_PHOTONS
        least, most = map(float, counts.aminmax())
        if least > _MANY_PHOTONS:  # Read noise lowers the curvature in the photons' square root.
            self.steady_curvature = rounded(max(1 - noise.read_noise**2 / most, 0.5), 2)

    def _least_noise(self) -> float:
        return max(self.noise.read_noise, 1.0)

    def _units(self, observation: Observation) -> tuple[float, float]:
        return self.noise.offset * observation.keeps_levels(), self.noise.gain / observation.norm

    def _without_scene(self, observation: Observation) -> Tensor:
        """The offset is added after the blur."""
        stray = max(observation.beyond - self.noise.offset, 0) * observation.stray()
        return torch.full_like(observation.y, self.noise.offset) + stray + observation.haze

    def coordinates(self) -> Coordinates:
        return Roots()

    def first_scene(self, observation: Observation) -> Tensor:
        photons = (observation.y - self.noise.offset).div_(self.unit).to(self.data.dtype)
        scene = observation.guess(local_mean(photons, 2))
        # A few of Richardson and Lucy's steps clear the haze, which a chain takes long to do.
        scene = scene.clamp_min(0.05)[None]
        weight = self.operator.adjoint(self.weighted(torch.ones_like(self.data))[None]).clamp_min(
            0.03
        )
        if observation.is_accelerated:
            return richardson_lucy(
                lambda x: self.gradient(x, None), scene, weight, observation.richardson_lucy_steps
            )[0]
        for _ in range(observation.richardson_lucy_steps):
            scene = scene * (1 - self.gradient(scene, None) / weight).clamp(0.5, 2)
        return scene[0]

    def field(self, x: Tensor) -> Tensor:
        return Roots().start(x)[0]

    def _white_field(self, observation: Observation) -> tuple[Tensor, float, Tensor]:
        """Anscombe's root has noise of 1 down to a few photons."""
        _, noise, kernel = super()._white_field(observation)
        return (self._counts + 3 / 8).clamp_min(0).sqrt() * 2, noise, kernel

    def noise_in_field(self) -> float:
        return 1.0

    def tau(self, scale: float) -> float:
        return scale

    def _slope_in_counts(self, expected: Tensor) -> Tensor:
        noise, rate = self.noise, self.noise.shifted(expected)
        if self._is_poisson:
            return self._poisson.slope(rate).div_(noise.gain)
        floored = (self._poisson.floored(rate) - noise.read_noise**2) * noise.gain + noise.offset
        return noise.slope(self.observed.expand_as(floored), floored)

    def _rate(self, x: Tensor) -> Tensor:
        return self.operator.affine(x, self.unit / self.noise.gain, self._dark)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        if len(self._clipped) or self._is_weighted or not self._is_poisson:
            return super().gradient(x, out)
        slope = self.weighted(self._poisson.slope(self._rate(x)))
        return self.operator.affine(slope, self.unit / self.noise.gain, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        """Dunn and Smyth's randomised quantile residual, if the photons are few and whole."""
        counts = self._counts
        if not self.is_starved or self._weighting or not torch.equal(counts, counts.round().abs()):
            return super().residual(x)
        rate = self._rate(x).clamp_min_(1e-6)
        above, at_least = (torch.special.gammainc(counts + n, rate) for n in (1, 0))
        chance = above.lerp(at_least.nan_to_num(1), torch.special.ndtr(NoiseStream(2).normal(rate)))
        return self.weighted(-torch.special.ndtri(chance.clamp(1e-30, 1 - 1e-7)), 0.5)

    def deviance(self, x: Tensor) -> Tensor:
        if self._is_weighted or not self._is_poisson:
            return super().deviance(x)
        rate, counts = self._poisson.floored(self._rate(x)), self._counts.clamp_min(1e-6)
        terms = (rate - self._counts).addcmul_(self._counts, (counts / rate).log_())
        return 2 * self.weighted(terms.masked_fill_((rate - counts) * self._side > 0, 0)).sum()
