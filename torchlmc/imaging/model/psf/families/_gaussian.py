"""An elliptical Gaussian."""

import math

import torch
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Family, Parameter, elongation

SHEARS = tuple(Parameter(f"shear {n}", -1.2, 1.2) for n in (1, 2))


class GaussianFamily(Family):
    """The usual stand-in for a lens's core."""

    name = "gaussian"
    parameters = (LOG_WIDTH, *SHEARS)
    shears = 1, 2

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        return [torch.exp(-self.squared_radii(theta, down, right) / 2)]

    def squared_radii(self, theta: Tensor, down: Tensor, right: Tensor) -> Tensor:
        """In widths, on ellipses of a circle's area, whose axes are as exp(|shears|) to 1."""
        size = (theta[1] ** 2 + theta[2] ** 2 + 1e-12).sqrt()
        sheared = theta[1] * (right**2 - down**2) - 2 * theta[2] * down * right
        squares = size.cosh() * (down**2 + right**2) + size.sinh() / size * sheared
        return squares * (-2 * theta[0]).exp()

    def reach(self, theta: Array) -> float:
        return 4 * math.exp(theta[0] + math.hypot(*theta[1:3]) / 2)

    def describe(self, theta: Array) -> str:
        return f"a Gaussian of sigma {math.exp(theta[0]):.2f} pixels{elongation(theta[1:])}"
