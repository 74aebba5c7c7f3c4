"""Counts of the photons that pass through matter, by Beer and Lambert's law."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .... import _checks
from .._likelihood import Likelihood, rounded
from .._observation import Observation
from .._traits import Trait
from ._base import Clipping, Noise


class Transmission(Noise):
    """counts ~ Poisson(flat * exp(-A x) + dark), so that the scene x is an attenuation.

    Args:
        flat: The mean count with nothing in the beam, less `dark`. A number, or an array that
            broadcasts to the data.
        dark: The mean count with the beam off, likewise.

    Example:
        >>> import torch
        >>> from torchlmc import imaging
        >>> imaging.Transmission(flat=1e4, dark=10).variance(torch.tensor(400.0))
        tensor(400.)
    """

    can_be_srgb = False

    def __init__(self, flat: Any, dark: Any = 0) -> None:
        self.flat, self.dark = (
            _checks.finite(name, _checks.real_tensor(name, value)).cpu()
            for name, value in (("flat", flat), ("dark", dark))
        )
        if self.flat.min() <= 0 or self.dark.min() < 0:
            raise ValueError(
                f"flat goes down to {float(self.flat.min()):g} and dark to "
                f"{float(self.dark.min()):g}; they are counts, so give a positive flat, and mask "
                "any dead pixels"
            )

    def energy(self, observed: Tensor, expected: Tensor) -> Tensor:
        return expected - torch.xlogy(observed, expected)

    def variance(self, expected: Tensor) -> Tensor:
        return expected.clamp_min(1e-6)

    def rearranged(self, arrange: Callable[[str, Any], Tensor]) -> Noise:
        return self.replaced(flat=arrange("flat", self.flat), dark=arrange("dark", self.dark))

    def likelihood(self, observation: Observation, clipping: Clipping) -> Likelihood:
        return _Attenuation(observation, self)

    def __repr__(self) -> str:
        return (
            f"Transmission(flat={float(self.flat.mean()):.4g}, dark={float(self.dark.mean()):.4g})"
        )


class _Attenuation(Likelihood):
    """A datum's curvature is at most its flat count."""

    follows_spectrum, longest_step = False, 1.5

    def __init__(self, observation: Observation, noise: Transmission) -> None:
        y = observation.y
        if y.min() < 0:
            raise ValueError(
                f"the counts go down to {float(y.min()):g}; give them before the dark is "
                "subtracted or the log is taken"
            )
        if Trait.ENCODED not in observation.traits:
            raise ValueError(
                "Transmission is for a scanner, not a blur; give its projections as a "
                "linops.Matrix or Function"
            )
        self._flat, self._dark = (
            part.to(y).broadcast_to(y.shape) for part in (noise.flat, noise.dark)
        )
        self._depths = (self._flat / (y - self._dark).clamp_min(0.5)).log()
        self._depths = self._depths if observation.keep is None else self._depths * observation.keep
        self.sigma, self.unit = (
            rounded(y.median().sqrt()),
            rounded(float(self._flat.max()) ** -0.5 / observation.norm),
        )
        super().__init__(observation, self._depths / self.unit)
        self._counts = y

    def first_scene(self, observation: Observation) -> Tensor:
        return self.to_chain(observation.guess(None if observation.has_start else self._depths))

    def noise_in_field(self) -> float:
        return 1.0

    def _passed(self, x: Tensor) -> Tensor:
        return self.operator.affine(x, -self.unit).clamp_max_(1).exp_().mul_(self._flat)

    def expected(self, x: Tensor) -> Tensor:
        return self._passed(x).add_(self._dark)

    def gradient(self, x: Tensor, out: Tensor | None) -> Tensor:
        passed = self._passed(x)
        slope = (self._counts / (passed + self._dark).clamp_min_(1e-12)).sub_(1).mul_(passed)
        return self.operator.affine(self.weighted(slope), self.unit, adjoint=True, out=out)

    def sensitivity(self, x: Tensor) -> Tensor:
        passed = self._passed(x)[0]
        return self.weighted(-self.unit * passed / (passed + self._dark + 1 / 8).sqrt(), 0.5)

    def residual(self, x: Tensor) -> Tensor:
        """The difference of Anscombe's roots."""
        return self.weighted(
            2 * ((self._counts + 3 / 8).sqrt() - (self.expected(x) + 1 / 8).sqrt()), 0.5
        )
