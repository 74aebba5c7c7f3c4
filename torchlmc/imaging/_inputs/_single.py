"""Converts a measurement to a single image, and its results back to the user's shapes."""

import os
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ... import _precision
from ..forward import Scanner, is_scanner, scanner_for
from ..io import Image, Metadata, as_image
from ..model import chosen_device
from ..model.noise import Noise
from ..problem import Notes
from ..run import DATA_ARRAYS


@dataclass
class Inputs:
    """An image or stack and its arguments to `restore`. The results have the image's shape."""

    image: Image
    psf: Any
    noise: Noise | None
    mask: Any
    device: torch.device
    notes: Notes = field(default_factory=list)
    psfs: list[dict[str, Any]] = field(default_factory=list)  # for `Posterior.psfs`

    def shaped(self, arrays: dict[str, Tensor]) -> dict[str, Tensor]:
        """Convert the restored image's arrays to the shapes that the `Posterior` reports."""
        return arrays

    def blocks(self, stds: dict[int, Tensor]) -> dict[int, Tensor]:
        """Convert the standard deviations of block means for `Posterior.block_std`."""
        return stds

    def bad_pixels(self, found: Tensor | None) -> Tensor | None:
        """Convert the mask of bad pixels for `Posterior.mask`."""
        return found

    def parts(self, parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Convert the records of each image and tile for `Posterior.parts`."""
        return parts

    def axes(self, own: str) -> str:
        """The axes of the results, given the axes of the image."""
        return own

    def metadata(self) -> Metadata:
        """The metadata to write to the result files."""
        return self.image.metadata


@dataclass
class ScannedInputs(Inputs):
    """Data of any shape, flattened to the real 2-D array that a `Scanner` produces."""

    psf: Scanner

    def shaped(self, arrays: dict[str, Tensor]) -> dict[str, Tensor]:
        scanner, found = self.psf, dict(arrays)
        for name in set(arrays) - {"traces"}:
            batch = arrays[name] if name == "draws" else arrays[name][None]
            batch = (
                scanner.as_data(batch)
                if name in DATA_ARRAYS
                else scanner.as_scenes(batch.to(arrays["mean"].dtype))
            )
            found[name] = batch if name == "draws" else batch[0]
        found["doubts"] = found["doubts"] != 0
        return (
            found | _of_magnitude(found["mean"], found["std"])
            if scanner.has_complex_scene
            else found
        )

    def blocks(self, stds: dict[int, Tensor]) -> dict[int, Tensor]:
        shaped = {side: self.psf.as_scenes(std[None])[0] for side, std in stds.items()}
        return {side: std.abs() for side, std in shaped.items()}

    def bad_pixels(self, found: Tensor | None) -> Tensor | None:
        """Report no mask, since bad data values are not pixels of the scene. A note counts them."""
        return None

    def axes(self, own: str) -> str:
        scene = self.psf.as_scenes(torch.empty(1, *self.psf.shape, device="meta"))[0]
        return ("QQC"[3 - scene.ndim + self.psf.dims :]) + "ZYX"[-self.psf.dims :]

    def metadata(self) -> Metadata:
        return Metadata(self.axes(""))


def _of_magnitude(mean: Tensor, parts: Tensor) -> dict[str, Tensor]:
    """The standard deviation and 90% interval of a complex scene's magnitude.

    `parts` holds the standard deviations of the real and imaginary parts. The magnitude's Rice
    distribution is approximated as normal.
    """
    phase = torch.polar(torch.ones_like(mean.real), mean.angle())
    std = (parts.real * phase.real).hypot(parts.imag * phase.imag)
    size, reach = mean.abs(), NormalDist().inv_cdf(0.95) * std
    return {"std": std, "lower": (size - reach).clamp_min(0), "upper": size.hypot(std) + reach}


def inputs_of(image: Any, psf: Any, noise: Noise | None, mask: Any, device: Any) -> Inputs:
    """Build the `Inputs` of a single measurement."""
    if not is_scanner(psf):
        image = as_image(image)
        return Inputs(image, psf, noise, mask, chosen_device(device, image.device))
    data = as_image(image).values if isinstance(image, str | os.PathLike | Image) else image
    data = torch.atleast_1d(torch.as_tensor(data)).detach()
    data = data.to(torch.promote_types(data.dtype, torch.float32))
    data = _precision.moved(data, device := chosen_device(device, data.device))
    scanner, notes = scanner_for(psf, data.nan_to_num(0))
    if mask is not None:
        is_file = isinstance(mask, str | os.PathLike | Image)
        mask = scanner.each_datum("mask", as_image(mask).values if is_file else mask)
    noise = noise and noise.rearranged(scanner.each_datum)
    return ScannedInputs(
        Image(scanner.plane(data[None])[0], "YX"), scanner, noise, mask, device, notes
    )
