"""Scoring a kernel's phase, which a power spectrum cannot show.

A wrong phase smears each edge. So of two kernels with the same power spectrum, the right one gives
a Wiener deconvolution with sparser gradients.
"""

import numpy as np
from numpy import ndarray as Array

from ..model.psf import transfer

_RIM = 32
_NOISE, _LEAST_NOISE = 9, 0.09  # These set the filter, for a scene whose gradient is white.


def phase_gain(image: Array, kernel: Array) -> float:
    """How much sparser the gradients are with the kernel's phase than with zero phase.

    The result is a fraction. The image must be scaled to unit noise.
    """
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
