"""Moffat's profile (1969), whose wings fall as a power of the radius."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ._base import LOG_WIDTH, Family, Parameter, elongation, squared_radii
from ._gaussian import SHEARS

_LOST_LIGHT, _MOST_WIDTHS = 0.003, 12  # where the wings are cut: a share, and a radius at most


class MoffatFamily(Family):
    """Its width is the sigma of the Gaussian of the same FWHM, which it becomes at 1 / beta = 0."""

    name = "moffat"
    parameters = (LOG_WIDTH, *SHEARS, Parameter("1 / beta", 0.01, 0.65, prior_std=0.15))
    shears = 1, 2

    def profile(self, theta: Array) -> Array:
        return self.at_radii(squared_radii(self.reach(theta), theta[1:3]), theta)

    def at_radii(self, squares: Array, theta: Array) -> Array:
        """The profile over its peak, at these squared radii."""
        return np.exp(-np.log1p(squares / self._squared_core(theta)) / theta[3])

    def reach(self, theta: Array) -> float:
        """The radius that holds nearly all the light."""
        squared = self._squared_core(theta) * (_LOST_LIGHT ** (-theta[3] / (1 - theta[3])) - 1)
        return min(math.sqrt(squared), _MOST_WIDTHS * math.exp(theta[0]))

    def _squared_core(self, theta: Array) -> float:
        return 2 * math.log(2) * math.exp(2 * theta[0]) / (2 ** theta[3] - 1)

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        return [(math.log(width), 0, 0, 0.1)]

    def describe(self, theta: Array) -> str:
        fwhm = math.exp(theta[0]) * math.sqrt(8 * math.log(2))
        shape = f"a Moffat profile of FWHM {fwhm:.2f} pixels and beta {1 / theta[3]:.1f}"
        return shape + elongation(theta[1:3])
