"""The base class of parametric PSFs."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray as Array


class Parameter(NamedTuple):
    """Its bounds, and a Gaussian prior about 0. A change of 0.1 should alter a PSF a little."""

    name: str
    low: float
    high: float
    prior_std: float = math.inf


class Family:
    """PSFs in a plane with a few parameters, as a vector `theta`. A subclass writes `profile`.

    Attributes:
        core: The index of the log of the width of its smooth core.
        shears: The indices of those that elongate it.
        least_evidence: If its transfer function has zeros, the gain in Whittle's log likelihood
            that shows them. It lies above what the textures of studies/blind.py --tuning give.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]]
    core, least_evidence = 0, 0.0
    shears: tuple[int, ...] = ()

    def profile(self, theta: Array) -> Array:
        """The kernel, of odd sides, up to a factor."""
        raise NotImplementedError

    def starts(self, width: float, cepstrum: Array) -> Sequence[Sequence[float]]:
        """Values of theta to search from.

        Args:
            width: The sigma of a Gaussian that roughly fits, in pixels.
            cepstrum: Of the image, centred. A blur with zeros leaves a trough at its own extent.
        """
        raise NotImplementedError

    def describe(self, theta: Array) -> str:
        """In words, for a note."""
        raise NotImplementedError

    def kernel(self, theta: Array) -> Array:
        """The kernel, which sums to 1."""
        profile = self.profile(theta)
        return profile / profile.sum()

    def narrowed(self, theta: Array, width: float) -> Array:
        """With a Gaussian of this width taken out of its core."""
        theta = theta.copy()
        theta[self.core] = math.log(max(math.exp(2 * theta[self.core]) - width**2, 1e-9)) / 2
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


def quadratic_form(down: Array, right: Array, shears: Array) -> Array:
    """Squared radii in ellipses of the area of a circle, whose axes are as exp(|shears|) to 1."""
    size = math.hypot(*shears)
    along, across = shears * (math.sinh(size) / size if size else 1.0)
    even = math.cosh(size)
    return (even - along) * down**2 + (even + along) * right**2 - 2 * across * down * right


def squared_radii(reach: float, shears: Array) -> Array:
    """`quadratic_form` on a kernel that holds the ellipse of this radius."""
    return quadratic_form(*offsets(reach * math.exp(math.hypot(*shears) / 2)), shears)


def softened(kernel: Array, width: float) -> Array:
    """Convolved with a round Gaussian."""
    from scipy import ndimage

    return ndimage.gaussian_filter(np.pad(kernel, round(3 * width)), width, mode="constant")


def elongation(shears: Array) -> str:
    """In words; empty if it is nearly round."""
    ratio = math.exp(math.hypot(*shears))
    return f", {ratio:.2f} times as long as it is wide" * (ratio > 1.05)
