"""Several frames of one scene, each with its own PSF, noise and shift, as one measurement."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..model.psf import transfer
from ._scanner import Scanner

_FINE = 20  # a shift is found to 1 over this of a pixel


def frames_scanner(kernels: Sequence[Tensor], shifts: Array, sigmas: Tensor) -> Scanner:
    """From a scene to frames (count, Y, X) that are each divided by their noise, `sigmas`."""
    from scipy.fft import next_fast_len

    reach = max(max(kernel.shape) // 2 for kernel in kernels) + math.ceil(np.abs(shifts).max()) + 2
    sides = [size + 2 * reach for size in sigmas.shape[1:]]
    grid = [next_fast_len(side, real=True) for side in sides]
    waves = np.fft.fftfreq(grid[0])[:, None], np.fft.rfftfreq(grid[1])
    spectra = np.stack([
        transfer(kernel.numpy(), grid) * np.exp(-2j * np.pi * (waves[0] * down + waves[1] * right))
        for kernel, (down, right) in zip(kernels, shifts, strict=True)
    ])  # fmt: skip
    # Only the part that a real image keeps, so that the adjoint is its conjugate.
    passed = torch.fft.rfft2(torch.from_numpy(np.fft.irfft2(spectra, grid)).to(sigmas))

    def call(x: Tensor) -> Tensor:
        images = torch.fft.irfft2(torch.fft.rfft2(x, grid)[:, None] * passed, grid)
        return images[..., reach : sides[0] - reach, reach : sides[1] - reach] / sigmas

    def back(y: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(torch.nn.functional.pad(y / sigmas, (reach, 0, reach, 0)), grid)
        return torch.fft.irfft2((spectrum * passed.conj()).sum(1), grid)[:, : sides[0], : sides[1]]

    scanner = Scanner(call, back, sigmas, sigmas.new_zeros(sides), 2)
    scanner.rim = reach
    return scanner


def measured_shift(first: Array, other: Array) -> Array:
    """By how far the other frame's picture lies down and to the right, by least squares.

    The cross-correlation gives the whole pixels, and Gauss and Newton's method the rest.
    """
    from scipy import ndimage

    known = [np.isfinite(frame) for frame in (first, other)]
    a, b = (
        ndimage.gaussian_filter(np.nan_to_num(frame - np.nanmean(frame)), 1.0)
        for frame in (first, other)
    )
    window = np.outer(*map(np.hanning, a.shape))
    spectra = [np.fft.rfft2(window * (one - ndimage.gaussian_filter(one, 6))) for one in (a, b)]
    lags = np.fft.irfft2(spectra[1] * spectra[0].conj(), a.shape)
    half = np.array(a.shape) // 2
    shift = ((np.unravel_index(lags.argmax(), a.shape) + half) % a.shape - half).astype(float)
    for _ in range(5):
        moved = ndimage.shift(a, shift, mode="nearest")
        valid = ndimage.binary_erosion(
            known[1] & ndimage.shift(known[0], shift, order=0), iterations=3
        )
        # The last three take up a difference of gain, of level and of blur.
        columns = [*np.gradient(-(moved + b) / 2), moved, np.ones_like(a), ndimage.laplace(moved)]
        shift += np.linalg.lstsq(
            np.stack([c[valid] for c in columns], 1), (b - moved)[valid], rcond=None
        )[0][:2]
    return np.round(shift * _FINE) / _FINE
