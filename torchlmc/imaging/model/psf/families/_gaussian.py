"""An elliptical Gaussian."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ._base import LOG_WIDTH, Family, Parameter, elongation, squared_radii

SHEARS = tuple(Parameter(f"shear {n}", -1.2, 1.2) for n in (1, 2))


class GaussianFamily(Family):
    """The usual stand-in for a lens's core."""

    name = "gaussian"
    parameters = (LOG_WIDTH, *SHEARS)
    shears = 1, 2

    def profile(self, theta: Array) -> Array:
        width = math.exp(theta[0])
        return np.exp(-squared_radii(4 * width, theta[1:]) / (2 * width**2))

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        return [(math.log(width), 0, 0)]

    def describe(self, theta: Array) -> str:
        return f"a Gaussian of sigma {math.exp(theta[0]):.2f} pixels{elongation(theta[1:])}"
