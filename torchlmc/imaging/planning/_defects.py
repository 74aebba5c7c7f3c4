"""Masking the bad pixels of an image, plane by plane."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .. import estimation
from ..model.noise import Gaussian, Noise
from ..problem import Notes, Pixels, strips
from ._noise_fit import NoiseFit

_LISTED = 12  # A note lists at most this many positions.


def without_border(pixels: Pixels) -> tuple[Pixels, Notes]:
    """Mask a blank border, as alignment and mosaicking leave."""
    masked, places = _masked(pixels, estimation.blank_border)
    return masked, [f"A blank border of {len(places):,} pixels was masked."] if len(places) else []


def without_zero_filling(pixels: Pixels) -> tuple[Pixels, Notes]:
    """Mask complex data that are exactly 0. The real parts are stacked above the imaginary."""
    masked, places = _masked(
        pixels, lambda plane: np.tile(np.all(np.split(plane == 0, 2), 0), (2, 1))
    )
    note = (
        f"{len(places) // 2:,} values are exactly 0, which usually means zero filling, and "
        "were masked; if they were measured, set --ignore defects."
    )
    return masked, [note] if len(places) else []


def without_outliers(pixels: Pixels, fit: NoiseFit, **options: Any) -> tuple[Pixels, Notes]:
    """Mask hot and dead pixels and cosmic rays."""
    noise = _largest_noise(fit)
    masked, places = _masked(
        pixels, lambda plane: estimation.sharp_pixels(plane, noise, fit.kernel, **options)
    )
    listed = ", ".join(str(tuple(at)) for at in places[:_LISTED].tolist())
    note = (
        "Pixels that are sharper than the PSF allows, like hot or dead pixels and cosmic rays, "
        f"were masked, {len(places):,} in all: {listed}{', ...' if len(places) > _LISTED else ''}."
    )
    return masked, [note] if len(places) else []


def without_tail(pixels: Pixels, fit: NoiseFit) -> tuple[Pixels, Notes]:
    """Mask the pixels in a long tail of the noise."""
    noise = _largest_noise(fit)
    masked, places = _masked(pixels, lambda plane: estimation.tail_pixels(plane, noise, fit.kernel))
    note = f"The noise has a long tail, so the {len(places):,} lone pixels in it were masked."
    return masked, [note] if len(places) else []


def _largest_noise(fit: NoiseFit) -> Noise:
    return fit.noise if fit.sigmas is None else Gaussian(float(fit.sigmas.max()) * fit.map_factor)


def _masked(pixels: Pixels, find: Callable[[np.ndarray], np.ndarray]) -> tuple[Pixels, np.ndarray]:
    """Add what `find` marks in each plane to the defects, and return its positions too."""
    size, places = pixels.shape, []
    for planes in strips(size) if len(size) == 3 else [pixels.whole]:
        if planes[-2].start == 0:
            values = pixels(window := (*planes[:-2], *pixels.whole[-2:])).numpy()
            found = np.stack([find(plane) for plane in values.reshape(-1, *size[-2:])])
            places.append(np.argwhere(found.reshape(values.shape)) + [w.start for w in window])
    if not len(every := np.concatenate(places)):
        return pixels, every
    defects = np.zeros(size, bool) if pixels.defects is None else pixels.defects.numpy().copy()
    defects[*every.T] = True
    return replace(pixels, defects=torch.from_numpy(defects)), every
