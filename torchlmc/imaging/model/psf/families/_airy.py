"""Airy's pattern, of a lens at its diffraction limit."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ._base import LOG_WIDTH, Family, Parameter

_RINGS = 4  # within which 95% of the light lies


class AiryFamily(Family):
    """It passes no detail with a period under its first parameter, which is wavelength / (2 NA).

    A Gaussian core stands for the lens's aberrations and the size of a pixel.
    """

    name = "airy"
    parameters = (Parameter("finest period", 2.0, 20), LOG_WIDTH)
    # A cut-off must not be taken for a disk's first zero, so this competes with the disk. But it
    # sharpens far too much if it is wrong, so a Gaussian stands in unless it was asked for.
    core, least_evidence, preference = 1, math.inf, 1.25

    def transfer(self, theta: Tensor, grid: Sequence[int]) -> Tensor:
        down, right = np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])
        frequencies = torch.from_numpy(np.hypot(down, right)).to(theta)
        share = (frequencies * theta[..., 0, None, None]).clamp_max(1)
        pupil = (share.acos() - share * (1 - share**2).sqrt()) * 2 / math.pi
        return super().transfer(theta, grid) * pupil

    def reach(self, theta: Array) -> float:
        return _RINGS * theta[0] + 3 * math.exp(theta[1])

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        return [(period, LOG_WIDTH.low) for period in width * np.geomspace(1, 3, 7)]

    def describe(self, theta: Array) -> str:
        return f"an Airy pattern that passes periods down to {theta[0]:.2f} pixels"
