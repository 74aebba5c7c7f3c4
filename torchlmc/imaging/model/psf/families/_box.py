"""A rectangle, as binning and a moving average leave."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Family, Parameter


class BoxFamily(Family):
    """A square of this half side, with a Gaussian core."""

    name = "box"
    parameters = (Parameter("half side", 1.0, 15), LOG_WIDTH)
    core, least_evidence = 1, 200.0

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        rows, columns = ((theta[0] + 0.5 - at.abs()).clamp(0, 1) for at in (down, right))
        return [rows * columns, *super().factors(theta, down, right)]

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """The troughs are on the axes, a side away."""
        middle = len(cepstrum) // 2
        depths = cepstrum[middle, middle + 3 :] + cepstrum[middle + 3 :, middle]
        return [((3 + at) / 2, LOG_WIDTH.low) for at in np.argsort(depths, kind="stable")[:3]]

    def describe(self, theta: Array) -> str:
        return f"a box of side {2 * theta[0]:.1f} pixels"
