"""A rectangle, as binning and a moving average leave."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ._base import LOG_WIDTH, Family, Parameter, offsets, softened


class BoxFamily(Family):
    """A square of this half side, with a Gaussian core."""

    name = "box"
    parameters = (Parameter("half side", 1.0, 15), LOG_WIDTH)
    core, least_evidence = 1, 200.0

    def profile(self, theta: Array) -> Array:
        down, right = ((theta[0] + 0.5 - np.abs(at)).clip(0, 1) for at in offsets(theta[0] - 0.5))
        return softened(down * right, math.exp(theta[1]))

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """The troughs are on the axes, a side away."""
        middle = len(cepstrum) // 2
        depths = cepstrum[middle, middle + 3 :] + cepstrum[middle + 3 :, middle]
        return [((3 + at) / 2, LOG_WIDTH.low) for at in np.argsort(depths, kind="stable")[:3]]

    def describe(self, theta: Array) -> str:
        return f"a box of side {2 * theta[0]:.1f} pixels"
