"""The disk of a lens that is out of focus."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Family, Parameter, offsets


class DiskFamily(Family):
    """With the Gaussian core that the lens has in focus."""

    name = "disk"
    parameters = (Parameter("radius", 1.2, 20), LOG_WIDTH)
    core, least_evidence = 1, 15.0

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        covered = (theta[0] + 0.5 - down.hypot(right)).clamp(0, 1)
        return [covered, *super().factors(theta, down, right)]

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """The trough is a ring at the diameter. Small ones are lost in the scene's own peak."""
        rings = np.hypot(*offsets(len(cepstrum) // 2)).round().astype(int).ravel()
        depths = np.bincount(rings, cepstrum.ravel()) / np.sqrt(np.bincount(rings).clip(1))
        diameter = 6 + int(depths[6 : len(cepstrum) // 2].argmin())
        radii = (*np.arange(1.5, 4.5, 0.25), *(diameter / 2 + np.arange(-0.25, 0.8, 0.25)))
        return [(radius, LOG_WIDTH.low) for radius in radii]

    def describe(self, theta: Array) -> str:
        return f"a disk of radius {theta[0]:.2f} pixels"
