"""Normalising and resampling a kernel, and measures of its width."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .... import _checks


def normalised(psf: Any) -> Tensor:
    """The PSF scaled to sum to 1, with a warning if it did not, or if it is far off centre."""
    kernel = _checks.finite("psf", _checks.real_tensor("psf", psf).detach()).cpu().double()
    if kernel.ndim < 2 or kernel.shape[:-2].numel() != 1 or kernel.numel() == 0:
        raise ValueError(f"psf must be one matrix, but has shape {tuple(kernel.shape)}")
    kernel, total = kernel.reshape(kernel.shape[-2:]), float(kernel.sum())
    if not total > 1e-6 * kernel.abs().sum():
        raise ValueError(f"the PSF sums to {total:g}; a blur must have a positive sum")
    if abs(total - 1) > 1e-4:
        warnings.warn(f"the PSF summed to {total:.6g}, and was normalised to 1", stacklevel=4)
    kernel = kernel / total
    offsets = [
        float(kernel.sum(1 - axis) @ torch.arange(size, device="cpu").double()) - size // 2
        for axis, size in enumerate(kernel.shape)
    ]
    if any(abs(off) > max(1, size / 8) for off, size in zip(offsets, kernel.shape, strict=True)):
        warnings.warn(
            f"the PSF is off centre by {offsets[0]:.1f} rows and {offsets[1]:.1f} columns, which "
            "shifts the result; crop it so that its centre is at index size // 2",
            stacklevel=4,
        )
    return kernel


def core_size(kernel: Tensor) -> list[int]:
    """The full width at half maximum along each axis, in pixels."""
    bright = (kernel >= kernel.max() / 2).nonzero()
    return (bright.amax(0) - bright.amin(0) + 1).tolist()


def equivalent_width(kernel: Array) -> float:
    """The sigma of a Gaussian with the noise-equivalent area of the kernel's brightest plane."""
    plane = _brightest_plane(kernel)
    return float(abs(plane.sum()) / math.sqrt(4 * math.pi * np.sum(plane**2)))


def resampled(kernel: Array, zoom: Sequence[float], offset: Array) -> Array:
    """The light that falls on each new pixel, from a spline through its running sum."""
    from scipy.interpolate import CubicSpline

    is_positive = kernel.min() >= 0
    for axis, (factor, off) in enumerate(zip(zoom, offset, strict=True)):
        size = kernel.shape[axis]
        reach = math.ceil((size / 2 + abs(off)) * factor)
        edges = (np.arange(-reach, reach + 2) - 0.5) / factor + size // 2 + off + 0.5
        total = np.insert(kernel.cumsum(axis), 0, 0, axis)
        kernel = np.diff(
            CubicSpline(np.arange(size + 1), total, axis)(edges.clip(0, size)), 1, axis
        )
    return kernel.clip(0) if is_positive else kernel


def widened(kernel: Array, ratio: float) -> Array:
    """So many times as wide within planes, by a Gaussian, as any further blur would widen it."""
    from scipy import ndimage

    # Small steps of a lattice's diffusion have the right variance, as a sampled Gaussian has not.
    variance = equivalent_width(kernel) ** 2 * (ratio**2 - 1)
    steps, line = math.ceil(3 * variance), np.ones(1)
    for _ in range(steps):
        line = np.convolve(line, np.array([0, 1, 0]) + np.array([1, -2, 1]) * variance / steps / 2)
    reach = min(steps, math.ceil(4 * variance**0.5))
    kernel = np.pad(kernel, [(0, 0)] * (kernel.ndim - 2) + [(reach, reach)] * 2)
    for axis in (-2, -1):
        kernel = ndimage.convolve1d(kernel, line, axis, mode="constant")
    return kernel / kernel.sum()


def transfer(kernel: Array, shape: Sequence[int]) -> Array:
    """Of a kernel centred at size // 2, on the frequencies of a periodic grid's `rfftn`."""
    from scipy.fft import rfftn

    lines = np.ix_(*(np.arange(size) - size // 2 for size in kernel.shape))
    places = np.ravel_multi_index(lines, shape, "wrap").ravel()
    wrapped = np.bincount(places, kernel.ravel(), math.prod(shape))
    return rfftn(wrapped.reshape(shape).astype(np.float32))


def fwhm(kernel: Array) -> float:
    """The diameter of a disk as large as the part of the brightest plane above half its peak."""
    from scipy import ndimage

    plane, fine = np.pad(_brightest_plane(kernel), 3), 15
    box = ndimage.find_objects((plane > plane.max() / 4).astype(int))[0]
    lines = [np.arange(part.start - 1, part.stop, 1 / fine) for part in box]
    if math.prod(map(len, lines)) < 1e6:  # or else whole pixels are fine enough
        plane = ndimage.map_coordinates(plane, np.meshgrid(*lines, indexing="ij"), order=3)
    else:
        fine = 1
    return 2 * math.sqrt(np.sum(plane > plane.max() / 2) / math.pi) / fine


def _brightest_plane(kernel: Array) -> Array:
    planes = kernel.reshape(-1, *kernel.shape[-2:])
    return planes[planes.max((1, 2)).argmax()]
