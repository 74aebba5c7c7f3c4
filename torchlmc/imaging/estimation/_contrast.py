"""The scene's contrast in a band of fine detail, corrected for the blur and the noise."""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from ..model.psf import equivalent_width

# These were fitted, with `_CONTRAST`, to the interval coverage on the photographs of quality.py
# --tuning.
_BAND, _WINDOW = 0.6, 9  # pixels, for a narrow PSF; both grow with a wider one
_BAND_PER_WIDTH = 0.375
_LEAST_SIGNAL = 0.02  # of the noise's power
_GRID = 64
# A PSF wider than this hides coarser detail, which the prior's 5 by 5 filters underestimate.
_WIDE = 2.0


def contrast(planes: Array, known: Array, kernel: Array, noise: Any, depth: float = 1.0) -> float:
    """The typical size of a scene's detail, from planes (count, Y, X) of its image.

    Around each pixel, the noise power is subtracted from the power in a band of fine detail. The
    rest is divided by the power that the blur would leave in that band, for a scene whose spectrum
    falls as 1 / f^3. The average favours small values, so that it follows the scene's texture and
    not its few strong edges.

    Args:
        known: False where a pixel was filled in.
        depth: The length of a voxel over its width, if the kernel has three axes.
    """
    from scipy import ndimage

    band = max(_BAND, _BAND_PER_WIDTH * equivalent_width(kernel))
    size = max(_GRID, *kernel.shape[-2:])

    def detail(images: Array) -> Array:
        smooth = ndimage.gaussian_filter(images, (0, band, band))
        return np.add(*(ndimage.correlate1d(smooth, [1, -2, 1], axis) for axis in (1, 2)))

    point = np.zeros((1, size, size))
    point[0, size // 2, size // 2] = 1
    passed = np.abs(np.fft.fft2(detail(point)[0])) ** 2
    gain = np.mean(passed * _blurred_power(kernel, size, depth))
    floor = passed.mean() * noise**2
    window = (1, *[round(_WINDOW * band / _BAND)] * 2)
    power = ndimage.uniform_filter(detail(planes.astype(float)) ** 2, window)
    # Power far below the noise's means that the image was clipped or filled there.
    usable = (ndimage.minimum_filter(known, (1, 5, 5))) & (power > 0.2 * floor)
    signal = np.maximum(power - floor, _LEAST_SIGNAL * floor)
    signal = signal[usable] if usable.any() else signal
    hidden = max(equivalent_width(kernel) / _WIDE, 1) ** 1.5
    return float(np.mean((signal / gain) ** -0.25) ** -2) * hidden


def _blurred_power(kernel: Array, size: int, depth: float) -> Array:
    """The power spectrum of a blurred power-law scene, within a plane."""
    lateral = np.fft.fftfreq(size)[:, None] ** 2 + np.fft.fftfreq(size) ** 2
    lateral[0, 0] = 1
    planes = kernel.reshape(-1, *kernel.shape[-2:])
    count = 1 if kernel.ndim == 2 else max(32, len(planes))
    passed = np.abs(np.fft.fftn(planes, (count, size, size), (0, 1, 2))) ** 2
    shares = (lateral + (np.fft.fftfreq(count)[:, None, None] / depth) ** 2) ** -2.0
    return np.average(passed, 0, shares) * (lateral / 0.1**2) ** -1.5
