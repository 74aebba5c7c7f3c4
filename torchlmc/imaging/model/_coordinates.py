"""Parameterisations of the scene: identity, square root of the photons, reflection at zero."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

AddPrior = Callable[[Tensor, Tensor], Tensor]  # adds to its first the gradient at its second


class Coordinates:
    """The scene itself, in the likelihood's units. A state is a list of (chains, ...) tensors.

    Attributes:
        lowest: No value of the scene is below this.
    """

    lowest = -float("inf")

    @property
    def is_scene(self) -> bool:
        """Whether the state is the scene."""
        return type(self) is Coordinates

    def start(self, scene: Tensor) -> list[Tensor]:
        """The state of one chain at about this scene. The prior acts on its first tensor."""
        return [scene]

    def scene(self, state: list[Tensor]) -> Tensor:
        """The scene of each chain."""
        return state[0]

    def linear_intensity(self, state: list[Tensor]) -> Tensor:
        """The scene in linear intensity, which the blur and `Likelihood.gradient` take."""
        return self.scene(state)

    def under_prior(self, state: list[Tensor]) -> Tensor:
        """The field that the prior acts on."""
        return state[0]

    def pull_back(self, state: list[Tensor], slope: Tensor, add_prior: AddPrior) -> list[Tensor]:
        """The potential's gradient, from the likelihood's, `slope`, which is overwritten."""
        return [add_prior(slope, state[0])]

    def step_settings(
        self, state: list[Tensor], step: float, friction: float, allowed: float
    ) -> dict:
        """The settings of kinetic Langevin. `allowed` is the step that the prior alone allows."""
        return {"lr": step, "friction": friction}


def scaled_product(a: Tensor, b: Tensor, factor: float, out: Tensor | None = None) -> Tensor:
    """a * b * factor, in one pass."""
    return torch.addcmul(_zero(a.dtype, a.device), a, b, value=factor, out=out)


@functools.cache
def _zero(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.zeros((), dtype=dtype, device=device)


class Roots(Coordinates):
    """z, where the scene is z^2 / 4 photons. The prior is on z, with no Jacobian.

    The scene cannot be negative, and Poisson noise has a curvature of about 1 at any brightness.
    """

    lowest = 0.0

    def start(self, scene: Tensor) -> list[Tensor]:
        return [scene.clamp_min(0.05).sqrt_().mul_(2)]

    def scene(self, state: list[Tensor]) -> Tensor:
        return scaled_product(state[0], state[0], 0.25)

    def pull_back(self, state: list[Tensor], slope: Tensor, add_prior: AddPrior) -> list[Tensor]:
        return [add_prior(scaled_product(slope, state[0], 0.5, slope), state[0])]


class Reflected(Coordinates):
    """z, where the scene is scale |z| photons. The prior is on the scene.

    Paths reflect at 0, so the scene is non-negative without clipping. The scale gives each pixel
    its own time step, at most its entry of `steps`, since the curvature is far higher at dark
    pixels than at bright ones.
    """

    lowest = 0.0

    def __init__(self, steps: Tensor) -> None:
        self._steps, self._scale = steps, steps.new_ones(())

    def start(self, scene: Tensor) -> list[Tensor]:
        return [scene.clamp_min(0)]

    def scene(self, state: list[Tensor]) -> Tensor:
        return state[0].abs().mul_(self._scale)

    def under_prior(self, state: list[Tensor]) -> Tensor:
        return self.scene(state)

    def pull_back(self, state: list[Tensor], slope: Tensor, add_prior: AddPrior) -> list[Tensor]:
        return [add_prior(slope, self.scene(state)).mul_(self._scale.copysign(state[0]))]

    def step_settings(
        self, state: list[Tensor], step: float, friction: float, allowed: float
    ) -> dict:
        """Also moves z to its new scale."""
        scale = self._steps.clamp_max(allowed)
        state[0].mul_(self._scale / scale)
        self._scale = scale
        return {"lr": 1.0, "friction": friction * float(scale.mean())}
