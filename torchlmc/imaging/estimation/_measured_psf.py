"""Preparing a measured PSF for use. A clean or deliberately asymmetric kernel is left alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..model.psf import resampled
from ._background import noise_level, pedestal, without_noise

# Set by judgement, and checked on the simulated beads of `phantoms.bead`.
_SAME_SIZE = 0.01
_LEAST_SHIFT = 0.05  # pixels
_LONGEST_CORE = 2.5  # times its width; a longer one is a streak
# The largest fraction of a core's light that may differ from its reflection through the centre.
_CLEAN_ASYMMETRY, _MEASURED_ASYMMETRY = 0.04, 0.3
_NEGLIGIBLE = 1e-5  # of the light, at each end of an axis


def prepared(kernel: Tensor, zoom: Sequence[float]) -> tuple[Tensor, list[str], list[float]]:
    """The cleaned but unnormalised kernel, a sentence for each change, and the scene's shift.

    Args:
        zoom: The PSF's pixel size over the image's, along each axis.
    """
    values, changes = kernel.numpy(), []
    if _is_in_fft_order(values):
        values = np.fft.fftshift(values)
        changes.append("Its peak was at the corners, in FFT order, and was moved to the middle.")
    noise = noise_level(values)
    if (levels := pedestal(values, noise)) is not None:
        values, low, high = values - levels, float(levels.min()), float(levels.max())
        size = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}, plane by plane,"
        changes.append(f"A pedestal of {size} was subtracted.")
        values = values if noise else values.clip(0)
    is_dark_around = np.median(values) < 0.02 * values.max() + 2 * noise
    if noise > 0 and is_dark_around and values.max() > 6 * noise:
        values = without_noise(values, noise)
        changes.append(f"Its noise, of {noise:.3g}, was removed where the light is fainter.")
    is_measured = noise > 0 or levels is not None
    offset = _offset(values, _MEASURED_ASYMMETRY if is_measured else _CLEAN_ASYMMETRY)
    # An aberrated PSF is asymmetric, but still has a focus.
    if offset is None and values.ndim == 3:
        planes = int(values.max((1, 2)).argmax()) - len(values) // 2
        offset = np.array([planes, 0.0, 0.0]) if abs(planes) > 1 else None
    is_even = np.array(values.shape) % 2 == 0
    if any(abs(factor - 1) > _SAME_SIZE for factor in zoom):
        values = resampled(values, zoom, np.zeros(values.ndim) if offset is None else offset)
        changes.append(f"Its pixel size was {_listed(zoom)} times the image's, and was matched.")
    elif offset is not None:
        values, offset = _centred(values, offset)
    shift = np.zeros(values.ndim)
    if offset is not None and np.abs(offset).max() > _LEAST_SHIFT:
        changes.append(f"It was off centre by {_listed(offset)} pixels, and was centred.")
        # A kernel that is centred between the two middle pixels of an even side is not meant to
        # shift the scene.
        shift = (offset + 0.5 * (is_even & (np.abs(offset + 0.5) < 0.25))) * zoom
    if changes and (trimmed := _trimmed(values)).size < values.size:
        changes.append(f"It was trimmed to {' by '.join(map(str, trimmed.shape))} pixels.")
        values = trimmed
    return torch.from_numpy(np.ascontiguousarray(values)), changes, shift.tolist()


def _listed(numbers: Any) -> str:
    return f"({', '.join(f'{round(number, 2) + 0:g}' for number in numbers)})"


def _is_in_fft_order(kernel: Array) -> bool:
    """Whether the peak is at the corners, with its light wrapping around every axis."""
    light = kernel - np.median(kernel) if min(kernel.shape[-2:]) > 6 else kernel - kernel.min()
    peak = np.unravel_index(light.argmax(), kernel.shape)
    wrapped = []
    for axis, size in enumerate(kernel.shape):
        line = light[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        if size >= 4:
            at_an_end = min(peak[axis], size - peak[axis]) <= max(size // 8, 1)
            sides = line[peak[axis] - 1], line[(peak[axis] + 1) % size]
            is_dark_inside = abs(line[size // 2]) < 0.5 * min(line[0], line[-1])
            wrapped.append(at_an_end and min(sides) > 0 and is_dark_inside)
    return bool(wrapped) and all(wrapped)


def _offset(kernel: Array, most_asymmetry: float) -> Array | None:
    """From index size // 2 to the centre of the bright core; None if there is no such core."""
    from scipy import ndimage

    if not kernel.max() > 0:
        return None
    bright = kernel > 0.3 * kernel.max()
    labels, count = ndimage.label(bright, np.ones((3,) * kernel.ndim))
    weights = (kernel - 0.1 * kernel.max()).clip(0)
    own = labels == labels.flat[kernel.argmax()]
    if count > 1 and kernel[own].sum() < 0.8 * kernel[bright].sum():
        return None
    weights = weights * ndimage.binary_dilation(own, iterations=3)
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    centre = places @ weights.ravel() / weights.sum()
    spread = np.cov(places[-2:], aweights=weights.ravel(), ddof=0) + np.eye(2) / 6
    narrow, wide = np.sqrt(np.linalg.eigvalsh(spread))
    # A sharp kernel is compared with its mirror image only once both are smooth enough to shift.
    smooth = ndimage.gaussian_filter(np.pad(kernel, 4), 1.0)
    mirror = 2 * (centre + 4) - np.array(smooth.shape) + 1
    mirrored = ndimage.shift(np.flip(smooth), mirror, order=3)
    asymmetry = np.abs(smooth - mirrored).sum() / (2 * np.abs(smooth).sum())
    if wide > _LONGEST_CORE * narrow or asymmetry > most_asymmetry:
        return None
    return centre - np.array(kernel.shape) // 2


def _centred(kernel: Array, offset: Array) -> tuple[Array, Array]:
    """The kernel moved back by `offset`, or by whole pixels of it if it is too sharp for more."""
    from scipy import ndimage

    if np.abs(offset).max() <= _LEAST_SHIFT:
        return kernel, offset
    whole = np.trunc(offset + np.copysign(0.49, offset))
    room = [(math.ceil(abs(off)) + 3,) * 2 for off in offset]
    padded = np.pad(kernel, room)
    moved = ndimage.shift(padded, -offset, order=5, mode="grid-constant")
    ringing = (np.abs(moved).sum() - np.abs(kernel).sum()) / np.abs(kernel).sum()
    if ringing < 0.02:
        return moved.clip(0) if kernel.min() >= 0 else moved, offset
    if not whole.any():
        return kernel, whole
    return np.roll(padded, tuple(-whole.astype(int)), tuple(range(kernel.ndim))), whole


def _trimmed(kernel: Array) -> Array:
    """Without the empty ends of each axis, and with the same centre."""
    window = []
    for axis, size in enumerate(kernel.shape):
        light = np.abs(np.moveaxis(kernel, axis, 0)).reshape(size, -1).sum(1)
        first, last = (
            int(np.argmax(line.cumsum() > _NEGLIGIBLE * light.sum()))
            for line in (light, light[::-1])
        )
        reach = max(size // 2 - first, size - 1 - last - size // 2, 0)
        fits = reach <= (size - 1) // 2
        window.append(slice(size // 2 - reach, size // 2 + reach + 1) if fits else slice(None))
    return kernel[tuple(window)]
