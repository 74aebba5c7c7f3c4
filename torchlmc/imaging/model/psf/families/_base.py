"""The base class of parametric PSFs."""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor


class Parameter(NamedTuple):
    """Its bounds, and a Gaussian prior about 0. A change of 0.1 should alter a PSF a little."""

    name: str
    low: float
    high: float
    prior_std: float = math.inf


class Family:
    """PSFs in a plane with a few parameters, as a vector `theta`.

    A PSF is the convolution of its `factors`, such as a smooth core and the outline of a motion.

    Attributes:
        core: The index of the log of the width of its smooth core.
        shears: The indices of those that elongate it.
        least_evidence: If its transfer function has zeros, the gain in Whittle's log likelihood
            that shows them. It was chosen on the photographs of studies/blind.py --tuning.
        preference: A factor on that gain, by which a near tie goes to the less harmful family.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]
    core, least_evidence, preference = 0, 0.0, 1.0
    shears: tuple[int, ...] = ()

    def factors(self, theta: Tensor, down: Tensor, right: Tensor) -> list[Tensor]:
        """Their values at these offsets, up to a factor. The first axis of theta is its entries."""
        return [torch.exp(-(down**2 + right**2) / (2 * (2 * theta[self.core]).exp()))]

    def reach(self, theta: Array) -> float:
        """The radius that holds nearly all the light. The entries before `core` are lengths."""
        return np.abs(theta[: self.core]).max() + 0.5 + 3 * math.exp(theta[self.core])

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """Values of theta from which to search the spectrum for its zeros.

        Args:
            width: The sigma of a Gaussian that roughly fits, in pixels.
            cepstrum: Of the image, centred. A blur with zeros leaves a trough at its own extent.
        """
        raise NotImplementedError

    def describe(self, theta: Array) -> str:
        """In words, for a note."""
        raise NotImplementedError

    def transfer(self, theta: Tensor, grid: Sequence[int]) -> Tensor:
        """The transfer functions of thetas (..., entries), on the frequencies of `rfft2`."""
        down, right = ((torch.arange(n, device=theta.device) + n // 2) % n - n // 2 for n in grid)
        entries = theta.movedim(-1, 0)[..., None, None]
        factors = self.factors(entries, down[:, None].to(theta), right.to(theta))
        spectra = (torch.fft.rfft2(one / one.sum((-2, -1), keepdim=True)) for one in factors)
        return functools.reduce(torch.mul, spectra)

    def kernel(self, theta: Array) -> Array:
        """The kernel, which has odd sides and sums to 1."""
        grid = [2 * math.ceil(self.reach(theta)) + 1] * 2
        passed = self.transfer(torch.tensor(theta, dtype=torch.float64, device="cpu"), grid)
        return np.fft.fftshift(np.fft.irfft2(passed.numpy(), grid)).clip(0)

    def narrowed(self, theta: Array, width: float) -> Array:
        """Thetas (..., entries), with a Gaussian of this width taken out of their cores."""
        theta, squares = theta.copy(), np.exp(2 * theta[..., self.core]) - width**2
        theta[..., self.core] = np.log(squares.clip(1e-9)) / 2
        return self.clipped(theta)

    def clipped(self, theta: Sequence[float] | Array) -> Array:
        """Within the bounds."""
        return np.clip(theta, *np.transpose([(p.low, p.high) for p in self.parameters]))


# A sampled Gaussian of 0.3 pixels leaves 98% of the light in one, and so is no blur.
LOG_WIDTH = Parameter("log width", math.log(0.3), math.log(12))


def offsets(reach: float) -> tuple[Array, Array]:
    """The rows and the columns of a kernel's pixels, from its centre."""
    line = np.arange(-math.ceil(reach), math.ceil(reach) + 1.0)
    return line[:, None], line[None]


def elongation(shears: Array) -> str:
    """In words; empty if it is nearly round."""
    ratio = math.exp(math.hypot(*shears))
    return f", {ratio:.2f} times as long as it is wide" if ratio > 1.05 else ""
