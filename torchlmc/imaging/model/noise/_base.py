"""The base class of noise models, and the likelihood that any of them gives."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ....noise import NoiseStream
from .._likelihood import Likelihood, rounded
from .._observation import Observation
from .._shortcuts import drop_stale
from .._smoothing import local_mean
from .._traits import Trait
from ._weighting import Weighting

_PROBED_PIXELS = 4096


class Clipping(NamedTuple):
    """A pixel at or beyond one of these values says only that the light was at least that far."""

    low: float = -math.inf
    high: float = math.inf


class Noise:
    """How a pixel's value scatters about its expected value, independently of the others.

    A subclass writes `energy` and `variance`. Both work entry by entry, in the image's own units.
    The gradient comes from autograd.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> class Cauchy(imaging.Noise):
        ...     def energy(self, observed, expected):
        ...         return (observed - expected).square().log1p()
        ...     def variance(self, expected):
        ...         return 1.0  # the square of a typical error
        >>> Cauchy().slope(torch.tensor([0.0]), torch.tensor([1.0]))
        tensor([1.])
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        sources = {"slope": ("energy",), "slope_for": ("slope",), "spread": ("variance",)}
        drop_stale(cls, Noise, sources)

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        """-log p(observed | expected), less any term without `expected`."""
        raise NotImplementedError(f"{type(self).__name__} must define energy(observed, expected)")

    def variance(self, expected: Tensor) -> Tensor | float:
        """That of the observed value."""
        raise NotImplementedError(f"{type(self).__name__} must define variance(expected)")

    def slope(self, observed: Tensor, expected: Tensor) -> Tensor:
        """The derivative of `energy` in `expected`."""
        with torch.enable_grad():
            expected = expected.detach().requires_grad_()
            total = self.energy(observed, expected).sum()
        if not total.requires_grad:
            raise TypeError(f"{self}.energy has no gradient; compute it from expected with torch")
        return torch.autograd.grad(total, expected)[0]

    def __repr__(self) -> str:
        numbers = (f"{k}={v:.6g}" for k, v in vars(self).items() if isinstance(v, int | float))
        return f"{type(self).__name__}({', '.join(numbers)})"

    can_be_srgb = True
    traits = Trait.NONE

    @property
    def has_unknown_parameters(self) -> bool:
        """Whether it leaves any parameter to be measured."""
        return False

    def estimates(self) -> dict[str, Any]:
        """The attributes that may have been measured, which a checkpoint stores."""
        return {}

    def replaced(self, **estimates: Any) -> Self:
        """A copy with other values of those."""
        vars(other := copy.copy(self)).update(estimates)
        return other

    def rearranged(self, arrange: Callable[[str, Any], Tensor]) -> "Noise":
        """With this applied to the name and the values of each array that it has for the data."""
        return self

    def light(self, observed: Tensor) -> tuple[Tensor, Tensor | float]:
        """The values in proportion to light, and the derivative of that."""
        return observed, 1.0

    def clipping(self, found: Clipping) -> Clipping:
        """Where pixels are only bounds, given the extremes at which they pile up."""
        return found

    def likelihood(self, observation: Observation, clipping: Clipping) -> Likelihood:
        """The model bound to an observation."""
        return Pixelwise(observation, self, clipping)

    def slope_for(self, observed: Tensor) -> Callable[[Tensor], Tensor]:
        """`slope` as a function of the expected values, with any work on these done once."""
        return lambda expected: self.slope(observed.expand_as(expected), expected)

    def spread(self, expected: Tensor) -> Tensor:
        """The standard deviation at each pixel."""
        variance = torch.as_tensor(self.variance(expected)).to(expected)
        return variance.sqrt().expand_as(expected)

    def residual(self, observed: Tensor, expected: Tensor) -> Tensor:
        """The misfit in standard deviations, but no more than a Gaussian one that is as likely."""
        plain = (observed - expected) / self.spread(expected)
        excess = self.energy(observed, expected) - self.energy(observed, observed)
        return torch.fmin(plain.abs(), (2 * excess.abs()).sqrt()).copysign(plain)


class Pixelwise(Likelihood):
    """The likelihood under any `Noise`."""

    longest_step = 1.5

    def __init__(self, observation: Observation, noise: Noise, clipping: Clipping) -> None:
        self.noise, self.traits = noise, noise.traits
        level = rounded(observation.y.median())
        self.offset, self.unit = self._units(observation)
        self.sigma = rounded(noise.spread(observation.y.new_tensor([level])))
        super().__init__(observation, (observation.y - self.offset).div_(self.unit))
        self.observed = observation.y.to(self.data.dtype)
        self._background = self._without_scene(observation).to(self.data.dtype)
        self._side = (self.observed >= clipping.high).to(self.data.dtype)
        self._side = self.kept(self._side.sub_((self.observed <= clipping.low).to(self._side)))
        self._clipped = self._side.flatten().nonzero()[:, 0]
        self._bounds = self.observed.flatten()[self._clipped].clamp(*clipping)
        # -log of the chance of reaching a bound, for which a Gaussian serves, is in these units.
        self._per_spread = -self._side.flatten()[self._clipped] / noise.spread(self._bounds)
        self._slope, self._weighting = noise.slope_for(self.observed), self._weighted(observation)
        # A spectrum that is taken as white serves only the checks.
        self._is_weighted = observation.sigma_map is not None or bool(
            observation.spectrum and observation.spectrum.least < 1
        )

    def _weighted(self, observation: Observation) -> Weighting | None:
        """Least-squares weights, from the local mean, since a pixel's own noise would bias it."""
        if observation.sigma_map is None and observation.spectrum is None:
            return None
        spread = self.noise.spread(local_mean(self.observed, 2))
        # Where a camera's counts dip to its offset, its model would have no noise at all.
        spread = spread.clamp_min(spread.flatten().cpu().kthvalue(spread.numel() // 50 + 1).values)
        spread = (
            spread
            if observation.sigma_map is None
            else spread.maximum(observation.sigma_map.to(spread))
        )
        return Weighting(
            spread, self.kept(1 - self._side.abs()), observation.spectrum, observation.kernel
        )

    def _units(self, observation: Observation) -> tuple[float, float]:
        """The offset and the unit."""
        return float(observation.guess().median()), rounded(
            self._curvature(observation) ** -0.5 / observation.norm
        )

    def _curvature(self, observation: Observation) -> float:
        """Nearly the largest that the energy has near the data, with any kink rounded off."""
        values = observation.y.flatten()[:: max(observation.y.numel() // _PROBED_PIXELS, 1)]
        spread = self.noise.spread(values)
        places = torch.linspace(-2.1, 2.1, 8).to(values)[:, None]
        slopes = self.noise.slope(values.expand(8, -1), values + places * spread)
        largest = (slopes.diff(dim=0) / (places.diff(dim=0) * spread)).nan_to_num(0, 0, 0).amax(0)
        curvature = float(largest.quantile(0.99))
        if not 0 < curvature < math.inf:
            raise ValueError(
                f"{self.noise} has a curvature of {curvature:g} on this image; its variance must "
                "be positive, and its energy least where expected is near observed"
            )
        return curvature

    def _without_scene(self, observation: Observation) -> Tensor:
        """The expected values where x is 0."""
        return (
            observation.of_level(self.offset)
            + observation.beyond * observation.stray()
            + observation.haze
        )

    def expected(self, x: Tensor) -> Tensor:
        return self.operator.affine(x, self.unit, self._background)

    def slope(self, expected: Tensor) -> Tensor:
        """The derivative in the expected values."""
        if self._weighting is not None and self._is_weighted:
            slope = self._weighting.slope(self.weighted(expected - self.observed, 0.5))
            slope = self.weighted(slope.contiguous(), 0.5)
        else:
            slope = self.weighted(self._slope(expected).contiguous())
        if len(self._clipped):
            short = expected.flatten(1).index_select(1, self._clipped).sub_(self._bounds)
            mills = torch.special.erfcx(short.mul_(self._per_spread).mul_(math.sqrt(0.5)))
            hazard = (self._per_spread / mills).mul_(math.sqrt(2 / math.pi))
            slope.flatten(1).index_copy_(1, self._clipped, hazard)
        return slope

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        slope = self.slope(self.expected(x))
        return self.operator.affine(slope, self.unit, adjoint=True, out=out)

    def residual(self, x: Tensor) -> Tensor:
        expected = self.expected(x)
        if self._weighting is not None and self._is_weighted:
            misfit = (self.observed - expected) / self._weighting.spread
        else:
            misfit = self.noise.residual(self.observed.expand_as(expected), expected)
        shortfall = self.weighted(misfit, 0.5) * self._side
        misfit.masked_fill_(shortfall < 0, 0)
        misfit = misfit if self._weighting is None else self.kept(self._weighting.whitened(misfit))
        if not len(self._clipped):
            return misfit
        # A clipped pixel's residual is drawn from the tail of the noise beyond its bound (Dunn and
        # Smyth, 1996), so that it is a standard normal like the others if the model is right.
        tail = torch.special.erfc(shortfall / math.sqrt(2)) / 2  # `ndtr` would round it to 0
        tail *= torch.special.ndtr(NoiseStream(2).normal(misfit))
        drawn = torch.maximum(shortfall, -torch.special.ndtri(tail.clamp(1e-30, 1 - 1e-7)))
        return misfit.where(self._side == 0, self._side * drawn)

    def sensitivity(self, x: Tensor) -> Tensor:
        weighting = self._weighting
        spread = weighting.spread if weighting else self.noise.spread(self.expected(x)[0])
        return self.weighted(self.unit / spread, 0.5)

    def _completed(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The observation with its gaps drawn from the prediction, and its noise's spread."""
        expected = self.expected(x)[0]
        spread, measured = self.noise.spread(expected), self._side == 0
        measured = measured if self.keep is None else measured & self.keep
        image = self.observed
        if self._weighting is not None:
            spread = self._weighting.spread
            image = image + spread * self._weighting.whitening_noise()
        return image.where(measured, expected + spread * noise), spread

    def _white_field(self, observation: Observation) -> tuple[Tensor, float, Tensor]:
        return super().data_as_field(observation)

    def data_as_field(self, observation: Observation) -> tuple[Tensor, Any, Tensor]:
        field, noise, kernel = self._white_field(observation)
        if self._weighting is None:
            return field, noise, kernel
        sizes = torch.full_like(field, noise)
        if observation.sigma_map is not None:
            sizes *= self._weighting.spread / self.noise.spread(local_mean(self.observed, 2))
        return field + sizes * self._weighting.whitening_noise(), sizes, kernel

    def linear_intensity(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        image, spread = self._completed(x, noise)
        return image, spread.square()
