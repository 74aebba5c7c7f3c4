"""A given PSF with a further blur."""

from collections.abc import Sequence

import torch
from numpy import ndarray as Array
from torch import Tensor

from .._plain import transfer
from ._base import LOG_WIDTH, Family


class WidenedFamily(Family):
    """A kernel, convolved with a round Gaussian."""

    name = "widened"
    parameters = (LOG_WIDTH,)

    def __init__(self, kernel: Array) -> None:
        self._kernel = kernel

    def transfer(self, theta: Tensor, grid: Sequence[int]) -> Tensor:
        given = torch.from_numpy(transfer(self._kernel, grid))
        return super().transfer(theta, grid) * given.to(theta.device)
