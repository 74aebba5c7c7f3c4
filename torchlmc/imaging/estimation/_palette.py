"""The principal axes of a photograph's colours, and how much of their noise they share."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..model import rounded
from ._learned import contrast_scale

# These were chosen on the photographs of studies/colour.py --tuning.
_BAND = 1.2  # This sigma, in pixels, is that of the detail whose colours are compared.
# Chroma's power is at least these fractions of the luminance's and of the noise's.
_LEAST_CHROMA, _HIDDEN = 0.005, 0.1
_TIGHTNESS = 1.15  # The luminance's scale is this times that of a grey image.
# Each axis's scale is its relative power to the minus this. An exponent of 0.5 would equalise the
# powers, but chroma is rougher than its power suggests.
_EVENING = 0.33
_FEWEST_PIXELS = 400  # Fewer pixels would not give the correlation to within 0.1.
_NORMAL_MEDIAN = 0.455  # This is the median of a standard normal's square.


class Palette(NamedTuple):
    """The colour prior acts on `scales[d]` times the sum over c of `axes[c][d]` times channel c.

    Attributes:
        axes: Orthonormal columns: the luminance, and then two kinds of chroma.
        redundancy: The noise's variance in the luminance, over what independent channels would
            give. Demosaicing and compression raise it, and it is 3 for three equal channels.
    """

    axes: list[list[float]]
    scales: list[float]
    redundancy: float = 1.0


def palette(fields: Array, noises: Array, known: Array, kernel: Array) -> Palette:
    """Fit a palette to blurred images (3, count, Y, X), given their noise and valid pixels."""
    from scipy import ndimage

    def band(images: Array) -> Array:
        smooth = ndimage.gaussian_filter(images, _BAND, axes=(-2, -1))
        return np.add(*(ndimage.correlate1d(smooth, [1, -2, 1], axis) for axis in (-2, -1)))

    correlation, detail = _noise_correlation(fields / noises, known), band(fields)
    shared = correlation + (1 - correlation) * np.eye(3)
    sizes = np.broadcast_to(noises, fields.shape) * np.linalg.norm(band(np.pad([[1.0]], 8)))
    # The weights keep a few strong edges from dominating.
    weights = ndimage.uniform_filter((detail**2 + sizes**2).sum(0), 9, axes=(-2, -1)) ** -0.5
    total, noise = (np.einsum("anyx,bnyx,nyx->ab", a, a, weights) for a in (detail, sizes))
    powers, axes = np.linalg.eigh(total - noise * shared)
    powers, axes = powers[::-1].clip(_HIDDEN * noise.trace() / 3 * (1 - correlation)), axes[:, ::-1]
    # An eigenvector's sign is arbitrary. Fix it, so that it does not depend on rounding.
    axes = (axes * np.sign([4, 2, 1] @ axes)).round(4)
    parts = np.tensordot(np.diag(axes[:, 0]), np.broadcast_to(noises, fields.shape), 1)
    in_luminance = np.sqrt(np.einsum("anyx,ab,bnyx->nyx", parts, shared, parts))
    first = contrast_scale(np.tensordot(axes[:, 0], fields, 1), known | True, kernel, in_luminance)
    ratios = (powers / max(powers[0], 1e-30)).clip(_LEAST_CHROMA) ** -_EVENING
    scales = [rounded(_TIGHTNESS * first * ratio) for ratio in ratios]
    return Palette(axes.tolist(), scales, round(1 + 2 * correlation, 2))


def _noise_correlation(images: Array, known: Array) -> float:
    """The correlation between the colours' noise, for images scaled to unit noise.

    It is measured on the finest detail of the difference of two colours, which is nearly all noise.
    """
    finest = (np.diff(np.diff(images, axis=-1), axis=-2) / 2)[:, known[:, 1:, 1:]]
    if finest.shape[1] < _FEWEST_PIXELS:
        return 0.0
    halves = [np.median((a - b) ** 2) / 2 for a, b in itertools.combinations(finest, 2)]
    return float(np.clip(1 - np.mean(halves) / _NORMAL_MEDIAN, 0, 1))
