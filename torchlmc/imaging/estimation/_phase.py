"""Whether a kernel's phases are right, which no power spectrum shows.

Wrong phases smear each edge. So of two kernels that pass the same power, the right one gives
Wiener's estimate the sparser gradient.
"""

import numpy as np
from numpy import ndarray as Array

from ..model.psf import transfer

_RIM = 32
_NOISE, _LEAST_NOISE = 9, 0.09  # These set the filter, for a scene whose gradient is white.


def phase_gain(image: Array, kernel: Array) -> float:
    """The share by which the kernel's phases make edges cleaner. The image's noise has size 1."""
    wide = np.pad(image - image.mean(), _RIM, "linear_ramp")
    passed = transfer(kernel, wide.shape)
    squares = np.fft.fftfreq(wide.shape[0])[:, None] ** 2 + np.fft.rfftfreq(wide.shape[1]) ** 2
    noise = max(_NOISE / (np.diff(image).var() + 1e-9), _LEAST_NOISE) * squares + 1e-4
    spectrum, sizes = np.fft.rfft2(wide) / (np.abs(passed) ** 2 + noise), []
    inner = (slice(_RIM + min(image.shape) // 24, -_RIM - min(image.shape) // 24),) * 2
    for back in passed.conj(), np.abs(passed):
        slopes = np.hypot(*np.gradient(np.fft.irfft2(spectrum * back, wide.shape)[inner]))
        sizes.append(slopes.mean() / np.sqrt(np.mean(slopes**2)))
    return float(sizes[1] / sizes[0] - 1)
