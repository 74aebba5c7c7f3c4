"""Normalising a kernel, and its full width at half maximum."""

import warnings
from typing import Any

import torch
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
