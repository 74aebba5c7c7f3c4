"""A measurement as one image, and its results back in the user's shapes."""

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
    """A picture, or several, and `restore`'s arguments that go with it. Results keep its shape."""

    image: Image
    psf: Any
    noise: Noise | None
    mask: Any
    device: torch.device
    notes: Notes = field(default_factory=list)
    psfs: list[dict[str, Any]] = field(default_factory=list)  # for `Posterior.psfs`

    def shaped(self, arrays: dict[str, Tensor]) -> dict[str, Tensor]:
        """The arrays of a `Posterior`, from those of the image."""
        return arrays

    def blocks(self, stds: dict[int, Tensor]) -> dict[int, Tensor]:
        """Likewise for `block_std`."""
        return stds

    def bad_pixels(self, found: Tensor | None) -> Tensor | None:
        """Likewise for `mask`."""
        return found

    def parts(self, parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Likewise for `parts`."""
        return parts

    def axes(self, own: str) -> str:
        """The axes of the results, given the axes of the image."""
        return own

    def metadata(self) -> Metadata:
        """That which the files of the results get."""
        return self.image.metadata


@dataclass
class ScannedInputs(Inputs):
    """Data of any shape, as the plane of a `Scanner`."""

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
        """They are no pixels of the scene, and a note counts them."""
        return None

    def axes(self, own: str) -> str:
        scene = self.psf.as_scenes(torch.empty(1, *self.psf.shape, device="meta"))[0]
        return ("QQC"[3 - scene.ndim + self.psf.dims :]) + "ZYX"[-self.psf.dims :]

    def metadata(self) -> Metadata:
        return Metadata(self.axes(""))


def _of_magnitude(mean: Tensor, parts: Tensor) -> dict[str, Tensor]:
    """From the standard deviations of the real and imaginary parts. Rice's law is nearly normal."""
    phase = torch.polar(torch.ones_like(mean.real), mean.angle())
    std = (parts.real * phase.real).hypot(parts.imag * phase.imag)
    size, reach = mean.abs(), NormalDist().inv_cdf(0.95) * std
    return {"std": std, "lower": (size - reach).clamp_min(0), "upper": size.hypot(std) + reach}


def inputs_of(image: Any, psf: Any, noise: Noise | None, mask: Any, device: Any) -> Inputs:
    """Of one measurement."""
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
