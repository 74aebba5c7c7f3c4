"""A given PSF, wider or narrower."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from .._plain import resampled, widened
from ._base import Family, Parameter


class ResizedFamily(Family):
    """It narrows by shrinking, and widens by a further blur."""

    name = "resized"
    parameters = (Parameter("log ratio", -1.2, 1.2),)

    def __init__(self, kernel: Array) -> None:
        self._kernel = np.pad(kernel, [(0, 1 - side % 2) for side in kernel.shape])

    def profile(self, theta: Array) -> Array:
        if theta[0] < 0:
            return resampled(self._kernel, [math.exp(theta[0])] * 2, np.zeros(2))
        return widened(self._kernel, math.exp(theta[0]))

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        return [(ratio,) for ratio in (-0.6, -0.3, 0.0, 0.3)]
