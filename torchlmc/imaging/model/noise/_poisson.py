"""The Poisson term that a camera's counts and `deconvolve`'s photons share."""

from typing import NamedTuple

import torch
from torch import Tensor


class PoissonTerm(NamedTuple):
    """rate - counts log(rate), at each pixel.

    Attributes:
        floor: The force counts / rate stops growing at this rate, which the posterior all but never
            visits, and where one step of it would throw a pixel far away.
        one: A scalar on the device, so that the slope takes one launch.
    """

    counts: Tensor
    floor: Tensor
    one: Tensor

    @classmethod
    def of(cls, counts: Tensor, floor: Tensor) -> "PoissonTerm":
        return cls(counts, floor, counts.new_ones(()))

    def floored(self, rate: Tensor) -> Tensor:
        """The rate, which is overwritten."""
        return rate.clamp_min_(self.floor)

    def slope(self, rate: Tensor) -> Tensor:
        """The derivative in the rate, which is overwritten."""
        return torch.addcdiv(self.one, self.counts, self.floored(rate), value=-1)
