"""Moffat's profile (1969), whose wings fall as a power of the radius."""

import math

import torch
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Parameter, elongation
from ._gaussian import SHEARS, GaussianFamily

_LOST_LIGHT, _MOST_WIDTHS = 0.003, 12  # where the wings are cut: a share, and a radius at most


class MoffatFamily(GaussianFamily):
    """Its width is the sigma of the Gaussian of the same FWHM, which it becomes at 1 / beta = 0."""

    name = "moffat"
    parameters = (LOG_WIDTH, *SHEARS, Parameter("1 / beta", 0.01, 0.65, prior_std=0.15))

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        squares = self.squared_radii(theta, down, right) * (2 ** theta[3] - 1) / math.log(4)
        return [torch.exp(-squares.log1p() / theta[3])]

    def reach(self, theta: Array) -> float:
        squared = math.log(4) * (_LOST_LIGHT ** (-theta[3] / (1 - theta[3])) - 1)
        widths = min(math.sqrt(squared / (2 ** theta[3] - 1)), _MOST_WIDTHS)
        return widths * super().reach(theta) / 4

    def describe(self, theta: Array) -> str:
        fwhm = math.exp(theta[0]) * math.sqrt(8 * math.log(2))
        shape = f"a Moffat profile of FWHM {fwhm:.2f} pixels and beta {1 / theta[3]:.1f}"
        return shape + elongation(theta[1:3])
