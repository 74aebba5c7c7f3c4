"""A noise model bound to one observation, in the units that the chain works in."""

import math
from typing import Any

import torch
from torch import Tensor

from ...prox import Prox
from ._coordinates import Coordinates
from ._observation import Observation
from ._traits import Trait

_FLOAT32_RANGE = 3e5  # in sigmas; beyond it float32 would round a pixel by over 1% of the noise


class Likelihood:
    """-log p(y | scene) as a function of x = (scene - offset) / unit, with chains on axis 0.

    Its curvature, in its `coordinates`, is about 1 at most, whatever the units of y.

    Attributes:
        sigma: The noise's typical standard deviation, in the units of y.
        data: y in the chain's units.
        longest_step: The longest step of kinetic Langevin. The limit of stability is 2 at a
            curvature of 1.
        steady_curvature: The largest curvature, if there are so many photons that it hardly
            fluctuates.
        follows_spectrum: Whether its curvature is typically the blur's squared spectrum.
        weights: The noise's share of each pixel's variance, if the operator's error adds to it.
        is_uniform: Whether `follows_spectrum` holds everywhere, even beside a bright point.
    """

    traits = Trait.NONE
    unit, offset = 1.0, 0.0
    sigma: float
    longest_step = 1.65
    steady_curvature: float | None = None
    follows_spectrum, is_uniform = True, True
    weights: Tensor | None = None
    is_fused = False  # whether its gradient is fit for `_fast.Repeated`
    # Whether there are so few photons that a weak prior would bias the flux upwards.
    is_starved = False
    only_kinetic = ""  # the name of a noise that no other sampler can take

    def __init__(self, observation: Observation, data: Tensor) -> None:
        self.operator, self.keep, self.frame = (
            observation.operator,
            observation.keep,
            observation.frame,
        )
        fits = max(map(abs, data.aminmax())) < _FLOAT32_RANGE * self._least_noise()
        dtype = torch.float32 if fits else torch.float64
        self.data = data.to(observation.working_dtype(dtype))
        self.scene_dtype = observation.y.dtype

    def _least_noise(self) -> float:
        """In the chain's units."""
        return 1.0

    def coordinates(self) -> Coordinates:
        """The parameterisation that a chain should move in."""
        return Coordinates()

    def first_scene(self, observation: Observation) -> Tensor:
        """A scene to start from, in the chain's units."""
        return self.to_chain(observation.guess())

    def field(self, x: Tensor) -> Tensor:
        """Convert a scene to the variable that the prior acts on."""
        return x

    def noise_in_field(self) -> float:
        """The noise's typical standard deviation in that form."""
        return self.sigma / self.unit

    def data_as_field(self, observation: Observation) -> tuple[Tensor, Any, Tensor]:
        """The data in the prior's variable, with their noise level and their PSF."""
        total = float(observation.kernel.sum())
        return (
            self.field(self.data / total),
            self.noise_in_field() / total,
            observation.kernel / total,
        )

    def to_chain(self, scene: Tensor) -> Tensor:
        """A scene in the chain's units."""
        return (scene - self.offset).div_(self.unit).to(self.data.dtype)

    def to_frame(self, x: Tensor, is_spread: bool = False) -> Tensor:
        """The frame of x in the units of y."""
        image = x[self.frame].to(self.scene_dtype) * self.unit
        return image if is_spread else image.add_(self.offset)

    def tau(self, scale: float) -> float:
        """A prior's scale in the chain's coordinates, as a weight in the units of y."""
        return scale / self.unit

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        """The gradient in the coordinates' `linear_intensity`, x. It may be written to `out`."""
        raise NotImplementedError

    def expected(self, x: Tensor) -> Tensor:
        """The observation without its noise, in the units of y."""
        raise NotImplementedError

    def residual(self, x: Tensor) -> Tensor:
        """y minus its prediction from x, in standard deviations of the noise; 0 where missing."""
        raise NotImplementedError

    def sensitivity(self, x: Tensor) -> Tensor:
        """By how much each residual falls as its entry of A x rises by 1, to first order."""
        raise NotImplementedError

    def deviance(self, x: Tensor) -> Tensor:
        """-2 log p(y | x), up to a constant."""
        return self.residual(x).square_().sum()

    def linear_intensity(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The observation in proportion to light, and the variance of its white noise.

        Where nothing was measured it is the prediction from x, with these standard normals.
        """
        raise NotImplementedError

    def as_prox(self) -> Prox:
        """The same term, for a sampler that takes its prox."""
        raise NotImplementedError

    def allow_for(self, weights: Tensor) -> None:
        """Set the `weights`."""
        self.weights, self.is_fused = weights.to(self.data), False

    def weighted(self, values: Tensor, power: float = 1.0) -> Tensor:
        """`kept`, and times the `weights` to a power."""
        if self.weights is not None:
            values = values.mul_(self.weights if power == 1 else self.weights**power)
        return self.kept(values)

    def kept(self, values: Tensor) -> Tensor:
        """Set to 0 where nothing was observed."""
        return values if self.keep is None else values.mul_(self.keep)


def rounded(value: float | Tensor, digits: int = 4) -> float:
    """Round an estimate, since its last digits depend on the machine and the thread count."""
    number = float(value)
    return float(f"{number:.{digits}g}") if math.isfinite(number) else number
